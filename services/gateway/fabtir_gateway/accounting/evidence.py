"""Tallies in which a point's outages are filled from the points upstream that kept measuring.

`outage_plans` chooses the times, this fetches their sums, and `transfer` has the estimator. An
outage's figures depend on it and its baseline alone, never on the range asked for, so they add up.

Evidence only flows downstream. `Ledger.tally` uses none, and so serves to compare two points.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fabtir_gateway.accounting import stretches, transfer
from fabtir_gateway.accounting.boundary import Windows
from fabtir_gateway.accounting.ledger import Ledger
from fabtir_gateway.accounting.outage_plans import Plan, Planner
from fabtir_gateway.accounting.sums import GasSeries, Range
from fabtir_gateway.accounting.tally import Tally
from fabtir_gateway.calendar import EPOCH, FOREVER

_MAX_CELLS_AT_ONCE = 40_000  # ranges × sources; more takes fewer statements, and more memory


async def tally(ledger: Ledger, windows: Windows, periods: Sequence[Range]) -> Tally:
    """As `Ledger.tally`, but with estimates from upstream wherever there can be any."""
    if ledger.rules.gaps == "none":
        return await ledger.tally(windows, periods)
    planner = Planner(ledger)
    plans = await planner.plans(windows, periods)

    unfilled = dict(ledger.unfilled)
    for plan, members in plans.items():
        for series in members:
            name = (series.point, series.gas)
            unfilled[name] = stretches.union([*unfilled.get(name, ()), *plan.filled])
    result = await replace(ledger, unfilled=unfilled).tally(windows, periods)
    for plan, members in plans.items():
        await _Filler(ledger, planner, plan, members).fill(result, periods)
    return result


class _Filler:
    """Carries out one plan."""

    def __init__(
        self, ledger: Ledger, planner: Planner, plan: Plan, members: list[GasSeries]
    ) -> None:
        self._ledger = ledger
        self._plan = plan
        self._members = members
        self._sources: Windows = {}
        fed: list[int] = []
        units: list[str | None] = []
        for number, series in enumerate(members):
            for source, windows in planner.feeders.sources(series).items():
                self._sources[source] = windows
                fed.append(number)
                units.append(planner.feeders.unit_between(source))
        self._ducts = transfer.Ducts(np.array(fed), np.array([bool(unit) for unit in units]))
        self._downtimes = [planner.down.get(unit, []) for unit in units]

    async def fill(self, result: Tally, periods: Sequence[Range]) -> None:
        """Add the estimates to a tally of these periods, which has left their time unfilled."""
        transfers = await self._transfers()
        column_of = {series: column for column, series in enumerate(result.all_series)}
        columns = [column_of[series] for series in self._members]
        added = transfer.Estimates(len(periods), self._members)
        pieces = list(self._pieces(periods))
        step = max(_MAX_CELLS_AT_ONCE // len(self._sources), 1)
        for first in range(0, len(pieces), step):
            ranges, rows, numbers = zip(*pieces[first : first + step], strict=True)
            upstream = await self._upstream(ranges)
            added.add(np.array(rows), upstream, [transfers[number] for number in numbers])
        added.put_in(result, columns)

    async def _transfers(self) -> list[transfer.Transfer]:
        """What each outage's baseline says. Baselines may overlap, so they are cut up first."""
        found = self._plan.outages
        baselines = [part for outage in found for part in outage.baseline]
        covered = [part for outage in found for part in outage.covered]
        ranges = self._cut([*baselines, *covered])
        upstream = await self._upstream(ranges)
        always = {series: [(EPOCH, FOREVER)] for series in self._members}
        own = await self._ledger.tally(always, ranges)
        return [
            transfer.learn(
                own,
                upstream,
                in_baseline=_within(ranges, outage.baseline),
                in_outage=_within(ranges, outage.covered),
                is_long=outage.is_long,
            )
            for outage in found
        ]

    async def _upstream(self, ranges: Sequence[Range]) -> transfer.Upstream:
        sources = await tally(self._ledger, self._sources, ranges)
        is_down = np.array([_within(ranges, downtime) for downtime in self._downtimes]).T
        return transfer.Upstream(self._ducts, ranges, sources, is_down)

    def _pieces(self, periods: Sequence[Range]) -> Iterator[tuple[Range, int, int]]:
        """The time to fill, in ranges that each have one period and one outage, by number."""
        for number, outage in enumerate(self._plan.outages):
            parts = self._cut(stretches.common(outage.covered, self._plan.filled))
            for row, period in enumerate(periods):
                yield from ((piece, row, number) for piece in stretches.common([period], parts))

    def _cut(self, ranges: Sequence[Range]) -> list[Range]:
        """The time in `ranges`, cut at each of their ends, and where a unit goes down or up."""
        edges = stretches.edges(itertools.chain(ranges, *self._downtimes))
        return stretches.common(itertools.pairwise(edges), stretches.union(ranges))


def _within(ranges: Sequence[Range], others: Sequence[Range]) -> NDArray[np.bool_]:
    """Which of `ranges` lie in `others`. None may lie partly in them."""
    if not others:
        return np.zeros(len(ranges), dtype=bool)
    return np.array([bool(stretches.common([each], others)) for each in ranges])
