"""Spikes in an interferogram: samples that a discharge or a bad bit has thrown off.

One such sample adds a ripple to the whole spectrum. Light fades toward the folding limit and a
spike does not, so a difference of high order shows the spike almost alone.
"""

import math
from typing import NamedTuple

import numpy as np

from fabtir.spectroscopy.data import Floats

_ORDER = 16  # passes a 256th at half the folding limit, where water's strongest lines may lie
_KERNEL = np.array([(-1) ** k * math.comb(_ORDER, k) for k in range(_ORDER + 1)], np.float32)
_BLOCK = 64  # samples, over which the size of the signal and of its noise hardly changes
# A block's peak over those of the blocks around it. Noise seldom has half this, and the least spike
# that does has a ripple of about a tenth of the spectrum's noise.
_STANDS_OUT = 3.0
_LEAST_SAMPLES = 6 * _BLOCK  # so that every block has others to be compared with
_MAX_SPIKES = 20  # a scan with more is beyond mending, and its misfit or its noise will show it
_LONGEST = 2  # samples in a row; filling more would add more noise than it takes away
_LEFT_OVER = 1e-6  # of the differences' energy, for rounding; more than noise means another cause
_BURST_SHARE = 0.25  # of the scan's span: where the signal swings more, it is the centre burst
# Row n gives a block's difference n from the block's samples and the `_ORDER` after them. A matrix
# product is several times faster than a convolution.
_SLIDING = np.array([np.roll(np.pad(_KERNEL, (0, _BLOCK - 1)), n) for n in range(_BLOCK)])


class Despiked(NamedTuple):
    """A scan's samples, and how many spikes were taken out of them."""

    samples: Floats
    spikes: int


def despike(samples: Floats) -> Despiked:
    """Put the samples that stand out where their neighbours say. `samples` is left as it is."""
    count = 0
    if samples.size < _LEAST_SAMPLES:
        return Despiked(samples, count)
    span = _span(samples)
    while count < _MAX_SPIKES:
        found = False
        for place, noise_peak in _candidates(samples):
            mended = _without_spike(samples, span, place, noise_peak)
            if mended is not None:
                samples = mended
                span = _span(samples)
                count += 1
                found = True
        if not found:  # else look again, since a spike hides a lesser one beside it
            break
    return Despiked(samples, count)


def _candidates(samples: Floats) -> list[tuple[int, float]]:
    """The samples that stand out, the greatest first, each with the peak of the noise around it."""
    single = samples.astype(np.float32, copy=False)
    blocks = (single.size - _ORDER) // _BLOCK
    starts = single[: blocks * _BLOCK].reshape(blocks, _BLOCK)[:, :_ORDER]
    rests = single[_ORDER : _ORDER + blocks * _BLOCK].reshape(blocks, _BLOCK)
    differences = _SLIDING[:, _ORDER:] @ rests.T  # one block a column
    differences[:_ORDER] += _SLIDING[:_ORDER, :_ORDER] @ starts.T
    sizes = np.abs(differences, out=differences)
    padded = np.zeros(blocks + 4, np.float32)
    peaks = np.maximum.reduce(sizes, out=padded[2:-2])
    # The next block but one on each side, since a spike may straddle two.
    around = np.maximum(padded[:-4], padded[4:])
    outliers = (peaks > _STANDS_OUT * around).nonzero()[0].tolist()
    greatest = sorted(outliers, key=peaks.item, reverse=True)[:_MAX_SPIKES]
    return [
        (block * _BLOCK + int(sizes[:, block].argmax()) + _ORDER // 2, around.item(block))
        for block in greatest
    ]


def _span(samples: Floats) -> float:
    return float(np.maximum.reduce(samples)) - float(np.minimum.reduce(samples))


def _without_spike(samples: Floats, span: float, place: int, noise_peak: float) -> Floats | None:
    """A mended copy, if a spike at `place` explains the differences there."""
    first = place - 2 * _ORDER
    near = samples[max(first, 0) : place + 2 * _ORDER + 1].tolist()
    if len(near) <= 4 * _ORDER:
        return None  # the ends of a sweep have next to no weight in a transform
    others = near[: 2 * _ORDER - _LONGEST + 1] + near[2 * _ORDER + _LONGEST :]
    if max(others) - min(others) > _BURST_SHARE * span:
        return None  # a cut centre burst looks like a spike, and is left for the check of clipping

    differences = np.correlate(np.array(near, np.float64), _KERNEL)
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


def _fit(differences: Floats, start: int, length: int) -> tuple[float, int, Floats]:
    """Fit `length` spikes from `start`: the energy that is left, `start`, and their sizes."""
    design = np.zeros((differences.size, length))
    for column in range(length):
        design[start + column - _ORDER : start + column + 1, column] = _KERNEL
    sizes = np.linalg.lstsq(design, differences)[0]
    left = differences - design @ sizes
    return float(left @ left), start, sizes
