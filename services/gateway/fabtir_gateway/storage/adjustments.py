"""What the corrections in force come to, stored so that the sums need not work it out again."""

import asyncio
from collections.abc import Mapping
from datetime import datetime

from pydantic_core import to_json
from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.adjustments import Adjustment, resolve, within
from fabtir.api.corrections import MAX_FACTOR
from fabtir.errors import InputError
from fabtir.flow import Flow
from fabtir_gateway.storage import corrections

# PostgreSQL raises an error where a product underflows, so a tiny value must become zero.
_SMALLEST = 1e-30

_DELETE = text("""
    WITH deleted AS (
        DELETE FROM gateway.adjustments WHERE point = :point AND end_at > :start AND start_at < :end
        RETURNING start_at, end_at
    ) SELECT least(min(start_at), :start), greatest(max(end_at), :end) FROM deleted
""")
_INSERT = text("""
    INSERT INTO gateway.adjustments
    SELECT * FROM json_populate_recordset(NULL::gateway.adjustments, CAST(:rows AS json))
""")
_DELETE_IDLE = text("DELETE FROM gateway.idle_times WHERE point = :point")
_INSERT_IDLE = text("""
    INSERT INTO gateway.idle_times
    SELECT point, range_agg(tstzrange(start_at, end_at)) FROM gateway.adjustments
    WHERE point = :point AND idle GROUP BY 1
""")
_IDLE_TIMES = text("""
    SELECT point, array_agg(lower(part) ORDER BY part), array_agg(upper(part) ORDER BY part)
    FROM gateway.idle_times, unnest(idle) AS part GROUP BY 1
""")
_LOAD = text("""
    SELECT a.* FROM unnest(
        CAST(:points AS text[]), CAST(:starts AS timestamptz[]), CAST(:ends AS timestamptz[])
    ) AS s(point, start_at, end_at)
    JOIN gateway.adjustments a
        ON a.point = s.point AND a.end_at > s.start_at AND a.start_at < s.end_at
    ORDER BY a.end_at
""")


async def refresh(connection: AsyncConnection, point: str, start: datetime, end: datetime) -> None:
    """Work a point's adjustments out again from the record, for a range in which that changed.

    Raises `InputError` if its factors together are absurd.
    """
    deleted = await connection.execute(_DELETE, {"point": point, "start": start, "end": end})
    first, last = deleted.one()
    recorded = await corrections.find_in_full(connection, first, last, [point])

    def as_json() -> str:
        rows = [_row(point, each) for each in within(resolve(recorded), first, last)]
        return to_json(rows).decode()

    await connection.execute(_INSERT, {"rows": await asyncio.to_thread(as_json)})
    await connection.execute(_DELETE_IDLE, {"point": point})
    await connection.execute(_INSERT_IDLE, {"point": point})


async def load(
    connection: AsyncConnection, ranges: Mapping[str, tuple[datetime, datetime]]
) -> dict[str, list[Adjustment]]:
    """By point, the adjustments that reach into its range, in order of time."""
    values = {
        "points": list(ranges),
        "starts": [start for start, _ in ranges.values()],
        "ends": [end for _, end in ranges.values()],
    }
    by_point: dict[str, list[Adjustment]] = {}
    for row in await connection.execute(_LOAD, values):
        adjustment = Adjustment(
            row.start_at,
            row.end_at,
            row.corrections,
            row.factor,
            row.gas_factors,
            row.idle,
            Flow(**row.flow) if row.flow else None,
            row.water_fraction,
        )
        by_point.setdefault(row.point, []).append(adjustment)
    return by_point


async def idle_times(
    connection: AsyncConnection,
) -> dict[str, tuple[tuple[datetime, datetime], ...]]:
    """By point, the ranges that are idle, in order and apart."""
    found = await connection.execute(_IDLE_TIMES)
    return {point: tuple(zip(starts, ends, strict=True)) for point, starts, ends in found}


def _row(point: str, adjustment: Adjustment) -> dict[str, object]:
    for factor in (adjustment.factor, *map(adjustment.factor_of, adjustment.gas_factors)):
        if not 1 / MAX_FACTOR <= factor <= MAX_FACTOR:
            raise InputError(
                f"the factors in force at {adjustment.start.isoformat()} would come to {factor:g} "
                f"together, past the limits of {1 / MAX_FACTOR:g} and {MAX_FACTOR:g}"
            )
    row = adjustment._asdict()
    row |= {"point": point, "start_at": adjustment.start, "end_at": adjustment.end}
    if flow := adjustment.flow:
        row["mol_per_s"] = _flushed(flow.mol_per_s)
        row["is_dry"] = flow.basis == "dry"
        row["flow_uncertainty"] = _flushed(flow.relative_uncertainty)
    return row


def _flushed(value: float) -> float:
    return value if value >= _SMALLEST else 0.0
