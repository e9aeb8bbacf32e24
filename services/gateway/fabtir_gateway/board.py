"""The latest values for a SCADA, each with the status that it has when it is asked for."""

import enum
import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from fabtir.api.alarms import Alarm
from fabtir.api.readings import GasValue, Reading
from fabtir.api.site import PointInfo
from fabtir.runtime.clock import Clock
from fabtir.site import Site
from fabtir.site.instrument import Instrument

# Bit n of an alarm word stands for the nth. PLCs are programmed by these, so only add at the end.
ALARM_BITS = (
    "concentration",
    "mass_rate",
    "dre",
    "abatement_down",
    "poor_fit",
    "unjudged",
    "background",
    "check",
    "silent",
    "fault",
    "lag",
    "spool_full",
    "dropped",
    "discarded",
    "dead_letters",
    "outage",
    "disk",
    "undelivered",
)
UNKNOWN_ALARMS = 0xFFFFFFFF  # every bit, since 0 would say that all is well

_OF_POINTS = ("concentration", "mass_rate", "poor_fit", "unjudged")
_OF_UNITS = ("dre", "abatement_down", "unjudged")
_OF_ALL = ("lag", "discarded")
# With no look at the database for this long, nothing is known to hold any more.
_BLIND_AFTER_S = 10.0
# A reading is stale when this many more should have come, and have had this long to arrive.
_MISSED_READINGS = 2
_TRANSIT_S = 15.0


class Status(enum.IntEnum):
    """How far a value can be trusted. A register that nothing has written reads as `NO_DATA`."""

    NO_DATA = 0
    GOOD = 1
    SUSPECT = 2
    INVALID = 3
    STALE = 4

    @property
    def has_value(self) -> bool:
        return self in (Status.GOOD, Status.SUSPECT)


_STATUS_OF_VALIDITY = {"valid": Status.GOOD, "suspect": Status.SUSPECT, "invalid": Status.INVALID}


class Place(NamedTuple):
    """A point, or one gas at it."""

    point: str
    gas: str | None = None


class PointState(NamedTuple):
    """A point's latest reading, as far as it holds now."""

    status: Status
    age_s: float | None = None
    reading: Reading | None = None

    def of_gas(self, gas: str) -> tuple[Status, GasValue | None]:
        """A gas's status, and its value if that may be used."""
        value = self.reading.gases.get(gas) if self.reading else None
        if value is None:
            return Status.NO_DATA, None
        status = self.status if not self.status.has_value else _STATUS_OF_VALIDITY[value.validity]
        return status, value if status.has_value else None


class _Latest(NamedTuple):
    reading: Reading
    # Its end; or when it was first seen, if its instrument's clock is ahead.
    dated: datetime
    stale_after_s: float


class Board:
    """What the servers show. Values go stale by themselves, whether or not it is refreshed.

    Attributes:
        heartbeat: Counts the refreshes, so it stands still while the database is away.
        blocks: The place of each block of registers, by its number.
        problems: By protocol, why its server is not serving, or `None` once it is.
    """

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.heartbeat = 0
        self.blocks: Mapping[int, Place] = {}
        self.problems: dict[str, str | None] = {}
        self._refreshed_s: float | None = None  # on the monotonic clock
        self._latest: dict[str, _Latest] = {}
        self._points: Mapping[str, PointInfo] = {}
        self._alarms: Sequence[Alarm] = ()
        self._marked_bad: Collection[str] = ()

    @property
    def is_blind(self) -> bool:
        """Whether the database has not been seen lately."""
        return self._refreshed_s is None or time.monotonic() - self._refreshed_s > _BLIND_AFTER_S

    def refresh(
        self,
        site: Site,
        points: Mapping[str, PointInfo],
        readings: Iterable[Reading],
        alarms: Sequence[Alarm],
        marked_bad: Collection[str] = (),
    ) -> None:
        """Take the latest reading of each of the site's points, and the active alarms.

        At the points that are `marked_bad`, the analyser has reported a fault since that reading.
        """
        instrument_of = {point: each for each in site.instruments for point in each.points}
        latest = {}
        for reading in readings:
            point = reading.point or ""
            before = self._latest.get(point)
            is_known = before is not None and before.reading.end == reading.end
            dated = before.dated if before and is_known else min(reading.end, self.clock.now())
            limit_s = site.scada.stale_after_s or _stale_after_s(reading, instrument_of.get(point))
            latest[point] = _Latest(reading, dated, limit_s)
        self._latest = latest
        self._points = {point.id: points[point.id] for point in site.points if point.id in points}
        self._alarms = alarms
        self._marked_bad = marked_bad
        self._refreshed_s = time.monotonic()
        self.heartbeat += 1

    def not_stale(self, site: Site, readings: Iterable[Reading]) -> list[Reading]:
        """Those of the points' latest readings that are young enough to show a status."""
        instrument_of = {point: each for each in site.instruments for point in each.points}
        now = self.clock.now()
        young = []
        for reading in readings:
            instrument = instrument_of.get(reading.point or "")
            limit_s = site.scada.stale_after_s or _stale_after_s(reading, instrument)
            if (now - reading.end).total_seconds() <= limit_s:
                young.append(reading)
        return young

    def state(self, point: str) -> PointState:
        latest = self._latest.get(point)
        if latest is None:
            return PointState(Status.NO_DATA)
        age_s = (self.clock.now() - latest.dated).total_seconds()
        status = _STATUS_OF_VALIDITY[latest.reading.validity]
        if point in self._marked_bad:
            status = Status.INVALID
        if self.is_blind or age_s > latest.stale_after_s:
            status = Status.STALE
        return PointState(status, max(age_s, 0.0), latest.reading)

    def alarms(self, point: str | None = None) -> Sequence[Alarm] | None:
        """The active alarms of the site, or those that bear on a point. `None` if unknown."""
        if self.is_blind or (point is not None and point not in self._points):
            return None
        if point is None:
            return self._alarms
        return [alarm for alarm in self._alarms if _bears_on(alarm, self._points[point])]


def alarm_word(alarms: Iterable[Alarm] | None) -> int:
    """A bit for each kind that is active."""
    if alarms is None:
        return UNKNOWN_ALARMS
    return sum(1 << ALARM_BITS.index(kind) for kind in {alarm.kind for alarm in alarms})


def _bears_on(alarm: Alarm, point: PointInfo) -> bool:
    """Whether an alarm is of the point, its abatement unit, its instrument or the pipeline."""
    subjects = []
    if alarm.kind in _OF_POINTS:
        subjects.append(point.id)
    if alarm.kind in _OF_UNITS and point.abatement:
        subjects.append(point.abatement)
    if alarm.kind not in (*_OF_POINTS, *_OF_UNITS) and point.instrument:
        subjects.append(point.instrument)
    return alarm.kind in _OF_ALL or alarm.subject in subjects


def _stale_after_s(reading: Reading, instrument: Instrument | None) -> float:
    """The age by which a newer reading must have come, with the turns of other points."""
    length_s = (reading.end - reading.start).total_seconds()
    limit_s = _TRANSIT_S + _MISSED_READINGS * length_s
    if instrument is None or len(instrument.points) == 1:
        return limit_s
    exchange_s = max(map(instrument.exchange_s, instrument.cells), default=0.0)
    purge_s = instrument.purge_volumes * exchange_s + length_s
    others = len(instrument.points) - 1
    return limit_s + others * (instrument.dwell_s + length_s) + (others + 1) * purge_s
