"""The site of a database from before versions were kept, read back from its tables.

An edit of the file that comes together with the upgrade then shows as an edit, and leaves the past
alone. What the tables never held, such as the rule for gaps, can only be taken from the file.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Row, text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.site import Site
from fabtir.site.accounting import Accounting
from fabtir.site.ducting import Abatement, Named, Point, Stack, Tool
from fabtir_gateway.gases import EXPECTED_BY_PRODUCTS, Gases, gas_name

_Rows = Sequence[Row[Any]]


class Earlier(NamedTuple):
    """The site as it was last run, and the facts on the points that had left it by then."""

    site: Site
    retired: dict[str, Any]


async def read(connection: AsyncConnection, file: Site) -> Earlier:
    """What the tables say. In a new database they are empty, and it is the file's site."""
    stored = (await connection.execute(text("SELECT * FROM gateway.site"))).first()
    if stored is None:
        return Earlier(file, {})
    tools = (await connection.execute(text("SELECT * FROM gateway.tools WHERE active"))).all()
    points = (await connection.execute(text("SELECT * FROM gateway.points"))).all()
    gases = (await connection.execute(text("SELECT * FROM gateway.gases"))).all()
    active = [point for point in points if point.active]
    flows = {point.id: point.flow for point in file.points}
    units = _units(file, tools, active)
    named_stacks = {row.stack for row in (*tools, *active) if row.stack}
    gone_stacks = sorted(named_stacks.difference(stack.id for stack in file.stacks))
    keys = {
        "name": stored.name,
        "timezone": stored.timezone,
        "stacks": (*file.stacks, *(Stack(id=stack) for stack in gone_stacks)),
        "abatements": _in_order(file.abatements, units),
        "tools": _in_order(file.tools, [_tool(tool) for tool in tools]),
        "points": _in_order(file.points, [_point(row, flows.get(row.id)) for row in active]),
        "accounting": _rules(file.accounting, stored, gases),
    }
    retired = {
        f"retired/{point.id}": {
            key: getattr(point, key) for key in ("kind", "tool", "abatement", "stack")
        }
        for point in points
        if not point.active
    }
    retired |= {
        f"instrument_of/{point.id}": point.instrument for point in points if not point.active
    }
    return Earlier(file.model_copy(update=keys), retired)


def _tool(row: Row[Any]) -> Tool:
    return Tool(id=row.id, name=row.name, abatement=row.abatement, stack=row.stack)


def _point(row: Row[Any], flow: object) -> Point:
    place = {"abatement": row.abatement, "side": row.kind}
    if row.kind in ("tool", "stack"):
        place = {row.kind: getattr(row, row.kind)}
    return Point.model_validate({"id": row.id, "name": row.name, "flow": flow} | place)


def _units(file: Site, tools: _Rows, points: _Rows) -> list[Abatement]:
    """A unit had no row of its own, but each point on its way named its stack."""
    units = {unit.id: unit for unit in file.abatements}
    for row in (*tools, *points):
        if row.abatement:
            units.setdefault(row.abatement, Abatement(id=row.abatement))
    for point in points:
        if point.abatement:
            units[point.abatement] = units[point.abatement].model_copy(
                update={"stack": point.stack}
            )
    return list(units.values())


def _in_order(in_file: Sequence[Named], entries: Sequence[Named]) -> tuple[Named, ...]:
    place = {entry.id: number for number, entry in enumerate(in_file)}
    return tuple(sorted(entries, key=lambda entry: place.get(entry.id, len(place))))


def _rules(in_file: Accounting, site: Row[Any], gases: _Rows) -> Accounting:
    usual = Gases(Accounting())
    gwps = {row.gas: row.gwp for row in gases}
    molar_masses = {row.gas: row.molar_mass_g_per_mol for row in gases}
    expected = {gas_name(row.gas) for row in gases if row.expected}
    unexpected = {gas_name(row.gas) for row in gases} - expected
    consumed = [gas for gas in in_file.consumed_gases if gas_name(gas) not in unexpected]
    consumed += sorted(expected.difference(EXPECTED_BY_PRODUCTS, map(gas_name, consumed)))
    keys = {
        "gwp_set": site.gwp_set,
        "non_detects": site.non_detects,
        "consumed_gases": tuple(consumed),
        "gwp": _overrides(in_file.gwp, gwps, lambda gas: usual.gwp(gas, site.gwp_set)),
        "molar_mass_g_per_mol": _overrides(
            in_file.molar_mass_g_per_mol, molar_masses, usual.molar_mass_g_per_mol
        ),
    }
    return in_file.model_copy(update=keys)


def _overrides(
    in_file: Mapping[str, float],
    stored: Mapping[str, float | None],
    usual: Callable[[str], float | None],
) -> dict[str, float]:
    """The stored values that the file gives too, or that differ from fabtir's own."""
    known = {gas_name(gas): value for gas, value in stored.items() if value is not None}
    overrides = {gas: value for gas, value in in_file.items() if known.get(gas_name(gas)) == value}
    spelling = {gas_name(gas): gas for gas in in_file}
    for gas, value in known.items():
        own = usual(gas)
        if own is None or not math.isclose(own, value):
            overrides[spelling.get(gas, gas)] = value
    return overrides
