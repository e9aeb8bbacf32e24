"""Reading each instrument's latest heartbeat."""

from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

_LATEST = text("SELECT instrument, received_at, heartbeat FROM gateway.heartbeats")


class StoredHeartbeat(NamedTuple):
    """A `Heartbeat` as JSON, and when a gateway heard it."""

    received_at: datetime
    heartbeat: dict[str, Any]


async def latest(connection: AsyncConnection) -> dict[str, StoredHeartbeat]:
    """The latest of each instrument that has ever sent one, however old."""
    rows = await connection.execute(_LATEST)
    return {row.instrument: StoredHeartbeat(row.received_at, row.heartbeat) for row in rows}
