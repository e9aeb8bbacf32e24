"""The report's tables and charts of emissions, and of how much of the time was measured."""

from collections.abc import Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

from fabtir.api.emissions import EmissionRow, Emissions, Total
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
    bars = [_bar(row.gas or "", row) for row in ranked if row.gwp is not None]
    parts: list[ReportChart | ReportTable] = [
        _chart_over_time(over_time),
        ReportChart("CO2e by gas, in tonnes", bars),
        gas_table(ranked, by_gas.total),
        uncertainty_table(ranked, causes=list(by_gas.total.sigma_parts_kg)),
    ]
    text = (
        "Each molecule is counted once, where it leaves the building. "
        "U is two standard deviations (about 95 %)."
    )
    return Section("Emissions by gas", parts, [text])


def _chart_over_time(over_time: Emissions) -> ReportChart:
    zone = ZoneInfo(over_time.timezone)
    period = over_time.group_by[0]
    bars = [
        _bar(_local_time(row.start, zone, _BAR_TIME_FORMATS[period]), row)
        for row in over_time.rows
        if row.co2e_kg is not None
    ]
    return ReportChart(f"CO2e by {period}, in tonnes", bars, over_time=True)


def gas_table(ranked: Sequence[EmissionRow], total: Total) -> ReportTable:
    """Each gas's mass and CO2e, and the CO2e of all."""
    rows: list[TableRow] = []
    for row in ranked:
        gwp = NO_GWP if row.gwp is None else row.gwp
        rows.append([row.gas, *_mass(row), row.volume_m3, gwp, *_co2e(row)])
    # Different gases add up only as CO2e.
    unsummed = [*_MASS, Column("Volume (m³)", "number"), Column("GWP", "exact")]
    blanks = [""] * len(unsummed)
    return ReportTable(
        "gases",
        "Totals by gas",
        [GAS, *unsummed, *_CO2E],
        rows,
        total=["All gases", *blanks, *_co2e(total)],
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


def split_by(key: str, whole: Emissions, by_gas: Emissions, text: Sequence[str]) -> Section:
    """The section on each month, stack or tool: in CO2e, and then gas by gas."""
    zone = ZoneInfo(whole.timezone)
    key_column = Column(key.capitalize(), "words")

    def label(row: EmissionRow) -> str:
        if key == "month":
            return _local_time(row.start, zone, "%Y-%m")
        return getattr(row, key) or f"(no {key})"

    in_co2e = ReportTable(
        f"{key}s",
        f"Totals by {key}",
        [key_column, *_CO2E_PARTS, *_CO2E],
        [[label(row), *_co2e_parts(row), *_co2e(row)] for row in whole.rows],
        total=[f"All {key}s", *_co2e_parts(whole.total), *_co2e(whole.total)],
        if_empty=_NO_READINGS,
    )
    ranked = sorted(by_gas.rows, key=lambda row: (label(row), largest_first(row)))
    gas_by_gas = ReportTable(
        f"{key}-gases",
        f"Totals by {key} and gas",
        [key_column, GAS, *_MASS, *_CO2E],
        [[label(row), row.gas, *_mass(row), *_co2e(row)] for row in ranked],
        if_empty=_NO_READINGS,
    )
    parts: list[ReportChart | ReportTable] = [in_co2e, gas_by_gas]
    # The first section has the chart over time, and one bar alone compares nothing.
    bars = [_bar(label(row), row) for row in whole.rows if row.co2e_kg is not None]
    if key != "month" and len(bars) > 1:
        parts.insert(0, ReportChart(f"CO2e by {key}, in tonnes", bars))
    return Section(f"Emissions by {key}", parts, text)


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


def largest_first(row: Total) -> tuple[bool, float]:
    """A sort key: by CO2e, and after those the gases without a GWP, by mass."""
    return row.co2e_kg is None, -(row.co2e_kg or row.mass_kg)


def _bar(label: str, total: Total) -> Bar:
    return Bar(
        label,
        measured=tonnes(total.measured_co2e_kg) or 0,
        estimated=tonnes(total.estimated_co2e_kg) or 0,
        uncertainty=tonnes(expanded(total.sigma_co2e_kg)) or 0,
    )


def _local_time(time: datetime | None, zone: ZoneInfo, time_format: str) -> str:
    return format(time.astimezone(zone), time_format) if time else ""
