"""A document as a workbook or as CSV. Numbers keep all their digits; text is never a formula."""

import io
from collections.abc import Iterator
from dataclasses import replace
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
from fabtir.text.zones import Zone
from fabtir_gateway.reports.document import (
    CellValue,
    Column,
    ReportDocument,
    ReportTable,
    TableRow,
    raw_title,
)

# A sheet's rows, from the top.
_TITLE_ROW = 1
_STAMP_ROW = 2
_NOTE_ROW = 3
_HEADER_ROW = 4
_FIRST_BODY_ROW = 5

# Widths, in characters. A column is as wide as its widest cell and the margin, up to the most.
_TIME_WIDTH = 17
_NUMBER_WIDTH = 11
_MARGIN_WIDTH = 3
_MAX_WIDTH = 90

_FORMULA_STARTS = ("=", "+", "-", "@")
_TITLE_FONT = Font(bold=True, size=14)
_STAMP_FONT = Font(bold=True, color="B42318")
_NOTE_FONT = Font(italic=True, color="667085")
_HEADER_FONT = Font(bold=True, color="FFFFFF")
_HEADER_FILL = PatternFill("solid", fgColor="17375E")
_TOTAL_FONT = Font(bold=True)
_WRAPPED = Alignment(wrap_text=True, vertical="top", horizontal="left")
_TOP = Alignment(vertical="top")


def to_csv(document: ReportDocument, table_id: str | None = None) -> bytes:
    """Every table under its title; or one table alone, without its total, for a program to read."""
    tables = {table.id: _in_csv_order(table) for table in document.tables}
    lines: list[TableRow] = []
    if table_id is None:
        for table in tables.values():
            lines += _titled(table)
    elif table_id in tables:
        lines = _alone(tables[table_id], document)
    else:
        raise InputError(
            f"table = {table_id!r} is not in this report, which has: {', '.join(tables)}"
        )
    text = csv_lines(_in_local_time(line, document.zone) for line in lines)
    # Without the byte order mark, Excel reads the file in the local code page.
    return text.encode("utf-8-sig", errors="replace")


def _in_csv_order(table: ReportTable) -> ReportTable:
    order = sorted(range(len(table.columns)), key=lambda place: table.columns[place].last_in_csv)
    return replace(
        table,
        columns=[table.columns[place] for place in order],
        rows=[[row[place] for place in order] for row in table.rows],
        total=table.total and [table.total[place] for place in order],
    )


def _alone(table: ReportTable, document: ReportDocument) -> list[TableRow]:
    """A header and rows. With no title or summary, further columns must say what those would."""
    header = _csv_header(table)
    rows = [list(row) for row in table.rows]
    if table.counted:
        header.append("Counted")
        for row in rows:
            row.append(table.counted)
    if table.counted and document.filing_notes:
        header.append("Closed periods")
        for number, row in enumerate(rows):
            row.append("" if number else " ".join(document.filing_notes))
    return [header, *rows]


def _csv_header(table: ReportTable) -> list[str]:
    return [raw_title(column.title, column.style) for column in table.columns]


def _titled(table: ReportTable) -> Iterator[TableRow]:
    yield [table.title, table.counted] if table.counted else [table.title]
    yield _csv_header(table)
    yield from table.rows
    if not table.rows:
        yield [table.if_empty]
    if table.total:
        yield table.total
    if table.note:
        yield [table.note]
    yield []


def _in_local_time(line: TableRow, zone: Zone) -> list[CellValue]:
    return [value.astimezone(zone) if isinstance(value, datetime) else value for value in line]


def to_xlsx(document: ReportDocument) -> bytes:
    """A workbook with a sheet for each table."""
    book = Workbook()
    book.remove(book.worksheets[0])
    book.properties.creator = f"fabtir {document.version}"
    book.properties.title = document.title
    for table in document.tables:
        sheet = book.create_sheet(table.id)
        _fill(sheet, document, table)
        _set_up_page(sheet)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def _fill(sheet: Worksheet, document: ReportDocument, table: ReportTable) -> None:
    def put(row_number: int, column_number: int, value: CellValue) -> Cell:
        cell = sheet.cell(row_number, column_number)
        assert isinstance(cell, Cell)
        _set_value(cell, value, document.zone)
        return cell

    put(_TITLE_ROW, 1, table.heading).font = _TITLE_FONT
    put(_STAMP_ROW, 1, document.stamp).font = _STAMP_FONT
    put(_NOTE_ROW, 1, table.note).font = _NOTE_FONT

    body = list(table.rows)
    if table.total:
        body.append(table.total)
    total_row_number = _FIRST_BODY_ROW + len(table.rows)
    for column_number, column in enumerate(table.columns, 1):
        heading = put(_HEADER_ROW, column_number, column.title)
        heading.font = _HEADER_FONT
        heading.fill = _HEADER_FILL
        values = [row[column_number - 1] for row in body]
        for row_number, value in enumerate(values, _FIRST_BODY_ROW):
            cell = put(row_number, column_number, value)
            cell.number_format = _number_format(value, column)
            cell.alignment = _WRAPPED if column.style == "words" else _TOP
            if row_number == total_row_number:
                cell.font = _TOTAL_FONT
        widest = max(_width(value) for value in [column.title, *values])
        letter = get_column_letter(column_number)
        sheet.column_dimensions[letter].width = min(widest + _MARGIN_WIDTH, _MAX_WIDTH)
    if not body:
        put(_FIRST_BODY_ROW, 1, table.if_empty)


def _set_value(cell: Cell, value: CellValue, zone: Zone) -> None:
    if isinstance(value, str):
        cell.value = printable(value)  # XML has no control characters
        cell.data_type = "s"  # openpyxl takes text that starts with = for a formula
        cell.quotePrefix = value.startswith(_FORMULA_STARTS)
    elif isinstance(value, datetime):
        cell.value = value.astimezone(zone).replace(tzinfo=None)  # Excel has no time zones
    else:
        cell.value = value


def _set_up_page(sheet: Worksheet) -> None:
    """Print one page wide and any number high, and keep the header in sight."""
    sheet.page_setup.orientation = "landscape"
    sheet.page_setup.fitToHeight = 0
    sheet.sheet_properties.pageSetUpPr = PageSetupProperties(fitToPage=True)
    sheet.print_title_rows = f"{_HEADER_ROW}:{_HEADER_ROW}"
    sheet.freeze_panes = f"A{_FIRST_BODY_ROW}"


def _width(value: CellValue) -> int:
    if isinstance(value, str):
        return len(value)
    return _TIME_WIDTH if isinstance(value, datetime) else _NUMBER_WIDTH


def _number_format(value: CellValue, column: Column) -> str:
    if isinstance(value, datetime):
        return "yyyy-mm-dd hh:mm:ss"
    return "0.0%" if column.style == "percent" else "General"
