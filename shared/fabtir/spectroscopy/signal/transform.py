"""Interferogram to spectrum, the way spectrometer software does it: each scan with its own phase."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from fabtir.spectroscopy.data import Apodization, Complexes, Floats, Interferogram, Optics, Spectrum
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.instrument.apodization import apodize
from fabtir.spectroscopy.signal.sweeps import MAX_SAMPLES, Sweep, power_of_two, spacing_cm, split

DEFAULT_APODIZATION: Apodization = "norton-beer-medium"
MAX_ABSORBANCE = 6.0  # stands in where no light gets through
_DEFAULT_PHASE_SAMPLES = 512
_DOUBLE_SIDED = 0.9  # the short side's share of the long one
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
    sweeps = split(interferogram)
    reach = _reach(sweeps, interferogram.optics)
    return _single_beam(sweeps, interferogram.optics, reach, _size(reach, interferogram.optics))


def absorbance(sample: Interferogram, background: Interferogram) -> Spectrum:
    """−log10 of the ratio of the two single beams, each transformed to the same path difference."""
    optics = sample.optics
    theirs = complete(background.optics, replace(optics, sweeps=None, nonlinearity=None))
    check_same_spacing(optics, theirs)
    sweeps, background_sweeps = split(sample), split(background, "background")
    check_same_length(sweeps[0].signal.size, background_sweeps[0].signal.size)
    reach = min(_reach(sweeps, optics), _reach(background_sweeps, theirs))
    size = _size(reach, optics)
    beam = _single_beam(sweeps, optics, reach, size)
    reference = _single_beam(
        background_sweeps, replace(theirs, apodization=optics.apodization), reach, size
    ).values
    ratio = np.divide(beam.values, reference, out=np.zeros(reference.size), where=reference > 0)
    return replace(beam, values=to_absorbance(ratio), quantity="absorbance")


def to_absorbance(transmittance: Floats) -> Floats:
    return -np.log10(np.maximum(transmittance, 10**-MAX_ABSORBANCE))


def check_same_spacing(sample: Optics, background: Optics) -> None:
    ours, theirs = spacing_cm(sample), spacing_cm(background)
    if abs(ours / theirs - 1) > 1e-4:
        raise InputError(
            f"the scan does not fit its background: its sample spacing is {ours:.6g} cm and the background's "
            f"{theirs:.6g} cm; take a new background with the same settings"
        )


def check_same_length(sample: int, background: int) -> None:
    if abs(sample - background) > 0.01 * background:
        raise InputError(
            f"the scan does not fit its background: it has {sample} samples a sweep and the background "
            f"{background}; take a new background with the same settings"
        )


def phase_factor(sweep: Sweep, half_width: int, apodization: Apodization, size: int) -> Complexes:
    """exp(−iφ) at each point of a `size`-point transform, from `half_width` samples each side of the burst."""
    coarse_size = min(power_of_two(8 * half_width), size)
    coarse = sweep.transform(
        _weights(apodization, half_width, half_width), half_width, coarse_size
    ).conj()
    coarse /= np.abs(coarse) + np.float32(1e-30)
    # The coarse points lie so close that a straight line between them keeps its length, and needs no unwrapping.
    steps = np.arange(size // coarse_size) * (coarse_size / size)
    factor = np.empty(size // 2 + 1, np.complex64)
    ends, shares = (
        np.stack([coarse[:-1], coarse[1:]], axis=1),
        np.array([1 - steps, steps], np.complex64),
    )
    np.matmul(ends, shares, out=factor[:-1].reshape(-1, steps.size))
    factor[-1] = coarse[-1]
    return factor


def _reach(sweeps: list[Sweep], optics: Optics) -> int:
    """Samples from the centre burst to the end of the apodization."""
    available = min(sweep.long_side for sweep in sweeps)
    if optics.max_opd_cm is None:
        return available
    wanted = round(optics.max_opd_cm / spacing_cm(optics))
    if wanted < 16:
        raise InputError(
            f"max_opd_cm = {optics.max_opd_cm:g} spans {wanted} samples; it must span at least 16"
        )
    return wanted if wanted <= 1.01 * available else available


def _size(reach: int, optics: Optics) -> int:
    size = power_of_two(reach) * (optics.zero_fill or 2)
    if size > 4 * MAX_SAMPLES:
        raise InputError(
            f"zero-filling to {size} points is over the limit of {4 * MAX_SAMPLES}; lower zero_fill"
        )
    return size


def _single_beam(sweeps: list[Sweep], optics: Optics, reach: int, size: int) -> Spectrum:
    spacing = spacing_cm(optics)
    # A transform shorter than both sides would fold them together, so take every second point of a longer one.
    full_size = power_of_two(max(size, 2 * reach))
    beams = [_corrected(sweep, optics, reach, full_size) for sweep in sweeps]
    values = beams[0] if len(beams) == 1 else (beams[0] + beams[1]) / 2
    stride = 2 if size < 2 * reach else 1
    used = replace(
        optics, max_opd_cm=reach * spacing, apodization=optics.apodization or DEFAULT_APODIZATION
    )
    return Spectrum(_axis(full_size // stride, spacing), values[::stride], "single_beam", used)


def _corrected(sweep: Sweep, optics: Optics, reach: int, size: int) -> Floats:
    sweep = sweep.reversed() if sweep.backward else sweep
    apodization = optics.apodization or DEFAULT_APODIZATION
    before = reach if sweep.short_side >= _DOUBLE_SIDED * reach else sweep.short_side
    spectrum = sweep.transform(_weights(apodization, before, reach), before, size)
    if optics.phase == "power":
        if before < reach:
            raise InputError(
                'phase = "power" needs a double-sided scan, and this one is single-sided; use "mertz"'
            )
        return np.abs(spectrum)
    wanted = (
        round(optics.phase_opd_cm / spacing_cm(optics))
        if optics.phase_opd_cm
        else _DEFAULT_PHASE_SAMPLES
    )
    spectrum *= phase_factor(sweep, max(min(wanted, sweep.short_side, reach), 2), apodization, size)
    return spectrum.real


@lru_cache(maxsize=16)
def _weights(apodization: Apodization, before: int, reach: int) -> Floats:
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
