"""Audits a gas's references by the SEMATECH protocol (2.1.2, 2.1.3) and Shao et al. 2006.

See docs/references.md, "Auditing". The *standard* is the second reference that they are judged by.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from fabtir.errors import InputError, NotFoundError
from fabtir.library.absorbers import load_absorber
from fabtir.library.comparison import Comparison, compare_absorbers
from fabtir.library.contents import usable
from fabtir.library.limits import AuditFinding, AuditLimits
from fabtir.library.modelled import builtin_absorber
from fabtir.library.reference import ReferenceFile
from fabtir.spectroscopy.absorption.degrade import MAX_FINE_POINTS
from fabtir.spectroscopy.absorption.extrapolation import uncertainty_at
from fabtir.spectroscopy.absorption.lines import ATMOSPHERE_KPA, REFERENCE_K, column_per_cm2
from fabtir.spectroscopy.absorption.matching import MismatchError
from fabtir.spectroscopy.absorption.measured import MeasuredAbsorber, peak_absorbance, span_per_cm
from fabtir.spectroscopy.data import Absorber, Cell, CrossSection, Grid

_RATIO_ROUNDING = 1e-9  # levels whose ratio is exactly the limit pass
_RANGE_ROUNDING = 1e-3  # so does a level that is the most expected, but for rounded conditions
_HOT_K = 350.0  # above this, a model is judged by its uncertainty in a hot cell
# The most that a hot model is ever allowed. Right files of water whose lines are black have come to
# 1.74 times one. It still catches a confusion of base e and base 10, which is 2.3.
_HOT_MODEL_FACTOR = 2.0
_BLACK_ABSORBANCE = 2.0  # a hundredth of the light is left; stray light can hide the rest
_CLEAR_ABSORBANCE = 0.05  # a band that stands well above noise and baseline


@dataclass(frozen=True)
class _Level:
    """A spectrum that was recorded at a known amount of the gas, and its file's name."""

    name: str
    section: CrossSection
    column_per_cm2: float


class _Step(NamedTuple):
    """From one level to the next."""

    ratio: float
    lower_name: str
    upper_name: str


def audit(
    gas: str,
    files: Sequence[ReferenceFile],
    *,
    engine: str = "forward",
    range_ppm: tuple[float, float] | None = None,
    cell: Cell | None = None,
    against: Sequence[ReferenceFile] = (),
    limits: AuditLimits | None = None,
) -> list[AuditFinding]:
    """Check a gas's references against every rule. They pass if no finding has `passed` False.

    `range_ppm` is the least concentration of interest and the most expected, in `cell`. `against`
    is a sharper reference to judge scale, smoothing and true absorbance by; without one, the
    built-in model serves. The protocol's rules on levels apply only if `engine` is "cls".
    """
    limits = limits or AuditLimits()
    cell = cell or Cell()
    try:
        absorber = load_absorber(gas, files)
    except InputError as error:
        return [AuditFinding("usable", False, str(error))]
    standard = _standard(gas, against)
    noun = "file" if len(files) == 1 else "files"
    findings = [AuditFinding("usable", True, f"{len(files)} {noun} of {gas}")]

    levels = []
    for file in files:
        contents = usable(file)
        findings += [AuditFinding("note", None, f"{file.name}: {note}") for note in contents.notes]
        for section in contents.sections:
            if section.column_per_cm2:
                levels.append(_Level(file.name, section, section.column_per_cm2))
        if contents.sections:
            own = MeasuredAbsorber(contents.sections)
            findings += _against_standard(gas, file.name, own, standard, limits)
    levels.sort(key=lambda level: level.column_per_cm2)

    if absorber.modelled:
        detail = "computed from constants; import a measured reference for real work"
        findings.append(AuditFinding("modelled", None, detail))
    findings += _conditions(absorber, cell)
    has_absorptivity = len(levels) < len(absorber.levels)
    findings += _true_absorbance(levels, has_absorptivity, standard, limits)
    if engine == "cls":
        findings += _protocol(gas, levels, range_ppm, cell, limits)
    return findings


def _standard(gas: str, against: Sequence[ReferenceFile]) -> Absorber | None:
    try:
        return load_absorber(gas, against) if against else builtin_absorber(gas)
    except NotFoundError:
        return None


def _against_standard(
    gas: str, name: str, own: Absorber, standard: Absorber | None, limits: AuditLimits
) -> Iterator[AuditFinding]:
    """The findings of comparing one file with the standard, or why that cannot be done."""
    try:
        if standard is None:
            raise InputError("there is no second reference to compare it with")
        comparison = _compare_where_lit(gas, own, standard, limits)
    except MismatchError as error:
        yield AuditFinding("scale", False, f"{name}: {error}")
        return
    except InputError as error:
        detail = f"{name}: scale and smoothing were not checked: {error}"
        yield AuditFinding("smoothing", None, detail)
        return
    label = f"{name} against the built-in model" if standard.modelled else name
    may_be_off = _hot_model_may_be_off(own, standard, comparison, limits)
    for finding in comparison.findings:
        if finding.rule == "modelled":
            continue  # the label says so
        passed = finding.passed
        if standard.modelled and finding.rule == "smoothing" and not passed:
            passed = None  # a model's widths are not good enough to convict a measurement
        detail = f"{label}: {finding.detail}"
        if finding.rule == "scale" and not passed and may_be_off:
            yield AuditFinding("note", None, f"{detail}. A model may be that far off in a hot cell")
        else:
            yield AuditFinding(finding.rule, passed, detail)


def _compare_where_lit(
    gas: str, own: Absorber, standard: Absorber, limits: AuditLimits
) -> Comparison:
    """Compare in the strongest bands or, if the scale fails where they are black, in the next.

    A black band shows the analyser's noise, and not how much gas there is.
    """
    comparison = compare_absorbers(gas, own, standard, None, limits)
    fails = any(each.rule == "scale" and not each.passed for each in comparison.findings)
    if not fails or _recorded_peak(own, comparison.range_per_cm) < _BLACK_ABSORBANCE:
        return comparison
    peaks = {span: _recorded_peak(own, span) for span in standard.ranges_per_cm}
    lit = [span for span, peak in peaks.items() if _CLEAR_ABSORBANCE < peak < _BLACK_ABSORBANCE]
    if not lit:
        return comparison
    try:
        return compare_absorbers(gas, own, standard, max(lit, key=peaks.__getitem__), limits)
    except InputError:
        return comparison  # nothing speaks for the file, so the failure stands


def _recorded_peak(own: Absorber, span: tuple[float, float]) -> float:
    """The highest absorbance that was recorded in a range; 0 if no spectrum there has a level."""
    low, high = span
    peak = 0.0
    for section in own.levels:
        within = (section.wavenumber_per_cm >= low) & (section.wavenumber_per_cm <= high)
        highest = float(section.cm2_per_molecule[within].max(initial=0))
        peak = max(peak, highest * (section.column_per_cm2 or 0) / math.log(10))
    return peak


def _hot_model_may_be_off(
    own: Absorber, standard: Absorber, comparison: Comparison, limits: AuditLimits
) -> bool:
    """Whether a scale that is over the limit may be the fault of the model, and not of the file."""
    if not standard.modelled or comparison.temperature_k <= _HOT_K:
        return False
    factor = _HOT_MODEL_FACTOR
    if _recorded_peak(own, comparison.range_per_cm) < _BLACK_ABSORBANCE:
        uncertainty = uncertainty_at(standard, comparison.temperature_k)
        factor = min(factor, 1 + limits.scale_tolerance + 2 * uncertainty)
    return 1 / factor < comparison.scale < factor


def _conditions(absorber: Absorber, cell: Cell) -> Iterator[AuditFinding]:
    if cell.temperature_k is not None:
        yield _condition("temperature", cell.temperature_k, absorber.temperature_range_k, "K")
    if cell.pressure_kpa is not None:
        yield _condition("pressure", cell.pressure_kpa, absorber.pressure_range_kpa, "kPa")


def _condition(rule: str, value: float, covered: tuple[float, float], unit: str) -> AuditFinding:
    low, high = covered
    detail = (
        f"the cell is at {value:.4g} {unit}, "
        f"and the references hold from {low:.4g} to {high:.4g} {unit}"
    )
    return AuditFinding(rule, low <= value <= high, detail)


def _true_absorbance(
    levels: Sequence[_Level], has_absorptivity: bool, standard: Absorber | None, limits: AuditLimits
) -> Iterator[AuditFinding]:
    """Whether each level is weak enough for Beer's law.

    One linear reference is enough: CLS needs the stronger levels, and the forward engine passes
    over them. Without a standard the true peak is not known, so no level can be said to pass.
    """
    peaks = [_true_peak(level, standard) for level in levels]
    limit = limits.max_true_absorbance
    has_linear = has_absorptivity or min(peaks, default=0) < limit
    if_weak = True if standard else None
    if_strong = None if has_linear else False
    bound = "about" if standard else "at least"
    for level, peak in zip(levels, peaks, strict=True):
        detail = (
            f"{level.name}: its true peak absorbance is {bound} {peak:.3g}; "
            f"Beer's law holds below {limit:g}"
        )
        yield AuditFinding("true-absorbance", if_weak if peak < limit else if_strong, detail)


def _true_peak(level: _Level, standard: Absorber | None) -> float:
    """A level's peak absorbance at full resolution.

    The instrument hides how deep narrow lines are, so that comes from the sharper standard.
    """
    section = level.section
    recorded_peak = peak_absorbance(section) or 0.0
    if standard is None:
        return recorded_peak
    temperature_k = section.temperature_k
    pressure_kpa = section.pressure_kpa or ATMOSPHERE_KPA
    low, high = span_per_cm(section)
    feature_width = standard.feature_width_per_cm(temperature_k, pressure_kpa)
    step = max(feature_width / 2, (high - low) / MAX_FINE_POINTS)
    grid = Grid(low, step, int((high - low) / step) + 1)
    sharp = standard.cross_section(grid, temperature_k, pressure_kpa)
    return max(recorded_peak, float(sharp.max()) * level.column_per_cm2 / math.log(10))


def _protocol(
    gas: str,
    levels: Sequence[_Level],
    range_ppm: tuple[float, float] | None,
    cell: Cell,
    limits: AuditLimits,
) -> Iterator[AuditFinding]:
    """The protocol's rules on the number, spacing, range and duplicates of ascending `levels`."""
    if not levels:
        detail = "no spectrum has a level of its own; all are generated from absorptivities"
        yield AuditFinding("levels", None, detail)
        return
    groups = _group_duplicates(levels, limits.duplicate_span)
    detail = f"distinct levels: {len(groups)}; at least {limits.min_levels} needed"
    yield AuditFinding("levels", len(groups) >= limits.min_levels, detail)
    if len(groups) > 1:
        yield _spacing(groups, limits.max_level_ratio)
    yield _coverage(levels, range_ppm, cell)
    for group in groups:
        yield from _duplicates(gas, group, limits)


def _group_duplicates(levels: Sequence[_Level], span: float) -> list[list[_Level]]:
    groups: list[list[_Level]] = []
    for level in levels:
        if groups and level.column_per_cm2 <= groups[-1][0].column_per_cm2 * (1 + span):
            groups[-1].append(level)
        else:
            groups.append([level])
    return groups


def _spacing(groups: Sequence[Sequence[_Level]], max_ratio: float) -> AuditFinding:
    steps = []
    for lower_group, upper_group in pairwise(groups):
        lower = lower_group[-1]
        upper = upper_group[0]
        steps.append(_Step(upper.column_per_cm2 / lower.column_per_cm2, lower.name, upper.name))
    widest = max(steps)
    detail = (
        f"the widest step is {widest.ratio:.3g} times, "
        f"from {widest.lower_name} to {widest.upper_name}; the limit is {max_ratio:g}"
    )
    return AuditFinding("spacing", widest.ratio <= max_ratio * (1 + _RATIO_ROUNDING), detail)


def _coverage(
    levels: Sequence[_Level], range_ppm: tuple[float, float] | None, cell: Cell
) -> AuditFinding:
    """Whether a level reaches the most expected, as the protocol demands.

    One below the least of interest is only its advice.
    """
    if range_ppm is None or cell.path_m is None:
        detail = "the expected range and the cell's path are needed to judge it"
        return AuditFinding("range", None, detail)
    least_ppm, most_ppm = range_ppm
    temperature_k = cell.temperature_k or REFERENCE_K
    pressure_kpa = cell.pressure_kpa or ATMOSPHERE_KPA
    column_per_ppm = column_per_cm2(cell.path_m, temperature_k, pressure_kpa)
    lowest_ppm = levels[0].column_per_cm2 / column_per_ppm
    highest_ppm = levels[-1].column_per_cm2 / column_per_ppm
    detail = (
        f"in this cell the levels stand for {lowest_ppm:.4g} to {highest_ppm:.4g} ppm, "
        f"and {least_ppm:g} to {most_ppm:g} ppm is expected"
    )
    return AuditFinding("range", highest_ppm >= most_ppm * (1 - _RANGE_ROUNDING), detail)


def _duplicates(gas: str, group: Sequence[_Level], limits: AuditLimits) -> Iterator[AuditFinding]:
    if len(group) == 1:
        detail = f"{group[0].name} has no duplicate; record one where that is practical"
        yield AuditFinding("duplicates", None, detail)
    tolerance = limits.duplicate_tolerance
    for pair in pairwise(group):
        names = " and ".join(level.name for level in pair)
        # Both carry the same deviation from Beer's law, so they are compared as they are.
        first, second = (
            MeasuredAbsorber([replace(level.section, column_per_cm2=None)]) for level in pair
        )
        try:
            comparison = compare_absorbers(gas, first, second, None, limits)
        except InputError as error:
            yield AuditFinding("duplicates", None, f"{names}: {error}")
            continue
        difference = abs(comparison.scale - 1)
        detail = f"{names} differ by {difference:.1%}; the limit is {tolerance:.0%}"
        yield AuditFinding("duplicates", difference <= tolerance, detail)
