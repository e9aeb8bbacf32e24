"""From a calibrated CLS problem to concentrations and their covariance, in each paper's way."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fabtir.spectroscopy.cls import least_squares
from fabtir.spectroscopy.cls.least_squares import Absorbance, Solution
from fabtir.spectroscopy.cls.tangent import ClsProblem, TangentStep
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.model import noise
from fabtir.spectroscopy.observation import EngineFit

Peak = tuple[float, float]  # the wavenumbers of a peak, and of a baseline point beside it

# A further baseline point may be clearer, but more of a sloping baseline goes into the height.
_NEARBY = 40  # resolution elements within which one is sought
_DISTANCE_PENALTY = 0.05  # of the peak's height: how much clearer the furthest must be to win
_LEAST_FREEDOM = 4  # with fewer degrees of freedom a region cannot tell its own noise
_MAX_EXPONENT = 30  # keeps the exponential of a wild fit finite


def weighted(problem: ClsProblem, step: TangentStep) -> EngineFit:
    """Eq. D-8, weighted by each point's noise. The uncertainties allow for correlated points."""
    return _fit(problem, step, step.solution, 1.0, problem.used)


def appendix_d(problem: ClsProblem, step: TangentStep, *, equal_weights: bool) -> EngineFit:
    """Eqs. D-8 to D-11 to the letter, which take the points' noise as independent."""
    used = problem.used
    if equal_weights:
        emphasis = 1 / np.where(used > 0, problem.measured.weight, 1.0)
    else:
        emphasis = np.ones(used.size)
    solution = _reweigh(step.solution, emphasis)
    # With one linear baseline this is the protocol's N − M − 3.
    freedom = max(used.sum() - solution.parameters.size - 1, 1)
    moments = float(solution.residual @ solution.residual) / freedom * solution.normal_inverse
    count = step.state.ppm.size
    fit = _fit(problem, step, solution, emphasis, used * emphasis)
    return replace(fit, covariance=moments[:count, :count])


def bands(problem: ClsProblem, step: TangentStep) -> EngineFit:
    """Sandia's band-by-band CLS: fit each region alone, and pool by the inverse squared residual.

    Dividing each region by its own rms residual and solving once is that pooling, for any number
    of gases.
    """
    used = problem.used
    emphasis = np.ones(used.size)
    for where in problem.observation.layout.region_slices:
        emphasis[where] = 1 / math.sqrt(_region_variance(step.solution, used, where) + 1e-60)
    emphasis /= emphasis.max()
    return _fit(problem, step, _reweigh(step.solution, emphasis), emphasis, used)


def univariate(problem: ClsProblem, step: TangentStep, peaks: Sequence[Peak | None]) -> EngineFit:
    """Sandia's Eq. 1: a peak's height above a point beside it, over the same in the reference.

    A gas whose two points are not both in use reads zero, with no sensitivity.
    """
    fit = weighted(problem, step)
    weight = problem.measured.weight
    target = problem.measured.values - step.tangent.offset
    ppm = np.zeros(len(peaks))
    influence = np.zeros((len(peaks), weight.size))  # of each weighted point on each gas's ppm
    for gas, (reference, peak) in enumerate(zip(step.tangent.values, peaks, strict=True)):
        top, foot = _nearest(problem, peak) if peak else _strongest(problem, reference)
        height = reference[top] - reference[foot]
        if height and weight[top] and weight[foot]:
            ppm[gas] = (target[top] - target[foot]) / height
            influence[gas, top] = 1 / (height * weight[top])
            influence[gas, foot] = -1 / (height * weight[foot])
    size = np.linalg.norm(influence, axis=1)
    unit_rows = influence / (size[:, None] + 1e-300)
    moments = noise.covariance(
        problem.observation, unit_rows, np.eye(len(unit_rows)), step.solution.residual, fit.used
    )
    return replace(
        fit,
        ppm=ppm,
        covariance=moments * size * size[:, None],
        sensitivity=fit.sensitivity * (size > 0),
    )


def _region_variance(solution: Solution, used: Floats, where: slice) -> float:
    """The mean squared residual of one region fitted alone; of all, if it has too few points."""
    rows = solution.design[:, where]
    freedom = used[where].sum() - np.count_nonzero(rows.any(axis=1))
    if freedom >= _LEAST_FREEDOM:
        residual = least_squares.solve(
            Absorbance(solution.residual[where], used[where]), rows
        ).residual
    else:
        residual = solution.residual
        freedom = max(used.sum(), 1)
    variance: float = float(residual @ residual) / freedom
    return variance


def _reweigh(solution: Solution, emphasis: Floats) -> Solution:
    """Solve the same problem again, with its weights multiplied by `emphasis`."""
    target = solution.residual + solution.parameters @ solution.design
    return least_squares.solve(Absorbance(target, emphasis), solution.design)


def _fit(
    problem: ClsProblem,
    step: TangentStep,
    solution: Solution,
    emphasis: Floats | float,
    spread: Floats,
) -> EngineFit:
    """Turn a solution in absorbance into an engine's answer, which is in units of the signal.

    `solution` has the noise's weights times `emphasis`, and `spread` is the noise that this leaves
    each point.
    """
    observation = problem.observation
    tangent = step.tangent
    count = step.state.ppm.size
    ppm = solution.parameters[:count]
    covariance = noise.covariance(
        observation, solution.design, solution.normal_inverse, solution.residual, spread, count
    )
    coefficients = solution.parameters[count : count + len(problem.terms)]
    baseline = _transmittance(coefficients @ problem.terms)
    # The weight that each point would have in an empty cell.
    clear = observation.reference * baseline / math.sqrt(1 + observation.background_variance)
    sensitivity = least_squares.sensitivity(step.solution.design[:count], problem.references, clear)
    absorbance = ppm @ tangent.values + tangent.offset - tangent.slope * step.moves_per_cm
    return EngineFit(
        ppm=ppm,
        covariance=covariance,
        transmittance=_transmittance(absorbance),
        baseline=baseline,
        residual=solution.residual / -emphasis,  # more absorbance is less signal
        used=problem.used,
        sensitivity=sensitivity,
        stretch=step.state.stretch,
        shift_per_cm=step.state.shift_per_cm,
    )


def _transmittance(absorbance: Floats) -> Floats:
    transmittance: Floats = np.exp(-absorbance.clip(-_MAX_EXPONENT, _MAX_EXPONENT))
    return transmittance


def _nearest(problem: ClsProblem, peak: Peak) -> tuple[int, int]:
    """The points nearest to a stated peak and to its baseline point."""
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
    wavenumber = problem.observation.layout.wavenumber_per_cm
    used = problem.measured.weight > 0
    top = int(np.where(used, reference, -np.inf).argmax())
    distance = np.abs(wavenumber - wavenumber[top]) * problem.observation.shape.max_opd_cm
    cost = np.abs(reference) + _DISTANCE_PENALTY * abs(reference[top]) * distance / _NEARBY
    foot = int(np.where(used & (distance <= _NEARBY), cost, np.inf).argmin())
    return top, foot
