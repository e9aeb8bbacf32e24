"""How closed periods stand, in words, and added to the answers that touch them."""

import math
from collections.abc import Iterator, Sequence

from fabtir.api.closed import Breakdown, ClosedPeriod, MovedFigure
from fabtir.api.emissions import EmissionsQuery
from fabtir.text.zones import Zone
from fabtir_gateway.gases import gas_name
from fabtir_gateway.periods.statement import differs

_MAX_NAMED = 4  # the moved figures of one breakdown, and the periods that get a note each
_DIGITS = range(4, 11)


def summary(closed: ClosedPeriod, zone: Zone) -> str:
    """The state, with the filed figure and the present one."""
    filed = "filed" if closed.filing == 1 else "amended"
    day = closed.filed_at.astimezone(zone).date()
    filing = f"was {filed} on {day} by {closed.filed_by}"
    old, new = told_apart(
        closed.filed_fluorinated_co2e_kg / 1000, closed.present_fluorinated_co2e_kg / 1000
    )
    figure = f"{old} t CO2e from the fab's fluorinated gases, after abatement ({closed.gwp_set})"
    opening = f"{closed.period} is closed"
    if closed.state == "matches":
        return f"{opening}, and matches what {filing}: {figure}."
    if closed.state == "recomputing":
        return f"{opening}, and is being recomputed; ask again. It {filing} as {figure}."
    now = f"That is now {new} t." if new != old else "That stands, but other figures have moved."
    return f"{opening}, and HAS CHANGED. It {filing} as {figure}. {now}"


def around(
    own_notes: Sequence[str], periods: Sequence[ClosedPeriod], query: EmissionsQuery | None = None
) -> list[str]:
    """An answer's notes, after those on the periods that have changed and before the others'.

    Of the figures that have moved, they name those that are like the query's.
    """
    notes = []
    for closed in periods:
        if closed.state != "matches":
            notes.append(closed.summary)
            notes += _on_what_moved(closed, query)
            notes += [f"Cause for {closed.period}: {cause.text}" for cause in closed.causes]
    notes += own_notes
    matching = [closed for closed in periods if closed.state == "matches"]
    if len(matching) > _MAX_NAMED:
        names = ", ".join(closed.period for closed in matching)
        return [*notes, f"These periods are closed, and match what was filed: {names}."]
    return notes + [closed.summary for closed in matching]


def told_apart(filed: float, present: float) -> tuple[str, str]:
    """Two figures, with as many digits as it takes to show that they differ."""
    for digits in _DIGITS:
        if _written(filed, digits) != _written(present, digits):
            return _written(filed, digits), _written(present, digits)
    return _written(filed, _DIGITS[0]), _written(present, _DIGITS[0])


def _written(value: float, digits: int) -> str:
    whole_digits = math.floor(math.log10(max(abs(value), 1))) + 1
    return f"{value:,.{max(digits, whole_digits)}g}"


def _on_what_moved(closed: ClosedPeriod, query: EmissionsQuery | None) -> Iterator[str]:
    wanted = _breakdowns_like(query) if query else {"gas": []}
    shown = {
        by: [each for each in closed.moved if each.by == by and (not names or each.name in names)]
        for by, names in wanted.items()
    }
    if not any(shown.values()):
        shown = {by: [m for m in closed.moved if m.by == by] for by in _first_breakdown(closed)}
    for by, moved in shown.items():
        if moved:
            named = "; ".join(map(_filed_and_present, moved[:_MAX_NAMED]))
            more = "; and others" if len(moved) > _MAX_NAMED else ""
            yield f"Moved in {closed.period}, by {by.replace('_', ' ')}: {named}{more}."


def _first_breakdown(closed: ClosedPeriod) -> list[Breakdown]:
    return [moved.by for moved in closed.moved[:1]]


def _breakdowns_like(query: EmissionsQuery) -> dict[Breakdown, list[str]]:
    """The breakdowns that the query groups or filters by, each with the names that it chooses."""
    tools: Breakdown = (
        "tool_after_abatement" if query.boundary == "fab" else "tool_before_abatement"
    )
    wanted: dict[Breakdown, list[str]] = {"gas": [gas_name(gas) for gas in query.gas]}
    if "month" in query.group_by:
        wanted["month"] = []
    if query.stack or "stack" in query.group_by:
        wanted["stack"] = query.stack
    if query.tool or "tool" in query.group_by:
        wanted[tools] = query.tool
    if query.point or "point" in query.group_by:
        wanted["point"] = query.point
    return wanted


def _filed_and_present(moved: MovedFigure) -> str:
    """The first of a row's figures that shows a difference."""
    in_co2e = [
        (moved.filed_fluorinated_co2e_kg, moved.present_fluorinated_co2e_kg, 1000, "t CO2e"),
        (moved.filed_co2e_kg, moved.present_co2e_kg, 1000, "t CO2e from all gases"),
    ]
    in_mass = [
        (moved.filed_mass_kg, moved.present_mass_kg, 1, "kg"),
        (moved.filed_measured_kg, moved.present_measured_kg, 1, "kg measured"),
    ]
    name = moved.name or "(none)"
    in_turn = in_mass + in_co2e if moved.by == "gas" else in_co2e + in_mass
    for filed, present, unit_kg, unit in in_turn:
        if differs(filed, present):
            old, new = told_apart(filed / unit_kg, present / unit_kg)
            return f"{name} from {old} to {new} {unit}"
    return name
