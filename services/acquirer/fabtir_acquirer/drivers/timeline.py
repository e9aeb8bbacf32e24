"""Gives each file or row the interval that it stands for, when all that it states is one time.

docs/instruments.md gives the rule, under "Watched folder". Times are held as whole microseconds
since 1970, so that the end of one interval is exactly the start of the next.
"""

import bisect
import statistics
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

from pydantic import BaseModel, Field

from fabtir.config.tomlfile import Table

MEMORY_KEY = "timeline"

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SECOND_US = 10**6
# The least that a measurement stands for: next to nothing, since an interval cannot be empty.
_SLIVER_US = 1000
# Times closer than this are those of a copy, and say nothing about the period.
_LEAST_GAP_US = 50 * _SLIVER_US
# Periods after the last measurement, beyond which one has been missed.
_LATE = 1.5
# Until the period is known, a measurement reaches back to one that is at most this much earlier.
_FIRST_GAP_US = 120 * _SECOND_US
# A learnt period is at most this, so that a few stray files cannot stand for hours.
_MAX_PERIOD_US = 900 * _SECOND_US
# The period is the median of the latest gaps. Three can outvote an odd one; more than the most
# would be slow to follow a change.
_LEAST_GAPS = 3
_MOST_GAPS = 15
# The spans are stored again with every file, so their number is bounded.
_MOST_SPANS = 500
# Half of the hour that comes twice: a time that is nearer than this to one pass belongs to it.
_NEAR = timedelta(minutes=30)


class Cadence(Table):
    """The option that says how often the vendor's software measures."""

    interval_s: float | None = Field(default=None, ge=0.01, le=43_200)  # None: learnt from times


class Slot(NamedTuple):
    """The interval that one measurement stands for."""

    start: datetime
    end: datetime
    free: bool  # False: another measurement already stands for this time


class _Span(NamedTuple):
    start_us: int
    end_us: int


class _Memory(BaseModel):
    """What is stored in the spool, under these names. All are in microseconds."""

    spans: list[_Span] = []  # the time that is spoken for, in order
    gaps: list[int] = []  # between the latest times, in the order in which they were placed
    previous: int | None = None  # the time that was placed last


class Timeline:
    """The time that an instrument's measurements stand for so far. They may come in any order.

    A measurement ends at its time, and reaches back to the one before it; after a gap, by one
    period only.
    """

    def __init__(self, cadence: Cadence, zone: str, stored: bytes | None) -> None:
        interval_s = cadence.interval_s
        self._stated_period_us = round(interval_s * _SECOND_US) if interval_s else None
        self._zone = ZoneInfo(zone)
        self._memory = _Memory.model_validate_json(stored) if stored else _Memory()

    def dump(self) -> dict[str, bytes]:
        """What a batch must remember, so that the timeline outlasts a restart."""
        return {MEMORY_KEY: self._memory.model_dump_json().encode()}

    def in_utc(self, time: datetime, near: datetime | None = None) -> datetime:
        """Convert a time to UTC. One with no zone is in the site's.

        When summer time ends, an hour comes twice. `near` tells which pass is meant. Failing that,
        it is the second if the first would be a step back from the time that was placed last.
        """
        if time.tzinfo:
            return time.astimezone(UTC)
        first = time.replace(tzinfo=self._zone, fold=0).astimezone(UTC)
        second = time.replace(tzinfo=self._zone, fold=1).astimezone(UTC)
        if near:
            nearer = second if abs(second - near) < abs(first - near) else first
            if abs(nearer - near) < _NEAR:
                return nearer
        previous_us = self._memory.previous
        if previous_us is not None and _micros(first) < previous_us <= _micros(second):
            return second
        return first

    def place(self, time: datetime, count: int = 1) -> list[Slot]:
        """Give intervals to `count` measurements that share one time, in equal parts."""
        time_us = _micros(time)
        span, free = self._claim(time_us, count)
        if free:
            self._learn_gap(time_us)
        self._memory.previous = time_us
        length_us = span.end_us - span.start_us
        edges_us = [span.start_us + length_us * part // count for part in range(count + 1)]
        edges = [_EPOCH + timedelta(microseconds=edge_us) for edge_us in edges_us]
        return [Slot(start, end, free) for start, end in pairwise(edges)]

    def _learn_gap(self, time_us: int) -> None:
        memory = self._memory
        if memory.previous is None:
            return
        gap_us = abs(time_us - memory.previous)
        if gap_us >= _LEAST_GAP_US:
            memory.gaps = [*memory.gaps, gap_us][-_MOST_GAPS:]

    def _claim(self, time_us: int, count: int) -> tuple[_Span, bool]:
        """Find the span for a time, and say whether it was free. If so, it is taken from here on.

        - A time in the open reaches back, as far as the earlier span at most.
        - A time just inside the start of a span that overreached ends where that span starts.
        - A time within a second of a span's end gets a sliver after it, if there is room. Several
          files may bear the same time, as after a copy: each is kept, and together they claim
          next to nothing.
        - Any other time inside a span is not free.
        """
        spans = self._memory.spans
        least_us = count * _SLIVER_US
        end_us = time_us
        index = bisect.bisect_left(spans, end_us, key=lambda span: span.start_us)
        if index and self._overreached(spans[index - 1], end_us):
            index -= 1
            end_us = spans[index].start_us
        earlier_end_us = spans[index - 1].end_us if index else None

        if earlier_end_us is None or end_us >= earlier_end_us + least_us:
            start_us = self._reach_back(time_us, earlier_end_us, least_us)
            span = _Span(min(start_us, end_us - least_us), end_us)
        else:
            span = _Span(earlier_end_us, earlier_end_us + least_us)
            deep_inside = earlier_end_us - end_us > _SECOND_US
            no_room = index < len(spans) and spans[index].start_us < span.end_us
            if deep_inside or no_room:
                return _Span(end_us - least_us, end_us), False
        self._occupy(index, span)
        return span, True

    @property
    def _period_us(self) -> int | None:
        """As the site file states it, or else as learnt. `None` until it is known."""
        if self._stated_period_us:
            return self._stated_period_us
        gaps_us = self._memory.gaps
        if len(gaps_us) < _LEAST_GAPS:
            return None
        return min(statistics.median_low(gaps_us), _MAX_PERIOD_US)

    def _overreached(self, span: _Span, time_us: int) -> bool:
        """Whether the span began with a guess that took in this time, which has come late."""
        well_before_its_end = span.end_us - time_us > _SECOND_US
        in_first_half_period = 2 * (time_us - span.start_us) < (self._period_us or 0)
        return well_before_its_end and in_first_half_period

    def _reach_back(self, end_us: int, earlier_end_us: int | None, least_us: int) -> int:
        """Find an interval's start: the earlier span's end, unless a measurement is missing."""
        period_us = self._period_us
        longest_us: float = _FIRST_GAP_US
        if period_us:
            # Times are often rounded to the second.
            longest_us = max(_LATE * period_us, period_us + _SECOND_US)
        if earlier_end_us is not None and end_us - earlier_end_us <= max(longest_us, least_us):
            return earlier_end_us
        return end_us - max(period_us or _SECOND_US, least_us)

    def _occupy(self, index: int, span: _Span) -> None:
        """Insert a span at `index`, and merge it with the neighbours that it touches."""
        spans = self._memory.spans
        start_us, end_us = span
        if index < len(spans) and spans[index].start_us == end_us:
            end_us = spans.pop(index).end_us
        if index and spans[index - 1].end_us == start_us:
            spans[index - 1] = _Span(spans[index - 1].start_us, end_us)
        else:
            spans.insert(index, _Span(start_us, end_us))
        if len(spans) > _MOST_SPANS:
            # Forget the earliest, unless that is where the measurements are coming in.
            del spans[0 if index > 1 else -1]


def _micros(time: datetime) -> int:
    return (time - _EPOCH) // timedelta(microseconds=1)
