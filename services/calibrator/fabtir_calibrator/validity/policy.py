"""The validity policy: from an instrument's checks and people's rulings to the periods that are not valid."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Literal

from fabtir.messages.events import ValidityPeriod

FOR_EVER = datetime.max.replace(tzinfo=UTC)

ValidityState = Literal["invalid", "suspect", "valid"]


@dataclass(frozen=True)
class Outcome:
    """A check that passed, failed or became overdue. An overdue one starts where the wait for it began."""

    id: str
    series: str
    verdict: Literal["pass", "fail", "overdue"]
    start: datetime
    end: datetime
    judged_at: datetime
    summary: str = ""
    consequence: Literal["invalid", "suspect", "none"] = "none"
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
    """Each series in order of time, without what was only overdue because the scans were slow to arrive."""
    by_series = defaultdict(list)
    for outcome in sorted(
        outcomes, key=lambda outcome: (outcome.end, outcome.verdict != "overdue")
    ):
        by_series[outcome.series].append(outcome)
    return {
        name: [one for one in found if not _met_in_time(one, found)]
        for name, found in by_series.items()
    }


def _met_in_time(outcome: Outcome, series: Sequence[Outcome]) -> bool:
    return outcome.verdict == "overdue" and any(
        other.verdict != "overdue" and outcome.start < other.end <= outcome.end for other in series
    )


def marks_of(history: Sequence[Outcome]) -> Iterator[MarkedPeriod]:
    """Each failed or overdue check of one series marks the data until the next pass."""
    last_good, failing = None, False
    waiting: list[MarkedPeriod] = []
    for outcome in history:
        if outcome.verdict == "pass":
            yield from (replace(mark, end=outcome.end) for mark in waiting)
            last_good, failing, waiting = outcome.end, False, []
            continue
        start = outcome.end
        if outcome.verdict == "fail":
            # Only the first failure reaches back, so that a retry does not undo what a person has restored since.
            start = outcome.start - timedelta(seconds=0 if failing else outcome.reach_back_s)
            start, failing = max(start, last_good or start), True
        if outcome.consequence != "none":
            reason = f"{outcome.series}: {outcome.summary}"
            waiting.append(
                MarkedPeriod(start, FOR_EVER, outcome.consequence, reason, outcome.judged_at)
            )
    yield from waiting


def periods(marks: Iterable[MarkedPeriod]) -> tuple[ValidityPeriod, ...]:
    """Without overlap. Where marks overlap, invalid outranks suspect, and the earliest gives the reason."""
    standing: list[MarkedPeriod] = []
    for mark in sorted(marks, key=lambda mark: mark.made_at):
        standing = list(_lift(standing, mark)) if mark.state == "valid" else [*standing, mark]
    standing.sort(key=lambda mark: mark.state != "invalid")
    merged: list[MarkedPeriod] = []
    for start, end in pairwise(
        sorted({edge for mark in standing for edge in (mark.start, mark.end)})
    ):
        top = next((mark for mark in standing if mark.start <= start and end <= mark.end), None)
        if (
            top
            and merged
            and (merged[-1].end, merged[-1].state, merged[-1].reason)
            == (start, top.state, top.reason)
        ):
            merged[-1] = replace(merged[-1], end=end)
        elif top:
            merged.append(replace(top, start=start, end=end))
    return tuple(
        ValidityPeriod.model_validate(
            {
                "start": m.start,
                "end": None if m.end == FOR_EVER else m.end,
                "state": m.state,
                "reason": m.reason[:4000],
            }
        )
        for m in merged
    )


def _lift(marks: Iterable[MarkedPeriod], restored: MarkedPeriod) -> Iterator[MarkedPeriod]:
    for mark in marks:
        if mark.start < restored.start:
            yield replace(mark, end=min(mark.end, restored.start))
        if restored.end < mark.end:
            yield replace(mark, start=max(mark.start, restored.end))
