"""A vendor's spectrum, rounded to the noise of its quietest stretch.

Each point is rounded by itself, so a part that was blanked or cut off stays flat, and the analysis
does not take it for a quiet one. Neighbours are alike, so their differences are what is stored.
"""

import struct

import numpy as np

from fabtir.compact import packing
from fabtir.spectroscopy.data import Floats, Spectrum

_WINDOW = 32  # points, whose rms is one estimate of the noise
_ORDER = 4  # of the differences that show the noise: lines hardly pass, nor does apodized noise
_GAIN = 70**0.5  # of those differences, for white noise
_LEAST_POINTS = 8 * _WINDOW
# Of a transmittance of 1, or of a single beam's peak: for a spectrum with lines throughout.
_MAX_STEP = 3e-5
_EVEN = 0.05  # of the points' spacing; the analysis takes twice this for an axis that is rounded
_STORED_ORDER = 2

_HEAD = struct.Struct("<ddd")  # the axis's two ends, and the step


def encode(spectrum: Spectrum) -> bytes | None:
    """Code finite values. Gives `None` if they show no noise, or if the axis is uneven."""
    values = spectrum.values.astype(np.float64)
    axis = spectrum.wavenumber_per_cm
    if values.size < _LEAST_POINTS:
        return None
    even, spacing = np.linspace(axis[0], axis[-1], axis.size, retstep=True)
    if not np.abs(axis - even).max() < _EVEN * spacing:
        return None

    peak = float(np.abs(values).max())
    is_ratio = spectrum.quantity in ("absorbance", "transmittance")
    step = min(_noise(values), _MAX_STEP * (1.0 if is_ratio else peak))
    if not peak * 2**_STORED_ORDER < step * packing.MAX_MAGNITUDE:
        return None
    rounded = np.rint(values / step).astype(np.int32)
    padded = np.pad(rounded, (_STORED_ORDER, -values.size % packing.TILE))
    numbers = np.diff(padded, _STORED_ORDER)
    return _HEAD.pack(axis[0], axis[-1], step) + packing.pack(numbers)


def decode(data: bytes, count: int) -> tuple[Floats, Floats]:
    """The axis and the values, of `count` points."""
    first_per_cm, last_per_cm, step = _HEAD.unpack_from(data)
    numbers = packing.unpack(data[_HEAD.size :], count + -count % packing.TILE).astype(np.int64)
    for _ in range(_STORED_ORDER):
        numbers = numbers.cumsum()
    return np.linspace(first_per_cm, last_per_cm, count), step * numbers[:count]


def _noise(values: Floats) -> float:
    """The point-to-point noise of the quietest stretch that is not flat; zero if all are."""
    wiggles = np.diff(values, _ORDER) / _GAIN
    windows = wiggles[: wiggles.size // _WINDOW * _WINDOW].reshape(-1, _WINDOW)
    live = windows[np.count_nonzero(windows, axis=1) > _WINDOW // 2]
    return float(np.sqrt(np.square(live).mean(axis=1).min())) if live.size else 0.0
