"""Minutes, hours, days, months and years in a time zone. Each unit is made of whole smaller ones."""

from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta
from typing import Literal
from zoneinfo import ZoneInfo

CalendarUnit = Literal["minute", "hour", "day", "month", "year"]

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
FOREVER = datetime(9000, 1, 1, tzinfo=UTC)
_MINUTE = timedelta(minutes=1)
_QUARTER = timedelta(minutes=15)  # every zone's offset has been a multiple of this since 1980


class Calendar:
    """Times come back in UTC, where arithmetic on them is not upset by daylight saving."""

    def __init__(self, timezone: str) -> None:
        self.zone = ZoneInfo(timezone)

    def floor(self, unit: CalendarUnit, time: datetime) -> datetime:
        if unit == "minute":
            return _floor(time, _MINUTE)
        if unit == "hour":
            return self._on_the_hour(_floor(time, _QUARTER), -_QUARTER)
        day = time.astimezone(self.zone).date()
        return self._midnight(
            {"day": day, "month": day.replace(day=1), "year": date(day.year, 1, 1)}[unit]
        )

    def next(self, unit: CalendarUnit, time: datetime) -> datetime:
        """The first boundary after `time`."""
        if unit == "minute":
            return _floor(time, _MINUTE) + _MINUTE
        if unit == "hour":
            return self._on_the_hour(_floor(time, _QUARTER) + _QUARTER, _QUARTER)
        day = time.astimezone(self.zone).date()
        month = date(day.year + day.month // 12, day.month % 12 + 1, 1)
        return self._midnight(
            {"day": day + timedelta(days=1), "month": month, "year": date(day.year + 1, 1, 1)}[unit]
        )

    def ceil(self, unit: CalendarUnit, time: datetime) -> datetime:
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
        while time.astimezone(self.zone).minute >= 15:
            time += step
        return time

    def _midnight(self, day: date) -> datetime:
        return datetime(day.year, day.month, day.day, tzinfo=self.zone).astimezone(UTC)


def _floor(time: datetime, step: timedelta) -> datetime:
    return EPOCH + (time - EPOCH) // step * step
