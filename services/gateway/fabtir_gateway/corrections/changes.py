"""Making a correction, or trying one out.

It is stored in one short transaction, which marks the hours that it changes as stale. Those are
then rebuilt a few at a time, with live results taking turns, and only then does the call return. If
the caller or the gateway goes away meanwhile, the job for stale hours finishes the work.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.adjustments import FullCorrection
from fabtir.api.corrections import Correction, CorrectionEffect
from fabtir.errors import ConflictError, NotFoundError, UnavailableError
from fabtir_gateway.context import Gateway
from fabtir_gateway.corrections import effects, remarks, retaking
from fabtir_gateway.storage import adjustments, audit, corrections, restating, withdrawals
from fabtir_gateway.storage.locks import lock_points, try_lock_correcting

_TURN_PAUSE_S = 0.1  # between tries for the lock
_TURN_TRIES = 600  # a minute; another's dry run over a year may take longer
_SAME = ("kind", "start", "end", "summary", "reason")  # in all these, a correction repeats another


async def make(gateway: Gateway, new: FullCorrection, *, dry_run: bool) -> CorrectionEffect:
    """Store a correction and bring the sums up to date, or in a dry run do neither."""
    correction = new.correction
    await restating.settle(gateway.engine, gateway.calendar, correction.point)
    before = await effects.measure(gateway, correction)

    async with _turn(gateway) as connection:
        others = await corrections.find(
            connection, correction.start, correction.end, [correction.point]
        )
        _refuse_repeats(correction, others)
        found = await _survey(connection, correction, others)
        reach = restating.Reach(
            correction.point, correction.start, correction.end, found.occupied if found else []
        )
        stored = await _put_in_force(connection, new, found, dry_run=dry_run)
        if dry_run:
            trial = restating.Trial(connection, gateway.calendar, reach)
            await trial.prepare()
            await trial.apply()
            after = await effects.measure(gateway, correction, connection)
        else:
            await _commit(gateway, connection, stored, reach)

    untold = await retaking.tell(gateway, correction.point) if found and not dry_run else []
    if not dry_run:
        await restating.settle(gateway.engine, gateway.calendar, correction.point)
        after = await effects.measure(gateway, correction)
    notes = [*remarks.notes_on(new, others, found, before, after), *remarks.on_untold(untold)]
    return effects.compare(correction if dry_run else stored, before, after, notes)


@contextlib.asynccontextmanager
async def _turn(gateway: Gateway) -> AsyncIterator[AsyncConnection]:
    """A transaction in which no other correction is made. It is rolled back unless committed."""
    for _ in range(_TURN_TRIES):
        async with gateway.engine.connect() as connection:
            if await try_lock_correcting(connection):
                yield connection
                return
        await asyncio.sleep(_TURN_PAUSE_S)  # with no connection held, as many may be waiting
    raise UnavailableError("another correction is being worked out; try again when it is done")


def _refuse_repeats(correction: Correction, others: list[Correction]) -> None:
    """Refuse a second undoing, and a scale that is sent twice, since it would apply twice."""
    for other in others:
        if other.id == correction.undoes and other.undone_by:
            raise ConflictError(f"correction {other.id} was undone already, by {other.undone_by}")
        is_same = all(getattr(other, name) == getattr(correction, name) for name in _SAME)
        if is_same and correction.kind == "scale" and not other.undone_by:
            raise ConflictError(
                f"correction {other.id} is this very one, and is in force; "
                "to scale a second time, give another reason"
            )


async def _survey(
    connection: AsyncConnection, correction: Correction, others: list[Correction]
) -> withdrawals.Survey | None:
    """The readings that are to be withdrawn or brought back; `None` for any other correction."""
    undone_kinds = [other.kind for other in others if other.id == correction.undoes]
    if "withdraw" not in (correction.kind, *undone_kinds):
        return None
    place = (correction.point, correction.start, correction.end)
    found = await withdrawals.survey(connection, *place)
    if correction.kind == "withdraw" and not found.any_counts:
        message = f"{correction.point} has no reading to withdraw in that range"
        if nearest := await withdrawals.nearest(connection, *place):
            message += f"; the nearest is from {nearest[0].isoformat()} to {nearest[1].isoformat()}"
        raise NotFoundError(message)
    return found


async def _put_in_force(
    connection: AsyncConnection,
    new: FullCorrection,
    found: withdrawals.Survey | None,
    *,
    dry_run: bool,
) -> Correction:
    stored = await corrections.add(connection, new)
    if found is None:
        await adjustments.refresh(connection, stored.point, stored.start, stored.end)
    elif stored.undoes:
        if not dry_run:  # or retention might drop its readings before they are back
            await lock_points(connection, [stored.point])
        await withdrawals.remove(connection, stored.undoes)
    else:
        await withdrawals.add(connection, stored, found)
    return stored


async def _commit(
    gateway: Gateway, connection: AsyncConnection, stored: Correction, reach: restating.Reach
) -> None:
    # Whoever is summing the point's readings without this correction finishes first.
    await lock_points(connection, [stored.point])
    await restating.mark_stale(connection, gateway.calendar, reach)
    period = f"{stored.start.isoformat()} to {stored.end.isoformat()}"
    detail = f"correction {stored.id}, {period}: {stored.summary}. {stored.reason}"
    await audit.record(connection, stored.author, f"correction.{stored.kind}", stored.point, detail)
    await connection.commit()
