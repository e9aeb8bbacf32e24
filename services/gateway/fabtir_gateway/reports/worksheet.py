"""The stack-test worksheet as a document, laid out so that each step can be checked."""

from fabtir.api.reports import Worksheet
from fabtir.api.tables import ABATEMENT
from fabtir_gateway.accounting.sums import Range
from fabtir_gateway.context import Gateway
from fabtir_gateway.reports.document import (
    COVERAGE,
    GAS,
    NO_GWP,
    Column,
    Headline,
    ReportDocument,
    ReportTable,
    Section,
    TableRow,
    tonnes,
)

_POINT = Column("Point", "words")
# What `subpart_i.py` computes, as the worksheet prints it.
_EQUATIONS = (
    ("I-17, I-18", "E = MW × Q / SV / 10³ × Σ (X / 10⁹ × Δt), with SV = 0.0240 m³/mol"),
    ("I-19A", "Emax = 0.8 × Act × (1 − UT × a × d), for an input gas that holds carbon"),
    ("I-19B", "EF = E / (Act × (UT + (1 − UT) / (1 − a × d)))"),
    (
        "I-19C",
        "EF = 0.8 × (1 − a × d) if E > Emax; the excess is a by-product of the other input gases",
    ),
    ("I-20", "EF = E / Σ Act × (UT + (1 − UT) / (1 − a × d)), over the other input gases"),
    ("I-21", "Year = EF × C × UT + EF / (1 − a × d) × C × (1 − UT)"),
    ("I-22", "Year = EF × Σ (C × UT + C × (1 − UT) / (1 − a × d)), over the other input gases"),
    (
        "A choice in I-22",
        "The rule leaves an input gas out of its own by-product's sum in I-20, and does not say so "
        "of I-22. fabtir leaves it out of both, since EF is per kilogram of the other gases.",
    ),
    (
        "Non-detects",
        "Half the field detection limit; "
        "zero for a possible by-product never detected at that stack",
    ),
)
_NOT_CHECKED = (
    "Not checked here: the production rate, changes of tools, the validation of the method, "
    "the greatest detection limits of Table I-10, and how a, d and uptime were found."
)


def worksheet_document(gateway: Gateway, sheet: Worksheet) -> ReportDocument:
    """Lay a worksheet out: the results first, then what they came from, then the equations."""
    cautions = list(sheet.findings)
    if "suspect" in sheet.marks:
        cautions.append("Suspect readings are counted.")
    return ReportDocument(
        name="stack-test",
        title="Subpart I stack-test worksheet",
        site=gateway.site.name,
        zone=gateway.history.zone,
        start=min(stack.intervals[0][0] for stack in sheet.stacks),
        end=max(stack.intervals[-1][1] for stack in sheet.stacks),
        made_at=gateway.clock.now(),
        marks=sheet.marks,
        notice=sheet.notice,
        figures=_headlines(sheet),
        cautions=cautions,
        sections=[
            Section("Emission factors and the year's emissions", [_factors(sheet), _inputs(sheet)]),
            Section("At the stacks", [_stacks(sheet), _intervals(sheet)]),
            Section("Equations", [_equations()], [_NOT_CHECKED]),
        ],
    )


def _headlines(sheet: Worksheet) -> list[Headline]:
    test = sheet.test
    shortest = min((stack.intervals for stack in sheet.stacks), key=_hours)
    intervals = f"{len(shortest)} intervals"
    if test.periods:
        intervals += ", at the stack with the shortest test"
    borrowed = ", but as noted" if any(factor.gwp_source for factor in sheet.factors) else ""
    basis = f"{test.gwp_set} GWPs{borrowed}; N2O is not included"
    return [
        Headline("A year, t CO2e", tonnes(sheet.year_co2e_kg), "number", basis),
        Headline("Test, hours", _hours(shortest), "exact", intervals),
        Headline(
            "Uptime in the test", test.test_uptime, "percent", "UT in I-19 and I-20, as given"
        ),
        Headline(
            "Uptime in the year", test.year_uptime, "percent", "UT in I-21 and I-22, as given"
        ),
    ]


def _hours(intervals: list[Range]) -> float:
    return (intervals[-1][1] - intervals[0][0]).total_seconds() / 3600


def _exact_columns(*titles: str) -> list[Column]:
    """Columns with enough digits to work the next step from."""
    return [Column(title, "exact") for title in titles]


def _factors(sheet: Worksheet) -> ReportTable:
    columns = [
        GAS,
        Column("Role"),
        Column("Equations"),
        *_exact_columns("E (kg)", "Emax (kg)", "EF (kg/kg)", "Year (kg)", "GWP", "Year CO2e (t)"),
    ]
    rows: list[TableRow] = [
        [
            factor.gas,
            factor.role,
            factor.equations,
            factor.test_emission_kg,
            factor.maximum_kg,
            factor.factor,
            factor.year_kg,
            NO_GWP if factor.gwp is None else factor.gwp,
            tonnes(factor.year_co2e_kg),
        ]
        for factor in sheet.factors
    ]
    blanks = [""] * (len(columns) - 2)
    total = ["All gases", *blanks, tonnes(sheet.year_co2e_kg)]
    return ReportTable("factors", "Equations I-19 to I-22", columns, rows, total)


def _inputs(sheet: Worksheet) -> ReportTable:
    columns = [
        GAS,
        *_exact_columns("Act: test (kg)", "C: year (kg)", "a", "d"),
        Column("By-products' a and d", "words"),
    ]
    rows: list[TableRow] = []
    for gas, fed in sheet.test.inputs.items():
        by_products = "; ".join(
            f"{name}: {abated.abated_fraction:g}, {abated.dre:g}"
            for name, abated in fed.by_products.items()
        )
        rows.append([gas, fed.test_kg, fed.year_kg, fed.abated_fraction, fed.dre, by_products])
    return ReportTable("inputs", "Consumption and abatement, as given", columns, rows)


def _stacks(sheet: Worksheet) -> ReportTable:
    columns = [
        _POINT,
        GAS,
        Column("Class"),
        *_exact_columns("MW (g/mol)", "Q (m³/min)", "FDL (ppbv)", "Non-detects", "E (kg)"),
        COVERAGE,
    ]
    rows: list[TableRow] = [
        [
            stack.point,
            stack.gas,
            stack.gas_class,
            stack.molar_mass_g_per_mol,
            stack.flow_m3_per_min,
            stack.field_detection_limit_ppbv,
            stack.non_detects,
            stack.mass_kg,
            stack.coverage,
        ]
        for stack in sheet.stacks
    ]
    note = "Q is its test's mean flow at 68 °F and 1 atm, on the concentrations' wet or dry basis."
    return ReportTable(
        "stacks", "Equations I-17 and I-18", columns, rows, note=note, counted=ABATEMENT["fab"]
    )


def _intervals(sheet: Worksheet) -> ReportTable:
    columns = [
        _POINT,
        GAS,
        Column("From"),
        *_exact_columns("Δt (min)", "Mean (ppbv)", "X: counted (ppbv)"),
    ]
    rows: list[TableRow] = []
    for stack in sheet.stacks:
        by_interval = zip(stack.intervals, stack.measured_ppbv, stack.counted_ppbv, strict=True)
        for (start, end), measured_ppbv, counted_ppbv in by_interval:
            minutes = (end - start).total_seconds() / 60
            rows.append([stack.point, stack.gas, start, minutes, measured_ppbv, counted_ppbv])
    note = "Each mean is weighted by flow."
    return ReportTable("intervals", "Interval means", columns, rows, note=note)


def _equations() -> ReportTable:
    columns = [Column("Equation"), Column("As applied", "words")]
    return ReportTable("equations", "As recalled", columns, _EQUATIONS)
