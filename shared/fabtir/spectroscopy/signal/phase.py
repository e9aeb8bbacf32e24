"""The phase of a background, and the drift of a later scan from it.

A scan's own phase is undefined wherever a band is black. So the analysis takes the phase from the
background, and fits only a quadratic for what has changed since. See docs/mathematics.md, "The
transform for analysis".

A *survey* is a sweep's complex spectrum at low resolution. Below, u is the wavenumber over the
folding limit. If zero path difference lies d samples after the centre of a transform, the spectrum
has the phase −π d u; so the slope of a phase gives that distance.
"""

import cmath
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fabtir.spectroscopy.data import Complexes, Floats, Optics
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.instrument.apodization import apodize
from fabtir.spectroscopy.instrument.regions import RegionLayout
from fabtir.spectroscopy.signal import detector
from fabtir.spectroscopy.signal.sweeps import Sweep, power_of_two, spacing_cm
from fabtir.spectroscopy.signal.transform import phase_factor

# How far to each side of the burst the phase is measured. More follows finer detail, and noise.
_PHASE_OPD_CM = 0.06
_MIN_PHASE_SAMPLES = 4
# The same for a survey, which is taken of every scan and need only follow a quadratic.
_SURVEY_OPD_CM = 0.016
_MIN_SURVEY_SAMPLES = 64
_MAX_MOVES = 2  # of a sweep's centre; the fitted slope takes up whatever distance is left
_RIDGE = 1e-12 * np.eye(3)  # keeps the quadratic's fit solvable when few points have light
_MAX_PHASE_MISFIT = 0.5  # rms radians; a phase that is wholly random has π / √3, or 1.8


@dataclass(frozen=True, eq=False)
class SweepPhase:
    """What one sweep of a background gives to the same sweep of every scan."""

    flipped: bool  # whether the sweep is reversed, to put its short side first
    factor: Complexes  # exp(−iφ) at the layout's points
    conjugate_survey: Complexes  # with a peak of 1
    survey_half_width: int  # samples to each side of the burst
    dark_bins: range  # of the full transform
    delay: float  # samples from the burst to zero path difference, for the light in the regions

    def oriented(self, sweep: Sweep) -> Sweep:
        """`sweep`, running the same way as the background's did when its phase was measured."""
        return sweep.reversed() if self.flipped else sweep


class Drift(NamedTuple):
    """A scan's phase minus its background's, in radians: constant + linear u + quadratic u²."""

    constant: float
    linear: float
    quadratic: float

    def delay(self, u: float) -> float:
        """The samples by which zero path difference has moved, for the light at `u`."""
        return -(self.linear + 2 * self.quadratic * u) / math.pi


class Alignment(NamedTuple):
    """A scan's sweep, centred on the same fringe as its background's."""

    sweep: Sweep
    survey: Complexes
    drift: Drift


def measure_phase(
    sweep: Sweep, optics: Optics, reach: int, size: int, layout: RegionLayout
) -> SweepPhase:
    """The phase of a background's sweep, for a `size`-point transform out to `reach` samples."""
    flipped = sweep.backward
    if flipped:
        sweep = sweep.reversed()
    spacing = spacing_cm(optics)
    double_sided = min(sweep.short_side, reach)

    wanted = round((optics.phase_opd_cm or _PHASE_OPD_CM) / spacing)
    phase_half_width = max(min(wanted, double_sided), _MIN_PHASE_SAMPLES)
    factor = phase_factor(sweep, phase_half_width, "blackman-harris-4", size)

    survey_half_width = survey_samples(double_sided, spacing)
    survey = take_survey(sweep, survey_half_width)
    survey /= np.abs(survey).max()

    return SweepPhase(
        flipped=flipped,
        factor=layout.take(factor),
        conjugate_survey=survey.conj(),
        survey_half_width=survey_half_width,
        dark_bins=detector.dark_bins(survey, spacing, size),
        delay=_delay_in_regions(survey, layout, spacing),
    )


def align(sweep: Sweep, phase: SweepPhase) -> Alignment:
    """Centre a scan's sweep on the same fringe as the background's, and fit the phase that is left.

    The largest sample may belong to another fringe in the scan than in the background. The phase of
    their cross-spectrum then has a slope of π for each sample between the two.
    """
    sweep = phase.oriented(sweep)
    for moves in range(_MAX_MOVES + 1):
        survey = take_survey(sweep, phase.survey_half_width)
        cross = np.multiply(survey, phase.conjugate_survey, dtype=np.complex128)
        cross[: detector.DC_BINS] = 0
        # The mean phase step from one bin to the next gives the slope in u with no unwrapping.
        slope = cmath.phase(np.vdot(cross[:-1], cross[1:])) * (cross.size - 1)
        lag = round(-slope / math.pi)
        centre = sweep.centre + lag
        if lag == 0 or moves == _MAX_MOVES or not 0 < centre < sweep.signal.size - 1:
            break
        sweep = Sweep(sweep.signal, centre)
    return Alignment(sweep, survey, _fit_drift(cross, slope))


def _fit_drift(cross: Complexes, slope: float) -> Drift:
    """Fit a quadratic in u to the phase of a cross-spectrum, which is overwritten.

    The mean `slope` and the mean phase are taken out first, so that the rest does not wrap round.
    That is fitted by least squares, with the square of the magnitude as weight.
    """
    powers = _powers_of_u(cross.size)
    cross *= np.exp(-1j * slope * powers[1])
    magnitude = np.abs(cross)
    offset = cmath.phase(magnitude @ cross)
    rest = np.angle(cross * cmath.rect(1, -offset))

    weighted_powers = powers * np.square(magnitude)
    normal = weighted_powers @ powers.T
    total_weight = normal[0, 0]
    ridge = (total_weight + 1e-200) * _RIDGE  # not zero, even with no light in common
    coefficients = lapack.dposv(normal + ridge, weighted_powers @ rest)[1]

    misfit = weighted_powers[0] @ np.square(rest - coefficients @ powers)
    if misfit > _MAX_PHASE_MISFIT**2 * total_weight:
        raise InputError(
            "the scan does not fit its background: their phases are unrelated; "
            "take a new background on the same instrument, and check `sweeps`"
        )
    constant, linear, quadratic = coefficients.tolist()
    return Drift(constant + offset, linear + slope, quadratic)


def _delay_in_regions(survey: Complexes, layout: RegionLayout, spacing: float) -> float:
    """Samples from the burst to zero path difference, from the mean phase step in the regions."""
    last_bin = survey.size - 1
    positions = layout.wavenumber_per_cm * 2 * spacing * last_bin
    bins = np.minimum(positions, last_bin - 1).astype(np.intp)
    phase_step = cmath.phase(np.vdot(survey[bins], survey[bins + 1]))
    return -phase_step * last_bin / math.pi


def survey_samples(double_sided: int, spacing: float) -> int:
    """How many samples a survey takes to each side of the burst, of the `double_sided` there."""
    return min(max(round(_SURVEY_OPD_CM / spacing), _MIN_SURVEY_SAMPLES), double_sided)


def take_survey(sweep: Sweep, half_width: int) -> Complexes:
    """A sweep's complex spectrum at low resolution."""
    size = power_of_two(2 * half_width + 1)
    return sweep.transform(_survey_weights(half_width), half_width, size)


@lru_cache(maxsize=16)
def _survey_weights(half_width: int) -> Floats:
    return apodize("blackman-harris-4", np.linspace(-1, 1, 2 * half_width + 1)).astype(np.float32)


@lru_cache(maxsize=16)
def _powers_of_u(count: int) -> Floats:
    """Three rows: 1, u and u² at the `count` bins of a survey."""
    return np.linspace(0, 1, count) ** np.arange(3)[:, None]
