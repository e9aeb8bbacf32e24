"""Emission totals for a query: its points chosen, tallied, grouped and put into kilograms."""

import asyncio
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from fabtir.api.emissions import Boundary, EmissionRow, Emissions, EmissionsQuery, Total
from fabtir.errors import InputError
from fabtir.flow import GAS_CONSTANT_J_PER_MOL_K
from fabtir_gateway.accounting import boundary
from fabtir_gateway.accounting.boundary import Windows
from fabtir_gateway.accounting.ledger import Grouping, Ledger, Tally, open_ledger
from fabtir_gateway.accounting.notes import notes_for, notes_on_gases
from fabtir_gateway.accounting.sums import Floats, Range, Stream
from fabtir_gateway.calendar import Calendar, Unit
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import gas_name, is_fluorinated
from fabtir_gateway.runs.totals import MAX_RUNS, ToolRuns, all_runs, tally_runs
from fabtir_gateway.storage.marks import Mark, mark_names

MAX_ROWS = 20_000
MAX_CELLS = 400_000  # periods × points × gases

_UNITS: tuple[Unit, ...] = ("hour", "day", "month", "year")
_KEYS = ("gas", "point", "tool", "stack")
_CO2E = [name for name in Total.model_fields if name.endswith("co2e_kg")]
_NOTHING = Total.model_validate(dict.fromkeys(Total.model_fields, 0) | {"sigma_parts_kg": {}, "marks": []})


async def emissions(gateway: Gateway, query: EmissionsQuery) -> Emissions:
    if len(times := [unit for unit in (*_UNITS, "run") if unit in query.group_by]) > 1:
        raise InputError(f"group_by has {' and '.join(times)}; give at most one of hour, day, month, year and run")
    if "run" in query.group_by and query.boundary not in (None, "tool"):
        raise InputError("a run's gas can be told apart only as it leaves its tool; leave out boundary")
    await gateway.check_ids(point=query.point, tool=query.tool, stack=query.stack)
    async with open_ledger(gateway, query, query.point if _boundary(query) == "point" else ()) as ledger:
        return await emissions_in(ledger, query)


async def emissions_in(ledger: Ledger, query: EmissionsQuery) -> Emissions:
    """Answers from one ledger agree with each other, whatever arrives meanwhile."""
    gateway, counted_at, whole = ledger.gateway, _boundary(query), [(query.start, query.end)]
    units = [unit for unit in _UNITS if unit in query.group_by]
    keys = [key for key in _KEYS if key in query.group_by]
    chosen = [stream for stream in ledger.streams if _passes(gateway, stream.point, query)]
    active = {point.id for point in gateway.points.values() if point.active and _passes(gateway, point.id, query)}
    unread = sorted(active.difference(stream.point for stream in chosen))
    weighable = [stream for stream in chosen if gateway.gases.molar_mass_g_per_mol(stream.gas)]
    if "run" in query.group_by:
        gases = len({stream.gas for stream in weighable}) if "gas" in keys else 1
        tools = await tally_runs(ledger, weighable, query.tool, most=min(MAX_RUNS, MAX_ROWS // max(gases, 1)))
        tally = overall = await all_runs(ledger, tools)
        unsorted = _run_rows(ledger, tools, keys)
    else:
        windows, once = _windows(ledger, weighable, counted_at)
        groups = Grouping([_label(gateway, stream, keys) for stream in windows])
        periods = _periods(ledger, windows, units[0], len(groups.labels)) if units else whole
        tally = await ledger.tally(windows, periods)
        overall = tally if once == windows and not units else await ledger.tally(once, whole)
        unsorted = _rows(ledger, tally, groups, keys, periods if units else None, counted_at)

    def answer() -> Emissions:
        rows = sorted(unsorted, key=_order)
        totals = _totals(ledger, overall, Grouping([()] * len(overall.streams)), counted_at)
        total = next((Total(**fields) for _, _, fields in totals), _NOTHING)
        seen = {s.gas for s, time_s in zip(tally.streams, _expected_s(tally).sum(axis=0), strict=True) if time_s}
        site = gateway.site
        return Emissions(
            **ledger.rules.model_dump(),
            rows=rows,
            total=total,
            group_by=query.group_by,
            boundary=counted_at,
            timezone=site.timezone,
            standard_temperature_k=site.accounting.standard_temperature_k,
            standard_pressure_kpa=site.accounting.standard_pressure_kpa,
            gases_without_gwp=sorted(gas for gas in seen if gateway.gases.gwp(gas, ledger.rules.gwp_set) is None),
            recomputing=ledger.recomputing,
            notes=[
                *notes_for(ledger, chosen, unread, overall, counted_at),
                *notes_on_gases(ledger, set(map(gas_name, query.gas)), chosen, overall, total),
            ],
        )

    return await asyncio.to_thread(answer)


def _boundary(query: EmissionsQuery) -> Boundary:
    if query.boundary or "run" in query.group_by:
        return query.boundary or "tool"
    if query.point or "point" in query.group_by:
        return "point"
    return "tool" if query.tool or "tool" in query.group_by else "fab"


def _place(gateway: Gateway, point: str, key: str) -> str | None:
    return point if key == "point" else getattr(gateway.points.get(point), key, None)


def _label(gateway: Gateway, stream: Stream, keys: Sequence[str]) -> tuple[str | None, ...]:
    return tuple(stream.gas if key == "gas" else _place(gateway, stream.point, key) for key in keys)


def _passes(gateway: Gateway, point: str, query: EmissionsQuery) -> bool:
    filters = {"point": query.point, "tool": query.tool, "stack": query.stack}
    return all(not allowed or _place(gateway, point, key) in allowed for key, allowed in filters.items())


def _windows(ledger: Ledger, streams: Sequence[Stream], counted_at: Boundary) -> tuple[Windows, Windows]:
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


def _periods(ledger: Ledger, windows: Windows, unit: Unit, groups: int) -> list[Range]:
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


def _rows(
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


def _run_rows(ledger: Ledger, tools: Sequence[ToolRuns], keys: Sequence[str]) -> Iterator[EmissionRow]:
    for each in tools:
        groups = Grouping([_label(ledger.gateway, stream, keys) for stream in each.tally.streams])
        ids: dict[object, str] = {run.start: run.id for run in each.runs}
        for row in _rows(ledger, each.tally, groups, keys, each.periods, "tool"):
            row.tool, row.run = each.tool, ids[row.start]
            yield row


def _order(row: EmissionRow) -> tuple[object, ...]:
    return (row.start or 0, *(key or "" for key in (row.stack, row.tool, row.point, row.gas)))


def _expected_s(tally: Tally) -> Floats:
    expected_s: Floats = tally.sums["measured_s"] + tally.sums["gap_s"] + tally.silent_s
    return expected_s


def _totals(
    ledger: Ledger, tally: Tally, groups: Grouping, counted_at: Boundary
) -> Iterable[tuple[int, int, dict[str, Any]]]:
    """The period, the group and the fields of a `Total`, wherever there was time to account for."""
    if not tally.sums.size:
        return
    gases, site = ledger.gateway.gases, ledger.gateway.site.accounting
    kg_per_mol = np.array([(gases.molar_mass_g_per_mol(stream.gas) or 0) / 1000 for stream in tally.streams])
    gwps = np.array([gases.gwp(stream.gas, ledger.rules.gwp_set) for stream in tally.streams], dtype=float)
    m3_per_mol = GAS_CONSTANT_J_PER_MOL_K * site.standard_temperature_k / (site.standard_pressure_kpa * 1000)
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
    fields["fluorinated_co2e_kg"] = groups.reduce((tally.measured_mol + tally.estimated_mol) * fluorinated)
    fields["sigma_fluorinated_co2e_kg"] = np.sqrt(sum(tally.variances(fluorinated, groups).values()))
    seconds = {name: tally.sums[name] for name in ("measured_s", "suspect_s", "gap_s", "invalid_s")}
    for name, values in (seconds | {"silent_s": tally.silent_s}).items():
        fields[name] = groups.reduce(values) / np.maximum(count, 1)
    has_gwp = groups.reduce(np.where(np.isfinite(gwps), present, 0.0)) > 0
    marks = groups.reduce(tally.sums["marks"] | present * _unabated(ledger, tally, counted_at), np.bitwise_or)

    for period, group in np.argwhere(count).tolist():
        total: dict[str, Any] = {name: values.item(period, group) for name, values in fields.items()}
        total["coverage"] = total["measured_s"] / (total["measured_s"] + total["gap_s"] + total["silent_s"])
        total["sigma_parts_kg"] = {cause: part.item(period, group) ** 0.5 for cause, part in variances["kg"].items()}
        total["marks"] = mark_names(int(marks[period, group]))
        yield period, group, total if has_gwp[period, group] else total | dict.fromkeys(_CO2E)


def _unabated(ledger: Ledger, tally: Tally, counted_at: Boundary) -> list[int]:
    """The mark for gas that is counted as leaving the fab, though abatement lies after the last point to see it."""
    points = (ledger.gateway.points.get(stream.point) for stream in tally.streams)
    upstream = (point is not None and point.abatement is not None and point.kind != "outlet" for point in points)
    return [Mark.UNABATED.value * (before and counted_at == "fab") for before in upstream]
