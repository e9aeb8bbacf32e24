"""The report's section on the closed periods that its range touches."""

from collections.abc import Sequence

from fabtir.api.closed import ClosedPeriod, FiledAndPresent
from fabtir.api.tables import ABATEMENT
from fabtir_gateway.reports.document import (
    CellValue,
    Column,
    ReportTable,
    Section,
    TableRow,
    tonnes,
)

_PERIOD = Column("Period")
_FIGURES = [
    Column("Fluorinated, filed (t CO2e)", "exact"),
    Column("Fluorinated, now (t CO2e)", "exact"),
    Column("All gases, filed (t CO2e)", "exact"),
    Column("All gases, now (t CO2e)", "exact"),
]
_MASSES = [
    Column("Filed (kg)", "exact"),
    Column("Now (kg)", "exact"),
    Column("Measured, filed (kg)", "exact"),
    Column("Measured, now (kg)", "exact"),
]
_TEXT = "These figures are of the whole fab and of each whole period, by the rules of its filing."


def filings_section(periods: Sequence[ClosedPeriod]) -> Section:
    """Each period as filed and now, and for those that have changed, what moved and why."""
    tables = [_periods_table(periods)]
    if any(closed.moved for closed in periods):
        tables += [_causes_table(periods), _moved_table(periods)]
    return Section("Closed periods", tables, [_TEXT])


def _figures(figures: FiledAndPresent) -> list[CellValue]:
    return [
        tonnes(figures.filed_fluorinated_co2e_kg),
        tonnes(figures.present_fluorinated_co2e_kg),
        tonnes(figures.filed_co2e_kg),
        tonnes(figures.present_co2e_kg),
    ]


def _periods_table(periods: Sequence[ClosedPeriod]) -> ReportTable:
    columns = [_PERIOD, Column("State"), *_FIGURES, Column("GWPs"), Column("Filing", "number")]
    columns += [Column("Filed at"), Column("By", "words")]
    rows: list[TableRow] = []
    for closed in periods:
        filing: TableRow = [closed.gwp_set, closed.filing, closed.filed_at, closed.filed_by]
        rows.append([closed.period, closed.state, *_figures(closed), *filing])
    return ReportTable("filings", "As filed and now", columns, rows, counted=ABATEMENT["fab"])


def _causes_table(periods: Sequence[ClosedPeriod]) -> ReportTable:
    rows: list[TableRow] = []
    for closed in periods:
        rows += [[closed.period, cause.text] for cause in closed.causes]
    return ReportTable("filing-causes", "Causes", [_PERIOD, Column("Cause", "words")], rows)


def _moved_table(periods: Sequence[ClosedPeriod]) -> ReportTable:
    columns = [_PERIOD, Column("By", "words"), Column("Name", "words"), *_FIGURES[:2], *_MASSES]
    rows: list[TableRow] = []
    for closed in periods:
        for moved in closed.moved:
            masses: TableRow = moved.masses_kg() if moved.by == "gas" else [""] * len(_MASSES)
            by = moved.by.replace("_", " ")
            rows.append([closed.period, by, moved.name, *_figures(moved)[:2], *masses])
    note = "Gases, months and stacks are after abatement. A point is as measured there."
    return ReportTable("filing-changes", "Figures that have moved", columns, rows, note=note)
