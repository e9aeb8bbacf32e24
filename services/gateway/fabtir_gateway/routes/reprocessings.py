"""Jobs that analyse archived scans again."""

from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import TypeAdapter

from fabtir.api.reprocessing import Reach, Reprocessing, ReprocessingChoice, ReprocessingOrder
from fabtir.bodies import Page
from fabtir.bus import ask
from fabtir.errors import ConflictError, NotFoundError
from fabtir.messages.versions import ListMethods, MethodState
from fabtir.text.wording import one_of
from fabtir_gateway.auth import Admin
from fabtir_gateway.context import Gateway, GatewayDep
from fabtir_gateway.limits import check_period
from fabtir_gateway.paging import PageQuery, Serial, SerialInPath
from fabtir_gateway.storage import audit, reprocessings
from fabtir_gateway.storage.statements import limit_statements
from fabtir_gateway.trace import reach
from fabtir_gateway.trace.reprocess import describe

router = APIRouter(prefix="/reprocessings", tags=["reprocessing"])

_POSITION = TypeAdapter[int](Serial)
_REACH_TIMEOUT_S = 100  # within what clients wait; a job itself takes as long as it needs


@router.post("", status_code=202)
async def start_reprocessing(
    gateway: GatewayDep, caller: Admin, order: ReprocessingOrder
) -> Reprocessing:
    """Give the period's samples a new revision, and keep the old.

    Jobs run in turn. Needs the admin scope.
    """
    version = await _version(gateway, order, force=order.force)
    now = gateway.clock.now()
    async with gateway.engine.begin() as connection:
        job = describe(await reprocessings.add(connection, order, version, caller.name, now))
        forced = " (forced)" if order.force else ""
        period = f"{job.start.isoformat()} to {job.end.isoformat()}"
        detail = f"job {job.id}: version {job.version}{forced}, {period}: {job.reason}"
        await audit.record(connection, caller.name, "reprocess.start", job.method, detail)
    return job


@router.get("")
async def list_reprocessings(
    gateway: GatewayDep, query: Annotated[PageQuery, Query()]
) -> Page[Reprocessing]:
    """List reprocessing jobs, the newest first."""
    async with gateway.engine.connect() as connection:
        jobs = await reprocessings.newest(connection, query.limit + 1, query.after(_POSITION))
    return query.page([describe(job) for job in jobs], lambda job: job.id)


@router.get("/reach")
async def get_reach(gateway: GatewayDep, choice: Annotated[ReprocessingChoice, Query()]) -> Reach:
    """What a job could change, and why not the rest. It goes through every reading."""
    version = await _version(gateway, choice, force=True)
    job = dict(choice) | {"version": version, "start_at": choice.start, "end_at": choice.end}
    async with gateway.query_slots, gateway.engine.connect() as connection:
        await limit_statements(connection, _REACH_TIMEOUT_S)
        return (await reach.survey(connection, gateway.site, job)).reach


@router.get("/{job}")
async def get_reprocessing(gateway: GatewayDep, job: SerialInPath) -> Reprocessing:
    """Get one job, with its progress."""
    async with gateway.engine.connect() as connection:
        return describe(await reprocessings.get(connection, job))


@router.post("/{job}/cancel")
async def cancel_reprocessing(
    gateway: GatewayDep, caller: Admin, job: SerialInPath
) -> Reprocessing:
    """Cancel a job. The revisions made so far stay.

    A job that has ended is left as it is. Needs the admin scope.
    """
    async with gateway.engine.begin() as connection:
        cancelled = await reprocessings.cancel(connection, job, gateway.clock.now())
        if cancelled is not None:
            detail = f"job {job}"
            await audit.record(
                connection, caller.name, "reprocess.cancel", cancelled.method, detail
            )
    return await get_reprocessing(gateway, job)


async def _version(gateway: Gateway, order: ReprocessingChoice, *, force: bool) -> str:
    """Check an order, and give the version to reprocess with: its own, or else the active one.

    It must be as fit for the past as activation demands that it be for the future.
    """
    check_period(order.start, order.end)
    await gateway.check_ids(
        point=[order.point] if order.point else [],
        instrument=[order.instrument] if order.instrument else [],
    )
    listing = (await ask(gateway.bus, ListMethods())).value
    methods = {method.id: method for method in listing.items}
    if order.method not in methods:
        hint = one_of(order.method, list(methods))
        raise NotFoundError(f"there is no method {order.method!r}; {hint}")
    method = methods[order.method]

    versions = {stored.version: stored for stored in method.versions}
    version = order.version or _active_version(method, order.instrument)
    if version not in versions:
        hint = one_of(version, list(versions))
        raise NotFoundError(f"method {method.id} has no version {version!r}; {hint}")

    owner = versions[version].instrument
    if owner not in (None, order.instrument):
        raise ConflictError(
            f"version {version} has the traits of {owner}, and can serve no other instrument; "
            f"give {owner} as the instrument"
        )

    was_activated = any(activation.version == version for activation in method.activations)
    if not (force or versions[version].validated or was_activated):
        raise ConflictError(
            f"version {version} has not passed validation; validate it, or force its use"
        )
    return version


def _active_version(method: MethodState, instrument: str | None) -> str:
    """The instrument's own version if it has one, so that no order drops its traits unawares."""
    if instrument is None and method.instrument_versions:
        raise ConflictError(
            f"method {method.id} has no one active version, as these instruments have their own: "
            f"{', '.join(method.instrument_versions)}; give the instrument, or the version"
        )
    return method.instrument_versions.get(instrument or "", method.active_version or "")
