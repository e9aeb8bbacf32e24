"""The scan archive. It is a table, so that one backup holds everything and every gateway sees the same scans."""

import asyncio
from datetime import datetime, timedelta

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.bus import consume, serve
from fabtir.errors import NotFoundError
from fabtir.messages.scans import ArchivedScan, GetArchivedScan, Scan
from fabtir.runtime.retry import every
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage.locks import lock_points

CONSUMER = "gateway-archive"

_INSERT = text("""
    INSERT INTO gateway.archive
    VALUES (:start, :now, :path_m, :size_bytes, :instrument, :scan_id, :point, :background_id, :kind, :scan)
    ON CONFLICT DO NOTHING
""")
# For each instrument, the arrival of the newest sample that does not fit beside the checks and the backgrounds.
# Whichever holds most gives way first, so that one whose every scan is flagged cannot push out the others' past.
_OVERFLOW = text("""
    SELECT instrument, max(stored_at) FROM (
        SELECT *, sum(size_bytes) OVER (ORDER BY kind = 'sample', own_bytes, instrument) AS bytes FROM (
            SELECT instrument, kind, stored_at, size_bytes,
                sum(size_bytes) OVER (PARTITION BY instrument, kind ORDER BY stored_at DESC) AS own_bytes
            FROM gateway.archive WHERE (SELECT sum(size_bytes) FROM gateway.archive) > :max_bytes
        ) own
    ) a WHERE kind = 'sample' AND bytes > :max_bytes GROUP BY 1
""")
_OLDEST = text("""
    SELECT start_at, instrument, scan_id, point FROM gateway.archive WHERE kind = :kind AND stored_at <= :before
        AND instrument = coalesce(:instrument, instrument)
    ORDER BY stored_at LIMIT 200
""")
_DROP = text("DELETE FROM gateway.archive WHERE instrument = :instrument AND scan_id = :scan_id")
# One statement a scan: through a join, TimescaleDB would decompress every chunk to find the rows.
_UNMARK = text("""
    UPDATE gateway.readings SET archived = false
    WHERE start_at = :start_at AND instrument = :instrument AND scan_id = :scan_id
""")
# A background serves live scans until the same cell gets a newer one, so its age counts from then.
_DROP_BACKGROUNDS = text("""
    DELETE FROM gateway.archive b USING (
        SELECT instrument, scan_id, stored_at,
            lead(stored_at) OVER (PARTITION BY instrument, path_m ORDER BY start_at) AS replaced_at
        FROM gateway.archive WHERE kind = 'background'
    ) old
    WHERE (b.instrument, b.scan_id) = (old.instrument, old.scan_id)
        AND old.replaced_at <= :before AND old.stored_at <= :before
        AND NOT EXISTS (SELECT FROM gateway.archive s WHERE s.instrument = b.instrument AND s.background_id = b.scan_id)
""")


async def keep_scans(gateway: Gateway) -> None:
    async def answer(request: GetArchivedScan) -> Scan:
        async with gateway.engine.connect() as connection:
            return await require(connection, request.of_instrument, request.scan_id)

    await asyncio.gather(
        consume(
            gateway.bus,
            ArchivedScan,
            CONSUMER,
            lambda scans: store(gateway, scans),
            batch=8,
            pace_s=0.5,
        ),
        serve(gateway.bus, GetArchivedScan, answer, concurrency=2),
        every(600, lambda: drop_old(gateway, gateway.clock.now())),
    )


async def store(gateway: Gateway, scans: list[ArchivedScan]) -> None:
    rows = []
    for scan in sorted(
        scans, key=lambda scan: (scan.instrument, scan.scan_id)
    ):  # one order, so no deadlock
        data = scan.encode()
        kind = scan.purpose if scan.purpose in ("background", "sample") else "check"
        extra = {
            "now": gateway.clock.now(),
            "path_m": scan.cell.path_m,
            "size_bytes": len(data),
            "scan": data,
        }
        rows.append(
            dict(scan) | extra | {"kind": "check" if scan.check and kind == "sample" else kind}
        )
    async with gateway.engine.begin() as connection:
        await connection.execute(_INSERT, rows)


async def load(connection: AsyncConnection, instrument: str, scan_id: str) -> bytes | None:
    """The scan as it was sent."""
    select = text(
        "SELECT scan FROM gateway.archive WHERE instrument = :instrument AND scan_id = :scan_id"
    )
    data: bytes | None = await connection.scalar(
        select, {"instrument": instrument, "scan_id": scan_id}
    )
    return data


async def require(connection: AsyncConnection, instrument: str, scan_id: str) -> Scan:
    data = await load(connection, instrument, scan_id)
    if data is None:
        raise NotFoundError(
            f"scan {scan_id} of {instrument} is not in the archive, which keeps backgrounds, checks, flagged scans "
            "and `archive.share` of the rest, until their retention ends"
        )
    return Scan.decode(data)


async def holds(connection: AsyncConnection, instrument: str, scan_id: str) -> bool:
    select = text(
        "SELECT true FROM gateway.archive WHERE instrument = :instrument AND scan_id = :scan_id"
    )
    return bool(await connection.scalar(select, {"instrument": instrument, "scan_id": scan_id}))


async def drop_old(gateway: Gateway, now: datetime) -> None:
    """Apply the site's retention. A dropped scan's readings stay, and no longer say that they are archived."""
    rules = gateway.site.archive
    before = now - timedelta(days=rules.keep_days)
    await _drop(gateway, "sample", before)
    async with gateway.engine.connect() as connection:
        overflow = (
            await connection.execute(_OVERFLOW, {"max_bytes": int(rules.max_gb * 1e9)})
        ).all()
    for instrument, stored_at in overflow:
        await _drop(gateway, "sample", stored_at, instrument)
    before = max(before, min((stored_at for _, stored_at in overflow), default=before))
    if rules.keep_checks_days:
        await _drop(gateway, "check", now - timedelta(days=rules.keep_checks_days))
    async with gateway.engine.begin() as connection:
        await connection.execute(_DROP_BACKGROUNDS, {"before": before})


async def _drop(
    gateway: Gateway, kind: str, before: datetime, instrument: str | None = None
) -> None:
    while True:
        async with gateway.engine.begin() as connection:
            due = (
                await connection.execute(
                    _OLDEST, {"kind": kind, "before": before, "instrument": instrument}
                )
            ).all()
            if not due:
                return
            await lock_points(connection, {scan.point or "" for scan in due})
            for statement in (_DROP, _UNMARK):
                await connection.execute(statement, [scan._asdict() for scan in due])
