"""Dropping old readings.

Each minute's raw sums stay, so that validity, calibrations and corrections can still change its
totals. A plain table loses its rows at once. On TimescaleDB, `chunks` drops them a day at a time.
"""

from datetime import datetime

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncEngine

from fabtir.flow import MAX_WATER_FRACTION
from fabtir.messages.scans import MAX_INTERVAL
from fabtir_gateway.calendar import EPOCH, Calendar
from fabtir_gateway.storage import chunks
from fabtir_gateway.storage.corrected import PARTS
from fabtir_gateway.storage.locks import lock_points
from fabtir_gateway.storage.terms import (
    CALIBRATION_OF_PIECE,
    RAW_PIECES,
    SPANS,
    PointRange,
    span_parameters,
)
from fabtir_gateway.storage.withdrawals import LATEST_CORRECTION, TAKES


def _flow_weighted(column: str) -> str:
    """The mean that keeps the mass. Where nothing flowed, the mean over time."""
    by_flow = f"sum({column} * flow_mol) / nullif(sum(flow_mol), 0)"
    by_time = f"sum({column} * seconds) / sum(seconds)"
    return f"coalesce({by_flow}, {by_time})"


# Pieces on the two sides of a validity period differ in this, and so are not joined across it.
_NEXT_END_OF_A_PERIOD = """(
    SELECT min(coalesce(v.end_at, 'infinity')) FROM gateway.validity v
    WHERE v.instrument = p.instrument AND coalesce(v.end_at, 'infinity') > p.start_at
)"""
# Only pieces that are treated alike are joined, so the totals of whole minutes stay as they are.
_CONDENSE = text(f"""
    WITH {SPANS}, {PARTS} INSERT INTO gateway.condensed
    SELECT min(from_at), max(to_at),
        min(p.start_at), max(p.end_at),
        sum(seconds), sum(flow_mol), flow_relative_uncertainty,
        {_flow_weighted("ppm")}, sum(ppm * seconds) / sum(seconds), min(ppm), max(ppm),
        sum(noise_ppm2_s2), sum(noise_mol2), sum(rate2),
        {_flow_weighted("background_ppm")}, {_flow_weighted("limit_ppm")},
        {_flow_weighted("reference_ppm")}, {_flow_weighted("path_ppm")},
        marks, detected, abatement_up, point, p.instrument, p.gas,
        {_flow_weighted("model_ppm")},
        {LATEST_CORRECTION}, is_dry, sum(water_fraction * seconds) / sum(seconds)
    FROM ({RAW_PIECES}) p {CALIBRATION_OF_PIECE}
    GROUP BY date_bin('1 min', from_at, 'epoch'), point, p.instrument, p.gas,
        flow_relative_uncertainty, marks, detected, abatement_up, verdict, c.id,
        {_NEXT_END_OF_A_PERIOD}, part_at, is_dry, water_fraction <= {MAX_WATER_FRACTION}
""")
# Each point's oldest hour that is not yet condensed, if it is due.
_NEXT_HOURS = text("""
    SELECT point, hour, condensed_until
    FROM (SELECT DISTINCT point FROM gateway.feeds) f LEFT JOIN gateway.horizons USING (point),
    LATERAL (
        SELECT min(bucket) AS hour FROM gateway.hours h
        WHERE h.point = f.point AND h.bucket >= coalesce(condensed_until, '-infinity')
    ) oldest WHERE hour < :before
""")
_NEXT_HOUR_OF_POINT = text(f"{_NEXT_HOURS.text} AND point = :point")
_ADVANCE_HORIZON = text("""
    INSERT INTO gateway.horizons VALUES (:point, :end)
    ON CONFLICT (point) DO UPDATE SET condensed_until = :end
""")
# Withdrawn readings give no pieces, so nothing is kept of them.
_MAKE_FINAL = text(f"""
    UPDATE gateway.withdrawals w
    SET why_final = 'retention has since dropped its readings (accounting.keep_readings_days)'
    WHERE w.point = :point AND why_final IS NULL AND first_at < :end AND EXISTS (
        SELECT FROM gateway.readings r
        WHERE {TAKES} AND r.start_at < :end AND purpose = 'sample' AND NOT superseded
            AND r.end_at > :horizon AND r.start_at > :earliest
    )
""")
_DROP = text("""
    DELETE FROM gateway.readings
    WHERE point = :point AND start_at < :end AND end_at <= :end AND purpose IN ('sample', 'purge')
""")


async def drop_readings(engine: AsyncEngine, calendar: Calendar, before: datetime) -> None:
    """Condense and drop the samples and purges of each whole hour before this time.

    The readings of checks stay.
    """
    cutoff = calendar.floor("hour", before)
    while True:
        async with engine.connect() as connection:
            due = (await connection.execute(_NEXT_HOURS, {"before": cutoff})).all()
            is_plain = not await chunks.in_use(connection)
        if not due:
            return
        for point, hour, _ in due:
            span = PointRange(point, hour, calendar.next("hour", hour), key=hour)
            await _drop_hour(engine, span, cutoff, delete=is_plain)


async def _drop_hour(
    engine: AsyncEngine, span: PointRange, cutoff: datetime, *, delete: bool
) -> None:
    async with engine.begin() as connection:
        await lock_points(connection, [span.point])
        # While this gateway waited for the lock, another may have done this hour, or an older
        # reading may have come.
        values = {"point": span.point, "before": cutoff}
        oldest = (await connection.execute(_NEXT_HOUR_OF_POINT, values)).first()
        if oldest is None or oldest.hour != span.start:
            return
        await connection.execute(_CONDENSE, span_parameters([span]))
        await connection.execute(_ADVANCE_HORIZON, span._asdict())
        horizon = oldest.condensed_until or EPOCH
        since = {"horizon": horizon, "earliest": horizon - MAX_INTERVAL}
        await connection.execute(_MAKE_FINAL, span._asdict() | since)
        if delete:
            await connection.execute(_DROP, span._asdict())
