"""CLS about a known mixture: the step that every calibration shares, and Shao's Protocol B, which repeats it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fabtir.spectroscopy.cls import least_squares
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.instrument.regions import baseline_terms
from fabtir.spectroscopy.model import axis
from fabtir.spectroscopy.model.transmittance import FitState, Model
from fabtir.spectroscopy.observation import FitSettings, Observation

_DARKEST = 1e-3
_MAX_STEPS = 20
_MAX_PPM = 2e6
_MAX_TURN = 2.0  # radians at the largest path difference, in one step
_SETTLED_SHARE = 0.003
_SETTLED_TURN = 0.05


@dataclass(frozen=True, eq=False)
class Tangent:
    """Near one mixture, absorbance (base e) is `offset + ppm @ values`. `slope` is its derivative by wavenumber."""

    values: Floats
    offset: Floats
    slope: Floats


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
        residual, count = self.solution.residual, self.state.ppm.size
        variance = float(residual @ residual) / residual.size
        sigma: Floats = np.sqrt(np.abs(self.solution.normal_inverse.diagonal()[:count]) * variance)
        return sigma

    def agrees(self, ppm: Floats, other: Floats, share: float, sigmas: float) -> bool:
        """Whether two mixtures are within `share` of each other in every gas, give or take `sigmas` of noise."""
        gases = zip(ppm.tolist(), other.tolist(), self.rough_sigma_ppm.tolist(), strict=True)
        return all(abs(one - two) <= share * abs(two) + sigmas * sigma for one, two, sigma in gases)


class ClsProblem:
    """One scan as absorbance, with its baseline terms and the Protocol A references of `model`'s `count` gases."""

    def __init__(
        self, observation: Observation, model: Model, count: int, settings: FitSettings
    ) -> None:
        self.observation, self.model, self.settings = observation, model, settings
        self.measured = least_squares.absorbance(observation, settings.max_absorbance)
        self.used: Floats = (self.measured.weight > 0).astype(np.float64)
        self.references = least_squares.references(model, count, settings.stretch)
        self.terms = baseline_terms(observation.layout, settings.baseline_orders)

    def leave_out(self, points: NDArray[np.bool_]) -> None:
        self.measured = least_squares.Absorbance(
            self.measured.values, self.measured.weight * ~points
        )
        self.used = self.used * ~points

    def step(
        self, tangent: Tangent, state: FitState, residual: Floats | None = None
    ) -> TangentStep:
        """Solve along a tangent taken at `state`. An earlier solution's `residual` saves one solve."""
        seen = self.observation
        target = least_squares.Absorbance(
            self.measured.values - tangent.offset, self.measured.weight
        )
        plain = (
            least_squares.solve(target, tangent.values, self.terms) if residual is None else None
        )
        residual = plain.residual if plain else residual
        assert residual is not None
        levers = axis.levers(seen, self.settings)
        if len(levers) and axis.is_determined(seen, tangent.slope * target.weight, residual):
            solution = least_squares.solve(
                target, tangent.values, self.terms, -tangent.slope * levers
            )
        else:
            solution = plain or least_squares.solve(target, tangent.values, self.terms)
        return self._to_step(tangent, solution, state)

    def step_through(self, ppm: Floats, values: Floats, residual: Floats) -> TangentStep:
        """Solve from Protocol B's absorbance at `ppm`, with every term between the gases, along `values`.

        The axis is followed to third order, by solving again for what the straight line left out.
        """
        state = FitState(np.minimum(np.maximum(ppm, 0.0), _MAX_PPM), self.settings.stretch)
        series = self.model.series(state)
        shown = np.maximum(series[0], _DARKEST)
        absorbance, slope = -np.log(shown), series[1] / shown
        step = self.step(Tangent(values, absorbance - state.ppm @ values, slope), state, residual)
        solution, moves = step.solution, step.moves_per_cm
        if solution.parameters.size == len(values) + len(self.terms):
            return step
        moved = series[0] + moves * (series[1] + moves * (series[2] + moves * series[3]))
        bend = apparent(moved) - absorbance + slope * moves
        solution = solution.less(bend * self.measured.weight)
        return self._to_step(Tangent(values, step.tangent.offset + bend, slope), solution, state)

    def iterate(self, source: Source, start: FitState) -> tuple[TangentStep, bool]:
        """Step from tangent to tangent until the mixture stays put. Also says whether it did."""
        state = start
        for _ in range(_MAX_STEPS):
            step = self.step(source(state), state)
            stretch, shift = (
                step.state.stretch - state.stretch,
                step.state.shift_per_cm - state.shift_per_cm,
            )
            turn = axis.turn(self.observation, stretch, shift)
            ppm = significant(step)
            if turn < _SETTLED_TURN and step.agrees(ppm, state.ppm, _SETTLED_SHARE, 2.0):
                return step, abs(step.state.stretch) < axis.MAX_STRETCH
            share = 1 / max(turn / _MAX_TURN, 1.0)
            stretch = min(max(state.stretch + share * stretch, -axis.MAX_STRETCH), axis.MAX_STRETCH)
            state = FitState(ppm, stretch, state.shift_per_cm + share * shift)
        return step, False

    def _to_step(
        self, tangent: Tangent, solution: least_squares.Solution, state: FitState
    ) -> TangentStep:
        count = len(tangent.values)
        stretch, shift = axis.split(self.settings, solution.parameters[count + len(self.terms) :])
        end = FitState(
            solution.parameters[:count], state.stretch + stretch, state.shift_per_cm + shift
        )
        return TangentStep(
            tangent, solution, end, stretch * self.observation.layout.wavenumber_per_cm + shift
        )


def significant(step: TangentStep) -> Floats:
    """The mixture about which to take the next tangent. A gas lost in the noise is taken about zero."""
    ppm: Floats = np.where(
        step.state.ppm > step.rough_sigma_ppm, np.minimum(step.state.ppm, _MAX_PPM), 0.0
    )
    return ppm


def apparent(transmittance: Floats) -> Floats:
    """Absorbance, base e. A line shape's lobes can take a black band below zero."""
    return -np.log(np.maximum(transmittance, _DARKEST))


def exact(model: Model, state: FitState) -> Tangent:
    """Protocol B: scale the references at full resolution, and only then apply the line shape."""
    transmittance = model.transmittance(state)
    rows = model.linearise(state)[1] / -np.maximum(transmittance, _DARKEST)
    return Tangent(rows[:-1], apparent(transmittance) - state.ppm @ rows[:-1], rows[-1])
