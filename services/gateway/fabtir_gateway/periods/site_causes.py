"""The causes that lie in the site's history, and in the constants that fabtir brings."""

from collections.abc import AsyncIterator, Iterator
from datetime import datetime
from functools import partial
from typing import Any

from sqlalchemy import text

import fabtir
from fabtir.api.closed import Cause
from fabtir_gateway.accounting.ledger import Ledger
from fabtir_gateway.accounting.sums import Range
from fabtir_gateway.history.model import History, State
from fabtir_gateway.history.timeline import Timeline
from fabtir_gateway.periods.evidence import Evidence, constants_of
from fabtir_gateway.periods.moves import Moves, listed

_VERSION = text("""
    SELECT start_at, stored_at, author, reason, differences FROM gateway.site_versions
    WHERE number = :number
""")
# These bear on no mass and no CO2e, or do so through each gas's constants.
_NO_RULES_OF_MASS = {
    "gwp",
    "gwp_set",
    "molar_mass_g_per_mol",
    "gap_relative_uncertainty",
    "standard_temperature_k",
    "standard_pressure_kpa",
    "silent_after_s",
}

_Facts = dict[tuple[str, str], list[Any]]  # by kind and name: the values over a period's time


async def site_versions(
    ledger: Ledger, filed: Evidence, present: Evidence, moves: Moves
) -> AsyncIterator[Cause]:
    """The versions since the filing that change what held in the period, and are not undone."""
    versions = ledger.history.versions
    later = [version.number for version in versions if version.number > filed.site_version]
    if not later:
        return
    period = ledger.time_range
    before = _facts(_as_of(ledger, filed.site_version), period, present)
    lasting = _differing(before, _facts(ledger.history, period, present))
    for number in later if lasting else ():
        after = _facts(_as_of(ledger, number), period, present)
        changed = _differing(before, after) & lasting
        before = after
        if not changed:
            continue
        if not all(kind == "constants" for kind, _ in changed):
            moves.claim(list(moves.by_point), *period)  # what is counted where has changed
        version = (await ledger.connection.execute(_VERSION, {"number": number})).one()
        reason = f" ({version.reason})" if version.reason else ""
        yield Cause(
            kind="site",
            text=f"Site version {number}, by {version.author} on {moves.time(version.stored_at)}"
            f"{reason}, acts from {moves.time(version.start_at)}: "
            f"{listed(version.differences, '; ')}.",
        )


def new_constants(ledger: Ledger, filed: Evidence) -> Iterator[Cause]:
    """The GWPs and molar masses that the site of the filing would be given differently today."""
    history = _as_of(ledger, filed.site_version)
    for gas, before in filed.constants.items():
        after = constants_of(history, ledger.time_range[0], gas, filed.asked_rules)
        for name, old, new in zip(("GWP", "molar mass"), before, after, strict=True):
            if old != new:
                words = (
                    f"The {name} of {gas} is {new} in fabtir {fabtir.__version__}; it was {old}."
                )
                yield Cause(kind="upgrade", text=words)


def _as_of(ledger: Ledger, number: int) -> History:
    return History([each for each in ledger.history.versions if each.number <= number])


def _differing(old: _Facts, new: _Facts) -> set[tuple[str, str]]:
    return {key for key in old | new if old.get(key) != new.get(key)}


def _facts(history: History, period: Range, evidence: Evidence) -> _Facts:
    """What a history says of the period's points, tools, gases and rules."""
    facts: _Facts = {}
    asked = evidence.asked_rules

    def add(kind: str, name: str, timeline: Timeline[Any]) -> None:
        if spans := [span for span in timeline.spans(*period) if span[2] is not None]:
            facts[kind, name] = spans

    def of_rules(time: datetime) -> object:
        return history.rules.at(time).model_dump(exclude={*_NO_RULES_OF_MASS, *asked})

    add("site", "zone", history.zones)
    add("site", "rules", Timeline.of(of_rules, history.rules.starts))
    for gas in evidence.constants:
        of_gas = partial(constants_of, history, gas=gas, asked_rules=asked)
        add("constants", gas, Timeline.of(of_gas, history.rules.starts))
    for point in {series.point for series in evidence.series} & history.points.keys():
        add("point", point, history.points[point])
    for tool, routes in history.tools.items():
        # One that is added later has a route for earlier times too, but no share of their gas.
        if any(route and route.state is State.ACTIVE for _, _, route in routes.spans(*period)):
            add("tool", tool, routes)
    return facts
