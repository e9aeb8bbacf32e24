"""What the parts of a spectrum where no light falls say about the detector: noise, non-linearity, clipping."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fabtir.spectroscopy.data import Complexes, Interferogram
from fabtir.spectroscopy.sweeps import Sweep

_BELOW_CUT_OFF_PER_CM = (150.0, 350.0)  # no mid-infrared detector responds here
_DARK = 0.02  # of the peak
_NOISE_POINTS = 1024
_CLIPPED_FLOOR = 0.005


@dataclass(frozen=True)
class Report:
    dark_noise: float | None  # rms of the real part of the spectrum
    out_of_band: float  # signal below the detector's cut-off, over the peak
    floor: float  # the least signal anywhere, less the noise, over the peak
    flat_top: int  # samples near the burst that share the highest or the lowest value


def inspect(sweep: Sweep, survey: Complexes, spectrum: Complexes, spacing_cm: float) -> Report:
    """`survey` and `spectrum` are the sweep's low- and full-resolution transforms."""
    level = np.abs(survey)
    peak = float(level[3:].max()) + 1e-30
    low, high = (min(math.ceil(2 * spacing_cm * w * (level.size - 1)), level.size - 2) for w in _BELOW_CUT_OFF_PER_CM)
    out_of_band = float(level[low : high + 1].sum()) / (high + 1 - low) / peak
    ratio = (spectrum.size - 1) / (level.size - 1)
    dark = np.flatnonzero(level[low:-1] < _DARK * peak) + low
    noise = _noise(spectrum, dark, ratio)
    floor = (float(level[3:].min()) - 3 * (noise or 0.0)) / peak
    burst = sweep.signal[max(sweep.centre - 64, 0) : sweep.centre + 64]
    flat_top = max(np.count_nonzero(burst == burst.max()), np.count_nonzero(burst == burst.min()))
    return Report(noise, out_of_band, floor, int(flat_top))


def is_clipped(scan: Interferogram, reports: Sequence[Report]) -> bool:
    """By the converter's limit if known; else by a flat top, or by the white floor that one cut sample leaves."""
    limit = scan.optics.full_scale
    if limit is not None and max(float(scan.samples.max()), -float(scan.samples.min())) >= 0.9999 * limit:
        return True
    return any(
        r.flat_top > 2 or r.floor > _CLIPPED_FLOOR or (r.flat_top == 2 and r.out_of_band > _CLIPPED_FLOOR)
        for r in reports
    )


def _noise(spectrum: Complexes, dark: np.ndarray, ratio: float) -> float | None:
    """From the dark points of lowest wavenumber, which electronic filters have touched least."""
    run = max(int(ratio), 1)
    starts = (dark[: max(_NOISE_POINTS // run, 4)] * ratio).astype(np.intp)
    if starts.size * run < 24:
        return None
    index = (starts[:, None] + np.arange(run)).ravel()
    # Points this far apart are independent, and their second difference drops smooth artefacts.
    gap = 8
    index = index[(index >= gap) & (index < spectrum.size - gap)]
    if index.size < 16:
        return None
    real = spectrum.real
    wiggle = np.abs(2 * real[index] - real[index - gap] - real[index + gap])
    return float(np.partition(wiggle, wiggle.size // 2)[wiggle.size // 2]) / (0.6745 * math.sqrt(6)) or None
