"""Alarms, and the lag and losses of the pipeline."""

from typing import Annotated

from fastapi import APIRouter, Path, Query
from pydantic import TypeAdapter
from sqlalchemy import text

from fabtir.api.alarms import Acknowledgement, Alarm, AlarmKind, Delivery, Pipeline
from fabtir.bodies import Page, Time
from fabtir.text.names import Id
from fabtir_gateway.alarms import store
from fabtir_gateway.auth import Operator
from fabtir_gateway.context import GatewayDep
from fabtir_gateway.paging import PageQuery, Serial

router = APIRouter(tags=["alarms"])

_POSITION = TypeAdapter[int](Serial)
_AlarmId = Annotated[int, Path(ge=1, lt=2**31)]


class AlarmsQuery(PageQuery):
    active: bool | None = None
    acknowledged: bool | None = None
    kind: AlarmKind | None = None
    subject: Id | None = None
    start: Time | None = None
    """With `end`: those that were active at some time in this range."""
    end: Time | None = None


@router.get("/alarms")
async def list_alarms(gateway: GatewayDep, query: Annotated[AlarmsQuery, Query()]) -> Page[Alarm]:
    """The newest first."""
    filters = query.model_dump(exclude={"limit", "cursor"})
    async with gateway.engine.connect() as connection:
        found = await store.find(
            connection, query.limit + 1, before=query.after(_POSITION), **filters
        )
    return query.page(found, lambda alarm: alarm.id)


@router.get("/alarms/{alarm}")
async def get_alarm(gateway: GatewayDep, alarm: _AlarmId) -> Alarm:
    async with gateway.engine.connect() as connection:
        return await store.get(connection, alarm)


@router.post("/alarms/{alarm}/acknowledge")
async def acknowledge_alarm(
    gateway: GatewayDep, caller: Operator, alarm: _AlarmId, body: Acknowledgement | None = None
) -> Alarm:
    """Say that someone has seen it. The audit log keeps who, and the note. Needs the operate scope."""
    async with gateway.engine.begin() as connection:
        return await store.acknowledge(
            gateway, connection, alarm, caller.name, body.note if body else ""
        )


@router.get("/alarms/{alarm}/deliveries")
async def list_deliveries(gateway: GatewayDep, alarm: _AlarmId) -> Page[Delivery]:
    """What has become of its webhooks, in one page."""
    async with gateway.engine.connect() as connection:
        await store.get(connection, alarm)
        select = text("SELECT * FROM gateway.deliveries WHERE alarm = :alarm ORDER BY number")
        rows = (await connection.execute(select, {"alarm": alarm})).mappings()
    return Page(items=[Delivery.model_validate(dict(row)) for row in rows])


@router.get("/pipeline")
async def get_pipeline(gateway: GatewayDep) -> Pipeline:
    """How far behind each stage is, and every scan or result that was lost."""
    queries = {
        "stages": "SELECT * FROM gateway.pipeline ORDER BY stage DESC",
        "losses": "SELECT * FROM gateway.losses WHERE count > 0 ORDER BY cause, subject",
    }
    async with gateway.engine.connect() as connection:
        found = {
            name: (await connection.execute(text(query))).mappings()
            for name, query in queries.items()
        }
    return Pipeline.model_validate(
        {name: [dict(row) for row in rows] for name, rows in found.items()}
    )
