"""Corrections of the past."""

import asyncio
from typing import Annotated

from fastapi import APIRouter, Query, Request
from pydantic import Field, TypeAdapter

from fabtir.api.corrections import (
    CorrectedRange,
    Correction,
    CorrectionEffect,
    CorrectionOrder,
    Retaking,
    Undoing,
)
from fabtir.bodies import Page, Time
from fabtir.config.tomlfile import validate
from fabtir.flow import FlowConditions
from fabtir.formats.flow_table import read_flow_table
from fabtir.formats.hints import Hints
from fabtir.text.names import Id
from fabtir_gateway.auth import Operator
from fabtir_gateway.context import GatewayDep
from fabtir_gateway.corrections import changes, orders, retaking
from fabtir_gateway.paging import PageQuery, Serial, SerialInPath
from fabtir_gateway.routes.runs import CsvQuery
from fabtir_gateway.storage import corrections

router = APIRouter(prefix="/corrections", tags=["corrections"])

_POSITION = TypeAdapter[int](Serial)
_CSV_BODY = {
    "schema": {"type": "string"},
    "example": "time,flow (slm)\n2026-03-01 08:00,1020\n2026-03-01 09:00,985\n",
}


class CorrectionsQuery(PageQuery):
    """Which corrections to list."""

    start: Time | None = None
    """A correction is in the range if any of its time is."""
    end: Time | None = None
    point: list[Id] = Field(default=[], max_length=1000)


class FlowTableQuery(FlowConditions, CsvQuery, CorrectedRange):
    """Where and when a table's flows apply, and what the table itself leaves open."""


@router.get("")
async def list_corrections(
    gateway: GatewayDep, query: Annotated[CorrectionsQuery, Query()]
) -> Page[Correction]:
    """Corrections and their undoings, the newest first."""
    await gateway.check_ids(point=query.point)
    before = query.after(_POSITION)
    async with gateway.engine.connect() as connection:
        found = await corrections.find(
            connection, query.start, query.end, query.point, before=before, limit=query.limit + 1
        )
    return query.page(found, lambda correction: correction.id)


@router.post("")
async def make_correction(
    gateway: GatewayDep, caller: Operator, order: CorrectionOrder
) -> CorrectionEffect:
    """Correct a flow or a scale, withdraw readings, or mark a time as idle.

    It answers once every total has the correction, which for a year takes minutes. Needs the
    operate scope, as a dry run does.
    """
    new = await orders.of_order(gateway, order, caller.name)
    return await changes.make(gateway, new, dry_run=order.dry_run)


@router.post(
    "/flow-table",
    openapi_extra={"requestBody": {"required": True, "content": {"text/csv": _CSV_BODY}}},
)
async def correct_flow_from_table(
    gateway: GatewayDep,
    caller: Operator,
    query: Annotated[FlowTableQuery, Query()],
    request: Request,
) -> CorrectionEffect:
    """Correct flows from a CSV table of measured ones, which is the body.

    Times without a zone are the site's. Needs the operate scope.
    """
    conditions = FlowConditions(**query.model_dump(include=set(FlowConditions.model_fields)))
    hints = validate(Hints, query.model_dump(include=set(CsvQuery.model_fields)), "the query")
    zone = gateway.history.zone
    steps = await asyncio.to_thread(read_flow_table, await request.body(), zone, conditions, hints)
    new = await orders.of_table(gateway, query, steps, caller.name)
    return await changes.make(gateway, new, dry_run=query.dry_run)


@router.post("/{correction_id}/undo")
async def undo_correction(
    gateway: GatewayDep, caller: Operator, correction_id: SerialInPath, undoing: Undoing
) -> CorrectionEffect:
    """Take a correction out of force, by a new record. Needs the operate scope."""
    new = await orders.of_undoing(gateway, correction_id, undoing.reason, caller.name)
    return await changes.make(gateway, new, dry_run=undoing.dry_run)


@router.post("/{correction_id}/retake", status_code=202)
async def retake_input(
    gateway: GatewayDep, caller: Operator, correction_id: SerialInPath, order: Retaking
) -> Correction:
    """Have the files or rows of a withdrawal read again, with today's site file.

    Needs the operate scope.
    """
    return await retaking.retake(gateway, correction_id, order.reason, caller.name)
