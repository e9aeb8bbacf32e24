"""The scan archive: full scans, with the compact ones of `compact` to fall back on.

It is a table, so that one backup holds everything and every gateway sees the same scans.
"""

import asyncio
from datetime import datetime, timedelta
from functools import partial
from typing import Literal, NamedTuple

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.bus import consume, serve
from fabtir.compact import restored
from fabtir.errors import NotFoundError
from fabtir.messages.scans import (
    ArchivedScan,
    CompactScan,
    GetArchivedScan,
    PickArchivedSamples,
    PickedSamples,
    Scan,
)
from fabtir.runtime.retry import every
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage.locks import lock_points
from fabtir_gateway.trace import compact

CONSUMER = "gateway-archive"

# Scans are large and nobody waits for them, so they are stored a few at a time.
_BATCH_SCANS = 8
_BATCH_COMPACT_SCANS = 24  # one may be as large as its scan, so no more than an analyzer takes
_BATCH_PACE_S = 0.5
_MAX_ANSWERS_AT_ONCE = 2  # each takes one of the database's connections
_RETENTION_EVERY_S = 600  # the archive can pass `max_gb` by what arrives in this time
_DROPS_AT_ONCE = 200  # their points' readings wait while they are dropped

_Kind = Literal["background", "check", "sample"]  # each has its own retention

_INSERT = text("""
    INSERT INTO gateway.archive VALUES (
        :start, :now, :path_m, :size_bytes, :instrument, :scan_id, :point, :background_id,
        :kind, :scan
    )
    ON CONFLICT DO NOTHING
""")
_THE_SCAN = "instrument = :instrument AND scan_id = :scan_id"
_LOAD = text(f"SELECT scan FROM gateway.archive WHERE {_THE_SCAN}")
_HOLDS = text(f"SELECT true FROM gateway.archive WHERE {_THE_SCAN}")
_NEWEST_SAMPLE = text(f"""
    SELECT instrument, scan_id FROM (
        (
            SELECT start_at, instrument, scan_id FROM gateway.archive
            WHERE point = :point AND kind = 'sample' ORDER BY start_at DESC LIMIT 1
        ) UNION ALL (
            SELECT start_at, instrument, scan_id
            FROM gateway.latest_samples(ARRAY[CAST(:point AS text)], 100) readings
            WHERE {compact.OF_READING}
        )
    ) kept
    WHERE start_at > coalesce(CAST(:after AS timestamptz), '-infinity')
    ORDER BY start_at DESC LIMIT 1
""")
# One from each slot of time before a second from any. Flagged scans are all kept in full, so a
# choice by count would be mostly of the worst hour. Within a slot, full scans come first.
_IN_PERIOD = "instrument = :of_instrument AND start_at >= :start AND start_at < :end"
_PICK = text(f"""
    SELECT scan_id, is_compact FROM (
        SELECT scan_id, is_compact, width_bucket(
            at_s, min(at_s) OVER (), max(at_s) OVER () + 1, CAST(:count AS int)
        ) AS slot
        FROM (
            SELECT scan_id, start_at, false AS is_compact FROM gateway.archive
            WHERE {_IN_PERIOD} AND kind = 'sample'
            UNION ALL
            SELECT scan_id, start_at, true FROM gateway.readings
            WHERE {_IN_PERIOD} AND NOT archived AND NOT superseded AND {compact.OF_READING}
        ) kept, date_part('epoch', start_at) AS at_s
    ) placed
    ORDER BY row_number() OVER (PARTITION BY slot ORDER BY is_compact, hashtext(scan_id)), slot
    LIMIT CAST(:count AS int)
""")
# For each instrument, the arrival of the newest sample that does not fit beside the checks and the
# backgrounds. `own_bytes` runs back from each instrument's newest scan, and the archive is filled
# in that order. So whichever holds most gives way first, and one whose every scan is flagged cannot
# push out the others' past.
_OVERFLOW = text("""
    SELECT instrument, max(stored_at) AS stored_at FROM (
        SELECT *, sum(size_bytes) OVER (ORDER BY kind = 'sample', own_bytes, instrument) AS bytes
        FROM (
            SELECT instrument, kind, stored_at, size_bytes, sum(size_bytes)
                OVER (PARTITION BY instrument, kind ORDER BY stored_at DESC) AS own_bytes
            FROM gateway.archive
            WHERE (SELECT sum(size_bytes) FROM gateway.archive) > :max_bytes
        ) own
    ) filled
    WHERE kind = 'sample' AND bytes > :max_bytes
    GROUP BY instrument
""")
_OLDEST = text(f"""
    SELECT start_at, instrument, scan_id, point FROM gateway.archive
    WHERE kind = :kind AND stored_at <= :before AND instrument = coalesce(:instrument, instrument)
    ORDER BY stored_at LIMIT {_DROPS_AT_ONCE}
""")
_DROP = text(f"DELETE FROM gateway.archive WHERE {_THE_SCAN}")
# One statement a scan: through a join, TimescaleDB would decompress every chunk to find the rows.
_UNMARK = text(f"""
    UPDATE gateway.readings SET archived = false WHERE start_at = :start_at AND {_THE_SCAN}
""")
# A background serves live scans until the same cell gets a newer one, so its age counts from then.
# It also stays while any archived scan needs it.
_DROP_BACKGROUNDS = text("""
    DELETE FROM gateway.archive b USING (
        SELECT instrument, scan_id, stored_at,
            lead(stored_at) OVER (PARTITION BY instrument, path_m ORDER BY start_at) AS replaced_at
        FROM gateway.archive WHERE kind = 'background'
    ) old
    WHERE (b.instrument, b.scan_id) = (old.instrument, old.scan_id)
        AND old.replaced_at <= :before AND old.stored_at <= :before
        AND NOT EXISTS (
            SELECT FROM gateway.archive s
            WHERE s.instrument = b.instrument AND s.background_id = b.scan_id
        )
        AND NOT EXISTS (
            SELECT FROM gateway.compact_scans s
            WHERE s.instrument = b.instrument AND s.background_id = b.scan_id
        )
""")


class Kept(NamedTuple):
    """A scan from the archive, and whether it was restored from the compact form."""

    scan: Scan
    is_compact: bool = False


async def keep_scans(gateway: Gateway) -> None:
    """For ever: store the scans that are to be archived, answer for them, and drop old ones."""

    async def handle(scans: list[ArchivedScan]) -> None:
        await store(gateway, scans)

    async def answer(request: GetArchivedScan) -> Scan:
        async with gateway.engine.connect() as connection:
            return (await require(connection, request.of_instrument, request.scan_id)).scan

    async def pick(request: PickArchivedSamples) -> PickedSamples:
        async with gateway.engine.connect() as connection:
            rows = (await connection.execute(_PICK, dict(request))).all()
        return PickedSamples(
            scan_ids=tuple(row.scan_id for row in rows),
            compact_ids=tuple(row.scan_id for row in rows if row.is_compact),
        )

    await asyncio.gather(
        consume(
            gateway.bus, ArchivedScan, CONSUMER, handle, batch=_BATCH_SCANS, pace_s=_BATCH_PACE_S
        ),
        consume(
            gateway.bus,
            CompactScan,
            compact.CONSUMER,
            partial(compact.store, gateway),
            batch=_BATCH_COMPACT_SCANS,
            pace_s=_BATCH_PACE_S,
        ),
        serve(gateway.bus, GetArchivedScan, answer, concurrency=_MAX_ANSWERS_AT_ONCE),
        serve(gateway.bus, PickArchivedSamples, pick, concurrency=1),
        every(_RETENTION_EVERY_S, lambda: drop_old(gateway, gateway.clock.now())),
    )


async def store(gateway: Gateway, scans: list[ArchivedScan]) -> None:
    """Archive scans. One that is there already is left as it is."""
    rows = []
    # Every gateway inserts in one order, so that two cannot deadlock.
    for scan in sorted(scans, key=lambda scan: (scan.instrument, scan.scan_id)):
        encoded = scan.encode()
        rows.append(
            {
                "start": scan.start,
                "now": gateway.clock.now(),
                "path_m": scan.cell.path_m,
                "size_bytes": len(encoded),
                "instrument": scan.instrument,
                "scan_id": scan.scan_id,
                "point": scan.point,
                "background_id": scan.background_id,
                "kind": _kind(scan),
                "scan": encoded,
            }
        )
    async with gateway.engine.begin() as connection:
        await connection.execute(_INSERT, rows)


def _kind(scan: ArchivedScan) -> _Kind:
    if scan.purpose == "background":
        return "background"
    if scan.purpose == "sample" and not scan.check:
        return "sample"
    return "check"


async def load(connection: AsyncConnection, instrument: str, scan_id: str) -> bytes | None:
    """The scan as it was sent, or `None` if it is not kept in full."""
    values = {"instrument": instrument, "scan_id": scan_id}
    encoded: bytes | None = await connection.scalar(_LOAD, values)
    return encoded


async def require(connection: AsyncConnection, instrument: str, scan_id: str) -> Kept:
    """The full scan, or else the compact one. Raises `NotFoundError` if there is neither."""
    if encoded := await load(connection, instrument, scan_id):
        return Kept(Scan.decode(encoded))
    if encoded := await compact.load(connection, instrument, scan_id):
        return Kept(await asyncio.to_thread(restored, CompactScan.decode(encoded)), is_compact=True)
    raise NotFoundError(
        f"scan {scan_id} of {instrument} is not in the archive, which keeps backgrounds, checks "
        "and samples until their retention ends, and no purge or vendor's result"
    )


async def holds(connection: AsyncConnection, instrument: str, scan_id: str) -> bool:
    """Whether a scan is kept in full, without fetching it."""
    return bool(await connection.scalar(_HOLDS, {"instrument": instrument, "scan_id": scan_id}))


async def newest_sample(
    connection: AsyncConnection, point: str, after: datetime | None
) -> Kept | None:
    """A point's last archived sample, if it started later than `after`."""
    newest = (await connection.execute(_NEWEST_SAMPLE, {"point": point, "after": after})).first()
    return await require(connection, *newest) if newest else None


async def drop_old(gateway: Gateway, now: datetime) -> None:
    """Apply the site's retention: to samples by age and by size, then checks, then backgrounds.

    A dropped scan's readings stay, and no longer say that they are archived.
    """
    await compact.drop_old(gateway, now)

    rules = gateway.site.archive
    too_old = now - timedelta(days=rules.keep_days)
    await _drop(gateway, "sample", too_old)

    async with gateway.engine.connect() as connection:
        rows = await connection.execute(_OVERFLOW, {"max_bytes": int(rules.max_gb * 1e9)})
    overflow = {row.instrument: row.stored_at for row in rows}
    for instrument, stored_at in overflow.items():
        await _drop(gateway, "sample", stored_at, instrument)

    if rules.keep_checks_days:
        await _drop(gateway, "check", now - timedelta(days=rules.keep_checks_days))

    # Where size has cut the samples' past shorter than age does, backgrounds follow it.
    cut_at = min(overflow.values(), default=too_old)
    async with gateway.engine.begin() as connection:
        await connection.execute(_DROP_BACKGROUNDS, {"before": max(too_old, cut_at)})


async def _drop(
    gateway: Gateway, kind: _Kind, before: datetime, instrument: str | None = None
) -> None:
    """Drop the scans of a kind that were stored by then, of one instrument or of all."""
    chosen = {"kind": kind, "before": before, "instrument": instrument}
    while True:
        async with gateway.engine.begin() as connection:
            due = (await connection.execute(_OLDEST, chosen)).all()
            if not due:
                return
            await lock_points(connection, {scan.point or "" for scan in due})
            keys = [scan._asdict() for scan in due]
            await connection.execute(_DROP, keys)
            await connection.execute(_UNMARK, keys)
