"""Audits a gas's references: the rules of the SEMATECH protocol (2.1.2, 2.1.3) and of Shao et al. 2006."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from fabtir.errors import InputError, NotFoundError
from fabtir.library.absorbers import load_absorber
from fabtir.library.comparison import compare_absorbers
from fabtir.library.contents import usable
from fabtir.library.limits import AuditFinding, AuditLimits
from fabtir.library.modelled import builtin_absorber
from fabtir.library.reference import ReferenceFile
from fabtir.spectroscopy.absorption.degrade import MAX_FINE_POINTS
from fabtir.spectroscopy.absorption.lines import ATMOSPHERE_KPA, REFERENCE_K, column_per_cm2
from fabtir.spectroscopy.absorption.matching import MismatchError
from fabtir.spectroscopy.absorption.measured import MeasuredAbsorber, peak_absorbance, span_per_cm
from fabtir.spectroscopy.data import Absorber, Cell, CrossSection, Grid


@dataclass(frozen=True)
class _Level:
    name: str
    section: CrossSection
    column_per_cm2: float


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
    """The references pass if no finding has `passed` False.

    `range_ppm` is the least concentration of interest and the most expected, in `cell`. `against` is a sharper
    reference to judge scale, smoothing and true absorbance by; without one, the built-in model serves.
    """
    limits = limits or AuditLimits()
    try:
        absorber = load_absorber(gas, files)
    except InputError as error:
        return [AuditFinding("usable", False, str(error))]
    standard = _standard(gas, against)
    findings = [
        AuditFinding(
            "usable", True, f"{len(files)} {'file' if len(files) == 1 else 'files'} of {gas}"
        )
    ]
    levels = []
    for file in files:
        contents = usable(file)
        findings += [AuditFinding("note", None, f"{file.name}: {note}") for note in contents.notes]
        levels += [
            _Level(file.name, s, s.column_per_cm2) for s in contents.sections if s.column_per_cm2
        ]
        if contents.sections:
            findings += _against(
                gas, file.name, MeasuredAbsorber(contents.sections), standard, limits
            )
    if absorber.modelled:
        findings.append(
            AuditFinding(
                "modelled",
                None,
                "computed from constants; import a measured reference for real work",
            )
        )
    findings += _conditions(absorber, cell or Cell())
    levels.sort(key=lambda level: level.column_per_cm2)
    findings += _true_absorbance(levels, len(absorber.levels), standard, limits)
    if engine == "cls":
        findings += _protocol(gas, levels, range_ppm, cell or Cell(), limits)
    return findings


def _standard(gas: str, against: Sequence[ReferenceFile]) -> Absorber | None:
    try:
        return load_absorber(gas, against) if against else builtin_absorber(gas)
    except NotFoundError:
        return None


def _against(
    gas: str, name: str, own: Absorber, standard: Absorber | None, limits: AuditLimits
) -> Iterator[AuditFinding]:
    try:
        if standard is None:
            raise InputError("there is no second reference to compare it with")
        result = compare_absorbers(gas, own, standard, None, limits)
    except MismatchError as error:
        yield AuditFinding("scale", False, f"{name}: {error}")
        return
    except InputError as error:
        yield AuditFinding(
            "smoothing", None, f"{name}: scale and smoothing were not checked: {error}"
        )
        return
    label = f"{name} against the built-in model" if standard.modelled else name
    for finding in result.findings:
        # A model's widths are not good enough to convict a measurement.
        doubtful = standard.modelled and finding.rule == "smoothing" and not finding.passed
        if finding.rule != "modelled":
            yield AuditFinding(
                finding.rule, None if doubtful else finding.passed, f"{label}: {finding.detail}"
            )


def _conditions(absorber: Absorber, cell: Cell) -> Iterator[AuditFinding]:
    for rule, value, (low, high), unit in (
        ("temperature", cell.temperature_k, absorber.temperature_range_k, "K"),
        ("pressure", cell.pressure_kpa, absorber.pressure_range_kpa, "kPa"),
    ):
        if value is not None:
            detail = f"the cell is at {value:.4g} {unit}, and the references hold from {low:.4g} to {high:.4g} {unit}"
            yield AuditFinding(rule, low <= value <= high, detail)


def _true_absorbance(
    levels: Sequence[_Level], spectra: int, standard: Absorber | None, limits: AuditLimits
) -> Iterator[AuditFinding]:
    """One linear reference is enough: CLS needs the stronger levels, and the forward engine passes over them."""
    peaks = [_true_peak(level, standard) for level in levels]
    limit = limits.max_true_absorbance
    has_linear = len(levels) < spectra or min(peaks, default=0) < limit
    for level, peak in zip(levels, peaks, strict=True):
        bound = "about" if standard else "at least"
        detail = f"{level.name}: its true peak absorbance is {bound} {peak:.3g}; Beer's law holds below {limit:g}"
        passed = (True if standard else None) if peak < limit else (None if has_linear else False)
        yield AuditFinding("true-absorbance", passed, detail)


def _true_peak(level: _Level, standard: Absorber | None) -> float:
    """The instrument hides how deep narrow lines are, so that comes from the sharper reference."""
    section = level.section
    peak = peak_absorbance(section) or 0.0
    if standard is None:
        return peak
    state, (low, high) = (
        (section.temperature_k, section.pressure_kpa or ATMOSPHERE_KPA),
        span_per_cm(section),
    )
    step = max(standard.feature_width_per_cm(*state) / 2, (high - low) / MAX_FINE_POINTS)
    sharp = standard.cross_section(Grid(low, step, int((high - low) / step) + 1), *state)
    return max(peak, float(sharp.max()) * level.column_per_cm2 / math.log(10))


def _protocol(
    gas: str,
    levels: Sequence[_Level],
    range_ppm: tuple[float, float] | None,
    cell: Cell,
    limits: AuditLimits,
) -> Iterator[AuditFinding]:
    if not levels:
        yield AuditFinding(
            "levels",
            None,
            "no spectrum has a level of its own; all are generated from absorptivities",
        )
        return
    groups: list[list[_Level]] = []
    for level in levels:
        if groups and level.column_per_cm2 <= groups[-1][0].column_per_cm2 * (
            1 + limits.duplicate_span
        ):
            groups[-1].append(level)
        else:
            groups.append([level])
    count = len(groups)
    yield AuditFinding(
        "levels",
        count >= limits.min_levels,
        f"distinct levels: {count}; at least {limits.min_levels} needed",
    )
    steps = [
        (b[0].column_per_cm2 / a[-1].column_per_cm2, a[-1].name, b[0].name)
        for a, b in pairwise(groups)
    ]
    if steps:
        ratio, lower, upper = max(steps)
        detail = f"the widest step is {ratio:.3g} times, from {lower} to {upper}; the limit is {limits.max_level_ratio:g}"
        yield AuditFinding("spacing", ratio <= limits.max_level_ratio * (1 + 1e-9), detail)
    yield _coverage(levels, range_ppm, cell)
    for group in groups:
        yield from _duplicates(gas, group, limits)


def _coverage(
    levels: Sequence[_Level], range_ppm: tuple[float, float] | None, cell: Cell
) -> AuditFinding:
    """The protocol demands a level above the most expected; one below the least of interest is only its advice."""
    if range_ppm is None or cell.path_m is None:
        return AuditFinding(
            "range", None, "the expected range and the cell's path are needed to judge it"
        )
    per_ppm = column_per_cm2(
        cell.path_m, cell.temperature_k or REFERENCE_K, cell.pressure_kpa or ATMOSPHERE_KPA
    )
    lowest, highest = levels[0].column_per_cm2 / per_ppm, levels[-1].column_per_cm2 / per_ppm
    detail = f"in this cell the levels stand for {lowest:.4g} to {highest:.4g} ppm"
    detail += f", and {range_ppm[0]:g} to {range_ppm[1]:g} ppm is expected"
    return AuditFinding("range", highest >= range_ppm[1] * (1 - 1e-3), detail)


def _duplicates(gas: str, group: Sequence[_Level], limits: AuditLimits) -> Iterator[AuditFinding]:
    if len(group) == 1:
        yield AuditFinding(
            "duplicates",
            None,
            f"{group[0].name} has no duplicate; record one where that is practical",
        )
    for first, second in pairwise(group):
        # Both carry the same deviation from Beer's law, so they are compared as they are.
        pair = [
            MeasuredAbsorber([replace(level.section, column_per_cm2=None)])
            for level in (first, second)
        ]
        try:
            difference = abs(compare_absorbers(gas, pair[0], pair[1], None, limits).scale - 1)
        except InputError as error:
            yield AuditFinding("duplicates", None, f"{first.name} and {second.name}: {error}")
            continue
        detail = f"{first.name} and {second.name} differ by {difference:.1%}; the limit is {limits.duplicate_tolerance:.0%}"
        yield AuditFinding("duplicates", difference <= limits.duplicate_tolerance, detail)
