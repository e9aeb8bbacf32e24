"""The record of corrections, which only grows."""

from collections.abc import Sequence
from datetime import datetime

from pydantic_core import to_json
from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.adjustments import FullCorrection
from fabtir.api.corrections import Correction
from fabtir.errors import NotFoundError

_SELECT = """
    SELECT c.*, c.start_at AS start, c.end_at AS end, undoing.id AS undone_by
    FROM gateway.corrections c LEFT JOIN gateway.corrections undoing ON undoing.undoes = c.id
"""
_CHOSEN = """
    c.end_at > coalesce(CAST(:start AS timestamptz), '-infinity')
    AND c.start_at < coalesce(CAST(:end AS timestamptz), 'infinity')
    AND (cardinality(CAST(:points AS text[])) = 0 OR c.point = ANY(:points))
"""
_FIND = text(f"""
    {_SELECT} WHERE {_CHOSEN} AND (CAST(:before AS integer) IS NULL OR c.id < :before)
    ORDER BY c.id DESC LIMIT :limit
""")
_IN_FULL = text(f"""
    SELECT *, (
        SELECT coalesce(json_agg(json_build_array(start_at, end_at, flow) ORDER BY start_at), '[]')
        FROM gateway.true_flows WHERE correction = chosen.id AND end_at > :start AND start_at < :end
    ) AS flows FROM ({_SELECT} WHERE {_CHOSEN}) chosen ORDER BY id
""")
_INSERT = text("""
    INSERT INTO gateway.corrections VALUES (
        (SELECT coalesce(max(id), 0) + 1 FROM gateway.corrections), :kind, :point, :start, :end,
        :summary, :reason, :author, :made_at, :gas, :factor, :water_fraction, :undoes
    ) RETURNING id
""")
_INSERT_FLOWS = text("""
    INSERT INTO gateway.true_flows
    SELECT :id, CAST(step ->> 0 AS timestamptz), CAST(step ->> 1 AS timestamptz), step -> 2
    FROM jsonb_array_elements(CAST(:flows AS jsonb)) AS step
""")


async def add(connection: AsyncConnection, new: FullCorrection) -> Correction:
    """Store a correction, and give it back with its id. The caller holds `try_lock_correcting`."""
    values = new.correction.model_dump() | {"water_fraction": new.water_fraction}
    new_id = await connection.scalar(_INSERT, values)
    await connection.execute(_INSERT_FLOWS, {"id": new_id, "flows": to_json(new.flows).decode()})
    return new.correction.model_copy(update={"id": new_id})


async def get(connection: AsyncConnection, correction_id: int) -> Correction:
    """One correction, or `NotFoundError`."""
    found = await connection.execute(text(f"{_SELECT} WHERE c.id = :id"), {"id": correction_id})
    row = found.mappings().first()
    if row is None:
        raise NotFoundError(f"there is no correction {correction_id}")
    return Correction.model_validate(dict(row))


async def find(
    connection: AsyncConnection,
    start: datetime | None = None,
    end: datetime | None = None,
    points: Sequence[str] = (),
    *,
    before: int | None = None,
    limit: int | None = None,
) -> list[Correction]:
    """Those that reach into a range, at these points or at all, the newest first."""
    values = {"start": start, "end": end, "points": list(points), "before": before, "limit": limit}
    found = await connection.execute(_FIND, values)
    return [Correction.model_validate(dict(row)) for row in found.mappings()]


async def find_in_full(
    connection: AsyncConnection, start: datetime, end: datetime, points: Sequence[str]
) -> list[FullCorrection]:
    """As `find`, but the oldest first, and with those of their flows that reach into the range."""
    found = await connection.execute(_IN_FULL, {"start": start, "end": end, "points": list(points)})
    return [
        FullCorrection.model_validate({**row, "correction": dict(row)}) for row in found.mappings()
    ]
