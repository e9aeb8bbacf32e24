"""The live samples that alarms judge: each point's stored readings, recent and in order of time."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple, TypedDict

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir_gateway.alarms.watches import ObservedPeriod
from fabtir_gateway.storage.marks import Mark
from fabtir_gateway.storage.overlay import Overlay

_MOST_AT_ONCE = 120  # of one point: after an outage the present matters, not the whole backlog
_LIMIT_SIGMAS = 3  # a detection limit is this many standard deviations of the noise
_OVERLAY_AGE = timedelta(seconds=5)  # a new calibration waits this long, to spare each round a load


class SampleRow(NamedTuple):
    """The columns of `gateway.readings` that alarms need. The last four go with `gases`."""

    point: str
    instrument: str
    scan_id: str
    start_at: datetime
    end_at: datetime
    flow_mol_per_s: float | None
    abatement_up: bool | None
    residual_ratio: float | None
    flags: Sequence[str]
    gases: Sequence[str]
    ppm: Sequence[float]
    sigma_ppm: Sequence[float | None]
    limit_ppm: Sequence[float | None]
    marks: Sequence[int]


# Each point's latest samples that end after :oldest, and start after the last one that was given.
# No reading is longer than a day, nor than its point's longest, which bounds the search by start.
_NEW_SAMPLES = text(f"""
    SELECT r.*
    FROM (SELECT point, max(longest) AS longest FROM gateway.feeds GROUP BY point) f
    LEFT JOIN unnest(CAST(:points AS text[]), CAST(:last_starts AS timestamptz[]))
        AS given(point, last_start) USING (point)
    CROSS JOIN LATERAL (
        SELECT {", ".join(SampleRow._fields)} FROM gateway.readings
        WHERE point = f.point AND purpose = 'sample' AND NOT superseded AND end_at > :oldest
            AND start_at > greatest(given.last_start, CAST(:oldest AS timestamptz) - f.longest)
            AND start_at > CAST(:oldest AS timestamptz) - interval '1 day'
        ORDER BY point DESC, start_at DESC LIMIT {_MOST_AT_ONCE}
    ) r
    ORDER BY start_at
""")


class Level(NamedTuple):
    """A calibrated concentration, and one standard deviation of its noise."""

    ppm: float
    noise_ppm: float


class ScanSource(TypedDict):
    """The fields of `AlarmEvidence` that lead to a scan."""

    instrument: str
    scan_id: str


@dataclass(frozen=True)
class Sample:
    """A stored reading, with the calibrations that apply to it."""

    row: SampleRow
    when: ObservedPeriod
    overlay: Overlay

    def level(self, gas: str) -> Level | None:
        """A gas's calibrated level, or `None` if it was not measured or its fit failed.

        A failed check mutes no reading: an analyser that is 8 % off still sees a dead scrubber.
        """
        row = self.row
        if gas not in row.gases:
            return None
        index = row.gases.index(gas)
        marks = row.marks[index]
        if marks & Mark.INVALID.value:
            return None
        noise_ppm = row.sigma_ppm[index] or 0.0
        limit_ppm = row.limit_ppm[index]
        if marks & Mark.SATURATED.value and limit_ppm:
            # Its sigma says that there may be far more, which is no reason to doubt a failure.
            noise_ppm = min(noise_ppm, limit_ppm / _LIMIT_SIGMAS)
        _, scale, offset_ppm = self.overlay.calibration(row.instrument, gas, row.end_at)
        return Level(scale * row.ppm[index] + offset_ppm, scale * noise_ppm)

    @property
    def source(self) -> ScanSource:
        return {"instrument": self.row.instrument, "scan_id": self.row.scan_id}


class Feed:
    """Gives each new sample once. `newest` has the period of each point's last.

    It passes over whatever is older than `max_age_s`, or than one that it gave for the same point.
    """

    def __init__(self, max_age_s: float) -> None:
        self._max_age = timedelta(seconds=max_age_s)
        self._overlay = Overlay()
        self._overlay_at: datetime | None = None
        self.newest: dict[str, ObservedPeriod] = {}

    async def read(self, connection: AsyncConnection, now: datetime) -> list[Sample]:
        """The samples that have been stored since the last call, in order of their start."""
        oldest = now - self._max_age
        if self._overlay_at is None or abs(now - self._overlay_at) > _OVERLAY_AGE:
            self._overlay = await Overlay.load(connection, oldest)
            self._overlay_at = now
        values = {
            "points": list(self.newest),
            "last_starts": [when.start for when in self.newest.values()],
            "oldest": oldest,
        }
        samples = []
        for row in map(SampleRow._make, await connection.execute(_NEW_SAMPLES, values)):
            when = ObservedPeriod(row.start_at, row.end_at)
            samples.append(Sample(row, when, self._overlay))
            self.newest[row.point] = when
        return samples
