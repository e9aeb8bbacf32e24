"""A campaign's result as a report document, which the server's writers turn into files."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from fabtir_cli.campaign import tables
from fabtir_cli.campaign.answer import CampaignResult, Place
from fabtir_cli.campaign.plan import EXHAUST, OUTLET, REPORT_NAME
from fabtir_gateway.accounting.notes import MARKED
from fabtir_gateway.reports.abatement import removal_table
from fabtir_gateway.reports.document import (
    WARNINGS,
    Headline,
    ReportDocument,
    ReportTable,
    ReportTrace,
    Section,
    expanded,
)
from fabtir_gateway.reports.page import number
from fabtir_gateway.reports.totals import gas_table, uncertainty_table

_MAX_STRETCHES_APART = 4  # up to so many, each has plots of its own
_PLOT_SIGMAS = 6  # a gas that never reads so far above its noise gets no plot
_NOTICE = (
    "This is gas as it leaves the tool, before any abatement, unless a table says otherwise. "
    "U is two standard deviations (about 95 %).",
    "Section numbers are those of SEMATECH's protocol for FTIR measurements of fluorinated "
    "compounds in tool exhaust (1997). fabtir certifies no conformance to it.",
)


def document(result: CampaignResult) -> ReportDocument:
    """The whole report, but for the table of every reading."""
    places = places_of(result)
    marks = sorted({mark for place in places.values() for mark in place.total.marks})
    warned = [note for mark, note in MARKED.items() if str(mark.name).lower() in WARNINGS]
    sections = [
        Section("Emissions by gas", _totals(result)),
        Section("Concentrations", list(_traces(result, result))),
        _runs_section(result),
        *_abatement_section(result),
        Section("Quality", tables.quality(result)),
        Section("Records", tables.records(result, places)),
    ]
    return ReportDocument(
        name=REPORT_NAME,
        title="Tool campaign",
        site=result.name,
        zone=ZoneInfo(result.timezone),
        start=result.start,
        end=result.end,
        made_at=datetime.now(UTC),
        marks=marks,
        notice=_NOTICE,
        figures=list(_headlines(result)),
        cautions=[note for note in result.notes if note not in warned],
        sections=sections,
    )


def places_of(result: CampaignResult) -> dict[str, Place]:
    return {EXHAUST: result, **({OUTLET: result.outlet} if result.outlet else {})}


def _headlines(result: CampaignResult) -> Iterator[Headline]:
    total = result.total
    spread = number(expanded(total.sigma_co2e_kg) or 0, "uncertainty")
    yield Headline("CO2e (kg)", total.co2e_kg, "number", f"± {spread}, by {result.gwp_set}")
    origin = "found from the concentrations" if result.runs_found else "as listed"
    yield Headline("Runs", len(result.runs), "number", origin)
    spread = number(2 * result.sigma_flow_slm, "uncertainty")
    yield Headline("Flow (slm)", result.flow_slm, "number", f"± {spread}")
    yield Headline("Coverage", total.coverage, "percent", "of the time that the analyser ran")
    if result.abatement:
        yield Headline("DRE", result.abatement.co2e_dre, "percent", "fluorinated gases, in CO2e")
    passed = sum(check.verdict == "pass" for check in result.checks)
    yield Headline("Checks passed", passed, "number", f"of {len(result.checks)}")


def _totals(place: Place) -> list[ReportTable]:
    causes = list(place.total.sigma_parts_kg)
    in_kg = [gas_table(place.totals, place.total), uncertainty_table(place.totals, causes)]
    return [tables.in_grams(table) for table in in_kg]


def _runs_section(result: CampaignResult) -> Section:
    text = []
    if result.runs_found:
        text = [
            "No list of runs was given. These were found from the concentrations, and those that "
            "emitted alike are of one kind. Factors need a list, with the gas that was fed."
        ]
    parts = [*tables.recipes(result.recipes), *tables.runs(result.runs)]
    return Section("Runs and recipes", parts if result.runs else parts[2:3], text)


def _abatement_section(result: CampaignResult) -> Iterator[Section]:
    if result.outlet and result.abatement:
        at_outlet = [tables.renamed(table, OUTLET) for table in _totals(result.outlet)]
        traces = _traces(result, result.outlet, " at the outlet")
        removals = tables.in_grams(removal_table([result.abatement]))
        yield Section("Abatement", [removals, *at_outlet, *traces])


def _traces(result: CampaignResult, place: Place, where: str = "") -> Iterator[ReportTrace]:
    """A plot of each gas that stands out from its noise, with the runs shaded."""
    readings = place.concentrations
    stretches: Sequence[tuple[datetime, datetime]] = place.stretches
    if len(stretches) > _MAX_STRETCHES_APART:
        stretches = [(stretches[0][0], stretches[-1][1])]
    spans = [(run.start, run.end, run.run or "") for run in result.runs]
    starts_s = [time.timestamp() for time in readings.start]
    ends_s = [time.timestamp() for time in readings.end]
    for start, end in stretches:
        inside = [i for i, time in enumerate(readings.start) if start <= time < end]
        since = f", from {start.astimezone(ZoneInfo(result.timezone)):%Y-%m-%d %H:%M}"
        traces: dict[bool, list[ReportTrace]] = {True: [], False: []}  # by whether the gas is seen
        for row in place.totals:
            ppm = readings.ppm[row.gas or ""]
            sigma_ppm = readings.sigma_ppm[row.gas or ""]
            steps = [(starts_s[i], ends_s[i], each) for i in inside if (each := ppm[i]) is not None]
            is_seen = any((ppm[i] or 0) > _PLOT_SIGMAS * (sigma_ppm[i] or 0) for i in inside)
            title = f"{row.gas}{where} (ppm){since if len(stretches) > 1 else ''}"
            traces[is_seen].append(ReportTrace(title, start, end, steps, spans))
        yield from traces[True] or traces[False]
