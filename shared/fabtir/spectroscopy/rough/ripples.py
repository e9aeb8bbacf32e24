"""Ripples that run through a whole spectrum: a window's fringes, or a spike that was not mended.

Each stands at one path difference. Left in a residual it would pass for noise, and would move any
gas whose band has structure of that period.
"""

import numpy as np
import scipy.fft

from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.instrument.regions import RegionLayout

_MAX_RIPPLES = 3  # in each region
_LEAST_POINTS = 200  # a narrower region cannot tell a ripple from a gas's row of lines
_PADDING = 8  # of the transform, which places a ripple to a sixteenth of a period at the far end
_NEIGHBOURS = 41  # independent frequencies, whose median stands for the noise at the middle one
# A peak's power over that median. Noise passes it at one frequency in some millions.
_STANDS_OUT = 25.0
_LEAST_PERIODS = 8  # in a region: anything slower is the baseline's
_SIDE_LOBES = 6  # independent frequencies to each side of a peak, which are its own


def find(layout: RegionLayout, weighted_residual: Floats) -> Floats:
    """A cosine and a sine for each ripple, one a row, and zero outside its region."""
    rows = []
    for where in layout.region_slices:
        points = where.stop - where.start
        for cycles_per_point in _frequencies(weighted_residual[where]):
            phase = 2 * np.pi * cycles_per_point * np.arange(points)
            for wave in (np.cos(phase), np.sin(phase)):
                row = np.zeros(layout.size)
                row[where] = wave
                rows.append(row)
    return np.reshape(rows, (len(rows), layout.size))


def _frequencies(values: Floats) -> list[float]:
    if values.size < _LEAST_POINTS:
        return []
    size = _PADDING * scipy.fft.next_fast_len(values.size, real=True)
    power = np.square(np.abs(scipy.fft.rfft(values, size)))
    around = scipy.ndimage.median_filter(power[::_PADDING], _NEIGHBOURS, mode="reflect")
    # Past the instrument's path difference there is no noise, and the least rounding stands out.
    around = np.maximum(around, np.median(around[: around.size // 4]) / _STANDS_OUT)
    excess = power / (around.repeat(_PADDING)[: power.size] + 1e-300)
    excess[: _LEAST_PERIODS * _PADDING] = 0
    found: list[float] = []
    while len(found) < _MAX_RIPPLES and excess.max() > _STANDS_OUT:
        near = int(excess.argmax())
        first = max(near - _PADDING, 0)
        peak = first + int(power[first : near + _PADDING].argmax())
        found.append(peak / size)
        excess[max(peak - _SIDE_LOBES * _PADDING, 0) : peak + _SIDE_LOBES * _PADDING] = 0
    return found
