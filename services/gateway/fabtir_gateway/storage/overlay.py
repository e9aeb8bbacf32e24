"""Validity and span calibrations, which are laid over the raw readings."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Self

from sqlalchemy import Row, text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.errors import InputError
from fabtir.messages.events import Calibration, Validity
from fabtir_gateway.calendar import FOREVER
from fabtir_gateway.gases import gas_name
from fabtir_gateway.storage.locks import lock_overlay
from fabtir_gateway.storage.rollups import merge

_MAX_SCALE, _MAX_OFFSET_PPM = 1e6, 1e6

# A reading that touches the range may reach beyond it, and a condensed one by a minute more.
_MARK_STALE = text("""
    INSERT INTO gateway.stale_hours (point, hour)
    SELECT DISTINCT h.point, h.bucket FROM gateway.feeds f, gateway.hours h,
        LATERAL (SELECT f.longest * 2 + interval '1 min' AS reach) r
    WHERE f.instrument = :instrument AND h.point = f.point
        AND h.bucket > CAST(:start AS timestamptz) - reach - interval '2 hours'
        AND h.last_at > CAST(:start AS timestamptz) - reach AND h.bucket < CAST(:end AS timestamptz) + reach
    ORDER BY 2
""")


async def store_validity(connection: AsyncConnection, event: Validity) -> None:
    """Replace the instrument's periods, unless a later revision is in place, and mark the changed hours stale."""
    await lock_overlay(connection)
    key = {"instrument": event.instrument}
    newer = text("""
        INSERT INTO gateway.validity_revisions AS old VALUES (:instrument, :revision) ON CONFLICT (instrument)
        DO UPDATE SET revision = excluded.revision WHERE old.revision < excluded.revision RETURNING true
    """)
    if not await connection.scalar(newer, key | {"revision": event.revision}):
        return
    remove = text(
        "DELETE FROM gateway.validity WHERE instrument = :instrument RETURNING start_at, end_at, state"
    )
    old = {
        (start, end or FOREVER, state)
        for start, end, state in await connection.execute(remove, key)
    }
    if event.periods:
        insert = text(
            "INSERT INTO gateway.validity VALUES (:instrument, :start, :end, :state, :reason)"
        )
        await connection.execute(insert, [key | period.model_dump() for period in event.periods])
    changed = old ^ {
        (period.start, period.end or FOREVER, period.state) for period in event.periods
    }
    await _mark_stale(connection, event.instrument, {(start, end) for start, end, _ in changed})


async def store_calibration(connection: AsyncConnection, event: Calibration) -> None:
    """Store it, unless a later revision is in place, and mark the changed hours stale."""
    values = _calibration_values(event)
    await lock_overlay(connection)
    before = await _calibrations_of(connection, values)
    upsert = text("""
        INSERT INTO gateway.calibrations AS old VALUES (
            :instrument, :gas, :id, :revision, :start, :end, :start,
            :scale, :scale_per_s, :offset_ppm, :offset_ppm_per_s
        ) ON CONFLICT (instrument, gas, id) DO UPDATE SET
            revision = excluded.revision, start_at = excluded.start_at, end_at = excluded.end_at,
            scale = excluded.scale, scale_per_s = excluded.scale_per_s,
            offset_ppm = excluded.offset_ppm, offset_ppm_per_s = excluded.offset_ppm_per_s
        WHERE old.revision < excluded.revision
    """)
    bound = text("""
        UPDATE gateway.calibrations c SET until_at = bounded.until_at FROM (
            SELECT id, least(end_at, lead(start_at) OVER (ORDER BY start_at, id), :forever) AS until_at
            FROM gateway.calibrations WHERE instrument = :instrument AND gas = :gas
        ) bounded
        WHERE c.instrument = :instrument AND c.gas = :gas AND c.id = bounded.id AND c.until_at <> bounded.until_at
    """)
    await connection.execute(upsert, values)
    await connection.execute(bound, values | {"forever": FOREVER})
    changed = before ^ await _calibrations_of(connection, values)
    await _mark_stale(connection, event.instrument, {(row[0], row[1]) for row in changed})


def _calibration_values(event: Calibration) -> dict[str, Any]:
    scales = (event.start_scale, event.end_scale)
    offsets = (round(event.start_offset_ppm, 15), round(event.end_offset_ppm, 15))
    if (
        not all(1 / _MAX_SCALE <= scale <= _MAX_SCALE for scale in scales)
        or max(map(abs, offsets)) > _MAX_OFFSET_PPM
    ):
        raise InputError(
            f"calibration {event.id} is not plausible: scales {scales}, offsets {offsets} ppm"
        )
    seconds = (event.end - event.start).total_seconds() if event.end else 0
    return event.model_dump(include={"instrument", "id", "revision", "start", "end"}) | {
        "gas": gas_name(event.gas),
        "scale": scales[0],
        "scale_per_s": (scales[1] - scales[0]) / seconds if seconds > 0 else 0.0,
        "offset_ppm": offsets[0],
        "offset_ppm_per_s": (offsets[1] - offsets[0]) / seconds if seconds > 0 else 0.0,
    }


async def _calibrations_of(
    connection: AsyncConnection, key: dict[str, Any]
) -> set[tuple[Any, ...]]:
    query = text("""
        SELECT start_at, until_at, scale, scale_per_s, offset_ppm, offset_ppm_per_s
        FROM gateway.calibrations WHERE instrument = :instrument AND gas = :gas
    """)
    return {tuple(row) for row in await connection.execute(query, key)}


async def _mark_stale(
    connection: AsyncConnection, instrument: str, ranges: Iterable[tuple[datetime, datetime]]
) -> None:
    for _, start, end in merge((instrument, start, end) for start, end in ranges):
        await connection.execute(
            _MARK_STALE, {"instrument": instrument, "start": start, "end": end}
        )


@dataclass
class Overlay:
    """The part of the overlay that touches one range, for presenting single readings."""

    periods: dict[str, list[Row[Any]]] = field(default_factory=lambda: defaultdict(list))
    calibrations: dict[tuple[str, str], list[Row[Any]]] = field(
        default_factory=lambda: defaultdict(list)
    )

    @classmethod
    async def load(
        cls, connection: AsyncConnection, start: datetime, end: datetime = FOREVER
    ) -> Self:
        overlay, bounds = cls(), {"start": start, "end": end}
        periods = "SELECT * FROM gateway.validity WHERE coalesce(end_at, 'infinity') > :start AND start_at < :end"
        for row in await connection.execute(text(periods), bounds):
            overlay.periods[row.instrument].append(row)
        calibrations = (
            "SELECT * FROM gateway.calibrations WHERE until_at > :start AND start_at < :end"
        )
        for row in await connection.execute(text(calibrations), bounds):
            overlay.calibrations[row.instrument, row.gas].append(row)
        return overlay

    def validity(self, instrument: str, start: datetime, end: datetime) -> tuple[str, str | None]:
        """The worst state of the periods that the interval touches, and its reason."""
        periods = self.periods.get(instrument, ())
        touched = [
            (p.state, p.reason)
            for p in periods
            if p.start_at < end and (p.end_at or FOREVER) > start
        ]
        return min(touched, key=lambda period: period[0] != "invalid", default=("valid", None))

    def calibration(
        self, instrument: str, gas: str, time: datetime
    ) -> tuple[str | None, float, float]:
        """The calibration's id, its scale, and its offset in ppm."""
        for row in self.calibrations.get((instrument, gas), ()):
            if row.start_at <= time < row.until_at:
                elapsed_s = (time - row.start_at).total_seconds()
                scale = row.scale + row.scale_per_s * elapsed_s
                return row.id, scale, row.offset_ppm + row.offset_ppm_per_s * elapsed_s
        return None, 1.0, 0.0
