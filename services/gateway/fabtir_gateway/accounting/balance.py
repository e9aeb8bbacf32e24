"""Whether each stack agrees with the points upstream of it.

No other check covers the whole chain, from the flows to the ducting in the site file. Only
fluorinated greenhouse gases are compared: air brings others in, and wet ducts take acids out.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from fabtir_gateway.accounting import outages, stretches
from fabtir_gateway.accounting.boundary import Windows
from fabtir_gateway.accounting.feeders import Feeders
from fabtir_gateway.accounting.ledger import Ledger
from fabtir_gateway.accounting.outage_plans import pause_of
from fabtir_gateway.accounting.sums import GasSeries, Range
from fabtir_gateway.accounting.tally import Grouping
from fabtir_gateway.calendar import CalendarUnit
from fabtir_gateway.gases import is_fluorinated

_SIGMAS = 3
_LEAST_SHARE = 0.1  # of the greater side, for readings and flows that state no uncertainty
_LEAST_S = 1800  # in less time, the gas on its way between the points matters
_LEAST_GWP = 1  # the gases below it, such as COF2, are those that react on the way


class Disagreement(NamedTuple):
    """The masses of one gas, over the part of `period` in which both sides were watched."""

    series: GasSeries
    period: Range
    stack_kg: float
    upstream_kg: float


async def disagreements(ledger: Ledger, counted: Iterable[GasSeries]) -> list[Disagreement]:
    """For each stack among these series, the disagreements of one month in the ledger's range.

    Months are compared one by one, so that a year does not thin a fault out.
    """
    rules = ledger.rules.model_copy(update={"gaps": "local_mean", "non_detects": "as_measured"})
    ledger = replace(ledger, rules=rules)
    feeders = Feeders(ledger)
    by_point: dict[str, list[GasSeries]] = {}
    for series in counted:
        if feeders.is_stack(series) and series.measured and _is_conserved(ledger, series.gas):
            by_point.setdefault(series.point, []).append(series)

    found = []
    for members in by_point.values():
        # The first look is cheap, and takes estimates for outages as they come.
        months = _months(ledger, members)
        times = {series: stretches.union(months) for series in members}
        suspects = await _compare(ledger, feeders, times, months)
        for month in sorted({suspect.period for suspect in suspects}, reverse=True):
            of_month = [suspect.series for suspect in suspects if suspect.period == month]
            times = await _watched_together(ledger, feeders, of_month, month)
            if confirmed := await _compare(ledger, feeders, times, [month]):
                found += confirmed
                break
    return found


def _is_conserved(ledger: Ledger, gas: str) -> bool:
    gases = ledger.gases
    return is_fluorinated(gas) and (gases.gwp(gas, ledger.rules.gwp_set) or 0) >= _LEAST_GWP


def _months(ledger: Ledger, members: Sequence[GasSeries]) -> list[Range]:
    """The range by months, as far as these have readings, less the ends that are slow to sum."""
    calendar = ledger.gateway.calendar
    start = max(ledger.rules.start, min(series.first for series in members))
    end = min(ledger.rules.end, max(series.last for series in members))
    unit: CalendarUnit = "hour" if end - start > timedelta(days=1) else "minute"
    return list(calendar.split("month", calendar.ceil(unit, start), calendar.floor(unit, end)))


def _direct_sources(feeders: Feeders, series: GasSeries) -> Windows:
    """The sources whose gas must all arrive."""
    sources = feeders.sources(series).items()
    return {each: ranges for each, ranges in sources if not feeders.unit_between(each)}


async def _watched_together(
    ledger: Ledger, feeders: Feeders, members: Sequence[GasSeries], month: Range
) -> Windows:
    """The time in a month in which each series was watched, and all its sources that ever were."""
    sources = {series: _direct_sources(feeders, series) for series in members}
    everyone = [*members, *itertools.chain(*sources.values())]
    pauses = await outages.find(ledger.connection, everyone, [month], pause_of(ledger))
    times = {}
    for series in members:
        kept = stretches.without([month], pauses[series.point, series.gas])
        for source, windows in sources[series].items():
            cuts = stretches.common(pauses[source.point, source.gas], windows)
            kept = stretches.without(kept, cuts) or kept
        times[series] = kept
    return times


async def _compare(
    ledger: Ledger, feeders: Feeders, times: Windows, periods: Sequence[Range]
) -> list[Disagreement]:
    """Compare some series of one stack with their sources, each within its `times`."""
    members = [series for series in times if _direct_sources(feeders, series)]
    if not members or not periods:
        return []
    windows = {series: times[series] for series in members}
    for series in members:
        for source, ranges in _direct_sources(feeders, series).items():
            windows[source] = stretches.common(ranges, times[series])
    tally = await ledger.tally(windows, periods)

    # Arrays of periods by members. The members come first in the tally, so each is its gas's group.
    by_gas = Grouping([series.gas for series in windows])
    count = len(members)
    signs = np.where(np.arange(len(windows)) < count, 1.0, -1.0)
    sums = tally.sums
    stack_mol = tally.mol[:, :count]
    upstream_mol = by_gas.reduce(tally.mol * (signs < 0))
    sigma_mol = np.sqrt(sum(tally.variances(signs, by_gas).values()))
    allowed_mol = np.maximum(
        _SIGMAS * sigma_mol, _LEAST_SHARE * np.maximum(stack_mol, upstream_mol)
    )
    # A non-detect may be anything up to its limit, whatever value it shows.
    allowed_mol += by_gas.reduce(sums["limit_mol"] + sums["filled_limit_mol"])
    accounted_s = sums["measured_s"] + sums["filled_s"]
    differs = np.abs(stack_mol - upstream_mol) > allowed_mol
    differs &= (accounted_s[:, :count] >= _LEAST_S) & (sums["measured_s"][:, :count] > 0)

    found = []
    for row, column in np.argwhere(differs).tolist():
        series = members[column]
        own = np.flatnonzero((by_gas.numbers == column) & (sums["measured_s"][row] > 0))
        watched = [tally.all_series[number] for number in own[1:].tolist()]
        masses_mol = (stack_mol[row, column], upstream_mol[row, column])
        is_higher = masses_mol[0] > masses_mol[1]
        if is_higher and not feeders.are_all_that_feed(watched, series, periods[row]):
            continue  # what is not measured accounts for the rest
        kg_per_mol = ledger.gases.kg_per_mol(series.gas)
        found.append(Disagreement(series, periods[row], *(mol * kg_per_mol for mol in masses_mol)))
    return found
