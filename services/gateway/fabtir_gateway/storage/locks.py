"""Advisory locks, held to the end of the transaction, that let several gateways share the tables."""

from collections.abc import Iterable

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

_OVERLAY, _POINT, _SEALING = 0xFAB1, 0xFAB2, 0xFAB3

# Always in one order, so that two writers cannot deadlock. The setting lets TimescaleDB change compressed rows.
_LOCK_POINTS = text(f"""
    SELECT pg_advisory_xact_lock({_POINT}, key) FROM (
        SELECT DISTINCT hashtext(point) AS key FROM unnest(CAST(:points AS text[])) AS point, (
            SELECT pg_advisory_xact_lock_shared({_OVERLAY}, 0),
                set_config('timescaledb.max_tuples_decompressed_per_dml_transaction', '0', true) OFFSET 0
        ) AS first ORDER BY 1
    ) AS keys
""")


async def lock_points(connection: AsyncConnection, points: Iterable[str]) -> None:
    """For changing these points' readings or rollups. Take them all in one call."""
    await connection.execute(_LOCK_POINTS, {"points": list(points)})


async def lock_overlay(connection: AsyncConnection) -> None:
    """For changing validity or a calibration: waits out every writer that may have seen the old one."""
    await connection.execute(text(f"SELECT pg_advisory_xact_lock({_OVERLAY}, 0)"))


async def lock_sealing(connection: AsyncConnection) -> None:
    await connection.execute(text(f"SELECT pg_advisory_xact_lock({_SEALING}, 0)"))
