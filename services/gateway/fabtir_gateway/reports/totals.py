"""The report's tables and charts of emissions, and of how much of the time was measured."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date, datetime

from fabtir.api.emissions import EmissionRow, Emissions, Total
from fabtir.api.tables import ABATEMENT
from fabtir.text.zones import Zone
from fabtir_gateway.reports.document import (
    COVERAGE,
    GAS,
    MARKS,
    NO_GWP,
    Bar,
    CellValue,
    Column,
    ReportChart,
    ReportTable,
    Section,
    TableRow,
    expanded,
    listed,
    tonnes,
)
from fabtir_gateway.reports.page import number

_NO_READINGS = "No readings count here in this period."
_BAR_TIME_FORMATS = {"hour": "%d %b %H:%M", "day": "%d %b", "month": "%b %Y"}

# Each group of columns has a function of its name, below, that gives its cells.
_U_KG = Column("± U (kg)", "uncertainty")
_MASS = [
    Column("Measured (kg)", "number"),
    Column("Estimated (kg)", "number"),
    Column("Total (kg)", "number"),
    _U_KG,
]
_CO2E = [Column("CO2e (t)", "number"), Column("± U (t)", "uncertainty"), COVERAGE, MARKS]
_CO2E_PARTS = [Column("Measured CO2e (t)", "number"), Column("Estimated CO2e (t)", "number")]
_FLUORINATED = [
    Column("Fluorinated CO2e (t)", "number", last_in_csv=True),
    Column("± U fluorinated (t)", "uncertainty", last_in_csv=True),
]


def _fluorinated(total: Total) -> list[CellValue]:
    return [tonnes(total.fluorinated_co2e_kg), tonnes(expanded(total.sigma_fluorinated_co2e_kg))]


def _mass(total: Total) -> list[CellValue]:
    return [total.measured_kg, total.estimated_kg, total.mass_kg, expanded(total.sigma_kg)]


def _co2e(total: Total) -> list[CellValue]:
    co2e_t = NO_GWP if total.co2e_kg is None else tonnes(total.co2e_kg)
    return [co2e_t, tonnes(expanded(total.sigma_co2e_kg)), total.coverage, listed(total.marks)]


def _co2e_parts(total: Total) -> list[CellValue]:
    return [tonnes(total.measured_co2e_kg), tonnes(total.estimated_co2e_kg)]


def gases(by_gas: Emissions, over_time: Emissions) -> Section:
    """The section on the fab's total: over time, by gas, and by cause of uncertainty."""
    ranked = sorted(by_gas.rows, key=largest_first)
    counted = ABATEMENT[by_gas.boundary]
    bars = [_bar(row.gas or "", row) for row in ranked if row.gwp is not None]
    parts: list[ReportChart | ReportTable] = [
        _chart_over_time(over_time),
        ReportChart(f"CO2e by gas, {counted}, in tonnes", bars),
        replace(gas_table(ranked, by_gas.total), counted=counted),
        replace(uncertainty_table(ranked, list(by_gas.total.sigma_parts_kg)), counted=counted),
    ]
    text = (
        "Each molecule is counted once, where it leaves the building. "
        "U is two standard deviations (about 95 %)."
    )
    return Section("Emissions by gas", parts, [text])


def _chart_over_time(over_time: Emissions) -> ReportChart:
    zone = over_time.zone
    period = over_time.group_by[0]
    time_format = _BAR_TIME_FORMATS[period]
    chart = _chart(period, over_time, lambda row: _local_time(row.start, zone, time_format))
    return replace(chart, over_time=True)


def gas_table(ranked: Sequence[EmissionRow], total: Total) -> ReportTable:
    """Each gas's mass and CO2e, and the CO2e of all."""
    rows: list[TableRow] = []
    for row in ranked:
        gwp = NO_GWP if row.gwp is None else row.gwp
        rows.append([row.gas, *_mass(row), row.volume_m3, gwp, *_co2e(row)])
    # Different gases add up only as CO2e.
    unsummed = [*_MASS, Column("Volume (m³)", "number"), Column("GWP", "exact")]
    blanks = [""] * len(unsummed)
    fluorinated_t = tonnes(total.fluorinated_co2e_kg) or 0
    return ReportTable(
        "gases",
        "Totals by gas",
        [GAS, *unsummed, *_CO2E],
        rows,
        total=["All gases", *blanks, *_co2e(total)],
        note=f"The fluorinated gases come first. They alone give {number(fluorinated_t)} t CO2e.",
        if_empty=_NO_READINGS,
    )


def uncertainty_table(ranked: Sequence[EmissionRow], causes: Sequence[str]) -> ReportTable:
    """Each gas's uncertainty, by cause."""
    cause_columns = [Column(f"{cause.capitalize()} (kg)", "uncertainty") for cause in causes]
    rows: list[TableRow] = []
    for row in ranked:
        parts_kg = [expanded(row.sigma_parts_kg[cause]) for cause in causes]
        rows.append([row.gas, *parts_kg, expanded(row.sigma_kg)])
    return ReportTable(
        "uncertainty",
        "Where the uncertainty comes from",
        [GAS, *cause_columns, _U_KG],
        rows,
        note="The parts add in quadrature. Noise averages down over time; the others do not.",
        if_empty=_NO_READINGS,
    )


def split_by(
    key: str, whole: Emissions, by_gas: Emissions, suffix: str = ""
) -> list[ReportChart | ReportTable]:
    """Each month, stack or tool: in CO2e, and then gas by gas. `suffix` ends the tables' ids."""
    zone = whole.zone
    key_column = Column(key.capitalize(), "words")
    counted = ABATEMENT[whole.boundary]

    def label(row: EmissionRow) -> str:
        if key == "month":
            return _local_time(row.start, zone, "%Y-%m")
        return getattr(row, key) or f"(no {key})"

    def figures(total: Total) -> list[CellValue]:
        return [*_fluorinated(total), *_co2e_parts(total), *_co2e(total)]

    in_co2e = ReportTable(
        f"{key}s{suffix}",
        f"Totals by {key}",
        [key_column, *_FLUORINATED, *_CO2E_PARTS, *_CO2E],
        [[label(row), *figures(row)] for row in whole.rows],
        total=[f"All {key}s", *figures(whole.total)],
        note="The columns that do not say fluorinated are of all gases.",
        if_empty=_NO_READINGS,
        counted=counted,
    )
    ranked = sorted(by_gas.rows, key=lambda row: (label(row), largest_first(row)))
    gas_by_gas = ReportTable(
        f"{key}-gases{suffix}",
        f"Totals by {key} and gas",
        [key_column, GAS, *_MASS, *_CO2E],
        [[label(row), row.gas, *_mass(row), *_co2e(row)] for row in ranked],
        if_empty=_NO_READINGS,
        counted=counted,
    )
    chart = _chart(key, whole, label)
    # The first section has the chart over time, and one bar alone compares nothing.
    if key == "month" or len(chart.bars) <= 1:
        return [in_co2e, gas_by_gas]
    return [chart, in_co2e, gas_by_gas]


def months_by_tool(answer: Emissions) -> ReportTable:
    """The fluorinated CO2e of an answer by month and tool: a row for each tool and year."""
    zone = answer.zone
    cells: dict[tuple[str | None, int], dict[int, float]] = {}  # by tool and year, then by month
    for row in answer.rows:
        start = row.start or answer.start
        middle = (start + ((row.end or answer.end) - start) / 2).astimezone(zone)
        own = cells.setdefault((row.tool, middle.year), {})
        own[middle.month] = own.get(middle.month, 0) + (tonnes(row.fluorinated_co2e_kg) or 0)
    months = sorted({month for own in cells.values() for month in own})

    rows: list[TableRow] = []
    for tool, year in sorted(cells, key=lambda key: (key[0] is None, key[0] or "", key[1])):
        own = cells[tool, year]
        rows.append([tool or "(no tool)", str(year), *map(own.get, months), sum(own.values())])
    sums = [sum(own.get(month, 0) for own in cells.values()) for month in months]
    month_columns = [Column(f"{date(2000, month, 1):%b}", "number") for month in months]
    return ReportTable(
        "month-tools",
        "Fluorinated CO2e by month and tool, in tonnes",
        [Column("Tool", "words"), Column("Year"), *month_columns, Column("Total", "number")],
        rows,
        total=["The fab", "", *sums, tonnes(answer.total.fluorinated_co2e_kg)],
        note="The rows add up to the fab. (no tool) is gas that can be put down to no one tool.",
        if_empty=_NO_READINGS,
        counted=ABATEMENT[answer.boundary],
    )


def coverage(by_point: Emissions) -> ReportTable:
    """How each point's hours divide into measured time, gaps and silence."""
    columns = [
        Column("Point", "words"),
        Column("Measured (h)", "number"),
        Column("of it suspect (h)", "number"),
        Column("Gaps (h)", "number"),
        Column("of them invalid (h)", "number"),
        Column("Silent (h)", "number"),
        COVERAGE,
        MARKS,
        Column("Gaps unaccounted for (h)", "number"),
    ]
    rows: list[TableRow] = [
        [
            row.point,
            row.measured_s / 3600,
            row.suspect_s / 3600,
            row.gap_s / 3600,
            row.invalid_s / 3600,
            row.silent_s / 3600,
            row.coverage,
            listed(row.marks),
            row.unaccounted_s / 3600,
        ]
        for row in by_point.rows
    ]
    note = (
        "Coverage counts from a point's first reading. "
        "Gaps are estimated, but for those unaccounted for; silence is only from points upstream."
    )
    return ReportTable(
        "coverage", "Coverage by point", columns, rows, note=note, if_empty=_NO_READINGS
    )


def largest_first(row: Total) -> tuple[bool, bool, float]:
    """A sort key: the fluorinated gases by CO2e, then the others, then those without a GWP."""
    return row.co2e_kg is None, not row.fluorinated_co2e_kg, -(row.co2e_kg or row.mass_kg)


def _bar(label: str, total: Total) -> Bar:
    return Bar(
        label,
        measured=tonnes(total.measured_co2e_kg) or 0,
        estimated=tonnes(total.estimated_co2e_kg) or 0,
        uncertainty=tonnes(expanded(total.sigma_co2e_kg)) or 0,
    )


def _chart(key: str, answer: Emissions, label: Callable[[EmissionRow], str]) -> ReportChart:
    """A bar for each row: of its fluorinated gases, unless the answer has none."""
    rows = [row for row in answer.rows if row.co2e_kg is not None]
    title = f"CO2e by {key}, {ABATEMENT[answer.boundary]}, in tonnes"
    if not answer.total.fluorinated_co2e_kg:
        return ReportChart(title, [_bar(label(row), row) for row in rows])
    bars = []
    for row in rows:
        estimated_t = tonnes(row.estimated_fluorinated_co2e_kg) or 0
        measured_t = (tonnes(row.fluorinated_co2e_kg) or 0) - estimated_t
        uncertainty_t = tonnes(expanded(row.sigma_fluorinated_co2e_kg)) or 0
        bars.append(Bar(label(row), measured_t, estimated_t, uncertainty_t))
    return ReportChart(f"Fluorinated {title}", bars)


def _local_time(time: datetime | None, zone: Zone, time_format: str) -> str:
    return format(time.astimezone(zone), time_format) if time else ""
