"""Gives each file or row the interval that it stands for, when all that it states is one time."""

import bisect
import statistics
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from pydantic import BaseModel, Field

from fabtir.config.tomlfile import Table

MEMORY_KEY = "timeline"

_SECOND = 10**6  # times here are whole microseconds
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SLIVER = 1000
_LATE = 1.5  # periods after the last, beyond which one has been missed
_FIRST_GAP = 120 * _SECOND  # taken for a period until the real one is known
_MAX_PERIOD = 900 * _SECOND
_LEAST_GAPS, _MOST_GAPS, _MOST_SPANS = 3, 15, 500


class Cadence(Table):
    interval_s: float | None = Field(
        default=None, ge=0.01, le=43_200
    )  # None: learnt from the times


class Slot(NamedTuple):
    start: datetime
    end: datetime
    free: bool  # False: another measurement already stands for this time


class _State(BaseModel):
    spans: list[tuple[int, int]] = []  # the time that is spoken for, in order
    gaps: list[int] = []
    previous: int | None = None


class Timeline:
    """A measurement ends at its time, and reaches back to the one before it; after a gap, by one period only."""

    def __init__(self, cadence: Cadence, zone: str, stored: bytes | None) -> None:
        self._stated = round(cadence.interval_s * _SECOND) if cadence.interval_s else None
        self._zone = ZoneInfo(zone)
        self._state = _State.model_validate_json(stored) if stored else _State()

    def dump(self) -> dict[str, bytes]:
        return {MEMORY_KEY: self._state.model_dump_json().encode()}

    def in_utc(self, time: datetime, near: datetime | None = None) -> datetime:
        """When summer time ends an hour comes twice. `near` tells which is meant; failing that, the order does."""
        if time.tzinfo:
            return time.astimezone(UTC)
        first, second = (
            time.replace(tzinfo=self._zone, fold=fold).astimezone(UTC) for fold in (0, 1)
        )
        if near and min(abs(first - near), abs(second - near)) < timedelta(minutes=30):
            return min(first, second, key=lambda candidate: abs(candidate - near))
        previous = self._state.previous
        return (
            second
            if previous is not None and _micros(first) < previous <= _micros(second)
            else first
        )

    def place(self, time: datetime, count: int = 1) -> list[Slot]:
        """Intervals for `count` measurements that share one time, in equal parts."""
        moment = _micros(time)
        start, end, free = self._claim(moment, count)
        previous = self._state.previous
        if free and previous is not None and abs(moment - previous) >= 50 * _SLIVER:
            self._state.gaps = [*self._state.gaps, abs(moment - previous)][-_MOST_GAPS:]
        self._state.previous = moment
        edges = [
            _EPOCH + timedelta(microseconds=start + (end - start) * part // count)
            for part in range(count + 1)
        ]
        return [Slot(edges[part], edges[part + 1], free) for part in range(count)]

    def _claim(self, moment: int, count: int) -> tuple[int, int, bool]:
        spans, least, end = self._state.spans, count * _SLIVER, moment
        index = bisect.bisect_left(spans, (end,))
        if index and self._overreached(spans[index - 1], end):
            index -= 1
            end = spans[index][0]
        earlier = spans[index - 1][1] if index else None
        if earlier is not None and end < earlier + least:
            # Several may bear the same time, as after a copy. Each is kept, and together they claim next to nothing.
            if earlier - end > _SECOND or (
                index < len(spans) and spans[index][0] < earlier + least
            ):
                return end - least, end, False
            start, end = earlier, earlier + least
        else:
            start = min(self._reach_back(moment, earlier, least), end - least)
        self._occupy(index, start, end)
        return start, end, True

    @property
    def _period(self) -> int | None:
        gaps = self._state.gaps
        return self._stated or (
            min(statistics.median_low(gaps), _MAX_PERIOD) if len(gaps) >= _LEAST_GAPS else None
        )

    def _overreached(self, span: tuple[int, int], end: int) -> bool:
        """Whether the span began with a guess that took in a little of the measurement before it, which came late."""
        return span[1] - end > _SECOND and 2 * (end - span[0]) < (self._period or 0)

    def _reach_back(self, end: int, earlier: int | None, least: int) -> int:
        period = self._period
        # Times are often rounded to the second.
        longest = max(_LATE * period, period + _SECOND) if period else _FIRST_GAP
        if earlier is not None and end - earlier <= max(longest, least):
            return earlier
        return end - max(period or _SECOND, least)

    def _occupy(self, index: int, start: int, end: int) -> None:
        spans = self._state.spans
        if index < len(spans) and spans[index][0] == end:
            end = spans.pop(index)[1]
        if index and spans[index - 1][1] == start:
            spans[index - 1] = spans[index - 1][0], end
        else:
            spans.insert(index, (start, end))
        if len(spans) > _MOST_SPANS:
            del spans[0 if index > 1 else -1]


def _micros(time: datetime) -> int:
    return (time - _EPOCH) // timedelta(microseconds=1)
