"""Regions that have gone black, and readings from windows, which can do so unseen.

A dark baseline fits a black region as well as a gas does, and reads zero.
"""

import math
from dataclasses import replace

import numpy as np

from fabtir.analysis.doubts import with_gases
from fabtir.analysis.scene import Scene
from fabtir.analysis.verdict import MAX_SIGMA_PPM, in_order
from fabtir.methods import Method
from fabtir.spectroscopy.cls import least_squares
from fabtir.spectroscopy.observation import EngineFit, Observation
from fabtir.spectroscopy.outcome import Analysis, Concentration

# Of the background's light. Dirty optics lose less; below it, the gas itself may be the cause.
_BLACK = 0.05
# A transmittance. A region with no point as clear cannot tell a dark baseline from more gas.
_CLEAR = 0.8
_FEW_POINTS = 0.25  # of a region: nor can one of which CLS leaves out all but these
_FAR_BRIGHTER = 1.5  # than the scan, where a sound fit is within a few per cent
_MOSTLY = 0.5
_NARROW_PER_CM = 100.0  # one band can fill such a region
_DARKER = 0.8  # drift and dust seldom tilt a baseline so far
_UNUSABLE = {"low_light", "saturated", "no_convergence"}
_SPOILT = {"residual", "no_convergence"}
_FAULTS = {"changing", "zero_offset", "line_shape", "cell_state"}  # which reach every window
_AGREE_SIGMAS = 3.0


def check(analysis: Analysis, method: Method, scene: Scene, fit: EngineFit) -> Analysis:
    """Flag each gas that has little light where it absorbs, whatever the other regions have."""
    least_light = method.definition.analysis.min_light
    is_covered = np.zeros(fit.baseline.size, bool)  # the points of regions with no clear part
    is_darker = is_covered.copy()
    for where in scene.observation.layout.region_slices:
        used_share = np.count_nonzero(fit.used[where]) / (where.stop - where.start)
        if np.maximum.reduce(fit.transmittance[where]) < _CLEAR or used_share < _FEW_POINTS:
            is_covered[where] = True
            is_darker[where] = _is_darker_than_fitted(scene.observation, fit, where)
        if (where.stop - where.start) * scene.observation.layout.step_per_cm < _NARROW_PER_CM:
            is_darker[where] |= _is_darker_than_the_rest(fit, where)
    is_bright = np.minimum.reduce(fit.baseline) >= max(least_light, _BLACK)
    if is_bright and not np.count_nonzero(is_darker):
        return analysis

    references = least_squares.references(scene.model, fit.ppm.size, scene.settings.stretch)
    weights = references.squares * np.square(scene.observation.reference)
    weights /= weights.sum(axis=1, keepdims=True) + 1e-300
    gases = dict(analysis.gases)
    for (name, gas), weight in zip(analysis.gases.items(), weights, strict=True):
        light = weight @ fit.baseline
        is_dim = light < least_light
        may_be_gas = is_dim and weight @ is_covered > _MOSTLY
        if light < _BLACK or may_be_gas or weight @ is_darker > _MOSTLY:
            flags = in_order({*gas.flags, "saturated", "low_light"})
            gases[name] = replace(gas, sigma_ppm=MAX_SIGMA_PPM, flags=flags)
        elif is_dim:
            gases[name] = replace(gas, flags=in_order({*gas.flags, "low_light"}))
    return with_gases(analysis, gases)


def _is_darker_than_fitted(observation: Observation, fit: EngineFit, where: slice) -> bool:
    """Whether the points that CLS left out of a region belie what it made of the few others."""
    left_out = fit.used[where] == 0
    fitted = (observation.reference * fit.baseline * fit.transmittance)[where][left_out]
    seen = observation.signal[where][left_out]
    return bool(fitted.sum() > _FAR_BRIGHTER * np.abs(seen).sum())


def _is_darker_than_the_rest(fit: EngineFit, where: slice) -> bool:
    """Whether a region that is partly black has a baseline well under that of the other regions.

    Gas that was far denser for a part of the scan takes its share of the light from the whole
    region, and the baseline then stands in for it.
    """
    if fit.transmittance[where].min() >= _BLACK:
        return False
    others = np.delete(fit.baseline, where)
    brightest = float(others.max()) if others.size else 1.0
    return bool(fit.baseline[where].min() < _DARKER * brightest)


def from_window(window: Analysis, whole: Analysis, name: str, *, can_vouch: bool) -> Concentration:
    """A gas's reading from its own regions, or from all of them if its own have gone dark.

    A window keeps clear of gases that spoil the whole fit. It does not keep clear of a fault of the
    instrument or the sample, and has less to see one by. So it takes over the whole fit's doubts,
    and its distance from that fit, unless these are put down to a misfit alone and it has enough
    points to show that it fits: `can_vouch`.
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

    faults = overall_flags & _FAULTS
    is_spoilt = bool(overall_flags & _SPOILT)
    if is_spoilt and can_vouch and not faults:
        return replace(own, flags=in_order(own_flags))

    model_sigma_ppm = max(own.model_sigma_ppm, overall.model_sigma_ppm)
    apart_ppm = abs(own.ppm - overall.ppm)
    if apart_ppm > _AGREE_SIGMAS * math.hypot(_fit_sigma_ppm(own), overall.sigma_ppm):
        model_sigma_ppm = math.hypot(model_sigma_ppm, apart_ppm)
    flags = in_order(own_flags | faults | (overall_flags & {"residual"}))
    return replace(own, model_sigma_ppm=model_sigma_ppm, flags=flags)


def _fit_sigma_ppm(gas: Concentration) -> float:
    return math.hypot(gas.sigma_ppm, gas.model_sigma_ppm)
