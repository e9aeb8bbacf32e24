"""Prints a site's characterizations: one in full, or many as the drift of their traits."""

from collections.abc import Sequence

from fabtir.api import CharacterizationRun, InstrumentTrait
from fabtir_cli.output.checks import utc
from fabtir_cli.output.terminal import print_line, print_table


def print_run(run: CharacterizationRun) -> None:
    """Print a run's outcome, its traits, and what to do next."""
    simulated = " (simulated)" if run.simulated else ""
    print_line(f"Run {run.id} on {run.instrument}{simulated}: {run.outcome.upper()}")
    print_line(run.summary)
    if run.traits:
        rows = [
            (trait.name, trait.stated, _found(trait), "yes" if trait.learnt else "no", trait.note)
            for trait in run.traits
        ]
        print()
        print_table(("trait", "stated", "found", "learnt", "note"), rows)
    if run.draft_version:
        print(f"\nThe residual goes from {run.residual_before:.2g} to {run.residual_after:.2g}.")
        print(f"Next: fabtir method validate {run.method} {run.draft_version}")


def print_drift(runs: Sequence[CharacterizationRun]) -> None:
    """Print a row for each run, and a column for each trait."""
    names = list(dict.fromkeys(trait.name for run in runs for trait in run.traits))
    rows = []
    for run in runs:
        found = {trait.name: _found(trait) for trait in run.traits}
        head = (run.id, run.instrument, utc(run.scanned_at or run.end), run.outcome, run.scans)
        rows.append((*head, run.draft_version, *map(found.get, names)))
    print_table(("run", "instrument", "time (UTC)", "outcome", "scans", "draft", *names), rows)


def _found(trait: InstrumentTrait) -> str | None:
    if trait.value is None:
        return None
    where = f" at {trait.at_per_cm:g} cm-1" if trait.at_per_cm else ""
    return f"{trait.value:.4g} ± {trait.sigma:.2g}{where}"
