"""The forward engine: fit background × baseline × ILS ⊗ exp(−Σ τ) to the sample's single beam.

Noise is uniform in the single beam, so a black band needs no mask: its points carry no information, and no error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fabtir.spectroscopy import cls, noise
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.observation import Fit, FitSettings, Observation
from fabtir.spectroscopy.regions import baseline_terms
from fabtir.spectroscopy.tables import BandDepths

MAX_STRETCH = 2e-3
_MAX_EVALUATIONS = 40
_GUESS_ABSORBANCE = 0.7
_GRID_TOLERANCE = 0.01  # optical depth; what a grid drops enters the result only as its square
_SMALL_STEP = 3e-4
_MIN_DEPTH = -3.0  # a trial step may make a concentration very negative
_MAX_PPM = 3e6


@dataclass(frozen=True, eq=False)
class _State:
    ppm: Floats
    stretch: float
    shift_per_cm: float


@dataclass(frozen=True, eq=False)
class _Point:
    """The model at one state, with the best baseline for it."""

    state: _State
    transmittance: Floats
    derivatives: Floats  # of the transmittance: by each gas, then by wavenumber
    baseline: Floats
    residual: Floats
    cost: float


def fit(observation: Observation, depths: Sequence[BandDepths], count: int, settings: FitSettings) -> Fit:
    """Gauss-Newton from a CLS first guess."""
    return _Problem(observation, depths, count, settings).solve()


def transmittance(observation: Observation, depths: Sequence[BandDepths], ppm: Floats, fitted: Fit) -> Floats:
    """What the instrument would show for `ppm`, on the axis of `fitted`."""
    return _model(observation, depths, _State(ppm, fitted.stretch, fitted.shift_per_cm))[0]


def _model(observation: Observation, depths: Sequence[BandDepths], state: _State) -> tuple[Floats, Floats]:
    shape, size = observation.shape, observation.signal.size
    values, derivatives = np.empty(size), np.zeros((state.ppm.size + 1, size))
    for gases, where in zip(depths, observation.layout.slices, strict=True):
        band, ppm = gases.band, state.ppm[gases.present]
        per_ppm, slope = gases.rows(gases.level_for(ppm, _GRID_TOLERANCE), ppm)
        fine = np.empty((ppm.size + 1, per_ppm.shape[1]), np.float32)
        np.exp(np.minimum(-ppm.astype(np.float32) @ per_ppm, -_MIN_DEPTH), out=fine[-1])
        np.multiply(slope, fine[-1], out=fine[:-1])
        fine[-1] -= 1
        coefficients = band.analyse(fine)
        values[where] = band.convolve(coefficients[-1], shape, state.stretch, state.shift_per_cm)
        coefficients[-1] *= band.slope_kernel
        rows = band.convolve(coefficients, shape, state.stretch, state.shift_per_cm, tolerance=0.1)
        derivatives[gases.present, where] = -rows[:-1]
        derivatives[-1, where] = rows[-1]
    return values + 1, derivatives


class _Problem:
    def __init__(
        self, observation: Observation, depths: Sequence[BandDepths], count: int, settings: FitSettings
    ) -> None:
        self.observation, self.depths, self.count, self.settings = observation, depths, count, settings
        self.terms = baseline_terms(observation.layout, settings.baseline_orders)
        self.references = cls.references(observation, depths, count, settings.stretch)
        self.levers = cls.axis_levers(observation, settings)

    def solve(self) -> Fit:
        measured = cls.absorbance(self.observation, _GUESS_ABSORBANCE)
        guess, stretch, shift = cls.solve_with_axis(
            self.observation, measured, self.references, self.terms, self.settings
        )
        start = self._bounded(
            _State(guess.parameters[: self.count], self.settings.stretch, 0.0), stretch - self.settings.stretch, shift
        )
        return self._descend(start)

    def _descend(self, start: _State) -> Fit:
        point = self._evaluate(start)
        evaluations, converged = 1, False
        while True:
            design = self._design(point)
            normal_inverse = noise.inverse(design @ design.T)
            gradient = design @ point.residual
            step = normal_inverse @ gradient
            converged = self._is_small(point, step, float(step @ gradient))
            if converged:
                break
            trial, share = point, 1.0
            while trial.cost >= point.cost and evaluations < _MAX_EVALUATIONS and share > 1e-3:
                trial = self._evaluate(self._advance(point.state, step * share))
                evaluations, share = evaluations + 1, share / 4
            if trial.cost >= point.cost:
                # Stalled. That is the minimum if the step promised little, as when rounding sets the floor.
                converged = float(step @ gradient) < 0.01 * point.cost
                step = np.zeros_like(step)
                break
            point = trial
        return self._finish(point, design, normal_inverse, step, converged)

    def _evaluate(self, state: _State) -> _Point:
        values, derivatives = _model(self.observation, self.depths, state)
        rows = self.terms * (self.observation.reference * values)
        coefficients = noise.inverse(rows @ rows.T) @ (rows @ self.observation.signal)
        residual = self.observation.signal - coefficients @ rows
        return _Point(state, values, derivatives, coefficients @ self.terms, residual, float(residual @ residual))

    def _design(self, point: _Point) -> Floats:
        """Derivatives of the modelled signal by the gases, the baseline terms and the axis terms."""
        reference = self.observation.reference
        lit = point.derivatives * (reference * point.baseline)
        rows = [lit[:-1], self.terms * (reference * point.transmittance)]
        if cls.axis_is_determined(self.observation, lit[-1], point.residual):
            rows.append(-lit[-1] * self.levers)
        return np.concatenate(rows)

    def _axis_step(self, step: Floats) -> tuple[float, float]:
        return cls.axis_step(self.settings, step[self.count + len(self.terms) :])

    def _advance(self, state: _State, step: Floats) -> _State:
        moved = _State(state.ppm + step[: self.count], state.stretch, state.shift_per_cm)
        return self._bounded(moved, *self._axis_step(step))

    def _bounded(self, state: _State, stretch: float, shift: float) -> _State:
        """Move the axis by no more than the line shape's linear range, and keep everything physical."""
        share = 1 / max(self._phase(stretch, shift) / 3, 1.0)
        limit = MAX_STRETCH * self.observation.layout.bands[-1].centre_per_cm
        return _State(
            np.clip(state.ppm, -_MAX_PPM, _MAX_PPM),
            min(max(state.stretch + share * stretch, -MAX_STRETCH), MAX_STRETCH),
            min(max(state.shift_per_cm + share * shift, -limit), limit),
        )

    def _phase(self, stretch: float, shift: float) -> float:
        """The turn, in radians at the largest path difference, that an axis step causes."""
        wavenumber = self.observation.layout.wavenumber_per_cm
        move = max(abs(stretch * wavenumber[0] + shift), abs(stretch * wavenumber[-1] + shift))
        return float(2 * math.pi * self.observation.shape.max_opd_cm * move)

    def _is_small(self, point: _Point, step: Floats, gain: float) -> bool:
        """Whether `step` is lost in the noise, or so short that the model is linear along it."""
        if gain <= 0.1 * point.cost / point.residual.size:
            return True
        change = np.abs(step[: self.count])
        return (
            bool(np.all(change <= _SMALL_STEP * np.abs(point.state.ppm))) and self._phase(*self._axis_step(step)) < 0.01
        )

    def _finish(self, point: _Point, design: Floats, normal_inverse: Floats, step: Floats, converged: bool) -> Fit:
        observation, count = self.observation, self.count
        state = self._advance(point.state, step)
        residual = point.residual - step @ design
        spread = observation.noise_shape(point.transmittance * point.baseline)
        covariance = noise.covariance(observation, design, normal_inverse, residual, spread)
        return Fit(
            state.ppm,
            covariance[:count, :count],
            point.transmittance + step[:count] @ point.derivatives[:-1],
            point.baseline + step[count : count + len(self.terms)] @ self.terms,
            residual / spread,
            np.ones(residual.size),
            cls.sensitivity(design[:count], self.references, observation.reference * point.baseline),
            state.stretch,
            state.shift_per_cm,
            converged and abs(state.stretch) < MAX_STRETCH and float(np.abs(state.ppm).max()) < _MAX_PPM,
        )
