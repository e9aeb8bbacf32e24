"""A cheap stamp of all that a period's figures rest on. While it stays the same, so do they.

A row's `xmin` is the transaction that wrote it, so a sum of those changes with any of the rows.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple, Self

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir_gateway.accounting.sums import Range
from fabtir_gateway.context import Gateway
from fabtir_gateway.periods import evidence
from fabtir_gateway.periods.evidence import SeriesKey

_WRITERS = "sum(CAST(CAST(xmin AS text) AS bigint))"
_MONTHS = text(f"""
    SELECT bucket, {_WRITERS}, count(*), count(*) FILTER (WHERE measured_s > 0),
        sum(first_at - bucket)
    FROM gateway.months GROUP BY 1 ORDER BY 1
""")
# Besides the sums, these decide the figures or tell their causes.
_RECORDS = ("gateway.site_versions", "gateway.corrections")
_OF_RECORDS = text(
    " UNION ALL ".join(f"SELECT count(*), {_WRITERS} FROM {table}" for table in _RECORDS)
)
_STALE_HOURS = text("SELECT DISTINCT date_bin('1 hour', hour, 'epoch') FROM gateway.stale_hours")
_NEAR = timedelta(days=32)
_HOURS = timedelta(hours=2)  # a stale hour is rounded down, and lasts an hour


class _Month(NamedTuple):
    start: datetime
    content: object
    shape: tuple[object, ...]  # which series have readings, and from when


class Stamps(NamedTuple):
    """The state of the database, read once for any number of periods."""

    months: list[_Month]
    records: list[tuple[object, ...]]
    stale_hours: list[datetime]

    @classmethod
    async def read(cls, connection: AsyncConnection) -> Self:
        rows = await connection.execute(_MONTHS)
        months = [_Month(start, content, tuple(shape)) for start, content, *shape in rows]
        records = [tuple(row) for row in await connection.execute(_OF_RECORDS)]
        return cls(months, records, list(await connection.scalars(_STALE_HOURS)))

    async def of(
        self,
        gateway: Gateway,
        connection: AsyncConnection,
        period: Range,
        leaning: Sequence[SeriesKey],
    ) -> object:
        """One period's stamp. The series in `leaning` take estimates from readings outside it.

        Of the latest month only the shape counts, or each live reading would outdate
        every comparison. Its readings bear on no other series, but for an outage that has no
        baseline before it. For that, a period that has just ended is compared each hour.
        """
        start, end = period
        now = gateway.clock.now()
        live = max([end, *(month.start for month in self.months)])
        months: list[object] = [each if each.start < live else each.shape for each in self.months]
        if now < end + _NEAR:
            months.append(gateway.calendar.floor("hour", now))
        is_stale = any(start - _HOURS < hour < end for hour in self.stale_hours)
        sides = await evidence.around(connection, gateway.calendar, period, leaning)
        return period, months, self.records, is_stale, sides, gateway.history.number
