"""The forward engine: fit background × baseline × ILS ⊗ exp(−Σ τ) to the sample's single beam.

Noise is uniform in the single beam, so a black band needs no mask: its points carry no information, and no error.
The fit is Gauss-Newton from a CLS first guess. A Jacobian is kept for as long as it holds.
"""

import math
from dataclasses import dataclass

import numpy as np

from fabtir.spectroscopy.cls import least_squares
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.instrument.regions import baseline_terms
from fabtir.spectroscopy.model import axis, noise
from fabtir.spectroscopy.model.transmittance import FitState, Model
from fabtir.spectroscopy.observation import EngineFit, FitSettings, Observation

_MAX_STEPS = 40
_GUESS_ABSORBANCE = 0.3
_DRAFT_ERROR = 0.02  # of a fresh Jacobian, which comes from a coarser grid
_STALE = 0.1  # error at which a Jacobian is replaced
_SETTLED = 0.1  # standard deviations that the fit may still be from its minimum
_PRECISION = 1e-7  # of the signal: single precision's floor
_GROSS_MISFIT = 0.03  # of the signal
_DARK = 0.01
_MAX_PPM = 3e6


@dataclass(frozen=True, eq=False)
class _Point:
    state: FitState
    coefficients: Floats  # of the baseline
    transmittance: Floats
    residual: Floats
    cost: float


@dataclass(frozen=True, eq=False)
class _Jacobian:
    """Rows of derivatives of the modelled signal at `state`: by the gases, the baseline terms and the axis terms."""

    state: FitState
    design: Floats
    normal_inverse: Floats
    of_transmittance: Floats  # by the gases
    fits_axis: bool
    sharpness: float  # how fast the derivatives turn as the axis moves, over the most that the resolution allows


def fit(observation: Observation, model: Model, count: int, settings: FitSettings) -> EngineFit:
    """Fit the `count` gases of `model`."""
    return _Problem(observation, model, count, settings).solve()


class _Problem:
    def __init__(
        self, observation: Observation, model: Model, count: int, settings: FitSettings
    ) -> None:
        self.seen, self.model, self.count, self.settings = observation, model, count, settings
        self.terms = baseline_terms(observation.layout, settings.baseline_orders)
        self.baseline_rows = slice(count, count + len(self.terms))
        self.references = least_squares.references(model, count, settings.stretch)
        self.peak_per_ppm = np.maximum(model.peak_per_ppm(count), 1e-30)
        self.floor = _PRECISION**2 * float(observation.signal @ observation.signal) + 1e-200

    def solve(self) -> EngineFit:
        first, cost = self._descend(self._guess())
        if first.converged and cost < _GROSS_MISFIT**2 * float(self.seen.signal @ self.seen.signal):
            return first
        second, second_cost = self._descend(self._guess_from_below())
        return second if second_cost < cost else first

    def _descend(self, start: FitState) -> tuple[EngineFit, float]:
        """The fit from `start`, and its cost."""
        point, jacobian = self._approach(*self._linearise(start, fit_axis=False))
        exact = False  # whether `point` is of the full model, or of the draft that came with the Jacobian
        for _ in range(_MAX_STEPS):
            step, gain, target, error = self._propose(point, jacobian)
            variance = max(point.cost - gain, self.floor) / point.residual.size
            if exact and error < _STALE and gain * error**2 <= _SETTLED**2 * variance:
                return self._finish(point, jacobian, step, converged=True), point.cost
            fresh = jacobian.state is point.state
            trial = self._evaluate(
                target, point.coefficients + step[self.baseline_rows] if error < _STALE else None
            )
            if trial.cost >= point.cost and not exact:
                point, exact = self._evaluate(point.state, point.coefficients), True
                continue
            if (
                trial.cost >= point.cost
                and fresh
                and (trial := self._shorter(point, step)) is point
            ):
                # Stalled. That is the minimum if the step promised little, as when rounding sets the floor.
                converged = gain < 0.02 * point.cost + self.floor
                return self._finish(point, jacobian, 0 * step, converged=converged), point.cost
            if trial.cost >= point.cost or error >= _STALE:
                trial = min(point, trial, key=lambda p: p.cost)
                jacobian = self._linearise(trial.state, jacobian.fits_axis)[1]
            point, exact = trial, True
        return self._finish(point, jacobian, 0 * step, converged=False), point.cost

    def _approach(self, point: _Point, jacobian: _Jacobian) -> tuple[_Point, _Jacobian]:
        """Take long steps on the draft model alone, for as long as they go downhill."""
        for _ in range(_MAX_STEPS):
            *_, target, error = self._propose(point, jacobian)
            if error < _STALE:
                break
            trial = self._linearise(target, jacobian.fits_axis)
            if not trial[0].cost < point.cost:
                break
            point, jacobian = trial
        return point, jacobian

    def _propose(self, point: _Point, jacobian: _Jacobian) -> tuple[Floats, float, FitState, float]:
        """The Gauss-Newton step, the fall in cost that it promises, where it ends, and the Jacobian's error there."""
        gradient = jacobian.design @ point.residual
        step = jacobian.normal_inverse @ gradient
        target = self._advance(point.state, step)
        return step, float(step @ gradient), target, _DRAFT_ERROR + self._distance(jacobian, target)

    def _guess(self) -> FitState:
        measured = least_squares.absorbance(self.seen, _GUESS_ABSORBANCE)
        solution, stretch, shift = least_squares.solve_with_axis(
            self.seen, measured, self.references, self.terms, self.settings
        )
        # A gas whose every point was left out can come back as anything.
        start = FitState(
            np.maximum(solution.parameters[: self.count], -0.1 / self.peak_per_ppm),
            self.settings.stretch,
        )
        return self._moved(start, 0.0, stretch - start.stretch, shift)

    def _guess_from_below(self) -> FitState:
        """Where CLS has no points left, take black as merely dark. That reads low, but never negative."""
        from scipy.optimize import nnls  # slow to import, and seldom needed

        light = self.seen.reference.clip(0)
        ratio = self.seen.signal / np.maximum(light, 0.02 * light.max())
        depth = -np.log((ratio / max(np.quantile(ratio, 0.98), 1e-30)).clip(_DARK, 1))
        design = self.references.values * light
        norms = np.linalg.norm(design, axis=1) + 1e-100
        return FitState(
            nnls((design / norms[:, None]).T, depth * light)[0] / norms, self.settings.stretch
        )

    def _evaluate(self, state: FitState, coefficients: Floats | None = None) -> _Point:
        return self._point(state, self.model.transmittance(state), coefficients)

    def _point(self, state: FitState, transmittance: Floats, coefficients: Floats | None) -> _Point:
        """Without `coefficients`, the baseline is the best one for this transmittance."""
        signal, shaded = self.seen.signal, self.seen.reference * transmittance
        if coefficients is None:
            rows = self.terms * shaded
            coefficients = noise.inverse(rows @ rows.T) @ (rows @ signal)
        residual = signal - (coefficients @ self.terms) * shaded
        return _Point(state, coefficients, transmittance, residual, float(residual @ residual))

    def _linearise(self, state: FitState, fit_axis: bool) -> tuple[_Point, _Jacobian]:
        transmittance, derivatives = self.model.linearise(state)
        point = self._point(state, transmittance, None)
        lit = derivatives * (self.seen.reference * (point.coefficients @ self.terms))
        rows = [lit[:-1], self.terms * (self.seen.reference * transmittance)]
        if fit_axis := fit_axis or axis.is_determined(self.seen, lit[-1], point.residual):
            rows.append(-lit[-1] * axis.levers(self.seen, self.settings))
        design = np.concatenate(rows)
        slope, bend = derivatives[-1], np.diff(derivatives[-1])
        sharpness = (
            math.sqrt((bend @ bend) / (slope @ slope + 1e-200))
            * self.seen.points_per_resolution
            / 4
        )
        return point, _Jacobian(
            state, design, noise.inverse(design @ design.T), derivatives[:-1], fit_axis, sharpness
        )

    def _shorter(self, point: _Point, step: Floats) -> _Point:
        """The first fraction of `step` that lowers the cost, or else `point`."""
        for share in (0.3, 0.1, 0.02, 0.003):
            trial = self._evaluate(self._advance(point.state, share * step))
            if trial.cost < point.cost:
                return trial
        return point

    def _advance(self, state: FitState, step: Floats) -> FitState:
        return self._moved(
            state, step[: self.count], *axis.split(self.settings, step[self.baseline_rows.stop :])
        )

    def _moved(
        self, state: FitState, ppm: Floats | float, stretch: float, shift: float
    ) -> FitState:
        """The axis moves by no more than the line shape's linear range, and everything stays within bounds."""
        share = 1 / max(axis.turn(self.seen, stretch, shift) / 3, 1.0)
        limit = axis.MAX_STRETCH * self.seen.layout.bands[-1].centre_per_cm
        return FitState(
            (state.ppm + ppm).clip(-_MAX_PPM, _MAX_PPM),
            min(max(state.stretch + share * stretch, -axis.MAX_STRETCH), axis.MAX_STRETCH),
            min(max(state.shift_per_cm + share * shift, -limit), limit),
        )

    def _distance(self, jacobian: _Jacobian, end: FitState) -> float:
        """About the relative change of the derivatives. Only depths below 1 count, since deeper points are dark."""
        start = jacobian.state
        depth = np.abs(end.ppm - start.ppm) / (np.abs(start.ppm) + 1 / self.peak_per_ppm)
        turn = axis.turn(
            self.seen, end.stretch - start.stretch, end.shift_per_cm - start.shift_per_cm
        )
        return float(depth.max()) + turn * jacobian.sharpness

    def _finish(
        self, point: _Point, jacobian: _Jacobian, step: Floats, *, converged: bool
    ) -> EngineFit:
        """Take the last step along the derivatives."""
        seen, count, state = self.seen, self.count, self._advance(point.state, step)
        residual = point.residual - step @ jacobian.design
        baseline = (point.coefficients + step[self.baseline_rows]) @ self.terms
        spread = seen.noise_shape(point.transmittance * baseline)
        covariance = noise.covariance(
            seen, jacobian.design, jacobian.normal_inverse, residual, spread, count
        )
        # A region that is black throughout can be fitted by a dark baseline, which must not pass for an empty cell.
        clear = seen.reference * np.maximum(baseline, 0.5 * min(float(baseline.max()), 1.0))
        in_bounds = (
            abs(state.stretch) < axis.MAX_STRETCH and float(np.abs(state.ppm).max()) < _MAX_PPM
        )
        return EngineFit(
            state.ppm,
            covariance,
            point.transmittance + step[:count] @ jacobian.of_transmittance,
            baseline,
            residual / spread,
            np.ones(residual.size),
            least_squares.sensitivity(jacobian.design[:count], self.references, clear),
            state.stretch,
            state.shift_per_cm,
            converged and in_bounds and math.isfinite(point.cost),
        )
