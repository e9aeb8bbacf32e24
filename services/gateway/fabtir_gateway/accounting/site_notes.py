"""What the site's history and its stated shares mean for a total, in words."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime

from fabtir_gateway.accounting.claims import merged
from fabtir_gateway.accounting.ledger import Ledger
from fabtir_gateway.accounting.notes import naming
from fabtir_gateway.accounting.selection import Selection
from fabtir_gateway.accounting.sums import GasSeries
from fabtir_gateway.accounting.tally import Part


def on_edits(ledger: Ledger, chosen: Sequence[GasSeries], shown: Iterable[Part]) -> Iterator[str]:
    """Notes on the edits of the site that fall in a total's range, and on what they leave out."""
    start, end = ledger.time_range
    yield from naming(
        "The site was edited during this range, and each time counts by its own ducting and rules",
        (
            f"{_local(ledger, time)} (version {number})"
            for time, number in ledger.history.changes
            if start < time < end
        ),
    )
    gwps: dict[str, dict[float | None, None]] = {}
    for part in shown:
        gwps.setdefault(part.claim.series.gas, {})[part.weight.gwp] = None
    yield from naming(
        "These GWPs changed during the range, so a row that spans the change states none",
        (
            f"{gas} ({' and '.join('none' if gwp is None else f'{gwp:,g}' for gwp in values)})"
            for gas, values in gwps.items()
            if len(values) > 1
        ),
    )
    in_range = [series for series in chosen if series.first < end and series.last > start]
    rules = ledger.history.gases.values
    unweighed = {
        gas
        for gas in {series.gas for series in in_range}
        if not all(gases.molar_mass_g_per_mol(gas) for gases in rules)
    }
    yield from naming(
        "Left out for want of a molar mass (set accounting.molar_mass_g_per_mol, and give the edit "
        "an earlier start)",
        (
            each.gas
            for each in in_range
            if each.gas in unweighed and _lacks_molar_mass(ledger, each)
        ),
    )
    yield from naming(
        "Left out of the total, as the site did not say where they were (add them, and give the "
        "edit an earlier start)",
        (series.point for series in in_range if _lacks_place(ledger, series)),
    )


def on_shares(selection: Selection) -> Iterator[str]:
    """Notes on a total by tool after abatement."""
    claims = merged(selection.in_rows, ["tool"])
    yield "This is what each tool finally emits, after any abatement."
    if any(claim.tool is None and claim.share < 0 for claim in claims):
        yield (
            "The row with no tool is what the fab emits less the tools' parts. It is below zero "
            "where their own points read more than the common duct."
        )
    yield from naming(
        "Wholly or partly a stated share of a common duct, and not measured by itself",
        (claim.tool for claim in claims if claim.tool and claim.share != 1),
    )
    yield from naming(
        "Some or all of these tools' gas is in the row with no tool, as no point of their own "
        "measures it after abatement (set outlet_share or stack_share)",
        selection.untold,
    )


def on_gwps(ledger: Ledger, gases: set[str]) -> list[str]:
    """`Gases.gwp_notes` for each set of rules in the range."""
    spans = ledger.history.rules.spans(*ledger.time_range)
    of_their_time = (ledger.as_of(start) for start, _, _ in spans)
    notes = (
        note for each in of_their_time for note in each.gases.gwp_notes(gases, each.rules.gwp_set)
    )
    return list(dict.fromkeys(notes))


def _with_readings(ledger: Ledger, series: GasSeries) -> tuple[datetime, datetime]:
    return max(series.first, ledger.rules.start), min(series.last, ledger.rules.end)


def _lacks_molar_mass(ledger: Ledger, series: GasSeries) -> bool:
    spans = ledger.history.gases.spans(*_with_readings(ledger, series))
    return any(not gases.molar_mass_g_per_mol(series.gas) for _, _, gases in spans)


def _lacks_place(ledger: Ledger, series: GasSeries) -> bool:
    placements = ledger.history.points.get(series.point)
    if placements is None or all(placements.values):
        return placements is None
    return any(point is None for _, _, point in placements.spans(*_with_readings(ledger, series)))


def _local(ledger: Ledger, time: datetime) -> str:
    return f"{time.astimezone(ledger.history.zone):%Y-%m-%d %H:%M}"
