"""Minutes, hours, days, months and years in a time zone. Each is made of whole smaller ones."""

from collections.abc import Iterable, Iterator
from datetime import UTC, date, datetime, timedelta
from typing import Literal
from zoneinfo import ZoneInfo

from fabtir.text.zones import Zone

CalendarUnit = Literal["minute", "hour", "day", "month", "year"]

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
FOREVER = datetime(9000, 1, 1, tzinfo=UTC)  # short of `datetime.max`, so that it can be added to
_MINUTE = timedelta(minutes=1)
_QUARTER_MINUTES = 15  # every zone's offset has been a multiple of this since 1980
_QUARTER = timedelta(minutes=_QUARTER_MINUTES)


class Calendar:
    """Finds the boundaries of one zone's units of time.

    Times come back in UTC, where arithmetic on them is not upset by daylight saving.
    """

    def __init__(self, zone: str | Zone) -> None:
        self.zone = ZoneInfo(zone) if isinstance(zone, str) else zone

    def floor(self, unit: CalendarUnit, time: datetime) -> datetime:
        """The last boundary at or before `time`."""
        if unit == "minute":
            return _floor(time, _MINUTE)
        if unit == "hour":
            return self._on_the_hour(_floor(time, _QUARTER), -_QUARTER)
        day = self._day(time)
        if unit == "day":
            return self._midnight(day)
        if unit == "month":
            return self._midnight(day.replace(day=1))
        return self._midnight(date(day.year, 1, 1))

    def next(self, unit: CalendarUnit, time: datetime) -> datetime:
        """The first boundary after `time`."""
        if unit == "minute":
            return _floor(time, _MINUTE) + _MINUTE
        if unit == "hour":
            return self._on_the_hour(_floor(time, _QUARTER) + _QUARTER, _QUARTER)
        day = self._day(time)
        if unit == "day":
            return self._midnight(day + timedelta(days=1))
        if unit == "month" and day.month < 12:
            return self._midnight(date(day.year, day.month + 1, 1))
        return self._midnight(date(day.year + 1, 1, 1))

    def ceil(self, unit: CalendarUnit, time: datetime) -> datetime:
        """The first boundary at or after `time`."""
        return time if self.floor(unit, time) == time else self.next(unit, time)

    def split(
        self, unit: CalendarUnit, start: datetime, end: datetime
    ) -> Iterator[tuple[datetime, datetime]]:
        """The range, cut at each boundary."""
        while start < end:
            stop = min(self.next(unit, start), end)
            yield start, stop
            start = stop

    def _on_the_hour(self, time: datetime, step: timedelta) -> datetime:
        """Step by quarters of an hour, until the zone's clocks show the first of an hour."""
        while time.astimezone(self.zone).minute >= _QUARTER_MINUTES:
            time += step
        return time

    def _day(self, time: datetime) -> date:
        """The latest day that has begun. Clocks that are put back may show an earlier one again."""
        local = time.astimezone(self.zone)
        day = local.date()
        while local.fold and self._midnight(day + timedelta(days=1)) <= time:
            day += timedelta(days=1)
        return day

    def _midnight(self, day: date) -> datetime:
        return datetime(day.year, day.month, day.day, tzinfo=self.zone).astimezone(UTC)


def merge_ranges(ranges: Iterable[tuple[datetime, datetime]]) -> list[tuple[datetime, datetime]]:
    """Join the ranges that touch or overlap. They come back in order of time."""
    merged: list[tuple[datetime, datetime]] = []
    for start, end in sorted(ranges):
        if merged:
            last_start, last_end = merged[-1]
            if start <= last_end:
                merged[-1] = (last_start, max(end, last_end))
                continue
        merged.append((start, end))
    return merged


def _floor(time: datetime, step: timedelta) -> datetime:
    return EPOCH + (time - EPOCH) // step * step
