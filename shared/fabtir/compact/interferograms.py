"""An interferogram, rounded to its own noise.

A lapped cosine transform (MDCT) gives a spectrum for each stretch of path difference. The light is
then in few of the numbers: the continuum near the burst, and lines where they absorb. The transform
is orthonormal and every number is rounded to one step, so the error is white noise of step / √12.
No wavenumber is left out, so a later method finds any band, and the dark ones keep their noise.
"""

import struct
from functools import lru_cache

import numpy as np
import scipy.fft

from fabtir.compact import packing
from fabtir.spectroscopy.data import Floats

# In units of the noise. It adds 4 % to the noise, and a step this fine leaves no bias in a mean.
STEP_OVER_NOISE = 1.0
_LEAST_SAMPLES = 2048  # fewer cannot show their noise, and are small as they are
_BLOCKS = 32  # more would part the lines less well, and fewer the burst from the rest
_LEAST_BLOCK = 512  # samples, so that the first band lies below the light
_BAND = 32  # numbers of a block, whose rms is one estimate of the noise
_QUARTILE_OVER_NOISE = 0.86  # what `_noise` finds in white noise, before this mends it
_LIT = 3e-3  # of the brightest band
_MAX_PINNED = 256

_HEAD = struct.Struct("<ddH")  # the level, the step, and the count of pinned samples
_PIN = np.dtype([("index", "<u4"), ("value", "<f8")])


def encode(samples: Floats) -> bytes | None:
    """Code finite samples. Gives `None` if they show no noise to round to."""
    if samples.size < _LEAST_SAMPLES:
        return None
    level = float(samples.mean())
    blocks = np.zeros(_shape(samples.size))
    np.subtract(samples, np.float64(level), out=blocks.ravel()[: samples.size])
    _fold(blocks, 1)
    spectra = scipy.fft.dct(blocks, 4, norm="ortho", overwrite_x=True)

    bands = spectra.reshape(len(spectra), -1, _BAND)
    levels = np.sqrt(np.einsum("ijk,ijk->ij", bands, bands) / _BAND)
    step = STEP_OVER_NOISE * _noise(levels)
    pins = _extremes(samples)
    largest = float(levels.max()) * _BAND**0.5
    if not largest < step * packing.MAX_MAGNITUDE or pins.size > _MAX_PINNED:
        return None
    spectra *= 1 / step
    numbers = np.rint(spectra, out=spectra).astype(np.int32)
    return _HEAD.pack(level, step, pins.size) + pins.tobytes() + packing.pack(numbers)


def decode(data: bytes, count: int) -> Floats:
    """The `count` samples."""
    level, step, pin_count = _HEAD.unpack_from(data)
    pins = np.frombuffer(data, _PIN, pin_count, _HEAD.size)
    shape = _shape(count)
    numbers = packing.unpack(data[_HEAD.size + pins.nbytes :], shape[0] * shape[1])
    blocks = scipy.fft.idct(step * numbers.reshape(shape), 4, norm="ortho")
    _fold(blocks, -1)
    samples: Floats = blocks.ravel()[:count] + level

    # No other sample may reach an extreme, or it would hide a flat top, or make one.
    in_first_half = pins["index"] < count // 2
    for half, own in zip(_halves(samples), (in_first_half, ~in_first_half), strict=True):
        lowest = pins["value"][own].min()
        highest = pins["value"][own].max()
        margin = min(step, highest - lowest) / 4
        np.clip(half, lowest + margin, highest - margin, out=half)
    samples[pins["index"]] = pins["value"]
    return samples


def _shape(count: int) -> tuple[int, int]:
    """How many blocks hold `count` samples, and their length."""
    length = max(1 << (count // _BLOCKS).bit_length() >> 1, _LEAST_BLOCK)
    return -(-count // length), length


def _fold(blocks: Floats, sign: int) -> None:
    """Rotate the samples that mirror each other about each border. A `sign` of −1 undoes it."""
    half = blocks.shape[1] // 2
    cosine, sine = _window(half)
    before = blocks[:-1, : half - 1 : -1]
    after = blocks[1:, :half]
    from_before = sign * sine * before
    before *= cosine
    before -= sign * sine * after
    after *= cosine
    after += from_before


@lru_cache(maxsize=8)
def _window(half: int) -> tuple[Floats, Floats]:
    """Vorbis's window, from a border outward: the weights of a block's own side and the other."""
    u = 0.5 + (np.arange(half) + 0.5) / (2 * half)
    angle = np.pi / 2 * np.sin(np.pi / 2 * u) ** 2
    return np.sin(angle), np.cos(angle)


def _noise(levels: Floats) -> float:
    """The noise of the quietest band that a method could use. `levels` is by block and band.

    Lines can only raise a band's level, so the least is safe. The bands below the light count,
    since the analysis reads the noise there. Those far above it do not: filters have emptied them.
    """
    ordered = np.sort(levels, axis=0)
    brightest = ordered[-1]
    last_lit = np.flatnonzero(brightest >= _LIT * brightest.max())[-1]
    lower_quartiles = ordered[len(ordered) // 4, : last_lit + 2]
    return float(lower_quartiles.min()) / _QUARTILE_OVER_NOISE


def _extremes(samples: Floats) -> np.ndarray:
    """The highest and the lowest samples of each sweep, which clipping is told by."""
    is_extreme = [(half == half.max()) | (half == half.min()) for half in _halves(samples)]
    indices = np.flatnonzero(np.concatenate(is_extreme))
    pins = np.empty(indices.size, _PIN)
    pins["index"] = indices
    pins["value"] = samples[indices]
    return pins


def _halves(samples: Floats) -> tuple[Floats, Floats]:
    """A scan may hold two sweeps, and leave it to the method to say so."""
    middle = samples.size // 2
    return samples[:middle], samples[middle:]
