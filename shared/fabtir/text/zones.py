"""The time zone of a site that has changed its zone."""

import bisect
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo


class ChangingZone(tzinfo):
    """One zone after another. To its users, each change is like one of daylight saving.

    A local time that a change repeats is its first instant, unless its `fold` is 1. One that a
    change skips is the instant of the change, so that a day still begins with its first instant.
    """

    def __init__(self, key: str, earlier: Sequence[tuple[str, datetime]]) -> None:
        self.key = key
        self._earlier = earlier
        self._zones = [*(ZoneInfo(name) for name, _ in earlier), ZoneInfo(key)]
        self._changes = [_naive_utc(until) for _, until in earlier]

    def __getinitargs__(self) -> tuple[object, ...]:  # for copies of its times
        return self.key, self._earlier

    def utcoffset(self, local: datetime | None) -> timedelta | None:
        if local is None:
            return None
        naive = local.replace(tzinfo=None)  # with its fold, for a zone's own repeated hour
        offsets = [offset for _, offset in self._readings(naive)]
        if offsets:
            return offsets[-1] if local.fold else offsets[0]
        zone, change = next(
            (zone, change)
            for zone, change in zip(self._zones[1:], self._changes, strict=True)
            if naive - _offset(zone, naive) < change
        )
        return _offset(zone, naive) if local.fold else naive - change

    def dst(self, local: datetime | None) -> timedelta | None:
        return self._zone_of(local).dst(local.replace(tzinfo=None)) if local else None

    def tzname(self, local: datetime | None) -> str | None:
        return self._zone_of(local).tzname(local.replace(tzinfo=None)) if local else None

    def fromutc(self, time: datetime) -> datetime:
        utc = time.replace(tzinfo=None)
        zone = self._zone_at(utc)
        local = utc.replace(tzinfo=UTC).astimezone(zone).replace(tzinfo=self, fold=0)
        return local if _naive_utc(local) == utc else local.replace(fold=1)

    def _readings(self, naive: datetime) -> list[tuple[ZoneInfo, timedelta]]:
        """Each zone in whose time the clocks showed this, with its offset. Earliest first."""
        found = []
        for zone in dict.fromkeys(self._zones):
            offset = _offset(zone, naive)
            if self._zone_at(naive - offset) is zone:
                found.append((zone, offset))
        return sorted(found, key=lambda reading: -reading[1])

    def _zone_at(self, utc: datetime) -> ZoneInfo:
        return self._zones[bisect.bisect_right(self._changes, utc)]

    def _zone_of(self, local: datetime) -> ZoneInfo:
        zones = [zone for zone, _ in self._readings(local.replace(tzinfo=None))] or self._zones[-1:]
        return zones[-1] if local.fold else zones[0]


Zone = ZoneInfo | ChangingZone


def zone_of(key: str, earlier: Sequence[tuple[str, datetime]] = ()) -> Zone:
    """The zone `key`, after the `earlier` ones, each given with the time until which it held."""
    return ChangingZone(key, earlier) if earlier else ZoneInfo(key)


def _offset(zone: ZoneInfo, naive: datetime) -> timedelta:
    return zone.utcoffset(naive) or timedelta()


def _naive_utc(time: datetime) -> datetime:
    return time.astimezone(UTC).replace(tzinfo=None)
