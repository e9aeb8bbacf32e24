"""The CLS engine: a calibration gives each gas's absorbance, and an estimator turns that into concentrations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Literal

import numpy as np

from fabtir.spectroscopy.cls import estimators, least_squares
from fabtir.spectroscopy.cls.levels import Levels, find_levels
from fabtir.spectroscopy.cls.synthetic import PpmRanges, Synthetic
from fabtir.spectroscopy.cls.tangent import (
    ClsProblem,
    Source,
    Tangent,
    TangentStep,
    exact,
    significant,
)
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.model import axis, noise
from fabtir.spectroscopy.model.tables import TableCache
from fabtir.spectroscopy.model.transmittance import FitState, Model
from fabtir.spectroscopy.observation import CellState, EngineFit, FitSettings, Observation

ClsCalibration = Literal["auto", "protocol-a", "protocol-b", "levels", "training"]
Estimator = Literal["weighted", "appendix-d", "bands", "univariate"]
_Pass = tuple[
    TangentStep, Floats
]  # a solution, and the mixture that fixed references gave before it
_AXIS_STEP = 0.6  # radians at the largest path difference
_MAX_AXIS_PASSES = 3
# One step from Protocol A stands up to this share of a gas plus so many sigma, if the residual is then near the noise.
_CORRECTABLE = (0.04, 30.0)
_CLEAN = 2.5
_BIASED = 0.01


@dataclass(frozen=True)
class Variant:
    """Which CLS. `ranges_ppm` and `peaks` have one entry for each gas, where the variant uses them."""

    calibration: ClsCalibration = "auto"
    estimator: Estimator = "weighted"
    equal_weights: bool = False
    ranges_ppm: PpmRanges = ()
    peaks: tuple[estimators.Peak | None, ...] = ()


class Classical:
    """CLS of the gases in `tables`."""

    def __init__(self, tables: TableCache, variant: Variant) -> None:
        self._variant, self._count = variant, len(tables.absorbers)
        self._synthetic = lru_cache(maxsize=1)(partial(Synthetic, tables))
        least = 1 if variant.calibration == "levels" else 2
        self._recorded = {
            gas: absorber.levels
            for gas, absorber in enumerate(tables.absorbers)
            if variant.calibration != "protocol-b"
            and sum(bool(s.column_per_cm2) for s in absorber.levels) >= least
        }

    def fit(
        self, observation: Observation, model: Model, settings: FitSettings, cell: CellState
    ) -> EngineFit:
        """A variant that can read wrong with a clean residual is checked against the default, and flagged."""
        variant, levels = self._variant, self._levels(model, cell)
        problem, step, converged = self._best(
            ClsProblem(observation, model, self._count, settings), cell, levels
        )
        fit = (estimators.bands if variant.estimator == "bands" else estimators.weighted)(
            problem, step
        )
        flags = [
            (gas, "reference_range")
            for gas, own in levels.items()
            if not own.covers(
                fit.ppm[gas], abs(fit.covariance[gas, gas]) ** 0.5, model.layout, model.shape
            )
        ]
        if variant.calibration in ("protocol-a", "training") or variant.estimator in (
            "appendix-d",
            "univariate",
        ):
            best, fit = fit, self._plain(problem, step, settings, cell, levels)
            allowed = _BIASED * np.abs(best.ppm) + 3 * np.sqrt(np.abs(fit.covariance.diagonal()))
            flags += [
                (gas, "biased")
                for gas in np.flatnonzero(np.abs(fit.ppm - best.ppm) > allowed).tolist()
            ]
        return (
            fit
            if converged and not flags
            else replace(fit, converged=converged, gas_flags=tuple(flags))
        )

    def source(self, model: Model, cell: CellState) -> Source:
        """The best tangents there are: from a gas's recorded levels if it has them, else by Protocol B."""
        return partial(_tangent, model, self._levels(model, cell))

    def _best(
        self, problem: ClsProblem, cell: CellState, levels: Mapping[int, Levels]
    ) -> tuple[ClsProblem, TangentStep, bool]:
        """One step from Protocol A's solution where that step is short, and otherwise the full iteration."""
        problem, step, plain_ppm = self._aligned(
            problem, partial(_corrected, self._synthetic(problem.model, cell))
        )
        if (
            self._variant.calibration != "protocol-b"
            and not (levels or problem.model.path_gas)
            and step.agrees(step.state.ppm, plain_ppm, *_CORRECTABLE)
            and _is_clean(problem, step)
            and axis.turn(
                problem.observation,
                step.state.stretch - problem.settings.stretch,
                step.state.shift_per_cm,
            )
            <= _AXIS_STEP
        ):
            return problem, step, True
        start = FitState(
            significant(step),
            float(np.clip(step.state.stretch, -axis.MAX_STRETCH, axis.MAX_STRETCH)),
        )
        return problem, *problem.iterate(partial(_tangent, problem.model, levels), start)

    def _plain(
        self,
        problem: ClsProblem,
        best: TangentStep,
        settings: FitSettings,
        cell: CellState,
        levels: Mapping[int, Levels],
    ) -> EngineFit:
        variant, step = self._variant, best
        calibration = variant.calibration
        if variant.estimator == "appendix-d":  # which has no axis terms, and presumes Beer's law
            problem = ClsProblem(
                problem.observation, problem.model, self._count, replace(settings, axis_fit="none")
            )
            calibration = "protocol-a" if calibration == "auto" else calibration
            if calibration in ("levels", "protocol-b"):
                source = partial(_tangent, problem.model, levels)
                step = problem.iterate(source, FitState(significant(best), settings.stretch))[0]
        if calibration in ("protocol-a", "training"):
            synthetic = self._synthetic(problem.model, cell) if calibration == "training" else None
            problem, step, _ = self._aligned(problem, partial(self._linear, synthetic))
        if variant.estimator == "appendix-d":
            return estimators.appendix_d(problem, step, equal_weights=variant.equal_weights)
        if variant.estimator == "univariate":
            return estimators.univariate(problem, step, variant.peaks)
        return (estimators.bands if variant.estimator == "bands" else estimators.weighted)(
            problem, step
        )

    def _aligned(
        self, problem: ClsProblem, solve: Callable[[ClsProblem], _Pass]
    ) -> tuple[ClsProblem, TangentStep, Floats]:
        """A large error of the axis needs the references moved; in steps, so that they are cached."""
        seen, (step, plain_ppm) = problem.observation, solve(problem)
        unit = _AXIS_STEP / axis.turn(seen, 1.0, 0.0)
        for _ in range(_MAX_AXIS_PASSES):
            steps = round((step.state.stretch - problem.settings.stretch) / unit)
            stretch = problem.settings.stretch + steps * unit
            if steps == 0 or abs(stretch) > axis.MAX_STRETCH:
                break
            problem = ClsProblem(
                seen, problem.model, self._count, replace(problem.settings, stretch=stretch)
            )
            step, plain_ppm = solve(problem)
        return problem, step, plain_ppm

    def _linear(self, training: Synthetic | None, problem: ClsProblem) -> _Pass:
        """The solution with fixed references: Protocol A's, or those of a `training` set."""
        stretch, values = problem.settings.stretch, problem.references.values
        offset: Floats = np.zeros(1)
        if training:
            change, offset, highest = training.trained(self._variant.ranges_ppm, stretch)
            values = values + change
            problem.leave_out(highest > problem.settings.max_absorbance * np.log(10))
        first = least_squares.solve(
            least_squares.Absorbance(problem.measured.values - offset, problem.measured.weight),
            values,
            problem.terms,
        )
        ppm = first.parameters[: self._count]
        tangent = Tangent(values, offset, ppm @ problem.references.slopes)
        return problem.step(tangent, FitState(ppm, stretch), first.residual), ppm

    def _levels(self, model: Model, cell: CellState) -> dict[int, Levels]:
        found = {
            gas: find_levels(sections, model.shape, cell)
            for gas, sections in self._recorded.items()
        }
        forced = self._variant.calibration == "levels"
        levels = {gas: own for gas, own in found.items() if own and (forced or own.count > 1)}
        if forced and not levels:
            raise InputError(
                'calibration = "levels" needs references with a known concentration and path that cover one range, '
                f"recorded as the scan is: at {1 / model.shape.max_opd_cm:.3g} cm-1 with {model.shape.apodization}"
            )
        return levels


def _corrected(synthetic: Synthetic, problem: ClsProblem) -> _Pass:
    first = least_squares.solve(problem.measured, problem.references.values, problem.terms)
    ppm = first.parameters[: len(problem.references.values)]
    values = synthetic.derivatives(problem.references, ppm, problem.settings.stretch)
    return problem.step_through(ppm, values, first.residual), ppm


def _is_clean(problem: ClsProblem, step: TangentStep) -> bool:
    seen, residual, used = problem.observation, step.solution.residual, problem.used
    level = seen.dark_noise or noise.estimate(seen, residual, used)
    return float(residual @ residual) <= (_CLEAN * level) ** 2 * float(used @ used)


def _tangent(model: Model, levels: Mapping[int, Levels], state: FitState) -> Tangent:
    computed = state.ppm.copy()
    computed[list(levels)] = 0
    tangent = exact(model, replace(state, ppm=computed))
    values, offset, slope = tangent.values, tangent.offset, tangent.slope
    unit = _AXIS_STEP / (2 * np.pi * model.shape.max_opd_cm * model.layout.span_per_cm[1]) / 4
    stretch = unit * round(state.stretch / unit)
    for gas, own in levels.items():
        absorbance, values[gas], own_slope = own.at(
            float(state.ppm[gas]), model.layout, model.shape, stretch
        )
        moves = (state.stretch - stretch) * model.layout.wavenumber_per_cm + state.shift_per_cm
        offset = offset + absorbance - own_slope * moves - state.ppm[gas] * values[gas]
        slope = slope + own_slope
    return Tangent(values, offset, slope)
