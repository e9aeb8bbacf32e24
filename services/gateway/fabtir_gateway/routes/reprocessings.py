"""Jobs that analyse archived scans again."""

from typing import Annotated

from fastapi import APIRouter, Path, Query
from pydantic import TypeAdapter
from sqlalchemy import text

from fabtir.api.reprocessing import Reprocessing, ReprocessingOrder
from fabtir.bodies import Page
from fabtir.bus import ask
from fabtir.errors import ConflictError, InputError, NotFoundError
from fabtir.messages.versions import ListMethods
from fabtir.text.wording import one_of
from fabtir_gateway.auth import Admin
from fabtir_gateway.context import Gateway, GatewayDep
from fabtir_gateway.paging import PageQuery, Serial
from fabtir_gateway.storage import audit
from fabtir_gateway.trace.reprocess import describe

router = APIRouter(prefix="/reprocessings", tags=["reprocessing"])

MAX_DAYS = 366
_POSITION = TypeAdapter[int](Serial)
_JobId = Annotated[int, Path(ge=1, lt=2**31)]


@router.post("", status_code=202)
async def start_reprocessing(
    gateway: GatewayDep, caller: Admin, order: ReprocessingOrder
) -> Reprocessing:
    """Give the period's archived samples a new revision, and keep the old. Jobs run in turn. Needs the admin scope."""
    if not 0 < (order.end - order.start).total_seconds() <= MAX_DAYS * 86400:
        raise InputError(
            f"end = {order.end.isoformat()} must be after start, by at most {MAX_DAYS} days"
        )
    await gateway.check_ids(
        **{kind: [id_] for kind in ("point", "instrument") if (id_ := getattr(order, kind))}
    )
    values = dict(order) | {
        "version": await _version(gateway, order),
        "actor": caller.name,
        "now": gateway.clock.now(),
    }
    insert = text("""
        INSERT INTO gateway.reprocessings
            (created_at, actor, reason, method, version, start_at, end_at, point, instrument)
        VALUES (:now, :actor, :reason, :method, :version, :start, :end, :point, :instrument) RETURNING *
    """)
    async with gateway.engine.begin() as connection:
        job = describe((await connection.execute(insert, values)).mappings().one())
        period = f"{job.start.isoformat()} to {job.end.isoformat()}"
        detail = f"job {job.id}: version {job.version}{' (forced)' if order.force else ''}, {period}: {job.reason}"
        await audit.record(connection, caller.name, "reprocess.start", job.method, detail)
    return job


@router.get("")
async def list_reprocessings(
    gateway: GatewayDep, query: Annotated[PageQuery, Query()]
) -> Page[Reprocessing]:
    """The newest first."""
    select = text(
        "SELECT * FROM gateway.reprocessings WHERE id < :before ORDER BY id DESC LIMIT :limit"
    )
    async with gateway.engine.connect() as connection:
        rows = await connection.execute(
            select, {"before": query.after(_POSITION) or 2**31 - 1, "limit": query.limit + 1}
        )
    return query.page([describe(row) for row in rows.mappings()], lambda job: job.id)


@router.get("/{job}")
async def get_reprocessing(gateway: GatewayDep, job: _JobId) -> Reprocessing:
    async with gateway.engine.connect() as connection:
        rows = await connection.execute(
            text("SELECT * FROM gateway.reprocessings WHERE id = :id"), {"id": job}
        )
    if row := rows.mappings().first():
        return describe(row)
    raise NotFoundError(f"there is no reprocessing job {job}")


@router.post("/{job}/cancel")
async def cancel_reprocessing(gateway: GatewayDep, caller: Admin, job: _JobId) -> Reprocessing:
    """The revisions made so far stay. A job that has ended is left as it is. Needs the admin scope."""
    update = text("""
        UPDATE gateway.reprocessings SET state = 'cancelled', finished_at = :now
        WHERE id = :id AND state IN ('queued', 'running') RETURNING method
    """)
    async with gateway.engine.begin() as connection:
        if method := await connection.scalar(update, {"id": job, "now": gateway.clock.now()}):
            await audit.record(connection, caller.name, "reprocess.cancel", method, f"job {job}")
    return await get_reprocessing(gateway, job)


async def _version(gateway: Gateway, order: ReprocessingOrder) -> str:
    """A version must be as fit for the past as activation demands that it be for the future."""
    methods = {method.id: method for method in (await ask(gateway.bus, ListMethods())).value.items}
    if order.method not in methods:
        raise NotFoundError(
            f"there is no method {order.method!r}; {one_of(order.method, list(methods))}"
        )
    method = methods[order.method]
    versions, version = (
        {each.version: each for each in method.versions},
        order.version or method.active_version or "",
    )
    if version not in versions:
        raise NotFoundError(
            f"method {method.id} has no version {version!r}; {one_of(version, list(versions))}"
        )
    if not (
        order.force
        or versions[version].validated
        or any(a.version == version for a in method.activations)
    ):
        raise ConflictError(
            f"version {version} has not passed validation; validate it, or force its use"
        )
    return version
