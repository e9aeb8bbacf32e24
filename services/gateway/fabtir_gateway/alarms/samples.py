"""The live samples that alarms judge: each point's stored readings, recent and in order of time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from types import MappingProxyType
from typing import NamedTuple, TypedDict

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.analysis.verdict import DETECTION_SIGMAS, MAX_SIGMA_PPM
from fabtir.flow import flow_of_gas
from fabtir_gateway.alarms.watches import ObservedPeriod
from fabtir_gateway.storage.flags import poor_fit_flag
from fabtir_gateway.storage.marks import Mark
from fabtir_gateway.storage.overlay import Overlay

_MOST_AT_ONCE = 120  # of one point: after an outage the present matters, not the whole backlog
# By default one reading raises the DRE alarm, so noise must all but never cross the margin.
_NOISE_SIGMAS = 5.0
_MODEL_SIGMAS = 3.0  # fewer, since this error is not drawn anew for each scan
# A poor fit has already enlarged `sigma_ppm`, but as if its misfit averaged down over a band's
# points; the model's part assumes no such thing. A test holds this against gases that the method
# lacks.
_MISFIT_FACTOR = 4.0
_OVERLAY_AGE = timedelta(seconds=5)  # a new calibration waits this long, to spare each round a load


class SampleRow(NamedTuple):
    """What alarms need of a row of `gateway.readings`. The lists after `gases` go with it."""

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
    model_ppm: Sequence[float | None] | None = None
    water_flow_mol_per_s: float | None = None
    # The rest are keys of the column `details`.
    scan_flags: Sequence[str] | None = None
    gas_flags: Mapping[str, Sequence[str]] = MappingProxyType({})
    background_id: str | None = None
    diagnostics: Mapping[str, float] = MappingProxyType({})


_DETAILS = ("scan_flags", "gas_flags", "background_id", "diagnostics")
_SELECTED = ", ".join(
    f"details -> '{name}' AS {name}" if name in _DETAILS else name for name in SampleRow._fields
)

# Each point's latest samples that end after :oldest, and start after the last one that was given.
# No reading is longer than a day, nor than its point's longest, which bounds the search by start.
_NEW_SAMPLES = text(f"""
    SELECT r.*
    FROM (SELECT point, max(longest) AS longest FROM gateway.feeds GROUP BY point) f
    LEFT JOIN unnest(CAST(:points AS text[]), CAST(:last_starts AS timestamptz[]))
        AS given(point, last_start) USING (point)
    CROSS JOIN LATERAL (
        SELECT {_SELECTED} FROM gateway.readings
        WHERE point = f.point AND purpose = 'sample' AND NOT superseded AND end_at > :oldest
            AND start_at > greatest(given.last_start, CAST(:oldest AS timestamptz) - f.longest)
            AND start_at > CAST(:oldest AS timestamptz) - interval '1 day'
        ORDER BY point DESC, start_at DESC LIMIT {_MOST_AT_ONCE}
    ) r
    ORDER BY start_at
""")


class Level(NamedTuple):
    """A calibrated concentration, and the bounds that the true one lies within beyond doubt."""

    ppm: float
    least_ppm: float
    most_ppm: float  # infinite if there may be any amount more
    doubt: str | None = None  # why the bounds are wider than noise alone would make them


# What a failed fit gives: no value, so that it raises nothing, and no bounds.
_UNKNOWN = Level(math.nan, -math.inf, math.inf, "invalid")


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

    def flags_of(self, gas: str) -> list[str]:
        """The flags that hold for a gas. An older sender's may each hold for any."""
        row = self.row
        shared = row.flags if row.scan_flags is None else row.scan_flags
        return [*shared, *row.gas_flags.get(gas, ())]

    def flow_mol_per_s(self, gas: str) -> float | None:
        """The flow that a gas's level is a share of."""
        return flow_of_gas(gas, self.row.flow_mol_per_s, self.row.water_flow_mol_per_s)

    def level(self, gas: str) -> Level | None:
        """A gas's calibrated level, or `None` if it was not measured.

        A failed check mutes no reading: an analyser that is 8 % off still sees a dead scrubber.
        """
        row = self.row
        if gas not in row.gases:
            return None
        index = row.gases.index(gas)
        if row.marks[index] & Mark.INVALID.value:
            return _UNKNOWN
        _, scale, offset_ppm = self.overlay.calibration(row.instrument, gas, row.end_at)
        ppm = scale * row.ppm[index] + offset_ppm
        raw_margin_ppm, doubt = self._margin(index)
        margin_ppm = scale * raw_margin_ppm
        if self._is_lower_bound(index):
            return Level(ppm, ppm - margin_ppm, math.inf, "saturated")
        return Level(ppm, ppm - margin_ppm, ppm + margin_ppm, doubt)

    def _is_lower_bound(self, index: int) -> bool:
        """Whether a gas is saturated, and not merely shaded by another."""
        is_saturated = bool(self.row.marks[index] & Mark.SATURATED.value)
        sigma_ppm = self.row.sigma_ppm[index]
        return is_saturated and (sigma_ppm is None or sigma_ppm >= MAX_SIGMA_PPM)

    def _margin(self, index: int) -> tuple[float, str | None]:
        """How far a gas's raw reading may be off, in ppm, and why if that is not just noise."""
        row = self.row
        noise_ppm = row.sigma_ppm[index] or 0.0
        limit_ppm = row.limit_ppm[index]
        if row.marks[index] & Mark.SATURATED.value and limit_ppm:
            # Its sigma says that there may be far more, which is no reason to doubt a failure.
            noise_ppm = min(noise_ppm, limit_ppm / DETECTION_SIGMAS)
        model_ppm = (row.model_ppm[index] if row.model_ppm else None) or 0.0
        of_noise_ppm = _NOISE_SIGMAS * noise_ppm
        of_model_ppm = _MODEL_SIGMAS * model_ppm
        margin_ppm = math.hypot(of_noise_ppm, of_model_ppm)

        flags = self.flags_of(row.gases[index])
        if flag := poor_fit_flag(flags):
            return math.hypot(_MISFIT_FACTOR * of_noise_ppm, of_model_ppm), f"flagged {flag}"
        if of_model_ppm > of_noise_ppm:
            return margin_ppm, f"flagged {', '.join(flags)}" if flags else "uncertain"
        return margin_ppm, None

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
