"""Spikes in an interferogram: samples that a discharge or a bad bit has thrown off.

One such sample adds a ripple to the whole spectrum. Light fades toward the folding limit and a
spike does not, so a difference of high order shows the spike almost alone.
"""

import math
from typing import NamedTuple

import numpy as np

from fabtir.spectroscopy.data import Floats

_ORDER = 16  # passes a 256th at half the folding limit, where water's strongest lines may lie
# NumPy is several times faster with two kernels of half the order than with their product.
_HALF = np.array([(-1) ** k * math.comb(_ORDER // 2, k) for k in range(_ORDER // 2 + 1)], "f4")
_KERNEL = np.convolve(_HALF, _HALF)
_BLOCK = 64  # samples, over which the size of the signal and of its noise hardly changes
# A block's peak over those of the blocks around it. Noise seldom has half this, and the least spike
# that does has a ripple of about a tenth of the spectrum's noise.
_STANDS_OUT = 3.0
_LEAST_SAMPLES = 6 * _BLOCK  # so that every block has others to be compared with
_MAX_SPIKES = 20  # a scan with more is beyond mending, and its misfit or its noise will show it
_LONGEST = 2  # samples in a row; filling more would add more noise than it takes away
_LEFT_OVER = 1e-6  # of the differences' energy, for rounding; more than noise means another cause
_BURST_SHARE = 0.25  # of the scan's span: where the signal swings more, it is the centre burst


class Despiked(NamedTuple):
    """A scan's samples, and how many spikes were taken out of them."""

    samples: Floats
    spikes: int


def despike(samples: Floats) -> Despiked:
    """Put the samples that stand out where their neighbours say. `samples` is left as it is."""
    count = 0
    if samples.size < _LEAST_SAMPLES:
        return Despiked(samples, count)
    while count < _MAX_SPIKES:
        found = False
        for place, noise_peak in _candidates(samples):
            mended = _without_spike(samples, place, noise_peak)
            if mended is not None:
                samples = mended
                count += 1
                found = True
        if not found:  # else look again, since a spike hides a lesser one beside it
            break
    return Despiked(samples, count)


def _candidates(samples: Floats) -> list[tuple[int, float]]:
    """The samples that stand out, the greatest first, each with the peak of the noise around it."""
    differences = np.correlate(np.correlate(samples.astype(np.float32, copy=False), _HALF), _HALF)
    blocks = differences.size // _BLOCK
    sizes = np.abs(differences[: blocks * _BLOCK]).reshape(blocks, _BLOCK)
    peaks = sizes.max(axis=1)
    # The next block but one on each side, since a spike may straddle two.
    padded = np.pad(peaks, 2)
    around = np.maximum(padded[:-4], padded[4:])
    outliers = np.flatnonzero(peaks > _STANDS_OUT * around)
    greatest = outliers[np.argsort(-peaks[outliers])][:_MAX_SPIKES]
    return [
        (block * _BLOCK + int(sizes[block].argmax()) + _ORDER // 2, float(around[block]))
        for block in greatest.tolist()
    ]


def _without_spike(samples: Floats, place: int, noise_peak: float) -> Floats | None:
    """A mended copy, if a spike at `place` explains the differences there."""
    first = place - 2 * _ORDER
    near = samples[max(first, 0) : place + 2 * _ORDER + 1].astype(np.float64)
    if near.size <= 4 * _ORDER:
        return None  # the ends of a sweep have next to no weight in a transform
    others = np.delete(near, range(2 * _ORDER - _LONGEST + 1, 2 * _ORDER + _LONGEST))
    if _is_burst(samples, others):
        return None

    differences = np.correlate(near, _KERNEL)
    if np.abs(differences).max() <= _STANDS_OUT * noise_peak:
        return None  # mended already, from the block beside
    # The peak of a block of noise is over twice its rms, so this leaves room for chance.
    allowed = _LEFT_OVER * differences @ differences + differences.size * (noise_peak / 1.5) ** 2
    for length in range(1, _LONGEST + 1):
        trials = [_fit(differences, 2 * _ORDER - back, length) for back in range(length)]
        left, start, sizes = min(trials, key=lambda trial: trial[0])
        if left <= allowed:
            mended = samples.astype(np.float64)
            mended[first + start : first + start + length] -= sizes
            return mended
    return None


def _is_burst(samples: Floats, near: Floats) -> bool:
    """A cut centre burst looks like a spike, and must be left for the check of clipping."""
    return bool(np.ptp(near) > _BURST_SHARE * (float(samples.max()) - float(samples.min())))


def _fit(differences: Floats, start: int, length: int) -> tuple[float, int, Floats]:
    """Fit `length` spikes from `start`: the energy that is left, `start`, and their sizes."""
    design = np.zeros((differences.size, length))
    for column in range(length):
        design[start + column - _ORDER : start + column + 1, column] = _KERNEL
    sizes = np.linalg.lstsq(design, differences)[0]
    left = differences - design @ sizes
    return float(left @ left), start, sizes
