"""Locks that let several gateways share the tables. Each ends with its transaction."""

from collections.abc import Iterable

from sqlalchemy import exc, text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.runtime.retry import sql_state

# The first half of a lock's key. Any numbers would do, so long as every gateway uses the same.
_OVERLAY = 0xFAB1
_POINT = 0xFAB2
_SEALING = 0xFAB3
_CORRECTING = 0xFABC
_TENDING = 0xFAC7

# A table's lock, not an advisory one: only `LOCK` can come before a transaction's snapshot.
_LOCK_GUARD = "LOCK TABLE gateway.snapshot_guard IN {mode} MODE"
_GUARD_PAUSE_S = 0.02
_NOT_AVAILABLE = "55P03"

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


async def begin_snapshot(connection: AsyncConnection) -> None:
    """Begin a transaction that sees one instant of the database. It must be the first step.

    REPEATABLE READ alone is not enough on TimescaleDB: see `chunks`.
    """
    await connection.execution_options(isolation_level="REPEATABLE READ")
    await guard_snapshot(connection)


async def guard_snapshot(connection: AsyncConnection) -> None:
    """Keep chunks as they are. Only `SET` may come before this in the transaction."""
    await connection.execute(text(_LOCK_GUARD.format(mode="ACCESS SHARE")))


async def try_lock_out_snapshots(connection: AsyncConnection, patience_s: float) -> bool:
    """Wait for a moment with no snapshot, and let none begin. If False, the transaction has failed.

    It tries again and again, since in the lock's queue it would hold up every new snapshot.
    """
    lock = f"{_LOCK_GUARD.format(mode='ACCESS EXCLUSIVE')} NOWAIT"
    tries = f"""
        DO $$ BEGIN
            FOR try IN 1..{round(patience_s / _GUARD_PAUSE_S)} LOOP
                BEGIN
                    {lock};
                    RETURN;
                EXCEPTION WHEN lock_not_available THEN PERFORM pg_sleep({_GUARD_PAUSE_S});
                END;
            END LOOP;
            {lock};
        END $$
    """
    try:
        await connection.execute(text(tries))
    except exc.DBAPIError as error:
        if sql_state(error) != _NOT_AVAILABLE:
            raise
        return False
    return True


async def try_lock_tending(connection: AsyncConnection) -> bool:
    """Lock the care of old chunks. False if another transaction has it."""
    return bool(await connection.scalar(text(f"SELECT pg_try_advisory_xact_lock({_TENDING}, 0)")))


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
