"""Describes bands as a few branches, by adding them one at a time where most is unexplained."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import least_squares

from fabtir.spectroscopy.absorption.bands.absorbers import tailed_gaussian
from fabtir.spectroscopy.data import Floats
from fitting.recipes import AddContours
from fitting.targets import Target

_BAND_LEVEL = 0.003  # of the smoothed spectrum's peak: where a band begins
_BAND_SMOOTHING_PER_CM = 3.0
_BAND_MARGIN_PER_CM = 15.0
_BIN_PER_CM = 0.125  # a quarter of an analyser's best resolution
_TRIAL_WIDTHS_PER_CM = (0.0, 0.4, 1.0, 2.5, 6.0, 15.0)
_WIDEST_PER_CM = 40.0  # a wider branch would be the spectrum's baseline
_LONGEST_TAIL_PER_CM = 25.0
_LEAST_TAIL = 0.02  # of the width; the derivatives divide by its cube
_LEAST_GAIN = 3e-5  # of the spectrum's weighted sum of squares: not worth five more constants
_STEPS_PER_BRANCH = 20


class Hump(NamedTuple):
    """A branch at the spectrum's temperature, in cm⁻¹ and cm per molecule."""

    area: float
    centre: float
    width: float
    tail: float


class _Fit(NamedTuple):
    humps: Floats  # a row of `Hump`'s fields for each, with areas in the stretch's own unit
    squares: float


def fit_humps(target: Target, unexplained: Floats, step: AddContours) -> list[Hump]:
    """The branches that best give `unexplained`, each band getting as many as it earns."""
    stretches = [_Stretch(target, unexplained, points, step) for points in _bands(target)]
    fits = [stretch.empty() for stretch in stretches]
    offers = [stretch.grown(fit) for stretch, fit in zip(stretches, fits, strict=True)]
    for _ in range(step.most_branches):
        gains = [fit.squares - offer.squares for fit, offer in zip(fits, offers, strict=True)]
        best = int(np.argmax(gains))
        if gains[best] < _LEAST_GAIN:
            break
        fits[best] = offers[best]
        offers[best] = stretches[best].grown(fits[best])
    humps = []
    for stretch, fit in zip(stretches, fits, strict=True):
        humps += [Hump(area * stretch.unit, *shape) for area, *shape in fit.humps.tolist()]
    return sorted(humps, key=lambda hump: hump.centre)


def _bands(target: Target) -> list[slice]:
    """The runs of points that hold a band, or several that overlap."""
    smooth = target.blurred(target.values, _BAND_SMOOTHING_PER_CM)
    margin = round(_BAND_MARGIN_PER_CM / target.step_per_cm)
    near = ndimage.maximum_filter1d(smooth > _BAND_LEVEL * smooth.max(), 2 * margin + 1)
    labels, _ = ndimage.label(near)
    return [points for (points,) in ndimage.find_objects(labels)]


class _Stretch:
    """One run of points, which is fitted by itself."""

    def __init__(
        self, target: Target, unexplained: Floats, points: slice, step: AddContours
    ) -> None:
        size = max(1, int(_BIN_PER_CM / target.step_per_cm))

        def binned(values: Floats) -> Floats:
            whole = values[points][: (points.stop - points.start) // size * size]
            return np.asarray(whole.reshape(-1, size).mean(axis=1))

        self.unit = float(target.values.max())
        self._axis = binned(target.axis)
        self._values = binned(unexplained) / self.unit
        self._weights = binned(target.weights) * self.unit * math.sqrt(size)
        self._step_per_cm = size * target.step_per_cm
        self._least = Hump(0, self._axis[0], step.least_width_per_cm, -_LONGEST_TAIL_PER_CM)
        self._most = Hump(np.inf, self._axis[-1], _WIDEST_PER_CM, _LONGEST_TAIL_PER_CM)

    def empty(self) -> _Fit:
        return _Fit(np.empty((0, 4)), float(np.sum(np.square(self._weights * self._values))))

    def grown(self, fit: _Fit) -> _Fit:
        """The fit with one more branch, and all of them adjusted."""
        start = np.vstack([fit.humps, self._best_addition(fit.humps)])
        bounds = (np.tile(self._least, len(start)), np.tile(self._most, len(start)))
        found = least_squares(
            self._misfit,
            start.ravel().clip(*bounds),
            self._jacobian,
            bounds,
            x_scale="jac",
            ftol=1e-3,
            max_nfev=_STEPS_PER_BRANCH,
        )
        return _Fit(found.x.reshape(-1, 4), 2 * found.cost)

    def _best_addition(self, humps: Floats) -> Hump:
        """The Gaussian that takes most from the misfit, by a matched filter of each trial width."""
        pull = -self._misfit(humps) * self._weights
        trials = []
        for trial_width in _TRIAL_WIDTHS_PER_CM:
            width = max(trial_width, 1.2 * self._least.width)  # clear of the bound
            points = width / self._step_per_cm
            overlap = ndimage.gaussian_filter1d(pull, points, mode="constant")
            weight = ndimage.gaussian_filter1d(self._weights**2, points / math.sqrt(2))
            area = overlap.clip(0) * 2 * math.sqrt(math.pi) * width / (weight + 1e-30)
            at = int(np.argmax(area * overlap))
            trials.append(
                (area[at] * overlap[at], Hump(area[at], self._axis[at], width, -width / 2))
            )
        return max(trials)[1]

    def _misfit(self, humps: Floats) -> Floats:
        model = np.zeros(self._axis.size)
        for area, centre, width, tail in humps.reshape(-1, 4):
            model += area * tailed_gaussian((self._axis - centre) / width, tail / width) / width
        return np.asarray(self._weights * (model - self._values))

    def _jacobian(self, humps: Floats) -> Floats:
        """With g the Gaussian and f the branch, all follow from tail · f′ = g − f."""
        columns = []
        for area, centre, width, tail in humps.reshape(-1, 4):
            tail = math.copysign(max(abs(tail), _LEAST_TAIL * width), tail)
            offset = self._axis - centre
            gaussian = tailed_gaussian(offset / width, 0) / width
            branch = tailed_gaussian(offset / width, tail / width) / width
            slope = (gaussian - branch) / tail
            by_width = -(offset / width * gaussian + width * slope) / tail
            by_tail = (branch * (offset - tail) + width**2 * slope) / tail**2
            columns += [branch, -area * slope, area * by_width, area * by_tail]
        return np.asarray((np.array(columns) * self._weights).T)
