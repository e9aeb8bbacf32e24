"""A document as a workbook or as CSV. Numbers keep all their digits, and text is never a formula."""

import io
from collections.abc import Iterator, Sequence
from datetime import datetime

from openpyxl import Workbook
from openpyxl.cell import Cell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.properties import PageSetupProperties
from openpyxl.worksheet.worksheet import Worksheet

from fabtir.errors import InputError
from fabtir.text.spreadsheet import csv_lines
from fabtir.text.wording import printable
from fabtir_gateway.reports.document import CellValue, Column, ReportDocument, ReportTable

_HEADER_ROW = 4
_WIDEST = 90
_BOLD = Font(bold=True)
_WRAPPED = Alignment(wrap_text=True, vertical="top", horizontal="left")
_TOP = Alignment(vertical="top")


def to_csv(document: ReportDocument, table_id: str | None = None) -> bytes:
    """Every table under its title; or one table alone, without its total, for a program to read."""
    tables = {table.id: table for table in document.tables}
    if table_id is None:
        lines = [line for table in tables.values() for line in _titled(table)]
    elif table_id in tables:
        lines = [_csv_header(tables[table_id]), *tables[table_id].rows]
    else:
        raise InputError(
            f"table = {table_id!r} is not in this report, which has: {', '.join(tables)}"
        )
    local = (
        [v.astimezone(document.zone) if isinstance(v, datetime) else v for v in line]
        for line in lines
    )
    # Without the mark, Excel reads the file in the local code page.
    return csv_lines(local).encode("utf-8-sig", errors="replace")


def _csv_header(table: ReportTable) -> list[str]:
    return [column.title + " (fraction)" * (column.style == "percent") for column in table.columns]


def _titled(table: ReportTable) -> Iterator[Sequence[CellValue]]:
    yield from ([table.title], _csv_header(table), *(table.rows or [[table.if_empty]]))
    yield from filter(None, (table.total, table.note and [table.note]))
    yield []


def to_xlsx(document: ReportDocument) -> bytes:
    book = Workbook()
    book.remove(book.worksheets[0])
    book.properties.creator, book.properties.title = f"fabtir {document.version}", document.title
    for table in document.tables:
        _fill(book.create_sheet(table.id), document, table)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def _fill(sheet: Worksheet, document: ReportDocument, table: ReportTable) -> None:
    def put(row: int, column: int, value: CellValue) -> Cell:
        cell = sheet.cell(row, column)
        assert isinstance(cell, Cell)
        if isinstance(value, str):
            cell.value = printable(value)  # XML has no control characters
            cell.data_type, cell.quotePrefix = "s", value.startswith(("=", "+", "-", "@"))
        else:
            cell.value = (
                value.astimezone(document.zone).replace(tzinfo=None)
                if isinstance(value, datetime)
                else value
            )
        return cell

    put(1, 1, table.title).font = Font(bold=True, size=14)
    put(2, 1, document.stamp).font = Font(bold=True, color="B42318")
    put(3, 1, table.note).font = Font(italic=True, color="667085")
    body = [*table.rows, *filter(None, [table.total])]
    for index, column in enumerate(table.columns, 1):
        heading = put(_HEADER_ROW, index, column.title)
        heading.font, heading.fill = (
            Font(bold=True, color="FFFFFF"),
            PatternFill("solid", fgColor="17375E"),
        )
        values = [row[index - 1] for row in body]
        for row, value in enumerate(values, _HEADER_ROW + 1):
            cell = put(row, index, value)
            cell.number_format = _number_format(value, column)
            cell.alignment = _WRAPPED if column.style == "words" else _TOP
            if row > _HEADER_ROW + len(table.rows):
                cell.font = _BOLD
        widths = [
            len(value) if isinstance(value, str) else 17 if isinstance(value, datetime) else 11
            for value in values
        ]
        sheet.column_dimensions[get_column_letter(index)].width = min(
            max([len(column.title), *widths]) + 3, _WIDEST
        )
    if not body:
        put(_HEADER_ROW + 1, 1, table.if_empty)
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
    sheet.sheet_properties.pageSetUpPr = PageSetupProperties(fitToPage=True)
    sheet.print_title_rows = f"{_HEADER_ROW}:{_HEADER_ROW}"
    sheet.freeze_panes = f"A{_HEADER_ROW + 1}"


def _number_format(value: CellValue, column: Column) -> str:
    if isinstance(value, datetime):
        return "yyyy-mm-dd hh:mm:ss"
    return "0.0%" if column.style == "percent" else "General"
