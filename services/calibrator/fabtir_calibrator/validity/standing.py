"""Works out what an instrument's checks add up to: its validity, its calibrations, and when each check is due."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta

from sqlalchemy import RowMapping, select
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.messages.events import Calibration, CheckState, Validity, ValidityPeriod
from fabtir.site.instrument import Instrument
from fabtir_calibrator.context import SELF, Calibrator, lock, rows
from fabtir_calibrator.statistics import SpanLine
from fabtir_calibrator.storage import audit, outbox, versions
from fabtir_calibrator.storage.tables import check, ruling
from fabtir_calibrator.validity import policy, schedule, spans
from fabtir_calibrator.validity.policy import MarkedPeriod, Outcome


def lock_name(instrument: str) -> str:
    return f"instrument/{instrument}"


async def review(
    context: Calibrator, db: AsyncConnection, instrument: str
) -> tuple[ValidityPeriod, ...]:
    """Call it in the transaction of any change. It starts from the records, so their order of arrival never counts."""
    await lock(db, lock_name(instrument))
    judged = select(*(check.c[name] for name in Outcome.__dataclass_fields__)).filter_by(
        instrument=instrument
    )
    found = await rows(
        db,
        judged.where(check.c.verdict.in_(("pass", "fail", "overdue")), check.c.kind != "reference"),
    )
    histories = policy.histories(Outcome(**row) for row in found)
    rulings = await rows(
        db, select(ruling).filter_by(instrument=instrument).order_by(ruling.c.number)
    )
    marks = [mark for history in histories.values() for mark in policy.marks_of(history)]
    periods = policy.periods([*marks, *map(_mark, rulings)])
    await _announce_validity(context, db, instrument, periods)
    await _announce_states(db, instrument, histories)
    if present := next((one for one in context.site.instruments if one.id == instrument), None):
        await _announce_calibrations(context, db, present, periods)
        await schedule.write(context, db, present, histories)
    return periods


def _mark(row: RowMapping) -> MarkedPeriod:
    reason = f"{row['actor']}: {row['reason']}"
    return MarkedPeriod(
        row["start"], row["end"] or policy.FOR_EVER, row["state"], reason, row["at"]
    )


def describe_period(start: datetime, end: datetime | None) -> str:
    until = f"to {end.isoformat(timespec='seconds')}" if end else "until further notice"
    return f"from {start.isoformat(timespec='seconds')} {until}"


async def _announce_validity(
    context: Calibrator, db: AsyncConnection, instrument: str, periods: tuple[ValidityPeriod, ...]
) -> None:
    last = (await outbox.latest(db, Validity, instrument)).get("")
    before = last.periods if last else ()
    if periods == before:
        return
    await outbox.announce(
        db,
        Validity(instrument=instrument, revision=last.revision + 1 if last else 1, periods=periods),
    )
    changes = [
        f"now {p.state} {describe_period(p.start, p.end)} ({p.reason})"
        for p in periods
        if p not in before
    ]
    changes += [
        f"was {p.state} {describe_period(p.start, p.end)}" for p in before if p not in periods
    ]
    await audit.record(context, db, SELF, "validity.change", instrument, "; ".join(changes))


async def _announce_states(
    db: AsyncConnection, instrument: str, histories: dict[str, list[Outcome]]
) -> None:
    told = await outbox.latest(db, CheckState, instrument)
    for name, history in histories.items():
        now, last = history[-1], told.get(name)
        if last is None or last.check_id != now.id:
            # The latest `at` holds, and a late pass may be older than the overdue notice that it cancels.
            at = max(now.end, last.at + timedelta(microseconds=1)) if last else now.end
            state = CheckState(
                instrument=instrument,
                check=name,
                check_id=now.id,
                at=at,
                verdict=now.verdict,
                summary=now.summary,
            )
            await outbox.announce(db, state, name)


async def _announce_calibrations(
    context: Calibrator,
    db: AsyncConnection,
    instrument: Instrument,
    periods: Sequence[ValidityPeriod],
) -> None:
    passed = select(check.c.id, check.c.end, check.c.figures, check.c.method_version)
    applied = passed.where(check.c.plan["rules"]["span"]["apply"].as_boolean()).order_by(
        check.c.end
    )
    by_gas = defaultdict(list)
    for row in await rows(
        db, applied.filter_by(instrument=instrument.id, kind="span", verdict="pass")
    ):
        values = {(figure["name"], figure["gas"]): figure["value"] for figure in row["figures"]}
        for gas in (gas for name, gas in values if name == "scale"):
            line = SpanLine(values["scale", gas], values["offset", gas])
            by_gas[gas].append(spans.SpanResult(row["id"], row["end"], line, row["method_version"]))
    if not by_gas:
        return
    told = await outbox.latest(db, Calibration, instrument.id)
    activations = (await versions.read_catalog(db)).activations.get(instrument.method, ())
    for gas, found in by_gas.items():
        for interval in spans.intervals(found, periods, activations):
            event = _calibration(instrument.id, gas, interval)
            last = told.get(event.id)
            if last is None or last.model_copy(update={"revision": 1}) != event:
                await outbox.announce(
                    db,
                    event.model_copy(update={"revision": last.revision + 1 if last else 1}),
                    event.id,
                )
                scales = f"scale {event.start_scale:.5g} to {event.end_scale:.5g}"
                detail = f"{gas}: {scales} {describe_period(event.start, event.end)}"
                await audit.record(context, db, SELF, "calibration.change", instrument.id, detail)


def _calibration(instrument: str, gas: str, interval: spans.SpanInterval) -> Calibration:
    return Calibration(
        id=f"{interval.check_id}-{hashlib.sha256(gas.encode()).hexdigest()[:8]}",
        revision=1,
        instrument=instrument,
        gas=gas,
        start=interval.start,
        end=interval.end,
        start_scale=interval.first.scale,
        end_scale=interval.last.scale,
        start_offset_ppm=interval.first.offset,
        end_offset_ppm=interval.last.offset,
    )
