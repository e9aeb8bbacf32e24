"""Band-limited interpolation from one even grid to another.

A spectrum from an FTIR is the Fourier transform of a finite interferogram, so sinc interpolation is exact for it,
where straight lines would flatten every narrow peak.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from fabtir.spectroscopy.data import Floats, Grid

_MARGIN = 256  # mirrored points that carry each end smoothly down to zero


def grid_of(wavenumber_per_cm: Floats) -> Grid:
    """The grid of an evenly spaced axis."""
    first, last, size = (
        float(wavenumber_per_cm[0]),
        float(wavenumber_per_cm[-1]),
        wavenumber_per_cm.size,
    )
    return Grid(first, (last - first) / (size - 1), size)


def points_within(grid: Grid, low_per_cm: float, high_per_cm: float) -> slice:
    """The grid's points from `low` to `high`, both included."""
    first = math.ceil((low_per_cm - grid.start_per_cm) / grid.step_per_cm - 1e-6)
    last = math.floor((high_per_cm - grid.start_per_cm) / grid.step_per_cm + 1e-6)
    first = min(max(first, 0), grid.size)
    return slice(first, min(max(last + 1, first), grid.size))


def resample(
    values: Floats, source: Grid, target: Grid, gain: Callable[[Floats], Floats] | None = None
) -> Floats:
    """`values` on `target`, and zero where `source` does not reach. `gain` weights each path difference in cm.

    On a coarser target, detail that would fold back below half of its Nyquist frequency is removed first. Band areas
    are then kept, and so is all that an instrument sees whose resolution is four steps of the target or more.
    """
    result = np.zeros(target.size)
    inside = points_within(
        target, source.start_per_cm, source.start_per_cm + source.step_per_cm * (source.size - 1)
    )
    if inside.stop == inside.start:
        return result
    padded = np.pad(np.asarray(values, dtype=float), _MARGIN, mode="reflect")
    ramp = np.sin(np.linspace(0, math.pi / 2, _MARGIN)) ** 2
    padded[:_MARGIN] *= ramp
    padded[-_MARGIN:] *= ramp[::-1]
    size = fft.next_fast_len(padded.size, real=True)
    terms = fft.rfft(padded, size) / size
    terms[1 : (size + 1) // 2] *= 2
    if gain:
        terms *= gain(np.arange(terms.size) / (size * source.step_per_cm))
    ratio = target.step_per_cm / source.step_per_cm
    cycles = np.arange(terms.size) * ratio / size  # per step of the target
    terms = (terms * np.cos(2 * math.pi * np.clip(cycles - 0.5, 0, 0.25)) ** 2)[cycles < 0.75]
    first = (
        (target.start_per_cm - source.start_per_cm) / source.step_per_cm
        + inside.start * ratio
        + _MARGIN
    )
    result[inside] = _fourier_series(terms, first / size, ratio / size, inside.stop - inside.start)
    return result


def _fourier_series(terms: np.ndarray, first: float, step: float, count: int) -> Floats:
    """Re Σ terms[k] exp(2πi k x) at x = first + j step for `count` values of j, by Bluestein's chirp transform."""
    k = np.arange(max(terms.size, count), dtype=float)
    chirp = np.exp(1j * math.pi * step * k * k)
    size = fft.next_fast_len(terms.size + count - 1)
    kernel = np.zeros(size, dtype=complex)
    kernel[:count] = chirp[:count].conj()
    kernel[size - terms.size + 1 :] = chirp[terms.size - 1 : 0 : -1].conj()
    weighted = terms * chirp[: terms.size] * np.exp(2j * math.pi * first * k[: terms.size])
    series: Floats = (
        chirp[:count] * fft.ifft(fft.fft(weighted, size) * fft.fft(kernel))[:count]
    ).real
    return series
