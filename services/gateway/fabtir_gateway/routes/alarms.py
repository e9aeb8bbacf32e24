"""Alarms, and the lag and losses of the pipeline."""

from dataclasses import asdict, replace
from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import TypeAdapter

from fabtir.api.alarms import (
    Acknowledgement,
    Alarm,
    AlarmKind,
    ChannelTest,
    Delivery,
    Loss,
    Pipeline,
    Stage,
)
from fabtir.bodies import Page, Time
from fabtir.text.names import Id
from fabtir_gateway.alarms import sending, store
from fabtir_gateway.auth import Operator
from fabtir_gateway.context import GatewayDep
from fabtir_gateway.paging import PageQuery, Serial, SerialInPath
from fabtir_gateway.storage import audit, deliveries, pipeline

router = APIRouter(tags=["alarms"])

_POSITION = TypeAdapter[int](Serial)


class AlarmsQuery(PageQuery):
    """Which alarms to list."""

    active: bool | None = None
    acknowledged: bool | None = None
    kind: AlarmKind | None = None
    subject: Id | None = None
    start: Time | None = None
    """With `end`: those that were active at some time in this range."""
    end: Time | None = None


@router.get("/alarms")
async def list_alarms(gateway: GatewayDep, query: Annotated[AlarmsQuery, Query()]) -> Page[Alarm]:
    """List alarms, the newest first."""
    filters = query.model_dump(exclude={"limit", "cursor"})
    async with gateway.engine.connect() as connection:
        before = query.after(_POSITION)
        alarms = await store.find(connection, query.limit + 1, before=before, **filters)
    return query.page(alarms, lambda alarm: alarm.id)


@router.get("/alarms/{alarm}")
async def get_alarm(gateway: GatewayDep, alarm: SerialInPath) -> Alarm:
    """Get one alarm, active or cleared. Its `instrument` and `scan_id` lead to a scan of it."""
    async with gateway.engine.connect() as connection:
        return await store.get(connection, alarm)


@router.post("/alarms/{alarm}/acknowledge")
async def acknowledge_alarm(
    gateway: GatewayDep, caller: Operator, alarm: SerialInPath, body: Acknowledgement | None = None
) -> Alarm:
    """Say that someone has seen an alarm.

    That does not clear it. The audit log keeps who, and the note. Needs the operate scope.
    """
    note = body.note if body else ""
    async with gateway.engine.begin() as connection:
        return await store.acknowledge(gateway, connection, alarm, caller.name, note)


@router.get("/alarms/{alarm}/deliveries")
async def list_deliveries(gateway: GatewayDep, alarm: SerialInPath) -> Page[Delivery]:
    """What has become of an alarm's deliveries, in one page.

    Each has its state, attempts and last error. `webhook` is the id of any kind of channel.
    """
    async with gateway.engine.connect() as connection:
        await store.get(connection, alarm)  # refuses an alarm that does not exist
        return Page(items=await deliveries.of_alarm(connection, alarm))


@router.post("/channels/test")
async def test_channels(
    gateway: GatewayDep, caller: Operator, channel: Id | None = None
) -> Page[ChannelTest]:
    """Send a test message on one channel, or on all but the webhooks, and wait for the outcome.

    Needs the operate scope.
    """
    outcomes = await sending.send_tests(gateway.site, channel, caller.name, gateway.clock.now())
    sent = sum(outcome.error is None for outcome in outcomes)
    async with gateway.engine.begin() as connection:
        detail = f"{sent} of {len(outcomes)} sent"
        await audit.record(connection, caller.name, "channel.test", channel or "all", detail)
    return Page(items=outcomes)


@router.get("/pipeline")
async def get_pipeline(gateway: GatewayDep) -> Pipeline:
    """How far behind each stage is, and every scan or result that was lost."""
    async with gateway.engine.connect() as connection:
        stages = {row.stage: row for row in await pipeline.stages(connection)}
        losses = await pipeline.losses(connection)
    # Both streams feed the archive, and a client of 0.1.0 knows three stages.
    compact = stages.pop("compact", None)
    if compact and (full := stages.get("archive")):
        waiting = full.waiting + compact.waiting
        stages["archive"] = replace(full, waiting=waiting, lag_s=max(full.lag_s, compact.lag_s))
    return Pipeline(
        stages=[Stage.model_validate(asdict(stage)) for stage in stages.values()],
        losses=[Loss.model_validate(asdict(loss)) for loss in losses if loss.count > 0],
    )
