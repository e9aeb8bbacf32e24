"""What a reference file holds, and what is wrong with it.

All of this is slow, and runs off the event loop.
"""

from collections.abc import Iterable, Sequence

from fabtir.errors import InputError
from fabtir.library import (
    Contents,
    ReferenceFile,
    builtin_absorber,
    inspect_reference,
    load_absorber,
)
from fabtir.library.audit import audit
from fabtir.library.limits import AuditFinding, AuditLimits
from fabtir.messages.base import MAX_NAME_CHARACTERS, storable
from fabtir.messages.library import Finding, Inspection

# A file that fails one of these is stored, but not preferred.
_DISQUALIFYING_RULES = ("usable", "scale")


def inspect(file: ReferenceFile, gas: str | None = None) -> Inspection:
    """Describe a file, and list what must be stated before it can be used.

    `gas` is what a method takes the file for, in case that the file does not say.
    """
    contents = inspect_reference(file)
    facts = {"gas": gas} | contents.metadata.known()
    facts |= {key: _as_name(value) for key, value in facts.items() if isinstance(value, str)}
    missing = contents.missing
    if not facts["gas"]:
        missing += ("gas",)
    notes = [Finding(rule="note", passed=None, detail=storable(note)) for note in contents.notes]
    return Inspection(
        **facts,
        name=_as_name(file.name),
        kind=contents.kind,
        modelled=contents.modelled,
        format=contents.format,
        range_per_cm=_range_per_cm(contents),
        missing=missing,
        findings=tuple(notes),
    )


def vet(
    file: ReferenceFile,
    inspection: Inspection,
    others: Sequence[ReferenceFile],
    limits: AuditLimits,
) -> tuple[Inspection, bool]:
    """Audit a file: give its inspection with the audit's findings, and whether it may be preferred.

    It may if its scale is plausible, and methods can use it beside `others`.
    """
    gas = inspection.gas
    assert gas
    findings = findings_of(gas, audit(gas, [file], limits=limits))
    try:
        load_absorber(gas, [*others, file])
    except InputError as error:
        findings.append(Finding(rule="usable", gas=gas, passed=False, detail=storable(str(error))))
    failed_rules = {finding.rule for finding in findings if finding.passed is False}
    may_be_preferred = failed_rules.isdisjoint(_DISQUALIFYING_RULES)
    return inspection.model_copy(update={"findings": tuple(findings)}), may_be_preferred


def findings_of(gas: str, findings: Iterable[AuditFinding]) -> list[Finding]:
    """The library's findings on one gas, as the API gives them."""
    return [
        Finding(rule=finding.rule, gas=gas, passed=finding.passed, detail=storable(finding.detail))
        for finding in findings
    ]


def _as_name(text: str) -> str:
    return storable(text)[:MAX_NAME_CHARACTERS]


def _range_per_cm(contents: Contents) -> tuple[float, float] | None:
    if contents.model:
        ranges_per_cm = builtin_absorber(contents.model.gas).ranges_per_cm
        return ranges_per_cm[0][0], ranges_per_cm[-1][1]
    axes = [section.wavenumber_per_cm for section in contents.sections]
    if contents.lines is not None:
        axes.append(contents.lines.wavenumber_per_cm)
    if not axes:
        return None
    low = min(axis.min() for axis in axes)
    high = max(axis.max() for axis in axes)
    return float(low), float(high)
