"""The report's section on process runs."""

from collections.abc import Iterator
from dataclasses import replace

from fabtir.api.runs import Factors, RunFactors
from fabtir.api.tables import ABATEMENT
from fabtir_gateway.reports.document import (
    COVERAGE,
    GAS,
    MARKS,
    Column,
    ReportTable,
    Section,
    TableRow,
    expanded,
    listed,
)

_TOOL = Column("Tool", "words")
_RECIPE = Column("Recipe", "words")
_U = Column("± U", "uncertainty")


def runs_section(factors: Factors) -> Section:
    """Each recipe's fluorine balance, and its factors by gas."""
    tables = [_balance_table(factors), _factor_table(factors)]
    parts = [replace(table, counted=ABATEMENT["tool"]) for table in tables]
    return Section("Process runs", parts, factors.notes)


def _balance_table(factors: Factors) -> ReportTable:
    columns = [
        _TOOL,
        _RECIPE,
        Column("Runs", "number"),
        Column("Runs used", "number"),
        COVERAGE,
        Column("Fluorine out / in", "number"),
        _U,
        MARKS,
    ]
    rows: list[TableRow] = [
        [
            row.tool,
            row.recipe,
            row.runs,
            row.runs_used,
            row.coverage,
            row.fluorine_balance,
            expanded(row.sigma_fluorine_balance),
            listed(row.marks),
        ]
        for row in factors.rows
    ]
    note = "FTIR cannot see F2, which shows as a shortfall."
    return ReportTable("recipes", "Fluorine balance by recipe", columns, rows, note=note)


def _factor_table(factors: Factors) -> ReportTable:
    columns = [
        _TOOL,
        _RECIPE,
        GAS,
        Column("Fed (kg)", "number"),
        Column("Emitted (kg)", "number"),
        Column("Factor"),
        Column("Value", "number"),
        _U,
        MARKS,
    ]
    rows: list[TableRow] = []
    for row in factors.rows:
        rows += _factor_rows(row)
    return ReportTable(
        "factors",
        "Utilization and by-product factors",
        columns,
        rows,
        note=(
            "Utilization is 1 − emitted / fed. A by-product factor is mass emitted over all "
            "fluorinated gas fed; one that is less than its U is left out."
        ),
        if_empty="No run was watched for long enough to give a factor.",
    )


def _factor_rows(row: RunFactors) -> Iterator[TableRow]:
    """One recipe's factors: all of a gas that was fed, and of the others those above their U."""
    for gas in row.gases:
        for kind, value, sigma in (
            ("utilization", gas.utilization, gas.sigma_utilization),
            ("by-product", gas.by_product_factor, gas.sigma_by_product_factor),
        ):
            if value is None:
                continue
            uncertainty = expanded(sigma)
            if gas.feed_kg or value > (uncertainty or 0):
                yield [
                    row.tool,
                    row.recipe,
                    gas.gas,
                    gas.feed_kg,
                    gas.mass_kg,
                    kind,
                    value,
                    uncertainty,
                    listed(row.marks),
                ]
