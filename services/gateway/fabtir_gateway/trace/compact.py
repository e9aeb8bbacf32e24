"""The compact form of every sample: storing it, finding it, and dropping it.

There are too many to count at each turn, so `compact_days` holds each instrument's bytes for each
day of arrival. Retention reads that, and drops whole days.
"""

import logging
from datetime import UTC, date, datetime, timedelta

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.scans import ArchiveUse
from fabtir.messages.scans import CompactScan
from fabtir.site import Site
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage import audit

log = logging.getLogger(__name__)

CONSUMER = "gateway-compact"
# For a query of `gateway.readings` under that name.
OF_READING = """EXISTS (
    SELECT FROM gateway.compact_scans c
    WHERE c.instrument = readings.instrument AND c.scan_id = readings.scan_id
)"""

_DROPS_AT_ONCE = 1000
_RATE_DAYS = 7  # over which the daily growth is taken
_LEAST_FOR_RATE = timedelta(hours=1)  # a backlog that has just come in says nothing of a day

# Every gateway inserts in one order, so that two cannot deadlock.
_INSERT = text("""
    WITH new AS (
        INSERT INTO gateway.compact_scans
        SELECT :day, * FROM unnest(
            CAST(:instruments AS text[]), CAST(:scan_ids AS text[]),
            CAST(:background_ids AS text[]), CAST(:scans AS bytea[])
        ) ORDER BY 2, 3
        ON CONFLICT DO NOTHING RETURNING instrument, day, octet_length(scan) AS size_bytes
    )
    INSERT INTO gateway.compact_days AS d
    SELECT :now, sum(size_bytes), day, instrument, false FROM new
    GROUP BY instrument, day ORDER BY instrument
    ON CONFLICT (instrument, day) DO UPDATE SET size_bytes = d.size_bytes + excluded.size_bytes
""")
_THE_SCAN = "FROM gateway.compact_scans WHERE instrument = :instrument AND scan_id = :scan_id"
_LOAD = text(f"SELECT scan {_THE_SCAN}")
_HOLDS = text(f"SELECT true {_THE_SCAN}")
# `own_bytes` runs back from each instrument's newest day, and the room is filled in that order.
# So whichever holds most gives way first.
_DUE_DAYS = text("""
    SELECT instrument, day, day >= :first_kept AS is_early FROM (
        SELECT *, sum(size_bytes) FILTER (WHERE day >= :first_kept)
            OVER (ORDER BY own_bytes, instrument) AS bytes
        FROM (
            SELECT *, sum(size_bytes) OVER (PARTITION BY instrument ORDER BY day DESC) AS own_bytes
            FROM gateway.compact_days WHERE size_bytes > 0
        ) own
    ) filled
    WHERE day < :first_kept OR bytes > :max_bytes ORDER BY day, instrument
""")
_DROP = text(f"""
    WITH dropped AS (
        DELETE FROM gateway.compact_scans WHERE instrument = :instrument AND scan_id = ANY(ARRAY(
            SELECT scan_id FROM gateway.compact_scans
            WHERE instrument = :instrument AND day = :day LIMIT {_DROPS_AT_ONCE}
        )) RETURNING octet_length(scan) AS size_bytes
    )
    UPDATE gateway.compact_days
    SET expired = true, size_bytes = size_bytes - (SELECT coalesce(sum(size_bytes), 0) FROM dropped)
    WHERE instrument = :instrument AND day = :day
    RETURNING (SELECT count(*) FROM dropped)
""")
_USE = text("""
    SELECT (SELECT coalesce(sum(size_bytes), 0) / 1e9 FROM gateway.archive)::float8 AS full_gb,
        (coalesce(sum(size_bytes), 0) / 1e9)::float8 AS compact_gb,
        min(first_at) FILTER (WHERE NOT expired) AS compact_since,
        (sum(size_bytes) FILTER (WHERE day >= :recent AND NOT expired) / 1e9)::float8 AS recent_gb,
        min(first_at) FILTER (WHERE day >= :recent AND NOT expired) AS recent_since
    FROM gateway.compact_days
""")


async def store(gateway: Gateway, scans: list[CompactScan]) -> None:
    """Keep compact scans. One that is there already is left as it is."""
    now = gateway.clock.now()
    values = {
        "now": now,
        "day": _day(now),
        "instruments": [scan.instrument for scan in scans],
        "scan_ids": [scan.scan_id for scan in scans],
        "background_ids": [scan.background_id for scan in scans],
        "scans": [scan.encode() for scan in scans],
    }
    async with gateway.engine.begin() as connection:
        await connection.execute(_INSERT, values)


async def load(connection: AsyncConnection, instrument: str, scan_id: str) -> bytes | None:
    """The compact scan as it was sent, or `None` if it is not kept."""
    values = {"instrument": instrument, "scan_id": scan_id}
    encoded: bytes | None = await connection.scalar(_LOAD, values)
    return encoded


async def holds(connection: AsyncConnection, instrument: str, scan_id: str) -> bool:
    """Whether a scan is kept in compact form, without fetching it."""
    return bool(await connection.scalar(_HOLDS, {"instrument": instrument, "scan_id": scan_id}))


async def drop_old(gateway: Gateway, now: datetime) -> None:
    """Drop the days that are too old, and those that do not fit. The audit log names the latter."""
    max_gb = gateway.site.archive.compact_max_gb
    limits = {
        "first_kept": _day(now - timedelta(days=_keep_days(gateway.site))),
        "max_bytes": int(max_gb * 1e9),
    }
    async with gateway.engine.connect() as connection:
        due = (await connection.execute(_DUE_DAYS, limits)).all()
    for instrument, day, is_early in due:
        if await _drop_day(gateway, instrument, day) and is_early:
            detail = (
                f"the compact scans that came on {day} were dropped early, "
                f"to stay within archive.compact_max_gb = {max_gb:g}"
            )
            log.warning("%s: %s", instrument, detail)
            async with gateway.engine.begin() as connection:
                await audit.record(connection, "retention", "archive.drop", instrument, detail)


async def use(gateway: Gateway) -> ArchiveUse:
    """What the archive holds, and how many days of compact scans its limit has room for."""
    now = gateway.clock.now()
    rules = gateway.site.archive
    async with gateway.engine.connect() as connection:
        rows = await connection.execute(_USE, {"recent": _day(now - timedelta(days=_RATE_DAYS))})
    held = rows.one()
    gb_per_day = None
    if held.recent_gb and now - held.recent_since >= _LEAST_FOR_RATE:
        gb_per_day = held.recent_gb / ((now - held.recent_since) / timedelta(days=1))
    return ArchiveUse(
        full_gb=held.full_gb,
        max_gb=rules.max_gb,
        compact_gb=held.compact_gb,
        compact_max_gb=rules.compact_max_gb,
        compact_since=held.compact_since,
        compact_gb_per_day=gb_per_day,
        keep_compact_days=_keep_days(gateway.site),
    )


def _keep_days(site: Site) -> float:
    """A scan whose reading has been condensed cannot be reprocessed, so it goes too."""
    days = site.archive.keep_compact_days
    return min(days, site.accounting.keep_readings_days or days)


def _day(time: datetime) -> date:
    return time.astimezone(UTC).date()


async def _drop_day(gateway: Gateway, instrument: str, day: date) -> int:
    """Drop an instrument's day in short transactions, and give how many scans that was."""
    total = 0
    while True:
        async with gateway.engine.begin() as connection:
            count: int = await connection.scalar(_DROP, {"instrument": instrument, "day": day})
        total += count
        if count < _DROPS_AT_ONCE:
            return total
