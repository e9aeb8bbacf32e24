"""Interferograms to observations: the single beams of a scan and its background, in the regions.

See docs/mathematics.md, "The transform for analysis". Below, `spacing` is the path difference
between samples in cm, `reach` is the number of samples from the centre burst to the end of the
apodization, and `size` is the length of the transform.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from fabtir.spectroscopy.data import Floats, Grid, Interferogram, Optics
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.instrument.apodization import smooth_step
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.regions import Region, RegionLayout, lay_out, unit_phasor
from fabtir.spectroscopy.observation import Observation
from fabtir.spectroscopy.signal import detector
from fabtir.spectroscopy.signal.phase import SweepPhase, align, measure_phase
from fabtir.spectroscopy.signal.sweeps import PartialFft, Sweep, power_of_two, spacing_cm, split
from fabtir.spectroscopy.signal.transform import (
    DEFAULT_APODIZATION,
    MIN_REACH,
    REACH_TOLERANCE,
    check_same_length,
    check_same_spacing,
)

# The last share of the path difference, over which the apodization is taken to zero. One that ends
# on a step lets strong lines ring across the whole spectrum, from outside the regions too.
ROLL_OFF = 0.1
# The roll-off leaves a weight of under 0.1 beyond 98 % of the reach, and under 0.025 beyond 99 %.
# So a side that ends there, because the burst has moved a little, is as good as whole.
_WHOLE_LONG_SIDE = 0.98
_WHOLE_SHORT_SIDE = 0.99
# The self-background's Gaussian must end within the short side. At 4 σ it has fallen to 3e-4.
_GAUSSIAN_SIGMAS = 4
_HELIUM_NEON_CM = 1 / 15798  # the usual laser's wavelength; most spacings are it times a power of 2
_SPACINGS_PER_OCTAVE = 6931  # ln 2 / 1e-4, which puts them 100 ppm apart
_SIGNIFICANT_BITS = 6  # of a rounded count of samples, which thus loses at most 1 in 32
# A background's highest point in the regions must stand above both of these.
_MIN_LIGHT_OVER_NOISE = 10
_MIN_LIGHT_OVER_BURST = 1e-4  # still holds where the noise is not known
_MAX_NOISE_RATIO = 30  # the background's over the scan's; a bound for a scan with next to no noise


@dataclass(frozen=True, eq=False)
class BackgroundBeam:
    """What every scan needs from its background: some 12 bytes for each point in the regions."""

    optics: Optics
    samples: int  # in each sweep
    layout: RegionLayout
    shape: LineShape
    size: int  # of the transform
    phases: tuple[SweepPhase, ...]  # one for each sweep
    beam: Floats  # at the layout's points
    dark_noise: float | None = None
    clipped: bool = False


def prepare(
    background: Interferogram, regions: Callable[[Grid], Sequence[Region]]
) -> BackgroundBeam:
    """Transform a background. `regions` chooses the analysis regions, given the axis."""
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
    """Transform `sample` against a smoothed copy of itself: Sandia's self-background.

    The copy is the magnitude of its transform under a Gaussian of `sigma_cm` about the burst.
    """
    sweeps = split(sample)
    own = _prepare(sample, sweeps, regions)
    smooth = np.zeros(own.beam.size)
    for sweep, phase in zip(sweeps, own.phases, strict=True):
        half_width = min(sweep.short_side, own.size // 2 - 1)
        sigma = min(sigma_cm / spacing_cm(sample.optics), half_width / _GAUSSIAN_SIGMAS)
        offsets = np.arange(-half_width, half_width + 1)
        gaussian = np.exp(-0.5 * (offsets / sigma) ** 2).astype(np.float32)
        spectrum = phase.oriented(sweep).transform(gaussian, half_width, own.size)
        smooth += np.abs(own.layout.take(spectrum))
    observation = _observe(sample, sweeps, own)
    return replace(observation, reference=smooth / len(sweeps), background_variance=0.0)


def ramp(u: Floats) -> Floats:
    """Weights for a single-sided scan, where `u` is −1 at the short end. ramp(u) + ramp(−u) = 2.

    Unlike Mertz's straight ramp it is level at the burst, so a burst between two samples does not
    scale the continuum against the lines, and both sides count equally where broad bands have their
    signal.
    """
    return 1 + np.sign(u) * smooth_step(2 * np.abs(u) - 1)


def _prepare(
    scan: Interferogram, sweeps: list[Sweep], regions: Callable[[Grid], Sequence[Region]]
) -> BackgroundBeam:
    optics = scan.optics
    spacing = _nominal_spacing_cm(optics)
    max_opd_cm = _usable_opd_cm(optics, sweeps, spacing)
    reach = max_opd_cm / spacing
    if reach < MIN_REACH:
        raise InputError(
            f"max_opd_cm = {optics.max_opd_cm} spans {reach:.0f} samples; "
            f"it must span at least {MIN_REACH}"
        )
    size = power_of_two(2 * reach + 2)
    axis = Grid(0.0, 1 / (size * spacing), size // 2 + 1)
    layout = lay_out(axis, tuple(regions(axis)), max_opd_cm)

    # The background's own beam comes from the same steps as any scan's, which need all but `beam`.
    draft = BackgroundBeam(
        optics=optics,
        samples=sweeps[0].signal.size,
        layout=layout,
        shape=LineShape(max_opd_cm, optics.apodization or DEFAULT_APODIZATION, roll_off=ROLL_OFF),
        size=size,
        phases=tuple(measure_phase(sweep, optics, int(reach), size, layout) for sweep in sweeps),
        beam=np.ones(0),
    )
    observation = _observe(scan, sweeps, draft)
    _check_light(observation)
    return replace(
        draft,
        beam=observation.signal.astype(np.float32),
        dark_noise=observation.dark_noise,
        clipped=observation.clipped,
    )


def _observe(scan: Interferogram, sweeps: list[Sweep], background: BackgroundBeam) -> Observation:
    """Transform each sweep with the phase of the background's same sweep, and average them.

    A sweep is centred on the background's fringe, weighted, and transformed at the regions' points
    and at the dark bins. Its single beam is Re(spectrum · exp(−iφ) · exp(−i drift)). The cases:

    - Its long side ends too early: the scan is refused.
    - Both sides span the reach: the weights are the apodization alone.
    - Its short side ends early: `ramp` keeps what both sides measured from counting twice.
    - The background has no such sweep: it has no phase, and is left out.

    Of two sweeps, the first gives the noise and the diagnostics, and the last the short side. The
    observation is clipped if either sweep is, or the background.
    """
    layout = background.layout
    shape = background.shape
    spacing = _nominal_spacing_cm(background.optics)
    reach = shape.max_opd_cm / spacing
    powers_of_u = _layout_powers(layout, spacing)
    middle_u = float(powers_of_u[1, layout.size // 2])

    signal = np.zeros(layout.size)
    reports = []
    short_side = math.inf
    for recorded, phase in zip(sweeps, background.phases, strict=False):
        sweep, survey, drift = align(recorded, phase)
        _check_long_side(sweep, reach)
        short_side = _short_side(sweep, reach)

        # Chirp puts zero path difference beside the burst, and weights that are not centred on it
        # scale the continuum. So move them, to first order: w(x − delay) ≈ w(x) − delay w′(x).
        delay = phase.delay + drift.delay(middle_u)
        weights = np.array([1, -delay], np.float32) @ _weights_and_slope(shape, spacing, short_side)
        before_burst = weights.size - 1 - int(reach)
        rotated = sweep.rotated(weights, before_burst, background.size)
        spectrum = _partial_fft(layout, background.size, phase.dark_bins)(rotated)

        minus_drift = np.array([-term for term in drift], np.float32) @ powers_of_u
        signal += (spectrum[: layout.size] * phase.factor * unit_phasor(minus_drift)).real
        dark = spectrum[layout.size :].real
        reports.append(detector.inspect(sweep, survey, dark, spacing))

    count = len(reports)
    first = reports[0]
    dark_noise = None if first.dark_noise is None else first.dark_noise / math.sqrt(count)
    clipped = (
        background.clipped
        or detector.reaches_full_scale(scan)
        or any(report.clipped for report in reports)
    )
    return Observation(
        layout,
        shape,
        signal=signal if count == 1 else signal / count,
        reference=background.beam.astype(np.float64),
        background_variance=_variance_ratio(background.dark_noise, dark_noise),
        short_side_cm=short_side * spacing,
        dark_noise=dark_noise,
        clipped=clipped,
        axis_scale=spacing_cm(scan.optics) / spacing,
        diagnostics={
            "peak_signal": abs(float(sweeps[0].signal[sweeps[0].centre])),
            "centre_burst": float(sweeps[0].centre),
            "out_of_band": first.out_of_band,
        },
    )


def _usable_opd_cm(optics: Optics, sweeps: list[Sweep], spacing: float) -> float:
    """The stated path difference if the sweeps reach it, or nearly; else as much as they have."""
    available = min(sweep.long_side for sweep in sweeps)
    stated_cm = optics.max_opd_cm or math.inf
    if stated_cm > (REACH_TOLERANCE * available + 2) * spacing:
        return _round_down(available) * spacing
    return stated_cm


def _short_side(sweep: Sweep, reach: float) -> float:
    """The samples before the burst, or infinity if the sweep is double-sided."""
    if sweep.centre < _WHOLE_SHORT_SIDE * reach - 2:
        return _round_down(sweep.centre)
    return math.inf


def _check_long_side(sweep: Sweep, reach: float) -> None:
    available = sweep.signal.size - 1 - sweep.centre
    # The four samples are for scans so short that a move of one fringe is more than the share.
    if available < _WHOLE_LONG_SIDE * reach - 4:
        raise InputError(
            f"the scan does not fit its background: it runs {available} samples past its centre "
            f"burst, and the background {reach:.0f}; take a new background"
        )


def _check_light(background: Observation) -> None:
    least = max(
        _MIN_LIGHT_OVER_NOISE * (background.dark_noise or 0.0),
        _MIN_LIGHT_OVER_BURST * background.diagnostics["peak_signal"],
    )
    if background.signal.max() <= least:
        raise InputError(
            "the background has no light in the analysis regions; "
            "check them against the detector's range"
        )


def _variance_ratio(background_noise: float | None, scan_noise: float | None) -> float:
    """The background's noise variance over the scan's; 1 unless both are known."""
    if background_noise and scan_noise:
        return min(background_noise / scan_noise, _MAX_NOISE_RATIO) ** 2
    return 1.0


def _nominal_spacing_cm(optics: Optics) -> float:
    """The spacing to 100 ppm, so that instruments whose lasers differ a little share tables."""
    octaves = math.log2(spacing_cm(optics) / _HELIUM_NEON_CM)
    rounded = round(octaves * _SPACINGS_PER_OCTAVE) / _SPACINGS_PER_OCTAVE
    return float(_HELIUM_NEON_CM * 2**rounded)


def _round_down(count: int) -> int:
    """Drop a count's low bits, so that scans whose bursts differ by a few samples share tables."""
    dropped = max(count.bit_length() - _SIGNIFICANT_BITS, 0)
    return count >> dropped << dropped


@lru_cache(maxsize=16)
def _partial_fft(layout: RegionLayout, size: int, dark_bins: range) -> PartialFft:
    """The transform that gives the layout's points, and after them the dark bins."""
    region_bins = layout.take(np.arange(size // 2 + 1))
    return PartialFft(size, np.concatenate([region_bins, np.array(dark_bins, np.intp)]))


@lru_cache(maxsize=16)
def _weights_and_slope(shape: LineShape, spacing: float, short_side: float) -> Floats:
    """Two rows: the weight of each sample, and its derivative by position."""
    reach = int(shape.max_opd_cm / spacing)
    offset = np.arange(-min(short_side, reach), reach + 1.0)
    weights = shape.window(offset * spacing) * ramp(offset / short_side)
    return np.array([weights, np.gradient(weights)], np.float32)


@lru_cache(maxsize=16)
def _layout_powers(layout: RegionLayout, spacing: float) -> Floats:
    """Three rows: 1, u and u² at the layout's points, where u is ν over the folding limit."""
    powers: Floats = (layout.wavenumber_per_cm * 2 * spacing) ** np.arange(3)[:, None]
    return powers.astype(np.float32)
