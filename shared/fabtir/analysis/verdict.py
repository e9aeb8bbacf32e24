"""From an engine's fit to a result: uncertainties, detection limits and flags."""

import math
from collections.abc import Set
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy  # which loads `ndimage` on first use; a clean scan needs none

from fabtir.methods import Method, revisions
from fabtir.spectroscopy.absorption.extrapolation import uncertainty_at
from fabtir.spectroscopy.data import Absorber, Floats
from fabtir.spectroscopy.model import noise
from fabtir.spectroscopy.observation import CellState, EngineFit, Observation
from fabtir.spectroscopy.outcome import Analysis, Concentration
from fabtir.spectroscopy.rough import scatter

FLAGS = {
    "residual": (
        "the fit leaves more than noise: a gas is missing, or a reference or the line shape is off"
    ),
    "no_convergence": "the fit did not settle, so its concentrations are not to be trusted",
    "saturated": "the gas has no unsaturated signal left; use a shorter cell or a weaker band",
    "reference_range": (
        "the gas's references do not reach the cell's temperature, pressure, resolution or level"
    ),
    "biased": (
        "the chosen kind of CLS reads over 1 % off: Beer's law fails at this level, "
        "or another gas interferes"
    ),
    "low_light": "little light reaches the detector; check the source, the windows and the mirrors",
    "clipped": "the interferogram or its background is clipped; lower the gain",
    "background": "the background holds this gas, so it reads low; purge the cell and take another",
    "purge_gas": (
        "the instrument's purge holds so much of this gas that a change in it would spoil the "
        "reading; dry the purge, or take backgrounds more often"
    ),
    "cell_state": (
        "water's lines do not match the cell's stated temperature or pressure; "
        "check the heater, the filter and the gauges"
    ),
    "changing": "the gas changed during the scan, which bends strong bands; co-add fewer sweeps",
    "zero_offset": (
        "light that the gas does not absorb, stray or from a hot cell's glow, lifts strong bands; "
        "run fabtir characterize"
    ),
    "line_shape": "the instrument's line shape is not the method's; run fabtir characterize",
}
"""Every flag, with its meaning and its remedy."""

DETECTION_SIGMAS = 3.0  # the usual convention
MAX_SIGMA_PPM = 1e6  # the pure gas, which says that nothing is known
# Caps the noise that is read from a residual, so that a dense misfit cannot pass for noise.
_MAX_OVER_DARK_NOISE = 2.0
_MAX_NOISE = 0.02  # of the light: with a signal under 50 times the noise, the light counts as low
# A gas is saturated if under `_BLACK` of its response in an empty cell is left, or under `_SHADED`
# with noise over `_IMPRECISE` of its reading. Higher shares would flag more readings that are good.
_BLACK = 1e-3
_SHADED = 0.05
_IMPRECISE = 0.02
_SPILL = 0.01  # of an error in a strong band reaches the clear parts, through the baseline
_ERROR_REACH = 2  # resolution elements over which the line shape spreads a reference's error
# A reference's resolution over the scan's. It is not 1, since a stated resolution is nominal.
_COARSE = 1.15
_LIT = 0.1  # of the brightest point: in less light, noise alone makes peaks of absorbance
_LN10 = math.log(10)


class _Scales(NamedTuple):
    mean_light: float
    background_variance: float  # over the scan's, at the scan's light
    to_absorbance: float  # turns noise in the signal into absorbance in a clear part


def judge(
    method: Method,
    engine: str,
    observation: Observation,
    fit: EngineFit,
    peak_per_ppm: Floats,
    cell: CellState,
    *,
    of_whole_scan: bool = True,
) -> Analysis:
    """Turn an engine's fit into a result: each gas's uncertainty, detection limit and flags.

    `peak_per_ppm` is each gas's greatest optical depth at full resolution; it decides whether a
    saturated gas still has an upper bound. See docs/mathematics.md, "Uncertainty". Without
    `of_whole_scan` a misfit is not judged here, since the caller does that gas by gas.
    """
    settings = method.definition.analysis
    reference = observation.reference
    light = reference * fit.baseline
    mean_light, background_variance, to_absorbance = _scales(observation, fit)
    share_of_light = float(light @ reference) / float(reference @ reference)

    # The noise and the residual are in units of the signal.
    level = noise_level(method, observation, fit)
    residual = _residual(fit)

    # The first test is cheap, and the second cannot hold without it.
    is_misfit = (
        of_whole_scan
        and residual > settings.residual_limit * level
        and _misfit(observation, fit, level, settings.model_tolerance) > settings.residual_limit
    )
    of_scan = {
        "residual": is_misfit or _has_peak(observation, fit, settings.max_residual_absorbance),
        "no_convergence": not fit.converged,
        "low_light": share_of_light < settings.min_light or level > _MAX_NOISE * mean_light,
        "clipped": observation.clipped,
    }

    # Exact where little absorbs, which is where it matters; elsewhere an upper bound.
    background_share = math.sqrt(background_variance / (1 + background_variance))
    out_of_range = _out_of_range(method, cell, observation.shape.max_opd_cm)
    gases = _concentrations(method, fit, peak_per_ppm, background_share, out_of_range, cell)
    scan_flags = in_order({flag for flag, is_raised in of_scan.items() if is_raised})
    of_gases = {flag for gas in gases.values() for flag in gas.flags}
    diagnostics = observation.diagnostics | {
        "stretch_ppm": ((1 + fit.stretch) / observation.axis_scale - 1) * 1e6,
        "shift_per_cm": fit.shift_per_cm,
        "noise_rms": level * to_absorbance,
        "light": share_of_light,
    }
    return Analysis(
        gases=gases,
        flags=in_order({*scan_flags, *of_gases}),
        scan_flags=scan_flags,
        engine=engine,
        residual_rms=residual * to_absorbance,
        residual_ratio=residual / level,
        diagnostics=diagnostics,
    )


def in_order(flags: Set[str]) -> tuple[str, ...]:
    """`flags` in the order of `FLAGS`, which is the same in every result."""
    return tuple(flag for flag in FLAGS if flag in flags)


@lru_cache(maxsize=1)  # the verdict and the scrutiny both ask
def noise_level(method: Method, observation: Observation, fit: EngineFit) -> float:
    """The rms noise in units of the signal: as the method states it, or else as the scan shows."""
    stated = method.definition.analysis.noise_rms
    mean_light, _, to_absorbance = _scales(observation, fit)
    if stated is not None:
        level = stated / to_absorbance
    elif method.revision >= revisions.ROUGH:
        level = scatter.noise_level(observation, fit)
    else:
        most = _MAX_OVER_DARK_NOISE * (observation.dark_noise or math.inf)
        level = min(noise.estimate(observation, fit.residual, fit.used), most)
    return max(level, scatter.MIN_NOISE * mean_light)


def residual_rms(observation: Observation, fit: EngineFit) -> float:
    """What a fit leaves, as absorbance (base 10)."""
    return _residual(fit) * _scales(observation, fit).to_absorbance


def _residual(fit: EngineFit) -> float:
    """The same in units of the signal."""
    points = max(float(fit.used @ fit.used), 1.0)
    return math.sqrt(float(fit.residual @ fit.residual) / points)


@lru_cache(maxsize=1)
def _scales(observation: Observation, fit: EngineFit) -> _Scales:
    light = observation.reference * fit.baseline
    mean_light = math.sqrt(float(light @ light) / light.size) + 1e-100
    mean_baseline = float(np.add.reduce(fit.baseline)) / light.size
    background_variance = observation.background_variance * mean_baseline**2
    to_absorbance = math.sqrt(1 + background_variance) / (mean_light * _LN10)
    return _Scales(mean_light, background_variance, to_absorbance)


def _has_peak(observation: Observation, fit: EngineFit, max_absorbance: float | None) -> bool:
    """Calcmet's alarm: a peak of the residual over `max_absorbance`, among the well-lit points."""
    if max_absorbance is None:
        return False
    light = observation.reference * fit.baseline * fit.transmittance
    lit = (fit.used > 0) & (light > _LIT * light.max())
    unweighted = fit.residual * observation.noise_shape(fit.baseline * fit.transmittance)
    share = unweighted[lit] / light[lit]
    return bool(np.abs(share).max(initial=0.0) > max_absorbance * _LN10)


def _misfit(
    observation: Observation, fit: EngineFit, noise_level: float, tolerance: float
) -> float:
    """The residual's rms over what noise and an imperfect reference explain.

    No reference is exact, so each may be off by the share `tolerance` of what it absorbs. See
    docs/mathematics.md, "The second fit".
    """
    reach = round(_ERROR_REACH * observation.points_per_resolution)
    absorbed: Floats = scipy.ndimage.maximum_filter1d(np.abs(1 - fit.transmittance), 2 * reach + 1)
    absorbed += _SPILL * absorbed.max()
    model_error = tolerance * absorbed * observation.reference * fit.baseline
    allowed = noise_level**2 + np.square(model_error)
    points = max(float(fit.used.sum()), 1.0)
    return math.sqrt(float(np.sum(np.square(fit.residual) / allowed)) / points)


@lru_cache(maxsize=1)
def _out_of_range(method: Method, cell: CellState, max_opd_cm: float) -> tuple[bool, ...]:
    """For each gas, whether its references miss the cell's state or the scan's resolution."""
    found = []
    for absorber in method.absorbers.values():
        cold, hot = absorber.temperature_range_k
        thin, dense = absorber.pressure_range_kpa
        reaches_cell = cold <= cell.temperature_k <= hot and thin <= cell.pressure_kpa <= dense
        too_coarse = finest_resolution_per_cm(absorber) * max_opd_cm > _COARSE
        found.append(too_coarse or not reaches_cell)
    return tuple(found)


def finest_resolution_per_cm(absorber: Absorber) -> float:
    """Of a gas's references. It is 0 for a line list, or if one of them states none."""
    return min((section.resolution_per_cm or 0.0 for section in absorber.levels), default=0.0)


def _concentrations(
    method: Method,
    fit: EngineFit,
    peak_per_ppm: Floats,
    background_share: float,
    out_of_range: tuple[bool, ...],
    cell: CellState,
) -> dict[str, Concentration]:
    """Each gas's reading. `background_share` is the part of the noise from the background."""
    path_uncertainty = method.definition.cell.path_uncertainty
    rows = zip(
        method.absorbers.items(),
        fit.ppm.tolist(),
        fit.covariance.diagonal().tolist(),
        fit.sensitivity.tolist(),
        strict=True,
    )
    gases = {}
    for index, ((name, absorber), ppm, variance, sensitivity) in enumerate(rows):
        flags = [flag for gas, flag in fit.gas_flags if gas == index]
        noise_ppm = MAX_SIGMA_PPM
        if sensitivity:
            noise_ppm = min(math.sqrt(max(variance, 0.0)), MAX_SIGMA_PPM)
        limit_ppm = DETECTION_SIGMAS * noise_ppm

        sigma_ppm = noise_ppm
        is_black = sensitivity < _BLACK
        if is_black or (sensitivity < _SHADED and noise_ppm > _IMPRECISE * abs(ppm)):
            flags.append("saturated")
            # Unless the gas is merely shaded by another, any amount more would look the same.
            own_depth = (abs(ppm) + limit_ppm) * peak_per_ppm[index]
            if is_black or own_depth > 1:
                sigma_ppm = MAX_SIGMA_PPM
        if out_of_range[index] and "reference_range" not in flags:
            flags.append("reference_range")

        reference_uncertainty = absorber.relative_uncertainty
        if method.revision >= revisions.ROUGH:
            reference_uncertainty = uncertainty_at(absorber, cell.temperature_k)

        gases[name] = Concentration(
            ppm=ppm,
            sigma_ppm=sigma_ppm,
            detection_limit_ppm=limit_ppm,
            reference_sigma_ppm=abs(ppm) * reference_uncertainty,
            path_sigma_ppm=abs(ppm) * path_uncertainty,
            flags=tuple(flags),
            background_sigma_ppm=background_share * noise_ppm,
        )
    return gases
