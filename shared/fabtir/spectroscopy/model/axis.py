"""The error of a scan's wavenumber axis: a feature at ν shows at ν (1 + stretch) + shift."""

import math

import numpy as np

from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.model import noise
from fabtir.spectroscopy.observation import FitSettings, Observation

MAX_STRETCH = 2e-3
_PRECISION = 0.1  # of the resolution: an axis error known no better than this is not fitted
_MAX_CANDIDATES = 200


def levers(observation: Observation, settings: FitSettings) -> Floats:
    """How far each fitted term moves each point."""
    wavenumber = observation.layout.wavenumber_per_cm
    if settings.axis_fit == "stretch":
        return wavenumber[None]
    rows = {"shift": [wavenumber**0], "both": [wavenumber, wavenumber**0], "none": []}[
        settings.axis_fit
    ]
    return np.array(rows).reshape(-1, wavenumber.size)


def split(settings: FitSettings, terms: Floats) -> tuple[float, float]:
    """The stretch and the shift among the fitted `terms`."""
    if not terms.size:
        return 0.0, 0.0
    return (
        0.0 if settings.axis_fit == "shift" else float(terms[0]),
        0.0 if settings.axis_fit == "stretch" else float(terms[-1]),
    )


def turn(observation: Observation, stretch: float, shift_per_cm: float) -> float:
    """The largest phase, in radians, that this error puts on the interferogram's far end."""
    low, high = observation.layout.span_per_cm
    move = max(abs(stretch * low + shift_per_cm), abs(stretch * high + shift_per_cm))
    return 2 * math.pi * observation.shape.max_opd_cm * move


def is_determined(observation: Observation, slopes: Floats, residual: Floats) -> bool:
    """With too little absorption a free axis would chase the noise, and bias small concentrations."""
    strength = float(slopes @ slopes)
    unexplained = float(residual @ residual) - float(slopes @ residual) ** 2 / (strength + 1e-200)
    variance = unexplained / residual.size * observation.points_per_resolution
    return variance < strength * (_PRECISION / observation.shape.max_opd_cm) ** 2


def search(observation: Observation, rows: Floats, stretch: float) -> float | None:
    """A stretch, too far from `stretch` for a fit to reach, at which `rows` of absorbance explain the scan far better.

    The search compares the absorbed share of the light, which stays bounded in black bands.
    """
    wavenumber, light = observation.layout.wavenumber_per_cm, observation.reference.clip(0)
    step = max(1 / turn(observation, 1.0, 0.0), 2 * MAX_STRETCH / _MAX_CANDIDATES)
    offsets = step * np.arange(
        math.ceil((-MAX_STRETCH - stretch) / step), (MAX_STRETCH - stretch) / step
    )
    if offsets.size < 3:
        return None
    ratio = observation.signal / np.maximum(light, 0.05 * light.max())
    design = rows * light
    normal_inverse = noise.inverse(design @ design.T)
    costs = []
    for offset in offsets:
        target = np.interp(wavenumber * (1 + offset), wavenumber, ratio) * light
        projection = design @ target
        costs.append(target @ target - projection @ normal_inverse @ projection)
    best, here = int(np.argmin(costs)), int(np.argmin(np.abs(offsets)))
    return (
        stretch + float(offsets[best])
        if abs(best - here) > 1 and costs[best] < 0.8 * costs[here]
        else None
    )
