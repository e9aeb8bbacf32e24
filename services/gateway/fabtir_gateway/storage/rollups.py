"""Keeping the sums of minutes, hours, days and months.

Minutes and hours change with the readings, in one transaction, whose owner holds `lock_points`.
Days and months are only marked stale then, and are *sealed* from the hours later.
"""

import itertools
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import TextClause, text
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

from fabtir_gateway.calendar import FOREVER, Calendar, CalendarUnit, merge_ranges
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


class Interval(NamedTuple):
    """The time from `start` up to `end` at one point."""

    point: str
    start: datetime
    end: datetime


_COLUMNS = ", ".join(OF_PIECES)
# Each span lies within one hour, and has that hour's start as its key.
_WITH_MINUTE_SUMS = f"""
    WITH {SPANS}, {PIECES}, sums AS (
        SELECT key, point, date_bin('1 min', from_at, 'epoch') AS bucket, gas,
            {select_list(OF_PIECES)}
        FROM pieces GROUP BY 1, 2, 3, 4
    )
"""
_INTO_MINUTES = f"""
    INSERT INTO gateway.minutes AS old (point, bucket, gas, {_COLUMNS})
    SELECT point, bucket, gas, {_COLUMNS} FROM sums
"""
_OR_ADD_TO_OLD = f"ON CONFLICT (point, bucket, gas) DO UPDATE SET {terms.ADD_TO_OLD}"
_INSERT_MINUTES = text(_WITH_MINUTE_SUMS + _INTO_MINUTES)
_ADD_TO_MINUTES_AND_HOURS = text(f"""
    {_WITH_MINUTE_SUMS}, minutes AS ({_INTO_MINUTES} {_OR_ADD_TO_OLD})
    INSERT INTO gateway.hours AS old (point, bucket, gas, {", ".join(OF_ROLLUPS)})
    SELECT point, key, gas, {select_list(OF_ROLLUPS)} FROM sums GROUP BY 1, 2, 3
    {_OR_ADD_TO_OLD}
""")
# The table has no key, so marking never waits for a seal in progress, nor is lost to one.
_MARK_DAYS = text("""
    INSERT INTO gateway.stale_days
    SELECT * FROM unnest(CAST(:points AS text[]), CAST(:days AS timestamptz[]))
""")
# The hours that were marked last, with all their repeats. Another gateway's are passed over.
_TAKE_STALE_HOURS = text("""
    DELETE FROM gateway.stale_hours WHERE id = ANY(ARRAY(
        SELECT id FROM gateway.stale_hours WHERE (point, hour) IN (
            SELECT point, hour FROM gateway.stale_hours
            WHERE CAST(:point AS text) IS NULL OR point = :point
            ORDER BY id DESC LIMIT :most FOR UPDATE SKIP LOCKED
        ) FOR UPDATE SKIP LOCKED
    )) RETURNING point, hour
""")
_TAKE_STALE_DAYS = text("""
    WITH taken AS (
        DELETE FROM gateway.stale_days s
        WHERE (CAST(:points AS text[]) IS NULL OR point = ANY(:points)) AND (
            day < :needed_until OR day IS DISTINCT FROM
                (SELECT max(bucket) FROM gateway.days WHERE point = s.point)
        ) RETURNING *
    ) SELECT DISTINCT point, day FROM taken
""")
_ANY_STALE_HOUR = text("SELECT EXISTS (SELECT FROM gateway.stale_hours)")


async def add(
    connection: AsyncConnection, calendar: Calendar, intervals: Sequence[Interval]
) -> None:
    """Add the readings in intervals that do not overlap, and that held none before."""
    spans = _split_by_hour(calendar, intervals)
    if not spans:
        return
    await connection.execute(_ADD_TO_MINUTES_AND_HOURS, span_parameters(spans))
    await mark_days(connection, calendar, spans)


async def rebuild(
    connection: AsyncConnection, calendar: Calendar, intervals: Sequence[Interval]
) -> None:
    """Compute again every minute and hour that the intervals touch."""
    minutes = merge(
        Interval(point, calendar.floor("minute", start), calendar.ceil("minute", end))
        for point, start, end in intervals
    )
    spans = _split_by_hour(calendar, minutes)
    if not spans:
        return
    hours = _enclosing(calendar, "hour", spans)
    await _replace(connection, "minutes", _INSERT_MINUTES, spans)
    await _replace(connection, "hours", _sum_up("minutes", "hours"), hours)
    await mark_days(connection, calendar, spans)


async def rebuild_stale_hour(
    engine: AsyncEngine, calendar: Calendar, point: str | None = None, most: int = 1
) -> bool:
    """Rebuild an hour, or up to `most`, that a change of the overlay left stale. False if none is.

    Few hours a transaction, so that a change reaching back a month does not hold up live results.
    """
    async with engine.begin() as connection:
        stale = (await connection.execute(_TAKE_STALE_HOURS, {"point": point, "most": most})).all()
        if stale:
            await lock_points(connection, {each.point for each in stale})
            hours = [Interval(own, hour, calendar.next("hour", hour)) for own, hour in stale]
            await rebuild(connection, calendar, hours)
    return bool(stale)


async def seal(
    engine: AsyncEngine,
    calendar: Calendar,
    points: Sequence[str] | None = None,
    needed_until: datetime = FOREVER,
) -> bool:
    """Bring the day and month sums of these points, or of all, up to date. It holds up no ingest.

    A point's latest day, which live readings keep changing, is left to the next seal if it has
    sums and begins after `needed_until`. True if some hours were still waiting to be rebuilt.
    """
    async with engine.begin() as connection:
        return await seal_in(connection, calendar, points, needed_until)


async def seal_in(
    connection: AsyncConnection,
    calendar: Calendar,
    points: Sequence[str] | None = None,
    needed_until: datetime = FOREVER,
) -> bool:
    """`seal`, in the caller's transaction."""
    await lock_sealing(connection)
    hours_waiting = await connection.scalar(_ANY_STALE_HOUR)
    stale = await connection.execute(
        _TAKE_STALE_DAYS, {"points": points, "needed_until": needed_until}
    )
    days = [PointRange(point, day, calendar.next("day", day), key=day) for point, day in stale]
    if days:
        months = _enclosing(calendar, "month", days)
        await _replace(connection, "days", _sum_up("hours", "days"), days)
        await _replace(connection, "months", _sum_up("days", "months"), months)
    return bool(hours_waiting)


def merge(intervals: Iterable[Interval]) -> list[Interval]:
    """Join the intervals of a point that touch or overlap. They come back by point and time."""
    merged = []
    for point, own in itertools.groupby(sorted(intervals), key=lambda interval: interval.point):
        for start, end in merge_ranges((interval.start, interval.end) for interval in own):
            merged.append(Interval(point, start, end))
    return merged


def _split_by_hour(calendar: Calendar, intervals: Iterable[Interval]) -> list[PointRange]:
    spans = []
    for interval in intervals:
        for start, end in calendar.split("hour", interval.start, interval.end):
            spans.append(PointRange(interval.point, start, end, key=calendar.floor("hour", start)))
    return spans


def _enclosing(
    calendar: Calendar, unit: CalendarUnit, spans: Iterable[PointRange]
) -> list[PointRange]:
    """The whole hours or months in which the spans start, each once."""
    starts = {(span.point, calendar.floor(unit, span.start)) for span in spans}
    return [
        PointRange(point, start, calendar.next(unit, start), key=start)
        for point, start in sorted(starts)
    ]


def _sum_up(source: str, target: str) -> TextClause:
    """The INSERT that makes one row of `target` for each span and gas, from those of `source`."""
    aggregates = OF_ROLLUPS if source == "minutes" else OF_ROLLUPS | terms.fills_of(source)
    return text(f"""
        WITH {SPANS} INSERT INTO gateway.{target} (point, bucket, gas, {", ".join(aggregates)})
        SELECT s.point, s.key, sums.* FROM spans s CROSS JOIN LATERAL (
            SELECT gas, {select_list(aggregates)} {terms.rows_in_span(source)} GROUP BY gas
        ) sums
    """)


async def _replace(
    connection: AsyncConnection, table: str, insert: TextClause, spans: Sequence[PointRange]
) -> None:
    # One statement a span always finds its rows by the index; a join against all the spans may not.
    delete = text(
        f"DELETE FROM gateway.{table} WHERE point = :point AND bucket >= :start AND bucket < :end"
    )
    await connection.execute(delete, [span._asdict() for span in spans])
    await connection.execute(insert, span_parameters(spans))


async def mark_days(
    connection: AsyncConnection, calendar: Calendar, spans: Iterable[PointRange]
) -> None:
    """Mark the days in which these spans' keys lie as stale. There must be at least one."""
    stale = {(span.point, calendar.floor("day", span.key)) for span in spans}
    points, days = zip(*stale, strict=True)
    await connection.execute(_MARK_DAYS, {"points": list(points), "days": list(days)})
