"""Gives each file or row the interval that it stands for, when all that it states is one time."""

import bisect
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

from pydantic import BaseModel

from fabtir.timing import rhythm
from fabtir.timing.order import is_in_order
from fabtir.timing.rhythm import MOST_BEATS, SECOND_US, Beat, from_micros, micros

# An interval cannot be empty, so a measurement that does not count is given this much.
_SLIVER_US = 1000
# Times closer than this are of files saved at once. It is under the least `interval_s`.
_SAME_US = 9000
# Periods after the last measurement, beyond which one has been missed.
_LATE = 1.5
# Until the period is known, a measurement reaches back to one that is at most this much earlier.
_FIRST_GAP_US = 120 * SECOND_US
# The spans are stored again with every batch, so their number is bounded.
_MOST_SPANS = 500
# Added to a wait for the next measurement, since a writer is never quite punctual.
_SLACK_US = 3 * SECOND_US
# Several stamps this old that come together are a backlog, and no more will come that bear them.
_LONG_AGO = timedelta(hours=1)
_LEAST_BACKLOG = 3
_MEMBERS = attrgetter("members")
_START = attrgetter("start_us")


class Slot(NamedTuple):
    """The interval that one measurement stands for."""

    start: datetime
    end: datetime
    free: bool  # False: another measurement already stands for this time

    @classmethod
    def unused(cls, time: datetime) -> "Slot":
        """The slot of a measurement that does not count."""
        return cls(time - timedelta(microseconds=_SLIVER_US), time, free=False)

    def split(self, count: int) -> list["Slot"]:
        """Equal parts, for the scans of a file that has only one time."""
        start_us = micros(self.start)
        end_us = max(micros(self.end), start_us + count)
        return _slots(_Span(start_us, end_us), count, self.free)


class _Span(NamedTuple):
    start_us: int
    end_us: int


class _Memory(BaseModel):
    """What is stored between runs, under these names. All times are in microseconds."""

    spans: list[_Span] = []  # the time that is spoken for, in order
    gaps: list[int] = []  # between the latest stamps, in the order in which they were placed
    previous: int | None = None  # the stamp that was placed last
    beats: list[Beat] = []  # the latest stamps
    coarse_step: int = 0  # what the stamps are cut to, if that is more than their spacing


class Timeline:
    """The time that an instrument's measurements stand for so far. They may come in any order.

    - A measurement ends at its time, and reaches back to the one before it; after a gap, by one
      period only.
    - Where stamps are cut to a step that is longer than the spacing, such as a minute, those with
      one stamp share that step, in order.
    - No time is given twice. A measurement whose time is taken gets a slot that is not `free`.
    """

    def __init__(self, interval_s: float | None = None, stored: bytes | None = None) -> None:
        self._stated_period_us = round(interval_s * SECOND_US) if interval_s else None
        self._memory = _Memory.model_validate_json(stored) if stored else _Memory()

    def dump(self) -> bytes:
        """What to give the constructor as `stored`, to carry on after a restart."""
        return self._memory.model_dump_json().encode()

    @property
    def previous(self) -> datetime | None:
        """The time that was placed last."""
        previous_us = self._memory.previous
        return None if previous_us is None else from_micros(previous_us)

    @property
    def period_s(self) -> float | None:
        """The time from one measurement to the next, as stated or learnt; None until known."""
        memory = self._memory
        period_us: float | None = self._stated_period_us or rhythm.period_us(memory.gaps)
        if memory.coarse_step and memory.beats and not self._stated_period_us:
            period_us = memory.coarse_step / rhythm.members_per_step(memory.beats)
        return period_us / SECOND_US if period_us else None

    def place(self, times: Sequence[datetime], ahead: Sequence[datetime] = ()) -> list[Slot]:
        """Give a slot to each time. They have zones, and come in the order of their writing.

        `ahead` are times that will be placed next. They only help to learn the rhythm.
        """
        order = list(range(len(times)))
        if not is_in_order(times):
            order.sort(key=times.__getitem__)
        beats = _beats([times[index] for index in order])
        known = beats + _beats(ahead)
        slots: list[Slot] = []
        for index, beat in enumerate(beats):
            slots += self._place(beat, known[index + 1 : index + MOST_BEATS])
        by_index = dict(zip(order, slots, strict=True))
        return [by_index[index] for index in range(len(times))]

    def patience(
        self, times: Sequence[datetime], now: datetime, fresh: int, *, lacks_seconds: bool = False
    ) -> timedelta:
        """How long to wait for more that bear the last of these stamps, before placing them.

        `fresh` of them have just come. `lacks_seconds` says that their format has none.
        """
        is_old = now - times[-1] > _LONG_AGO
        if is_old and fresh >= _LEAST_BACKLOG:
            return timedelta()
        beats = [*self._memory.beats, *_beats(times)][-MOST_BEATS:]
        stamps_us = {beat.time_us for beat in beats}
        is_shared = len(stamps_us) < sum(beat.members for beat in beats)
        may_be_shared = lacks_seconds and not is_old and len(beats) == 1
        if not is_shared and not may_be_shared:
            return timedelta()
        step_us = rhythm.step_us(beats) or SECOND_US
        if len(stamps_us) < 3 and not self._stated_period_us:  # so none is known to be whole
            return timedelta(microseconds=step_us + _SLACK_US)
        spacing_us = self._stated_period_us or step_us / rhythm.members_per_step(beats)
        return timedelta(microseconds=min(2 * spacing_us, step_us) + _SLACK_US)

    def forget_after(self, time: datetime) -> None:
        """Free the time from here on, which nothing can rightly stand for yet."""
        time_us = micros(time)
        memory = self._memory
        memory.spans = [
            _Span(start_us, min(end_us, time_us))
            for start_us, end_us in memory.spans
            if start_us < time_us
        ]

    def free(self, start: datetime, end: datetime) -> None:
        """Free a stretch of time, whose measurements no longer count."""
        start_us = micros(start)
        end_us = micros(end)
        memory = self._memory
        left = []
        for span in memory.spans:
            left.append(_Span(span.start_us, min(span.end_us, start_us)))
            left.append(_Span(max(span.start_us, end_us), span.end_us))
        memory.spans = [span for span in left if span.start_us < span.end_us]
        # Their stamps may come again, and would then seem to be shared.
        memory.beats = [beat for beat in memory.beats if not start_us <= beat.time_us <= end_us]
        if memory.previous is not None and start_us <= memory.previous <= end_us:
            memory.previous = None

    def _place(self, beat: Beat, upcoming: Sequence[Beat]) -> list[Slot]:
        self._learn_step(beat, upcoming)
        if self._memory.coarse_step:
            span = self._share_of_step(beat, upcoming)
        else:
            span = self._ending_at(beat, upcoming)
        if span is None:
            self._memory.previous = beat.time_us
            return [Slot.unused(from_micros(beat.time_us))] * beat.members
        self._occupy(span)
        self._learn_beat(beat)
        return _slots(span, beat.members, free=True)

    def _learn_step(self, beat: Beat, upcoming: Sequence[Beat]) -> None:
        """Decide whether the clock is coarse: stamps are shared, and come at every step."""
        memory = self._memory
        beats = [*memory.beats, beat, *upcoming]
        is_shared = beat.time_us == memory.previous or max(map(_MEMBERS, beats)) > 1
        if not is_shared and not memory.coarse_step:
            return
        step_us = rhythm.step_us(beats)
        gaps_us = _gaps_us(beats)
        period_us = self._stated_period_us or min(gaps_us, default=0)
        memory.coarse_step = step_us if period_us <= step_us else 0

    def _learn_beat(self, beat: Beat) -> None:
        memory = self._memory
        if memory.beats and memory.beats[-1].time_us == beat.time_us:
            beat = Beat(beat.time_us, memory.beats.pop().members + beat.members)
        memory.beats = [*memory.beats, beat][-MOST_BEATS:]
        if memory.previous is not None and memory.previous != beat.time_us:
            memory.gaps = [*memory.gaps, abs(beat.time_us - memory.previous)][-MOST_BEATS:]
        memory.previous = beat.time_us

    def _share_of_step(self, beat: Beat, upcoming: Sequence[Beat]) -> _Span | None:
        """The part of a coarse stamp's step that its measurements stand for; None if it is taken.

        Inside a run it is the whole step. At a run's edges, they stand for one spacing each.
        """
        memory = self._memory
        step_us = memory.coarse_step
        spacing_us = self._stated_period_us
        if not spacing_us:
            spacing_us = round(step_us / rhythm.members_per_step([*memory.beats, beat, *upcoming]))
        needed_us = min(beat.members * spacing_us, step_us)
        step_end_us = beat.time_us + step_us
        earlier_end_us, later_start_us = self._neighbours(beat.time_us)

        start_us = beat.time_us
        follows = False
        if earlier_end_us is not None and earlier_end_us >= start_us - _LATE * spacing_us:
            start_us = earlier_end_us
            follows = True
        is_followed = bool(upcoming) and upcoming[0].time_us == step_end_us
        is_followed = is_followed or later_start_us == step_end_us
        if beat.time_us == memory.previous and start_us + needed_us > step_end_us:
            # More have come than the step was shared among. The next step gives up the time.
            end_us = min(start_us + needed_us, step_end_us + step_us // 2)
        elif is_followed:
            end_us = step_end_us
            start_us = start_us if follows else step_end_us - needed_us
        else:
            end_us = min(max(start_us, beat.time_us) + needed_us, step_end_us)
        if later_start_us is not None:
            end_us = min(end_us, later_start_us)
        return _Span(start_us, end_us) if end_us - start_us > beat.members * _SLIVER_US else None

    def _ending_at(self, beat: Beat, upcoming: Sequence[Beat]) -> _Span | None:
        """The span that reaches back from a stamp; None if its time is taken."""
        memory = self._memory
        period_us = self._stated_period_us or rhythm.period_us(memory.gaps)
        end_us = self._clear_of_a_guess(beat.time_us, period_us)
        earlier_end_us, _ = self._neighbours(end_us - 1)
        gap_us = None if earlier_end_us is None else end_us - earlier_end_us
        if gap_us is not None and gap_us <= beat.members * _SLIVER_US:
            return None
        if gap_us and period_us and gap_us <= _longest_gap_us(period_us):
            return _Span(end_us - gap_us, end_us)

        if not self._stated_period_us:  # a run begins, so its own rhythm is the better guide
            gaps_ahead_us = _gaps_us([beat, *upcoming])
            period_us = (
                rhythm.period_us(gaps_ahead_us)
                or period_us
                or rhythm.period_us([*memory.gaps, *gaps_ahead_us])
            )
        if gap_us and gap_us <= _longest_gap_us(period_us):
            return _Span(end_us - gap_us, end_us)
        start_us = beat.time_us - (period_us or SECOND_US)
        return _Span(min(start_us, end_us - beat.members * _SLIVER_US), end_us)

    def _clear_of_a_guess(self, time_us: int, period_us: int | None) -> int:
        """The start of a span that began with a guess, and so took in this late time.

        Any other time is given back as it is.
        """
        spans = self._memory.spans
        index = bisect.bisect_left(spans, time_us, key=_START)
        if not index or not period_us:
            return time_us
        span = spans[index - 1]
        well_before_its_end = span.end_us - time_us > SECOND_US
        in_first_half_period = 2 * (time_us - span.start_us) < period_us
        return span.start_us if well_before_its_end and in_first_half_period else time_us

    def _neighbours(self, time_us: int) -> tuple[int | None, int | None]:
        """The end of the last span that starts by this time, and the start of the next."""
        spans = self._memory.spans
        index = bisect.bisect_right(spans, time_us, key=_START)
        earlier_end_us = spans[index - 1].end_us if index else None
        later_start_us = spans[index].start_us if index < len(spans) else None
        return earlier_end_us, later_start_us

    def _occupy(self, span: _Span) -> None:
        """Insert a span, and merge it with the neighbours that it touches."""
        spans = self._memory.spans
        index = bisect.bisect_left(spans, span)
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


def _beats(times: Sequence[datetime]) -> list[Beat]:
    """The times, with each run of those that are as good as equal taken as its last."""
    beats: list[Beat] = []
    run_start_us = 0
    for time_us in map(micros, times):
        if beats and 0 <= time_us - run_start_us < _SAME_US:
            beats[-1] = Beat(time_us, beats[-1].members + 1)
        else:
            beats.append(Beat(time_us, 1))
            run_start_us = time_us
    return beats


def _gaps_us(beats: Sequence[Beat]) -> list[int]:
    gaps_us = (abs(later.time_us - earlier.time_us) for earlier, later in pairwise(beats))
    return [gap_us for gap_us in gaps_us if gap_us]


def _longest_gap_us(period_us: int | None) -> float:
    """The longest gap in which no measurement is missing. Times are often rounded to the second."""
    return max(_LATE * period_us, period_us + SECOND_US) if period_us else _FIRST_GAP_US


def _slots(span: _Span, count: int, free: bool) -> list[Slot]:
    if count == 1:
        return [Slot(from_micros(span.start_us), from_micros(span.end_us), free)]
    length_us = span.end_us - span.start_us
    edges = [from_micros(span.start_us + length_us * part // count) for part in range(count + 1)]
    return [Slot(start, end, free) for start, end in pairwise(edges)]
