"""Readings that do not count because others stand for their time, as after a clock was set back.

They are listed apart, so that a total can tell of them without a search through its readings.
"""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir_gateway.storage.rewrites import replaced_id
from fabtir_gateway.storage.rows import ReadingRow

_FLAGS = {"overlap", "clock_stepped_back"}

_ADD = text("""
    INSERT INTO gateway.overlaps VALUES (:end_at, :instrument, :scan_id, :point, :stored_at)
    ON CONFLICT DO NOTHING
""")
_NOT_WITHDRAWN = """NOT EXISTS (
    SELECT FROM gateway.withdrawals w JOIN gateway.corrections c USING (id)
    WHERE w.point = o.point AND w.start_at < o.end_at AND w.end_at >= o.end_at
        AND c.made_at >= o.stored_at
)"""
_BY_POINT = text(f"""
    SELECT point, count(*) AS readings FROM gateway.overlaps o
    WHERE end_at > :start AND end_at <= :end AND {_NOT_WITHDRAWN} GROUP BY 1
""")
_LATELY = text(f"""
    SELECT instrument, min(end_at) AS earliest FROM gateway.overlaps o
    WHERE stored_at > :since AND {_NOT_WITHDRAWN} GROUP BY 1
""")


async def note(connection: AsyncConnection, rows: Sequence[ReadingRow]) -> None:
    """List those of the rows that are such readings."""
    overlapping = [
        dict(row)
        for row in rows
        if row["point"] and _FLAGS.intersection(row["flags"]) and not replaced_id(row)
    ]
    if overlapping:
        await connection.execute(_ADD, overlapping)


async def by_point(connection: AsyncConnection, start: datetime, end: datetime) -> dict[str, int]:
    """How many there are in a range, at each point that has any."""
    found = await connection.execute(_BY_POINT, {"start": start, "end": end})
    return {row.point: row.readings for row in found}


async def stored_since(connection: AsyncConnection, since: datetime) -> dict[str, datetime]:
    """The instruments that have lately sent any, each with the earliest time that those state."""
    found = await connection.execute(_LATELY, {"since": since})
    return {row.instrument: row.earliest for row in found}
