"""Minute and hour sums change with the readings, in one transaction. Days and months are sealed from the hours.

The caller of `add` and `rebuild` holds `lock_points`.
"""

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any

from sqlalchemy import TextClause, text
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

from fabtir_gateway.calendar import Calendar, CalendarUnit
from fabtir_gateway.storage import terms
from fabtir_gateway.storage.locks import lock_points, lock_sealing
from fabtir_gateway.storage.terms import (
    OF_PIECES,
    OF_ROLLUPS,
    PIECES,
    SPANS,
    PointRange,
    select_list,
    span_parameters,
)

Stretch = tuple[str, datetime, datetime]  # a point, from, to

_COLUMNS = ", ".join(OF_PIECES)
_MINUTES = f"""
    WITH {SPANS}, {PIECES}, sums AS (
        SELECT key, point, date_bin('1 min', from_at, 'epoch') AS bucket, gas, {select_list(OF_PIECES)}
        FROM pieces GROUP BY 1, 2, 3, 4
    )
"""
_INTO_MINUTES = f"""
    INSERT INTO gateway.minutes AS old (point, bucket, gas, {_COLUMNS}) SELECT point, bucket, gas, {_COLUMNS} FROM sums
"""
_ADD = text(f"""
    {_MINUTES}, minutes AS ({_INTO_MINUTES} ON CONFLICT (point, bucket, gas) DO UPDATE SET {terms.ADD_TO_OLD})
    INSERT INTO gateway.hours AS old (point, bucket, gas, {", ".join(OF_ROLLUPS)})
    SELECT point, key, gas, {select_list(OF_ROLLUPS)} FROM sums GROUP BY 1, 2, 3
    ON CONFLICT (point, bucket, gas) DO UPDATE SET {terms.ADD_TO_OLD}
""")
_MARK_DAYS = text(
    "INSERT INTO gateway.stale_days SELECT * FROM unnest(CAST(:p AS text[]), CAST(:d AS timestamptz[]))"
)


def _clear(table: str) -> TextClause:
    # One statement a span always finds its rows by the index; a join against all the spans may not.
    return text(
        f"DELETE FROM gateway.{table} WHERE point = :point AND bucket >= :start AND bucket < :end"
    )


def _sum_up(source: str, target: str) -> TextClause:
    aggregates = OF_ROLLUPS if source == "minutes" else OF_ROLLUPS | terms.fills_of(source)
    return text(f"""
        WITH {SPANS} INSERT INTO gateway.{target} (point, bucket, gas, {", ".join(aggregates)})
        SELECT s.point, s.key, sums.* FROM spans s CROSS JOIN LATERAL (
            SELECT gas, {select_list(aggregates)} {terms.rows_in_span(source)} GROUP BY gas
        ) sums
    """)


async def add(
    connection: AsyncConnection, calendar: Calendar, stretches: Sequence[Stretch]
) -> None:
    """Add the readings in stretches that do not overlap, and that held none before."""
    spans = by_hour(calendar, stretches)
    if spans:
        await connection.execute(_ADD, span_parameters(spans))
        await _mark_days(connection, calendar, spans)


async def rebuild(
    connection: AsyncConnection, calendar: Calendar, stretches: Sequence[Stretch]
) -> None:
    """Compute again every minute and hour that the stretches touch."""
    whole = (
        (point, calendar.floor("minute", start), calendar.ceil("minute", end))
        for point, start, end in stretches
    )
    spans = by_hour(calendar, merge(whole))
    if spans:
        await _replace(connection, "minutes", text(_MINUTES + _INTO_MINUTES), spans)
        await _replace(
            connection, "hours", _sum_up("minutes", "hours"), _whole(calendar, "hour", spans)
        )
        await _mark_days(connection, calendar, spans)


async def rebuild_stale_hour(engine: AsyncEngine, calendar: Calendar) -> bool:
    """Rebuild one hour that a change of validity or calibration left stale. False if none is waiting.

    One hour a transaction, so that a change reaching back a month does not hold up live results.
    """
    take = text("""
        DELETE FROM gateway.stale_hours WHERE id = ANY(ARRAY(
            SELECT id FROM gateway.stale_hours WHERE (point, hour) = (
                SELECT point, hour FROM gateway.stale_hours ORDER BY id DESC LIMIT 1 FOR UPDATE SKIP LOCKED
            ) FOR UPDATE SKIP LOCKED
        )) RETURNING point, hour
    """)
    async with engine.begin() as connection:
        stale = (await connection.execute(take)).first()
        if stale:
            await lock_points(connection, [stale.point])
            await rebuild(
                connection, calendar, [(stale.point, stale.hour, calendar.next("hour", stale.hour))]
            )
    return stale is not None


async def seal(
    engine: AsyncEngine, calendar: Calendar, points: Sequence[str] | None = None
) -> bool:
    """Bring the day and month sums of these points, or of all, up to date. It holds up no ingest.

    True if some hours were still waiting to be rebuilt.
    """
    take = text("""
        WITH taken AS (
            DELETE FROM gateway.stale_days WHERE CAST(:points AS text[]) IS NULL OR point = ANY(:points) RETURNING *
        ) SELECT DISTINCT point, day FROM taken
    """)
    async with engine.begin() as connection:
        await lock_sealing(connection)
        waiting = await connection.scalar(text("SELECT EXISTS (SELECT FROM gateway.stale_hours)"))
        stale = await connection.execute(take, {"points": points})
        if days := [PointRange(point, day, calendar.next("day", day), day) for point, day in stale]:
            await _replace(connection, "days", _sum_up("hours", "days"), days)
            await _replace(
                connection, "months", _sum_up("days", "months"), _whole(calendar, "month", days)
            )
    return bool(waiting)


def merge(stretches: Iterable[Stretch]) -> list[Stretch]:
    """Join those of a point that touch or overlap."""
    merged: list[Stretch] = []
    for point, start, end in sorted(stretches):
        if merged and merged[-1][0] == point and start <= merged[-1][2]:
            merged[-1] = (point, merged[-1][1], max(end, merged[-1][2]))
        else:
            merged.append((point, start, end))
    return merged


def by_hour(calendar: Calendar, stretches: Iterable[Stretch]) -> list[PointRange]:
    return [
        PointRange(point, start, end, calendar.floor("hour", start))
        for point, *stretch in stretches
        for start, end in calendar.split("hour", *stretch)
    ]


def _whole(calendar: Calendar, unit: CalendarUnit, spans: Iterable[PointRange]) -> list[PointRange]:
    starts = {(span.point, calendar.floor(unit, span.start)) for span in spans}
    return [
        PointRange(point, start, calendar.next(unit, start), start)
        for point, start in sorted(starts)
    ]


async def _replace(
    connection: AsyncConnection, table: str, insert: TextClause, spans: Sequence[PointRange]
) -> None:
    ranges: list[dict[str, Any]] = [span._asdict() for span in spans]
    await connection.execute(_clear(table), ranges)
    await connection.execute(insert, span_parameters(spans))


async def _mark_days(
    connection: AsyncConnection, calendar: Calendar, spans: Iterable[PointRange]
) -> None:
    # The table has no key, so marking never waits for a seal in progress, nor is lost to one.
    points, days = zip(
        *{(span.point, calendar.floor("day", span.key)) for span in spans}, strict=True
    )
    await connection.execute(_MARK_DAYS, {"p": list(points), "d": list(days)})
