"""Regions that have gone black. A dark baseline fits one as well as a gas does, and reads zero."""

import math
from dataclasses import replace

import numpy as np

from fabtir.analysis.doubts import with_gases
from fabtir.analysis.scene import Scene
from fabtir.analysis.verdict import MAX_SIGMA_PPM, in_order
from fabtir.methods import Method
from fabtir.spectroscopy.cls import least_squares
from fabtir.spectroscopy.observation import EngineFit
from fabtir.spectroscopy.outcome import Analysis, Concentration

# Of the background's light. Dirty optics lose less; below it, the gas itself may be the cause.
_BLACK = 0.05
_UNUSABLE = {"low_light", "saturated", "no_convergence"}
_AGREE_SIGMAS = 3.0


def check(analysis: Analysis, method: Method, scene: Scene, fit: EngineFit) -> Analysis:
    """Flag each gas that has little light where it absorbs, whatever the other regions have."""
    least_light = method.definition.analysis.min_light
    if fit.baseline.min() >= max(least_light, _BLACK):
        return analysis
    references = least_squares.references(scene.model, fit.ppm.size, scene.settings.stretch)
    weights = references.squares * np.square(scene.observation.reference)
    lights = weights @ fit.baseline / (weights.sum(axis=1) + 1e-300)
    gases = dict(analysis.gases)
    for (name, gas), light in zip(analysis.gases.items(), lights.tolist(), strict=True):
        if light < _BLACK:
            flags = in_order({*gas.flags, "saturated", "low_light"})
            gases[name] = replace(gas, sigma_ppm=MAX_SIGMA_PPM, flags=flags)
        elif light < least_light:
            gases[name] = replace(gas, flags=in_order({*gas.flags, "low_light"}))
    return with_gases(analysis, gases)


def from_window(window: Analysis, whole: Analysis, name: str) -> Concentration:
    """A gas's reading from its own regions, or from all of them if its own have gone dark.

    Part of a window can be black while a darker baseline fits the rest. So a reading that the whole
    fit contradicts takes the difference as a doubt, unless that fit is itself in doubt.
    """
    own = window.gases[name]
    own_flags = {*window.scan_flags, *own.flags}
    overall = whole.gases[name]
    overall_flags = {*whole.scan_flags, *overall.flags}
    if own_flags & _UNUSABLE:
        if overall_flags & _UNUSABLE <= {"saturated"}:
            return overall
        return replace(own, flags=in_order(own_flags))
    if "saturated" in overall_flags:
        return overall

    apart_ppm = abs(own.ppm - overall.ppm)
    allowed_ppm = _AGREE_SIGMAS * math.hypot(_fit_sigma_ppm(own), _fit_sigma_ppm(overall))
    if not overall_flags and apart_ppm > allowed_ppm:
        own = replace(own, model_sigma_ppm=math.hypot(own.model_sigma_ppm, apart_ppm))
    return replace(own, flags=in_order(own_flags))


def _fit_sigma_ppm(gas: Concentration) -> float:
    return math.hypot(gas.sigma_ppm, gas.model_sigma_ppm)
