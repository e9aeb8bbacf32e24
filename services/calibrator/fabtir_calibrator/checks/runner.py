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

MAX_PENDING = 16  # for one instrument, which does not sample while it works through them
SCHEDULE = "schedule"  # the actor of a check that fell due
# An acquirer answers at once. Each round of `follow_checks` waits this long for one that is away.
_ANSWER_S = 3.0
_PENDING = check.c.verdict == "pending"


async def start_check(calibrator: Calibrator, request: StartCheck) -> Check:
    """Queue a check that someone asked for. `follow_checks` sends it to the acquirer."""
    instrument = calibrator.instrument(request.order.instrument)
    plan = plans.plan_check(instrument, calibrator.rules(instrument.id), request.order)
    return await _start(calibrator, instrument.id, plan, request.actor)


async def start_recording(calibrator: Calibrator, request: RecordReference) -> Check:
    """Queue the recording of a reference, which runs like a check."""
    instrument = calibrator.instrument(request.recording.instrument)
    plan = plans.plan_recording(instrument, calibrator.rules(instrument.id), request.recording)
    return await _start(calibrator, instrument.id, plan, request.actor)


async def _start(calibrator: Calibrator, instrument: str, plan: Plan, actor: str) -> Check:
    async with calibrator.change(standing.lock_name(instrument)) as db:
        if await _count_pending(db, instrument) >= MAX_PENDING:
            raise ConflictError(
                f"instrument {instrument} has {MAX_PENDING} checks waiting, which is the limit"
            )
        row = await ledger.open_check(calibrator, db, instrument, plan.series, actor, plan)
        return Check.model_validate(row)


async def enter_check(calibrator: Calibrator, request: EnterCheck) -> Check:
    """Store the verdict of a check that was made by other means. It counts like any other."""
    outside = request.check
    instrument = calibrator.instrument(outside.instrument)
    now = calibrator.clock.now()
    at = outside.at or now
    if at > now:
        raise InputError(
            f"at = {at.isoformat()} is in the future; enter a check after it has been made"
        )
    order = CheckOrder(instrument=instrument.id, kind=outside.kind, point=outside.point)
    name = plans.series_of(instrument, order)
    judgement = Judgement(outside.verdict, f"entered by {request.actor}: {outside.note}")
    rules = calibrator.rules(instrument.id)
    async with calibrator.change(standing.lock_name(instrument.id)) as db:
        row = await ledger.open_check(calibrator, db, instrument.id, name, request.actor)
        await ledger.close_check(calibrator, db, row, judgement, rules, during=(at, at))
        return Check.model_validate(await ledger.find(db, row["id"]))


async def keep_schedule(calibrator: Calibrator) -> None:
    """Note each check that has become overdue, and queue a due one on each idle instrument."""
    now = calibrator.clock.now()
    in_site = series.c.instrument.in_([instrument.id for instrument in calibrator.site.instruments])
    idle = series.c.instrument.not_in(select(check.c.instrument).where(_PENDING))
    overdue = series.c.overdue_at <= now
    due = series.c.due_at <= now
    query = select(series.c.instrument).where(in_site & (overdue | (idle & due))).distinct()
    async with calibrator.transaction() as db:
        instruments = list(await db.scalars(query))
    for instrument in instruments:
        async with calibrator.change(standing.lock_name(instrument)) as db:
            await _note_overdue(calibrator, db, instrument)
            await _start_due(calibrator, db, instrument)


async def _note_overdue(calibrator: Calibrator, db: AsyncConnection, instrument: str) -> None:
    """An overdue notice is stored as a check that lasts from the last one to the end of grace."""
    overdue = (
        select(series)
        .filter_by(instrument=instrument)
        .where(series.c.overdue_at <= calibrator.clock.now())
    )
    rules = calibrator.rules(instrument)
    for state in await rows(db, overdue):
        checked_at = state["checked_at"]
        if checked_at:
            summary = f"overdue: the last was on {checked_at:%Y-%m-%d %H:%M} UTC"
        else:
            summary = "overdue: none has been made"
        during = (checked_at or state["scheduled_since"], state["overdue_at"])
        row = await ledger.open_check(calibrator, db, instrument, state["name"], SELF)
        await ledger.close_check(calibrator, db, row, Judgement("overdue", summary), rules, during)


async def _start_due(calibrator: Calibrator, db: AsyncConnection, instrument_id: str) -> None:
    """Queue the check that has been due longest, unless one is pending.

    With one at a time, sampling goes on between them, and a person's check does not wait behind
    many.
    """
    longest_due = (
        select(series.c.name)
        .filter_by(instrument=instrument_id)
        .where(series.c.due_at <= calibrator.clock.now())
        .order_by(series.c.due_at, series.c.name)
        .limit(1)
    )
    name = await db.scalar(longest_due)
    instrument = calibrator.instrument(instrument_id)
    rules = calibrator.rules(instrument_id)
    order = plans.scheduled(instrument, rules).get(name or "")
    if order and not await _count_pending(db, instrument_id):
        plan = plans.plan_check(instrument, rules, order)
        await ledger.open_check(calibrator, db, instrument_id, plan.series, SCHEDULE, plan)


async def follow_checks(calibrator: Calibrator) -> None:
    """Give up on the pending checks that have timed out, and send each instrument its next one."""
    async with calibrator.transaction() as db:
        pending = await rows(db, select(check).where(_PENDING).order_by(check.c.number))
    next_by_instrument: dict[str, RowMapping] = {}
    for row in pending:
        timeout = timedelta(minutes=row["plan"]["rules"]["timeout_min"])
        if calibrator.clock.now() - row["heard_at"] > timeout:
            await _give_up(calibrator, row)
        elif not row["accepted"]:
            next_by_instrument.setdefault(row["instrument"], row)
    await asyncio.gather(*(_send(calibrator, row) for row in next_by_instrument.values()))


async def _send(calibrator: Calibrator, row: RowMapping) -> None:
    plan = Plan.model_validate(row["plan"])
    command = RunCheck(instrument=row["instrument"], check_id=row["id"], steps=plan.steps)
    try:
        await ask(calibrator.bus, command, _ANSWER_S)
    except UnavailableError:
        return  # it is sent again in each round, until it times out
    except InputError as error:
        await _give_up(calibrator, row, f"the instrument refused it: {error}")
        return
    still_pending = update(check).filter_by(id=row["id"]).where(_PENDING)
    async with calibrator.change() as db:
        await db.execute(still_pending.values(accepted=True))


async def _give_up(calibrator: Calibrator, row: RowMapping, refusal: str | None = None) -> None:
    """Close a check as inconclusive, for a refusal or else for its time-out."""
    plan = Plan.model_validate(row["plan"])
    async with calibrator.change(standing.lock_name(row["instrument"])) as db:
        current = await ledger.find(db, row["id"])
        if current["verdict"] != "pending":
            return
        judgement = Judgement("inconclusive", refusal or await _why_timed_out(db, row, plan))
        await ledger.close_check(calibrator, db, row, judgement, plan.rules)


async def _why_timed_out(db: AsyncConnection, row: RowMapping, plan: Plan) -> str:
    count = len(await ledger.results_of(db, row["id"]))
    if not row["accepted"]:
        cause = "the acquirer did not answer"
    elif count < plan.scans:
        cause = (
            f"{count} of its {plan.scans} scans came; "
            "see the instrument's state and the dead letters"
        )
    else:
        cause = "its scans did not reach the archive"
    return f"timed out after {plan.rules.timeout_min:g} min: {cause}"


async def _count_pending(db: AsyncConnection, instrument: str) -> int:
    count = await db.scalar(select(func.count()).where(_PENDING, check.c.instrument == instrument))
    return count or 0
