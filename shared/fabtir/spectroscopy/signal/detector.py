"""A detector's noise, non-linearity and clipping, from where in the spectrum no light falls.

A *survey* is a sweep's complex spectrum at low resolution, from 0 to the folding limit.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fabtir.spectroscopy.data import Complexes, Floats, Interferogram
from fabtir.spectroscopy.signal.sweeps import Sweep

DC_BINS = 3  # the first bins of a survey hold what is left of the DC level, not light
_BELOW_CUT_OFF_PER_CM = (150.0, 350.0)  # no mid-infrared detector responds here
# The light begins at this share of the peak. Less would take the false signal of a non-linear
# detector for light; more would count the foot of the light, and its lines, as noise.
_DARK = 0.02
_NOISE_POINTS = 768  # more would steady the estimate, but each is transformed for every scan
_NOISE_GAP = 8  # the noise of points this far apart is independent
MEDIAN_MAGNITUDE = 0.6745  # of normal noise, in standard deviations
# A cut peak is looked for only if the signal below the cut-off stands above both of these.
_MIN_FLOOR_OVER_PEAK = 3e-4
_MIN_FLOOR_OVER_NOISE = 3
# The share of that floor which cut samples may leave unexplained. More finds clipping in noisier
# scans, and mistakes more non-linearity for it.
_MAX_FLOOR_MISFIT = 0.15
_BURST_SAMPLES = 32  # to each side of the largest
_AT_FULL_SCALE = 0.9999  # a converter's highest code is one step short of its range


@dataclass(frozen=True)
class Report:
    """What one sweep shows of its detector."""

    dark_noise: float | None  # rms of the real part of the spectrum
    out_of_band: float  # signal below the detector's cut-off, over the peak
    clipped: bool


def dark_bins(survey: Complexes, spacing_cm: float, size: int) -> range:
    """The bins of a `size`-point transform that lie just below the light, and so show the noise.

    Those above the light are no guide: filters have emptied them.
    """
    level = np.abs(survey)
    low, high = _below_cut_off(survey.size, spacing_cm)
    lit = level[high:] >= _DARK * level[DC_BINS:].max()
    first_lit = high + int(np.argmax(lit))
    bins_per_survey_bin = size // 2 // (survey.size - 1)
    stop = first_lit * bins_per_survey_bin
    return range(max(low * bins_per_survey_bin, stop - _NOISE_POINTS), stop)


def inspect(sweep: Sweep, survey: Complexes, dark: Floats, spacing_cm: float) -> Report:
    """Judge a sweep's detector. `dark` is the sweep's spectrum in `dark_bins`."""
    level = np.abs(survey)
    low, high = _below_cut_off(survey.size, spacing_cm)
    peak = float(level[DC_BINS:].max()) + 1e-30  # never zero
    floor = sum(level[low : high + 1].tolist()) / (high + 1 - low)
    noise = _noise(dark)
    has_floor = floor > max(_MIN_FLOOR_OVER_PEAK * peak, _MIN_FLOOR_OVER_NOISE * (noise or 0.0))
    is_flat = has_flat_top(sweep.signal, sweep.centre)
    clipped = is_flat or (has_floor and _has_cut_peak(sweep, survey, low, high))
    return Report(noise, floor / peak, clipped)


def reaches_full_scale(scan: Interferogram) -> bool:
    """Whether any sample is at the converter's limit, if that is stated."""
    limit = scan.optics.full_scale
    if limit is None:
        return False
    largest = max(float(scan.samples.max()), -float(scan.samples.min()))
    return largest >= _AT_FULL_SCALE * limit


def median_size(values: Floats) -> float:
    """The standard deviation of normal noise, from the median of its magnitude."""
    sizes = np.abs(values)
    middle = sizes.size // 2
    sizes.partition(middle)
    return float(sizes[middle]) / MEDIAN_MAGNITUDE


def has_flat_top(samples: Floats, centre: int) -> bool:
    """Whether three samples of the burst at `centre` share its lowest value, or its highest."""
    ordered: list[float] = sorted(_burst(samples, centre).tolist())
    return len(ordered) > 2 and (ordered[0] == ordered[2] or ordered[-1] == ordered[-3])


def _burst(samples: Floats, centre: int) -> Floats:
    reach = min(_BURST_SAMPLES, centre, samples.size - 1 - centre)
    return samples[centre - reach : centre + reach + 1]


def _has_cut_peak(sweep: Sweep, survey: Complexes, low: int, high: int) -> bool:
    """Whether cut extremes of the burst explain the signal at both dark ends of the spectrum.

    A burst is so narrow that one cut sample is common, and that leaves no flat top. An error e in
    the sample n places from the centre adds e exp(−iπ n u) to the spectrum, where u is ν over the
    folding limit: a white floor. A non-linear detector fills the low end too, but not both ends
    alike.

    So fit the depth cut from each extreme sample to three bins below the cut-off (`low` to `high`)
    and the three at the folding limit. The burst is cut if depths of zero or more explain them: at
    both its extremes, at its minimum alone, or at its maximum alone.
    """
    burst = _burst(sweep.signal, sweep.centre)
    extremes = np.flatnonzero((burst == burst.max()) | (burst == burst.min()))
    offsets = extremes - burst.size // 2
    signs = -np.sign(burst[extremes])  # cutting lowers a maximum and raises a minimum

    last = survey.size - 1
    bins = np.array([low, round((low + high) / 2), high, last, last - 1, last - 2])
    unit_floors = np.exp(-1j * np.pi * np.outer(bins / last, offsets))
    # The depths are real, so real and imaginary parts are separate equations.
    design = np.concatenate([unit_floors.real, unit_floors.imag]) * signs
    floor = np.concatenate([survey[bins].real, survey[bins].imag])
    tolerance = _MAX_FLOOR_MISFIT * np.linalg.norm(floor)

    free_depths = np.linalg.lstsq(design, floor)[0]
    if np.linalg.norm(floor - design @ free_depths) >= tolerance:
        return False  # none of the narrower fits below can do better
    for chosen in (signs != 0, signs > 0, signs < 0):
        columns = design[:, chosen]
        depths = np.linalg.lstsq(columns, floor)[0].clip(0)
        if np.linalg.norm(floor - columns @ depths) < tolerance:
            return True
    return False


@lru_cache(maxsize=16)
def _below_cut_off(survey_size: int, spacing_cm: float) -> tuple[int, int]:
    """The first and the last of a survey's bins where no detector responds."""
    last = survey_size - 1
    low, high = (
        min(math.ceil(2 * spacing_cm * wavenumber * last), last - 1)
        for wavenumber in _BELOW_CUT_OFF_PER_CM
    )
    return low, high


def _noise(dark: Floats) -> float | None:
    """The rms noise of the dark bins; None if they are too few, or have none.

    A second difference drops smooth artefacts, and has 2² + 1 + 1 times the variance of a point.
    """
    gap = _NOISE_GAP
    if dark.size < 4 * gap:
        return None
    second_difference = 2 * dark[gap:-gap] - dark[: -2 * gap] - dark[2 * gap :]
    noise = median_size(second_difference) / math.sqrt(6)
    return noise or None
