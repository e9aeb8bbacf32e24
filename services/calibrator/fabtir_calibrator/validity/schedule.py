"""When each of an instrument's checks is due, and when overdue."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import delete, func, insert, select
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.site.instrument import Instrument
from fabtir_calibrator.context import Calibrator
from fabtir_calibrator.storage import versions
from fabtir_calibrator.storage.tables import check, series
from fabtir_calibrator.validity import plans, spans
from fabtir_calibrator.validity.policy import Outcome


async def write(
    context: Calibrator,
    db: AsyncConnection,
    instrument: Instrument,
    histories: dict[str, list[Outcome]],
) -> None:
    """Rewrite the instrument's rows in `series`, which is all that the runner has to look at each second."""
    rules, ours = context.rules(instrument.id), {"instrument": instrument.id}
    orders = plans.scheduled(instrument, rules)
    began = dict(
        (await db.execute(select(series.c.name, series.c.scheduled_since).filter_by(**ours))).all()
    )
    given_up = select(check.c.series, func.max(check.c.judged_at)).filter_by(
        **ours, verdict="inconclusive"
    )
    attempts = dict((await db.execute(given_up.group_by(check.c.series))).all())
    activations = (await versions.read_catalog(db)).activations.get(instrument.method, ())
    retry, new = timedelta(minutes=rules.retry_min), []
    for name in dict.fromkeys([*orders, *histories]):
        history = histories.get(name, [])
        last = next(
            (outcome for outcome in reversed(history) if outcome.verdict != "overdue"), None
        )
        row = _row(instrument.id, name, history, last)
        new.append(row)
        if name not in orders:
            continue
        kind, own = orders[name].kind, rules.of(orders[name].kind)
        row["scheduled_since"] = began.get(name) or context.clock.now()
        # A check that has just been put on the schedule is not overdue for the time that it was off it.
        owed: datetime = row["scheduled_since"] + timedelta(minutes=rules.warm_up_min)
        owed = max(owed, last.end + timedelta(hours=own.every_h)) if last else owed
        if row["verdict"] != "overdue":
            row["overdue_at"] = owed + timedelta(hours=own.grace_h)
        if last and last.verdict == "fail":
            owed = min(owed, last.end + retry)
        elif (
            last and kind == "span" and last.method_version
        ):  # a new method version has no scale yet
            owed = min(owed, spans.next_change(last.end, last.method_version, activations) or owed)
        if plans.can_run(instrument, kind):
            row["due_at"] = max(owed, attempts[name] + retry) if name in attempts else owed
    await db.execute(delete(series).filter_by(**ours))
    if new:
        await db.execute(insert(series), new)


def _row(
    instrument: str, name: str, history: Sequence[Outcome], last: Outcome | None
) -> dict[str, Any]:
    known = {
        "instrument": instrument,
        "name": name,
        "kind": name.partition(":")[0],
        "checked_at": last and last.end,
    }
    latest = {"verdict": history[-1].verdict, "check_id": history[-1].id} if history else {}
    return dict.fromkeys(series.c.keys()) | known | latest
