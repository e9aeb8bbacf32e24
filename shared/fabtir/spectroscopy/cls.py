"""Classical least squares on absorbance: Appendix D of SEMATECH's FTIR protocol.

The protocol's reduced absorptivity times L p / T (Eqs. D-3, D-4) is a row of `design`, so the scaling factors come
out in ppm. Absorbance is base e here, which changes no result.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fabtir.spectroscopy import axis, noise
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.model import Model
from fabtir.spectroscopy.observation import Fit, FitSettings, Observation
from fabtir.spectroscopy.regions import baseline_terms

_LIT = 0.02  # of the background's peak in the regions
_AXIS_STEP = 0.6  # radians at the largest path difference
_MAX_AXIS_PASSES = 3


@dataclass(frozen=True, eq=False)
class References:
    """Absorbance per ppm at the observation's points, one gas a row, and its derivative by wavenumber."""

    values: Floats
    slopes: Floats


@dataclass(frozen=True, eq=False)
class Absorbance:
    """A scan as CLS takes it. `weight` is the inverse of each point's noise, and 0 where it is left out."""

    values: Floats
    weight: Floats


@dataclass(frozen=True, eq=False)
class Solution:
    """Eqs. D-8 and D-9. The parameters are the gases, the baseline terms, and then the axis terms if any."""

    parameters: Floats
    design: Floats  # weighted
    normal_inverse: Floats
    residual: Floats  # weighted


def fit(observation: Observation, model: Model, count: int, settings: FitSettings) -> Fit:
    """Fit the `count` gases of `model`, each with its reference degraded to the instrument's line shape."""
    result = fit_references(observation, references(model, count, settings.stretch), settings)
    for _ in range(_MAX_AXIS_PASSES):
        # The axis terms are linear, so a large error needs the references moved; in steps, so that they are cached.
        steps = round(axis.turn(observation, 1.0, 0.0) * (result.stretch - settings.stretch) / _AXIS_STEP)
        stretch = settings.stretch + steps * _AXIS_STEP / axis.turn(observation, 1.0, 0.0)
        if steps == 0 or abs(stretch) > axis.MAX_STRETCH:
            break
        settings = replace(settings, stretch=stretch)
        result = fit_references(observation, references(model, count, stretch), settings)
    return result


def fit_references(observation: Observation, gases: References, settings: FitSettings) -> Fit:
    """One linear fit, with the axis terms if the scan determines them."""
    measured = absorbance(observation, settings.max_absorbance)
    terms = baseline_terms(observation.layout, settings.baseline_orders)
    solution, stretch, shift = solve_with_axis(observation, measured, gases, terms, settings)
    count, used = len(gases.values), (measured.weight > 0).astype(np.float64)
    ppm = solution.parameters[:count]
    covariance = noise.covariance(observation, solution.design, solution.normal_inverse, solution.residual, used)
    clear = observation.reference / math.sqrt(1 + observation.background_variance)
    baseline = np.exp(-(solution.parameters[count : count + len(terms)] @ terms).clip(-30, 30))
    moves = (stretch - settings.stretch) * observation.layout.wavenumber_per_cm + shift
    return Fit(
        ppm,
        covariance[:count, :count],
        np.exp((ppm @ gases.slopes * moves - ppm @ gases.values).clip(-30, 30)),
        baseline,
        -solution.residual,
        used,
        sensitivity(solution.design[:count], gases.values, clear * baseline),
        stretch,
        shift,
    )


def references(model: Model, count: int, stretch: float) -> References:
    """The model's `count` gases, degraded to its line shape."""
    rows = np.zeros((2, count, model.layout.size))
    for band, where in zip(model.depths, model.layout.slices, strict=True):
        rows[:, band.present, where] = band.degraded(model.shape, stretch)
    return References(*rows)


def absorbance(observation: Observation, max_absorbance: float) -> Absorbance:
    """Leave out points more than `max_absorbance` (base 10) above the clearest ones, and points with no light."""
    signal, reference = observation.signal, observation.reference
    lit = reference > _LIT * reference.max()
    ratio = np.where(lit, signal, 0) / np.where(lit, reference, 1)
    rank = ratio.size - 1 - np.count_nonzero(lit) // 20
    clearest = max(float(np.partition(ratio, rank)[rank]), 1e-30)
    keep = ratio > clearest * 10**-max_absorbance
    return Absorbance(-np.log(np.where(keep, ratio, 1)), keep * signal / observation.noise_shape(ratio))


def solve(measured: Absorbance, *rows: Floats) -> Solution:
    """Weighted least squares, Eq. D-8, with N⁻¹ the square of the weights."""
    design = np.concatenate(rows)
    design *= measured.weight
    target = measured.values * measured.weight
    normal_inverse = noise.inverse(design @ design.T)
    parameters = normal_inverse @ (design @ target)
    return Solution(parameters, design, normal_inverse, target - parameters @ design)


def solve_with_axis(
    observation: Observation, measured: Absorbance, gases: References, terms: Floats, settings: FitSettings
) -> tuple[Solution, float, float]:
    """Solve, then again with the slope of the fitted absorbance as a component. Also gives the stretch and shift."""
    first = solve(measured, gases.values, terms)
    levers = axis.levers(observation, settings)
    slope = first.parameters[: len(gases.values)] @ gases.slopes
    if not (len(levers) and axis.is_determined(observation, slope * measured.weight, first.residual)):
        return first, settings.stretch, 0.0
    second = solve(measured, gases.values, terms, -slope * levers)
    stretch, shift = axis.split(settings, second.parameters[-len(levers) :])
    return second, settings.stretch + stretch, shift


def sensitivity(response: Floats, gases: Floats, light: Floats) -> Floats:
    """The size of each row of `response`, over that of the gas alone in `light`."""
    unshaded = np.square(gases) @ np.square(light)
    share: Floats = np.einsum("ij,ij->i", response, response) / (unshaded + 1e-200)
    return np.sqrt(share)
