"""Emission totals for a query: its points chosen, tallied and grouped into rows."""

import asyncio
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

from fabtir.api.emissions import Boundary, EmissionRow, Emissions, EmissionsQuery, Total
from fabtir.errors import InputError
from fabtir_gateway.accounting import balance, boundary, evidence
from fabtir_gateway.accounting.boundary import Windows
from fabtir_gateway.accounting.feeders import Feeders, with_upstream
from fabtir_gateway.accounting.figures import figures_of
from fabtir_gateway.accounting.ledger import Grouping, Ledger, Tally, open_ledger
from fabtir_gateway.accounting.notes import cautions, notes_for, notes_on_gases
from fabtir_gateway.accounting.sums import GasSeries, Range
from fabtir_gateway.calendar import Calendar, CalendarUnit
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import gas_name

# These two bound the time and the memory that one query can take.
MAX_ROWS = 20_000
MAX_CELLS = 400_000  # periods × points × gases

_UNITS: tuple[CalendarUnit, ...] = ("hour", "day", "month", "year")
_KEYS = ("gas", "point", "tool", "stack")
_NOTHING = Total.model_validate(
    dict.fromkeys(Total.model_fields, 0) | {"sigma_parts_kg": {}, "marks": []}
)

_Label = tuple[str | None, ...]  # a group's value of each key


@dataclass(frozen=True)
class Selection:
    """What a query is about, within one ledger."""

    series: list[GasSeries]  # of the points that pass its filters
    weighable: list[GasSeries]  # those of them whose gas has a molar mass
    unread: list[str]  # active points that pass the filters, and have no reading
    keys: list[str]  # what its rows are grouped by, besides time


class _Counting(NamedTuple):
    """When each series counts. The two differ only at the boundary `point`."""

    in_rows: Windows
    in_total: Windows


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
    points = with_upstream(gateway.points, query.point) if _boundary(query) == "point" else ()
    async with open_ledger(gateway, query, points) as ledger:
        return await emissions_in(ledger, query)


async def emissions_in(ledger: Ledger, query: EmissionsQuery) -> Emissions:
    """Answer a query from an open ledger, whose answers all agree, whatever arrives meanwhile."""
    selection = select(ledger, query)
    counted_at = _boundary(query)
    whole = [(query.start, query.end)]
    unit = next((unit for unit in _UNITS if unit in query.group_by), None)

    windows = _windows(ledger, selection.weighable, counted_at)
    groups = grouping(ledger.gateway, windows.in_rows, selection.keys)
    periods = _periods(ledger, windows.in_rows, unit, len(groups.labels)) if unit else whole
    tally = await evidence.tally(ledger, windows.in_rows, periods)
    if windows.in_total == windows.in_rows and unit is None:
        overall = tally
    else:
        overall = await evidence.tally(ledger, windows.in_total, whole)

    rows = rows_of(ledger, tally, groups, selection.keys, periods if unit else None, counted_at)
    mismatches = await balance.disagreements(ledger, windows.in_total)
    return await asyncio.to_thread(
        answer, ledger, query, selection, rows, tally, overall, mismatches
    )


def select(ledger: Ledger, query: EmissionsQuery) -> Selection:
    """Apply the query's filters to the ledger's points."""
    gateway = ledger.gateway
    chosen = [series for series in ledger.all_series if _passes(gateway, series.point, query)]
    active = {
        point.id
        for point in gateway.points.values()
        if point.active and _passes(gateway, point.id, query)
    }
    return Selection(
        series=chosen,
        weighable=[series for series in chosen if gateway.gases.molar_mass_g_per_mol(series.gas)],
        unread=sorted(active.difference(series.point for series in chosen)),
        keys=[key for key in _KEYS if key in query.group_by],
    )


def grouping(gateway: Gateway, all_series: Iterable[GasSeries], keys: Sequence[str]) -> Grouping:
    """Put together the series that are alike in these keys."""
    return Grouping([_label(gateway, series, keys) for series in all_series])


def rows_of(
    ledger: Ledger,
    tally: Tally,
    groups: Grouping,
    keys: Sequence[str],
    periods: list[Range] | None,
    counted_at: Boundary,
) -> Iterator[EmissionRow]:
    """A row for each period and group that has figures. Without `periods`, rows show no times."""
    labels = cast(list[_Label], groups.labels)
    gases = ledger.gateway.gases
    for period, group, fields in figures_of(ledger, tally, groups, counted_at):
        fields.update(zip(keys, labels[group], strict=True))
        if periods:
            fields["start"], fields["end"] = periods[period]
        if "gas" in fields:
            fields["gwp"] = gases.gwp(fields["gas"], ledger.rules.gwp_set)
            fields["gwp_source"] = gases.gwp_source(fields["gas"], ledger.rules.gwp_set)
        yield EmissionRow(**fields)


def answer(
    ledger: Ledger,
    query: EmissionsQuery,
    selection: Selection,
    rows: Iterable[EmissionRow],
    tally: Tally,
    overall: Tally,
    mismatches: Sequence[balance.Disagreement] = (),
) -> Emissions:
    """Sort the rows, and add the total and the notes.

    `tally` is the rows', and `overall` the total's. This works the rows out, which takes long for
    a large answer: call it off the event loop.
    """
    site = ledger.gateway.site
    counted_at = _boundary(query)
    total = _total(ledger, overall, counted_at)
    asked = set(map(gas_name, query.gas))
    gases = ledger.gateway.gases
    gwp_set = ledger.rules.gwp_set
    shown = _gases_shown(tally)
    return Emissions(
        **ledger.rules.model_dump(),
        rows=sorted(rows, key=_order),
        total=total,
        group_by=query.group_by,
        boundary=counted_at,
        timezone=site.timezone,
        standard_temperature_k=site.accounting.standard_temperature_k,
        standard_pressure_kpa=site.accounting.standard_pressure_kpa,
        gases_without_gwp=[gas for gas in shown if gases.gwp(gas, gwp_set) is None],
        recomputing=ledger.recomputing,
        notes=[
            *cautions(ledger, tally, mismatches),
            *notes_for(ledger, selection.series, selection.unread, overall, counted_at),
            *notes_on_gases(ledger, asked, selection.series, overall, total),
            *gases.gwp_notes(shown, gwp_set),
        ],
    )


def _total(ledger: Ledger, overall: Tally, counted_at: Boundary) -> Total:
    everything = Grouping.all_in_one(len(overall.all_series))
    figures = next(figures_of(ledger, overall, everything, counted_at), None)
    return _NOTHING if figures is None else Total(**figures.fields)


def _gases_shown(tally: Tally) -> list[str]:
    expected_s = tally.expected_s.sum(axis=0)
    shown = {
        series.gas for series, time_s in zip(tally.all_series, expected_s, strict=True) if time_s
    }
    return sorted(shown)


def _boundary(query: EmissionsQuery) -> Boundary:
    """The query's boundary, or else the one that its filters and groups imply."""
    if query.boundary:
        return query.boundary
    if "run" in query.group_by:
        return "tool"
    if query.point or "point" in query.group_by:
        return "point"
    if query.tool or "tool" in query.group_by:
        return "tool"
    return "fab"


def _place(gateway: Gateway, point: str, key: str) -> str | None:
    """The point itself, its tool or its stack. `None` if it has none, or the site lacks it."""
    if key == "point":
        return point
    return getattr(gateway.points.get(point), key, None)


def _label(gateway: Gateway, series: GasSeries, keys: Sequence[str]) -> _Label:
    return tuple(series.gas if key == "gas" else _place(gateway, series.point, key) for key in keys)


def _passes(gateway: Gateway, point: str, query: EmissionsQuery) -> bool:
    filters = {"point": query.point, "tool": query.tool, "stack": query.stack}
    return all(
        not allowed or _place(gateway, point, key) in allowed for key, allowed in filters.items()
    )


def _windows(ledger: Ledger, chosen: Sequence[GasSeries], counted_at: Boundary) -> _Counting:
    points = ledger.gateway.points
    wanted = ledger.time_range
    if counted_at == "point":
        # Rows show every point as measured. The total counts a gas at the last of those chosen.
        as_measured = {series: [wanted] for series in chosen}
        last_chosen = boundary.leaving_the_fab(chosen, chosen, points, wanted)
        return _Counting(in_rows=as_measured, in_total=_without_empty(last_chosen))
    if counted_at == "tool":
        windows = boundary.leaving_the_tools(chosen, points, wanted)
    else:
        windows = boundary.leaving_the_fab(chosen, ledger.all_series, points, wanted)
    windows = _without_empty(windows)
    return _Counting(in_rows=windows, in_total=windows)


def _without_empty(windows: Windows) -> Windows:
    return {series: ranges for series, ranges in windows.items() if ranges}


def _periods(ledger: Ledger, windows: Windows, unit: CalendarUnit, group_count: int) -> list[Range]:
    """The site's hours, days, months or years, as far as there are readings."""
    if not windows:
        return []
    # The site's zone of today, where `gateway.calendar` keeps that of its first start.
    calendar = Calendar(ledger.gateway.site.timezone)
    feeders = Feeders(ledger)
    read = [*windows, *(other for series in windows for other in feeders.upstream(series))]
    first = min(series.first for series in read)
    last = max(series.last for series in read)
    start = max(ledger.rules.start, calendar.floor(unit, first))
    end = min(ledger.rules.end, calendar.ceil(unit, last))
    most = min(MAX_ROWS // group_count, MAX_CELLS // len(windows))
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
