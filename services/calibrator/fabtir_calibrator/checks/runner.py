"""Starts checks, on demand or when they are due, and gives up on those whose scans never come."""

import asyncio
from datetime import timedelta

from sqlalchemy import RowMapping, func, select, update
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.bus import ask
from fabtir.errors import ConflictError, InputError, UnavailableError
from fabtir.messages.checks import Check, CheckOrder, EnterCheck, StartCheck
from fabtir.messages.instrument import RunCheck
from fabtir.messages.library import RecordReference
from fabtir_calibrator.checks import ledger
from fabtir_calibrator.checks.verdicts import Judgement
from fabtir_calibrator.context import SELF, Calibrator, rows
from fabtir_calibrator.storage.tables import check, series
from fabtir_calibrator.validity import plans, standing
from fabtir_calibrator.validity.plans import Plan

MAX_PENDING = 16  # for one instrument
SCHEDULE = "schedule"
_ANSWER_S = 3.0
_PENDING = check.c.verdict == "pending"


async def start_check(context: Calibrator, request: StartCheck) -> Check:
    instrument = context.instrument(request.order.instrument)
    plan = plans.plan_check(instrument, context.rules(instrument.id), request.order)
    return await _start(context, instrument.id, plan, request.actor)


async def start_recording(context: Calibrator, request: RecordReference) -> Check:
    instrument = context.instrument(request.recording.instrument)
    plan = plans.plan_recording(instrument, context.rules(instrument.id), request.recording)
    return await _start(context, instrument.id, plan, request.actor)


async def _start(context: Calibrator, instrument: str, plan: Plan, actor: str) -> Check:
    async with context.change(standing.lock_name(instrument)) as db:
        if await _pending(db, instrument) >= MAX_PENDING:
            raise ConflictError(
                f"instrument {instrument} has {MAX_PENDING} checks waiting, which is the limit"
            )
        return Check.model_validate(
            await ledger.open_check(context, db, instrument, plan.series, actor, plan)
        )


async def enter_check(context: Calibrator, request: EnterCheck) -> Check:
    made, now = request.check, context.clock.now()
    instrument, at = context.instrument(made.instrument), made.at or now
    if at > now:
        raise InputError(
            f"at = {at.isoformat()} is in the future; enter a check after it has been made"
        )
    name = plans.series_of(
        instrument, CheckOrder(instrument=instrument.id, kind=made.kind, point=made.point)
    )
    async with context.change(standing.lock_name(instrument.id)) as db:
        row = await ledger.open_check(context, db, instrument.id, name, request.actor)
        judgement = Judgement(made.verdict, f"entered by {request.actor}: {made.note}")
        await ledger.close_check(
            context, db, row, judgement, context.rules(instrument.id), (at, at)
        )
        return Check.model_validate(await ledger.find(db, row["id"]))


async def keep_schedule(context: Calibrator) -> None:
    now = context.clock.now()
    ours = series.c.instrument.in_([instrument.id for instrument in context.site.instruments])
    idle = series.c.instrument.not_in(select(check.c.instrument).where(_PENDING))
    async with context.transaction() as db:
        calling = ours & ((series.c.overdue_at <= now) | (idle & (series.c.due_at <= now)))
        instruments = list(await db.scalars(select(series.c.instrument).where(calling).distinct()))
    for instrument in instruments:
        async with context.change(standing.lock_name(instrument)) as db:
            await _note_overdue(context, db, instrument)
            await _start_due(context, db, instrument)


async def _note_overdue(context: Calibrator, db: AsyncConnection, instrument: str) -> None:
    late = (
        select(series)
        .filter_by(instrument=instrument)
        .where(series.c.overdue_at <= context.clock.now())
    )
    for state in await rows(db, late):
        since, last = state["checked_at"] or state["scheduled_since"], state["checked_at"]
        summary = (
            f"overdue: the last was on {last:%Y-%m-%d %H:%M} UTC"
            if last
            else "overdue: none has been made"
        )
        row = await ledger.open_check(context, db, instrument, state["name"], SELF)
        during = since, state["overdue_at"]
        await ledger.close_check(
            context, db, row, Judgement("overdue", summary), context.rules(instrument), during
        )


async def _start_due(context: Calibrator, db: AsyncConnection, id_: str) -> None:
    """One at a time, so that sampling goes on between them and a person's check does not wait behind many."""
    due = (
        select(series.c.name)
        .filter_by(instrument=id_)
        .where(series.c.due_at <= context.clock.now())
    )
    name = await db.scalar(due.order_by(series.c.due_at, series.c.name).limit(1))
    instrument, rules = context.instrument(id_), context.rules(id_)
    order = plans.scheduled(instrument, rules).get(name or "")
    if order and not await _pending(db, id_):
        plan = plans.plan_check(instrument, rules, order)
        await ledger.open_check(context, db, id_, plan.series, SCHEDULE, plan)


async def follow_checks(context: Calibrator) -> None:
    async with context.transaction() as db:
        pending = await rows(db, select(check).where(_PENDING).order_by(check.c.number))
    unsent: dict[str, RowMapping] = {}
    for row in pending:
        if context.clock.now() - row["heard_at"] > timedelta(
            minutes=row["plan"]["rules"]["timeout_min"]
        ):
            await _give_up(context, row, None)
        elif not row["accepted"]:
            unsent.setdefault(row["instrument"], row)
    await asyncio.gather(*(_send(context, row) for row in unsent.values()))


async def _send(context: Calibrator, row: RowMapping) -> None:
    command = RunCheck(
        instrument=row["instrument"],
        check_id=row["id"],
        steps=Plan.model_validate(row["plan"]).steps,
    )
    try:
        await ask(context.bus, command, _ANSWER_S)
    except UnavailableError:
        return
    except InputError as error:
        await _give_up(context, row, f"the instrument refused it: {error}")
        return
    async with context.change() as db:
        await db.execute(
            update(check).filter_by(id=row["id"]).where(_PENDING).values(accepted=True)
        )


async def _give_up(context: Calibrator, row: RowMapping, cause: str | None) -> None:
    plan = Plan.model_validate(row["plan"])
    async with context.change(standing.lock_name(row["instrument"])) as db:
        if (await ledger.find(db, row["id"]))["verdict"] != "pending":
            return
        if cause is None:
            count = len(await ledger.results_of(db, row["id"]))
            missing = f"{count} of its {plan.scans} scans came; see the instrument's state and the dead letters"
            missing = missing if count < plan.scans else "its scans did not reach the archive"
            waited = f"timed out after {plan.rules.timeout_min:g} min"
            cause = f"{waited}: {missing if row['accepted'] else 'the acquirer did not answer'}"
        await ledger.close_check(context, db, row, Judgement("inconclusive", cause), plan.rules)


async def _pending(db: AsyncConnection, instrument: str) -> int:
    return (
        await db.scalar(select(func.count()).where(_PENDING, check.c.instrument == instrument)) or 0
    )
