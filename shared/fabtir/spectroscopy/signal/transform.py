"""Interferogram to spectrum, the way spectrometer software does it: each scan with its own phase.

See docs/mathematics.md, "The plain transform". Below, `reach` is the number of samples from the
centre burst to the end of the apodization, and `size` is the length of a transform.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from fabtir.spectroscopy.data import Apodization, Complexes, Floats, Interferogram, Optics, Spectrum
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.instrument.apodization import apodize
from fabtir.spectroscopy.signal.sweeps import MAX_SAMPLES, Sweep, power_of_two, spacing_cm, split

DEFAULT_APODIZATION: Apodization = "norton-beer-medium"
MAX_ABSORBANCE = 6.0  # stands in where no light gets through
MIN_REACH = 16
# A stated path difference may lie this far beyond the last sample, as the burst is never exactly
# where the instrument means it to be.
REACH_TOLERANCE = 1.01
_DEFAULT_PHASE_SAMPLES = 512  # to each side of the burst
_DEFAULT_ZERO_FILL = 2  # the least that keeps all the information in the real part
_MAX_SIZE = 4 * MAX_SAMPLES
_DOUBLE_SIDED = 0.9  # the short side's share of the long one
_SAME_SPACING = 1e-4  # 0.1 cm⁻¹ at 1000 cm⁻¹
_SAME_LENGTH = 0.01
_UNSTATED = Optics()


def complete(optics: Optics, defaults: Optics) -> Optics:
    """`optics`, with `defaults` wherever it says nothing."""
    if optics == _UNSTATED:
        return defaults
    stated = {key: value for key, value in vars(optics).items() if value is not None}
    return replace(defaults, **stated)


def single_beam(interferogram: Interferogram) -> Spectrum:
    """The phase-corrected spectrum from 0 to the folding limit, averaged over the sweeps.

    The transform has `zero_fill` times the power of two that holds the long side; the default is 2.
    """
    optics = interferogram.optics
    sweeps = split(interferogram)
    reach = _reach(sweeps, optics)
    return _single_beam(sweeps, optics, reach, _size(reach, optics))


def absorbance(sample: Interferogram, background: Interferogram) -> Spectrum:
    """−log10 of the ratio of the two single beams, each transformed to the same path difference."""
    optics = sample.optics
    background_optics = complete(background.optics, replace(optics, sweeps=None, nonlinearity=None))
    check_same_spacing(optics, background_optics)
    sweeps = split(sample)
    background_sweeps = split(background, "background")
    check_same_length(sweeps[0].signal.size, background_sweeps[0].signal.size)

    reach = min(_reach(sweeps, optics), _reach(background_sweeps, background_optics))
    size = _size(reach, optics)
    beam = _single_beam(sweeps, optics, reach, size)
    background_optics = replace(background_optics, apodization=optics.apodization)
    reference = _single_beam(background_sweeps, background_optics, reach, size).values
    ratio = np.divide(beam.values, reference, out=np.zeros(reference.size), where=reference > 0)
    return replace(beam, values=to_absorbance(ratio), quantity="absorbance")


def to_absorbance(transmittance: Floats) -> Floats:
    """Base-10 absorbance, which stops at `MAX_ABSORBANCE`."""
    return -np.log10(np.maximum(transmittance, 10**-MAX_ABSORBANCE))


def check_same_spacing(sample: Optics, background: Optics) -> None:
    """Refuse a scan that was sampled at other steps than its background."""
    sample_cm = spacing_cm(sample)
    background_cm = spacing_cm(background)
    if abs(sample_cm / background_cm - 1) > _SAME_SPACING:
        raise InputError(
            f"the scan does not fit its background: its sample spacing is {sample_cm:.6g} cm and "
            f"the background's {background_cm:.6g} cm; take a new background with the same settings"
        )


def check_same_length(sample: int, background: int) -> None:
    """Refuse a scan whose sweeps have another number of samples than its background's."""
    if abs(sample - background) > _SAME_LENGTH * background:
        raise InputError(
            f"the scan does not fit its background: it has {sample} samples a sweep and the "
            f"background {background}; take a new background with the same settings"
        )


def phase_factor(sweep: Sweep, half_width: int, apodization: Apodization, size: int) -> Complexes:
    """Mertz's phase correction, exp(−iφ), at each point of a `size`-point transform.

    φ is the phase of C, the transform of the `half_width` samples to each side of the burst. So the
    factor is conj(C) / |C|. C is zero-filled at least fourfold. Its points then lie so close that a
    straight line between two factors keeps its length, and no phase needs unwrapping.
    """
    coarse_size = min(power_of_two(8 * half_width), size)
    weights = _weights(apodization, half_width, half_width)
    coarse = sweep.transform(weights, half_width, coarse_size).conj()
    coarse /= np.abs(coarse) + np.float32(1e-30)  # never by zero

    # Each row of the product is the straight line from one coarse point to the next.
    fractions = np.arange(size // coarse_size) * (coarse_size / size)
    ends = np.stack([coarse[:-1], coarse[1:]], axis=1)
    shares = np.array([1 - fractions, fractions], np.complex64)
    factor = np.empty(size // 2 + 1, np.complex64)
    np.matmul(ends, shares, out=factor[:-1].reshape(-1, fractions.size))
    factor[-1] = coarse[-1]
    return factor


def _reach(sweeps: list[Sweep], optics: Optics) -> int:
    """The stated reach if the sweeps have it, or nearly; else as much as they have."""
    available = min(sweep.long_side for sweep in sweeps)
    if optics.max_opd_cm is None:
        return available
    wanted = round(optics.max_opd_cm / spacing_cm(optics))
    if wanted < MIN_REACH:
        raise InputError(
            f"max_opd_cm = {optics.max_opd_cm:g} spans {wanted} samples; "
            f"it must span at least {MIN_REACH}"
        )
    return wanted if wanted <= REACH_TOLERANCE * available else available


def _size(reach: int, optics: Optics) -> int:
    size = power_of_two(reach) * (optics.zero_fill or _DEFAULT_ZERO_FILL)
    if size > _MAX_SIZE:
        raise InputError(
            f"zero-filling to {size} points is over the limit of {_MAX_SIZE}; lower zero_fill"
        )
    return size


def _single_beam(sweeps: list[Sweep], optics: Optics, reach: int, size: int) -> Spectrum:
    spacing = spacing_cm(optics)
    # A transform shorter than both sides would fold them together, so take every second point of a
    # longer one.
    full_size = power_of_two(max(size, 2 * reach))
    stride = 2 if size < 2 * reach else 1
    beams = [_phase_corrected(sweep, optics, reach, full_size) for sweep in sweeps]
    values = beams[0] if len(beams) == 1 else (beams[0] + beams[1]) / 2
    apodization = optics.apodization or DEFAULT_APODIZATION
    used = replace(optics, max_opd_cm=reach * spacing, apodization=apodization)
    return Spectrum(_axis(full_size // stride, spacing), values[::stride], "single_beam", used)


def _phase_corrected(sweep: Sweep, optics: Optics, reach: int, size: int) -> Floats:
    """One sweep's real spectrum: the magnitude for "power", else Mertz's Re(spectrum exp(−iφ))."""
    if sweep.backward:
        sweep = sweep.reversed()
    apodization = optics.apodization or DEFAULT_APODIZATION
    double_sided = sweep.short_side >= _DOUBLE_SIDED * reach
    before = reach if double_sided else sweep.short_side
    spectrum = sweep.transform(_weights(apodization, before, reach), before, size)
    if optics.phase == "power":
        if not double_sided:
            raise InputError(
                'phase = "power" needs a double-sided scan, and this one is single-sided; '
                'use "mertz"'
            )
        return np.abs(spectrum)
    wanted = _DEFAULT_PHASE_SAMPLES
    if optics.phase_opd_cm:
        wanted = round(optics.phase_opd_cm / spacing_cm(optics))
    half_width = max(min(wanted, sweep.short_side, reach), 2)
    spectrum *= phase_factor(sweep, half_width, apodization, size)
    return spectrum.real


@lru_cache(maxsize=16)
def _weights(apodization: Apodization, before: int, reach: int) -> Floats:
    """The weight of each sample, from `before` ahead of the burst to `reach` after it."""
    offset = np.arange(-before, reach + 1.0)
    weights = apodize(apodization, offset / reach)
    if before < reach:
        # Mertz's ramp: path differences measured on both sides would otherwise count twice.
        weights *= np.minimum(1 + offset / before, 2)
    return weights.astype(np.float32)


@lru_cache(maxsize=4)
def _axis(size: int, spacing: float) -> Floats:
    axis = np.arange(size // 2 + 1) / (size * spacing)
    axis.flags.writeable = False
    return axis
