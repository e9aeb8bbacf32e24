"""Which version of a method holds from when. A rollback is one more activation; nothing is taken back."""

from datetime import datetime

from sqlalchemy import insert, select
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.errors import ConflictError
from fabtir.messages.methods import Catalog
from fabtir.messages.versions import ActivateMethod, MethodState, RollBackMethod
from fabtir_calibrator.context import Calibrator, rows
from fabtir_calibrator.storage import audit, versions
from fabtir_calibrator.storage.tables import activation
from fabtir_calibrator.validity import standing

LOCK = "methods"


async def activate_method(context: Calibrator, request: ActivateMethod) -> MethodState:
    order = request.order
    async with context.change(LOCK) as db:
        validated = (await versions.describe(db, request.method, order.version)).validated
        if not (validated or order.force):
            raise ConflictError(
                f"version {order.version} {'has not been validated' if validated is None else 'failed validation'}; "
                f"see `fabtir method validate {request.method} {order.version}`, or force it"
            )
        reason = order.reason + ("" if validated else " (forced: it has not passed validation)")
        await activate(
            context, db, request.method, order.version, order.start, request.actor, reason
        )
        return await versions.state(context, db, request.method)


async def roll_back(context: Calibrator, request: RollBackMethod) -> MethodState:
    async with context.change(LOCK) as db:
        stack: list[str] = []
        for row in await rows(
            db, select(activation).filter_by(method=request.method).order_by(activation.c.number)
        ):
            if row["rollback"]:
                stack.pop()
            elif stack[-1:] != [row["version"]]:
                stack.append(row["version"])
        if len(stack) < 2:
            raise ConflictError(f"method {request.method!r} has no earlier version to go back to")
        order = request.order
        await activate(
            context,
            db,
            request.method,
            stack[-2],
            order.start,
            request.actor,
            order.reason,
            rollback=True,
        )
        return await versions.state(context, db, request.method)


async def activate(
    context: Calibrator,
    db: AsyncConnection,
    method: str,
    version: str,
    start: datetime | None,
    actor: str,
    reason: str,
    *,
    rollback: bool = False,
) -> None:
    """With no `start`: from now, or for all time if it is the method's first, so that no scan waits for ever."""
    now = context.clock.now()
    first = method not in (await versions.read_catalog(db)).activations
    start = start or (versions.ALL_TIME if first else now)
    record = {
        "method": method,
        "version": version,
        "start": start,
        "rollback": rollback,
        "reason": reason,
    }
    await db.execute(insert(activation).values(at=now, actor=actor, **record))
    since = (
        "for all time"
        if start == versions.ALL_TIME
        else f"from {start.isoformat(timespec='seconds')}"
    )
    action = "method.rollback" if rollback else "method.activate"
    await audit.record(context, db, actor, action, method, f"version {version} {since}: {reason}")
    if not first:
        # A span calibration holds only for the version that read the tanks.
        for instrument in (one for one in context.site.instruments if one.method == method):
            await standing.review(context, db, instrument.id)


class Broadcaster:
    """Tells the analyzers of each new catalog, also one that another calibrator made or that NATS was away for."""

    def __init__(self) -> None:
        self._told: Catalog | None = None

    async def tell_analyzers(self, context: Calibrator) -> None:
        async with context.transaction() as db:
            catalog = await versions.read_catalog(db)
        if not context.bus.connected:
            self._told = None
        elif catalog != self._told:
            await context.bus.broadcast(catalog)
            self._told = catalog
