"""One reference against another: scale, wavenumber shift and effective resolution."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from fabtir.errors import InputError
from fabtir.library.absorbers import load_absorber
from fabtir.library.contents import gas_of
from fabtir.library.limits import AuditFinding, AuditLimits
from fabtir.library.reference import ReferenceFile
from fabtir.spectroscopy.absorption.degrade import check_size
from fabtir.spectroscopy.absorption.lines import ATMOSPHERE_KPA, REFERENCE_K
from fabtir.spectroscopy.absorption.matching import Matcher, ReferenceMatch
from fabtir.spectroscopy.absorption.measured import MeasuredAbsorber, resolution_per_cm
from fabtir.spectroscopy.data import Absorber, Apodization, CrossSection, Floats, Grid
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.resample import points_within

_WINDOW_PER_CM = 600.0  # one shift cannot describe a stretched axis over much more
_MARGIN_PER_CM = 60.0
_SHAPES: tuple[Apodization, ...] = ("boxcar", "norton-beer-medium", "triangular", "blackman-harris")
_CLEAR_GAIN = 0.8  # a freer model must bring the residual down to this share
_EXACT = 1e-3  # a residual that leaves nothing to explain
_SAME_TEMPERATURE_K = 6.0


@dataclass(frozen=True)
class Comparison:
    gas: str
    scale: float  # the first reference's absorptivity over the second's
    shift_per_cm: float  # the first's wavenumbers minus the second's
    # The line shape that makes the second look like the first; None if the first is at least as sharp.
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


def compare(
    file: ReferenceFile,
    against: Sequence[ReferenceFile],
    range_per_cm: tuple[float, float] | None = None,
    limits: AuditLimits | None = None,
) -> Comparison:
    """Compares over `range_per_cm`, or else the 600 cm⁻¹ that absorb most, at the conditions of `file`."""
    gas = gas_of([file, *against])
    first, second = load_absorber(gas, [file]), load_absorber(gas, against)
    try:
        return compare_absorbers(gas, first, second, range_per_cm, limits or AuditLimits())
    except InputError as error:
        raise InputError(
            f"{file.name} against {', '.join(each.name for each in against)}: {error}"
        ) from None


def compare_absorbers(
    gas: str,
    first: Absorber,
    second: Absorber,
    range_per_cm: tuple[float, float] | None,
    limits: AuditLimits,
) -> Comparison:
    own, other = _nearest_ambient(first.levels), _nearest_ambient(second.levels)
    measured = own or other
    temperature_k = measured.temperature_k if measured else REFERENCE_K
    # A pure gas's pressure is written as zero.
    pressure_kpa = (
        ATMOSPHERE_KPA
        if measured is None or measured.pressure_kpa is None
        else measured.pressure_kpa or 1.0
    )
    state = (temperature_k, pressure_kpa)
    spans = _common_spans(first, second, range_per_cm, state)
    step = min(first.feature_width_per_cm(*state), second.feature_width_per_cm(*state), 0.25)
    low, high = spans[0][0], spans[-1][1]
    check_size(8 * (high - low + 2 * _MARGIN_PER_CM) / step)
    grid = Grid(
        low - _MARGIN_PER_CM,
        step,
        fft.next_fast_len(int((high - low + 2 * _MARGIN_PER_CM) / step), real=True),
    )
    valid = np.zeros(grid.size)
    for span in spans:
        valid[points_within(grid, *span)] = 1

    def matcher(target: Absorber, section: CrossSection | None, source: Absorber) -> Matcher:
        column = section.column_per_cm2 if section else None
        return Matcher(
            grid,
            valid,
            _as_recorded(target, grid, state),
            source.cross_section(grid, *state),
            column,
        )

    stated = (
        LineShape(1 / resolution_per_cm(own), own.apodization or "norton-beer-medium")
        if own
        else None
    )
    best = _best_match(matcher(first, own, second), matcher(second, other, first), stated)
    # A line shape no wider than the second's own says nothing about the first's.
    shape = (
        best.shape
        if best.shape and 1 / best.shape.max_opd_cm > 1.2 * _finest_per_cm(second, state)
        else None
    )
    alike = _covers(second, state, _SAME_TEMPERATURE_K)
    result = Comparison(
        gas=gas,
        scale=best.scale,
        shift_per_cm=best.shift_per_cm,
        effective_resolution_per_cm=1 / shape.max_opd_cm if shape else None,
        effective_apodization=shape.apodization if shape else None,
        effective_width_per_cm=shape.fwhm_per_cm(0) if shape else None,
        stated_resolution_per_cm=own.resolution_per_cm if own else None,
        smoothed=_smoothed(shape, stated, _finest_per_cm(second, state), limits) if alike else None,
        residual=best.residual,
        range_per_cm=(low, high),
        temperature_k=temperature_k,
        pressure_kpa=pressure_kpa,
        modelled=first.modelled or second.modelled,
    )
    uncertainty = math.hypot(
        *(each.relative_uncertainty for each in (first, second) if each.modelled)
    )
    return replace(result, findings=_findings(result, alike, uncertainty, limits))


def _best_match(forward: Matcher, backward: Matcher, stated: LineShape | None) -> ReferenceMatch:
    """The plainest account that fits: as stated, blunter than stated, or sharper than the other reference."""
    best = min(forward.fit(stated), forward.fit(None), key=lambda match: match.residual)
    if best.residual < _EXACT:
        return best
    blurred = forward.fit_resolution(
        list(dict.fromkeys([stated.apodization, *_SHAPES])) if stated else _SHAPES
    )
    if blurred.residual < _CLEAR_GAIN * best.residual:
        best = blurred
    reverse = backward.fit_resolution(_SHAPES)
    if reverse.residual < _CLEAR_GAIN * best.residual:
        best = ReferenceMatch(1 / reverse.scale, -reverse.shift_per_cm, None, reverse.residual)
    return best


def _nearest_ambient(levels: Sequence[CrossSection]) -> CrossSection | None:
    def distance(section: CrossSection) -> float:
        pressure_kpa = ATMOSPHERE_KPA if section.pressure_kpa is None else section.pressure_kpa
        return abs(section.temperature_k - REFERENCE_K) + abs(pressure_kpa - ATMOSPHERE_KPA)

    return min(levels, key=distance, default=None)


def _as_recorded(absorber: Absorber, grid: Grid, state: tuple[float, float]) -> Floats:
    """With the apodization left in."""
    if absorber.levels:
        absorber = MeasuredAbsorber(
            [replace(section, apodization=None) for section in absorber.levels]
        )
    return absorber.cross_section(grid, *state)


def _finest_per_cm(absorber: Absorber, state: tuple[float, float]) -> float:
    """The finest resolution at which this reference still has something to show."""
    return min(
        map(resolution_per_cm, absorber.levels), default=absorber.feature_width_per_cm(*state)
    )


def _covers(absorber: Absorber, state: tuple[float, float], margin_k: float) -> bool:
    """Whether it is known at these conditions, so that a difference in width is the instrument's."""
    temperatures = [
        section.temperature_k for section in absorber.levels
    ] or absorber.temperature_range_k
    low_kpa, high_kpa = absorber.pressure_range_kpa
    return (
        min(temperatures) - margin_k <= state[0] <= max(temperatures) + margin_k
        and low_kpa <= state[1] <= high_kpa
    )


def _common_spans(
    first: Absorber,
    second: Absorber,
    range_per_cm: tuple[float, float] | None,
    state: tuple[float, float],
) -> list[tuple[float, float]]:
    def within(low: float, high: float) -> list[tuple[float, float]]:
        pairs = ((a, b) for a in first.ranges_per_cm for b in second.ranges_per_cm)
        spans = ((max(a[0], b[0], low), min(a[1], b[1], high)) for a, b in pairs)
        return sorted(span for span in spans if span[1] > span[0] + 1)

    spans = within(*(range_per_cm or (0.0, 2e4)))
    if not spans:
        raise InputError(
            "they have no wavenumbers in common" + (" in that range" if range_per_cm else "")
        )
    low, high = spans[0][0], spans[-1][1]
    if range_per_cm or high - low <= _WINDOW_PER_CM:
        return spans
    grid = Grid(low, 1.0, int(high - low))
    both = np.abs(first.cross_section(grid, *state) * second.cross_section(grid, *state))
    # The taper keeps the strongest band away from the window's ends.
    centre = low + int(np.argmax(np.convolve(both, np.hanning(_WINDOW_PER_CM), "same")))
    return within(centre - _WINDOW_PER_CM / 2, centre + _WINDOW_PER_CM / 2) or spans


def _smoothed(
    shape: LineShape | None, stated: LineShape | None, finest_per_cm: float, limits: AuditLimits
) -> bool | None:
    if stated is None:
        return False
    if shape is None:
        return False if finest_per_cm <= limits.max_width_ratio / stated.max_opd_cm else None
    return shape.fwhm_per_cm(0) > limits.max_width_ratio * stated.fwhm_per_cm(0)


def _findings(
    result: Comparison, alike: bool, uncertainty: float, limits: AuditLimits
) -> tuple[AuditFinding, ...]:
    tolerance = limits.scale_tolerance + 2 * uncertainty
    agrees = 1 / (1 + tolerance) <= result.scale <= 1 + tolerance
    scale = f"the absorptivity is {result.scale:.4g} times the other's; the limit is {tolerance:.0%} either way"
    if (
        not agrees
        and (power := round(math.log10(result.scale)))
        and abs(math.log10(result.scale) - power) < 0.15
    ):
        scale += f". A factor of {10 ** abs(power)} suggests a mislabelled concentration or path"
    elif not agrees and abs(abs(math.log(result.scale)) - math.log(math.log(10))) < 0.1:
        scale += ". A factor of 2.3 suggests that base e and base 10 were confused"
    shift_limit = max(limits.shift_tolerance_per_cm, 0.1 * (result.effective_width_per_cm or 0))
    shift = (
        f"the axis is shifted by {result.shift_per_cm:+.3f} cm-1; the limit is {shift_limit:.2g}"
    )
    misfit = f"{result.residual:.1%} of the bands is left unexplained; the limit is {limits.max_residual:.0%}"
    # Another temperature or a model moves and reshapes bands, and neither is the reference's fault.
    judged = alike and not result.modelled
    findings = [
        AuditFinding("scale", agrees, scale),
        AuditFinding(
            "shift", abs(result.shift_per_cm) <= shift_limit or (False if judged else None), shift
        ),
        AuditFinding(
            "shape", result.residual <= limits.max_residual or (False if judged else None), misfit
        ),
        AuditFinding(
            "smoothing",
            None if result.smoothed is None else not result.smoothed,
            _smoothing_detail(result),
        ),
    ]
    if not alike:
        state = f"{result.temperature_k:g} K and {result.pressure_kpa:.4g} kPa"
        findings.append(
            AuditFinding("conditions", None, f"the other reference was not recorded near {state}")
        )
    if result.modelled:
        findings.append(AuditFinding("modelled", None, "one of the two is modelled, not measured"))
    return tuple(findings)


def _smoothing_detail(result: Comparison) -> str:
    if result.smoothed is None:
        return "it takes a sharper reference at the same temperature and pressure to tell"
    if result.effective_resolution_per_cm is None:
        return "it is as sharp as the other reference"
    found = f"it looks like {result.effective_resolution_per_cm:.3g} cm-1 with {result.effective_apodization} apodization"
    if not result.smoothed:
        return found
    if result.stated_resolution_per_cm is None:
        return f"{found}, blunter than its point spacing suggests: it was smoothed or zero-filled; state its resolution"
    return f"{found}, blunter than the stated {result.stated_resolution_per_cm:g} cm-1: it was probably smoothed"
