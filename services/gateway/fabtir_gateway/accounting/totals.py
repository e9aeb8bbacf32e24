"""Emission totals for a query: its points chosen, tallied and grouped into rows."""

import asyncio
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import cast

import numpy as np

from fabtir.api.emissions import Boundary, EmissionRow, Emissions, EmissionsQuery, Stage, Total
from fabtir.errors import InputError
from fabtir_gateway.accounting import balance, doubtful_idle, evidence, parts, site_notes
from fabtir_gateway.accounting.claims import Claim, merged
from fabtir_gateway.accounting.feeders import Feeders, with_upstream
from fabtir_gateway.accounting.figures import figures_of
from fabtir_gateway.accounting.ledger import Ledger, last_instant, open_ledger
from fabtir_gateway.accounting.notes import cautions, notes_for, notes_on_gases, on_idle_time
from fabtir_gateway.accounting.selection import Selection, boundary_of, select
from fabtir_gateway.accounting.sums import Range
from fabtir_gateway.accounting.tally import Grouping, Tally
from fabtir_gateway.calendar import Calendar, CalendarUnit
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import gas_name

# These two bound the time and the memory that one query can take.
MAX_ROWS = 20_000
MAX_CELLS = 400_000  # periods × points × gases

_UNITS: tuple[CalendarUnit, ...] = ("hour", "day", "month", "year")
_STAGES: dict[Boundary, Stage] = {
    "fab": "after_abatement",
    "tool": "before_abatement",
    "point": "as_measured",
}
_NOTHING = Total.model_validate(
    dict.fromkeys(Total.model_fields, 0) | {"sigma_parts_kg": {}, "marks": []}
)

_Label = tuple[str | None, ...]  # a group's value of each key


async def check_query(gateway: Gateway, query: EmissionsQuery) -> None:
    """Refuse a query that contradicts itself, or names something that the site lacks."""
    times = [unit for unit in (*_UNITS, "run") if unit in query.group_by]
    if len(times) > 1:
        raise InputError(
            f"group_by has {' and '.join(times)}; "
            "give at most one of hour, day, month, year and run"
        )
    if "run" in query.group_by and query.boundary not in (None, "tool"):
        raise InputError(
            "a run's gas can be told apart only as it leaves its tool; leave out boundary"
        )
    await gateway.check_ids(point=query.point, tool=query.tool, stack=query.stack)


async def emissions(gateway: Gateway, query: EmissionsQuery) -> Emissions:
    """Totals by place, gas and calendar period. `runs.emissions` gives those by process run."""
    await check_query(gateway, query)
    # At the other boundaries, a point outside the filters may decide whether one inside counts.
    points: Sequence[str] = ()
    if query.point and boundary_of(query) == "point":
        points = with_upstream(gateway.history, query.point)
    async with open_ledger(gateway, query, points) as ledger:
        return await emissions_in(ledger, query)


async def emissions_in(ledger: Ledger, query: EmissionsQuery) -> Emissions:
    """Answer a query from an open ledger, whose answers all agree, whatever arrives meanwhile."""
    selection = select(ledger, query)
    whole = [(query.start, query.end)]
    unit = next((unit for unit in _UNITS if unit in query.group_by), None)

    in_rows = merged(selection.in_rows, selection.keys)
    periods = _periods(ledger, in_rows, unit, selection.keys) if unit else whole
    tally = await parts.tally(ledger, in_rows, periods, evidence.tally)
    is_shared_out = any(claim.share != 1 for claim in in_rows)
    if selection.in_total is selection.in_rows and unit is None and not is_shared_out:
        overall = tally
    else:
        overall = await parts.tally(ledger, merged(selection.in_total, ()), whole, evidence.tally)

    rows = rows_of(ledger, tally, selection.keys, periods if unit else None)
    mismatches = await balance.disagreements(ledger, dict.fromkeys(overall.all_series))
    doubts = await doubtful_idle.find(ledger, overall)
    return await asyncio.to_thread(
        answer, ledger, query, selection, rows, tally, overall, mismatches, doubts
    )


def rows_of(
    ledger: Ledger, tally: Tally, keys: Sequence[str], periods: list[Range] | None
) -> Iterator[EmissionRow]:
    """A row for each period and group that has figures. Without `periods`, rows show no times."""
    if not tally.parts:
        return
    groups = Grouping([_label(part.claim, keys) for part in tally.parts])
    labels = cast(list[_Label], groups.labels)
    # A row states a GWP if the first and the last, in any order, of those that it has are one.
    gwps = Grouping([(part.weight.gwp, part.weight.gwp_source) for part in tally.parts])
    numbers = np.where(tally.expected_s > 0, gwps.numbers, np.nan)
    lowest = groups.reduce(numbers, np.fmin)
    has_one_gwp = lowest == groups.reduce(numbers, np.fmax)
    for period, group, fields in figures_of(ledger, tally, groups):
        fields.update(zip(keys, labels[group], strict=True))
        if periods:
            fields["start"], fields["end"] = periods[period]
        if "gas" in fields and has_one_gwp[period, group]:
            gwp = cast(tuple[object, object], gwps.labels[int(lowest[period, group])])
            fields["gwp"], fields["gwp_source"] = gwp
        yield EmissionRow(**fields)


def answer(
    ledger: Ledger,
    query: EmissionsQuery,
    selection: Selection,
    rows: Iterable[EmissionRow],
    tally: Tally,
    overall: Tally,
    mismatches: Sequence[balance.Disagreement] = (),
    doubts: Sequence[doubtful_idle.Doubt] = (),
) -> Emissions:
    """Sort the rows, and add the total and the notes.

    `tally` is the rows', and `overall` the total's. This works the rows out, which takes long for
    a large answer: call it off the event loop.
    """
    counted_at = boundary_of(query)
    total = _total(ledger, overall)
    asked = set(map(gas_name, query.gas))
    shown = list(itertools.compress(tally.parts, tally.expected_s.sum(axis=0)))
    without_gwp = {part.claim.series.gas for part in shown if part.weight.gwp is None}
    last = last_instant(ledger.time_range)
    return Emissions(
        **ledger.rules.model_dump(),
        rows=sorted(rows, key=_order),
        total=total,
        group_by=query.group_by,
        boundary=counted_at,
        stage=_STAGES[counted_at],
        timezone=ledger.history.zones.at(last),
        earlier_timezones=ledger.history.earlier_zones(last),
        standard_temperature_k=ledger.accounting.standard_temperature_k,
        standard_pressure_kpa=ledger.accounting.standard_pressure_kpa,
        gases_without_gwp=sorted(without_gwp),
        recomputing=ledger.recomputing,
        notes=[
            *on_idle_time(doubts),
            *cautions(ledger, tally, mismatches),
            *(site_notes.on_shares(selection) if selection.is_by_tool else ()),
            *notes_for(ledger, selection.series, selection.unread, overall, counted_at),
            *site_notes.on_edits(ledger, selection.series, shown),
            *notes_on_gases(ledger, asked, selection.series, overall, total),
            *site_notes.on_gwps(ledger, {part.claim.series.gas for part in shown}),
        ],
    )


def _total(ledger: Ledger, overall: Tally) -> Total:
    everything = Grouping.all_in_one(len(overall.all_series))
    figures = next(figures_of(ledger, overall, everything), None)
    return _NOTHING if figures is None else Total(**figures.fields)


def _label(claim: Claim, keys: Sequence[str]) -> _Label:
    return tuple([claim.series.gas if key == "gas" else getattr(claim, key) for key in keys])


def _periods(
    ledger: Ledger, claims: Mapping[Claim, list[Range]], unit: CalendarUnit, keys: Sequence[str]
) -> list[Range]:
    """The site's hours, days, months or years, as far as there are readings."""
    if not claims:
        return []
    # The site's zone of each time, where `gateway.calendar` keeps that of its first start.
    calendar = Calendar(ledger.history.zone)
    feeders = Feeders(ledger)
    read = [each for claim in claims for each in (claim.series, *feeders.upstream(claim.series))]
    first = min(series.first for series in read)
    last = max(series.last for series in read)
    group_count = len({_label(claim, keys) for claim in claims})
    start = max(ledger.rules.start, calendar.floor(unit, first))
    end = min(ledger.rules.end, calendar.ceil(unit, last))
    most = min(MAX_ROWS // group_count, MAX_CELLS // len(claims))
    periods = list(itertools.islice(calendar.split(unit, start, end), most + 1))
    if len(periods) > most:
        raise InputError(
            f"this query may span at most {most} {unit}s: the limits are {MAX_ROWS} rows, and "
            f"{MAX_CELLS} for periods × points × gases. Shorten the range, group by a longer "
            "period, or choose points or gases"
        )
    return periods


def _order(row: EmissionRow) -> tuple[object, ...]:
    return row.start or 0, row.stack or "", row.tool or "", row.point or "", row.gas or ""
