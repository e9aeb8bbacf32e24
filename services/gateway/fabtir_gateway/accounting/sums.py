"""Reading the sums for any range from the coarsest rollups that fit it."""

import contextlib
from collections.abc import AsyncIterator, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import TextClause, text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir_gateway.calendar import EPOCH, Calendar, CalendarUnit
from fabtir_gateway.storage import terms
from fabtir_gateway.storage.terms import (
    FILLS,
    OF_PIECES,
    OF_ROLLUPS,
    PIECES,
    SPANS,
    PointRange,
    span_parameters,
)

Range = tuple[datetime, datetime]
Doubles = NDArray[np.float64]
Sums = NDArray[np.void]  # with the fields of SUMS; the last axis runs over streams

SYSTEMATIC = ("reference_mol", "path_mol", "flow_error_mol")
ADDITIVE = (
    *(
        "measured_s",
        "suspect_s",
        "invalid_s",
        "detected_s",
        "up_s",
        "down_s",
        "flow_mol",
        "noise_mol2",
        "rate2",
    ),
    "background_mol",
    *terms.AMOUNTS,
    *SYSTEMATIC,
    *FILLS,
)
_FIELDS = (*ADDITIVE, "marks", "first_us", "last_us")
SUMS = np.dtype([(name, "f8") for name in _FIELDS])


@dataclass(frozen=True)
class GasSeries:
    """One gas at one point, from the start of its first reading to the end of its latest."""

    point: str
    gas: str
    first: datetime
    last: datetime
    measured: bool  # whether any of it could ever be counted
    current: bool  # whether the point's latest reading holds this gas


class RollupRange(NamedTuple):
    """Whole rows of one table, all within one row of the next coarser table."""

    table: str
    start: datetime
    end: datetime


def microseconds(time: datetime) -> float:
    since = time - EPOCH
    return (since.days * 86400 + since.seconds) * 1e6 + since.microseconds


async def load_streams(connection: AsyncConnection, points: Sequence[str]) -> list[GasSeries]:
    query = text("""
        SELECT point, gas, min(first_at), max(last_at), sum(measured_s) > 0,
            max(last_at) = max(max(last_at)) OVER (PARTITION BY point)
        FROM gateway.months WHERE :every OR point = ANY(:points) GROUP BY 1, 2 ORDER BY 1, 2
    """)
    return [
        GasSeries(*row)
        for row in await connection.execute(query, {"every": not points, "points": list(points)})
    ]


def runs_in(calendar: Calendar, wanted: Range, occupied: Range) -> Iterator[RollupRange]:
    """Cover the part of `wanted` that can hold data. Nothing is stored outside `occupied`."""
    (start, end), (first, last) = wanted, occupied
    if start >= last or end <= first:
        return
    for low, high in calendar.split("month", max(start, calendar.floor("month", first)), end):
        if low >= last:
            return
        if low <= max(first, calendar.floor("month", low)) and high >= min(
            last, calendar.next("month", low)
        ):
            yield RollupRange("months", low, high)
        else:
            yield from _finer(calendar, low, high, ("day", "hour", "minute"))


def _finer(
    calendar: Calendar, start: datetime, end: datetime, units: Sequence[CalendarUnit]
) -> Iterator[RollupRange]:
    if start >= end:
        return
    if not units:
        yield RollupRange("readings", start, end)
        return
    low, high = calendar.ceil(units[0], start), calendar.floor(units[0], end)
    if low > high:
        low = high = end
    yield from _finer(calendar, start, low, units[1:])
    if low < high:
        yield RollupRange(f"{units[0]}s", low, high)
    yield from _finer(calendar, high, end, units[1:])


def _packed(aggregates: dict[str, str]) -> str:
    """The fields as one string of bytes, which costs far less to decode than as many columns."""
    known = aggregates | {
        f"{edge}_us": f"round(date_part('epoch', {aggregates[f'{edge}_at']}) * 1e6)"
        for edge in ("first", "last")
    }
    return f"substring(array_send(CAST(ARRAY[{', '.join(known.get(name, '0') for name in _FIELDS)}] AS float8[])), 21)"


# How PostgreSQL sends each element of an array, after the 20 bytes of its header.
_ELEMENT = np.dtype([("length", ">i4"), ("value", ">f8")])


def _by_span(inner: str) -> TextClause:
    return text(f"""
        WITH {SPANS} SELECT s.key, s.point, gases, packed FROM spans s CROSS JOIN LATERAL (
            SELECT array_agg(gas) AS gases, string_agg(packed, '') AS packed FROM ({inner}) sums HAVING count(*) > 0
        ) sums
    """)


def _summed(table: str, fills: dict[str, str]) -> TextClause:
    return _by_span(
        f"SELECT gas, {_packed(OF_ROLLUPS | fills)} AS packed {terms.rows_in_span(table)} GROUP BY gas"
    )


def _as_stored(table: str, columns: Sequence[str]) -> TextClause:
    return _by_span(
        f"SELECT gas, {_packed({name: name for name in columns})} AS packed {terms.rows_in_span(table)}"
    )


# Runs, with the gaps inside their rows estimated; and single rows as they are stored.
SUMMED = {
    # A span at a time: the pieces of all of them together would be sorted on disk.
    "readings": _by_span(
        f"WITH spans AS (SELECT s.*), {PIECES} SELECT gas, {_packed(OF_PIECES)} AS packed FROM pieces GROUP BY gas"
    ),
    "minutes": _summed("minutes", {}),
    "hours": _summed("hours", terms.fills_of("hours")),
    "days": _summed("days", terms.fills_of("days")),
}
STORED = {
    "hour": _as_stored("hours", list(OF_ROLLUPS)),
    "day": _as_stored("days", list(OF_ROLLUPS)),
    "month": _as_stored("months", [*OF_ROLLUPS, *FILLS]),
}
# For a month with nothing usable: the nearest months before and after it that have something.
NEIGHBOURS = _by_span(f"""
    SELECT gas, {_packed(OF_ROLLUPS)} AS packed FROM (
        (SELECT DISTINCT ON (gas) * FROM gateway.months r
            WHERE r.point = s.point AND r.bucket < s.start_at AND r.measured_s > 0 ORDER BY gas, bucket DESC)
        UNION ALL
        (SELECT DISTINCT ON (gas) * FROM gateway.months r
            WHERE r.point = s.point AND r.bucket >= s.end_at AND r.measured_s > 0 ORDER BY gas, bucket)
    ) nearest GROUP BY gas
""")


@contextlib.asynccontextmanager
async def beside(connection: AsyncConnection) -> AsyncIterator[AsyncConnection]:
    """A second connection that sees just what this one does, so that two queries can run at once."""
    snapshot = await connection.scalar(text("SELECT pg_export_snapshot()"))
    async with connection.engine.connect() as second:
        await second.execution_options(isolation_level="REPEATABLE READ")
        await second.execute(text(f"SET TRANSACTION SNAPSHOT '{snapshot}'"))
        yield second


async def fetch(
    connection: AsyncConnection,
    query: TextClause,
    ranges: Sequence[Range],
    streams: Sequence[GasSeries],
) -> Sums:
    """One row for each range, which must not overlap. Zeros where nothing is stored."""
    sums = np.zeros(
        (len(ranges), len(streams) + 1, len(_FIELDS))
    )  # the spare column takes gases not asked for
    columns: dict[str, dict[str, int]] = {}
    for column, stream in enumerate(streams):
        columns.setdefault(stream.point, {})[stream.gas] = column
    if spans := [
        PointRange(point, start, end, start) for point in columns for start, end in ranges
    ]:
        row_of = {start: row for row, (start, _) in enumerate(ranges)}
        found = (await connection.execute(query, span_parameters(spans))).all()
        rows = np.repeat(
            [row_of[key] for key, *_ in found], [len(gases) for _, _, gases, _ in found]
        )
        places = [columns[point].get(gas, -1) for _, point, gases, _ in found for gas in gases]
        values = np.frombuffer(b"".join(packed for *_, packed in found), _ELEMENT)["value"]
        if places:
            sums[rows, places] = values.reshape(-1, len(_FIELDS))
    return sums.view(SUMS)[:, :-1, 0]
