"""The order in which measurements were made, and their local times in UTC."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from itertools import pairwise, takewhile
from zoneinfo import ZoneInfo

# A clock is set back now and then. With a greater share of steps back, the order means nothing.
_MOST_STEPS_BACK = 0.02
# A step back of no more than this is a clock's adjustment, and not the end of summer time.
_JITTER = timedelta(minutes=2)
# Half of the hour that comes twice: a time that is nearer than this to one pass belongs to it.
_NEAR = timedelta(minutes=30)
_MOST_LINES = 64  # sample lines that share an hourly stamp; it bounds what is stored


def is_in_order(times: Sequence[datetime]) -> bool:
    """Whether the times run forward, but for a clock that was set back now and then."""
    forward, back = _steps(times)
    return not back or back <= min(1 + _MOST_STEPS_BACK * forward, forward - 1)


def is_newest_first(times: Sequence[datetime]) -> bool:
    """Whether most steps go back."""
    forward, back = _steps(times)
    return back > 1 and forward <= min(1 + _MOST_STEPS_BACK * back, back - 2)


def sharing_the_last(times: Sequence[datetime]) -> int:
    """How many of the times at the end are the same."""
    return sum(1 for _ in takewhile(lambda time: time == times[-1], reversed(times)))


def _steps(times: Sequence[datetime]) -> tuple[int, int]:
    forward = sum(earlier < later for earlier, later in pairwise(times))
    back = sum(earlier > later for earlier, later in pairwise(times))
    return forward, back


class LocalClock:
    """Converts one source's times to UTC, in the order in which they were written.

    When summer time ends, an hour comes twice. A time in it is of the second pass if the first
    would be a step back, or if hourly times repeat it.
    """

    def __init__(self, zone: str, latest: Sequence[datetime] = ()) -> None:
        self._zone = ZoneInfo(zone)
        # The last two times that differed, in UTC. A whole hour is there as often as it came.
        self.latest = list(latest)

    def in_utc(
        self, time: datetime, near: datetime | None = None, now: datetime | None = None
    ) -> datetime:
        """Convert the next time. `near`, such as a file's, and `now` may tell the pass."""
        zone = time.tzinfo or self._zone
        if isinstance(zone, ZoneInfo) and not time.fold:  # an offset would tell the pass
            moment = self._from_local(time, zone, near, now)
        else:
            moment = time.astimezone(UTC)
        if not self.latest or moment != self.latest[-1]:
            self.latest = [*(each for each in self.latest if each == self.latest[-1]), moment]
        elif not time.minute and self.latest.count(moment) < _MOST_LINES:
            self.latest = [*self.latest, moment]
        return moment

    def is_second_pass(self, time: datetime, moment: datetime) -> bool:
        """Whether a time that became this moment in UTC lies in the repeat of a local hour."""
        return bool(moment.astimezone(time.tzinfo or self._zone).fold)

    def _from_local(
        self, time: datetime, zone: ZoneInfo, near: datetime | None, now: datetime | None
    ) -> datetime:
        first = time.replace(tzinfo=zone, fold=0).astimezone(UTC)
        second = time.replace(tzinfo=zone, fold=1).astimezone(UTC)
        if second <= first or (now and second > now + _NEAR):
            return first
        if near:
            nearer = second if abs(second - near) < abs(first - near) else first
            if abs(nearer - near) < _NEAR:
                return nearer
        if not self.latest:
            return first
        previous = self.latest[-1]
        steps_back = first + _JITTER < previous <= second + _JITTER
        repeats_hourly = previous == first and previous - self.latest[0] >= second - first
        is_hour_full = self.latest.count(previous) >= self.latest.count(self.latest[0])
        return second if steps_back or (repeats_hourly and is_hour_full) else first
