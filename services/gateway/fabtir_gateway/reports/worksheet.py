"""The stack-test worksheet as a document, laid out so that each step can be checked by hand."""

from zoneinfo import ZoneInfo

from fabtir.api.reports import Worksheet
from fabtir_gateway.context import Gateway
from fabtir_gateway.reports.document import (
    CellValue,
    Column,
    Headline,
    ReportDocument,
    ReportTable,
    Section,
    tonnes,
)

_GAS, _POINT = Column("Gas", "words"), Column("Point", "words")
_EQUATIONS = (
    ("I-17, I-18", "E = MW × Q / SV / 10³ × Σ (X / 10⁹ × Δt), with SV = 0.0240 m³/mol"),
    ("I-19A", "Emax = 0.8 × Act × (1 − UT × a × d), for an input gas that holds carbon"),
    ("I-19B", "EF = E / (Act × (UT + (1 − UT) / (1 − a × d)))"),
    (
        "I-19C",
        "EF = 0.8 × (1 − a × d) if E > Emax; the excess is a by-product of the other input gases",
    ),
    ("I-20", "EF = E / Σ Act × (UT + (1 − UT) / (1 − a × d)), over the input gases"),
    ("I-21", "Year = EF × C × UT + EF / (1 − a × d) × C × (1 − UT)"),
    ("I-22", "Year = EF × Σ (C × UT + C × (1 − UT) / (1 − a × d)), over the input gases"),
    (
        "Non-detects",
        "Half the field detection limit; zero for a possible by-product never detected at that stack",
    ),
)


def worksheet_document(gateway: Gateway, sheet: Worksheet) -> ReportDocument:
    test = sheet.test
    hours = (test.end - test.start).total_seconds() / 3600
    return ReportDocument(
        name="stack-test",
        title="Subpart I stack-test worksheet",
        site=gateway.site.name,
        zone=ZoneInfo(gateway.site.timezone),
        start=test.start,
        end=test.end,
        made_at=gateway.clock.now(),
        marks=sheet.marks,
        notice=sheet.notice,
        figures=[
            Headline(
                "A year, t CO2e",
                tonnes(sheet.year_co2e_kg),
                "number",
                f"{test.gwp_set} GWPs; N2O is not included",
            ),
            Headline("Test, hours", hours, "exact", f"{len(sheet.intervals)} intervals"),
            Headline(
                "Uptime in the test", test.test_uptime, "percent", "UT in I-19 and I-20, as given"
            ),
            Headline(
                "Uptime in the year", test.year_uptime, "percent", "UT in I-21 and I-22, as given"
            ),
        ],
        cautions=[*sheet.findings, *["Suspect readings are counted."] * ("suspect" in sheet.marks)],
        sections=[
            Section("Emission factors and the year's emissions", [_factors(sheet), _inputs(sheet)]),
            Section("At the stacks", [_stacks(sheet), _intervals(sheet)]),
            Section(
                "Equations",
                [
                    ReportTable(
                        "equations",
                        "As recalled",
                        (Column("Equation"), Column("As applied", "words")),
                        _EQUATIONS,
                    )
                ],
                [
                    "Not checked here: the production rate, changes of tools, the validation of the method, the rule's "
                    "greatest detection limits, and how a, d and uptime were found."
                ],
            ),
        ],
    )


def _numbers(*titles: str) -> list[Column]:
    return [Column(title, "exact") for title in titles]


def _factors(sheet: Worksheet) -> ReportTable:
    numbers = _numbers("E (kg)", "Emax (kg)", "EF (kg/kg)", "Year (kg)", "GWP", "Year CO2e (t)")
    rows: list[list[CellValue]] = [
        [
            *(f.gas, f.role, f.equations, f.test_emission_kg, f.maximum_kg, f.factor, f.year_kg),
            *("no GWP" if f.gwp is None else f.gwp, tonnes(f.year_co2e_kg)),
        ]
        for f in sheet.factors
    ]
    total = ["All gases", *[""] * 7, tonnes(sheet.year_co2e_kg)]
    return ReportTable(
        "factors",
        "Equations I-19 to I-22",
        (_GAS, Column("Role"), Column("Equations"), *numbers),
        rows,
        total,
    )


def _inputs(sheet: Worksheet) -> ReportTable:
    columns = (
        _GAS,
        *_numbers("Act: test (kg)", "C: year (kg)", "a", "d"),
        Column("By-products' a and d", "words"),
    )
    rows: list[list[CellValue]] = [
        [
            *(gas, fed.test_kg, fed.year_kg, fed.abated_fraction, fed.dre),
            "; ".join(
                f"{name}: {how.abated_fraction:g}, {how.dre:g}"
                for name, how in fed.by_products.items()
            ),
        ]
        for gas, fed in sheet.test.inputs.items()
    ]
    return ReportTable("inputs", "Consumption and abatement, as given", columns, rows)


def _stacks(sheet: Worksheet) -> ReportTable:
    numbers = _numbers("MW (g/mol)", "Q (m³/min)", "FDL (ppbv)", "Non-detects", "E (kg)")
    rows: list[list[CellValue]] = [
        [
            *(s.point, s.gas, s.gas_class, s.molar_mass_g_per_mol, s.flow_m3_per_min),
            *(s.field_detection_limit_ppbv, s.non_detects, s.mass_kg, s.coverage),
        ]
        for s in sheet.stacks
    ]
    columns = (_POINT, _GAS, Column("Class"), *numbers, Column("Coverage", "percent"))
    note = "Q is the test's mean flow at 68 °F and 1 atm, on the concentrations' wet or dry basis."
    return ReportTable("stacks", "Equations I-17 and I-18", columns, rows, note=note)


def _intervals(sheet: Worksheet) -> ReportTable:
    columns = (
        _POINT,
        _GAS,
        Column("From"),
        *_numbers("Δt (min)", "Mean (ppbv)", "X: counted (ppbv)"),
    )
    rows: list[list[CellValue]] = [
        [stack.point, stack.gas, start, (end - start).total_seconds() / 60, measured, counted]
        for stack in sheet.stacks
        for (start, end), measured, counted in zip(
            sheet.intervals, stack.measured_ppbv, stack.counted_ppbv, strict=True
        )
    ]
    return ReportTable(
        "intervals", "Interval means", columns, rows, note="Each mean is weighted by flow."
    )
