"""The live samples that alarms judge: each point's stored readings, recent and in order of time."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import Row, text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir_gateway.alarms.watches import ObservedPeriod
from fabtir_gateway.storage.marks import Mark
from fabtir_gateway.storage.overlay import Overlay

_MOST_AT_ONCE = 120  # of one point: after an outage the present matters, not the whole backlog
_LIMIT_SIGMAS = 3
_OVERLAY_AGE = timedelta(seconds=5)

_NEW = text(f"""
    SELECT r.* FROM (SELECT point, max(longest) AS longest FROM gateway.feeds GROUP BY point) f
    LEFT JOIN unnest(CAST(:points AS text[]), CAST(:seen AS timestamptz[])) AS c(point, seen) USING (point)
    CROSS JOIN LATERAL (
        SELECT point, instrument, scan_id, start_at, end_at, flow_mol_per_s, abatement_up, residual_ratio, flags,
            gases, ppm, sigma_ppm, limit_ppm, marks
        FROM gateway.readings
        WHERE point = f.point AND purpose = 'sample' AND NOT superseded AND end_at > :oldest
            AND start_at > greatest(c.seen, CAST(:oldest AS timestamptz) - f.longest)
            AND start_at > CAST(:oldest AS timestamptz) - interval '1 day'
        ORDER BY point DESC, start_at DESC LIMIT {_MOST_AT_ONCE}
    ) r ORDER BY start_at
""")


@dataclass(frozen=True)
class Sample:
    row: Row[Any]
    when: ObservedPeriod
    overlay: Overlay

    def ppm(self, gas: str) -> tuple[float, float] | None:
        """Calibrated, with its noise. `None` if the gas was not measured, or its fit failed.

        A failed check does not mute a reading: an analyser that is 8 % off still sees a dead scrubber.
        """
        row = self.row
        if gas not in row.gases or row.marks[index := row.gases.index(gas)] & Mark.INVALID.value:
            return None
        _, scale, offset_ppm = self.overlay.calibration(row.instrument, gas, row.end_at)
        noise_ppm = row.sigma_ppm[index] or 0.0
        if row.marks[index] & Mark.SATURATED.value and row.limit_ppm[index]:
            # Its sigma says that there may be far more. That is no reason to doubt a failed scrubber.
            noise_ppm = min(noise_ppm, row.limit_ppm[index] / _LIMIT_SIGMAS)
        return scale * row.ppm[index] + offset_ppm, scale * noise_ppm

    @property
    def source(self) -> dict[str, Any]:
        return {"instrument": self.row.instrument, "scan_id": self.row.scan_id}


class Feed:
    """Passes over whatever is older than `max_age_s`, or than a reading of the same point that it has given."""

    def __init__(self, max_age_s: float) -> None:
        self._max_age = timedelta(seconds=max_age_s)
        self._overlay: tuple[datetime, Overlay] | None = None
        self.newest: dict[str, ObservedPeriod] = {}

    async def read(self, connection: AsyncConnection, now: datetime) -> list[Sample]:
        oldest = now - self._max_age
        if self._overlay is None or abs(now - self._overlay[0]) > _OVERLAY_AGE:
            self._overlay = now, await Overlay.load(connection, oldest)
        seen = {"points": list(self.newest), "seen": [when.start for when in self.newest.values()]}
        rows = await connection.execute(_NEW, seen | {"oldest": oldest})
        samples = [
            Sample(row, ObservedPeriod(row.start_at, row.end_at), self._overlay[1]) for row in rows
        ]
        self.newest |= {sample.row.point: sample.when for sample in samples}
        return samples
