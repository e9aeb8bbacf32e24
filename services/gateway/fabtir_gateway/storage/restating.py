"""Bringing a point's sums into line with a correction: for good, or for one transaction's trial."""

import asyncio
import time
from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

from fabtir_gateway.calendar import Calendar
from fabtir_gateway.storage import rollups
from fabtir_gateway.storage.locks import lock_points, lock_sealing
from fabtir_gateway.storage.rollups import Interval
from fabtir_gateway.storage.terms import (
    OF_PIECES,
    PIECES,
    SPANS,
    PointRange,
    select_list,
    span_parameters,
)

_TURN_S = 0.25  # about how long a rebuild may keep a point's live results waiting
_MOST_HOURS = 24  # in one statement; the pieces of more would be sorted on disk
_OTHERS_PAUSE_S = 0.02  # while another task finishes the last hours

# An hour is an hour and a half long at most, where the clocks change by half an hour.
_HOURS = text("""
    SELECT DISTINCT bucket FROM gateway.hours, (
        SELECT coalesce(max(longest), '0') * CAST(:whole_readings AS integer) AS beyond
        FROM gateway.feeds WHERE point = :point
    ) reach
    WHERE point = :point AND bucket < CAST(:end AS timestamptz) + beyond
        AND bucket > CAST(:start AS timestamptz) - beyond - interval '90 min'
""")
_MARK_HOURS = text("""
    INSERT INTO gateway.stale_hours (point, hour)
    SELECT :point, unnest(CAST(:hours AS timestamptz[]))
""")
# Idle time changes a day's estimates, even if it holds none of the day's hours.
_MARK_DAYS = text("""
    INSERT INTO gateway.stale_days SELECT DISTINCT point, bucket FROM gateway.days
    WHERE point = :point AND bucket < :end AND last_at > :start
""")
_ANY_STALE_HOUR = text("SELECT EXISTS (SELECT FROM gateway.stale_hours WHERE point = :point)")

_COLUMNS = ", ".join(["point", "bucket", "gas", *OF_PIECES])
_CREATE_TRIAL = text("CREATE TEMP TABLE trial_hours (LIKE gateway.hours) ON COMMIT DROP")
_SUM_INTO_TRIAL = text(f"""
    WITH {SPANS}, {PIECES} INSERT INTO pg_temp.trial_hours ({_COLUMNS})
    SELECT point, key, gas, {select_list(OF_PIECES)} FROM pieces GROUP BY 1, 2, 3
""")
_DELETE_HOURS = text("""
    DELETE FROM gateway.hours WHERE point = :point AND bucket = ANY(CAST(:hours AS timestamptz[]))
""")
_COPY_TRIAL = text("INSERT INTO gateway.hours SELECT * FROM pg_temp.trial_hours")
# The hours next to which nothing was measured. The search for gaps reads their minutes.
_BESIDE_GAPS = text("""
    SELECT bucket FROM (
        SELECT bucket, lead(bucket) OVER in_turn - lag(bucket) OVER in_turn AS around
        FROM pg_temp.trial_hours WHERE measured_s > 0 GROUP BY 1 WINDOW in_turn AS (ORDER BY bucket)
    ) hours WHERE around IS DISTINCT FROM interval '2 hours' ORDER BY around DESC LIMIT 24
""")


class Reach(NamedTuple):
    """The time that a correction bears on."""

    point: str
    start: datetime
    end: datetime
    # Of the readings that it withdraws or brings back. They may reach beyond the range.
    readings: list[tuple[datetime, datetime]]


async def mark_stale(connection: AsyncConnection, calendar: Calendar, reach: Reach) -> None:
    """Mark what a correction changes as stale. The caller holds its point's lock."""
    hours = await _hours(connection, calendar, reach)
    await connection.execute(_MARK_HOURS, {"point": reach.point, "hours": hours})
    await connection.execute(_MARK_DAYS, reach._asdict())


async def settle(engine: AsyncEngine, calendar: Calendar, point: str) -> None:
    """Rebuild a point's stale hours, and return when none is left."""
    most = 1
    while True:
        started_s = time.monotonic()
        if await rollups.rebuild_stale_hour(engine, calendar, point, most):
            is_quick = time.monotonic() - started_s < _TURN_S
            most = min(2 * most, _MOST_HOURS) if is_quick else max(most // 2, 1)
            continue
        async with engine.connect() as connection:
            if not await connection.scalar(_ANY_STALE_HOUR, {"point": point}):
                return
        await asyncio.sleep(_OTHERS_PAUSE_S)


class Trial:
    """The sums with a correction, for one transaction alone, which must be rolled back.

    A year has too many minutes to rebuild while others wait. So only its hours are put in place,
    and `need_minutes` rebuilds those minutes that a total comes to read.
    """

    def __init__(self, connection: AsyncConnection, calendar: Calendar, reach: Reach) -> None:
        self._connection = connection
        self._calendar = calendar
        self._reach = reach
        self._stale: set[datetime] = set()  # the hours whose minutes lack the correction

    @staticmethod
    def of(connection: AsyncConnection) -> "Trial | None":
        """The trial that has been applied on this connection, if any."""
        assert connection.sync_connection is not None
        trial: Trial | None = connection.sync_connection.get_execution_options().get("trial")
        return trial

    async def prepare(self) -> None:
        """Sum the hours into a table of its own. This is the long part, and it holds up nobody."""
        await self._connection.execute(_CREATE_TRIAL)
        hours = await _hours(self._connection, self._calendar, self._reach)
        for first in range(0, len(hours), _MOST_HOURS):
            spans = self._spans(hours[first : first + _MOST_HOURS])
            await self._connection.execute(_SUM_INTO_TRIAL, span_parameters(spans))
        self._stale = set(hours)

    async def apply(self) -> None:
        """Put those hours in place. From here on, totals and the point's results have to wait."""
        connection = self._connection
        point, start, end, _ = self._reach
        await lock_sealing(connection)
        await lock_points(connection, [point])
        await connection.execution_options(trial=self)
        await connection.execute(_MARK_DAYS, self._reach._asdict())
        if hours := sorted(self._stale):
            await connection.execute(_DELETE_HOURS, {"point": point, "hours": hours})
            await connection.execute(_COPY_TRIAL)
            await rollups.mark_days(connection, self._calendar, self._spans(hours))
            # Readings may have come to the last hour meanwhile.
            times = [start, end, hours[-1], *await connection.scalars(_BESIDE_GAPS)]
            await self.need_minutes([point], times)
        await rollups.seal_in(connection, self._calendar)

    async def need_minutes(self, points: Iterable[str], times: Iterable[datetime]) -> None:
        """Bring the minutes of the hours around these times up to date, at these points."""
        if self._reach.point not in points:
            return
        hours = self._stale.intersection(self._calendar.floor("hour", each) for each in times)
        self._stale -= hours
        intervals = [Interval(span.point, span.start, span.end) for span in self._spans(hours)]
        await rollups.rebuild(self._connection, self._calendar, intervals)

    def _spans(self, hours: Iterable[datetime]) -> list[PointRange]:
        point = self._reach.point
        return [PointRange(point, hour, self._calendar.next("hour", hour), hour) for hour in hours]


async def _hours(connection: AsyncConnection, calendar: Calendar, reach: Reach) -> list[datetime]:
    """The starts of the hours whose sums may change, in order."""
    values = reach._asdict() | {"whole_readings": int(bool(reach.readings))}
    hours = set(await connection.scalars(_HOURS, values))
    for start, end in reach.readings:  # an hour whose readings are all withdrawn has no sums
        hours.update(calendar.floor("hour", part) for part, _ in calendar.split("hour", start, end))
    return sorted(hours)
