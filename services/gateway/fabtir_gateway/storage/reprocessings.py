"""The queue of reprocessing jobs. `trace/reprocess.py` works through it."""

from dataclasses import dataclass, fields
from datetime import datetime
from typing import Any

from sqlalchemy import Result, text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.reprocessing import ReprocessingOrder
from fabtir.errors import NotFoundError


@dataclass(frozen=True)
class Job:
    """A row of `gateway.reprocessings`. `Reprocessing` describes the fields that it shares."""

    id: int
    state: str
    created_at: datetime
    finished_at: datetime | None
    actor: str
    reason: str
    method: str
    version: str
    start_at: datetime
    end_at: datetime
    point: str | None
    instrument: str | None
    readings: int
    readings_s: float  # the time that the period's samples stand for
    covered_s: float  # of that, what is known to be on this version
    scans: int
    reach: dict[str, Any] | None  # a `Reach`, once the job has started
    revised: int
    revised_compact: int
    unchanged: int
    failed: int
    detail: str | None  # the cause of the last failure
    # The last reading that was dealt with.
    last_start_at: datetime | None
    last_instrument: str | None
    last_scan_id: str | None


_COLUMNS = ", ".join(field.name for field in fields(Job))
_ABOVE_EVERY_ID = 2**31 - 1  # the greatest `integer`

_ADD = text(f"""
    INSERT INTO gateway.reprocessings
        (created_at, actor, reason, method, version, start_at, end_at, point, instrument)
    VALUES (:now, :actor, :reason, :method, :version, :start, :end, :point, :instrument)
    RETURNING {_COLUMNS}
""")
_BY_ID = text(f"SELECT {_COLUMNS} FROM gateway.reprocessings WHERE id = :id")
_NEWEST = text(f"""
    SELECT {_COLUMNS} FROM gateway.reprocessings WHERE id < :before ORDER BY id DESC LIMIT :limit
""")
_OLDEST_OPEN = text(f"""
    SELECT {_COLUMNS} FROM gateway.reprocessings
    WHERE state IN ('queued', 'running') ORDER BY id LIMIT 1
""")
_CANCEL = text(f"""
    UPDATE gateway.reprocessings SET state = 'cancelled', finished_at = :now
    WHERE id = :id AND state IN ('queued', 'running')
    RETURNING {_COLUMNS}
""")
_FINISH = text(f"""
    UPDATE gateway.reprocessings
    SET finished_at = :now,
        state = CASE WHEN failed > 0 AND revised + unchanged = 0 THEN 'failed' ELSE 'done' END
    WHERE id = :id AND state = 'running'
    RETURNING {_COLUMNS}
""")


async def add(
    connection: AsyncConnection, order: ReprocessingOrder, version: str, actor: str, now: datetime
) -> Job:
    """Queue a job. `version` is the order's own, or the active one if it names none."""
    values = dict(order) | {"version": version, "actor": actor, "now": now}
    rows = await connection.execute(_ADD, values)
    return Job(**rows.mappings().one())


async def get(connection: AsyncConnection, job_id: int) -> Job:
    """The job with this id. Raises `NotFoundError` if there is none."""
    job = _first(await connection.execute(_BY_ID, {"id": job_id}))
    if job is None:
        raise NotFoundError(f"there is no reprocessing job {job_id}")
    return job


async def newest(connection: AsyncConnection, limit: int, before_id: int | None) -> list[Job]:
    """A page of jobs, the newest first."""
    values = {"before": before_id or _ABOVE_EVERY_ID, "limit": limit}
    rows = await connection.execute(_NEWEST, values)
    return [Job(**row) for row in rows.mappings()]


async def oldest_open(connection: AsyncConnection) -> Job | None:
    """The job whose turn it is."""
    return _first(await connection.execute(_OLDEST_OPEN))


async def cancel(connection: AsyncConnection, job_id: int, now: datetime) -> Job | None:
    """Cancel a job, and give it; or `None` if it has ended already or does not exist."""
    return _first(await connection.execute(_CANCEL, {"id": job_id, "now": now}))


async def finish(connection: AsyncConnection, job_id: int, now: datetime) -> Job | None:
    """End a running job, as failed if every scan failed. Gives `None` if it is not running."""
    return _first(await connection.execute(_FINISH, {"id": job_id, "now": now}))


def _first(rows: Result[Any]) -> Job | None:
    row = rows.mappings().first()
    return None if row is None else Job(**row)
