"""Storing results once, and revising them, with the rollups in the same transaction."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from pydantic_core import to_json
from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.errors import InputError
from fabtir_gateway.calendar import Calendar
from fabtir_gateway.storage import rollups
from fabtir_gateway.storage.locks import lock_points
from fabtir_gateway.storage.marks import Mark
from fabtir_gateway.storage.rows import ReadingRow
from fabtir_gateway.storage.terms import SAMPLES_IN_SPAN, SPANS, PointRange, span_parameters

_INSERT = text("""
    WITH new AS (
        INSERT INTO gateway.readings SELECT * FROM json_populate_recordset(NULL::gateway.readings, CAST(:rows AS json))
        ON CONFLICT DO NOTHING RETURNING point, instrument, start_at, end_at, purpose
    ), feeds AS (
        INSERT INTO gateway.feeds
        SELECT point, instrument, max(end_at - start_at) FROM new WHERE purpose = 'sample' AND NOT EXISTS (
            SELECT FROM gateway.feeds f
            WHERE f.point = new.point AND f.instrument = new.instrument AND f.longest >= new.end_at - new.start_at
        ) GROUP BY 1, 2
        ON CONFLICT (point, instrument) DO UPDATE SET longest = excluded.longest
    )
    SELECT point, start_at, end_at FROM new WHERE purpose = 'sample'
""")
_COUNT = text(f"""
    WITH {SPANS}
    SELECT point, start_at, end_at, (SELECT count(*) FROM gateway.readings r WHERE {SAMPLES_IN_SPAN}) FROM spans s
""")
_SUPERSEDE = text("""
    UPDATE gateway.readings SET superseded = true
    WHERE start_at = :start_at AND instrument = :instrument AND scan_id = :scan_id AND NOT superseded
        AND end_at = :end_at AND purpose = :purpose AND point IS NOT DISTINCT FROM :point
        AND (method_version IS NULL OR method_version IS DISTINCT FROM :method_version)
    RETURNING revision, archived, (
        SELECT method_version FROM gateway.readings
        WHERE start_at = :start_at AND instrument = :instrument AND scan_id = :scan_id AND revision = 1
    ) AS first_version
""")


async def store(
    connection: AsyncConnection, calendar: Calendar, rows: Sequence[ReadingRow]
) -> list[InputError | None]:
    """Store each row that is not a repeat. Gives, for each, the reason if it was refused."""
    refusals = await _lock_and_check(connection, rows)
    new = await _insert(
        connection, [row for row, refusal in zip(rows, refusals, strict=True) if refusal is None]
    )
    if not new:
        return refusals
    stretches = rollups.merge(new)
    spans = [PointRange(point, start, end, start) for point, start, end in stretches]
    starts: dict[str, list[datetime]] = {}
    for point, start, _ in new:
        starts.setdefault(point, []).append(start)
    empty_before: list[rollups.Stretch] = []
    overlapping: list[rollups.Stretch] = []
    for point, start, end, stored in await connection.execute(_COUNT, span_parameters(spans)):
        added = sum(start <= time < end for time in starts[point])
        (empty_before if stored == added else overlapping).append((point, start, end))
    await rollups.add(connection, calendar, empty_before)
    await rollups.rebuild(connection, calendar, overlapping)
    return refusals


async def revise(
    connection: AsyncConnection, calendar: Calendar, rows: Sequence[ReadingRow], reason: str
) -> list[bool]:
    """Make each row its reading's next revision, keeping the old one. Gives, for each, whether it did.

    It does not if there is no such reading, if retention has condensed its time, or if the present revision has the
    same method version, so a job may safely repeat its work.
    """
    revised: list[ReadingRow] = []
    done: list[bool] = []
    for row, refusal in zip(rows, await _lock_and_check(connection, rows), strict=True):
        old = None if refusal else (await connection.execute(_SUPERSEDE, row)).first()
        done.append(old is not None)
        if old:
            mark = 0 if old.first_version == row["method_version"] else Mark.REPROCESSED.value
            changed = {
                "revision": old.revision + 1,
                "marks": [marks | mark for marks in row["marks"]],
            }
            revised.append(row | changed | {"revision_reason": reason, "archived": old.archived})
    await rollups.rebuild(connection, calendar, await _insert(connection, revised))
    return done


async def _lock_and_check(
    connection: AsyncConnection, rows: Sequence[ReadingRow]
) -> list[InputError | None]:
    points = list({row["point"] for row in rows if row["purpose"] == "sample"})
    await lock_points(connection, points)
    query = text("SELECT point, condensed_until FROM gateway.horizons WHERE point = ANY(:points)")
    horizons: dict[str, Any] = dict((await connection.execute(query, {"points": points})).all())
    return [_too_old(row, horizons.get(row["point"])) for row in rows]


def _too_old(row: ReadingRow, horizon: datetime | None) -> InputError | None:
    if horizon is None or row["purpose"] != "sample" or row["start_at"] >= horizon:
        return None
    return InputError(
        f"the scan is from {row['start_at']}, and this point's readings before {horizon} have been dropped "
        "(accounting.keep_readings_days), so it cannot be told from one that is already in the totals"
    )


async def _insert(connection: AsyncConnection, rows: Sequence[ReadingRow]) -> list[rollups.Stretch]:
    """The intervals of the samples that were new."""
    # In one order, so that two gateways storing the same repeats cannot deadlock.
    ordered = sorted(rows, key=lambda row: (row["start_at"], row["instrument"], row["scan_id"]))
    stored = await connection.execute(
        _INSERT, {"rows": to_json(ordered, inf_nan_mode="null").decode()}
    )
    return [(point, start, end) for point, start, end in stored]
