"""Validity and span calibrations, which are laid over the raw readings, as corrections are."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple, Self

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.adjustments import Adjustment, within
from fabtir.errors import InputError
from fabtir.messages.events import Calibration, Validity
from fabtir_gateway.calendar import FOREVER, merge_ranges
from fabtir_gateway.gases import gas_name
from fabtir_gateway.storage import adjustments, withdrawals
from fabtir_gateway.storage.locks import lock_overlay
from fabtir_gateway.storage.rows import ReadingRow

# Far past any real calibration: they only keep the sums finite.
_MAX_SCALE = 1e6
_MAX_OFFSET_PPM = 1e6
# PostgreSQL raises an error where a product underflows, so a tiny offset must become zero.
_OFFSET_DECIMALS = 15

_ADVANCE_VALIDITY_REVISION = text("""
    INSERT INTO gateway.validity_revisions AS old VALUES (:instrument, :revision)
    ON CONFLICT (instrument) DO UPDATE SET revision = excluded.revision
    WHERE old.revision < excluded.revision RETURNING true
""")
_DELETE_PERIODS = text(
    "DELETE FROM gateway.validity WHERE instrument = :instrument RETURNING start_at, end_at, state"
)
_INSERT_PERIOD = text(
    "INSERT INTO gateway.validity VALUES (:instrument, :start, :end, :state, :reason)"
)

# A new row's `until_at` is its start, until `_BOUND_CALIBRATIONS` sets it.
_UPSERT_CALIBRATION = text("""
    INSERT INTO gateway.calibrations AS old VALUES (
        :instrument, :gas, :id, :revision, :start, :end, :start,
        :scale, :scale_per_s, :offset_ppm, :offset_ppm_per_s
    ) ON CONFLICT (instrument, gas, id) DO UPDATE SET
        revision = excluded.revision, start_at = excluded.start_at, end_at = excluded.end_at,
        scale = excluded.scale, scale_per_s = excluded.scale_per_s,
        offset_ppm = excluded.offset_ppm, offset_ppm_per_s = excluded.offset_ppm_per_s
    WHERE old.revision < excluded.revision
""")
# Each holds until its own end or the next one's start, so that two never apply at once.
_BOUND_CALIBRATIONS = text("""
    UPDATE gateway.calibrations c SET until_at = bounded.until_at FROM (
        SELECT id, least(end_at, lead(start_at) OVER (ORDER BY start_at, id), :forever) AS until_at
        FROM gateway.calibrations WHERE instrument = :instrument AND gas = :gas
    ) bounded
    WHERE c.instrument = :instrument AND c.gas = :gas AND c.id = bounded.id
        AND c.until_at <> bounded.until_at
""")

# A reading that touches the range may reach beyond it, and a condensed one by a minute more.
# The bound of two hours lets the index find the rows, among which `last_at` then decides.
_MARK_STALE = text("""
    INSERT INTO gateway.stale_hours (point, hour)
    SELECT DISTINCT h.point, h.bucket FROM gateway.feeds f, gateway.hours h,
        LATERAL (SELECT f.longest * 2 + interval '1 min' AS reach) r
    WHERE f.instrument = :instrument AND h.point = f.point
        AND h.bucket > CAST(:start AS timestamptz) - reach - interval '2 hours'
        AND h.last_at > CAST(:start AS timestamptz) - reach
        AND h.bucket < CAST(:end AS timestamptz) + reach
    ORDER BY 2
""")


class PeriodState(NamedTuple):
    """Whether an interval is valid, suspect or invalid, and why if it is not valid."""

    state: str
    reason: str | None


class Correction(NamedTuple):
    """A span calibration as it stands at one time: true ppm = scale × ppm + offset_ppm."""

    calibration_id: str | None
    scale: float
    offset_ppm: float


NO_CORRECTION = Correction(None, 1.0, 0.0)
_VALID = PeriodState("valid", None)


class _Period(NamedTuple):
    """A time in which an instrument is suspect or invalid."""

    start: datetime
    end: datetime  # `FOREVER` if it has not ended
    state: str
    reason: str


class _Ramp(NamedTuple):
    """A stored calibration, whose scale and offset run linearly in time from its start."""

    id: str
    start_at: datetime
    until_at: datetime
    scale: float
    scale_per_s: float
    offset_ppm: float
    offset_ppm_per_s: float

    def at(self, time: datetime) -> Correction:
        elapsed_s = (time - self.start_at).total_seconds()
        scale = self.scale + self.scale_per_s * elapsed_s
        offset_ppm = self.offset_ppm + self.offset_ppm_per_s * elapsed_s
        return Correction(self.id, scale, offset_ppm)


async def store_validity(connection: AsyncConnection, event: Validity) -> None:
    """Replace the instrument's periods, and mark the hours that this changes as stale.

    Nothing changes if this revision or a later one is in place.
    """
    await lock_overlay(connection)
    key = {"instrument": event.instrument}
    is_newer = await connection.scalar(
        _ADVANCE_VALIDITY_REVISION, key | {"revision": event.revision}
    )
    if not is_newer:
        return
    deleted = await connection.execute(_DELETE_PERIODS, key)
    before = {(start, end or FOREVER, state) for start, end, state in deleted}
    after = {(period.start, period.end or FOREVER, period.state) for period in event.periods}
    if event.periods:
        rows = [key | period.model_dump() for period in event.periods]
        await connection.execute(_INSERT_PERIOD, rows)
    changed = {(start, end) for start, end, _ in before ^ after}
    await _mark_stale(connection, event.instrument, changed)


async def store_calibration(connection: AsyncConnection, event: Calibration) -> None:
    """Store a calibration, and mark the hours that this changes as stale.

    Nothing changes if this revision or a later one is in place.
    """
    values = _calibration_values(event)
    gas = gas_name(event.gas)
    await lock_overlay(connection)
    before = await _ramps_of(connection, event.instrument, gas)
    await connection.execute(_UPSERT_CALIBRATION, values)
    await connection.execute(_BOUND_CALIBRATIONS, values | {"forever": FOREVER})
    after = await _ramps_of(connection, event.instrument, gas)
    changed = {(ramp.start_at, ramp.until_at) for ramp in before ^ after}
    await _mark_stale(connection, event.instrument, changed)


def _calibration_values(event: Calibration) -> dict[str, object]:
    """The values for `_UPSERT_CALIBRATION`. Raises `InputError` if they are absurd."""
    start_offset_ppm = round(event.start_offset_ppm, _OFFSET_DECIMALS)
    end_offset_ppm = round(event.end_offset_ppm, _OFFSET_DECIMALS)
    scales = (event.start_scale, event.end_scale)
    offsets = (start_offset_ppm, end_offset_ppm)
    scales_in_range = all(1 / _MAX_SCALE <= scale <= _MAX_SCALE for scale in scales)
    if not scales_in_range or max(map(abs, offsets)) > _MAX_OFFSET_PPM:
        raise InputError(
            f"calibration {event.id} is not plausible: scales {scales}, offsets {offsets} ppm"
        )

    # While it has no end, the start values hold.
    scale_per_s = 0.0
    offset_ppm_per_s = 0.0
    seconds = (event.end - event.start).total_seconds() if event.end else 0
    if seconds > 0:
        scale_per_s = (event.end_scale - event.start_scale) / seconds
        offset_ppm_per_s = (end_offset_ppm - start_offset_ppm) / seconds
    return {
        "instrument": event.instrument,
        "gas": gas_name(event.gas),
        "id": event.id,
        "revision": event.revision,
        "start": event.start,
        "end": event.end,
        "scale": event.start_scale,
        "scale_per_s": scale_per_s,
        "offset_ppm": start_offset_ppm,
        "offset_ppm_per_s": offset_ppm_per_s,
    }


async def _ramps_of(connection: AsyncConnection, instrument: str, gas: str) -> set[_Ramp]:
    """One gas's calibrations, without their ids: an id alone changes no sum."""
    query = text("""
        SELECT start_at, until_at, scale, scale_per_s, offset_ppm, offset_ppm_per_s
        FROM gateway.calibrations WHERE instrument = :instrument AND gas = :gas
    """)
    rows = await connection.execute(query, {"instrument": instrument, "gas": gas})
    return {_Ramp("", *row) for row in rows}


async def _mark_stale(
    connection: AsyncConnection, instrument: str, ranges: Iterable[tuple[datetime, datetime]]
) -> None:
    for start, end in merge_ranges(ranges):
        values = {"instrument": instrument, "start": start, "end": end}
        await connection.execute(_MARK_STALE, values)


@dataclass
class Overlay:
    """The part of the overlay that touches one range, for presenting single readings.

    `periods` are by instrument, and `calibrations` by instrument and gas. The corrections are by
    point, and empty until `load_corrections`.
    """

    periods: dict[str, list[_Period]] = field(default_factory=lambda: defaultdict(list))
    calibrations: dict[tuple[str, str], list[_Ramp]] = field(
        default_factory=lambda: defaultdict(list)
    )
    adjusted: dict[str, list[Adjustment]] = field(default_factory=dict)
    withdrawn: dict[str, list[withdrawals.Withdrawal]] = field(default_factory=dict)

    @classmethod
    async def load(
        cls,
        connection: AsyncConnection,
        start: datetime,
        end: datetime = FOREVER,
        instruments: Collection[str] = (),
    ) -> Self:
        """Read the periods and calibrations that touch the range: these instruments', or all."""
        of_instruments = "AND instrument = ANY(:instruments)" if instruments else ""
        periods = text(f"""
            SELECT instrument, start_at, end_at, state, reason FROM gateway.validity
            WHERE coalesce(end_at, 'infinity') > :start AND start_at < :end {of_instruments}
        """)
        calibrations = text(f"""
            SELECT instrument, gas, {", ".join(_Ramp._fields)} FROM gateway.calibrations
            WHERE until_at > :start AND start_at < :end {of_instruments}
        """)
        bounds = {"start": start, "end": end, "instruments": list(instruments)}
        overlay = cls()
        for row in await connection.execute(periods, bounds):
            period = _Period(row.start_at, row.end_at or FOREVER, row.state, row.reason)
            overlay.periods[row.instrument].append(period)
        for instrument, gas, *ramp in await connection.execute(calibrations, bounds):
            overlay.calibrations[instrument, gas].append(_Ramp(*ramp))
        return overlay

    async def load_corrections(
        self, connection: AsyncConnection, ranges: Mapping[str, tuple[datetime, datetime]]
    ) -> None:
        """Read the corrections in force at these points, each in its range."""
        self.adjusted = await adjustments.load(connection, ranges)
        self.withdrawn = await withdrawals.load(connection, list(ranges))

    def adjustment(self, row: ReadingRow) -> Adjustment | None:
        """The one in force at the middle of a sample."""
        own = self.adjusted.get(row["point"] or "")
        if not own or row["purpose"] != "sample":
            return None
        middle = row["start_at"] + (row["end_at"] - row["start_at"]) / 2
        return next(within(own, middle, middle + timedelta.resolution), None)

    def withdrawn_by(self, row: ReadingRow) -> int | None:
        """The id of a withdrawal that takes a stored reading."""
        if "after_correction" not in row or row["purpose"] not in ("sample", "purge"):
            return None
        for each in self.withdrawn.get(row["point"] or "", ()):
            if each.takes(row["start_at"], row["end_at"], row["after_correction"]):
                return each.id
        return None

    def validity(self, instrument: str, start: datetime, end: datetime) -> PeriodState:
        """The worst state of the periods that the interval touches, and its reason."""
        periods = self.periods.get(instrument, ())
        touched = [period for period in periods if period.start < end and period.end > start]
        if not touched:
            return _VALID
        invalid = [period for period in touched if period.state == "invalid"]
        worst = (invalid or touched)[0]
        return PeriodState(worst.state, worst.reason)

    def calibration(self, instrument: str, gas: str, time: datetime) -> Correction:
        """The span calibration in force at this time, or else `NO_CORRECTION`."""
        for ramp in self.calibrations.get((instrument, gas), ()):
            if ramp.start_at <= time < ramp.until_at:
                return ramp.at(time)
        return NO_CORRECTION
