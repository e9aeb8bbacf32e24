"""The emissions and QA report: its figures gathered and put in order."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

from fabtir.api.emissions import Boundary, Emissions, EmissionsQuery, Group, RulesQuery
from fabtir.api.runs import FactorsQuery
from fabtir.errors import InputError
from fabtir_gateway.accounting.abatement import performance_in
from fabtir_gateway.accounting.ledger import Ledger, open_ledger
from fabtir_gateway.accounting.notes import LOUD, MARKED
from fabtir_gateway.accounting.sums import Range
from fabtir_gateway.accounting.totals import emissions_in
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import gas_name
from fabtir_gateway.periods import comparison, notes
from fabtir_gateway.reports import quality, totals
from fabtir_gateway.reports.abatement import abatement_section
from fabtir_gateway.reports.corrections import corrections_table
from fabtir_gateway.reports.document import (
    WARNINGS,
    Column,
    Headline,
    ReportDocument,
    ReportTable,
    Section,
    TableRow,
    expanded,
    tonnes,
)
from fabtir_gateway.reports.filings import filings_section
from fabtir_gateway.reports.page import number
from fabtir_gateway.reports.records import Records, ask_calibrator
from fabtir_gateway.reports.runs import runs_section
from fabtir_gateway.runs.factors import factors_in
from fabtir_gateway.runs.store import start_of_latest
from fabtir_gateway.runs.totals import MAX_RUNS
from fabtir_gateway.storage.marks import mark_names

MAX_YEARS = 5  # bounds the work of one report

# The chart over time takes the finest period that gives it fewer than about a hundred bars.
_HOURLY_BELOW_DAYS = 3
_DAILY_BELOW_DAYS = 93

_NOTICE = [
    "These are continuously measured emissions, after abatement. They are not the figure that "
    "40 CFR 98 Subpart I asks for, which is an emission factor times the year's consumption. "
    "The software certifies nothing."
]
_GAP_RULES = {
    "local_mean": (
        "Estimated at the mean rate of the hour, or else the day, around them; "
        "failing that, of the month."
    ),
    "month_mean": "Estimated at the mean rate of their month.",
    "none": "Not estimated: they count as zero.",
}
_OUTAGE_RULE = "Estimated from the points upstream, while any of them kept measuring."
_NON_DETECT_RULES = {
    "as_measured": "Counted as measured, negative values included, so that noise cancels.",
    "zero": "Counted as zero.",
    "half_limit": "Counted as half the detection limit.",
    "subpart_i": (
        "Half the detection limit for a consumed gas, an expected by-product or one ever "
        "detected; else zero."
    ),
}


class _Split(NamedTuple):
    """A section that splits the totals by a key, and opens with `text`."""

    title: str
    key: Group
    boundary: Boundary
    text: str
    suffix: str = ""  # of its tables' ids


_SPLITS = (
    _Split("Emissions by month", "month", "fab", "Months are those of the site's time zone."),
    _Split(
        "Emissions by tool",
        "tool",
        "fab",
        "This is each tool's part of what the fab emits, so the rows add up to the fab's total.",
        suffix="-abated",
    ),
    _Split(
        "Emissions by stack", "stack", "fab", "Gas that leaves by no known stack has its own row."
    ),
    _Split(
        "Exhaust by tool, before abatement",
        "tool",
        "tool",
        "This is gas as it leaves each tool. It is not added to the fab's total.",
    ),
)


async def emissions_report(gateway: Gateway, query: RulesQuery) -> ReportDocument:
    """Gather a period's totals, and the evidence for them.

    The range stops at the present, since nothing later can be reported. All totals come from one
    ledger, so that they agree with each other.
    """
    now = gateway.clock.now()
    start = query.start
    end = min(query.end, now)
    if not timedelta() < end - start <= timedelta(days=366 * MAX_YEARS):
        raise InputError(
            f"start = {start.isoformat()} must be before the end and the present, "
            f"by at most {MAX_YEARS} years"
        )
    await gateway.check_gases(query.gas)
    rules = query.model_dump(include=set(RulesQuery.model_fields)) | {"end": end}

    # A run's fluorine balance needs every gas, whichever are reported.
    async with open_ledger(gateway, RulesQuery(**rules | {"gas": []})) as ledger_of_all:
        ledger = _of_gases(ledger_of_all, query.gas)

        async def grouped(*group_by: Group, boundary: Boundary | None = None) -> Emissions:
            asked = EmissionsQuery(**rules, group_by=list(group_by), boundary=boundary)
            return await emissions_in(ledger, asked)

        first, last = _extent(ledger)
        by_gas = await grouped("gas")
        by_point = await grouped("point")
        over_time = await grouped(_chart_period(last - first))
        sections = [totals.gases(by_gas, over_time)]
        for title, key, boundary, text, suffix in _SPLITS:
            by_key = await grouped(key, boundary=boundary)
            by_key_and_gas = await grouped(key, "gas", boundary=boundary)
            parts = totals.split_by(key, by_key, by_key_and_gas, suffix)
            if key == "month":
                by_tool = await grouped("month", "tool", boundary="fab")
                parts.insert(1, totals.months_by_tool(by_tool))
            sections.append(Section(title, parts, [text]))
        sections.append(await _abatement(ledger))
        sections += await _runs(ledger_of_all, FactorsQuery(**rules))
        invalid_periods = await quality.invalid_periods(ledger.connection, start, end)
        corrected = await corrections_table(ledger.connection, start, end)
        corrections = await quality.corrections(ledger.connection, start, end)

    closed = await comparison.closed_periods(gateway, start, end, sealed=True)
    if closed:
        sections.insert(1, filings_section(closed))
    uses = await quality.find_version_uses(gateway, start, end)
    records = await ask_calibrator(gateway.bus, start, end, {use.version for use in uses or []})
    assurance = [
        totals.coverage(by_point),
        quality.checks(records),
        quality.failed_checks(records),
        invalid_periods,
        corrections,
        corrected,
        await quality.alarms(gateway, start, end),
    ]
    basis = [
        _rules_table(gateway.as_of(end - timedelta.resolution), by_gas, query),
        quality.versions_used(uses),
        quality.methods(records),
        quality.references(records),
    ]
    sections.append(Section("Quality assurance", assurance))
    sections.append(Section("Basis of the figures", basis))
    return ReportDocument(
        name="emissions",
        title="Emissions and quality report",
        site=gateway.site.name,
        zone=gateway.history.zone,
        start=start,
        end=end,
        made_at=now,
        marks=[mark for row in (by_gas.total, *by_point.rows) for mark in row.marks],
        notice=_NOTICE,
        figures=[*_emission_headlines(by_gas, first), _checks_headline(records)],
        cautions=list(_cautions(query, by_gas, records)),
        sections=sections,
        filing_notes=notes.around([], closed),
        differs_from_filing=any(period.state == "changed" for period in closed),
    )


def _of_gases(ledger: Ledger, gases: Sequence[str]) -> Ledger:
    """The ledger with only these gases, or with all if none is named."""
    chosen = {gas_name(gas) for gas in gases}
    kept = [series for series in ledger.all_series if not chosen or series.gas in chosen]
    return replace(ledger, all_series=kept)


def _extent(ledger: Ledger) -> Range:
    """The part of the range that has readings."""
    start = ledger.rules.start
    end = ledger.rules.end
    first = min((series.first for series in ledger.all_series), default=start)
    last = max((series.last for series in ledger.all_series), default=end)
    return max(first, start), min(last, end)


def _chart_period(extent: timedelta) -> Group:
    if extent.days < _HOURLY_BELOW_DAYS:
        return "hour"
    if extent.days < _DAILY_BELOW_DAYS:
        return "day"
    return "month"


async def _abatement(ledger: Ledger) -> Section:
    units = ledger.history.units(*ledger.time_range)
    return abatement_section(await performance_in(ledger, units))


async def _runs(ledger: Ledger, query: FactorsQuery) -> list[Section]:
    """The section on the period's latest `MAX_RUNS` runs, or none if it had no run."""
    since = await start_of_latest(ledger.connection, MAX_RUNS, query.start, query.end)
    rules = ledger.rules.model_copy(update={"start": since})
    factors = await factors_in(replace(ledger, rules=rules), query)
    if since > query.start:
        note = f"The period has too many runs to go through; these are the latest {MAX_RUNS:,}."
        factors.notes.insert(0, note)
    return [runs_section(factors)] if factors.rows else []


def _emission_headlines(by_gas: Emissions, first_reading_at: datetime) -> list[Headline]:
    """The totals and their coverage. With no readings they are blank, which is not zero."""
    total = by_gas.total

    def in_tonnes(mass_kg: float | None) -> float | None:
        return tonnes(mass_kg) if by_gas.rows else None

    def with_uncertainty(label: str, co2e_kg: float | None, sigma_kg: float | None) -> Headline:
        uncertainty_t = in_tonnes(expanded(sigma_kg))
        detail = ""
        if uncertainty_t is not None:
            detail = f"± {number(uncertainty_t, 'uncertainty')} (95 %), {by_gas.gwp_set}"
            detail += ", after abatement"
        return Headline(label, in_tonnes(co2e_kg), "number", detail)

    all_gases = with_uncertainty("Emissions, t CO2e", total.co2e_kg, total.sigma_co2e_kg)
    estimated_t = in_tonnes(total.estimated_co2e_kg)
    for_gaps = "" if estimated_t is None else f"and {number(estimated_t)} estimated for gaps"
    if by_gas.rows:
        since = first_reading_at.astimezone(by_gas.zone)
        detail = f"since {since:%Y-%m-%d %H:%M}"
        if total.unaccounted_s:
            detail += "; some time is unaccounted for"
        coverage = Headline("Coverage", total.coverage, "percent", detail)
    else:
        coverage = Headline("Coverage", None, "percent", "")
    return [
        with_uncertainty(
            "Fluorinated, t CO2e", total.fluorinated_co2e_kg, total.sigma_fluorinated_co2e_kg
        ),
        all_gases._replace(detail=all_gases.detail and f"All gases, {all_gases.detail}"),
        Headline("Measured, t CO2e", in_tonnes(total.measured_co2e_kg), "number", for_gaps),
        coverage,
    ]


def _checks_headline(records: Records) -> Headline:
    label = "Checks passed"
    if not records.answered:
        return Headline(label, None, "text", "the calibrator did not answer")
    passed = sum(check.verdict == "pass" for check in records.checks)
    return Headline(label, f"{passed:,} of {len(records.checks):,}", "text", "in this period")


def _cautions(query: RulesQuery, by_gas: Emissions, records: Records) -> Iterator[str]:
    """What a reader should know before quoting the figures."""
    yield from (note for note in by_gas.notes if note.startswith(LOUD))
    if not by_gas.rows:
        yield "No readings count in this period. That is not a measurement of zero."
    if query.gas:
        yield f"Only these gases are reported: {', '.join(query.gas)}."
    if not records.answered:
        yield (
            "The calibrator did not answer, so checks, methods and references are missing. "
            "No total is affected."
        )
    if by_gas.recomputing:
        yield "A change of validity or calibration was still being applied. Make this report again."
    if by_gas.gases_without_gwp:
        yield f"No GWP, so not in any CO2e: {', '.join(by_gas.gases_without_gwp)}."

    failed = sum(check.verdict != "pass" for check in records.checks)
    if failed:
        yield f"{failed:,} of {len(records.checks):,} checks did not pass; see Quality assurance."
    elif records.answered and not records.checks:
        yield "No quality check was made in this period."

    # A mark that has a warning of its own needs no caution too.
    warned = {note for mark, note in MARKED.items() if mark_names(mark)[0] in WARNINGS}
    yield from (note for note in by_gas.notes if note not in warned and not note.startswith(LOUD))


def _rules_table(gateway: Gateway, answer: Emissions, query: RulesQuery) -> ReportTable:
    overrides = ", ".join(f"{gas} = {gwp:g}" for gas, gwp in answer.gwp_overrides.items())
    borrowed = [f"{row.gas}: {row.gwp_source}" for row in answer.rows if row.gwp_source]
    conditions = (
        f"{answer.standard_temperature_k:g} K and {answer.standard_pressure_kpa:g} kPa "
        "for volumes. Each flow is converted from its own standard."
    )
    basis = (
        "Each flow is put on the basis of its concentrations; a row that could not be is marked."
    )
    uncertainty = (
        "U is two standard deviations. An estimate adds the readings' scatter, "
        f"and {gateway.site.accounting.gap_relative_uncertainty:.0%} of itself."
    )
    rows: list[TableRow] = [
        ("GWP set", f"IPCC {answer.gwp_set}, 100 years"),
        ("The site's own GWPs", overrides or "None"),
        ("GWPs from outside the set", "; ".join(borrowed) or "None"),
        ("Gases", ", ".join(query.gas) or "All that were measured"),
        ("Standard conditions", conditions),
        ("Wet or dry basis", basis),
        (f"Gaps ({answer.gaps})", _GAP_RULES[answer.gaps]),
        *([] if answer.gaps == "none" else [("Outages", _OUTAGE_RULE)]),
        ("Long gaps", f"One of more than {answer.max_gap_days:g} days takes no mean."),
        (f"Non-detects ({answer.non_detects})", _NON_DETECT_RULES[answer.non_detects]),
        ("Uncertainty", uncertainty),
    ]
    return ReportTable("rules", "Rules", [Column("Rule"), Column("As applied", "words")], rows)
