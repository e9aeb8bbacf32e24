"""How often an instrument measures, and how finely its clock is written, learnt from its stamps.

Times are whole microseconds since 1970, so that one interval ends exactly where the next starts.
"""

import statistics
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

SECOND_US = 10**6
MINUTE_US = 60 * SECOND_US
# A rhythm is learnt from this many stamps. More would be slow to follow a change.
MOST_BEATS = 15

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_LEAST_GAPS = 3  # which can outvote an odd one
# A learnt period is at most this, so that a few stray files cannot stand for hours...
_MAX_PERIOD_US = 15 * MINUTE_US
# ...or this, if most gaps are within `_STEADY` of it, as in a table of hourly means.
_MAX_STEADY_PERIOD_US = 60 * MINUTE_US
_STEADY = 0.01


class Beat(NamedTuple):
    """One stamp, and how many measurements in a row bear it."""

    time_us: int
    members: int


def micros(time: datetime) -> int:
    """A time with a zone, as microseconds since 1970."""
    return (time - _EPOCH) // _MICROSECOND


def from_micros(time_us: int) -> datetime:
    """The inverse of `micros`, in UTC."""
    return _EPOCH + timedelta(microseconds=time_us)


def period_us(gaps_us: Sequence[int]) -> int | None:
    """The usual time from one stamp to the next; None if there are too few gaps to tell."""
    if len(gaps_us) < _LEAST_GAPS:
        return None
    median_us = statistics.median_low(gaps_us)
    if median_us <= _MAX_PERIOD_US:
        return median_us
    steady = sum(abs(gap_us - median_us) <= _STEADY * median_us for gap_us in gaps_us)
    if steady >= _LEAST_GAPS and median_us <= (1 + _STEADY) * _MAX_STEADY_PERIOD_US:
        return median_us
    return _MAX_PERIOD_US


def step_us(beats: Sequence[Beat]) -> int:
    """What all the stamps are cut to: a minute, a second, or 0 if they have fractions."""
    for step in (MINUTE_US, SECOND_US):
        if all(beat.time_us % step == 0 for beat in beats):
            return step
    return 0


def members_per_step(beats: Sequence[Beat]) -> float:
    """How many measurements a whole step holds. The first and last of a run hold fewer."""
    inner = [beat.members for beat in beats[1:-1]] or [max(beat.members for beat in beats)]
    most = max(inner)
    return statistics.fmean(members for members in inner if members >= most - 1)
