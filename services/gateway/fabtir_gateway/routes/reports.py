"""The emissions and QA report, and the stack-test worksheet."""

import asyncio
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Response

from fabtir.api.reports import ReportFormat, ReportQuery, StackTest, Worksheet
from fabtir.errors import InputError
from fabtir_gateway.context import GatewayDep
from fabtir_gateway.reports import page
from fabtir_gateway.reports.document import ReportDocument
from fabtir_gateway.reports.emissions import emissions_report
from fabtir_gateway.reports.stack_test import worksheet
from fabtir_gateway.reports.worksheet import worksheet_document

router = APIRouter(tags=["reports"])

_MEDIA_TYPES = {
    "html": "text/html",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    "csv": "text/csv",
}
_FILES: dict[int | str, dict[str, Any]] = {
    200: {"content": {kind: {} for kind in _MEDIA_TYPES.values()}}
}


@router.get("/report", response_class=Response, responses=_FILES)
async def get_report(gateway: GatewayDep, query: Annotated[ReportQuery, Query()]) -> Response:
    """Totals, abatement, checks, invalid periods and alarms, as a page that is ready to print, a workbook or CSV."""
    if query.table and query.format != "csv":
        raise InputError("table chooses a part of the CSV form; give format=csv with it")
    return await asyncio.to_thread(
        _file, await emissions_report(gateway, query), query.format, query.table
    )


@router.post("/stack-test", response_model=Worksheet, responses=_FILES)
async def work_out_stack_test(
    gateway: GatewayDep, test: StackTest, format: Literal["json"] | ReportFormat = "json"
) -> Worksheet | Response:
    """Equations I-17 to I-22 of 40 CFR 98.93(i), from the stored readings. Nothing is stored.

    The algebra is recalled, and the software certifies nothing.
    """
    sheet = await worksheet(gateway, test)
    return (
        sheet
        if format == "json"
        else await asyncio.to_thread(_file, worksheet_document(gateway, sheet), format)
    )


def _file(document: ReportDocument, format: ReportFormat, table: str | None = None) -> Response:
    from fabtir_gateway.reports import sheets  # openpyxl would slow the gateway's start

    if format == "csv":
        content = sheets.to_csv(document, table)
    else:
        content = page.to_html(document) if format == "html" else sheets.to_xlsx(document)
    start, end = (time.astimezone(document.zone).date() for time in (document.start, document.end))
    name = "-".join(filter(None, ("fabtir", document.name, table, f"{start}-to-{end}")))
    headers = {
        "Content-Disposition": f'{"inline" if format == "html" else "attachment"}; filename="{name}.{format}"',
        "Content-Security-Policy": page.POLICY,
        "X-Content-Type-Options": "nosniff",
    }
    return Response(content, media_type=_MEDIA_TYPES[format], headers=headers)
