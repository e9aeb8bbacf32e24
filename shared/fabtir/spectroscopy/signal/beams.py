"""Interferograms to observations. The phase comes from the background, since a black band has none."""

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from fabtir.spectroscopy.data import Complexes, Floats, Grid, Interferogram, Optics
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.instrument.apodization import apodize, smooth_step
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.regions import Region, RegionLayout, lay_out, unit_phasor
from fabtir.spectroscopy.observation import Observation
from fabtir.spectroscopy.signal import detector
from fabtir.spectroscopy.signal.sweeps import PartialFft, Sweep, power_of_two, spacing_cm, split
from fabtir.spectroscopy.signal.transform import (
    DEFAULT_APODIZATION,
    check_same_length,
    check_same_spacing,
    phase_factor,
)

# An apodization that ends on a step lets strong lines ring across the whole spectrum, from outside the regions too.
ROLL_OFF = 0.1
_PHASE_OPD_CM = 0.06
_SURVEY_OPD_CM = 0.016
_HELIUM_NEON_CM = 1 / 15798
_SPACINGS_PER_OCTAVE = 6931
_RIDGE = 1e-12 * np.eye(3)
_MAX_PHASE_MISFIT = 0.5  # rms radians


@dataclass(frozen=True, eq=False)
class _SweepPhase:
    flipped: bool
    factor: Complexes  # exp(−iφ) at the layout's points
    survey: Complexes  # conjugate of the low-resolution spectrum, with a peak of 1
    half_width: int  # of the samples behind `survey`
    dark: range
    delay: float  # samples from the burst to zero path difference, for the light in the regions


@dataclass(frozen=True, eq=False)
class BackgroundBeam:
    """What every scan needs from its background: some 12 bytes for each point in the regions."""

    optics: Optics
    samples: int
    layout: RegionLayout
    shape: LineShape
    size: int
    phases: tuple[_SweepPhase, ...]
    beam: Floats
    dark_noise: float | None = None
    clipped: bool = False


def prepare(
    background: Interferogram, regions: Callable[[Grid], Sequence[Region]]
) -> BackgroundBeam:
    """Transform a background. `regions` chooses them, given the axis."""
    return _prepare(background, split(background, "background"), regions)


def observe(sample: Interferogram, background: BackgroundBeam) -> Observation:
    """Transform `sample` with the background's phase, corrected for the drift between the two."""
    sweeps = split(sample)
    check_same_spacing(sample.optics, background.optics)
    check_same_length(sweeps[0].signal.size, background.samples)
    return _observe(sample, sweeps, background)


def observe_alone(
    sample: Interferogram, regions: Callable[[Grid], Sequence[Region]], sigma_cm: float
) -> Observation:
    """Sandia's self-background: the scan's own interferogram under a Gaussian of `sigma_cm` about the burst."""
    sweeps = split(sample)
    own = _prepare(sample, sweeps, regions)
    smooth = np.zeros(own.beam.size)
    for sweep, phase in zip(sweeps, own.phases, strict=True):
        half_width = min(sweep.short_side, own.size // 2 - 1)
        sigma = min(sigma_cm / spacing_cm(sample.optics), half_width / 4)
        weights = np.exp(-0.5 * (np.arange(-half_width, half_width + 1) / sigma) ** 2).astype(
            np.float32
        )
        smooth += np.abs(
            own.layout.take(_oriented(sweep, phase).transform(weights, half_width, own.size))
        )
    return replace(
        _observe(sample, sweeps, own), reference=smooth / len(sweeps), background_variance=0.0
    )


def ramp(u: Floats) -> Floats:
    """Weights for a single-sided scan, where `u` is −1 at the short end. ramp(u) + ramp(−u) = 2.

    Unlike Mertz's straight ramp it is level at the burst, so a burst between two samples does not scale the
    continuum against the lines, and both sides count equally where broad bands have their signal.
    """
    return 1 + np.sign(u) * smooth_step(2 * np.abs(u) - 1)


def _prepare(
    scan: Interferogram, sweeps: list[Sweep], regions: Callable[[Grid], Sequence[Region]]
) -> BackgroundBeam:
    optics, spacing = scan.optics, _nominal_spacing_cm(scan.optics)
    available = min(sweep.long_side for sweep in sweeps)
    max_opd_cm = optics.max_opd_cm or math.inf
    if max_opd_cm > (1.01 * available + 2) * spacing:
        max_opd_cm = _round_down(available) * spacing
    reach = max_opd_cm / spacing
    if reach < 16:
        raise InputError(
            f"max_opd_cm = {optics.max_opd_cm} spans {reach:.0f} samples; it must span at least 16"
        )
    shape = LineShape(max_opd_cm, optics.apodization or DEFAULT_APODIZATION, roll_off=ROLL_OFF)
    size = power_of_two(2 * reach + 2)
    axis = Grid(0.0, 1 / (size * spacing), size // 2 + 1)
    layout = lay_out(axis, tuple(regions(axis)), shape.max_opd_cm)
    phases = tuple(_phase(sweep, optics, int(reach), size, layout) for sweep in sweeps)
    draft = BackgroundBeam(optics, sweeps[0].signal.size, layout, shape, size, phases, np.ones(0))
    seen = _observe(scan, sweeps, draft)
    if seen.signal.max() <= max(
        10 * (seen.dark_noise or 0.0), 1e-4 * seen.diagnostics["peak_signal"]
    ):
        raise InputError(
            "the background has no light in the analysis regions; check them against the detector's range"
        )
    return replace(
        draft, beam=seen.signal.astype(np.float32), dark_noise=seen.dark_noise, clipped=seen.clipped
    )


def _phase(
    sweep: Sweep, optics: Optics, reach: int, size: int, layout: RegionLayout
) -> _SweepPhase:
    flipped = sweep.backward
    sweep = sweep.reversed() if flipped else sweep
    spacing, limit = spacing_cm(optics), min(sweep.short_side, reach)
    half_width = max(min(round((optics.phase_opd_cm or _PHASE_OPD_CM) / spacing), limit), 4)
    factor = layout.take(phase_factor(sweep, half_width, "blackman-harris-4", size))
    half_width = min(max(round(_SURVEY_OPD_CM / spacing), 64), limit)
    survey = _survey(sweep, half_width)
    survey /= np.abs(survey).max()
    bins = np.minimum(
        layout.wavenumber_per_cm * 2 * spacing * (survey.size - 1), survey.size - 2
    ).astype(np.intp)
    delay = -cmath.phase(np.vdot(survey[bins], survey[bins + 1])) * (survey.size - 1) / math.pi
    return _SweepPhase(
        flipped, factor, survey.conj(), half_width, detector.dark_bins(survey, spacing, size), delay
    )


def _observe(scan: Interferogram, sweeps: list[Sweep], background: BackgroundBeam) -> Observation:
    spacing, layout, shape = (
        _nominal_spacing_cm(background.optics),
        background.layout,
        background.shape,
    )
    reach = shape.max_opd_cm / spacing
    # A sweep with no partner in the background has no phase, and is left out.
    pairs = list(zip(sweeps, background.phases, strict=False))
    signal, u = np.zeros(layout.size), _layout_powers(layout, spacing)
    reports, short_side = [], math.inf
    for sweep, phase in pairs:
        aligned, survey, drift = _align(_oriented(sweep, phase), phase)
        _check_reach(aligned, reach)
        short_side = _round_down(aligned.centre) if aligned.centre < 0.99 * reach - 2 else math.inf
        # Chirp puts zero path difference beside the burst. Weights that are not centred on it scale the continuum.
        delay = phase.delay - (drift[1] + 2 * drift[2] * float(u[1, layout.size // 2])) / math.pi
        weights = np.array([1, -delay], np.float32) @ _weights(shape, spacing, short_side)
        rotated = aligned.rotated(weights, weights.size - 1 - int(reach), background.size)
        spectrum = _partial_fft(layout, background.size, phase.dark)(rotated)
        angle = np.array([-term for term in drift], np.float32) @ u
        signal += (spectrum[: layout.size] * phase.factor * unit_phasor(angle)).real
        reports.append(detector.inspect(aligned, survey, spectrum[layout.size :].real, spacing))
    report = reports[0]
    noise = None if report.dark_noise is None else report.dark_noise / math.sqrt(len(pairs))
    return Observation(
        layout,
        shape,
        signal if len(pairs) == 1 else signal / len(pairs),
        background.beam.astype(np.float64),
        background_variance=min(background.dark_noise / noise, 30) ** 2
        if background.dark_noise and noise
        else 1.0,
        short_side_cm=short_side * spacing,
        dark_noise=noise,
        clipped=background.clipped
        or detector.reaches_full_scale(scan)
        or any(r.clipped for r in reports),
        axis_scale=spacing_cm(scan.optics) / spacing,
        diagnostics={
            "peak_signal": abs(float(sweeps[0].signal[sweeps[0].centre])),
            "centre_burst": float(sweeps[0].centre),
            "out_of_band": report.out_of_band,
        },
    )


def _oriented(sweep: Sweep, phase: _SweepPhase) -> Sweep:
    return sweep.reversed() if phase.flipped else sweep


def _align(sweep: Sweep, phase: _SweepPhase) -> tuple[Sweep, Complexes, list[float]]:
    """Centre `sweep` on the same fringe as the background, and fit the phase that is left between them.

    Returns the sweep, its survey, and a quadratic in u = ν / folding limit.
    """
    for attempt in range(3):
        survey = _survey(sweep, phase.half_width)
        cross = np.multiply(survey, phase.survey, dtype=np.complex128)
        cross[:3] = 0  # what is left of the DC level
        # The mean phase step is the group delay, which needs no unwrapping.
        slope = cmath.phase(np.vdot(cross[:-1], cross[1:])) * (cross.size - 1)
        lag = round(-slope / math.pi)
        if lag == 0 or attempt == 2 or not 0 < sweep.centre + lag < sweep.signal.size - 1:
            break
        sweep = Sweep(sweep.signal, sweep.centre + lag)
    powers = _powers(cross.size)
    cross *= np.exp(-1j * slope * powers[1])
    weight = np.abs(cross)
    offset = cmath.phase(weight @ cross)
    left = np.angle(cross * cmath.rect(1, -offset))
    weighted = powers * np.square(weight)
    normal = weighted @ powers.T
    drift = lapack.dposv(normal + (normal[0, 0] + 1e-200) * _RIDGE, weighted @ left)[1]
    if weighted[0] @ np.square(left - drift @ powers) > _MAX_PHASE_MISFIT**2 * normal[0, 0]:
        raise InputError(
            "the scan does not fit its background: their phases are unrelated; "
            "take a new background on the same instrument, and check `sweeps`"
        )
    constant, linear, quadratic = drift.tolist()
    return sweep, survey, [constant + offset, linear + slope, quadratic]


def _survey(sweep: Sweep, half_width: int) -> Complexes:
    return sweep.transform(
        _survey_weights(half_width), half_width, power_of_two(2 * half_width + 1)
    )


def _check_reach(sweep: Sweep, reach: float) -> None:
    available = sweep.signal.size - 1 - sweep.centre
    # The roll-off gives the last samples next to no weight, so a burst that has moved a little does no harm.
    if available < 0.98 * reach - 4:
        raise InputError(
            f"the scan does not fit its background: it runs {available} samples past its centre burst, "
            f"and the background {reach:.0f}; take a new background"
        )


def _nominal_spacing_cm(optics: Optics) -> float:
    """Rounded to 100 ppm, so that instruments whose lasers differ a little share their tables."""
    octaves = math.log2(spacing_cm(optics) / _HELIUM_NEON_CM)
    return float(
        _HELIUM_NEON_CM * 2 ** (round(octaves * _SPACINGS_PER_OCTAVE) / _SPACINGS_PER_OCTAVE)
    )


def _round_down(count: int) -> int:
    """To six significant bits, so that scans whose bursts differ by a few samples share their tables."""
    drop = max(count.bit_length() - 6, 0)
    return count >> drop << drop


@lru_cache(maxsize=16)
def _partial_fft(layout: RegionLayout, size: int, dark: range) -> PartialFft:
    return PartialFft(
        size, np.concatenate([layout.take(np.arange(size // 2 + 1)), np.array(dark, np.intp)])
    )


@lru_cache(maxsize=16)
def _weights(shape: LineShape, spacing: float, short_side: float) -> Floats:
    """Two rows: the weight of each sample, and its derivative by position."""
    reach = int(shape.max_opd_cm / spacing)
    offset = np.arange(-min(short_side, reach), reach + 1.0)
    weights = shape.window(offset * spacing) * ramp(offset / short_side)
    return np.array([weights, np.gradient(weights)], np.float32)


@lru_cache(maxsize=16)
def _survey_weights(half_width: int) -> Floats:
    return apodize("blackman-harris-4", np.linspace(-1, 1, 2 * half_width + 1)).astype(np.float32)


@lru_cache(maxsize=16)
def _layout_powers(layout: RegionLayout, spacing: float) -> Floats:
    powers: Floats = (layout.wavenumber_per_cm * 2 * spacing) ** np.arange(3)[:, None]
    return powers.astype(np.float32)


@lru_cache(maxsize=16)
def _powers(count: int) -> Floats:
    return np.linspace(0, 1, count) ** np.arange(3)[:, None]
