"""Which version of a method holds from when.

A rollback is one more activation; nothing is taken back. A version that has one instrument's traits
is activated for that instrument alone, and holds until the next activation that bears on it.
"""

from datetime import datetime
from typing import NamedTuple

from sqlalchemy import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.errors import ConflictError
from fabtir.messages.methods import Catalog
from fabtir.messages.versions import ActivateMethod, MethodState, RollBackMethod
from fabtir_calibrator.context import Calibrator
from fabtir_calibrator.storage import audit, versions
from fabtir_calibrator.storage.tables import activation
from fabtir_calibrator.validity import standing

LOCK = "methods"  # held by whatever adds an activation
FORCED = " (forced: it has not passed validation)"  # after such an activation's reason


class Choice(NamedTuple):
    """A version, and the only instrument that it is for, if it is not for all."""

    version: str
    instrument: str | None = None


async def activate_method(calibrator: Calibrator, request: ActivateMethod) -> MethodState:
    """Activate a version that has passed validation, or any if the order forces it."""
    method = request.method
    order = request.order
    async with calibrator.change(LOCK) as db:
        version = await versions.describe(db, method, order.version)
        reason = order.reason
        if not version.validated:
            if not order.force:
                never_tried = version.validated is None
                lack = "has not been validated" if never_tried else "failed validation"
                raise ConflictError(
                    f"version {order.version} {lack}; "
                    f"see `fabtir method validate {method} {order.version}`, or force it"
                )
            reason += FORCED
        choice = Choice(order.version, version.instrument)
        await activate(calibrator, db, method, choice, order.start, request.actor, reason)
        return await versions.state(calibrator, db, method)


async def roll_back(calibrator: Calibrator, request: RollBackMethod) -> MethodState:
    """Activate the version before the present one. Each rollback goes one further back."""
    method = request.method
    order = request.order
    async with calibrator.change(LOCK) as db:
        stack = await _undo_stack(db, method)
        if len(stack) < 2:
            raise ConflictError(f"method {method!r} has no earlier version to go back to")
        *earlier, undone = stack
        holding = _holding(earlier)
        if undone.instrument:
            version = holding.get(undone.instrument, holding[None])
            choices = [Choice(version, undone.instrument)]
        else:  # it took the place of the instruments' own versions too
            choices = [Choice(version, instrument) for instrument, version in holding.items()]
        for choice in choices:
            await activate(
                calibrator,
                db,
                method,
                choice,
                order.start,
                request.actor,
                order.reason,
                rollback=True,
            )
        return await versions.state(calibrator, db, method)


async def _undo_stack(db: AsyncConnection, method: str) -> list[Choice]:
    """The choices that were made in turn and not rolled back, with the latest last."""
    stack: list[Choice] = []
    for row in await versions.activation_rows(db, method):
        choice = Choice(row["version"], row["instrument"])
        changes = _holding([*stack, choice]) != _holding(stack)
        if changes and row["rollback"]:  # one that changes nothing only gave back an own version
            stack.pop()
        elif changes:
            stack.append(choice)
    return stack


def _holding(choices: list[Choice]) -> dict[str | None, str]:
    """The version for all, under `None` and first, and then each instrument's own."""
    holding: dict[str | None, str] = {}
    for version, instrument in choices:
        if instrument is None:
            holding.clear()
        holding[instrument] = version
    return holding


async def activate(
    calibrator: Calibrator,
    db: AsyncConnection,
    method: str,
    choice: Choice,
    start: datetime | None,
    actor: str,
    reason: str,
    *,
    rollback: bool = False,
) -> None:
    """Record an activation, in a transaction that holds `LOCK`.

    With no `start` it holds from now, or for all time if it is the method's first, so that no scan
    waits for ever.
    """
    now = calibrator.clock.now()
    before = await versions.state(calibrator, db, method)
    is_first = not before.activations
    if start is None:
        start = versions.ALL_TIME if is_first else now
    new = insert(activation).values(
        method=method,
        version=choice.version,
        instrument=choice.instrument,
        start=start,
        rollback=rollback,
        at=now,
        actor=actor,
        reason=reason,
    )
    await db.execute(new)

    if start == versions.ALL_TIME:
        since = "for all time"
    else:
        since = f"from {start.isoformat(timespec='seconds')}"
    action = "method.rollback" if rollback else "method.activate"
    if choice.instrument:
        since += f", for {choice.instrument} alone"
    elif before.instrument_versions:
        since += f", also in place of the own versions of {', '.join(before.instrument_versions)}"
    detail = f"version {choice.version} {since}: {reason}"
    await audit.record(calibrator, db, actor, action, method, detail)
    if not is_first:
        # A span calibration holds only for the version that read the tanks.
        for instrument in calibrator.instruments_using(method):
            await standing.review(calibrator, db, instrument.id)


class Broadcaster:
    """Tells the analyzers of each new catalog.

    That includes one that another calibrator made, and one that NATS was away for.
    """

    def __init__(self) -> None:
        self._told: Catalog | None = None

    async def tell_analyzers(self, calibrator: Calibrator) -> None:
        async with calibrator.transaction() as db:
            catalog = await versions.read_catalog(db)
        if not calibrator.bus.connected:
            self._told = None
        elif catalog != self._told:
            await calibrator.bus.broadcast(catalog)
            self._told = catalog
