"""The CLS engine: a calibration gives each gas's absorbance, and an estimator the concentrations.

See docs/mathematics.md, "The CLS engine".
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Literal, NamedTuple

import numpy as np

from fabtir.spectroscopy.cls import estimators, least_squares
from fabtir.spectroscopy.cls.levels import Levels, find_levels
from fabtir.spectroscopy.cls.synthetic import PpmRanges, Synthetic
from fabtir.spectroscopy.cls.tangent import (
    ClsProblem,
    Iteration,
    Source,
    Tangent,
    TangentStep,
    exact,
    significant,
)
from fabtir.spectroscopy.data import CrossSection, Floats
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.model import axis, noise
from fabtir.spectroscopy.model.laddered import as_cross_sections, ladders_of
from fabtir.spectroscopy.model.tables import TableCache
from fabtir.spectroscopy.model.transmittance import FitState, Model
from fabtir.spectroscopy.observation import CellState, EngineFit, FitSettings, GasFlag, Observation

ClsCalibration = Literal["auto", "protocol-a", "protocol-b", "levels", "training"]
Estimator = Literal["weighted", "appendix-d", "bands", "univariate"]

# The step in which references are moved along the axis, in radians at the largest path
# difference. A finer one leaves less for the fit to follow, and needs more tables.
_AXIS_STEP = 0.6
_MAX_AXIS_PASSES = 3
# One step from Protocol A stands if it moves no gas by more than this share plus so many standard
# deviations, and leaves a residual within so many times the noise. Tighter limits send more scans
# to the full iteration, which is slower.
_CORRECTABLE_SHARE = 0.04
_CORRECTABLE_SIGMAS = 30.0
_CLEAN_RESIDUAL = 2.5
# A variant is flagged if it is off by the 1 % that the flag promises, and by more than its noise.
_BIASED_SHARE = 0.01
_BIASED_SIGMAS = 3


@dataclass(frozen=True)
class Variant:
    """Which CLS. `ranges_ppm` and `peaks` have an entry for each gas, if the variant uses them."""

    calibration: ClsCalibration = "auto"
    estimator: Estimator = "weighted"
    equal_weights: bool = False
    ranges_ppm: PpmRanges = ()
    peaks: tuple[estimators.Peak | None, ...] = ()

    @property
    def may_be_biased(self) -> bool:
        """Whether it can read wrong with a clean residual."""
        has_fixed_references = self.calibration in ("protocol-a", "training")
        return has_fixed_references or self.estimator in ("appendix-d", "univariate")


class _Pass(NamedTuple):
    """A solution of `problem`, and the mixture that fixed references gave before it."""

    problem: ClsProblem
    step: TangentStep
    plain_ppm: Floats


class Classical:
    """CLS of the gases in `tables`. With `own_levels` it finds the recorded levels itself."""

    def __init__(self, tables: TableCache, variant: Variant, *, own_levels: bool) -> None:
        self._variant = variant
        self._count = len(tables.absorbers)
        self._synthetic = lru_cache(maxsize=1)(partial(Synthetic, tables))
        self._recorded = _recorded_levels(tables, variant.calibration) if own_levels else {}

    def fit(
        self, observation: Observation, model: Model, settings: FitSettings, cell: CellState
    ) -> EngineFit:
        """Fit one scan by the chosen variant.

        One that can read wrong with a clean residual is checked against the best calibration, and
        each gas that differs is flagged `biased`.
        """
        model = self._calibrated(model)
        levels = self._levels(model, cell)
        problem = ClsProblem(observation, model, self._count, settings)
        problem, iteration = self._best(problem, cell, levels)
        fit = self._weighted(problem, iteration.step)
        flags = _beyond_levels(fit, levels, model)
        if self._variant.may_be_biased:
            best = fit
            fit = self._as_chosen(problem, iteration.step, settings, cell, levels)
            flags += _biased(fit, best)
        if iteration.converged and not flags:
            return fit
        return replace(fit, converged=iteration.converged, gas_flags=tuple(flags))

    def source(self, model: Model, cell: CellState) -> Source:
        """The best tangents: from a gas's recorded levels if it has them, else by Protocol B."""
        return partial(_tangent, self._calibrated(model), self._levels(model, cell))

    def _calibrated(self, model: Model) -> Model:
        """Protocol B computes every gas, even one that has recorded levels."""
        return as_cross_sections(model) if self._variant.calibration == "protocol-b" else model

    def _best(
        self, problem: ClsProblem, cell: CellState, levels: Mapping[int, Levels]
    ) -> tuple[ClsProblem, Iteration]:
        """One step from Protocol A's solution if that is enough, and otherwise the full iteration.

        The problem comes back with its references moved to the scan's axis.
        """
        synthetic = self._synthetic(problem.model, cell)
        first = _aligned(problem, partial(_corrected, synthetic))
        problem = first.problem
        model = problem.model
        has_levels = levels or ladders_of(model)
        must_iterate = self._variant.calibration == "protocol-b" or has_levels or model.path_gas
        if not must_iterate and _is_enough(first):
            return problem, Iteration(first.step, converged=True)
        start = FitState(significant(first.step), axis.bounded(first.step.state.stretch))
        return problem, problem.iterate(partial(_tangent, problem.model, levels), start)

    def _as_chosen(
        self,
        problem: ClsProblem,
        best: TangentStep,
        settings: FitSettings,
        cell: CellState,
        levels: Mapping[int, Levels],
    ) -> EngineFit:
        """The fit by a variant that may be biased. It reuses `best` where it calibrates alike."""
        variant = self._variant
        calibration = variant.calibration
        step = best
        if variant.estimator == "appendix-d":  # which has no axis terms, and presumes Beer's law
            problem = problem.with_settings(replace(settings, axis_fit="none"))
            if calibration == "auto":
                calibration = "protocol-a"
            elif calibration in ("levels", "protocol-b"):
                source = partial(_tangent, problem.model, levels)
                step = problem.iterate(source, FitState(significant(best), settings.stretch)).step
        if calibration in ("protocol-a", "training"):
            training = self._synthetic(problem.model, cell) if calibration == "training" else None
            problem, step, _ = _aligned(problem, partial(self._linear, training))

        if variant.estimator == "appendix-d":
            return estimators.appendix_d(problem, step, equal_weights=variant.equal_weights)
        if variant.estimator == "univariate":
            return estimators.univariate(problem, step, variant.peaks)
        return self._weighted(problem, step)

    def _weighted(self, problem: ClsProblem, step: TangentStep) -> EngineFit:
        """The estimate with each point weighted by its noise, or each region if that is chosen."""
        if self._variant.estimator == "bands":
            return estimators.bands(problem, step)
        return estimators.weighted(problem, step)

    def _linear(self, training: Synthetic | None, problem: ClsProblem) -> _Pass:
        """The solution with fixed references: Protocol A's, or those of a `training` set."""
        stretch = problem.settings.stretch
        values = problem.references.values
        offset: Floats = np.zeros(1)
        if training:
            trained = training.trained(self._variant.ranges_ppm, stretch)
            values = values + trained.change
            offset = trained.intercept
            problem.leave_out(trained.highest > problem.settings.max_absorbance * np.log(10))
        first = least_squares.solve(problem.measured.less(offset), values, problem.terms)
        ppm = first.parameters[: self._count]
        tangent = Tangent(values, offset, ppm @ problem.references.slopes)
        return _Pass(problem, problem.step(tangent, FitState(ppm, stretch), first.residual), ppm)

    def _levels(self, model: Model, cell: CellState) -> dict[int, Levels]:
        """By gas, the recorded levels that suit this scan. A single one counts only if forced."""
        forced = self._variant.calibration == "levels"
        levels = {}
        for gas, sections in self._recorded.items():
            own = find_levels(sections, model.shape, cell)
            if own and (forced or own.count > 1):
                levels[gas] = own
        if forced and not (levels or ladders_of(model)):
            raise InputError(
                'calibration = "levels" needs references with a known concentration and path that '
                "cover one range, recorded as the scan is: at "
                f"{1 / model.shape.max_opd_cm:.3g} cm-1 with {model.shape.apodization}"
            )
        return levels


def _recorded_levels(
    tables: TableCache, calibration: ClsCalibration
) -> dict[int, tuple[CrossSection, ...]]:
    """By gas, the references of those that have enough known levels to be calibrated on."""
    if calibration == "protocol-b":
        return {}
    least = 1 if calibration == "levels" else 2
    recorded = {}
    for gas, absorber in enumerate(tables.absorbers):
        known = [section for section in absorber.levels if section.column_per_cm2]
        if len(known) >= least:
            recorded[gas] = absorber.levels
    return recorded


def _aligned(problem: ClsProblem, solve: Callable[[ClsProblem], _Pass]) -> _Pass:
    """Solve; and while the axis is far off, move the references and solve again.

    They are moved in whole steps, so that they are cached.
    """
    latest = solve(problem)
    unit = _AXIS_STEP / axis.turn(problem.observation, 1.0, 0.0)
    for _ in range(_MAX_AXIS_PASSES):
        settings = latest.problem.settings
        steps = round((latest.step.state.stretch - settings.stretch) / unit)
        stretch = settings.stretch + steps * unit
        if steps == 0 or abs(stretch) > axis.MAX_STRETCH:
            break
        latest = solve(problem.with_settings(replace(settings, stretch=stretch)))
    return latest


def _corrected(synthetic: Synthetic, problem: ClsProblem) -> _Pass:
    """Protocol A, and then one step of Protocol B along tabulated derivatives."""
    first = least_squares.solve(problem.measured, problem.references.values, problem.terms)
    ppm = first.parameters[: len(problem.references.values)]
    values = synthetic.derivatives(problem.references, ppm, problem.settings.stretch)
    return _Pass(problem, problem.step_through(ppm, values, first.residual), ppm)


def _is_enough(first: _Pass) -> bool:
    """Whether the one step was short, in the gases and in the axis, and left only noise."""
    problem, step, plain_ppm = first
    state = step.state
    if not step.agrees(state.ppm, plain_ppm, _CORRECTABLE_SHARE, _CORRECTABLE_SIGMAS):
        return False
    stretch_left = state.stretch - problem.settings.stretch
    turn = axis.turn(problem.observation, stretch_left, state.shift_per_cm)
    return _is_clean(problem, step) and turn <= _AXIS_STEP


def _is_clean(problem: ClsProblem, step: TangentStep) -> bool:
    observation = problem.observation
    residual = step.solution.residual
    used = problem.used
    noise_rms = observation.dark_noise or noise.estimate(observation, residual, used)
    return float(residual @ residual) <= (_CLEAN_RESIDUAL * noise_rms) ** 2 * float(used @ used)


def _beyond_levels(fit: EngineFit, levels: Mapping[int, Levels], model: Model) -> list[GasFlag]:
    flags = []
    for gas, own in levels.items():
        sigma_ppm = abs(fit.covariance[gas, gas]) ** 0.5
        if not own.covers(fit.ppm[gas], sigma_ppm, model.layout, model.shape):
            flags.append(GasFlag(gas, "reference_range"))
    return flags


def _biased(fit: EngineFit, best: EngineFit) -> list[GasFlag]:
    allowed = _BIASED_SHARE * np.abs(best.ppm) + _BIASED_SIGMAS * fit.sigma_ppm
    off = np.flatnonzero(np.abs(fit.ppm - best.ppm) > allowed)
    return [GasFlag(gas, "biased") for gas in off.tolist()]


def _tangent(model: Model, levels: Mapping[int, Levels], state: FitState) -> Tangent:
    """The tangent at `state`: recorded for the gases in `levels`, and computed for the others."""
    computed_ppm = state.ppm.copy()
    computed_ppm[list(levels)] = 0
    computed = exact(model, replace(state, ppm=computed_ppm))
    values = computed.values
    offset = computed.offset
    slope = computed.slope
    # Levels are resampled, and cached, in quarters of an axis step. Their slope does the rest.
    unit = _AXIS_STEP / (2 * np.pi * model.shape.max_opd_cm * model.layout.span_per_cm[1]) / 4
    stretch = unit * round(state.stretch / unit)
    for gas, own in levels.items():
        recorded = own.at(float(state.ppm[gas]), model.layout, model.shape, stretch)
        values[gas] = recorded.by_ppm
        moves = (state.stretch - stretch) * model.layout.wavenumber_per_cm + state.shift_per_cm
        offset = (
            offset
            + recorded.absorbance
            - recorded.by_wavenumber * moves
            - state.ppm[gas] * values[gas]
        )
        slope = slope + recorded.by_wavenumber
    return Tangent(values, offset, slope)
