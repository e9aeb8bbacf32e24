"""A report's table of the corrections that reach into its period."""

from datetime import datetime

from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir_gateway.reports.document import Column, ReportTable, TableRow
from fabtir_gateway.reports.records import MAX_LISTED
from fabtir_gateway.storage import corrections

_COLUMNS = [
    Column("No.", "number"),
    Column("Point", "words"),
    Column("From"),
    Column("To"),
    Column("Correction", "words"),
    Column("Reason", "words"),
    Column("By", "words"),
    Column("Made"),
    Column("State", "words"),
]


async def corrections_table(
    connection: AsyncConnection, start: datetime, end: datetime
) -> ReportTable:
    """The corrections and their undoings, the oldest first."""
    newest_first = await corrections.find(connection, start, end, limit=MAX_LISTED)
    rows: list[TableRow] = [
        [
            each.id,
            each.point,
            each.start,
            each.end,
            each.summary,
            each.reason,
            each.author,
            each.made_at,
            f"undone by {each.undone_by}" if each.undone_by else "in force",
        ]
        for each in reversed(newest_first)
    ]
    note = "The figures of this report include those that are in force."
    if len(rows) == MAX_LISTED:
        note += f" Only the latest {MAX_LISTED:,} are listed."
    title = "Corrections of flow and scale, withdrawals and idle times"
    return ReportTable("correction-log", title, _COLUMNS, rows, note=note)
