"""The arithmetic of classical least squares on absorbance: Appendix D of SEMATECH's protocol.

The protocol's reduced absorptivity times L p / T (Eqs. D-3, D-4) is a row of `design`, so the
scaling factors come out in ppm. Absorbance is base e here, which changes no result.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.model import axis, noise
from fabtir.spectroscopy.model.transmittance import FitState, Model
from fabtir.spectroscopy.observation import FitSettings, Observation

# Of the background's peak in the regions. With less light a ratio is mostly noise.
_LIT = 0.02
# The clearest one point in so many stands for a clear cell. The very clearest would be noise.
_CLEAREST_ONE_IN = 20


@dataclass(frozen=True, eq=False)
class References:
    """Absorbance per ppm at the scan's points, one gas a row, and its slope by wavenumber."""

    values: Floats
    slopes: Floats

    @cached_property
    def squares(self) -> Floats:
        return np.square(self.values)


@dataclass(frozen=True, eq=False)
class Absorbance:
    """A scan as CLS takes it."""

    values: Floats
    weight: Floats  # the inverse of each point's noise, and 0 where it is left out

    def less(self, offset: Floats) -> "Absorbance":
        """The scan with `offset` taken out, and its weights as they were."""
        return Absorbance(self.values - offset, self.weight)


@dataclass(frozen=True, eq=False)
class Solution:
    """A weighted least-squares solution: Eqs. D-8 and D-9."""

    parameters: Floats  # the gases, the baseline terms, and then the axis terms if any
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
    """Protocol A's references: the model's `count` gases, degraded to its line shape.

    The arrays are shared, so do not change them.
    """
    if len(model.depths) == 1 and model.depths[0].present.size == count:
        return References(*model.depths[0].degraded(model.shape, stretch).astype(np.float64))
    rows = np.zeros((2, count, model.layout.size))
    for depths, where in zip(model.depths, model.layout.slices, strict=True):
        rows[:, depths.present, where] = depths.degraded(model.shape, stretch)
    return References(*rows)


def absorbance(observation: Observation, max_absorbance: float) -> Absorbance:
    """A scan as weighted absorbance.

    Points more than `max_absorbance` (base 10) above the clearest ones are left out, and so are
    points with no light.
    """
    signal = observation.signal
    reference = observation.reference
    lit = reference > _LIT * reference.max()
    ratio = np.divide(signal, reference, out=np.zeros(signal.size), where=lit)

    rank = ratio.size - 1 - np.count_nonzero(lit) // _CLEAREST_ONE_IN
    ranked = ratio.astype(np.float32)
    ranked.partition(rank)
    clear = max(float(ranked[rank]), 1e-30)
    least = clear * 10**-max_absorbance

    weight = signal / observation.noise_shape(ratio) * (ratio > least)
    return Absorbance(-np.log(np.maximum(ratio, least)), weight)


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
) -> FitState:
    """Solve for the gases; and if the scan determines the axis, again for them and the axis.

    An error of the axis enters as one more component: the slope of the fitted absorbance.
    """
    count = len(gases.values)
    first = solve(measured, gases.values, terms)
    levers = axis.levers(observation, settings)
    slope = first.parameters[:count] @ gases.slopes
    if len(levers) and axis.is_determined(observation, slope * measured.weight, first.residual):
        second = solve(measured, gases.values, terms, -slope * levers)
        stretch, shift_per_cm = axis.split(settings, second.parameters[-len(levers) :])
        return FitState(second.parameters[:count], settings.stretch + stretch, shift_per_cm)
    return FitState(first.parameters[:count], settings.stretch)


def sensitivity(response: Floats, gases: References, light: Floats) -> Floats:
    """The size of each row of `response`, over that of the gas alone in `light`."""
    unshaded = gases.squares @ np.square(light)
    share: Floats = np.vecdot(response, response) / (unshaded + 1e-200)
    return np.sqrt(share)
