"""What the parts of a spectrum where no light falls say about the detector: noise, non-linearity, clipping."""

import math
from dataclasses import dataclass

import numpy as np

from fabtir.spectroscopy.data import Complexes, Floats, Interferogram
from fabtir.spectroscopy.signal.sweeps import Sweep

_BELOW_CUT_OFF_PER_CM = (150.0, 350.0)  # no mid-infrared detector responds here
_DARK = 0.02  # of the peak
_NOISE_POINTS = 768
_CLIPPED_FLOOR = 3e-4  # of the peak
_BURST_SAMPLES = 32


@dataclass(frozen=True)
class Report:
    dark_noise: float | None  # rms of the real part of the spectrum
    out_of_band: float  # signal below the detector's cut-off, over the peak
    clipped: bool


def dark_bins(survey: Complexes, spacing_cm: float, size: int) -> range:
    """Bins of a `size`-point transform below the light. Those above it are no guide: filters have emptied them."""
    level, (low, high) = np.abs(survey), _below_cut_off(survey, spacing_cm)
    first_lit = high + int(np.argmax(level[high:] >= _DARK * level[3:].max()))
    width = size // 2 // (survey.size - 1)
    return range(max(low * width, first_lit * width - _NOISE_POINTS), first_lit * width)


def inspect(sweep: Sweep, survey: Complexes, dark: Floats, spacing_cm: float) -> Report:
    """`survey` is the sweep's low-resolution transform, and `dark` its spectrum in `dark_bins`."""
    level, (low, high) = np.abs(survey), _below_cut_off(survey, spacing_cm)
    peak = float(level[3:].max()) + 1e-30
    below = sum(level[low : high + 1].tolist()) / (high + 1 - low)
    noise = _noise(dark)
    lit = below > max(_CLIPPED_FLOOR * peak, 3 * (noise or 0.0))
    return Report(
        noise,
        below / peak,
        _has_flat_top(sweep) or (lit and _has_cut_peak(sweep, survey, low, high)),
    )


def reaches_full_scale(scan: Interferogram) -> bool:
    limit = scan.optics.full_scale
    return (
        limit is not None
        and max(float(scan.samples.max()), -float(scan.samples.min())) >= 0.9999 * limit
    )


def _burst(sweep: Sweep) -> Floats:
    reach = min(_BURST_SAMPLES, sweep.short_side)
    return sweep.signal[sweep.centre - reach : sweep.centre + reach + 1]


def _has_flat_top(sweep: Sweep) -> bool:
    ordered: list[float] = sorted(_burst(sweep).tolist())
    return ordered[0] == ordered[2] or ordered[-1] == ordered[-3]


def _has_cut_peak(sweep: Sweep, survey: Complexes, low: int, high: int) -> bool:
    """A burst is so narrow that one cut sample is common. It adds a white floor, seen at both ends of the spectrum.

    A non-linear detector fills the low end too, but not both ends alike.
    """
    burst = _burst(sweep)
    offsets = np.flatnonzero((burst == burst.max()) | (burst == burst.min())) - burst.size // 2
    bins = np.array(
        [low, round((low + high) / 2), high, survey.size - 1, survey.size - 2, survey.size - 3]
    )
    templates = np.exp(-1j * np.pi * np.outer(bins / (survey.size - 1), offsets))
    # Cutting lowers a maximum and raises a minimum.
    signs = -np.sign(burst[offsets + burst.size // 2])
    design = np.concatenate([templates.real, templates.imag]) * signs
    target = np.concatenate([survey[bins].real, survey[bins].imag])
    tolerance = 0.15 * np.linalg.norm(target)
    if np.linalg.norm(target - design @ np.linalg.lstsq(design, target)[0]) >= tolerance:
        return False  # none of the narrower fits below can do better
    for chosen in (signs != 0, signs > 0, signs < 0):
        part = design[:, chosen]
        excess = np.linalg.lstsq(part, target)[0].clip(0)
        if np.linalg.norm(target - part @ excess) < tolerance:
            return True
    return False


def _below_cut_off(survey: Complexes, spacing_cm: float) -> tuple[int, int]:
    low, high = (
        min(math.ceil(2 * spacing_cm * w * (survey.size - 1)), survey.size - 2)
        for w in _BELOW_CUT_OFF_PER_CM
    )
    return low, high


def _noise(dark: Floats) -> float | None:
    # Points this far apart are independent, and their second difference drops smooth artefacts.
    gap = 8
    if dark.size < 4 * gap:
        return None
    return (
        median_size(2 * dark[gap:-gap] - dark[: -2 * gap] - dark[2 * gap :]) / math.sqrt(6) or None
    )


def median_size(values: Floats) -> float:
    """The standard deviation of normal noise, from the median of its magnitude."""
    sizes = np.abs(values)
    sizes.partition(sizes.size // 2)
    return float(sizes[sizes.size // 2]) / 0.6745
