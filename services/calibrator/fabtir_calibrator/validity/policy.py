"""The validity policy: from checks and people's rulings to the periods that are not valid.

It takes three steps: `histories`, then `marks_of` each history, and `periods` of all the marks.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Literal

from fabtir.api.readings import ValidityState
from fabtir.messages.base import MAX_TEXT_CHARACTERS
from fabtir.messages.events import ValidityPeriod
from fabtir.site.quality import Consequence

FOR_EVER = datetime.max.replace(tzinfo=UTC)


@dataclass(frozen=True)
class Outcome:
    """A check that passed, failed or became overdue.

    An overdue one starts where the wait for it began, and ends where its grace ran out.
    """

    id: str
    series: str
    verdict: Literal["pass", "fail", "overdue"]
    start: datetime
    end: datetime
    judged_at: datetime
    summary: str = ""
    consequence: Consequence = "none"
    reach_back_s: float = 0.0
    method_version: str | None = None


@dataclass(frozen=True)
class MarkedPeriod:
    """A verdict on a period. A `valid` one lifts the marks that were made before it."""

    start: datetime
    end: datetime
    state: ValidityState
    reason: str
    made_at: datetime


def histories(outcomes: Iterable[Outcome]) -> dict[str, list[Outcome]]:
    """Group the outcomes by series, each in order of time.

    What was overdue only because its scans were slow to arrive is left out.
    """
    by_series = defaultdict(list)
    for outcome in sorted(outcomes, key=_place_in_history):
        by_series[outcome.series].append(outcome)
    return {
        series: [outcome for outcome in history if not _met_in_time(outcome, history)]
        for series, history in by_series.items()
    }


def _place_in_history(outcome: Outcome) -> tuple[datetime, bool]:
    # At the same instant, an overdue notice comes before the check that answers it.
    return outcome.end, outcome.verdict != "overdue"


def _met_in_time(outcome: Outcome, history: Sequence[Outcome]) -> bool:
    """Whether this is an overdue notice for a check that was made during the wait after all."""
    if outcome.verdict != "overdue":
        return False
    return any(
        other.verdict != "overdue" and outcome.start < other.end <= outcome.end for other in history
    )


def marks_of(history: Sequence[Outcome]) -> Iterator[MarkedPeriod]:
    """Mark the data from each failed or overdue check of one series until the next pass.

    - An overdue check marks it from the moment that it became overdue.
    - The first failure after a pass reaches back by its `reach_back_s`, but not past that pass.
    - A further failure marks it from its own start, so that a retry does not undo what a person
      has restored since the first.
    """
    last_pass_end: datetime | None = None
    already_failing = False
    open_marks: list[MarkedPeriod] = []
    for outcome in history:
        if outcome.verdict == "pass":
            yield from (replace(mark, end=outcome.end) for mark in open_marks)
            open_marks = []
            last_pass_end = outcome.end
            already_failing = False
            continue

        if outcome.verdict == "overdue":
            start = outcome.end
        else:
            reach_back_s = 0 if already_failing else outcome.reach_back_s
            start = outcome.start - timedelta(seconds=reach_back_s)
            if last_pass_end:
                start = max(start, last_pass_end)
            already_failing = True

        if outcome.consequence != "none":
            reason = f"{outcome.series}: {outcome.summary}"
            mark = MarkedPeriod(start, FOR_EVER, outcome.consequence, reason, outcome.judged_at)
            open_marks.append(mark)
    yield from open_marks


def periods(marks: Iterable[MarkedPeriod]) -> tuple[ValidityPeriod, ...]:
    """Flatten the marks into periods that do not overlap.

    Where marks overlap, invalid outranks suspect, and the one made first gives the reason.
    """
    ranked = sorted(_in_force(marks), key=lambda mark: mark.state != "invalid")
    edges = {mark.start for mark in ranked} | {mark.end for mark in ranked}
    merged: list[MarkedPeriod] = []
    for start, end in pairwise(sorted(edges)):
        covering = (mark for mark in ranked if mark.start <= start and end <= mark.end)
        top = next(covering, None)
        if top is None:
            continue
        piece = replace(top, start=start, end=end)
        if merged and _continues(merged[-1], piece):
            merged[-1] = replace(merged[-1], end=end)
        else:
            merged.append(piece)
    return tuple(_as_period(mark) for mark in merged)


def _in_force(marks: Iterable[MarkedPeriod]) -> list[MarkedPeriod]:
    """What the `valid` marks leave of the others, in the order in which they were made."""
    in_force: list[MarkedPeriod] = []
    for mark in sorted(marks, key=lambda mark: mark.made_at):
        if mark.state == "valid":
            in_force = list(_lift(in_force, mark))
        else:
            in_force.append(mark)
    return in_force


def _lift(marks: Iterable[MarkedPeriod], restored: MarkedPeriod) -> Iterator[MarkedPeriod]:
    """The parts of the marks before and after a restored period."""
    for mark in marks:
        if mark.start < restored.start:
            yield replace(mark, end=min(mark.end, restored.start))
        if restored.end < mark.end:
            yield replace(mark, start=max(mark.start, restored.end))


def _continues(earlier: MarkedPeriod, later: MarkedPeriod) -> bool:
    alike = earlier.state == later.state and earlier.reason == later.reason
    return alike and earlier.end == later.start


def _as_period(mark: MarkedPeriod) -> ValidityPeriod:
    return ValidityPeriod(
        start=mark.start,
        end=None if mark.end == FOR_EVER else mark.end,
        state=mark.state,
        reason=mark.reason[:MAX_TEXT_CHARACTERS],
    )
