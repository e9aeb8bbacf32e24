"""The withdrawals in force. Their readings stay where they are, and every query passes over them.

A withdrawal takes the samples and purges of its point that reach into its range, and that were
stored before it. Each reading notes the latest correction at its storing, so no clock decides that.
"""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.corrections import Correction
from fabtir.errors import ConflictError
from fabtir_gateway.calendar import merge_ranges
from fabtir_gateway.storage.horizons import DROPPED

# What a row that is stored now has as its `after_correction`.
LATEST_CORRECTION = "(SELECT max(id) FROM gateway.corrections)"

_TAKES = """
    w.point = {r}.point AND w.start_at < {r}.end_at AND w.end_at > {r}.start_at
    AND w.id > coalesce({r}.after_correction, 0)
"""
_WITHDRAWN = f"EXISTS (SELECT FROM gateway.withdrawals w WHERE {_TAKES})"
# Whether the withdrawal `w`, or any, takes `r`: a sample, a purge or a condensed row.
TAKES = _TAKES.format(r="r")
WITHDRAWN = _WITHDRAWN.format(r="r")
READING_IS_WITHDRAWN = _WITHDRAWN.format(r="readings")  # for the table under its own name

# By the quarter of an hour, so that a year makes few rows. No reading is longer than a day.
_SURVEY = text(f"""
    SELECT min(start_at), max(end_at), sum(readings), bool_or(counts) FROM (
        SELECT start_at, end_at, CAST(NOT superseded AND NOT {WITHDRAWN} AS integer) AS readings,
            NOT superseded AND NOT {WITHDRAWN} AS counts
        FROM gateway.readings r
        WHERE point = :point AND purpose IN ('sample', 'purge')
            AND start_at > CAST(:start AS timestamptz) - interval '1 day'
            AND start_at < :end AND end_at > :start AND NOT {DROPPED}
        UNION ALL
        SELECT from_at, to_at, 0, NOT {WITHDRAWN} FROM gateway.condensed r
        WHERE point = :point AND start_at < :end AND end_at > :start
            AND from_at > CAST(:start AS timestamptz) - interval '1 day'
            AND from_at < CAST(:end AS timestamptz) + interval '1 day'
    ) stored GROUP BY date_bin('15 min', start_at, 'epoch')
""")
_NEAREST = text(f"""
    SELECT * FROM (
        (SELECT start_at, end_at FROM gateway.readings r
            WHERE point = :point AND purpose = 'sample' AND start_at < :start AND NOT {WITHDRAWN}
            ORDER BY start_at DESC LIMIT 1)
        UNION ALL
        (SELECT start_at, end_at FROM gateway.readings r
            WHERE point = :point AND purpose = 'sample' AND start_at >= :end AND NOT {WITHDRAWN}
            ORDER BY start_at LIMIT 1)
    ) near ORDER BY greatest(:start - end_at, start_at - :end) LIMIT 1
""")
_INSERT = text("INSERT INTO gateway.withdrawals VALUES (:id, :point, :start, :end, :first, :last)")
_DELETE = text("DELETE FROM gateway.withdrawals WHERE id = :id RETURNING why_final")
_LOAD = text(
    "SELECT id, point, start_at, end_at FROM gateway.withdrawals WHERE point = ANY(:points)"
)


class Withdrawal(NamedTuple):
    """One that is in force."""

    id: int
    start: datetime
    end: datetime

    def takes(self, start: datetime, end: datetime, after_correction: int | None) -> bool:
        """As `TAKES`, for a sample or a purge of its point."""
        return self.start < end and self.end > start and self.id > (after_correction or 0)


class Survey(NamedTuple):
    """What is stored in a range at a point."""

    occupied: list[tuple[datetime, datetime]]  # by any reading, withdrawn or not, in order
    readings: int  # that are not withdrawn, and that retention has not condensed
    any_counts: bool  # whether anything is not withdrawn


async def survey(connection: AsyncConnection, point: str, start: datetime, end: datetime) -> Survey:
    """Look through the readings that a withdrawal of this range bears on."""
    rows = (await connection.execute(_SURVEY, {"point": point, "start": start, "end": end})).all()
    return Survey(
        occupied=merge_ranges((first, last) for first, last, _, _ in rows),
        readings=sum(readings for _, _, readings, _ in rows),
        any_counts=any(counts for _, _, _, counts in rows),
    )


async def nearest(
    connection: AsyncConnection, point: str, start: datetime, end: datetime
) -> tuple[datetime, datetime] | None:
    """The interval of the sample that is nearest to a range which has none."""
    found = await connection.execute(_NEAREST, {"point": point, "start": start, "end": end})
    row = found.first()
    return (row.start_at, row.end_at) if row else None


async def add(connection: AsyncConnection, correction: Correction, found: Survey) -> None:
    """Put a withdrawal in force."""
    reach = {"first": found.occupied[0][0], "last": found.occupied[-1][1]}
    await connection.execute(_INSERT, correction.model_dump() | reach)


async def remove(connection: AsyncConnection, withdrawal_id: int) -> None:
    """Bring its readings back, or raise `ConflictError`."""
    if why_final := await connection.scalar(_DELETE, {"id": withdrawal_id}):
        raise ConflictError(f"withdrawal {withdrawal_id} can no longer be undone: {why_final}")


async def load(connection: AsyncConnection, points: Sequence[str]) -> dict[str, list[Withdrawal]]:
    """By point, those in force."""
    by_point: dict[str, list[Withdrawal]] = {}
    for id_, point, start, end in await connection.execute(_LOAD, {"points": list(points)}):
        by_point.setdefault(point, []).append(Withdrawal(id_, start, end))
    return by_point
