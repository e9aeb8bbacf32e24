"""Emission totals for a query: its points chosen, tallied, grouped and put into kilograms."""

import asyncio
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fabtir.api.emissions import Boundary, EmissionRow, Emissions, EmissionsQuery, Total
from fabtir.errors import InputError
from fabtir.flow import GAS_CONSTANT_J_PER_MOL_K
from fabtir_gateway.accounting import boundary
from fabtir_gateway.accounting.boundary import Windows
from fabtir_gateway.accounting.ledger import Grouping, Ledger, Tally, open_ledger
from fabtir_gateway.accounting.notes import notes_for, notes_on_gases
from fabtir_gateway.accounting.sums import Doubles, GasSeries, Range
from fabtir_gateway.calendar import Calendar, CalendarUnit
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import gas_name, is_fluorinated
from fabtir_gateway.storage.marks import Mark, mark_names

MAX_ROWS = 20_000
MAX_CELLS = 400_000  # periods × points × gases

_UNITS: tuple[CalendarUnit, ...] = ("hour", "day", "month", "year")
_KEYS = ("gas", "point", "tool", "stack")
_CO2E = [name for name in Total.model_fields if name.endswith("co2e_kg")]
_NOTHING = Total.model_validate(
    dict.fromkeys(Total.model_fields, 0) | {"sigma_parts_kg": {}, "marks": []}
)


@dataclass(frozen=True)
class Selection:
    """What a query is about, within one ledger."""

    streams: list[GasSeries]  # of the points that pass its filters
    weighable: list[GasSeries]  # those of them whose gas has a molar mass
    unread: list[str]  # active points that pass the filters, and have no reading
    keys: list[str]  # what its rows are grouped by, besides time


async def check_query(gateway: Gateway, query: EmissionsQuery) -> None:
    """Refuse a query that contradicts itself, or names something that the site lacks."""
    times = [unit for unit in (*_UNITS, "run") if unit in query.group_by]
    if len(times) > 1:
        raise InputError(
            f"group_by has {' and '.join(times)}; give at most one of hour, day, month, year and run"
        )
    if "run" in query.group_by and query.boundary not in (None, "tool"):
        raise InputError(
            "a run's gas can be told apart only as it leaves its tool; leave out boundary"
        )
    await gateway.check_ids(point=query.point, tool=query.tool, stack=query.stack)


async def emissions(gateway: Gateway, query: EmissionsQuery) -> Emissions:
    """Totals by place, gas and calendar period. `runs.emissions` gives those by process run."""
    await check_query(gateway, query)
    points = query.point if _boundary(query) == "point" else ()
    async with open_ledger(gateway, query, points) as ledger:
        return await emissions_in(ledger, query)


async def emissions_in(ledger: Ledger, query: EmissionsQuery) -> Emissions:
    """Answer a query from an open ledger. Its answers agree with each other, whatever arrives meanwhile."""
    selection = select(ledger, query)
    counted_at = _boundary(query)
    whole = [(query.start, query.end)]
    unit = next((unit for unit in _UNITS if unit in query.group_by), None)

    row_windows, total_windows = _windows(ledger, selection.weighable, counted_at)
    groups = grouping(ledger.gateway, row_windows, selection.keys)
    periods = _periods(ledger, row_windows, unit, len(groups.labels)) if unit else whole
    tally = await ledger.tally(row_windows, periods)
    if total_windows == row_windows and unit is None:
        overall = tally
    else:
        overall = await ledger.tally(total_windows, whole)

    rows = rows_of(ledger, tally, groups, selection.keys, periods if unit else None, counted_at)
    return await asyncio.to_thread(answer, ledger, query, selection, rows, tally, overall)


def select(ledger: Ledger, query: EmissionsQuery) -> Selection:
    """Apply the query's filters to the ledger's points."""
    gateway = ledger.gateway
    streams = [stream for stream in ledger.streams if _passes(gateway, stream.point, query)]
    active = {
        point.id
        for point in gateway.points.values()
        if point.active and _passes(gateway, point.id, query)
    }
    return Selection(
        streams=streams,
        weighable=[stream for stream in streams if gateway.gases.molar_mass_g_per_mol(stream.gas)],
        unread=sorted(active.difference(stream.point for stream in streams)),
        keys=[key for key in _KEYS if key in query.group_by],
    )


def grouping(gateway: Gateway, streams: Iterable[GasSeries], keys: Sequence[str]) -> Grouping:
    """Put together the streams that are alike in these keys."""
    return Grouping([_label(gateway, stream, keys) for stream in streams])


def answer(
    ledger: Ledger,
    query: EmissionsQuery,
    selection: Selection,
    rows: Iterable[EmissionRow],
    tally: Tally,
    overall: Tally,
) -> Emissions:
    """Sort the rows, and add the total and the notes. `tally` is the rows', and `overall` the total's.

    This works the rows out, which takes long for a large answer: call it off the event loop.
    """
    gateway = ledger.gateway
    site = gateway.site
    counted_at = _boundary(query)
    sorted_rows = sorted(rows, key=_order)
    totals = _totals(ledger, overall, Grouping([()] * len(overall.streams)), counted_at)
    total = next((Total(**fields) for _, _, fields in totals), _NOTHING)
    expected_s = _expected_s(tally).sum(axis=0)
    gases = {stream.gas for stream, time_s in zip(tally.streams, expected_s, strict=True) if time_s}
    return Emissions(
        **ledger.rules.model_dump(),
        rows=sorted_rows,
        total=total,
        group_by=query.group_by,
        boundary=counted_at,
        timezone=site.timezone,
        standard_temperature_k=site.accounting.standard_temperature_k,
        standard_pressure_kpa=site.accounting.standard_pressure_kpa,
        gases_without_gwp=sorted(
            gas for gas in gases if gateway.gases.gwp(gas, ledger.rules.gwp_set) is None
        ),
        recomputing=ledger.recomputing,
        notes=[
            *notes_for(ledger, selection.streams, selection.unread, overall, counted_at),
            *notes_on_gases(
                ledger, set(map(gas_name, query.gas)), selection.streams, overall, total
            ),
        ],
    )


def _boundary(query: EmissionsQuery) -> Boundary:
    if query.boundary or "run" in query.group_by:
        return query.boundary or "tool"
    if query.point or "point" in query.group_by:
        return "point"
    return "tool" if query.tool or "tool" in query.group_by else "fab"


def _place(gateway: Gateway, point: str, key: str) -> str | None:
    return point if key == "point" else getattr(gateway.points.get(point), key, None)


def _label(gateway: Gateway, stream: GasSeries, keys: Sequence[str]) -> tuple[str | None, ...]:
    return tuple(stream.gas if key == "gas" else _place(gateway, stream.point, key) for key in keys)


def _passes(gateway: Gateway, point: str, query: EmissionsQuery) -> bool:
    filters = {"point": query.point, "tool": query.tool, "stack": query.stack}
    return all(
        not allowed or _place(gateway, point, key) in allowed for key, allowed in filters.items()
    )


def _windows(
    ledger: Ledger, streams: Sequence[GasSeries], counted_at: Boundary
) -> tuple[Windows, Windows]:
    """When each stream counts in the rows, and in the total."""
    points, wanted = ledger.gateway.points, (ledger.rules.start, ledger.rules.end)
    if counted_at == "point":
        everywhere = {stream: [wanted] for stream in streams}
        return everywhere, _counting(boundary.leaving_the_fab(streams, streams, points, wanted))
    if counted_at == "tool":
        windows = _counting(boundary.leaving_the_tools(streams, points, wanted))
    else:
        windows = _counting(boundary.leaving_the_fab(streams, ledger.streams, points, wanted))
    return windows, windows


def _counting(windows: Windows) -> Windows:
    return {stream: ranges for stream, ranges in windows.items() if ranges}


def _periods(ledger: Ledger, windows: Windows, unit: CalendarUnit, groups: int) -> list[Range]:
    """The site's hours, days, months or years, as far as there are readings."""
    if not windows:
        return []
    calendar = Calendar(ledger.gateway.site.timezone)
    start = max(ledger.rules.start, calendar.floor(unit, min(stream.first for stream in windows)))
    end = min(ledger.rules.end, calendar.ceil(unit, max(stream.last for stream in windows)))
    most = min(MAX_ROWS // groups, MAX_CELLS // len(windows))
    periods = list(itertools.islice(calendar.split(unit, start, end), most + 1))
    if len(periods) > most:
        raise InputError(
            f"this query may span at most {most} {unit}s: the limits are {MAX_ROWS} rows, and {MAX_CELLS} for "
            f"periods × points × gases. Shorten the range, group by a longer period, or choose points or gases"
        )
    return periods


def rows_of(
    ledger: Ledger,
    tally: Tally,
    groups: Grouping,
    keys: Sequence[str],
    periods: list[Range] | None,
    counted_at: Boundary,
) -> Iterator[EmissionRow]:
    for period, group, total in _totals(ledger, tally, groups, counted_at):
        label: Any = groups.labels[group]
        row = total | dict(zip(keys, label, strict=True))
        if periods:
            row["start"], row["end"] = periods[period]
        if "gas" in row:
            row["gwp"] = ledger.gateway.gases.gwp(row["gas"], ledger.rules.gwp_set)
        yield EmissionRow(**row)


def _order(row: EmissionRow) -> tuple[object, ...]:
    return (row.start or 0, *(key or "" for key in (row.stack, row.tool, row.point, row.gas)))


def _expected_s(tally: Tally) -> Doubles:
    expected_s: Doubles = tally.sums["measured_s"] + tally.sums["gap_s"] + tally.silent_s
    return expected_s


def _totals(
    ledger: Ledger, tally: Tally, groups: Grouping, counted_at: Boundary
) -> Iterable[tuple[int, int, dict[str, Any]]]:
    """The period, the group and the fields of a `Total`, wherever there was time to account for."""
    if not tally.sums.size:
        return
    gases, site = ledger.gateway.gases, ledger.gateway.site.accounting
    kg_per_mol = np.array(
        [(gases.molar_mass_g_per_mol(stream.gas) or 0) / 1000 for stream in tally.streams]
    )
    gwps = np.array(
        [gases.gwp(stream.gas, ledger.rules.gwp_set) for stream in tally.streams], dtype=float
    )
    m3_per_mol = (
        GAS_CONSTANT_J_PER_MOL_K * site.standard_temperature_k / (site.standard_pressure_kpa * 1000)
    )
    present = _expected_s(tally) > 0
    count = groups.reduce(present.astype(np.float64))

    fields = {"volume_m3": groups.reduce(tally.measured_mol + tally.estimated_mol) * m3_per_mol}
    variances = {}
    co2e_per_mol = kg_per_mol * np.nan_to_num(gwps)
    for unit, weights in (("kg", kg_per_mol), ("co2e_kg", co2e_per_mol)):
        variances[unit] = tally.variances(weights, groups)
        fields[f"measured_{unit}"] = groups.reduce(tally.measured_mol * weights)
        fields[f"estimated_{unit}"] = groups.reduce(tally.estimated_mol * weights)
        fields[f"sigma_{unit}"] = np.sqrt(sum(variances[unit].values()))
    fields["mass_kg"] = fields["measured_kg"] + fields["estimated_kg"]
    fields["co2e_kg"] = fields["measured_co2e_kg"] + fields["estimated_co2e_kg"]
    fluorinated = co2e_per_mol * [is_fluorinated(stream.gas) for stream in tally.streams]
    fields["fluorinated_co2e_kg"] = groups.reduce(
        (tally.measured_mol + tally.estimated_mol) * fluorinated
    )
    fields["sigma_fluorinated_co2e_kg"] = np.sqrt(
        sum(tally.variances(fluorinated, groups).values())
    )
    seconds = {name: tally.sums[name] for name in ("measured_s", "suspect_s", "gap_s", "invalid_s")}
    for name, values in (seconds | {"silent_s": tally.silent_s}).items():
        fields[name] = groups.reduce(values) / np.maximum(count, 1)
    has_gwp = groups.reduce(np.where(np.isfinite(gwps), present, 0.0)) > 0
    marks = groups.reduce(
        tally.sums["marks"] | present * _unabated(ledger, tally, counted_at), np.bitwise_or
    )

    for period, group in np.argwhere(count).tolist():
        total: dict[str, Any] = {
            name: values.item(period, group) for name, values in fields.items()
        }
        total["coverage"] = total["measured_s"] / (
            total["measured_s"] + total["gap_s"] + total["silent_s"]
        )
        total["sigma_parts_kg"] = {
            cause: part.item(period, group) ** 0.5 for cause, part in variances["kg"].items()
        }
        total["marks"] = mark_names(int(marks[period, group]))
        yield period, group, total if has_gwp[period, group] else total | dict.fromkeys(_CO2E)


def _unabated(ledger: Ledger, tally: Tally, counted_at: Boundary) -> list[int]:
    """The mark for gas that is counted as leaving the fab, though abatement lies after the last point to see it."""
    points = (ledger.gateway.points.get(stream.point) for stream in tally.streams)
    upstream = (
        point is not None and point.abatement is not None and point.kind != "outlet"
        for point in points
    )
    return [Mark.UNABATED.value * (before and counted_at == "fab") for before in upstream]
