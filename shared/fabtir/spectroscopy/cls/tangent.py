"""CLS about a known mixture: the step that every calibration shares.

Shao's Protocol B repeats it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabtir.spectroscopy.cls import least_squares
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.instrument.regions import baseline_terms
from fabtir.spectroscopy.model import axis
from fabtir.spectroscopy.model.transmittance import FitState, Model
from fabtir.spectroscopy.observation import FitSettings, Observation

_DARKEST = 1e-3  # the least transmittance whose logarithm is taken: an absorbance of 3
_MAX_STEPS = 20  # bounds the time that a hopeless scan takes
_MAX_PPM = 2e6  # twice the pure gas: room to overshoot, but not to run off in a black band
# Radians at the largest path difference, in one step. Past about π the slope points the wrong way.
_MAX_TURN = 2.0
# A step is the last if it moves each gas by under this share plus so many standard deviations,
# and the axis by under so many radians. What a tangent misses goes as the step's square.
_SETTLED_SHARE = 0.003
_SETTLED_SIGMAS = 2.0
_SETTLED_TURN = 0.05


@dataclass(frozen=True, eq=False)
class Tangent:
    """Near one mixture, absorbance (base e) is `offset + ppm @ values`."""

    values: Floats
    offset: Floats
    slope: Floats  # the absorbance's derivative by wavenumber


Source = Callable[[FitState], Tangent]


@dataclass(frozen=True, eq=False)
class TangentStep:
    """A solution along `tangent`, and the mixture and axis that it leads to."""

    tangent: Tangent
    solution: least_squares.Solution
    state: FitState
    moves_per_cm: Floats  # of each point, from the tangent's axis to the state's

    @property
    def rough_sigma_ppm(self) -> Floats:
        """As if the points' noise were independent: enough to steer by."""
        residual = self.solution.residual
        count = self.state.ppm.size
        variance = float(residual @ residual) / residual.size
        sigma: Floats = np.sqrt(np.abs(self.solution.normal_inverse.diagonal()[:count]) * variance)
        return sigma

    def agrees(self, ppm: Floats, other: Floats, share: float, sigmas: float) -> bool:
        """Whether two mixtures differ in no gas by more than `share` plus `sigmas` of noise."""
        gases = zip(ppm.tolist(), other.tolist(), self.rough_sigma_ppm.tolist(), strict=True)
        return all(abs(one - two) <= share * abs(two) + sigmas * sigma for one, two, sigma in gases)


class Iteration(NamedTuple):
    """The last of a series of steps, and whether the mixture had come to rest."""

    step: TangentStep
    converged: bool


class ClsProblem:
    """One scan as absorbance, with its baseline terms and Protocol A's references.

    `count` is the number of gases in `model`.
    """

    def __init__(
        self, observation: Observation, model: Model, count: int, settings: FitSettings
    ) -> None:
        self.observation = observation
        self.model = model
        self.settings = settings
        self.measured = least_squares.absorbance(observation, settings.max_absorbance)
        self.used: Floats = (self.measured.weight > 0).astype(np.float64)
        self.references = least_squares.references(model, count, settings.stretch)
        self.terms = baseline_terms(observation.layout, settings.baseline_orders)

    def with_settings(self, settings: FitSettings) -> "ClsProblem":
        """The same scan set up afresh, so without what `leave_out` did."""
        return ClsProblem(self.observation, self.model, len(self.references.values), settings)

    def leave_out(self, points: NDArray[np.bool_]) -> None:
        """Give `points` no weight in any later solution."""
        weight = self.measured.weight * ~points
        self.measured = least_squares.Absorbance(self.measured.values, weight)
        self.used = self.used * ~points

    def step(
        self, tangent: Tangent, state: FitState, residual: Floats | None = None
    ) -> TangentStep:
        """Solve along a tangent taken at `state`, with the axis if the scan determines it.

        Deciding that takes a residual, so an earlier solution's saves one solve.
        """
        target = self.measured.less(tangent.offset)
        solution = None
        if residual is None:
            solution = least_squares.solve(target, tangent.values, self.terms)
            residual = solution.residual
        levers = axis.levers(self.observation, self.settings)
        slope = tangent.slope
        if len(levers) and axis.is_determined(self.observation, slope * target.weight, residual):
            solution = least_squares.solve(target, tangent.values, self.terms, -slope * levers)
        elif solution is None:
            solution = least_squares.solve(target, tangent.values, self.terms)
        return self._to_step(tangent, solution, state)

    def step_through(self, ppm: Floats, values: Floats, residual: Floats) -> TangentStep:
        """Solve along `values`, from Protocol B's absorbance of the whole mixture `ppm`.

        The axis is followed to third order, by solving again for what the straight line left out.
        """
        state = FitState(np.minimum(np.maximum(ppm, 0.0), _MAX_PPM), self.settings.stretch)
        series = self.model.series(state)
        shown = np.maximum(series[0], _DARKEST)
        absorbance = -np.log(shown)
        slope = series[1] / shown
        step = self.step(Tangent(values, absorbance - state.ppm @ values, slope), state, residual)
        has_axis_terms = step.solution.parameters.size > len(values) + len(self.terms)
        if not has_axis_terms:
            return step

        moves = step.moves_per_cm
        moved = series[0] + moves * (series[1] + moves * (series[2] + moves * series[3]))
        bend = apparent(moved) - absorbance + slope * moves
        solution = step.solution.less(bend * self.measured.weight)
        return self._to_step(Tangent(values, step.tangent.offset + bend, slope), solution, state)

    def iterate(self, source: Source, start: FitState) -> Iteration:
        """Step from tangent to tangent until the mixture and the axis stay put."""
        state = start
        for _ in range(_MAX_STEPS):
            step = self.step(source(state), state)
            added_stretch = step.state.stretch - state.stretch
            added_shift = step.state.shift_per_cm - state.shift_per_cm
            turn = axis.turn(self.observation, added_stretch, added_shift)
            ppm = significant(step)
            axis_is_settled = turn < _SETTLED_TURN
            if axis_is_settled and step.agrees(ppm, state.ppm, _SETTLED_SHARE, _SETTLED_SIGMAS):
                return Iteration(step, converged=abs(step.state.stretch) < axis.MAX_STRETCH)
            share = 1 / max(turn / _MAX_TURN, 1.0)
            stretch = axis.bounded(state.stretch + share * added_stretch)
            state = FitState(ppm, stretch, state.shift_per_cm + share * added_shift)
        return Iteration(step, converged=False)

    def _to_step(
        self, tangent: Tangent, solution: least_squares.Solution, state: FitState
    ) -> TangentStep:
        count = len(tangent.values)
        stretch, shift = axis.split(self.settings, solution.parameters[count + len(self.terms) :])
        ppm = solution.parameters[:count]
        end = FitState(ppm, state.stretch + stretch, state.shift_per_cm + shift)
        moves_per_cm = stretch * self.observation.layout.wavenumber_per_cm + shift
        return TangentStep(tangent, solution, end, moves_per_cm)


def significant(step: TangentStep) -> Floats:
    """The mixture at which to take the next tangent. A gas lost in the noise is taken as zero."""
    ppm = step.state.ppm
    return np.where(ppm > step.rough_sigma_ppm, np.minimum(ppm, _MAX_PPM), 0.0)


def apparent(transmittance: Floats) -> Floats:
    """Absorbance, base e. It is capped, as a line shape's lobes can take a black band negative."""
    return -np.log(np.maximum(transmittance, _DARKEST))


def exact(model: Model, state: FitState) -> Tangent:
    """Protocol B: scale the references at full resolution, and only then apply the line shape."""
    transmittance = model.transmittance(state)
    derivatives = model.linearise(state).derivatives / -np.maximum(transmittance, _DARKEST)
    by_gases = derivatives[:-1]
    offset = apparent(transmittance) - state.ppm @ by_gases
    return Tangent(by_gases, offset, slope=derivatives[-1])
