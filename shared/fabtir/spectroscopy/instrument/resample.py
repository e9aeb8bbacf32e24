"""Band-limited interpolation from one even grid to another.

A spectrum from an FTIR is the Fourier transform of a finite interferogram, so sinc interpolation is
exact for it, where straight lines would flatten every narrow peak.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from fabtir.spectroscopy.data import Floats, Grid

_MARGIN = 256  # mirrored points that carry each end smoothly down to zero
_ROUNDING = 1e-6  # of a step: a point this near a range's end lies on it


def grid_of(wavenumber_per_cm: Floats) -> Grid:
    """The grid of an evenly spaced axis."""
    first = float(wavenumber_per_cm[0])
    last = float(wavenumber_per_cm[-1])
    size = wavenumber_per_cm.size
    return Grid(first, (last - first) / (size - 1), size)


def points_within(grid: Grid, low_per_cm: float, high_per_cm: float) -> slice:
    """The grid's points from `low` to `high`, both included."""
    first = math.ceil((low_per_cm - grid.start_per_cm) / grid.step_per_cm - _ROUNDING)
    last = math.floor((high_per_cm - grid.start_per_cm) / grid.step_per_cm + _ROUNDING)
    first = min(max(first, 0), grid.size)
    stop = min(max(last + 1, first), grid.size)
    return slice(first, stop)


def resample(
    values: Floats, source: Grid, target: Grid, gain: Callable[[Floats], Floats] | None = None
) -> Floats:
    """Interpolate `values` from `source` to `target`, with zero where `source` does not reach.

    `gain` weights each path difference in cm.

    On a coarser target, detail that would fold back below half of its Nyquist frequency is removed
    first. Band areas are then kept, and so is all that an instrument sees whose resolution is four
    steps of the target or more.
    """
    result = np.zeros(target.size)
    source_end_per_cm = source.start_per_cm + source.step_per_cm * (source.size - 1)
    inside = points_within(target, source.start_per_cm, source_end_per_cm)
    count = inside.stop - inside.start
    if count == 0:
        return result

    padded = _with_tapered_ends(values)
    size = fft.next_fast_len(padded.size, real=True)
    terms = fft.rfft(padded, size) / size
    terms[1 : (size + 1) // 2] *= 2  # each stands for its negative frequency too
    if gain:
        opd_cm = np.arange(terms.size) / (size * source.step_per_cm)
        terms *= gain(opd_cm)

    # The filter falls from 1 at the target's Nyquist frequency, 0.5 cycles a step, to 0 at 0.75,
    # which would fold back to 0.25.
    step_ratio = target.step_per_cm / source.step_per_cm
    cycles = np.arange(terms.size) * step_ratio / size
    low_pass = np.cos(2 * math.pi * np.clip(cycles - 0.5, 0, 0.25)) ** 2
    terms = (terms * low_pass)[cycles < 0.75]

    # Where the first point of the result lies on `padded`, in steps of the source.
    target_start = (target.start_per_cm - source.start_per_cm) / source.step_per_cm
    first = target_start + inside.start * step_ratio + _MARGIN
    result[inside] = _fourier_series(terms, first / size, step_ratio / size, count)
    return result


def _with_tapered_ends(values: Floats) -> Floats:
    padded = np.pad(np.asarray(values, dtype=float), _MARGIN, mode="reflect")
    ramp = np.sin(np.linspace(0, math.pi / 2, _MARGIN)) ** 2
    padded[:_MARGIN] *= ramp
    padded[-_MARGIN:] *= ramp[::-1]
    return padded


def _fourier_series(terms: np.ndarray, first: float, step: float, count: int) -> Floats:
    """Re Σ terms[k] exp(2πi k x) at x = first + j step, for `count` values of j.

    This is Bluestein's chirp transform: 2 j k = j² + k² − (j − k)² makes the sum a convolution.
    """
    k = np.arange(max(terms.size, count), dtype=float)
    chirp = np.exp(1j * math.pi * step * k * k)
    size = fft.next_fast_len(terms.size + count - 1)
    kernel = np.zeros(size, dtype=complex)
    kernel[:count] = chirp[:count].conj()
    kernel[size - terms.size + 1 :] = chirp[terms.size - 1 : 0 : -1].conj()
    weighted = terms * chirp[: terms.size] * np.exp(2j * math.pi * first * k[: terms.size])
    convolved = fft.ifft(fft.fft(weighted, size) * fft.fft(kernel))[:count]
    series: Floats = (chirp[:count] * convolved).real
    return series
