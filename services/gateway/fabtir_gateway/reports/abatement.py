"""The report's section on abatement."""

from collections.abc import Sequence

from fabtir.api.abatement import UnitPerformance
from fabtir_gateway.reports.document import (
    GAS,
    MARKS,
    Column,
    ReportTable,
    Section,
    TableRow,
    expanded,
    listed,
)

_UNIT = Column("Unit", "words")


def abatement_section(units: Sequence[UnitPerformance]) -> Section:
    """Each unit's uptime, and how much of each gas it removed."""
    return Section("Abatement", [_uptime_table(units), removal_table(units)])


def _uptime_table(units: Sequence[UnitPerformance]) -> ReportTable:
    columns = [
        _UNIT,
        Column("Inlet", "words"),
        Column("Outlet", "words"),
        Column("Up (h)", "number"),
        Column("Down (h)", "number"),
        Column("Uptime", "percent"),
        Column("DRE in CO2e", "percent"),
    ]
    rows: list[TableRow] = [
        [
            unit.abatement,
            ", ".join(unit.inlet_points),
            ", ".join(unit.outlet_points),
            unit.up_s / 3600,
            unit.down_s / 3600,
            unit.uptime,
            unit.co2e_dre,
        ]
        for unit in units
    ]
    return ReportTable(
        "abatement",
        "Uptime",
        columns,
        rows,
        note="Uptime is over the time for which scans carried the unit's state.",
        if_empty="The site has no abatement unit.",
    )


def removal_table(units: Sequence[UnitPerformance]) -> ReportTable:
    """Each unit's DRE and dilution, by gas."""
    columns = [
        _UNIT,
        GAS,
        Column("In (kg)", "number"),
        Column("Out (kg)", "number"),
        Column("Dilution", "number"),
        Column("DRE (%)", "number"),
        Column("± U (points)", "uncertainty"),
        Column("Inlet coverage", "percent"),
        Column("Outlet coverage", "percent"),
        MARKS,
    ]
    rows: list[TableRow] = []
    for unit in units:
        rows += [
            [
                unit.abatement,
                removal.gas,
                removal.inlet_kg,
                removal.outlet_kg,
                removal.dilution,
                _percent(removal.dre),
                _percent(expanded(removal.sigma_dre)),
                removal.inlet_coverage,
                removal.outlet_coverage,
                listed(removal.marks),
            ]
            for removal in unit.gases
            if removal.dre is not None
        ]
    return ReportTable(
        "dre",
        "Destruction or removal efficiency (DRE)",
        columns,
        rows,
        note=(
            "DRE is 1 − out / in, by mass; negative if the unit makes the gas. "
            "One that hardly came in is left out."
        ),
        if_empty="No gas was measured well enough at both the inlet and the outlet of a unit.",
    )


def _percent(share: float | None) -> float | None:
    return None if share is None else 100 * share
