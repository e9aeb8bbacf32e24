"""How corrections and their effects are printed."""

import math

from fabtir.api import Correction, CorrectionEffect, TotalChange
from fabtir.text.zones import Zone
from fabtir_cli.output.terminal import print_line, print_table
from fabtir_cli.output.totals import local

_PRINTED_SHARE = 1e-6  # a smaller change does not show in six digits


def print_corrections(corrections: list[Correction], zone: Zone) -> None:
    """Print a line for each."""
    if not corrections:
        print("There is no correction.")
        return
    rows = [
        (
            each.id,
            each.point,
            local(each.start, zone),
            local(each.end, zone),
            each.summary,
            f"undone by {each.undone_by}" if each.undone_by else "in force",
            local(each.made_at, zone),
            each.author,
            each.reason,
        )
        for each in corrections
    ]
    header = ("id", "point", f"from ({zone.key})", "to", "what", "state", "made", "by", "reason")
    print_table(header, rows)


def print_effect(effect: CorrectionEffect, zone: Zone) -> None:
    """Print the totals before and after, and the notes."""
    correction = effect.correction
    title = "Dry run" if effect.dry_run else f"Correction {correction.id}"
    print_line(f"{title}, at {correction.point}: {correction.summary}")
    print(f"From {local(correction.start, zone)} to {local(correction.end, zone)} ({zone.key})")
    _print_change(f"At {correction.point}, in this range", effect.in_range)
    _print_change(f"At {correction.point}, at other times", effect.outside_range)
    _print_change("Leaving the fab, at any time", effect.fab)
    print()
    for note in effect.notes:
        print_line(note)
    if effect.dry_run:
        print("Nothing was changed.")
    elif correction.kind != "undo":
        print(f"To take it back: fabtir correct undo {correction.id} --reason TEXT")


def _print_change(title: str, change: TotalChange) -> None:
    rows = [
        (gas, before.mass_kg, after.mass_kg, before.estimated_kg, after.estimated_kg)
        for gas, before, after in ((each.gas, each.before, each.after) for each in change.gases)
        if _differ(before.mass_kg, after.mass_kg) or _differ(before.measured_kg, after.measured_kg)
    ]
    before_t = change.fluorinated_co2e_before_kg / 1000
    after_t = change.fluorinated_co2e_after_kg / 1000
    if not rows:
        print(f"\n{title}: no change, with {after_t:.6g} t of fluorinated CO2e")
        return
    print(f"\n{title}: fluorinated CO2e from {before_t:.6g} t to {after_t:.6g} t")
    header = ("gas", "kg before", "kg after", "of it estimated, before", "after")
    print_table(header, rows)


def _differ(before_kg: float, after_kg: float) -> bool:
    return not math.isclose(before_kg, after_kg, rel_tol=_PRINTED_SHARE)
