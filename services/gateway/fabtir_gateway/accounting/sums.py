"""Reading the sums for any range from the coarsest rollups that fit it."""

import contextlib
from collections.abc import AsyncIterator, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import TextClause, text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir_gateway.calendar import EPOCH, Calendar, CalendarUnit
from fabtir_gateway.storage import adjustments, terms
from fabtir_gateway.storage.terms import (
    FILLS,
    OF_PIECES,
    OF_ROLLUPS,
    PIECES,
    SPANS,
    PointRange,
    span_parameters,
)

Range = tuple[datetime, datetime]  # from, and up to
Doubles = NDArray[np.float64]
Sums = NDArray[np.void]  # with the fields of SUMS; the last axis runs over series

TINY_S = 1e-9  # a floor for a divisor: below any real time, so it only turns 0 / 0 into 0

# The terms that totals need. `storage.terms` defines each.
SYSTEMATIC = ("reference_mol", "path_mol", "flow_error_mol")  # errors in proportion to the amount
OFFSETS = ("background_mol", "model_mol")  # errors that may be there without the gas
ADDITIVE = (
    "measured_s",
    "suspect_s",
    "invalid_s",
    "detected_s",
    "measured_idle_s",
    "up_s",
    "down_s",
    "flow_mol",
    "noise_mol2",
    "rate2",
    *OFFSETS,
    *terms.AMOUNTS,
    *SYSTEMATIC,
    *FILLS,
)
_FIELDS = (*ADDITIVE, "marks", "first_us", "last_us")
SUMS = np.dtype([(name, "f8") for name in _FIELDS])

# Sums come from the database as one string of bytes for each span, in PostgreSQL's binary format
# for arrays. As `float8[]`, every number would become a Python object on the event loop: a year's
# totals of 200 points and 10 gases then take 1.4 to 1.7 times the CPU time in the gateway.
_ARRAY_HEADER_BYTES = 20  # five int32: dimensions, any nulls, element type, length, lower bound
_ELEMENT = np.dtype([("length", ">i4"), ("value", ">f8")])


@dataclass(frozen=True)
class GasSeries:
    """One gas at one point, from the start of its first reading to the end of its latest."""

    point: str
    gas: str
    first: datetime
    last: datetime
    measured: bool  # whether any of it could ever be counted
    current: bool  # whether the point's latest reading holds this gas
    # Its point's, in order: see `idle`.
    idle: tuple[Range, ...] = field(default=(), compare=False, kw_only=True)


class RollupRange(NamedTuple):
    """Whole rows of one table, all within one row of the next coarser table."""

    table: str
    start: datetime
    end: datetime


def microseconds(time: datetime) -> float:
    """The time since 1970. A float holds it exactly until the year 2255."""
    since = time - EPOCH
    return (since.days * 86400 + since.seconds) * 1e6 + since.microseconds


async def load_series(connection: AsyncConnection, points: Sequence[str]) -> list[GasSeries]:
    """Every series of these points, or of all, by point and gas."""
    query = text("""
        SELECT point, gas, min(first_at), max(last_at), sum(measured_s) > 0,
            max(last_at) = max(max(last_at)) OVER (PARTITION BY point)
        FROM gateway.months WHERE :every OR point = ANY(:points) GROUP BY 1, 2 ORDER BY 1, 2
    """)
    rows = await connection.execute(query, {"every": not points, "points": list(points)})
    idle = await adjustments.idle_times(connection)
    return [
        GasSeries(point, gas, first, last, measured, current, idle=idle.get(point, ()))
        for point, gas, first, last, measured, current in rows
    ]


def rollup_ranges(calendar: Calendar, wanted: Range, occupied: Range) -> Iterator[RollupRange]:
    """Cover the part of `wanted` that can hold data, with the coarsest tables that fit.

    Nothing is stored outside `occupied`. So a month's row also serves for a part of the month, if
    that part holds all of the month's data.
    """
    wanted_start, wanted_end = wanted
    first, last = occupied
    if wanted_start >= last or wanted_end <= first:
        return
    earliest = max(wanted_start, calendar.floor("month", first))
    for start, end in calendar.split("month", earliest, wanted_end):
        if start >= last:
            return
        data_start = max(first, calendar.floor("month", start))
        data_end = min(last, calendar.next("month", start))
        if start <= data_start and end >= data_end:
            yield RollupRange("months", start, end)
        else:
            yield from _finer(calendar, start, end, ("day", "hour", "minute"))


def _finer(
    calendar: Calendar, start: datetime, end: datetime, units: Sequence[CalendarUnit]
) -> Iterator[RollupRange]:
    """Cover a range with whole rows of the first unit, and its two ends with the others."""
    if start >= end:
        return
    if not units:
        yield RollupRange("readings", start, end)
        return
    unit, *finer_units = units
    whole_start = calendar.ceil(unit, start)
    whole_end = calendar.floor(unit, end)
    if whole_start > whole_end:  # the range lies inside one row
        yield from _finer(calendar, start, end, finer_units)
        return
    yield from _finer(calendar, start, whole_start, finer_units)
    if whole_start < whole_end:
        yield RollupRange(f"{unit}s", whole_start, whole_end)
    yield from _finer(calendar, whole_end, end, finer_units)


def _packed(aggregates: dict[str, str]) -> str:
    """The SQL for one gas's `_FIELDS` as a string of `_ELEMENT`s. Those not given are zero.

    No field may be null: it would be sent without a value, and so shift those after it.
    """
    known = aggregates | {
        "first_us": f"round(date_part('epoch', {aggregates['first_at']}) * 1e6)",
        "last_us": f"round(date_part('epoch', {aggregates['last_at']}) * 1e6)",
    }
    values = ", ".join(known.get(name, "0") for name in _FIELDS)
    array = f"CAST(ARRAY[{values}] AS float8[])"
    return f"substring(array_send({array}), {_ARRAY_HEADER_BYTES + 1})"


def _by_span(gas_rows: str) -> TextClause:
    """A query for `fetch`: a row for each span that has data, with its gases and their sums."""
    return text(f"""
        WITH {SPANS} SELECT s.key, s.point, gases, packed FROM spans s CROSS JOIN LATERAL (
            SELECT array_agg(gas) AS gases, string_agg(packed, '') AS packed
            FROM ({gas_rows}) sums HAVING count(*) > 0
        ) sums
    """)


def _summed(table: str, fills: dict[str, str]) -> TextClause:
    packed = _packed(OF_ROLLUPS | fills)
    return _by_span(f"SELECT gas, {packed} AS packed {terms.rows_in_span(table)} GROUP BY gas")


def _as_stored(table: str, columns: Sequence[str]) -> TextClause:
    packed = _packed({name: name for name in columns})
    return _by_span(f"SELECT gas, {packed} AS packed {terms.rows_in_span(table)}")


# Table -> the query for a `RollupRange`. The gaps inside whole hours and days come estimated.
SUMMED = {
    # A span at a time: the pieces of all of them together would be sorted on disk.
    "readings": _by_span(f"""
        WITH spans AS (SELECT s.*), {PIECES}
        SELECT gas, {_packed(OF_PIECES)} AS packed FROM pieces GROUP BY gas
    """),
    "minutes": _summed("minutes", {}),
    "hours": _summed("hours", terms.fills_of("hours")),
    "days": _summed("days", terms.fills_of("days")),
}
# Unit -> the query for single rows, as they are stored.
STORED = {
    "hour": _as_stored("hours", list(OF_ROLLUPS)),
    "day": _as_stored("days", list(OF_ROLLUPS)),
    "month": _as_stored("months", [*OF_ROLLUPS, *FILLS]),
}
# For a month with nothing usable: the nearest months before and after it that have something.
NEIGHBOURS = _by_span(f"""
    SELECT gas, {_packed(OF_ROLLUPS)} AS packed FROM (
        (SELECT DISTINCT ON (gas) * FROM gateway.months r
            WHERE r.point = s.point AND r.bucket < s.start_at AND r.measured_s > 0
            ORDER BY gas, bucket DESC)
        UNION ALL
        (SELECT DISTINCT ON (gas) * FROM gateway.months r
            WHERE r.point = s.point AND r.bucket >= s.end_at AND r.measured_s > 0
            ORDER BY gas, bucket)
    ) nearest GROUP BY gas
""")


@contextlib.asynccontextmanager
async def beside(connection: AsyncConnection) -> AsyncIterator[AsyncConnection]:
    """A second connection that sees just what this one does, so two queries can run at once."""
    snapshot = await connection.scalar(text("SELECT pg_export_snapshot()"))
    async with connection.engine.connect() as second:
        await second.execution_options(isolation_level="REPEATABLE READ")
        await second.execute(text(f"SET TRANSACTION SNAPSHOT '{snapshot}'"))
        yield second


async def fetch(
    connection: AsyncConnection,
    query: TextClause,
    ranges: Sequence[Range],
    all_series: Sequence[GasSeries],
) -> Sums:
    """Run one of the queries above, for an array of ranges by series.

    The ranges must not overlap. The sums are zero where nothing is stored.
    """
    column_of: dict[str, dict[str, int]] = {}  # by point, then gas
    for column, series in enumerate(all_series):
        column_of.setdefault(series.point, {})[series.gas] = column
    row_of = {start: row for row, (start, _) in enumerate(ranges)}
    spans: list[PointRange] = []
    for point in column_of:
        spans += [PointRange(point, start, end, start) for start, end in ranges]

    # A point's other gases come too. They go to a spare column, which is cut off at the end.
    spare = len(all_series)
    rows: list[int] = []
    columns: list[int] = []
    packed_sums: list[bytes] = []
    if spans:
        found = await connection.execute(query, span_parameters(spans))
        for start, point, gases, packed in found.all():
            own_columns = column_of[point]
            rows += [row_of[start]] * len(gases)
            columns += [own_columns.get(gas, spare) for gas in gases]
            packed_sums.append(packed)

    sums = np.zeros((len(ranges), spare + 1, len(_FIELDS)))
    if rows:
        values = np.frombuffer(b"".join(packed_sums), _ELEMENT)["value"]
        sums[rows, columns] = values.reshape(-1, len(_FIELDS))
    return sums.view(SUMS)[:, :spare, 0]
