"""The intervals that times are given."""

from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabtir.timing.order import LocalClock
from fabtir.timing.timeline import Timeline

START = datetime(2026, 3, 2, 8, tzinfo=UTC)


def at(*seconds):
    return [START + timedelta(seconds=second) for second in seconds]


def spans(slots):
    return [
        ((slot.start - START).total_seconds(), (slot.end - START).total_seconds()) for slot in slots
    ]


def one_by_one(timeline, times):
    return [timeline.place([time])[0] for time in times]


def assert_no_overlap(slots):
    for earlier, later in pairwise(sorted(slot for slot in slots if slot.free)):
        assert earlier.end <= later.start


def test_a_gap_is_not_covered():
    timeline = Timeline()
    slots = one_by_one(timeline, at(0, 25, 50, 74, 99, 149, 4000))
    assert spans(slots) == [
        (-1, 0),
        (0, 25),
        (25, 50),
        (50, 74),
        (74, 99),
        (124, 149),
        (3975, 4000),
    ]
    restarted = Timeline(stored=timeline.dump())
    assert spans(restarted.place(at(124))) == [(99, 124)]  # the one that was missing
    assert not restarted.place(at(30))[0].free


@pytest.mark.parametrize("period_s", [10, 300, 3600])
def test_the_first_of_a_backlog_stands_for_a_period_too(period_s):
    ends_s = range(0, 6 * period_s, period_s)
    assert spans(Timeline().place(at(*ends_s))) == [(end - period_s, end) for end in ends_s]


def test_a_few_stray_files_do_not_stand_for_hours():
    slots = Timeline().place(at(0, 3000, 9000, 12500, 20000))
    assert max(end - start for start, end in spans(slots)) == 900


@pytest.mark.parametrize("interval_s", [None, 10])
@pytest.mark.parametrize("first_s", [0, 10, 40])
def test_stamps_without_seconds_share_their_minute_in_order(interval_s, first_s):
    starts_s = range(first_s, 200, 10)
    slots = Timeline(interval_s).place(at(*(start // 60 * 60 for start in starts_s)))
    assert spans(slots) == [(start, start + 10) for start in starts_s]


def test_stamps_without_fractions_share_their_second():
    slots = Timeline().place(at(*(7 + quarter // 4 for quarter in range(12))))
    assert spans(slots) == [(7 + quarter / 4, 7.25 + quarter / 4) for quarter in range(12)]


def test_a_spacing_that_does_not_divide_the_minute_leaves_no_gap():
    slots = Timeline().place(at(*(start // 60 * 60 for start in range(0, 3600, 45))))
    assert all(earlier.end == later.start for earlier, later in pairwise(slots))
    assert min(end - start for start, end in spans(slots)) == 30


def test_one_more_than_a_minute_was_shared_among_still_counts():
    timeline = Timeline()
    slots = timeline.place(at(*[0] * 6, *[60] * 6))
    slots += timeline.place(at(60))
    slots += timeline.place(at(*[120] * 5), ahead=at(180))
    assert spans(slots)[12:14] == [(120, 130), (130, 140)]
    assert all(slot.free for slot in slots)


def test_measurements_at_one_instant_share_the_interval():
    slots = Timeline().place(at(10, 10, 20, 20, 30, 30, 40, 40))
    assert spans(slots) == [(start, start + 5) for start in range(0, 40, 5)]


def test_shuffled_times_get_the_intervals_of_sorted_ones():
    ends_s = [10 * (number * 7 % 30) for number in range(30)]
    assert spans(Timeline().place(at(*ends_s))) == [(end - 10, end) for end in ends_s]


def test_after_a_clock_is_set_back_no_time_counts_twice():
    slots = Timeline().place(at(*range(0, 300, 10), *range(203, 400, 10)))
    assert [slot.free for slot in slots] == [True] * 30 + [False] * 9 + [True] * 11
    assert_no_overlap(slots)


@pytest.mark.parametrize(
    ("minutes", "step_min"),
    [((100, 120, 140, 160, 120, 140, 160, 180), 20), ((0, 60, 120, 120, 180), 60)],
)
def test_the_hour_that_comes_twice(minutes, step_min):
    clock = LocalClock("Europe/Berlin")
    night = datetime.fromisoformat("2026-10-25T00:00")
    times = [clock.in_utc(night + timedelta(minutes=minute)) for minute in minutes]
    assert {later - earlier for earlier, later in pairwise(times)} == {timedelta(minutes=step_min)}


@given(
    st.lists(st.lists(st.integers(0, 40), max_size=20), max_size=8),
    st.sampled_from([0.1, 1, 7, 60]),
    st.sampled_from([None, 0.5, 20]),
)
def test_what_counts_never_overlaps_in_any_order(batches, step_s, interval_s):
    timeline = Timeline(interval_s)
    slots = []
    for steps in batches:
        slots += timeline.place(at(*(step * step_s for step in steps)))
    assert all(slot.start < slot.end for slot in slots)
    assert_no_overlap(slots)


@pytest.mark.parametrize("interval_s", [None, 20])
@pytest.mark.parametrize("step", [1, -1])
def test_a_backlog_counts_whichever_end_comes_first(interval_s, step):
    seconds = [20 * number + number % 3 for number in range(60)]
    slots = one_by_one(Timeline(interval_s), at(*seconds[50:], *seconds[:50][::step]))
    assert all(slot.free for slot in slots)
    assert_no_overlap(slots)
    assert sum(end - start for start, end in spans(slots)) > 0.9 * 1200
