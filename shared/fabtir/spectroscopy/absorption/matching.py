"""Finds the scale, shift and line shape that turn one cross-section into another.

The line shape is applied by Protocol B of Shao et al. 2006.
"""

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

MAX_SHIFT_PER_CM = 4.0  # a wider search would more often settle on a neighbouring line
COARSEST_PER_CM = 64.0  # the lowest resolution that a reference may state
# A band is where the source, smoothed over its lines, passes this share of its highest value.
_BAND_LEVEL = 0.01
_BAND_SMOOTHING_PER_CM = 3
_BAND_MARGIN_PER_CM = 30.0  # to each side, for the wings and some baseline
_MIN_POINTS = 16
_ENVELOPE = LineShape(1 / 32, "blackman-harris")  # wider than a band's branches
_TRIAL_RESOLUTIONS = 14  # between the grid's step and the coarsest, to start the fit from the best
_MAX_LOG_SCALE = 50  # keeps the scale finite if a fit runs away
_LOG_SCALE_STEP = 1e-3  # for the derivative
_LEAST_CORRECTION = -0.9  # keeps the scale positive


class MismatchError(InputError):
    """Two references cover the same wavenumbers, and have nothing in common there."""


@dataclass(frozen=True)
class ReferenceMatch:
    """What must be done to the source to give the target, and how well that does."""

    scale: float
    shift_per_cm: float
    shape: LineShape | None  # None: no further blurring
    residual: float  # rms of what is left, as a fraction of the rms of the bands


class Matcher:
    """Fits `target` ≈ line shape ⊗ (scale × `source`) where the source has bands.

    Each band has a straight baseline of its own, and only the grid's `valid` points count. With the
    `column_per_cm2` at which the target was recorded, the line shape acts on transmittance.
    """

    def __init__(
        self,
        grid: Grid,
        valid: Floats,
        target: Floats,
        source: Floats,
        column_per_cm2: float | None,
    ) -> None:
        self._step_per_cm = grid.step_per_cm
        self._source = source
        self._column_per_cm2 = column_per_cm2
        labels, band_count = ndimage.label(valid * _near_bands(source, grid.step_per_cm, valid))
        self._points = np.flatnonzero(labels)
        if self._points.size < _MIN_POINTS:
            raise InputError("the references have no band in common")
        self._band_of_point = labels[self._points] - 1
        self._band_sizes = np.bincount(self._band_of_point, minlength=band_count)
        self._ramps = self._unit_ramps()
        self._target = self._above_baseline(target)
        self._target_norm = float(np.linalg.norm(self._target))
        self._start = self._first_guess()

    def fit(self, shape: LineShape | None) -> ReferenceMatch:
        """The best scale and shift for a given line shape."""

        def misfit(parameters: Sequence[float]) -> Floats:
            log_scale, shift_per_cm = parameters
            return self._misfit(log_scale, shift_per_cm, shape)

        log_scale, shift_per_cm = least_squares(misfit, self._start, x_scale=0.1, max_nfev=12).x
        return self._match(log_scale, shift_per_cm, shape)

    def fit_resolution(self, apodizations: Sequence[Apodization]) -> ReferenceMatch:
        """The best of all resolutions, for the best of these apodizations."""
        return min(map(self._fit_resolution, apodizations), key=lambda match: match.residual)

    def _fit_resolution(self, apodization: Apodization) -> ReferenceMatch:
        def shape_at(log_resolution: float) -> LineShape:
            return LineShape(math.exp(-log_resolution), apodization)

        def misfit(parameters: Sequence[float]) -> Floats:
            log_scale, shift_per_cm, log_resolution = parameters
            return self._misfit(log_scale, shift_per_cm, shape_at(log_resolution))

        finest = math.log(self._step_per_cm)
        coarsest = math.log(COARSEST_PER_CM)
        between = np.linspace(finest, coarsest, _TRIAL_RESOLUTIONS + 2)[1:-1]
        trials = [[*self._start, log_resolution] for log_resolution in between]
        start = min(trials, key=lambda trial: float(np.linalg.norm(misfit(trial))))
        bounds = ([-np.inf, -np.inf, finest], [np.inf, np.inf, coarsest])
        found = least_squares(misfit, start, bounds=bounds, x_scale=0.1, max_nfev=15, ftol=1e-4)
        log_scale, shift_per_cm, log_resolution = found.x
        return self._match(log_scale, shift_per_cm, shape_at(log_resolution))

    def _match(
        self, log_scale: float, shift_per_cm: float, shape: LineShape | None
    ) -> ReferenceMatch:
        """A fit's result, with its scale corrected to follow the bands' areas.

        Least squares follows the peaks, which change with temperature. So take one Newton step to
        the scale at which the misfit, weighted by the bands' envelope, sums to zero.
        """
        misfit = self._misfit(log_scale, shift_per_cm, shape)
        nudged = self._misfit(log_scale + _LOG_SCALE_STEP, shift_per_cm, shape)
        weights = self._envelope(self._source)
        slope = float(weights @ ((nudged - misfit) / _LOG_SCALE_STEP))
        correction = -float(weights @ misfit) / slope if slope > 0 else 0.0
        scale = _scale(log_scale) * (1 + max(correction, _LEAST_CORRECTION))
        return ReferenceMatch(scale, float(shift_per_cm), shape, float(np.linalg.norm(misfit)))

    def _misfit(self, log_scale: float, shift_per_cm: float, shape: LineShape | None) -> Floats:
        """The model minus the target at the bands' points, over the target's norm."""
        scaled = self._source * _scale(log_scale)
        column = self._column_per_cm2
        if column:
            model = apparent_depth(scaled * column, self._step_per_cm, shape, shift_per_cm) / column
        else:
            model = seen_through(scaled, self._step_per_cm, shape, shift_per_cm)
        return (self._above_baseline(model) - self._target) / self._target_norm

    def _first_guess(self) -> list[float]:
        """The log of the scale, from the bands' envelopes, and the shift, by cross-correlation."""
        target = np.zeros(self._source.size)
        target[self._points] = self._target
        correlation = fft.irfft(fft.rfft(target) * fft.rfft(self._source).conj(), target.size)
        reach = int(MAX_SHIFT_PER_CM / self._step_per_cm)
        lags = np.arange(-reach, reach + 1)
        best_lag = int(lags[np.argmax(np.take(correlation, lags, mode="wrap"))])

        source_envelope = self._envelope(self._source)
        overlap = self._envelope(target) @ source_envelope
        if not overlap > 0:
            raise MismatchError(
                "the references do not resemble each other; "
                "are they of one gas, and both absorbance?"
            )
        log_scale = math.log(overlap / (source_envelope @ source_envelope))
        return [log_scale, best_lag * self._step_per_cm]

    def _envelope(self, values: Floats) -> Floats:
        return self._above_baseline(seen_through(values, self._step_per_cm, _ENVELOPE))

    def _above_baseline(self, values: Floats) -> Floats:
        """`values` at the bands' points, less the straight line that fits each band best."""
        centred = self._less_band_means(values[self._points])
        slopes = np.bincount(self._band_of_point, centred * self._ramps)
        return np.asarray(centred - self._ramps * slopes[self._band_of_point])

    def _unit_ramps(self) -> Floats:
        """In each band, a straight line of zero mean and unit norm."""
        ramps = self._less_band_means(self._points)
        squares = np.bincount(self._band_of_point, ramps**2)
        norms = np.sqrt(np.maximum(squares, 1e-12))  # a band of one point has no slope
        return np.asarray(ramps / norms[self._band_of_point])

    def _less_band_means(self, values: np.ndarray) -> Floats:
        means = np.bincount(self._band_of_point, values) / self._band_sizes
        return np.asarray(values - means[self._band_of_point])


def _scale(log_scale: float) -> float:
    return math.exp(min(log_scale, _MAX_LOG_SCALE))


def _near_bands(values: Floats, step_per_cm: float, valid: Floats) -> Floats:
    """1 in and around the bands of `values`, and 0 elsewhere."""
    smoothing_points = int(_BAND_SMOOTHING_PER_CM / step_per_cm) + 1
    smooth = ndimage.uniform_filter1d(values, smoothing_points) * valid
    strong = (smooth > _BAND_LEVEL * smooth.max()).astype(float)
    margin_points = int(_BAND_MARGIN_PER_CM / step_per_cm)
    return np.asarray(ndimage.maximum_filter1d(strong, 2 * margin_points + 1))
