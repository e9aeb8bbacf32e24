"""The site file as tables: for Grafana, and so that a point's past still counts after it leaves the file."""

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.site import PointInfo
from fabtir.site import Site
from fabtir.site.ducting import Point
from fabtir_gateway.calendar import Calendar
from fabtir_gateway.gases import Gases


async def sync(connection: AsyncConnection, site: Site, gases: Gases) -> Calendar:
    """Gives the calendar that the rollups are kept in."""
    # This row's lock also makes a second gateway wait its turn.
    upsert = text("""
        INSERT INTO gateway.site VALUES (true, :name, :timezone, :gwp_set, :timezone) ON CONFLICT (single)
        DO UPDATE SET name = :name, timezone = :timezone, gwp_set = :gwp_set RETURNING rollup_timezone
    """)
    gwp_set = site.accounting.gwp_set
    zone = await connection.scalar(upsert, {"name": site.name, "timezone": site.timezone, "gwp_set": gwp_set})
    for table in ("tools", "points"):
        await connection.execute(text(f"UPDATE gateway.{table} SET active = false"))
    await _upsert(connection, "tools", [tool.model_dump() | {"active": True} for tool in site.tools])
    await _upsert(connection, "points", [_resolve(site, point).model_dump(exclude={"latest"}) for point in site.points])
    seen = await connection.scalars(text("SELECT DISTINCT gas FROM gateway.months"))
    rows: list[dict[str, object]] = [
        {"gas": gas, "molar_mass_g_per_mol": gases.molar_mass_g_per_mol(gas), "gwp": gases.gwp(gas, gwp_set)}
        for gas in sorted({*gases.known, *seen})
    ]
    await _upsert(connection, "gases", rows)
    return Calendar(zone)


async def load_points(connection: AsyncConnection) -> dict[str, PointInfo]:
    rows = await connection.execute(text("SELECT * FROM gateway.points ORDER BY id"))
    return {row["id"]: PointInfo.model_validate(dict(row)) for row in rows.mappings()}


def _resolve(site: Site, point: Point) -> PointInfo:
    stack_of = {unit.id: unit.stack for unit in site.abatements}
    routes = {tool.id: (tool.abatement, tool.stack or stack_of.get(tool.abatement or "")) for tool in site.tools}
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
        instrument=next((instrument.id for instrument in site.instruments if point.id in instrument.points), None),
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
