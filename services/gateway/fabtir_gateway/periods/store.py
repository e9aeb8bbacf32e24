"""The tables of closed periods and their filings."""

from datetime import datetime
from typing import NamedTuple

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.closed import ClosedPeriod
from fabtir.api.filings import Filing
from fabtir.errors import ConflictError
from fabtir_gateway.periods.evidence import Evidence
from fabtir_gateway.storage.locks import lock_overlay

_CLOSED = text("""
    SELECT period, max(number), start_at, end_at
    FROM gateway.periods JOIN gateway.filings USING (period)
    GROUP BY period, start_at, end_at ORDER BY start_at, end_at DESC
""")
_WATCH = text("""
    INSERT INTO gateway.periods VALUES (:period, :start, :end)
    ON CONFLICT (period) DO UPDATE SET start_at = :start, end_at = :end
""")
_INSERT_FILING = text("""
    INSERT INTO gateway.filings VALUES (:period, :number, :filing, :evidence)
    ON CONFLICT DO NOTHING RETURNING true
""")
_KEEP_COMPARISON = text("""
    UPDATE gateway.periods
    SET start_at = :start, end_at = :end, compared_at = :at, comparison = CAST(:comparison AS jsonb)
    WHERE period = :period
""")


class Closed(NamedTuple):
    """A closed period, with the number of its latest filing."""

    period: str
    number: int
    start: datetime
    end: datetime


async def closed_periods(connection: AsyncConnection) -> list[Closed]:
    """In order of time. A year stands before its months."""
    return [Closed(*row) for row in await connection.execute(_CLOSED)]


async def filings(connection: AsyncConnection, period: str) -> list[Filing]:
    query = text("SELECT filing FROM gateway.filings WHERE period = :period ORDER BY number")
    found = await connection.scalars(query, {"period": period})
    return [Filing.model_validate_json(filing) for filing in found]


async def latest_filing(connection: AsyncConnection, period: str) -> tuple[Filing, Evidence]:
    query = text("""
        SELECT filing, evidence FROM gateway.filings WHERE period = :period
        ORDER BY number DESC LIMIT 1
    """)
    filing, evidence = (await connection.execute(query, {"period": period})).one()
    return Filing.model_validate_json(filing), Evidence.model_validate_json(evidence)


async def watch(connection: AsyncConnection, period: str, start: datetime, end: datetime) -> None:
    """Have every reading of this time counted in `late_readings`, from the commit on."""
    await lock_overlay(connection)  # waits out each writer that has not seen the period
    await connection.execute(_WATCH, {"period": period, "start": start, "end": end})


async def late_ids(connection: AsyncConnection, period: str) -> list[int]:
    query = text("SELECT id FROM gateway.late_readings WHERE period = :period")
    return list(await connection.scalars(query, {"period": period}))


async def add_filing(
    connection: AsyncConnection, filing: Filing, evidence: Evidence, included_late_ids: list[int]
) -> None:
    """Store a filing. The readings that it includes are no longer late."""
    values = {
        "period": filing.period,
        "number": filing.number,
        "filing": filing.model_dump_json(),
        "evidence": evidence.model_dump_json(),
    }
    if not await connection.scalar(_INSERT_FILING, values):
        raise ConflictError(f"someone else has just closed {filing.period}")
    forget = text("DELETE FROM gateway.late_readings WHERE id = ANY(:ids)")
    await connection.execute(forget, {"ids": included_late_ids})


async def keep_comparison(connection: AsyncConnection, closed: ClosedPeriod, at: datetime) -> None:
    """Put a comparison where Grafana's view finds it."""
    values = closed.model_dump(include={"period", "start", "end"})
    values |= {"at": at, "comparison": closed.model_dump_json(exclude={"moved"})}
    await connection.execute(_KEEP_COMPARISON, values)
