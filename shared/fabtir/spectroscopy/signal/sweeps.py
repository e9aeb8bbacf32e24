"""An interferogram's sweeps: checked, linearised, with no DC level and the centre burst found."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from fabtir.spectroscopy.data import Complexes, Floats, Interferogram, Optics
from fabtir.spectroscopy.errors import InputError

MIN_SAMPLES = 64  # in each sweep
MAX_SAMPLES = 2**23  # bounds a scan's memory: 32 MiB in float32
MIN_SHORT_SIDE = 8  # samples; the phase is measured where both sides of the burst were recorded
_MAX_MAGNITUDE = 1e15  # squares must stay within float32
# The square of the largest of n samples of noise is about 2 ln n variances. It passes that by this
# margin with a chance of under exp(−14 / 2), or one in a thousand.
_BURST_MARGIN = 14


@dataclass(frozen=True, eq=False)
class Sweep:
    """One pass of the mirror, in float32 with zero mean."""

    signal: Floats
    centre: int  # the index of the centre burst

    @property
    def short_side(self) -> int:
        return min(self.centre, self.signal.size - 1 - self.centre)

    @property
    def long_side(self) -> int:
        return max(self.centre, self.signal.size - 1 - self.centre)

    @property
    def backward(self) -> bool:
        """Whether the longer side comes before the centre burst."""
        return self.centre > self.signal.size - 1 - self.centre

    def reversed(self) -> "Sweep":
        return Sweep(self.signal[::-1], self.signal.size - 1 - self.centre)

    def transform(self, weights: Floats, before: int, size: int) -> Complexes:
        """The `size`-point FFT of the weighted signal, about the centre burst.

        `before` of the weights lie before the burst. Samples that are missing count as zero.
        """
        spectrum: Complexes = scipy.fft.rfft(self.rotated(weights, before, size), overwrite_x=True)
        return spectrum

    def rotated(self, weights: Floats, before: int, size: int) -> Floats:
        """What `transform` transforms: the weighted signal, with the centre burst first."""
        centre = self.centre
        left = min(before, centre)
        right = min(weights.size - before, self.signal.size - centre)
        rotated = np.zeros(size, np.float32)
        np.multiply(
            self.signal[centre : centre + right],
            weights[before : before + right],
            out=rotated[:right],
        )
        before_burst = self.signal[centre - left : centre] * weights[before - left : before]
        rotated[size - left :] += before_burst
        return rotated


class PartialFft:
    """Chosen bins of a real FFT, in under half its time.

    Four interleaved transforms run side by side in the vector unit, and the last butterfly is done
    for `bins` alone: X[k] = Σ exp(−2πi r k / size) Xᵣ[k], where Xᵣ is the transform of samples r,
    r + 4, r + 8... Xᵣ repeats every size / 4 bins, and its two halves are conjugate.
    """

    def __init__(self, size: int, bins: NDArray[np.intp]) -> None:
        quarter = size // 4
        folded = bins % quarter
        mirrored = folded > quarter // 2
        self._rows = np.where(mirrored, quarter - folded, folded)
        # For a mirrored bin the conjugate is summed, and the sign then turns it back.
        self._signs = np.where(mirrored, -1, 1).astype(np.float32)
        twiddles = np.exp(-2j * np.pi / size * np.outer(np.arange(4), bins * self._signs))
        self._twiddles = twiddles.astype(np.complex64)

    def __call__(self, signal: Floats) -> Complexes:
        parts = scipy.fft.rfft(signal.reshape(-1, 4).T, overwrite_x=True).take(self._rows, axis=1)
        parts *= self._twiddles
        values: Complexes = np.add.reduce(parts)
        values.imag *= self._signs
        return values


def split(interferogram: Interferogram, what: str = "interferogram") -> list[Sweep]:
    """The sweeps of `interferogram`. `what` names it in error messages."""
    return [_sweep(row, interferogram.optics, what) for row in rows(interferogram, what)]


def rows(interferogram: Interferogram, what: str) -> list[Floats]:
    """The samples of each sweep as they were recorded, once they are checked."""
    samples = np.asarray(interferogram.samples)
    count = interferogram.optics.sweeps or 1
    if samples.ndim != 1:
        raise InputError(f"the {what} has shape {samples.shape}; it must be one row of samples")
    if samples.size == 0:
        raise InputError(f"the {what} is empty")
    if not MIN_SAMPLES * count <= samples.size <= MAX_SAMPLES:
        raise InputError(
            f"the {what} has {samples.size} samples; "
            f"it needs {MIN_SAMPLES * count} to {MAX_SAMPLES}"
        )
    if samples.size % count:
        raise InputError(
            f"the {what} has {samples.size} samples, which cannot be two equal sweeps; "
            "check `sweeps`"
        )
    sweeps = [samples] if count == 1 else list(samples.reshape(count, -1))
    for row in sweeps:
        _check_span(row, float(np.minimum.reduce(row)), float(np.maximum.reduce(row)), what)
    return sweeps


def with_stated_curvature(samples: Floats, optics: Optics) -> Floats:
    """What a linear detector would have read, by `optics.nonlinearity` if that is stated."""
    if optics.nonlinearity is None:
        return samples
    gain, curvature = optics.nonlinearity
    return gain * (samples + curvature * np.square(samples, dtype=np.float64))


def spacing_cm(optics: Optics) -> float:
    """The path difference between samples, which must be stated."""
    if optics.sample_spacing_cm is None:
        raise InputError(
            "the scan does not give its sample spacing; "
            "set instrument.sample_spacing_cm in the method"
        )
    return optics.sample_spacing_cm


def power_of_two(at_least: float) -> int:
    """The least power of two that is `at_least` or more."""
    return 1 << max(math.ceil(at_least) - 1, 0).bit_length()


def _sweep(samples: Floats, optics: Optics, what: str) -> Sweep:
    highest = int(samples.argmax())
    lowest = int(samples.argmin())
    samples = with_stated_curvature(samples, optics)
    mean = np.add.reduce(samples) / samples.size
    signal = (samples - mean).astype(np.float32, copy=False)
    centre = highest if abs(signal[highest]) >= abs(signal[lowest]) else lowest
    sweep = Sweep(signal, centre)
    _check_burst(sweep, what)
    return sweep


def _check_span(samples: Floats, bottom: float, top: float, what: str) -> None:
    # Any NaN or infinity shows in the extremes, which spares a pass over the samples.
    if not math.isfinite(top - bottom):
        bad = np.flatnonzero(~np.isfinite(samples))
        if bad.size:
            raise InputError(
                f"the {what} has {bad.size} NaN or infinite samples, the first at index {bad[0]}"
            )
    if top == bottom:
        raise InputError(
            f"the {what} is empty: every sample is {top:g}; check the source and the detector"
        )
    if max(top, -bottom) > _MAX_MAGNITUDE or top - bottom < 1 / _MAX_MAGNITUDE:
        raise InputError(
            f"the {what} spans {bottom:g} to {top:g}; rescale it to between 1e-15 and 1e15"
        )


def _check_burst(sweep: Sweep, what: str) -> None:
    signal = sweep.signal
    peak = float(signal[sweep.centre])
    sum_of_squares = float(signal @ signal)
    least_variances = 2 * math.log(signal.size) + _BURST_MARGIN
    if peak**2 * signal.size < least_variances * sum_of_squares:
        raise InputError(
            f"the {what} is empty: no centre burst stands above the noise; "
            "check the source and the beam"
        )
    if sweep.short_side < MIN_SHORT_SIDE:
        raise InputError(
            f"the centre burst of the {what} is at sample {sweep.centre} of {signal.size}; "
            f"phase correction needs {MIN_SHORT_SIDE} samples on each side of it"
        )
