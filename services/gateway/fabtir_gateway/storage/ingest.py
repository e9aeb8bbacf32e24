"""Storing results once, and revising them, with the rollups in the same transaction."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from datetime import datetime

from pydantic_core import to_json
from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.errors import InputError
from fabtir_gateway.calendar import Calendar
from fabtir_gateway.storage import overlaps, retakes, rewrites, rollups
from fabtir_gateway.storage.locks import lock_points
from fabtir_gateway.storage.marks import Mark
from fabtir_gateway.storage.rollups import Interval
from fabtir_gateway.storage.rows import ReadingRow, to_columns
from fabtir_gateway.storage.terms import SAMPLES_IN_SPAN, SPANS, PointRange, span_parameters
from fabtir_gateway.storage.withdrawals import LATEST_CORRECTION, WITHDRAWN

# Besides the readings, it keeps `feeds`: each instrument's longest sample at each point. And it
# counts the readings of closed periods, which could not be found again without reading them all.
_INSERT = text(f"""
    WITH new AS (
        INSERT INTO gateway.readings
        SELECT * FROM json_populate_recordset(json_populate_record(
            NULL::gateway.readings, json_build_object('after_correction', {LATEST_CORRECTION})
        ), CAST(:rows AS json))
        ON CONFLICT DO NOTHING
        RETURNING point, instrument, start_at, end_at, purpose, revision_reason
    ), late AS (
        INSERT INTO gateway.late_readings (period, point, reason, count, start_at, end_at)
        SELECT period, point, revision_reason, count(*), min(new.start_at), max(new.end_at)
        FROM new JOIN gateway.periods p ON new.start_at < p.end_at AND new.end_at > p.start_at
        WHERE point IS NOT NULL AND (purpose = 'sample' OR revision_reason IS NOT NULL)
        GROUP BY 1, 2, 3, date_bin('1 day', new.start_at, p.start_at)
    ), feeds AS (
        INSERT INTO gateway.feeds
        SELECT point, instrument, max(end_at - start_at) FROM new
        WHERE purpose = 'sample' AND NOT EXISTS (
            SELECT FROM gateway.feeds f
            WHERE f.point = new.point AND f.instrument = new.instrument
                AND f.longest >= new.end_at - new.start_at
        ) GROUP BY 1, 2
        ON CONFLICT (point, instrument) DO UPDATE SET longest = excluded.longest
    )
    SELECT point, start_at, end_at FROM new WHERE purpose = 'sample'
""")
_COUNT_SAMPLES = text(f"""
    WITH {SPANS}
    SELECT point, start_at, end_at,
        (SELECT count(*) FROM gateway.readings r WHERE {SAMPLES_IN_SPAN})
    FROM spans s
""")
_SUPERSEDE = text(f"""
    UPDATE gateway.readings r SET superseded = true
    WHERE start_at = :start_at AND instrument = :instrument AND scan_id = :scan_id
        AND NOT superseded AND NOT {WITHDRAWN}
        AND end_at = :end_at AND purpose = :purpose AND point IS NOT DISTINCT FROM :point
        AND (method_version IS NULL OR method_version IS DISTINCT FROM :method_version)
    RETURNING revision, archived, (
        SELECT method_version FROM gateway.readings
        WHERE start_at = :start_at AND instrument = :instrument AND scan_id = :scan_id
        ORDER BY revision LIMIT 1
    ) AS first_version
""")
_HORIZONS = text("SELECT point, condensed_until FROM gateway.horizons WHERE point = ANY(:points)")


async def store(
    connection: AsyncConnection, calendar: Calendar, rows: Sequence[ReadingRow]
) -> list[InputError | None]:
    """Store each row that is not a repeat. Gives, for each, the reason if it was refused."""
    refusals = await _lock_and_check(connection, rows)
    accepted = [row for row, refusal in zip(rows, refusals, strict=True) if refusal is None]
    accepted = await retakes.admit(connection, accepted)
    accepted = await rewrites.as_revisions(connection, accepted)
    new_samples = await _insert(connection, accepted)
    met_others = bool(new_samples) and await _roll_up(connection, calendar, new_samples)
    # A reading may come after the one that replaces it, and then meets that one.
    if met_others or any(map(rewrites.replaced_id, accepted)):
        retired = await rewrites.retire(connection, accepted)
        await rollups.rebuild(connection, calendar, retired)
    await overlaps.note(connection, accepted)
    return refusals


async def revise(
    connection: AsyncConnection, calendar: Calendar, rows: Sequence[ReadingRow], reason: str
) -> list[bool]:
    """Make each row its reading's next revision, keeping the old. Gives, for each, whether it did.

    It does not if there is no such reading, if it is withdrawn or condensed, or if the present
    revision has the same method version, so a job may safely repeat its work.
    """
    refusals = await _lock_and_check(connection, rows)
    outcomes: list[ReadingRow | None] = []
    for row, refusal in zip(rows, refusals, strict=True):
        outcomes.append(None if refusal else await _supersede(connection, row, reason))
    revisions = [outcome for outcome in outcomes if outcome is not None]
    revised_samples = await _insert(connection, revisions)
    await rollups.rebuild(connection, calendar, revised_samples)
    return [outcome is not None for outcome in outcomes]


async def _roll_up(
    connection: AsyncConnection, calendar: Calendar, new_samples: Sequence[Interval]
) -> bool:
    """Bring samples that were just inserted into the rollups, and say whether any met another.

    Where they are the only samples in their time, their sums are added. Where an older one
    overlaps them, some of its time may pass to them, so those minutes are computed again.
    """
    new_starts: dict[str, list[datetime]] = {}
    for sample in sorted(new_samples):
        new_starts.setdefault(sample.point, []).append(sample.start)
    spans = [
        PointRange(point, start, end, key=start) for point, start, end in rollups.merge(new_samples)
    ]
    counts = await connection.execute(_COUNT_SAMPLES, span_parameters(spans))

    empty_before: list[Interval] = []
    overlapping: list[Interval] = []
    for point, start, end, stored_count in counts:
        new_count = bisect_left(new_starts[point], end) - bisect_left(new_starts[point], start)
        if stored_count == new_count:
            empty_before.append(Interval(point, start, end))
        else:
            overlapping.append(Interval(point, start, end))
    await rollups.add(connection, calendar, empty_before)
    await rollups.rebuild(connection, calendar, overlapping)
    return bool(overlapping)


async def _supersede(
    connection: AsyncConnection, row: ReadingRow, reason: str
) -> ReadingRow | None:
    """Retire the revision that `row` replaces, if any does, and give `row` as the next one."""
    old = (await connection.execute(_SUPERSEDE, to_columns(row))).first()
    if old is None:
        return None
    revision = row.copy()
    revision["revision"] = old.revision + 1
    revision["revision_reason"] = reason
    revision["archived"] = old.archived
    if row["method_version"] != old.first_version:
        revision["marks"] = [marks | Mark.REPROCESSED.value for marks in row["marks"]]
    return revision


async def _lock_and_check(
    connection: AsyncConnection, rows: Sequence[ReadingRow]
) -> list[InputError | None]:
    """Lock the samples' points, and give for each row the reason if it comes too late."""
    in_totals = [row for row in rows if row["purpose"] == "sample" or rewrites.replaced_id(row)]
    points = list({row["point"] for row in in_totals if row["point"]})
    await lock_points(connection, points)
    horizons = await load_horizons(connection, points)
    return [too_old(row, horizons) for row in rows]


async def load_horizons(connection: AsyncConnection, points: Sequence[str]) -> dict[str, datetime]:
    """By point, the time up to which retention has dropped its readings, if it has."""
    found = await connection.execute(_HORIZONS, {"points": points})
    return {horizon.point: horizon.condensed_until for horizon in found}


def too_old(row: ReadingRow, horizons: Mapping[str, datetime]) -> InputError | None:
    """The reason to refuse a sample from before its point's horizon."""
    horizon = horizons.get(row["point"] or "")
    if horizon is None or row["purpose"] != "sample" or row["start_at"] >= horizon:
        return None
    return InputError(
        f"the scan is from {row['start_at']}, and this point's readings before {horizon} have "
        "been dropped (accounting.keep_readings_days), so it cannot be told from one that is "
        "already in the totals"
    )


async def _insert(connection: AsyncConnection, rows: Sequence[ReadingRow]) -> list[Interval]:
    """Insert the rows that are not stored yet, and give the intervals of the samples among them."""
    # In one order, so that two gateways storing the same repeats cannot deadlock.
    ordered = sorted(rows, key=lambda row: (row["start_at"], row["instrument"], row["scan_id"]))
    document = to_json([to_columns(row) for row in ordered], inf_nan_mode="null").decode()
    stored = await connection.execute(_INSERT, {"rows": document})
    return [Interval(point, start, end) for point, start, end in stored]
