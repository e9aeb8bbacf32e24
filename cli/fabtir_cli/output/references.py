"""Prints the references of a site's library."""

from collections.abc import Iterable

from fabtir.api import Reference
from fabtir_cli.output.checks import failed, print_findings
from fabtir_cli.output.terminal import print_table

# A site takes the start of an id if only one has it. More make that likelier, and a table wider.
_ID_CHARACTERS_SHOWN = 12


def short_id(reference: Reference) -> str:
    """Enough of an id to name the reference in a command."""
    if reference.kind == "modelled":
        return reference.id  # a name, not a hash
    return reference.id[:_ID_CHARACTERS_SHOWN]


def wavenumber_range(range_per_cm: tuple[float, float] | None) -> str | None:
    """A range as a table shows it, such as 1100-1400."""
    if range_per_cm is None:
        return None
    low, high = range_per_cm
    return f"{low:.0f}-{high:.0f}"


def print_references(references: Iterable[Reference]) -> None:
    """Print a line for each reference."""
    header = ("id", "gas", "kind", "cm-1", "K", "kPa", "resolution", "preferred", "audit", "file")
    print_table(header, map(_row, references))


def _row(reference: Reference) -> tuple[object, ...]:
    return (
        short_id(reference),
        reference.gas,
        "modelled" if reference.modelled else reference.kind,
        wavenumber_range(reference.range_per_cm),
        reference.temperature_k,
        reference.pressure_kpa,
        reference.resolution_per_cm,
        "yes" if reference.preferred else "no",
        "FAIL" if failed(reference.findings) else "",
        reference.name,
    )


def print_reference(reference: Reference) -> None:
    """Print all that is known of one reference, and what its audit found."""
    facts = reference.model_dump(mode="json", exclude={"findings"})
    print_table(("key", "value"), ((key, str(value)) for key, value in facts.items() if value))
    print()
    print_findings(reference.findings)
