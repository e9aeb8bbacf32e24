"""The report's sections on emissions, abatement and process runs."""

from collections.abc import Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

from fabtir.api.abatement import UnitPerformance
from fabtir.api.emissions import EmissionRow, Emissions, Total
from fabtir.api.runs import Factors
from fabtir_gateway.reports.document import (
    Bar,
    CellValue,
    Column,
    ReportChart,
    ReportTable,
    Section,
    expanded,
    listed,
    tonnes,
)

_COVERAGE, _MARKS = Column("Coverage", "percent"), Column("Marks", "marks")
_U = Column("± U (t)", "uncertainty")
_MASS = (
    *(Column(f"{part} (kg)", "number") for part in ("Measured", "Estimated", "Total")),
    Column("± U (kg)", "uncertainty"),
)
_CO2E = (Column("CO2e (t)", "number"), _U, _COVERAGE, _MARKS)
_CO2E_PARTS = (
    *(Column(f"{part} CO2e (t)", "number") for part in ("Measured", "Estimated")),
    *_CO2E,
)
_NO_GWP, _NO_READINGS = "no GWP", "No readings count here in this period."
_LABELS = {"hour": "%d %b %H:%M", "day": "%d %b", "month": "%b %Y"}


def gases(by_gas: Emissions, over_time: Emissions) -> Section:
    zone, unit = ZoneInfo(by_gas.timezone), over_time.group_by[0]
    ranked = sorted(by_gas.rows, key=_largest_first)
    rows = [
        [row.gas, *_mass(row), row.volume_m3, _NO_GWP if row.gwp is None else row.gwp, *_co2e(row)]
        for row in ranked
    ]
    columns = (
        Column("Gas", "words"),
        *_MASS,
        Column("Volume (m³)", "number"),
        Column("GWP", "exact"),
        *_CO2E,
    )
    periods = [
        _bar(_local(row.start, zone, _LABELS[unit]), row)
        for row in over_time.rows
        if row.co2e_kg is not None
    ]
    causes = list(by_gas.total.sigma_parts_kg)
    return Section(
        "Emissions by gas",
        [
            ReportChart(f"CO2e by {unit}, in tonnes", periods, over_time=True),
            ReportChart(
                "CO2e by gas, in tonnes",
                [_bar(row.gas or "", row) for row in ranked if row.gwp is not None],
            ),
            ReportTable(
                "gases",
                "Totals by gas",
                columns,
                rows,
                ["All gases", *[""] * 6, *_co2e(by_gas.total)],
                "",
                _NO_READINGS,
            ),
            ReportTable(
                "uncertainty",
                "Where the uncertainty comes from",
                (
                    Column("Gas", "words"),
                    *(Column(f"{cause.capitalize()} (kg)", "uncertainty") for cause in causes),
                    _MASS[-1],
                ),
                [
                    [
                        row.gas,
                        *(2 * row.sigma_parts_kg[cause] for cause in causes),
                        2 * row.sigma_kg,
                    ]
                    for row in ranked
                ],
                note="The parts add in quadrature. Noise averages down over time; the others do not.",
                if_empty=_NO_READINGS,
            ),
        ],
        [
            "Each molecule is counted once, where it leaves the building. U is two standard deviations (about 95 %)."
        ],
    )


def split_by(key: str, whole: Emissions, by_gas: Emissions, text: Sequence[str]) -> Section:
    """By month, stack or tool: in CO2e, and then gas by gas."""
    zone = ZoneInfo(whole.timezone)

    def label(row: EmissionRow) -> str:
        return (
            _local(row.start, zone, "%Y-%m")
            if key == "month"
            else getattr(row, key) or f"(no {key})"
        )

    first = Column(key.capitalize(), "words")
    summary = [[label(row), *_co2e_parts(row)] for row in whole.rows]
    ranked = sorted(by_gas.rows, key=lambda row: (label(row), _largest_first(row)))
    detail = [[label(row), row.gas, *_mass(row), *_co2e(row)] for row in ranked]
    bars = [_bar(label(row), row) for row in whole.rows if row.co2e_kg is not None]
    total = [f"All {key}s", *_co2e_parts(whole.total)]
    parts: list[ReportChart | ReportTable] = (
        [ReportChart(f"CO2e by {key}, in tonnes", bars)] if key != "month" and len(bars) > 1 else []
    )
    parts.append(
        ReportTable(
            f"{key}s", f"Totals by {key}", (first, *_CO2E_PARTS), summary, total, "", _NO_READINGS
        )
    )
    columns = (first, Column("Gas", "words"), *_MASS, *_CO2E)
    parts.append(
        ReportTable(
            f"{key}-gases", f"Totals by {key} and gas", columns, detail, if_empty=_NO_READINGS
        )
    )
    return Section(f"Emissions by {key}", parts, text)


def coverage(by_point: Emissions) -> ReportTable:
    hours = {
        "Measured": "measured_s",
        "of it suspect": "suspect_s",
        "Gaps": "gap_s",
        "of them invalid": "invalid_s",
    }
    hours["Silent"] = "silent_s"
    return ReportTable(
        "coverage",
        "Coverage by point",
        (
            Column("Point", "words"),
            *(Column(f"{title} (h)", "number") for title in hours),
            _COVERAGE,
            _MARKS,
        ),
        [
            [
                row.point,
                *(getattr(row, name) / 3600 for name in hours.values()),
                row.coverage,
                listed(row.marks),
            ]
            for row in by_point.rows
        ],
        note="Coverage counts from a point's first reading. Gaps are estimated; silence after the last reading is not.",
        if_empty=_NO_READINGS,
    )


def abatement(performance: Sequence[UnitPerformance]) -> Section:
    units = ReportTable(
        "abatement",
        "Uptime",
        (
            *(Column(title, "words") for title in ("Unit", "Inlet", "Outlet")),
            *(Column(title, "number") for title in ("Up (h)", "Down (h)")),
            *(Column(title, "percent") for title in ("Uptime", "DRE in CO2e")),
        ),
        [
            [
                *(u.abatement, ", ".join(u.inlet_points), ", ".join(u.outlet_points)),
                *(u.up_s / 3600, u.down_s / 3600, u.uptime, u.co2e_dre),
            ]
            for u in performance
        ],
        note="Uptime is over the time for which scans carried the unit's state.",
        if_empty="The site has no abatement unit.",
    )
    removal = ReportTable(
        "dre",
        "Destruction or removal efficiency (DRE)",
        (
            *(Column(title, "words") for title in ("Unit", "Gas")),
            *(Column(title, "number") for title in ("In (kg)", "Out (kg)", "Dilution")),
            *(Column("DRE (%)", "number"), Column("± U (points)", "uncertainty")),
            *(Column("Inlet coverage", "percent"), Column("Outlet coverage", "percent"), _MARKS),
        ),
        [
            [
                *(unit.abatement, gas.gas, gas.inlet_kg, gas.outlet_kg, gas.dilution),
                *(_percent(gas.dre), _percent(expanded(gas.sigma_dre))),
                *(gas.inlet_coverage, gas.outlet_coverage, listed(gas.marks)),
            ]
            for unit in performance
            for gas in unit.gases
            if gas.dre is not None
        ],
        note="DRE is 1 − out / in, by mass; negative if the unit makes the gas. One that hardly came in is left out.",
        if_empty="No gas was measured well enough at both the inlet and the outlet of a unit.",
    )
    return Section("Abatement", [units, removal])


def process_runs(factors: Factors) -> Section:
    names = (Column("Tool", "words"), Column("Recipe", "words"))
    u = Column("± U", "uncertainty")
    recipes = ReportTable(
        "recipes",
        "Fluorine balance by recipe",
        (
            *(*names, Column("Runs", "number"), Column("Runs used", "number"), _COVERAGE),
            *(Column("Fluorine out / in", "number"), u, _MARKS),
        ),
        [
            [
                *(row.tool, row.recipe, row.runs, row.runs_used, row.coverage),
                *(row.fluorine_balance, expanded(row.sigma_fluorine_balance), listed(row.marks)),
            ]
            for row in factors.rows
        ],
        note="FTIR cannot see F2, which shows as a shortfall.",
    )
    by_gas = ReportTable(
        "factors",
        "Utilization and by-product factors",
        (
            *(
                *names,
                Column("Gas", "words"),
                Column("Fed (kg)", "number"),
                Column("Emitted (kg)", "number"),
            ),
            *(Column("Factor"), Column("Value", "number"), u, _MARKS),
        ),
        [
            [
                row.tool,
                row.recipe,
                gas.gas,
                gas.feed_kg,
                gas.mass_kg,
                kind,
                value,
                expanded(sigma),
                listed(row.marks),
            ]
            for row in factors.rows
            for gas in row.gases
            for kind, value, sigma in (
                ("utilization", gas.utilization, gas.sigma_utilization),
                ("by-product", gas.by_product_factor, gas.sigma_by_product_factor),
            )
            if value is not None and (gas.feed_kg or value > 2 * (sigma or 0))
        ],
        note="Utilization is 1 − emitted / fed. A by-product factor is mass emitted over all fluorinated gas fed; "
        "one that is less than its U is left out.",
        if_empty="No run was watched for long enough to give a factor.",
    )
    return Section("Process runs", [recipes, by_gas], factors.notes)


def _largest_first(row: Total) -> tuple[bool, float]:
    return row.co2e_kg is None, -(row.co2e_kg or row.mass_kg)


def _mass(total: Total) -> list[CellValue]:
    return [total.measured_kg, total.estimated_kg, total.mass_kg, expanded(total.sigma_kg)]


def _co2e(total: Total) -> list[CellValue]:
    co2e = _NO_GWP if total.co2e_kg is None else tonnes(total.co2e_kg)
    return [co2e, tonnes(expanded(total.sigma_co2e_kg)), total.coverage, listed(total.marks)]


def _co2e_parts(total: Total) -> list[CellValue]:
    return [tonnes(total.measured_co2e_kg), tonnes(total.estimated_co2e_kg), *_co2e(total)]


def _bar(label: str, total: Total) -> Bar:
    parts = total.measured_co2e_kg, total.estimated_co2e_kg, expanded(total.sigma_co2e_kg)
    return Bar(label, *(tonnes(part) or 0 for part in parts))


def _percent(share: float | None) -> float | None:
    return None if share is None else 100 * share


def _local(time: datetime | None, zone: ZoneInfo, form: str) -> str:
    return format(time.astimezone(zone), form) if time else ""
