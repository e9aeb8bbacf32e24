"""The site's history as tables of spans, which Grafana's views join to the sums.

They hold nothing that the versions lack, and are written anew with each version.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir_gateway.history.model import History, Placement
from fabtir_gateway.history.timeline import Timeline

_Row = dict[str, object]


async def store_ducting(connection: AsyncConnection, history: History) -> None:
    """Write where each point was, and which side of a unit it stood for."""
    for table, rows in (("placements", _placements(history)), ("sides", _sides(history))):
        await connection.execute(text(f"DELETE FROM gateway.{table}"))
        await _insert(connection, table, list(rows))


async def store_rules(connection: AsyncConnection, history: History, gases: Sequence[str]) -> None:
    """Write how each of these gases was counted and weighed."""
    delete = text("DELETE FROM gateway.gas_rules WHERE gas = ANY(:gases)")
    await connection.execute(delete, {"gases": list(gases)})
    await _insert(connection, "gas_rules", [row for gas in gases for row in _rules(history, gas)])


def _placements(history: History) -> Iterator[_Row]:
    every = {point for each in history.points.values() for point in each.values if point}
    rank_of = {point: number for number, point in enumerate(sorted(every, key=lambda p: p.rank))}
    for placements in history.points.values():
        first = next(filter(None, placements.values))
        for start, end, point in placements.spans():
            shown = point or first  # its readings are charted even while they do not count
            yield {
                "point": shown.id,
                "start_at": start,
                "end_at": end,
                "kind": shown.kind,
                "tool": point and point.tool,
                "abatement": point and point.abatement,
                "stack": point and point.stack,
                "state": point.state.name.lower() if point else "absent",
                "version": shown.version,
                "rank": rank_of[shown],
            }


def _sides(history: History) -> Iterator[_Row]:
    points_of: dict[str, set[str]] = {}
    for placements in history.points.values():
        for point in filter(None, placements.values):
            if point.abatement:
                points_of.setdefault(point.abatement, set()).add(point.id)
    for unit, points in points_of.items():
        for start, end, around in _around(history, unit, sorted(points)).spans():
            for point in around:
                yield {
                    "point": point.id,
                    "start_at": start,
                    "end_at": end,
                    "abatement": unit,
                    "side": "outlet" if point.kind == "outlet" else "inlet",
                    "points": len(around),
                }


def _around(history: History, unit: str, ids: Sequence[str]) -> Timeline[list[Placement]]:
    """The points that a unit's removal goes by. Its tools' stand in for an inlet that it lacks."""

    def around_at(time: datetime) -> list[Placement]:
        placed = filter(None, (history.placement(point, time) for point in ids))
        points = [point for point in placed if point.active and point.abatement == unit]
        at_tools = [point for point in points if point.kind == "tool"]
        has_inlet = any(point.kind == "inlet" for point in points)
        if has_inlet or len(at_tools) != len(history.tools_of(unit, time)):
            return [point for point in points if point.kind != "tool"]
        return points

    changes = [history.points[point].starts for point in ids]
    for routes in history.tools.values():
        if any(route and route.abatement == unit for route in routes.values):
            changes.append(routes.starts)
    return Timeline.of(around_at, itertools.chain(*changes))


def _rules(history: History, gas: str) -> Iterator[_Row]:
    def rules_at(time: datetime) -> _Row:
        rules = history.rules.at(time)
        gases = history.gases.at(time)
        return {
            "molar_mass_g_per_mol": gases.molar_mass_g_per_mol(gas),
            "gwp": gases.gwp(gas, rules.gwp_set),
            "non_detects": rules.non_detects,
            "expected": gas in gases.expected,
        }

    for start, end, rules in Timeline.of(rules_at, history.rules.starts).spans():
        yield {"gas": gas, "start_at": start, "end_at": end} | rules


async def _insert(
    connection: AsyncConnection, table: str, rows: Sequence[Mapping[str, object]]
) -> None:
    if rows:
        columns = ", ".join(rows[0])
        values = ", ".join(f":{name}" for name in rows[0])
        await connection.execute(
            text(f"INSERT INTO gateway.{table} ({columns}) VALUES ({values})"), rows
        )
