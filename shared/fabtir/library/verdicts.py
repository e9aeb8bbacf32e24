"""The result of comparing two references, and the verdict on each of its figures."""

import math
from dataclasses import dataclass

from fabtir.library.limits import AuditFinding, AuditLimits
from fabtir.spectroscopy.data import Apodization

# How near a wrong scale must be to a telling factor for that to be named as the likely cause.
_NEAR_POWER_OF_TEN = 0.15  # in log₁₀, so within a factor of 1.4
_NEAR_LN_10 = 0.1  # in ln, so within about 10 %
_SHIFT_OVER_WIDTH = 0.1  # a wider line shape fixes the shift less well, so its limit grows


@dataclass(frozen=True)
class Comparison:
    """How a first reference differs from a second. See docs/references.md."""

    gas: str
    scale: float  # the first reference's absorptivity over the second's
    shift_per_cm: float  # the first's wavenumbers minus the second's
    # The line shape that makes the second look like the first; None if the first is as sharp.
    effective_resolution_per_cm: float | None
    effective_apodization: Apodization | None
    effective_width_per_cm: float | None  # full width at half height
    stated_resolution_per_cm: float | None
    smoothed: bool | None  # None: it cannot be told
    residual: float  # rms misfit, as a fraction of the rms of the bands
    range_per_cm: tuple[float, float]
    temperature_k: float
    pressure_kpa: float
    modelled: bool  # whether either one is
    findings: tuple[AuditFinding, ...] = ()


def judge(
    comparison: Comparison, same_conditions: bool, model_uncertainty: float, limits: AuditLimits
) -> tuple[AuditFinding, ...]:
    """The findings on a comparison's scale, shift, shape and smoothing.

    `same_conditions` says that the second reference is known at the first's temperature and
    pressure. `model_uncertainty` is one standard deviation of the scale of those that are modelled.
    """
    # Another temperature or a model moves and reshapes bands, and neither is the reference's fault.
    over_limit = False if same_conditions and not comparison.modelled else None
    findings = [
        _scale(comparison.scale, limits.scale_tolerance + 2 * model_uncertainty),
        _shift(comparison, limits, over_limit),
        _shape(comparison.residual, limits, over_limit),
        _smoothing(comparison),
    ]
    if not same_conditions:
        conditions = f"{comparison.temperature_k:g} K and {comparison.pressure_kpa:.4g} kPa"
        detail = f"the other reference was not recorded near {conditions}"
        findings.append(AuditFinding("conditions", None, detail))
    if comparison.modelled:
        findings.append(AuditFinding("modelled", None, "one of the two is modelled, not measured"))
    return tuple(findings)


def _scale(scale: float, tolerance: float) -> AuditFinding:
    agrees = 1 / (1 + tolerance) <= scale <= 1 + tolerance
    detail = (
        f"the absorptivity is {scale:.4g} times the other's; "
        f"the limit is {tolerance:.0%} either way"
    )
    if not agrees:
        power = round(math.log10(scale))
        if power != 0 and abs(math.log10(scale) - power) < _NEAR_POWER_OF_TEN:
            factor = 10 ** abs(power)
            detail += f". A factor of {factor} suggests a mislabelled concentration or path"
        elif abs(abs(math.log(scale)) - math.log(math.log(10))) < _NEAR_LN_10:
            detail += ". A factor of 2.3 suggests that base e and base 10 were confused"
    return AuditFinding("scale", agrees, detail)


def _shift(comparison: Comparison, limits: AuditLimits, over_limit: bool | None) -> AuditFinding:
    shift_per_cm = comparison.shift_per_cm
    width_per_cm = comparison.effective_width_per_cm or 0
    limit = max(limits.shift_tolerance_per_cm, _SHIFT_OVER_WIDTH * width_per_cm)
    detail = f"the axis is shifted by {shift_per_cm:+.3f} cm-1; the limit is {limit:.2g}"
    return AuditFinding("shift", True if abs(shift_per_cm) <= limit else over_limit, detail)


def _shape(residual: float, limits: AuditLimits, over_limit: bool | None) -> AuditFinding:
    limit = limits.max_residual
    detail = f"{residual:.1%} of the bands is left unexplained; the limit is {limit:.0%}"
    return AuditFinding("shape", True if residual <= limit else over_limit, detail)


def _smoothing(comparison: Comparison) -> AuditFinding:
    passed = None if comparison.smoothed is None else not comparison.smoothed
    return AuditFinding("smoothing", passed, _smoothing_detail(comparison))


def _smoothing_detail(comparison: Comparison) -> str:
    if comparison.smoothed is None:
        return "it takes a sharper reference at the same temperature and pressure to tell"
    if comparison.effective_resolution_per_cm is None:
        return "it is as sharp as the other reference"
    found = (
        f"it looks like {comparison.effective_resolution_per_cm:.3g} cm-1 "
        f"with {comparison.effective_apodization} apodization"
    )
    if not comparison.smoothed:
        return found
    stated_per_cm = comparison.stated_resolution_per_cm
    if stated_per_cm is None:
        return (
            f"{found}, blunter than its point spacing suggests: it was smoothed or zero-filled; "
            "state its resolution"
        )
    return f"{found}, blunter than the stated {stated_per_cm:g} cm-1: it was probably smoothed"
