"""The site file as tables: for Grafana, and so that a point's past still counts after it leaves the file."""

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.site import PointInfo
from fabtir.site import Site
from fabtir.site.ducting import Point
from fabtir_gateway.calendar import Calendar
from fabtir_gateway.gases import Gases, is_fluorinated

_GASES_SEEN = "SELECT DISTINCT gas FROM gateway.months"


async def sync(connection: AsyncConnection, site: Site, gases: Gases) -> Calendar:
    """Gives the calendar that the rollups are kept in."""
    # This row's lock also makes a second gateway wait its turn.
    upsert = text("""
        INSERT INTO gateway.site VALUES (true, :name, :timezone, :gwp_set, :timezone, :non_detects)
        ON CONFLICT (single) DO UPDATE
        SET name = :name, timezone = :timezone, gwp_set = :gwp_set, non_detects = :non_detects RETURNING rollup_timezone
    """)
    rules = site.accounting.model_dump(include={"gwp_set", "non_detects"})
    zone = await connection.scalar(upsert, {"name": site.name, "timezone": site.timezone, **rules})
    for table in ("tools", "points"):
        await connection.execute(text(f"UPDATE gateway.{table} SET active = false"))
    await _upsert(
        connection, "tools", [tool.model_dump() | {"active": True} for tool in site.tools]
    )
    await _upsert(
        connection,
        "points",
        [_resolve(site, point).model_dump(exclude={"latest"}) for point in site.points],
    )
    await _store_gases(
        connection, site, gases, {*gases.known, *await connection.scalars(text(_GASES_SEEN))}
    )
    return Calendar(zone)


async def add_new_gases(connection: AsyncConnection, site: Site, gases: Gases) -> None:
    """The views can weigh a gas only once it is listed."""
    new = await connection.scalars(text(f"{_GASES_SEEN} EXCEPT SELECT gas FROM gateway.gases"))
    await _store_gases(connection, site, gases, set(new))


async def _store_gases(
    connection: AsyncConnection, site: Site, gases: Gases, names: set[str]
) -> None:
    rows: list[dict[str, object]] = [
        {
            "gas": gas,
            "molar_mass_g_per_mol": gases.molar_mass_g_per_mol(gas),
            "gwp": gases.gwp(gas, site.accounting.gwp_set),
            "expected": gas in gases.expected,
            "fluorinated": is_fluorinated(gas),
        }
        for gas in sorted(names)
    ]
    await _upsert(connection, "gases", rows)


async def load_points(connection: AsyncConnection) -> dict[str, PointInfo]:
    rows = await connection.execute(text("SELECT * FROM gateway.points ORDER BY id"))
    return {row["id"]: PointInfo.model_validate(dict(row)) for row in rows.mappings()}


def _resolve(site: Site, point: Point) -> PointInfo:
    stack_of = {unit.id: unit.stack for unit in site.abatements}
    routes = {
        tool.id: (tool.abatement, tool.stack or stack_of.get(tool.abatement or ""))
        for tool in site.tools
    }
    if point.tool:
        (abatement, stack), tools = routes[point.tool], [point.tool]
    elif point.abatement:
        abatement, stack = point.abatement, stack_of[point.abatement]
        tools = [tool for tool, route in routes.items() if route[0] == abatement]
    else:
        # A stack carries the exhaust of much that is not in the site file, so it is never one tool's.
        abatement, stack, tools = None, point.stack, []
    return PointInfo(
        id=point.id,
        name=point.name,
        kind=point.side or ("tool" if point.tool else "stack"),
        tool=tools[0] if len(tools) == 1 else None,
        abatement=abatement,
        stack=stack,
        instrument=next(
            (instrument.id for instrument in site.instruments if point.id in instrument.points),
            None,
        ),
        active=True,
    )


async def _upsert(connection: AsyncConnection, table: str, rows: list[dict[str, object]]) -> None:
    """The first column is the key."""
    if rows:
        key, *others = columns = list(rows[0])
        statement = f"""
            INSERT INTO gateway.{table} ({", ".join(columns)}) VALUES ({", ".join(f":{name}" for name in columns)})
            ON CONFLICT ({key}) DO UPDATE SET {", ".join(f"{name} = excluded.{name}" for name in others)}
        """
        await connection.execute(text(statement), rows)
