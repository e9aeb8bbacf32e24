"""The error of a scan's wavenumber axis: a feature at ν shows at ν (1 + stretch) + shift."""

import math

import numpy as np

from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.model import noise
from fabtir.spectroscopy.observation import FitSettings, Observation

# 2 cm⁻¹ at 1,000 cm⁻¹. A wider bound gives the search more chances to match the wrong lines.
MAX_STRETCH = 2e-3
_PRECISION = 0.1  # of the resolution: an axis error known no better than this is not fitted
_MAX_CANDIDATES = 200  # bounds the search's time at high resolution
# Of the background's peak: the least that the signal is divided by, lest noise pass for light.
_LEAST_LIGHT = 0.05
# Of the present cost. A candidate costs a second fit, so it must promise a clear gain.
_FAR_BETTER = 0.8


def levers(observation: Observation, settings: FitSettings) -> Floats:
    """How far each fitted term moves each point: one row for the stretch, one for the shift."""
    wavenumber = observation.layout.wavenumber_per_cm
    if settings.axis_fit == "stretch":
        return wavenumber[None]
    if settings.axis_fit == "shift":
        return np.ones_like(wavenumber)[None]
    if settings.axis_fit == "both":
        return np.array([wavenumber, np.ones_like(wavenumber)])
    return np.empty((0, wavenumber.size))


def split(settings: FitSettings, terms: Floats) -> tuple[float, float]:
    """The stretch and the shift among the fitted `terms`."""
    if not terms.size:
        return 0.0, 0.0
    stretch = 0.0 if settings.axis_fit == "shift" else float(terms[0])
    shift_per_cm = 0.0 if settings.axis_fit == "stretch" else float(terms[-1])
    return stretch, shift_per_cm


def bounded(stretch: float) -> float:
    """The nearest stretch within ± `MAX_STRETCH`."""
    return min(max(stretch, -MAX_STRETCH), MAX_STRETCH)


def turn(observation: Observation, stretch: float, shift_per_cm: float) -> float:
    """The largest phase, in radians, that this error puts on the interferogram's far end."""
    low, high = observation.layout.span_per_cm
    move = max(abs(stretch * low + shift_per_cm), abs(stretch * high + shift_per_cm))
    return 2 * math.pi * observation.shape.max_opd_cm * move


def is_determined(observation: Observation, slopes: Floats, residual: Floats) -> bool:
    """Whether the scan fixes a shift well enough for the axis to be fitted.

    With too little absorption a free axis would chase the noise, and bias small concentrations.
    `slopes` is the model's derivative by wavenumber, weighted as `residual` is.
    """
    strength = float(slopes @ slopes)
    explained = float(slopes @ residual) ** 2 / (strength + 1e-200)
    unexplained = float(residual @ residual) - explained
    # Points within one resolution element share their noise, so they count as one.
    variance = unexplained / residual.size * observation.points_per_resolution
    return variance < strength * (_PRECISION / observation.shape.max_opd_cm) ** 2


def search(observation: Observation, rows: Floats, stretch: float) -> float | None:
    """A stretch at which `rows` of absorbance explain the scan far better, if there is one.

    Only one that is too far from `stretch` for a fit to reach is given. The search compares the
    absorbed share of the light, which stays bounded in black bands.
    """
    wavenumber = observation.layout.wavenumber_per_cm
    light = observation.reference.clip(0)
    one_radian = 1 / turn(observation, 1.0, 0.0)
    step = max(one_radian, 2 * MAX_STRETCH / _MAX_CANDIDATES)
    first = math.ceil((-MAX_STRETCH - stretch) / step)
    offsets = step * np.arange(first, (MAX_STRETCH - stretch) / step)
    if offsets.size < 3:  # then none is further off than the next one
        return None

    ratio = observation.signal / np.maximum(light, _LEAST_LIGHT * light.max())
    design = rows * light
    normal_inverse = noise.inverse(design @ design.T)
    costs = []
    for offset in offsets:
        target = np.interp(wavenumber * (1 + offset), wavenumber, ratio) * light
        projection = design @ target
        costs.append(target @ target - projection @ normal_inverse @ projection)

    best = int(np.argmin(costs))
    here = int(np.argmin(np.abs(offsets)))
    if abs(best - here) > 1 and costs[best] < _FAR_BETTER * costs[here]:
        return stretch + float(offsets[best])
    return None
