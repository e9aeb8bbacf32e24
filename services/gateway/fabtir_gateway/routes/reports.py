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
from fabtir_gateway.routes.ranges import AskedRange

router = APIRouter(tags=["reports"])

_MEDIA_TYPES = {
    "html": "text/html",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    "csv": "text/csv",
}
_FILES: dict[int | str, dict[str, Any]] = {
    200: {"content": {kind: {} for kind in _MEDIA_TYPES.values()}}
}


class ReportRequest(AskedRange, ReportQuery):
    """The range, the rules and the format of a report."""


@router.get("/report", response_class=Response, responses=_FILES)
async def get_report(gateway: GatewayDep, asked: Annotated[ReportRequest, Query()]) -> Response:
    """Report a period's totals, abatement, checks, invalid periods and alarms.

    It comes as a page that is ready to print, as a workbook, or as CSV.
    """
    query = asked.as_query(ReportQuery, gateway)
    if query.table and query.format != "csv":
        raise InputError("table chooses a part of the CSV form; give format=csv with it")
    document = await emissions_report(gateway, query)
    return await asyncio.to_thread(_file, document, query.format, query.table)


@router.post("/stack-test", response_model=Worksheet, responses=_FILES)
async def work_out_stack_test(
    gateway: GatewayDep, test: StackTest, format: Literal["json"] | ReportFormat = "json"
) -> Worksheet | Response:
    """Equations I-17 to I-22 of 40 CFR 98.93(i), from the stored readings. Nothing is stored.

    The algebra is recalled, and the software certifies nothing.
    """
    sheet = await worksheet(gateway, test)
    if format == "json":
        return sheet
    return await asyncio.to_thread(_file, worksheet_document(gateway, sheet), format)


def _file(document: ReportDocument, format: ReportFormat, table: str | None = None) -> Response:
    """A document as a page to show, or as a file to download."""
    from fabtir_gateway.reports import sheets  # openpyxl would slow the gateway's start

    if format == "csv":
        content = sheets.to_csv(document, table)
    elif format == "html":
        content = page.to_html(document)
    else:
        content = sheets.to_xlsx(document)
    disposition = "inline" if format == "html" else "attachment"
    headers = {
        "Content-Disposition": f'{disposition}; filename="{_file_stem(document, table)}.{format}"',
        "Content-Security-Policy": page.POLICY,
        "X-Content-Type-Options": "nosniff",
    }
    return Response(content, media_type=_MEDIA_TYPES[format], headers=headers)


def _file_stem(document: ReportDocument, table: str | None) -> str:
    start = document.start.astimezone(document.zone).date()
    end = document.end.astimezone(document.zone).date()
    name = f"{document.name}-{table}" if table else document.name
    return f"fabtir-{name}-{start}-to-{end}"
