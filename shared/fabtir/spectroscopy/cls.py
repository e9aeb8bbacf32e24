"""Classical least squares on absorbance: Appendix D of SEMATECH's FTIR protocol.

The protocol's reduced absorptivity times L p / T (Eqs. D-3, D-4) is a row of `design`, so the scaling factors come
out in ppm. Absorbance is base e here, which changes no result.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fabtir.spectroscopy import noise
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.observation import Fit, FitSettings, Observation
from fabtir.spectroscopy.regions import baseline_terms
from fabtir.spectroscopy.tables import BandDepths

_LIT = 0.02  # of the background's peak in the regions
_AXIS_PRECISION = 0.05  # of the resolution: an axis error known no better than this is not fitted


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


def fit(observation: Observation, depths: Sequence[BandDepths], count: int, settings: FitSettings) -> Fit:
    """Fit `count` gases, each with its reference degraded to the instrument's line shape."""
    return fit_references(observation, references(observation, depths, count, settings.stretch), settings)


def fit_references(observation: Observation, gases: Floats, settings: FitSettings) -> Fit:
    """Fit rows of absorbance (base e) per ppm at the observation's points."""
    measured = absorbance(observation, settings.max_absorbance)
    terms = baseline_terms(observation.layout, settings.baseline_orders)
    solution, stretch, shift = solve_with_axis(observation, measured, gases, terms, settings)
    count, used = len(gases), (measured.weight > 0).astype(np.float64)
    ppm = solution.parameters[:count]
    covariance = noise.covariance(observation, solution.design, solution.normal_inverse, solution.residual, used)
    clear = observation.reference / math.sqrt(1 + observation.background_variance)
    baseline = np.exp(-np.clip(solution.parameters[count : count + len(terms)] @ terms, -30, 30))
    depth = ppm @ gases
    return Fit(
        ppm,
        covariance[:count, :count],
        np.exp(-np.clip(depth, -30, 30)),
        baseline,
        -solution.residual,
        used,
        sensitivity(solution.design[:count], gases, clear * baseline),
        stretch,
        shift,
    )


def references(observation: Observation, depths: Sequence[BandDepths], count: int, stretch: float) -> Floats:
    """Each gas's absorbance per ppm at the observation's points, one a row."""
    rows = np.zeros((count, observation.signal.size))
    for band, where in zip(depths, observation.layout.slices, strict=True):
        rows[band.present, where] = band.degraded(observation.shape, stretch)
    return rows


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
    observation: Observation, measured: Absorbance, gases: Floats, terms: Floats, settings: FitSettings
) -> tuple[Solution, float, float]:
    """Solve, then again with the slope of the fitted absorbance as a component. Also gives the stretch and shift."""
    first = solve(measured, gases, terms)
    levers = axis_levers(observation, settings)
    if not len(levers):
        return first, settings.stretch, 0.0
    slope = _slope(observation, first.parameters[: len(gases)] @ gases)
    if not axis_is_determined(observation, slope * measured.weight, first.residual):
        return first, settings.stretch, 0.0
    second = solve(measured, gases, terms, -slope * levers)
    stretch, shift = axis_step(settings, second.parameters[-len(levers) :])
    return second, settings.stretch + stretch, shift


def axis_levers(observation: Observation, settings: FitSettings) -> Floats:
    """How far each fitted axis term moves each point."""
    wavenumber = observation.layout.wavenumber_per_cm
    if settings.axis_fit == "stretch":
        return wavenumber[None]
    rows = {"shift": [wavenumber**0], "both": [wavenumber, wavenumber**0], "none": []}[settings.axis_fit]
    return np.array(rows).reshape(-1, wavenumber.size)


def axis_step(settings: FitSettings, terms: Floats) -> tuple[float, float]:
    """The stretch and the shift among the fitted axis `terms`."""
    if not terms.size:
        return 0.0, 0.0
    return (
        0.0 if settings.axis_fit == "shift" else float(terms[0]),
        0.0 if settings.axis_fit == "stretch" else float(terms[-1]),
    )


def axis_is_determined(observation: Observation, slope: Floats, residual: Floats) -> bool:
    """With too little absorption a free axis would chase the noise, and bias small concentrations."""
    oversampling = 1 / (observation.shape.max_opd_cm * observation.layout.bands[0].points.step_per_cm)
    variance = float(residual @ residual) / residual.size * oversampling
    return variance < float(slope @ slope) * (_AXIS_PRECISION / observation.shape.max_opd_cm) ** 2


def sensitivity(response: Floats, gases: Floats, light: Floats) -> Floats:
    """The size of each row of `response`, over that of the gas alone in `light`."""
    unshaded = np.square(gases) @ np.square(light)
    return np.sqrt(np.einsum("ij,ij->i", response, response) / (unshaded + 1e-200))


def _slope(observation: Observation, values: Floats) -> Floats:
    """A five-point derivative by wavenumber."""
    slope = np.zeros(values.size)
    for band, where in zip(observation.layout.bands, observation.layout.slices, strict=True):
        stencil = np.array([-1, 8, 0, -8, 1]) / (12 * band.points.step_per_cm)
        slope[where][2:-2] = np.convolve(values[where], stencil, "valid")
    return slope
