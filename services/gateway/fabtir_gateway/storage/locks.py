"""Advisory locks that let several gateways share the tables. Each ends with its transaction."""

from collections.abc import Iterable

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

# The first half of a lock's key. Any numbers would do, so long as every gateway uses the same.
_OVERLAY = 0xFAB1
_POINT = 0xFAB2
_SEALING = 0xFAB3
_CORRECTING = 0xFABC

# First a share in the overlay's lock, then the points' locks, always in one order, so that two
# writers cannot deadlock. `OFFSET 0` keeps the first a step of its own. The setting lets
# TimescaleDB change compressed rows.
_LOCK_POINTS = text(f"""
    SELECT pg_advisory_xact_lock({_POINT}, key) FROM (
        SELECT DISTINCT hashtext(point) AS key FROM unnest(CAST(:points AS text[])) AS point, (
            SELECT pg_advisory_xact_lock_shared({_OVERLAY}, 0),
                set_config('timescaledb.max_tuples_decompressed_per_dml_transaction', '0', true)
            OFFSET 0
        ) AS first ORDER BY 1
    ) AS keys
""")


async def lock_points(connection: AsyncConnection, points: Iterable[str]) -> None:
    """Lock these points, to change their readings or rollups. Take them all in one call."""
    await connection.execute(_LOCK_POINTS, {"points": list(points)})


async def lock_overlay(connection: AsyncConnection) -> None:
    """Lock validity and calibrations, waiting out every writer that may have seen the old ones."""
    await connection.execute(text(f"SELECT pg_advisory_xact_lock({_OVERLAY}, 0)"))


async def lock_sealing(connection: AsyncConnection) -> None:
    """Lock the sums of days and months, to bring them up to date."""
    await connection.execute(text(f"SELECT pg_advisory_xact_lock({_SEALING}, 0)"))


async def try_lock_correcting(connection: AsyncConnection) -> bool:
    """Lock the record of corrections, to add to it. False if another transaction has it."""
    locked = await connection.scalar(text(f"SELECT pg_try_advisory_xact_lock({_CORRECTING}, 0)"))
    return bool(locked)
