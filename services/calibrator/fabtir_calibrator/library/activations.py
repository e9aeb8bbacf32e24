"""Which version of a method holds from when.

A rollback is one more activation; nothing is taken back.
"""

from datetime import datetime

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
            reason += " (forced: it has not passed validation)"
        await activate(calibrator, db, method, order.version, order.start, request.actor, reason)
        return await versions.state(calibrator, db, method)


async def roll_back(calibrator: Calibrator, request: RollBackMethod) -> MethodState:
    """Activate the version before the present one. Each rollback goes one further back."""
    method = request.method
    order = request.order
    async with calibrator.change(LOCK) as db:
        stack = await _undo_stack(db, method)
        if len(stack) < 2:
            raise ConflictError(f"method {method!r} has no earlier version to go back to")
        earlier = stack[-2]
        await activate(
            calibrator, db, method, earlier, order.start, request.actor, order.reason, rollback=True
        )
        return await versions.state(calibrator, db, method)


async def _undo_stack(db: AsyncConnection, method: str) -> list[str]:
    """The versions that were activated in turn and not rolled back, with the present one last."""
    stack: list[str] = []
    for row in await versions.activation_rows(db, method):
        if row["rollback"]:
            stack.pop()
        elif not stack or stack[-1] != row["version"]:
            stack.append(row["version"])
    return stack


async def activate(
    calibrator: Calibrator,
    db: AsyncConnection,
    method: str,
    version: str,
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
    is_first = not await versions.activations_of(db, method)
    if start is None:
        start = versions.ALL_TIME if is_first else now
    new = insert(activation).values(
        method=method,
        version=version,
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
    detail = f"version {version} {since}: {reason}"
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
