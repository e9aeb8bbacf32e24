"""From a calibrated CLS problem to concentrations and their covariance, in each of the papers' ways."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fabtir.spectroscopy.cls import least_squares
from fabtir.spectroscopy.cls.tangent import ClsProblem, TangentStep
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.model import noise
from fabtir.spectroscopy.observation import EngineFit

Peak = tuple[float, float]  # the wavenumbers of a peak, and of a baseline point beside it

_NEARBY = 40  # resolution elements within which a baseline point is sought


def weighted(problem: ClsProblem, step: TangentStep) -> EngineFit:
    """Eq. D-8 with each point weighted by its noise, and uncertainties that allow for correlated points."""
    return _fit(problem, step, step.solution, 1.0, problem.used)


def appendix_d(problem: ClsProblem, step: TangentStep, *, equal_weights: bool) -> EngineFit:
    """Eqs. D-8 to D-11 to the letter, which take the points' noise as independent."""
    used = problem.used
    emphasis = (
        1 / np.where(used > 0, problem.measured.weight, 1.0)
        if equal_weights
        else np.ones(used.size)
    )
    solution = _reweigh(step.solution, emphasis)
    freedom = max(
        used.sum() - solution.parameters.size - 1, 1
    )  # N − M − 3 with one linear baseline
    moments = float(solution.residual @ solution.residual) / freedom * solution.normal_inverse
    count = step.state.ppm.size
    return replace(
        _fit(problem, step, solution, emphasis, used * emphasis), covariance=moments[:count, :count]
    )


def bands(problem: ClsProblem, step: TangentStep) -> EngineFit:
    """Sandia's band-by-band CLS: fit each region alone, and pool them by the inverse of their squared residual.

    Dividing each region by its own rms residual and solving once is that pooling, for any number of gases.
    """
    used, solution = problem.used, step.solution
    emphasis = np.ones(used.size)
    for where in problem.observation.layout.region_slices:
        rows = solution.design[:, where]
        alone = least_squares.solve(
            least_squares.Absorbance(solution.residual[where], used[where]), rows
        )
        freedom = used[where].sum() - np.count_nonzero(rows.any(axis=1))
        residual = alone.residual if freedom >= 4 else solution.residual
        variance = float(residual @ residual) / (freedom if freedom >= 4 else max(used.sum(), 1))
        emphasis[where] = 1 / math.sqrt(variance + 1e-60)
    emphasis /= emphasis.max()
    return _fit(problem, step, _reweigh(solution, emphasis), emphasis, used)


def univariate(problem: ClsProblem, step: TangentStep, peaks: Sequence[Peak | None]) -> EngineFit:
    """Sandia's Eq. 1: a peak's height above a point beside it, over the same in the reference."""
    fit, weight = weighted(problem, step), problem.measured.weight
    target = problem.measured.values - step.tangent.offset
    ppm, influence = np.zeros(len(peaks)), np.zeros((len(peaks), weight.size))
    for gas, (reference, peak) in enumerate(zip(step.tangent.values, peaks, strict=True)):
        top, foot = _nearest(problem, peak) if peak else _strongest(problem, reference)
        height = reference[top] - reference[foot]
        if height and weight[top] and weight[foot]:
            ppm[gas] = (target[top] - target[foot]) / height
            influence[gas, [top, foot]] = 1 / (height * weight[top]), -1 / (height * weight[foot])
    size = np.linalg.norm(influence, axis=1)
    rows = influence / (size[:, None] + 1e-300)
    moments = noise.covariance(
        problem.observation, rows, np.eye(len(rows)), step.solution.residual, fit.used
    )
    return replace(
        fit,
        ppm=ppm,
        covariance=moments * size * size[:, None],
        sensitivity=fit.sensitivity * (size > 0),
    )


def _reweigh(solution: least_squares.Solution, emphasis: Floats) -> least_squares.Solution:
    target = solution.residual + solution.parameters @ solution.design
    return least_squares.solve(least_squares.Absorbance(target, emphasis), solution.design)


def _fit(
    problem: ClsProblem,
    step: TangentStep,
    solution: least_squares.Solution,
    emphasis: Floats | float,
    spread: Floats,
) -> EngineFit:
    """`solution` has the noise's weights times `emphasis`, and `spread` is the noise that this leaves each point."""
    seen, tangent, count = problem.observation, step.tangent, step.state.ppm.size
    ppm = solution.parameters[:count]
    covariance = noise.covariance(
        seen, solution.design, solution.normal_inverse, solution.residual, spread, count
    )
    baseline = np.exp(
        -(solution.parameters[count : count + len(problem.terms)] @ problem.terms).clip(-30, 30)
    )
    clear = seen.reference * baseline / math.sqrt(1 + seen.background_variance)
    absorbance = ppm @ tangent.values + tangent.offset - tangent.slope * step.moves_per_cm
    return EngineFit(
        ppm,
        covariance,
        np.exp(-absorbance.clip(-30, 30)),
        baseline,
        solution.residual / -emphasis,
        problem.used,
        least_squares.sensitivity(step.solution.design[:count], problem.references, clear),
        step.state.stretch,
        step.state.shift_per_cm,
    )


def _nearest(problem: ClsProblem, peak: Peak) -> tuple[int, int]:
    layout = problem.observation.layout
    distances = np.abs(layout.wavenumber_per_cm - np.array(peak)[:, None])
    if distances.min(axis=1).max() > layout.step_per_cm:
        raise InputError(
            f"peak_per_cm = [{peak[0]:g}, {peak[1]:g}] is not within the analysis regions"
        )
    top, foot = distances.argmin(axis=1).tolist()
    return top, foot


def _strongest(problem: ClsProblem, reference: Floats) -> tuple[int, int]:
    """The reference's highest point that is in use, and the one nearby where it absorbs least."""
    seen, used = problem.observation, problem.measured.weight > 0
    top = int(np.where(used, reference, -np.inf).argmax())
    distance = (
        np.abs(seen.layout.wavenumber_per_cm - seen.layout.wavenumber_per_cm[top])
        * seen.shape.max_opd_cm
    )
    # The nearest of points that are about as clear, since a sloping baseline goes into the height.
    cost = np.abs(reference) + 0.05 * abs(reference[top]) * distance / _NEARBY
    return top, int(np.where(used & (distance <= _NEARBY), cost, np.inf).argmin())
