"""A period's figures as they stand, worked out the same way for filing and for comparing."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.closed import Breakdown, MovedFigure
from fabtir.api.emissions import Boundary, EmissionRow, Emissions, EmissionsQuery, Group, Total
from fabtir.api.filings import Filing
from fabtir.text import times
from fabtir_gateway.accounting.ledger import Ledger
from fabtir_gateway.accounting.sums import Range
from fabtir_gateway.accounting.totals import emissions_in
from fabtir_gateway.context import Gateway
from fabtir_gateway.periods.evidence import Evidence, gather

_MOST_MOVED = 50  # of one breakdown, since every answer for the period carries them
# Sums that are built again in another order differ by rounding, which is no change.
_ROUNDING = 1e-9
_ROUNDING_FLOOR = 1e-11  # kg or mol, for a sum of noise that all but cancels

_BREAKDOWNS: dict[Breakdown, tuple[Group, Boundary]] = {
    "month": ("month", "fab"),
    "stack": ("stack", "fab"),
    "tool_after_abatement": ("tool", "fab"),
    "tool_before_abatement": ("tool", "tool"),
    "point": ("point", "point"),
}
_ANY_STALE_HOUR = text("""
    SELECT EXISTS (
        SELECT FROM gateway.stale_hours
        WHERE hour < :end AND hour > CAST(:start AS timestamptz) - interval '1 hour'
    )
""")


@dataclass(frozen=True)
class Statement:
    """What a filing would hold if it were made now."""

    emissions: Emissions
    breakdowns: dict[Breakdown, list[EmissionRow]]
    evidence: Evidence


class Amounts(NamedTuple):
    """The figures of a row that are compared. Its uncertainty and its marks are not."""

    fluorinated_co2e_kg: float = 0
    co2e_kg: float = 0
    mass_kg: float = 0
    measured_kg: float = 0

    @classmethod
    def of(cls, total: Total) -> "Amounts":
        return cls(*(getattr(total, name) or 0 for name in cls._fields))

    def named(self, prefix: str) -> dict[str, Any]:
        """As the fields of a `MovedFigure`, whose names begin with `filed` or `present`."""
        return {f"{prefix}_{name}": value for name, value in self._asdict().items()}


def bounds(gateway: Gateway, period: str) -> Range:
    """The instants that a query for this period is given."""
    first_day, day_after = times.period(period)
    return gateway.history.instant(first_day), gateway.history.instant(day_after)


def _months(gateway: Gateway, period: str) -> list[Range]:
    """The period cut into months. A day is one part."""
    first_day, day_after = times.period(period)
    days = (first_day + timedelta(days) for days in range(1, (day_after - first_day).days))
    cuts = [first_day, *(day for day in days if day.day == 1), day_after]
    return list(itertools.pairwise(map(gateway.history.instant, cuts)))


async def is_recomputing(connection: AsyncConnection, period: Range) -> bool:
    """Whether a change has yet to reach some of the period's sums."""
    return bool(await connection.scalar(_ANY_STALE_HOUR, {"start": period[0], "end": period[1]}))


async def draw_up(ledger: Ledger, period: str, asked_rules: dict[str, Any]) -> Statement:
    """The statement for a period, from a ledger that was opened for it with these rules."""
    start, end = ledger.time_range

    async def grouped(key: Group, boundary: Boundary) -> Emissions:
        query = EmissionsQuery(start=start, end=end, group_by=[key], boundary=boundary)
        return await emissions_in(ledger, query)

    by_gas = await grouped("gas", "fab")
    breakdowns = {name: (await grouped(*how)).rows for name, how in _BREAKDOWNS.items()}
    evidence = await gather(ledger, _months(ledger.gateway, period), asked_rules)
    return Statement(by_gas, breakdowns, evidence)


def differs(filed: float, present: float) -> bool:
    """Whether two sums differ by more than rounding."""
    return abs(present - filed) > max(_ROUNDING * abs(filed), _ROUNDING_FLOOR)


def moved_figures(filing: Filing, present: Statement) -> Iterator[MovedFigure]:
    """The rows that are no longer as filed: of each breakdown, those that moved most."""
    for by in ("gas", *_BREAKDOWNS):
        before = _amounts(filing, by)
        after = _amounts(present, by)
        moved = []
        for name in before | after:
            old = before.get(name, Amounts())
            new = after.get(name, Amounts())
            if any(map(differs, old, new)):
                figures = old.named("filed") | new.named("present")
                moved.append(MovedFigure(by=by, name=name, **figures))
        yield from sorted(moved, key=_size, reverse=True)[:_MOST_MOVED]


def _amounts(figures: Filing | Statement, by: Breakdown) -> dict[str | None, Amounts]:
    """A breakdown's rows, by their names."""
    if by == "gas":
        return {row.gas: Amounts.of(row) for row in figures.emissions.rows}
    zone = figures.emissions.zone
    amounts = {}
    for row in figures.breakdowns[by]:
        name = getattr(row, _BREAKDOWNS[by][0], None)
        if row.start and row.end:  # by its middle, since the month's own zone may be another
            name = f"{(row.start + (row.end - row.start) / 2).astimezone(zone):%Y-%m}"
        amounts[name] = Amounts.of(row)
    return amounts


def _size(moved: MovedFigure) -> tuple[float, float, float]:
    return (
        abs(moved.present_fluorinated_co2e_kg - moved.filed_fluorinated_co2e_kg),
        abs(moved.present_co2e_kg - moved.filed_co2e_kg),
        abs(moved.present_mass_kg - moved.filed_mass_kg),
    )
