"""What a reference file holds, and what is wrong with it. All of this is slow, and runs off the event loop."""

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
from fabtir.library.limits import AuditFinding as RuleFinding
from fabtir.library.limits import AuditLimits
from fabtir.messages.library import Finding, Inspection
from fabtir_calibrator.storage.audit import storable


def inspect(file: ReferenceFile, gas: str | None = None) -> Inspection:
    """`gas` is what a method takes the file for, in case that the file does not say."""
    contents = inspect_reference(file)
    facts = {"gas": gas} | contents.metadata.known()
    facts |= {key: storable(value)[:200] for key, value in facts.items() if isinstance(value, str)}
    return Inspection(
        **facts,
        name=storable(file.name)[:200],
        kind=contents.kind,
        modelled=contents.modelled,
        format=contents.format,
        range_per_cm=_range(contents),
        missing=contents.missing + (() if facts["gas"] else ("gas",)),
        findings=tuple(
            Finding(rule="note", passed=None, detail=storable(note)) for note in contents.notes
        ),
    )


def vet(
    file: ReferenceFile, found: Inspection, others: Sequence[ReferenceFile], limits: AuditLimits
) -> tuple[Inspection, bool]:
    """Add the audit's findings, and say whether methods may take the file up unasked, beside `others`."""
    assert found.gas
    findings = findings_of(found.gas, audit(found.gas, [file], limits=limits))
    try:
        load_absorber(found.gas, [*others, file])
    except InputError as error:
        findings.append(
            Finding(rule="usable", gas=found.gas, passed=False, detail=storable(str(error)))
        )
    fit = not any(
        finding.passed is False and finding.rule in ("usable", "scale") for finding in findings
    )
    return found.model_copy(update={"findings": tuple(findings)}), fit


def findings_of(gas: str, found: Iterable[RuleFinding]) -> list[Finding]:
    return [
        Finding(rule=one.rule, gas=gas, passed=one.passed, detail=storable(one.detail))
        for one in found
    ]


def _range(contents: Contents) -> tuple[float, float] | None:
    if contents.model:
        spans = builtin_absorber(contents.model.gas).ranges_per_cm
        return spans[0][0], spans[-1][1]
    axes = [
        part.wavenumber_per_cm for part in (*contents.sections, contents.lines) if part is not None
    ]
    return (
        (float(min(axis.min() for axis in axes)), float(max(axis.max() for axis in axes)))
        if axes
        else None
    )
