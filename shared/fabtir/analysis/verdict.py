"""From an engine's fit to a result: uncertainties, detection limits and flags."""

import math
from functools import lru_cache

import numpy as np
from scipy.ndimage import maximum_filter1d

from fabtir.methods import Method
from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.model import noise
from fabtir.spectroscopy.observation import CellState, EngineFit, Observation
from fabtir.spectroscopy.outcome import Analysis, Concentration

FLAGS = {
    "residual": "the fit leaves more than noise: a gas is missing, or a reference or the line shape is off",
    "no_convergence": "the fit did not settle, so its concentrations are not to be trusted",
    "saturated": "the gas has no unsaturated signal left; use a shorter cell or a weaker band",
    "reference_range": "the gas's references do not reach the cell's temperature, pressure, resolution or level",
    "biased": "the chosen kind of CLS reads over 1 % off: Beer's law fails at this level, or another gas interferes",
    "low_light": "little light reaches the detector; check the source, the windows and the mirrors",
    "clipped": "the interferogram or its background is clipped; lower the gain",
}
"""Every flag, with its meaning."""

DETECTION_SIGMAS = 3.0
_MAX_SIGMA_PPM = 1e6
_MAX_OVER_DARK_NOISE = 2.0
_MIN_NOISE = 3e-7  # of the light: the rounding of single precision
_MAX_NOISE = 0.02  # of the light
_SHADED = 0.05  # of a gas's response in an empty cell
_SPILL = 0.01  # of an error in a strong band reaches the clear parts, through the baseline
_COARSE = 1.15  # a reference's resolution over the scan's
_BLACK = 1e-3
_LIT = 0.1
_LN10 = math.log(10)


def judge(
    method: Method,
    engine: str,
    seen: Observation,
    fit: EngineFit,
    peak_per_ppm: Floats,
    cell: CellState,
) -> Analysis:
    """`peak_per_ppm` is each gas's greatest optical depth at full resolution."""
    settings = method.definition.analysis
    light = seen.reference * fit.baseline
    points = max(float(fit.used @ fit.used), 1.0)
    mean_light = math.sqrt(float(light @ light) / light.size) + 1e-100
    background = seen.background_variance * (float(fit.baseline.sum()) / light.size) ** 2
    # Turns noise in the signal into absorbance in a clear part of the spectrum.
    to_absorbance = math.sqrt(1 + background) / (mean_light * _LN10)
    if settings.noise_rms is None:
        level = min(
            noise.estimate(seen, fit.residual, fit.used),
            _MAX_OVER_DARK_NOISE * (seen.dark_noise or math.inf),
        )
    else:
        level = settings.noise_rms / to_absorbance
    level = max(level, _MIN_NOISE * mean_light)
    residual = math.sqrt(float(fit.residual @ fit.residual) / points)
    share_of_light = float(light @ seen.reference) / float(seen.reference @ seen.reference)
    raised = {
        "residual": _has_peak(seen, fit, settings.max_residual_absorbance)
        or (
            residual > settings.residual_limit * level
            and _misfit(seen, fit, level, settings.model_tolerance) > settings.residual_limit
        ),
        "no_convergence": not fit.converged,
        "low_light": share_of_light < settings.min_light or level > _MAX_NOISE * mean_light,
        "clipped": seen.clipped,
    }
    # Exact where little absorbs, which is where it matters; elsewhere an upper bound.
    shared = math.sqrt(background / (1 + background))
    gases = _concentrations(
        method, fit, peak_per_ppm, shared, _out_of_range(method, cell, seen.shape.max_opd_cm)
    )
    of_gases = {flag for gas in gases.values() for flag in gas.flags}
    diagnostics = seen.diagnostics | {
        "stretch_ppm": ((1 + fit.stretch) / seen.axis_scale - 1) * 1e6,
        "shift_per_cm": fit.shift_per_cm,
        "noise_rms": level * to_absorbance,
        "light": share_of_light,
    }
    flags = tuple(flag for flag in FLAGS if raised.get(flag) or flag in of_gases)
    return Analysis(
        gases, flags, engine, residual * to_absorbance, residual / level, diagnostics=diagnostics
    )


def _has_peak(seen: Observation, fit: EngineFit, limit: float | None) -> bool:
    """Calcmet's alarm: a residual peak over `limit` in absorbance, among the points that get a tenth of the light."""
    if limit is None:
        return False
    light = seen.reference * fit.baseline * fit.transmittance
    lit = (fit.used > 0) & (light > _LIT * light.max())
    share = (fit.residual * seen.noise_shape(fit.baseline * fit.transmittance))[lit] / light[lit]
    return bool(np.abs(share).max(initial=0.0) > limit * _LN10)


def _misfit(seen: Observation, fit: EngineFit, level: float, tolerance: float) -> float:
    """Rms of the residual over what noise and an imperfect reference explain: no reference is exact."""
    reach = round(2 * seen.points_per_resolution)
    absorbed: Floats = maximum_filter1d(np.abs(1 - fit.transmittance), 2 * reach + 1)
    absorbed += _SPILL * absorbed.max()
    allowed = level**2 + np.square(tolerance * absorbed * seen.reference * fit.baseline)
    return math.sqrt(
        float(np.sum(np.square(fit.residual) / allowed)) / max(float(fit.used.sum()), 1.0)
    )


@lru_cache(maxsize=1)
def _out_of_range(method: Method, cell: CellState, max_opd_cm: float) -> tuple[bool, ...]:
    """For each gas, whether its references fall short of the cell's state or the scan's resolution."""
    _, temperature_k, pressure_kpa = cell
    found = []
    for absorber in method.absorbers.values():
        (cold, hot), (thin, dense) = absorber.temperature_range_k, absorber.pressure_range_kpa
        coarse = (
            min((level.resolution_per_cm or 0.0 for level in absorber.levels), default=0.0)
            * max_opd_cm
            > _COARSE
        )
        found.append(coarse or not (cold <= temperature_k <= hot and thin <= pressure_kpa <= dense))
    return tuple(found)


def _concentrations(
    method: Method,
    fit: EngineFit,
    peak_per_ppm: Floats,
    shared: float,
    out_of_range: tuple[bool, ...],
) -> dict[str, Concentration]:
    """`shared` is the part of the noise that the background brings."""
    columns = fit.ppm.tolist(), fit.covariance.diagonal().tolist(), fit.sensitivity.tolist()
    rows = zip(method.absorbers.items(), *columns, strict=True)
    gases = {}
    for index, ((name, absorber), ppm, variance, sensitivity) in enumerate(rows):
        flags = [flag for gas, flag in fit.gas_flags if gas == index]
        sigma = (
            min(math.sqrt(max(variance, 0.0)), _MAX_SIGMA_PPM) if sensitivity else _MAX_SIGMA_PPM
        )
        limit, unbounded = DETECTION_SIGMAS * sigma, False
        if sensitivity < _BLACK or (sensitivity < _SHADED and sigma > 0.02 * abs(ppm)):
            flags.append("saturated")
            # Unless the gas is merely shaded by another, any amount more would look the same.
            unbounded = sensitivity < _BLACK or (abs(ppm) + limit) * peak_per_ppm[index] > 1
        if out_of_range[index] and "reference_range" not in flags:
            flags.append("reference_range")
        gases[name] = Concentration(
            ppm,
            _MAX_SIGMA_PPM if unbounded else sigma,
            limit,
            abs(ppm) * absorber.relative_uncertainty,
            abs(ppm) * method.definition.cell.path_uncertainty,
            tuple(flags),
            shared * sigma,
        )
    return gases
