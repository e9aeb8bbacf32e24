"""The tables that a campaign's report has and a site's has not."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from fabtir.api.runs import GasFactors
from fabtir_cli.campaign.answer import CampaignResult, CheckResult, Place, RunResult
from fabtir_cli.campaign.plan import EXHAUST
from fabtir_gateway.reports.document import (
    COVERAGE,
    GAS,
    Column,
    ReportTable,
    TableRow,
    expanded,
)

_U = Column("± U", "uncertainty")
_RUN = Column("Run", "words")
_RECIPE = Column("Recipe", "words")
_PLACE = Column("Place")
_VERDICT = Column("Verdict", "verdict")
_SUMS = [COVERAGE, Column("CO2e (kg)", "number"), _U, Column("Fluorine out / in", "number"), _U]
_BY_GAS = [
    GAS,
    Column("Fed (g)", "number"),
    Column("Emitted (g)", "number"),
    _U,
    Column("CO2e (kg)", "number"),
    Column("Utilization", "number"),
    _U,
    Column("By-product factor", "number"),
    _U,
]
_FACTORS_NOTE = (
    "Utilization is 1 − emitted / fed. A by-product factor is mass emitted over all fluorinated "
    "gas fed. A gas that was not fed, and whose mass is less than its U, is left out."
)
_SMALLER = {"(kg)": "(g)", "(t)": "(kg)", "(m³)": "(L)"}
_UNIT = re.compile("|".join(map(re.escape, _SMALLER)))
_NO_RUNS = "No run stands out: the concentrations never rise and fall."
_LONGEST_SCAN_S = 30  # SEMATECH 1.0 asks for two analyses a minute
_SECTION_OF_KIND = {
    "zero": ("", "Zero gas: noise and detection limits"),
    "response": ("2.2.3", "Response time"),
    "leak": ("2.2.4", "Sampling system integrity"),
    "spike": ("2.2.5", "Analyte spiking"),
}


def recipes(rows: Sequence[RunResult]) -> list[ReportTable]:
    """Each recipe's CO2e and fluorine balance, and then its gases."""
    sums = ReportTable(
        "recipes",
        "Recipes",
        [_RECIPE, Column("Runs", "number"), Column("Runs used", "number"), *_SUMS],
        [[row.recipe, row.runs, row.runs_used, *_sums(row)] for row in rows],
        note="Figures are sums over the runs used. FTIR cannot see F2, which shows as a shortfall.",
    )
    by_gas = [[row.recipe, *_gas(gas)] for row in rows for gas in _worth_showing(row)]
    columns = [_RECIPE, *_BY_GAS]
    return [sums, ReportTable("factors", "Recipes by gas", columns, by_gas, note=_FACTORS_NOTE)]


def runs(rows: Sequence[RunResult]) -> list[ReportTable]:
    """The same for each run."""
    columns = [_RUN, _RECIPE, Column("Start", "exact"), Column("End", "exact"), *_SUMS]
    sums = [[row.run, row.recipe, row.start, row.end, *_sums(row)] for row in rows]
    by_gas = [[row.run, *_gas(gas)] for row in rows for gas in _worth_showing(row)]
    return [
        ReportTable("runs", "Runs", columns, sums, if_empty=_NO_RUNS),
        ReportTable("run-gases", "Runs by gas", [_RUN, *_BY_GAS], by_gas, note=_FACTORS_NOTE),
    ]


def _sums(row: RunResult) -> TableRow:
    balance = (row.fluorine_balance, expanded(row.sigma_fluorine_balance))
    return [row.coverage, row.co2e_kg, expanded(row.sigma_co2e_kg), *balance]


def _worth_showing(row: RunResult) -> list[GasFactors]:
    return [gas for gas in row.gases if gas.feed_kg or (gas.mass_kg or 0) > 2 * (gas.sigma_kg or 0)]


def _gas(gas: GasFactors) -> TableRow:
    masses_kg = (gas.feed_kg or None, gas.mass_kg, expanded(gas.sigma_kg))
    return [
        gas.gas,
        *(None if mass_kg is None else 1000 * mass_kg for mass_kg in masses_kg),
        gas.co2e_kg,
        gas.utilization,
        expanded(gas.sigma_utilization),
        gas.by_product_factor,
        expanded(gas.sigma_by_product_factor),
    ]


def quality(result: CampaignResult) -> list[ReportTable]:
    """What the protocol asks for, with what was done; and then every check's figures."""
    columns = [Column("Section"), Column("Item", "words"), _VERDICT, Column("Found", "words")]
    figure_columns = [
        Column("Check", "words"),
        _PLACE,
        Column("Figure", "words"),
        GAS,
        Column("Value", "number"),
        Column("Unit"),
        Column("Least", "number"),
        Column("Most", "number"),
        _VERDICT,
    ]
    verdicts = {True: "pass", False: "fail", None: None}
    figures: list[TableRow] = [
        [
            *(check.name, check.place, each.name, each.gas, each.value, each.unit),
            *(each.low, each.high, verdicts[each.passed]),
        ]
        for check in result.checks
        for each in check.figures
    ]
    note = "Section 3 asks for spiking and response time only after installation or repair."
    none = "No check was given."
    return [
        ReportTable("protocol", "The protocol's checks", columns, list(_items(result)), note=note),
        ReportTable("checks", "Their figures", figure_columns, figures, if_empty=none),
    ]


def _items(result: CampaignResult) -> Iterator[TableRow]:
    times = result.concentrations
    lengths_s = sorted((b - a).total_seconds() for a, b in zip(times.start, times.end, strict=True))
    scan_s = lengths_s[len(lengths_s) // 2]
    verdict = "pass" if scan_s <= _LONGEST_SCAN_S else "fail"
    yield ["1.0", "At least two analyses a minute", verdict, f"one every {scan_s:.3g} s"]
    standards = [check for check in result.checks if check.kind == "cts"]
    places = [check.place for check in standards]
    before = [check for i, check in enumerate(standards) if check.place not in places[:i]]
    after = [check for i, check in enumerate(standards) if check.place in places[:i]]
    yield from _done("2.2.2", "CTS before the test", before)
    for kind, (section, item) in _SECTION_OF_KIND.items():
        yield from _done(section, item, [check for check in result.checks if check.kind == kind])
    yield from _done("2.2.6", "CTS after the test", after)


def _done(section: str, item: str, checks: Sequence[CheckResult]) -> Iterator[TableRow]:
    if not checks:
        yield [section, item, "not done", ""]
    for check in checks:
        where = "" if check.place == EXHAUST else f", at the {check.place}"
        yield [section, item + where, check.verdict, check.summary]


def records(result: CampaignResult, places: Mapping[str, Place]) -> list[ReportTable]:
    """The engineer's own records, the conditions of each place, and every file."""
    pair = [Column("Item", "words"), Column("Value", "words")]
    rules = f"GWPs of {result.gwp_set}; gaps {result.gaps}; non-detects {result.non_detects}"
    own = [*result.records.items(), ("Accounting", rules)]
    conditions = [
        [name, *item] for name, each in places.items() for item in each.conditions.items()
    ]
    files: list[TableRow] = [
        [name, file.name, file.use, file.scans or None, file.cause or "", file.sha256]
        for name, place in places.items()
        for file in sorted(place.files, key=lambda file: file.scans > 0)
    ]
    file_columns = [_PLACE, Column("File"), Column("Use"), Column("Scans", "number")]
    file_columns += [Column("Cause", "words"), Column("SHA-256")]
    return [
        ReportTable(
            "deviations",
            "What was done differently (section 3)",
            [Column("Note", "words")],
            [[text] for text in result.deviations],
            if_empty="Nothing was noted.",
        ),
        ReportTable("records", "The test (2.2.8)", pair, own),
        ReportTable("conditions", "Conditions and analysis (2.1.1)", [_PLACE, *pair], conditions),
        ReportTable("files", "Files", file_columns, files),
    ]


def readings(name: str, place: Place) -> ReportTable:
    """Every scan's concentrations."""
    found = place.concentrations
    columns = [Column("Start", "exact"), Column("End", "exact")]
    values: list[Sequence[float | None]] = []
    for gas, ppm in found.ppm.items():
        columns += [Column(f"{gas} (ppm)", "number"), Column(f"{gas} sigma (ppm)", "uncertainty")]
        values += [ppm, found.sigma_ppm[gas]]
    rows = list(zip(found.start, found.end, *values, strict=True))
    return ReportTable(f"{name}-readings", f"Readings at the {name}", columns, rows)


def in_grams(table: ReportTable) -> ReportTable:
    """A site's table in units a thousand times smaller, which suit a few runs."""
    titles = [_UNIT.sub(lambda unit: _SMALLER[unit[0]], column.title) for column in table.columns]
    pairs = list(zip(table.columns, titles, strict=True))

    def scaled(row: TableRow) -> TableRow:
        return [
            1000 * value if isinstance(value, float) and title != column.title else value
            for value, (column, title) in zip(row, pairs, strict=True)
        ]

    return replace(
        table,
        columns=[Column(title, column.style) for column, title in pairs],
        rows=[scaled(row) for row in table.rows],
        total=scaled(table.total) if table.total else None,
    )


def renamed(table: ReportTable, place: str) -> ReportTable:
    """One of the exhaust's tables, as another place's."""
    return replace(table, id=f"{place}-{table.id}", title=f"{table.title}, at the {place}")
