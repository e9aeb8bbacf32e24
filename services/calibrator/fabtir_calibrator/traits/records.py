"""The record of characterizations: queueing a run, and reading runs."""

from datetime import datetime, timedelta

from sqlalchemy import RowMapping, func, insert, select
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.bodies import Page
from fabtir.errors import ConflictError, InputError, NotFoundError
from fabtir.messages.traits import (
    CharacterizationOrder,
    CharacterizationRun,
    GetCharacterization,
    ListCharacterizations,
    StartCharacterization,
)
from fabtir_calibrator.context import Calibrator, newest_first, rows
from fabtir_calibrator.storage.tables import characterization

LOCK = "characterizations"  # held by whatever queues or ends a run
SCHEDULE = "schedule"  # the actor of a run that nobody asked for

_PERIOD_H = 24  # of scans, for an instrument that has no schedule
_MAX_PENDING = 4  # for one instrument: each holds up the other instruments' for some seconds
# Before an instrument's first run, so that the archive has scans and a start is not slowed.
_FIRST_WAIT_H = 1


async def start_run(calibrator: Calibrator, request: StartCharacterization) -> CharacterizationRun:
    """Queue a run, and give it as it stands."""
    instrument = calibrator.instrument(request.order.instrument).id
    pending = (
        select(func.count())
        .select_from(characterization)
        .filter_by(instrument=instrument, outcome="pending")
    )
    async with calibrator.change(LOCK) as db:
        if (await db.scalar(pending) or 0) >= _MAX_PENDING:
            raise ConflictError(
                f"{_MAX_PENDING} characterizations of {instrument} are waiting already; "
                "ask again when one has ended"
            )
        return await queue(calibrator, db, request.order, request.actor)


async def queue(
    calibrator: Calibrator, db: AsyncConnection, order: CharacterizationOrder, actor: str
) -> CharacterizationRun:
    """Add a pending run, in a transaction that holds `LOCK`."""
    now = calibrator.clock.now()
    period_h = calibrator.rules(order.instrument).characterize.every_h or _PERIOD_H
    end = order.end or now
    start = order.start or end - timedelta(hours=period_h)
    if start >= end:
        raise InputError(f"start = {start.isoformat()} must be before end = {end.isoformat()}")
    new = insert(characterization).values(
        instrument=order.instrument,
        actor=actor,
        requested_at=now,
        start=start,
        end=end,
        outcome="pending",
        summary="it is waiting for its turn, or at work",
    )
    return describe((await db.execute(new.returning(characterization))).mappings().one())


async def first_due(calibrator: Calibrator, db: AsyncConnection, up_since: datetime) -> str | None:
    """An instrument whose scheduled run is due, if there is one."""
    last_runs = (
        select(characterization.c.instrument, func.max(characterization.c.requested_at).label("at"))
        .filter_by(actor=SCHEDULE)
        .group_by(characterization.c.instrument)
    )
    last_at = {row["instrument"]: row["at"] for row in await rows(db, last_runs)}
    for instrument in calibrator.site.instruments:
        every_h = calibrator.rules(instrument.id).characterize.every_h
        if instrument.id in last_at:
            due_at = last_at[instrument.id] + timedelta(hours=every_h)
        else:
            due_at = up_since + timedelta(hours=min(every_h, _FIRST_WAIT_H))
        if every_h and due_at <= calibrator.clock.now():
            return instrument.id
    return None


async def oldest_pending(db: AsyncConnection) -> CharacterizationRun | None:
    """The run whose turn it is."""
    pending = select(characterization).filter_by(outcome="pending")
    found = await rows(db, pending.order_by(characterization.c.number).limit(1))
    return describe(found[0]) if found else None


async def get_run(calibrator: Calibrator, request: GetCharacterization) -> CharacterizationRun:
    async with calibrator.transaction() as db:
        found = await rows(db, select(characterization).filter_by(number=request.id))
    if not found:
        raise NotFoundError(
            f"there is no characterization {request.id}; `fabtir method traits` shows them"
        )
    return describe(found[0])


async def list_runs(
    calibrator: Calibrator, request: ListCharacterizations
) -> Page[CharacterizationRun]:
    """One page of the runs, newest first."""
    asked = request.query
    query = select(characterization)
    if asked.instrument:
        query = query.filter_by(instrument=asked.instrument)
    async with calibrator.transaction() as db:
        page, cursor = await newest_first(db, query, characterization.c.number, asked)
    if asked.instrument and not page:  # one that has left the site keeps its record
        calibrator.instrument(asked.instrument)
    return Page(items=[describe(row) for row in page], next_cursor=cursor)


def describe(row: RowMapping) -> CharacterizationRun:
    """A row as the API shows it."""
    return CharacterizationRun.model_validate({**row, "id": row["number"]})
