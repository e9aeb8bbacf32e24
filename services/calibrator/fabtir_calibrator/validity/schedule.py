"""When each of an instrument's checks is due, and when overdue."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import datetime, timedelta

from sqlalchemy import delete, func, insert, select
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.messages.methods import Activation
from fabtir.site.instrument import Instrument
from fabtir.site.quality import QualityCheck, QualityRules
from fabtir_calibrator.context import Calibrator
from fabtir_calibrator.storage import versions
from fabtir_calibrator.storage.tables import check, series
from fabtir_calibrator.validity import plans, spans
from fabtir_calibrator.validity.policy import Outcome


@dataclass
class _SeriesRow:
    """A row of `series`."""

    instrument: str
    name: str
    kind: str
    verdict: str | None = None  # the latest, which may be `overdue`
    check_id: str | None = None
    checked_at: datetime | None = None  # of the last check that passed or failed
    # These three are None for a series that is only run on demand.
    scheduled_since: datetime | None = None
    due_at: datetime | None = None  # also None if the instrument cannot run it
    overdue_at: datetime | None = None  # also None once it is overdue


async def write(
    calibrator: Calibrator,
    db: AsyncConnection,
    instrument: Instrument,
    histories: dict[str, list[Outcome]],
) -> None:
    """Rewrite the instrument's rows in `series`: all that the runner has to look at each second."""
    rules = calibrator.rules(instrument.id)
    orders = plans.scheduled(instrument, rules)
    scheduled_since = await _scheduled_since(db, instrument.id)
    inconclusive_at = await _last_inconclusive(db, instrument.id)
    activations = await versions.activations_of(db, instrument.method, instrument.id)

    new_rows = []
    for name in dict.fromkeys([*orders, *histories]):
        history = histories.get(name, [])
        last = _last_made(history)
        row = _SeriesRow(instrument.id, name, plans.kind_of(name))
        if history:
            row.verdict = history[-1].verdict
            row.check_id = history[-1].id
        if last:
            row.checked_at = last.end
        if name in orders:
            kind = orders[name].kind
            row.scheduled_since = scheduled_since.get(name) or calibrator.clock.now()
            owed_at = _owed_at(rules, kind, row.scheduled_since, last)
            if row.verdict != "overdue":
                row.overdue_at = owed_at + timedelta(hours=rules.of(kind).grace_h)
            if plans.can_run(instrument, kind):
                gave_up_at = inconclusive_at.get(name)
                row.due_at = _due_at(rules, kind, owed_at, last, gave_up_at, activations)
        new_rows.append(asdict(row))

    await db.execute(delete(series).filter_by(instrument=instrument.id))
    if new_rows:
        await db.execute(insert(series), new_rows)


def _owed_at(
    rules: QualityRules, kind: QualityCheck, scheduled_since: datetime, last: Outcome | None
) -> datetime:
    """When the interval runs out, and the grace begins."""
    # A check that has just been put on the schedule is not overdue for the time that it was off it.
    warmed_up_at = scheduled_since + timedelta(minutes=rules.warm_up_min)
    if last is None:
        return warmed_up_at
    return max(warmed_up_at, last.end + timedelta(hours=rules.of(kind).every_h))


def _due_at(
    rules: QualityRules,
    kind: QualityCheck,
    owed_at: datetime,
    last: Outcome | None,
    gave_up_at: datetime | None,
    activations: Sequence[Activation],
) -> datetime:
    """When to run the check. That is when it is owed, except that:

    - one that failed is tried again after `retry_min`;
    - a span is due as soon as another method version takes over, since that has no scale yet;
    - none runs within `retry_min` of one that was inconclusive.
    """
    retry = timedelta(minutes=rules.retry_min)
    due_at = owed_at
    if last and last.verdict == "fail":
        due_at = min(due_at, last.end + retry)
    elif last and kind == "span" and last.method_version:
        changed_at = spans.next_change(last.end, last.method_version, activations)
        if changed_at:
            due_at = min(due_at, changed_at)
    if gave_up_at:
        due_at = max(due_at, gave_up_at + retry)
    return due_at


def _last_made(history: Sequence[Outcome]) -> Outcome | None:
    """The last check that passed or failed."""
    return next((outcome for outcome in reversed(history) if outcome.verdict != "overdue"), None)


async def _scheduled_since(db: AsyncConnection, instrument: str) -> dict[str, datetime | None]:
    query = select(series.c.name, series.c.scheduled_since).filter_by(instrument=instrument)
    found = await db.execute(query)
    return dict(found.all())


async def _last_inconclusive(db: AsyncConnection, instrument: str) -> dict[str, datetime]:
    query = (
        select(check.c.series, func.max(check.c.judged_at))
        .filter_by(instrument=instrument, verdict="inconclusive")
        .group_by(check.c.series)
    )
    found = await db.execute(query)
    return dict(found.all())
