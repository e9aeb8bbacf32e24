"""Compressing TimescaleDB's old chunks, and dropping those that retention has condensed.

Both move rows in ways that an older snapshot does not survive: it would silently miss some. So they
are not left to TimescaleDB's policies. Here each commits only while no snapshot is open (see
`locks.begin_snapshot`), and is abandoned as soon as it holds anyone up.
"""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from datetime import datetime, timedelta
from typing import NamedTuple

from sqlalchemy import exc, text
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

from fabtir.runtime.retry import root_cause, sql_state
from fabtir_gateway.storage import locks
from fabtir_gateway.storage.horizons import DROPPED

log = logging.getLogger(__name__)

COMPRESS_AFTER = timedelta(days=15)  # by then late results and changes of validity are rare

# Together they stay under PostgreSQL's `deadlock_timeout`, which might pick the other as victim.
_OTHERS_PATIENCE = "0.5 s"
_WATCH_PAUSE_S = 0.1
_SNAPSHOTS_PATIENCE_S = 5.0  # enough for totals to end; a backup or an export puts the work off
_CANCELLED = "57014"
_DEADLOCK = "40P01"

_HAS_EXTENSION = text("SELECT to_regclass('timescaledb_information.hypertables') IS NOT NULL")
_IS_HYPERTABLE = text("""
    SELECT true FROM timescaledb_information.hypertables
    WHERE hypertable_schema = 'gateway' AND hypertable_name = 'readings'
""")
_CHUNKS = """
    SELECT name, range_start, range_end FROM timescaledb_information.chunks
    JOIN timescaledb_information.hypertables USING (hypertable_schema, hypertable_name)
    CROSS JOIN format('%I.%I', chunk_schema, chunk_name) AS name
    WHERE hypertable_schema = 'gateway'
"""
# Those that retention has passed at every point.
_SPENT = text(f"""
    {_CHUNKS} AND hypertable_name = 'readings'
        AND range_end <= (SELECT max(condensed_until) FROM gateway.horizons)
        AND range_end <= (
            SELECT coalesce(min(hour), 'infinity')
            FROM (SELECT DISTINCT point FROM gateway.feeds) f
            LEFT JOIN gateway.horizons USING (point)
            CROSS JOIN LATERAL (
                SELECT min(bucket) AS hour FROM gateway.hours h
                WHERE h.point = f.point AND h.bucket >= coalesce(condensed_until, '-infinity')
            ) oldest
        )
    ORDER BY range_start
""")
# The status is 1 for a chunk that is compressed, and has not changed since.
_LOOSE = text(f"""
    {_CHUNKS} AND range_end <= :before AND CASE WHEN compression_enabled
        THEN _timescaledb_functions.chunk_status(CAST(name AS regclass)) <> 1 END
    ORDER BY range_start
""")
_IN_CHUNK = "FROM gateway.readings r WHERE start_at >= :start AND start_at < :end"
_ANY_DROPPED = text(f"SELECT true {_IN_CHUNK} AND {DROPPED} LIMIT 1")
_CREATE_KEPT = text("CREATE TEMP TABLE kept (LIKE gateway.readings) ON COMMIT DROP")
_KEEP = text(f"INSERT INTO pg_temp.kept SELECT * {_IN_CHUNK} AND NOT {DROPPED}")
_PUT_BACK = text("INSERT INTO gateway.readings SELECT * FROM pg_temp.kept")
# Without the first, a writer could change rows while they move. Not every version has it. The
# second frees the chunk if this gateway freezes.
_SETTINGS = text("""
    SELECT set_config(name, value, true) FROM (VALUES
        ('timescaledb.enable_exclusive_locking_recompression', 'on'),
        ('idle_in_transaction_session_timeout', '15s')
    ) AS wanted(name, value) JOIN pg_settings USING (name)
""")
_COMPRESS = text("SELECT compress_chunk(CAST(CAST(:name AS text) AS regclass), true)")
_CANCEL_IF_IN_THE_WAY = text(f"""
    SELECT pg_cancel_backend(:pid) WHERE EXISTS (
        SELECT FROM pg_locks
        WHERE CASE WHEN waitstart < clock_timestamp() - interval '{_OTHERS_PATIENCE}'
            THEN :pid = ANY(pg_blocking_pids(pid)) END
    )
""")


class _Chunk(NamedTuple):
    name: str  # with its schema, and quoted
    start: datetime
    end: datetime


class _SnapshotOpenError(Exception):
    """A snapshot has outlasted our patience."""


async def in_use(connection: AsyncConnection) -> bool:
    """Whether the readings lie in TimescaleDB's chunks, and not in a plain table."""
    return bool(await connection.scalar(_HAS_EXTENSION) and await connection.scalar(_IS_HYPERTABLE))


async def tend(engine: AsyncEngine, now: datetime) -> bool:
    """Drop the chunks that are spent, and compress the old ones. False if some had to be put off.

    One gateway does it at a time.
    """
    async with engine.connect() as watcher:
        if not await in_use(watcher):
            return True
        if not await locks.try_lock_tending(watcher):
            return False
        async with engine.connect() as worker:
            try:
                return await _tend(worker, watcher, now)
            except _SnapshotOpenError:
                log.info("old chunks are left as they are, while a backup or an export runs")
                return False
            finally:
                await worker.invalidate()  # it would keep memory for each chunk that it has seen


async def _tend(worker: AsyncConnection, watcher: AsyncConnection, now: datetime) -> bool:
    outcomes = []
    async with worker.begin():
        spent = [_Chunk(*row) for row in await worker.execute(_SPENT)]
    for chunk in spent:
        async with worker.begin():
            is_due = await worker.scalar(_ANY_DROPPED, chunk._asdict())
        if is_due:
            outcomes.append(await _change(worker, watcher, _drop, chunk))
    async with worker.begin():
        found = await worker.execute(_LOOSE, {"before": now - COMPRESS_AFTER})
    for row in found.all():
        outcomes.append(await _change(worker, watcher, _compress, _Chunk(*row)))
    return all(outcomes)


async def _change(
    worker: AsyncConnection,
    watcher: AsyncConnection,
    work: Callable[[AsyncConnection, _Chunk], Awaitable[None]],
    chunk: _Chunk,
) -> bool:
    """Do `work` on a chunk in one transaction. False if it gave way to another, or failed."""
    try:
        async with worker.begin():  # the work may be long, and is not begun in vain
            await _shut_out_snapshots(worker)
        async with _giving_way(worker, watcher), worker.begin():
            await worker.execute(_SETTINGS)
            await work(worker, chunk)
            # Only now, so that totals never wait for the work. Until the commit nobody sees it.
            await _shut_out_snapshots(worker)
    except exc.DBAPIError as error:
        if error.connection_invalidated:
            raise
        gave_way = sql_state(error) in (_CANCELLED, _DEADLOCK)
        cause = "it is in use" if gave_way else root_cause(error)
        level = logging.INFO if gave_way else logging.WARNING
        log.log(level, "chunk %s is left for the next round: %s", chunk.name, cause)
        return False
    return True


async def _shut_out_snapshots(worker: AsyncConnection) -> None:
    if not await locks.try_lock_out_snapshots(worker, _SNAPSHOTS_PATIENCE_S):
        raise _SnapshotOpenError


@contextlib.asynccontextmanager
async def _giving_way(worker: AsyncConnection, watcher: AsyncConnection) -> AsyncIterator[None]:
    """Meanwhile, cancel the worker's statement if another has to wait for it.

    One late reading, waiting for an old chunk, would have all the live ones wait behind it.
    """
    async with worker.begin():
        pid = await worker.scalar(text("SELECT pg_backend_pid()"))
    ended = asyncio.Event()

    async def watch() -> None:
        while not ended.is_set():
            await watcher.execute(_CANCEL_IF_IN_THE_WAY, {"pid": pid})
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_WATCH_PAUSE_S):
                    await ended.wait()

    watching = asyncio.create_task(watch())
    try:
        yield
    finally:
        ended.set()
        await watching


async def _compress(worker: AsyncConnection, chunk: _Chunk) -> None:
    await worker.execute(_COMPRESS, {"name": chunk.name})


async def _drop(worker: AsyncConnection, chunk: _Chunk) -> None:
    """Drop a chunk of readings whole. If some must stay, such as checks, leave only those in it."""
    await worker.execute(text(f"LOCK TABLE {chunk.name} IN EXCLUSIVE MODE"))
    await worker.execute(_CREATE_KEPT)
    kept = await worker.execute(_KEEP, chunk._asdict())
    if not kept.rowcount:
        await worker.execute(text(f"DROP TABLE {chunk.name}"))
        return
    # The same table, since a query that waits for this one would not look into a new one.
    await worker.execute(text(f"TRUNCATE {chunk.name}"))
    await worker.execute(_PUT_BACK)
