"""The site file as tables: for Grafana, and so that a retired point's past still counts."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.site import PointInfo
from fabtir.site import Site
from fabtir.site.ducting import Point
from fabtir_gateway.calendar import Calendar
from fabtir_gateway.gases import Gases, is_fluorinated
from fabtir_gateway.history.model import History
from fabtir_gateway.storage import site_spans, site_versions

_TOOL_COLUMNS = {"id", "name", "abatement", "stack"}
_GASES_SEEN = "SELECT DISTINCT gas FROM gateway.months"
# `rollup_timezone` is set once, at the first start. The row's lock makes a second gateway wait.
_UPSERT_SITE = text("""
    INSERT INTO gateway.site VALUES (true, :name, :timezone, :gwp_set, :timezone, :non_detects)
    ON CONFLICT (single) DO UPDATE
    SET name = :name, timezone = :timezone, gwp_set = :gwp_set, non_detects = :non_detects
""")


class Stored(NamedTuple):
    """What the database adds to the site file."""

    calendar: Calendar  # of the rollups
    points: dict[str, PointInfo]  # past ones too
    history: History


async def sync(connection: AsyncConnection, site: Site) -> Stored:
    """Bring the tables in line with the site file, whose version must be the latest.

    A tool or point that has left the file stays in its table, as inactive.
    """
    values = {
        "name": site.name,
        "timezone": site.timezone,
        "gwp_set": site.accounting.gwp_set,
        "non_detects": site.accounting.non_detects,
    }
    await connection.execute(_UPSERT_SITE, values)

    for table in ("tools", "points"):
        await connection.execute(text(f"UPDATE gateway.{table} SET active = false"))
    tools = [tool.model_dump(include=_TOOL_COLUMNS) | {"active": True} for tool in site.tools]
    await _upsert(connection, "tools", tools)
    points = [_resolve(site, point).model_dump(exclude={"latest"}) for point in site.points]
    await _upsert(connection, "points", points)

    stored = await load(connection)
    await site_spans.store_ducting(connection, stored.history)
    listed = await connection.scalars(text(f"{_GASES_SEEN} UNION SELECT gas FROM gateway.gases"))
    await _store_gases(connection, stored.history, Gases(site.accounting).known.union(listed))
    return stored


async def load(connection: AsyncConnection) -> Stored:
    """Read what any gateway has stored."""
    zone = await connection.scalar(text("SELECT rollup_timezone FROM gateway.site"))
    history = await site_versions.load_history(connection)
    return Stored(Calendar(zone), await load_points(connection), history)


async def add_new_gases(connection: AsyncConnection) -> None:
    """List the gases that have been measured since, as the views can weigh only listed ones."""
    new = set(await connection.scalars(text(f"{_GASES_SEEN} EXCEPT SELECT gas FROM gateway.gases")))
    if new:
        await site_versions.lock(connection)
        await _store_gases(connection, await site_versions.load_history(connection), new)


async def load_points(connection: AsyncConnection) -> dict[str, PointInfo]:
    """Every point that the site has ever had, by id."""
    rows = await connection.execute(text("SELECT * FROM gateway.points ORDER BY id"))
    return {row["id"]: PointInfo.model_validate(dict(row)) for row in rows.mappings()}


async def _store_gases(connection: AsyncConnection, history: History, names: set[str]) -> None:
    await site_spans.store_rules(connection, history, sorted(names))
    gases = history.gases.values[-1]
    rows = [
        {
            "gas": gas,
            "molar_mass_g_per_mol": gases.molar_mass_g_per_mol(gas),
            "gwp": gases.gwp(gas, history.rules.values[-1].gwp_set),
            "expected": gas in gases.expected,
            "fluorinated": is_fluorinated(gas),
        }
        for gas in sorted(names)
    ]
    await _upsert(connection, "gases", rows)


def _resolve(site: Site, point: Point) -> PointInfo:
    """A point with the tool, abatement unit and stack that its gas passes, and its instrument."""
    stack_of = {unit.id: unit.stack for unit in site.abatements}
    if point.tool:
        tool = next(tool for tool in site.tools if tool.id == point.tool)
        tools = [tool.id]
        abatement = tool.abatement
        stack = stack_of.get(abatement) if abatement else tool.stack
    elif point.abatement:
        tools = [tool.id for tool in site.tools if tool.abatement == point.abatement]
        abatement = point.abatement
        stack = stack_of[abatement]
    else:
        # A stack carries the exhaust of much that is not in the site file, so it is no tool's own.
        tools = []
        abatement = None
        stack = point.stack
    instruments = (each.id for each in site.instruments if point.id in each.points)
    return PointInfo(
        id=point.id,
        name=point.name,
        kind=point.side or ("tool" if point.tool else "stack"),
        tool=tools[0] if len(tools) == 1 else None,
        abatement=abatement,
        stack=stack,
        instrument=next(instruments, None),
        active=True,
    )


async def _upsert(
    connection: AsyncConnection, table: str, rows: Sequence[Mapping[str, object]]
) -> None:
    """Insert the rows, or update those that are there. The first column is the key."""
    if not rows:
        return
    columns = list(rows[0])
    key, *others = columns
    placeholders = ", ".join(f":{name}" for name in columns)
    updates = ", ".join(f"{name} = excluded.{name}" for name in others)
    statement = text(f"""
        INSERT INTO gateway.{table} ({", ".join(columns)}) VALUES ({placeholders})
        ON CONFLICT ({key}) DO UPDATE SET {updates}
    """)
    await connection.execute(statement, rows)
