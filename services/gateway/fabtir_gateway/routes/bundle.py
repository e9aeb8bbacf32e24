"""A period as a bundle for `fabtir verify`."""

from typing import Annotated

from fastapi import APIRouter, Query
from fastapi.responses import StreamingResponse
from pydantic import Field

from fabtir.bodies import Question, Time
from fabtir.text.names import Ids
from fabtir_gateway.auth import Reader
from fabtir_gateway.context import GatewayDep
from fabtir_gateway.limits import check_period
from fabtir_gateway.periods import comparison
from fabtir_gateway.trace.export import start_export

router = APIRouter(tags=["scans"])

_ZIP = "application/zip"


class BundleQuery(Question):
    """The period and the points to export. With no point named, all are exported."""

    start: Time = Field(examples=["2026-03-01T00:00:00Z"])
    end: Time = Field(examples=["2026-03-02T00:00:00Z"])
    point: Ids = Field(default=[])


@router.get("/bundle", response_class=StreamingResponse, responses={200: {"content": {_ZIP: {}}}})
async def export_bundle(
    gateway: GatewayDep, caller: Reader, query: Annotated[BundleQuery, Query()]
) -> StreamingResponse:
    """Export a period's readings, archived scans, backgrounds and methods, streamed.

    The audit log keeps the bundle's digest.
    """
    check_period(query.start, query.end)
    await gateway.check_ids(point=query.point)
    closed = await comparison.closed_periods(gateway, query.start, query.end)
    pieces = await start_export(gateway, query.start, query.end, query.point, caller.name, closed)
    name = f"fabtir-{query.start:%Y%m%dT%H%M%SZ}.zip"
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return StreamingResponse(pieces, media_type=_ZIP, headers=headers)
