"""Finds the scale, shift and line shape that turn one cross-section into another (Shao et al. 2006, Protocol B)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage
from scipy.optimize import least_squares

from fabtir.spectroscopy.absorption.degrade import apparent_depth, seen_through
from fabtir.spectroscopy.data import Apodization, Floats, Grid
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.instrument.lineshape import LineShape

MAX_SHIFT_PER_CM = 4.0
COARSEST_PER_CM = 64.0
_BAND_LEVEL = 0.01  # of the strongest band, both smoothed over a few cm⁻¹
_BAND_MARGIN_PER_CM = 30.0
_ENVELOPE = LineShape(1 / 32, "blackman-harris")  # wider than a band's branches


class MismatchError(InputError):
    """Two references cover the same wavenumbers, and have nothing in common there."""


@dataclass(frozen=True)
class ReferenceMatch:
    scale: float
    shift_per_cm: float
    shape: LineShape | None  # None: no further blurring
    residual: float  # rms of what is left, as a fraction of the rms of the bands


class Matcher:
    """Fits `target` ≈ line shape ⊗ (scale × `source`) where either has bands, with a straight baseline under each.

    Only the `valid` points of the grid count. With the `column_per_cm2` at which the target was recorded, the line
    shape acts on transmittance.
    """

    def __init__(
        self,
        grid: Grid,
        valid: Floats,
        target: Floats,
        source: Floats,
        column_per_cm2: float | None,
    ) -> None:
        self._step, self._source, self._column = grid.step_per_cm, source, column_per_cm2
        labels, count = ndimage.label(valid * _near_bands(source, self._step, valid))
        self._points = np.flatnonzero(labels)
        if self._points.size < 16:
            raise InputError("the references have no band in common")
        self._band = labels[self._points] - 1
        self._counts = np.bincount(self._band, minlength=count)
        self._ramp = (
            self._points - (np.bincount(self._band, self._points) / self._counts)[self._band]
        )
        self._ramp /= np.sqrt(np.maximum(np.bincount(self._band, self._ramp**2), 1e-12))[self._band]
        self._target = self._above_baseline(target)
        self._norm = float(np.linalg.norm(self._target))
        self._start = self._first_guess()

    def fit(self, shape: LineShape | None) -> ReferenceMatch:
        """The best scale and shift for a given line shape."""
        found = least_squares(
            lambda p: self._misfit(p[0], p[1], shape), self._start, x_scale=0.1, max_nfev=12
        )
        return self._match(found.x[0], found.x[1], shape)

    def fit_resolution(self, apodizations: Sequence[Apodization]) -> ReferenceMatch:
        """The best of all resolutions, for the best of these apodizations."""
        return min(map(self._fit_resolution, apodizations), key=lambda match: match.residual)

    def _fit_resolution(self, apodization: Apodization) -> ReferenceMatch:
        def misfit(p: Sequence[float]) -> Floats:
            return self._misfit(p[0], p[1], LineShape(math.exp(-p[2]), apodization))

        low, high = math.log(self._step), math.log(COARSEST_PER_CM)
        trials = ([*self._start, value] for value in np.linspace(low, high, 16)[1:-1])
        start = min(trials, key=lambda p: float(np.linalg.norm(misfit(p))))
        bounds = ([-np.inf, -np.inf, low], [np.inf, np.inf, high])
        found = least_squares(misfit, start, bounds=bounds, x_scale=0.1, max_nfev=15, ftol=1e-4)
        return self._match(found.x[0], found.x[1], LineShape(math.exp(-found.x[2]), apodization))

    def _match(
        self, log_scale: float, shift_per_cm: float, shape: LineShape | None
    ) -> ReferenceMatch:
        """Least squares follows the peaks, which change with temperature. The scale is set by the bands' areas."""
        misfit = self._misfit(log_scale, shift_per_cm, shape)
        slope = (self._misfit(log_scale + 1e-3, shift_per_cm, shape) - misfit) / 1e-3
        weights = self._envelope(self._source)
        change = -float(weights @ misfit) / float(weights @ slope) if weights @ slope > 0 else 0.0
        scale = math.exp(min(log_scale, 50)) * (1 + max(change, -0.9))
        return ReferenceMatch(scale, float(shift_per_cm), shape, float(np.linalg.norm(misfit)))

    def _envelope(self, values: Floats) -> Floats:
        return self._above_baseline(seen_through(values, self._step, _ENVELOPE))

    def _misfit(self, log_scale: float, shift_per_cm: float, shape: LineShape | None) -> Floats:
        scaled = self._source * math.exp(min(log_scale, 50))
        if self._column:
            model = (
                apparent_depth(scaled * self._column, self._step, shape, shift_per_cm)
                / self._column
            )
        else:
            model = seen_through(scaled, self._step, shape, shift_per_cm)
        return (self._above_baseline(model) - self._target) / self._norm

    def _above_baseline(self, values: Floats) -> Floats:
        y, band = values[self._points], self._band
        y = y - (np.bincount(band, y) / self._counts)[band]
        return np.asarray(y - self._ramp * np.bincount(band, y * self._ramp)[band])

    def _first_guess(self) -> list[float]:
        """The shift from the cross-correlation, and the scale from the bands' envelopes."""
        target = np.zeros(self._source.size)
        target[self._points] = self._target
        correlation = fft.irfft(fft.rfft(target) * fft.rfft(self._source).conj(), target.size)
        reach = int(MAX_SHIFT_PER_CM / self._step)
        shift = (
            int(np.argmax(np.take(correlation, np.arange(-reach, reach + 1), mode="wrap"))) - reach
        ) * self._step
        ours, theirs = self._envelope(target), self._envelope(self._source)
        if not ours @ theirs > 0:
            raise MismatchError(
                "the references do not resemble each other; are they of one gas, and both absorbance?"
            )
        return [math.log(ours @ theirs / (theirs @ theirs)), shift]


def _near_bands(values: Floats, step_per_cm: float, valid: Floats) -> Floats:
    smooth = ndimage.uniform_filter1d(values, int(3 / step_per_cm) + 1) * valid
    strong = (smooth > _BAND_LEVEL * smooth.max()).astype(float)
    return np.asarray(
        ndimage.maximum_filter1d(strong, 2 * int(_BAND_MARGIN_PER_CM / step_per_cm) + 1)
    )
