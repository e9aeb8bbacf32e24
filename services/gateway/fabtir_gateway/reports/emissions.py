"""The emissions and QA report: its figures gathered and put in order."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from fabtir.api.emissions import Emissions, EmissionsQuery, Group, RulesQuery
from fabtir.api.runs import FactorsQuery
from fabtir.errors import InputError
from fabtir_gateway.accounting.abatement import points_around, unit_performance
from fabtir_gateway.accounting.ledger import Ledger, open_ledger
from fabtir_gateway.accounting.notes import MARKED
from fabtir_gateway.accounting.sums import Range
from fabtir_gateway.accounting.totals import emissions_in
from fabtir_gateway.context import Gateway
from fabtir_gateway.gases import gas_name
from fabtir_gateway.reports import quality, totals
from fabtir_gateway.reports.document import (
    WARNINGS,
    CellValue,
    Column,
    Headline,
    ReportDocument,
    ReportTable,
    Section,
    expanded,
    tonnes,
)
from fabtir_gateway.reports.page import number
from fabtir_gateway.runs.factors import factors_in
from fabtir_gateway.runs.store import start_of_latest
from fabtir_gateway.runs.totals import MAX_RUNS
from fabtir_gateway.storage.marks import mark_names

MAX_YEARS = 5

_NOTICE = (
    "These are continuously measured emissions. They are not the figure that 40 CFR 98 Subpart I asks for, which is "
    "an emission factor times the year's consumption. The software certifies nothing.",
)
_GAPS = {
    "local_mean": "Estimated at the mean rate of the hour, or else the day, around them; failing that, of the month.",
    "month_mean": "Estimated at the mean rate of their month.",
    "none": "Not estimated: they count as zero.",
}
_NON_DETECTS = {
    "as_measured": "Counted as measured, negative values included, so that noise cancels.",
    "zero": "Counted as zero.",
    "half_limit": "Counted as half the detection limit.",
    "subpart_i": "Half the detection limit for a consumed gas, an expected by-product or one ever detected; else zero.",
}
_SPLITS: dict[Group, str] = {
    "month": "Months are those of the site's time zone.",
    "stack": "Gas that leaves by no known stack has a row of its own.",
    "tool": "This is gas as it leaves each tool, before any abatement. It is not added to the fab's total.",
}


async def emissions_report(gateway: Gateway, query: RulesQuery) -> ReportDocument:
    """The range stops at the present, since nothing later can be reported."""
    now = gateway.clock.now()
    start, end = query.start, min(query.end, now)
    if not timedelta() < end - start <= timedelta(days=366 * MAX_YEARS):
        raise InputError(
            f"start = {start.isoformat()} must be before the end and the present, by at most {MAX_YEARS} years"
        )
    rules = query.model_dump(include=set(RulesQuery.model_fields)) | {"end": end}
    async with open_ledger(gateway, RulesQuery(**rules | {"gas": []})) as of_every_gas:
        chosen = set(map(gas_name, query.gas))
        ledger = replace(
            of_every_gas, streams=[s for s in of_every_gas.streams if not chosen or s.gas in chosen]
        )

        async def grouped(*group_by: Group) -> Emissions:
            return await emissions_in(ledger, EmissionsQuery(**rules, group_by=list(group_by)))

        first, last = _extent(ledger)
        unit: Group = (
            "hour" if (last - first).days < 3 else "day" if (last - first).days < 93 else "month"
        )
        by_gas, by_point = await grouped("gas"), await grouped("point")
        sections = [totals.gases(by_gas, await grouped(unit))]
        for key, text in _SPLITS.items():
            sections.append(
                totals.split_by(key, await grouped(key), await grouped(key, "gas"), [text])
            )
        units = [
            await unit_performance(ledger, u.id, *points_around(gateway, u.id))
            for u in gateway.site.abatements
        ]
        sections += [totals.abatement(units), *await _runs(of_every_gas, FactorsQuery(**rules))]
        overlay = await quality.overlay(ledger.connection, start, end)
    used = await quality.versions_used(gateway, start, end)
    records = await quality.ask_calibrator(gateway, start, end, {row[2] for row in used.rows})
    assurance = [totals.coverage(by_point), *quality.checks(records), *overlay]
    sections.append(
        Section("Quality assurance", [*assurance, await quality.alarms(gateway, start, end)])
    )
    sections.append(
        Section(
            "Basis of the figures",
            [_rules(gateway, by_gas, query), used, *quality.methods(records)],
        )
    )
    return ReportDocument(
        name="emissions",
        title="Emissions and quality report",
        site=gateway.site.name,
        zone=ZoneInfo(gateway.site.timezone),
        start=start,
        end=end,
        made_at=now,
        marks=[mark for row in (by_gas.total, *by_point.rows) for mark in row.marks],
        notice=_NOTICE,
        figures=_figures(by_gas, records, first),
        cautions=list(_cautions(query, by_gas, records)),
        sections=sections,
    )


def _extent(ledger: Ledger) -> Range:
    """The part of the range that has readings."""
    start, end = ledger.rules.start, ledger.rules.end
    first = min((stream.first for stream in ledger.streams), default=start)
    return max(first, start), min(max((stream.last for stream in ledger.streams), default=end), end)


async def _runs(ledger: Ledger, query: FactorsQuery) -> list[Section]:
    since = await start_of_latest(ledger.connection, MAX_RUNS, query.start, query.end)
    factors = await factors_in(
        replace(ledger, rules=ledger.rules.model_copy(update={"start": since})), query
    )
    if since > query.start:
        factors.notes.insert(
            0, f"The period has too many runs to go through; these are the latest {MAX_RUNS:,}."
        )
    return [totals.process_runs(factors)] if factors.rows else []


def _figures(by_gas: Emissions, records: quality.Records, first: datetime) -> list[Headline]:
    since = f"since {first.astimezone(ZoneInfo(by_gas.timezone)):%Y-%m-%d %H:%M}"
    total, any_rows = by_gas.total, bool(by_gas.rows)

    def in_tonnes(mass_kg: float | None) -> float | None:
        return tonnes(mass_kg) if any_rows else None

    def with_error(label: str, co2e_kg: float | None, sigma_kg: float | None) -> Headline:
        u = in_tonnes(expanded(sigma_kg))
        detail = "" if u is None else f"± {number(u, 'uncertainty')} (95 %), {by_gas.gwp_set}"
        return Headline(label, in_tonnes(co2e_kg), "number", detail)

    estimated = in_tonnes(total.estimated_co2e_kg)
    passed = sum(check.verdict == "pass" for check in records.checks)
    return [
        with_error("Emissions, t CO2e", total.co2e_kg, total.sigma_co2e_kg),
        with_error(
            "Fluorinated, t CO2e", total.fluorinated_co2e_kg, total.sigma_fluorinated_co2e_kg
        ),
        Headline(
            "Measured, t CO2e",
            in_tonnes(total.measured_co2e_kg),
            "number",
            "" if estimated is None else f"and {number(estimated)} estimated for gaps",
        ),
        Headline(
            "Coverage", total.coverage if any_rows else None, "percent", since if any_rows else ""
        ),
        Headline(
            "Checks passed",
            f"{passed:,} of {len(records.checks):,}" if records.answered else None,
            "text",
            "in this period" if records.answered else "the calibrator did not answer",
        ),
    ]


def _cautions(query: RulesQuery, by_gas: Emissions, records: quality.Records) -> Iterator[str]:
    if not by_gas.rows:
        yield "No readings count in this period. That is not a measurement of zero."
    if query.gas:
        yield f"Only these gases are reported: {', '.join(query.gas)}."
    if not records.answered:
        yield "The calibrator did not answer, so checks, methods and references are missing. No total is affected."
    if by_gas.recomputing:
        yield "A change of validity or calibration was still being applied. Make this report again."
    if by_gas.gases_without_gwp:
        yield f"No {by_gas.gwp_set} GWP, so not in any CO2e: {', '.join(by_gas.gases_without_gwp)}."
    if failed := sum(check.verdict != "pass" for check in records.checks):
        yield f"{failed:,} of {len(records.checks):,} checks did not pass; see Quality assurance."
    elif records.answered and not records.checks:
        yield "No quality check was made in this period."
    warned = {note for mark, note in MARKED.items() if mark_names(mark)[0] in WARNINGS}
    yield from (note for note in by_gas.notes if note not in warned)


def _rules(gateway: Gateway, answer: Emissions, query: RulesQuery) -> ReportTable:
    overrides = ", ".join(f"{gas} = {gwp:g}" for gas, gwp in answer.gwp_overrides.items())
    conditions = f"{answer.standard_temperature_k:g} K and {answer.standard_pressure_kpa:g} kPa"
    bias = gateway.site.accounting.gap_relative_uncertainty
    rows: list[tuple[CellValue, CellValue]] = [
        ("GWP set", f"IPCC {answer.gwp_set}, 100 years"),
        ("The site's own GWPs", overrides or "None"),
        ("Gases", ", ".join(query.gas) or "All that were measured"),
        (
            "Standard conditions",
            f"{conditions} for volumes. Each flow is converted from its own standard.",
        ),
        (
            "Wet or dry basis",
            "Each flow is put on the basis of its concentrations; a row that could not be is marked.",
        ),
        (f"Gaps ({answer.gaps})", _GAPS[answer.gaps]),
        (f"Non-detects ({answer.non_detects})", _NON_DETECTS[answer.non_detects]),
        (
            "Uncertainty",
            f"U is two standard deviations. An estimate adds the readings' scatter, and {bias:.0%} of itself.",
        ),
    ]
    return ReportTable("rules", "Rules", (Column("Rule"), Column("As applied", "words")), rows)
