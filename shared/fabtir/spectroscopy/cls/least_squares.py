"""The arithmetic of classical least squares on absorbance: Appendix D of SEMATECH's FTIR protocol.

The protocol's reduced absorptivity times L p / T (Eqs. D-3, D-4) is a row of `design`, so the scaling factors come
out in ppm. Absorbance is base e here, which changes no result.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.model import axis, noise
from fabtir.spectroscopy.model.transmittance import Model
from fabtir.spectroscopy.observation import FitSettings, Observation

_LIT = 0.02  # of the background's peak in the regions


@dataclass(frozen=True, eq=False)
class References:
    """Absorbance per ppm at the observation's points, one gas a row, and its derivative by wavenumber."""

    values: Floats
    slopes: Floats

    @cached_property
    def squares(self) -> Floats:
        return np.square(self.values)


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

    def less(self, part: Floats) -> "Solution":
        """The solution with the weighted `part` taken out of the absorbance."""
        change = self.normal_inverse @ (self.design @ part)
        residual = self.residual - part + change @ self.design
        return Solution(self.parameters - change, self.design, self.normal_inverse, residual)


@lru_cache(maxsize=1)  # scans in a steady cell share their model
def references(model: Model, count: int, stretch: float) -> References:
    """The model's `count` gases, degraded to its line shape. The arrays are shared: do not change them."""
    if len(model.depths) == 1 and model.depths[0].present.size == count:
        return References(*model.depths[0].degraded(model.shape, stretch).astype(np.float64))
    rows = np.zeros((2, count, model.layout.size))
    for band, where in zip(model.depths, model.layout.slices, strict=True):
        rows[:, band.present, where] = band.degraded(model.shape, stretch)
    return References(*rows)


def absorbance(observation: Observation, max_absorbance: float) -> Absorbance:
    """Leave out points more than `max_absorbance` (base 10) above the clearest ones, and points with no light."""
    signal, reference = observation.signal, observation.reference
    lit = reference > _LIT * reference.max()
    ratio = np.divide(signal, reference, out=np.zeros(signal.size), where=lit)
    ranked, rank = ratio.astype(np.float32), ratio.size - 1 - np.count_nonzero(lit) // 20
    ranked.partition(rank)
    least = max(float(ranked[rank]), 1e-30) * 10**-max_absorbance
    return Absorbance(
        -np.log(np.maximum(ratio, least)), signal / observation.noise_shape(ratio) * (ratio > least)
    )


def solve(measured: Absorbance, *rows: Floats) -> Solution:
    """Weighted least squares, Eq. D-8, with N⁻¹ the square of the weights."""
    design = np.concatenate(rows)
    design *= measured.weight
    target = measured.values * measured.weight
    normal_inverse = noise.inverse(design @ design.T)
    parameters = normal_inverse @ (design @ target)
    return Solution(parameters, design, normal_inverse, target - parameters @ design)


def solve_with_axis(
    observation: Observation,
    measured: Absorbance,
    gases: References,
    terms: Floats,
    settings: FitSettings,
) -> tuple[Solution, float, float]:
    """Solve, then again with the slope of the fitted absorbance as a component. Also gives the stretch and shift."""
    first = solve(measured, gases.values, terms)
    levers = axis.levers(observation, settings)
    slope = first.parameters[: len(gases.values)] @ gases.slopes
    if not (
        len(levers) and axis.is_determined(observation, slope * measured.weight, first.residual)
    ):
        return first, settings.stretch, 0.0
    second = solve(measured, gases.values, terms, -slope * levers)
    stretch, shift = axis.split(settings, second.parameters[-len(levers) :])
    return second, settings.stretch + stretch, shift


def sensitivity(response: Floats, gases: References, light: Floats) -> Floats:
    """The size of each row of `response`, over that of the gas alone in `light`."""
    unshaded = gases.squares @ np.square(light)
    share: Floats = np.vecdot(response, response) / (unshaded + 1e-200)
    return np.sqrt(share)
