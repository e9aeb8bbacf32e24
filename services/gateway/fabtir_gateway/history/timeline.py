"""A value that changes at certain times."""

import bisect
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from typing import Generic, Self, TypeVar

from fabtir_gateway.calendar import FOREVER

BEGINNING = datetime(1000, 1, 1, tzinfo=UTC)  # before any time that a caller may give

_Value = TypeVar("_Value")


class Timeline(Generic[_Value]):
    """Each of `values` holds from its time in `starts` up to the next. Neighbours always differ."""

    def __init__(self, value: _Value) -> None:
        self.starts = [BEGINNING]
        self.values = [value]

    @classmethod
    def of(cls, value_at: Callable[[datetime], _Value], changes: Iterable[datetime]) -> Self:
        """The values of a function that can change only at these times."""
        timeline = cls(value_at(BEGINNING))
        for start in sorted(set(changes) - {BEGINNING}):
            timeline.set_from(start, value_at(start))
        return timeline

    def at(self, time: datetime) -> _Value:
        """The value that holds at this time."""
        return self.values[bisect.bisect_right(self.starts, time) - 1]

    def spans(
        self, start: datetime = BEGINNING, end: datetime = FOREVER
    ) -> Iterator[tuple[datetime, datetime, _Value]]:
        """A range, cut where the value changes: each part's start, end and value."""
        number = bisect.bisect_right(self.starts, start)
        while start < end:
            stop = min(self.starts[number], end) if number < len(self.starts) else end
            yield start, stop, self.values[number - 1]
            start = stop
            number += 1

    def set_from(self, start: datetime, value: _Value) -> None:
        """Give all time from `start` on this value. Earlier time keeps its own."""
        kept = bisect.bisect_left(self.starts, start)
        del self.starts[kept:], self.values[kept:]
        if not self.values or self.values[-1] != value:
            self.starts.append(start)
            self.values.append(value)
