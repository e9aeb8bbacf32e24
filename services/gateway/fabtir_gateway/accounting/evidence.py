"""Tallies in which a point's outages are filled from the points upstream that kept measuring.

This finds the outages and fetches the sums; `transfer` has the estimator. An outage's figures
depend on it and its baseline alone, and never on the range asked for, so they add up. Evidence only
ever flows downstream. `Ledger.tally` uses none, and so serves to compare two points.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fabtir_gateway.accounting import outages, stretches, transfer
from fabtir_gateway.accounting.boundary import Windows
from fabtir_gateway.accounting.feeders import Feeders
from fabtir_gateway.accounting.ledger import Ledger, Tally
from fabtir_gateway.accounting.long_gaps import ByName
from fabtir_gateway.accounting.sums import GasSeries, Range
from fabtir_gateway.calendar import EPOCH, FOREVER

_BASELINE = timedelta(days=7)  # a fab's recipes and shifts come round within this
# With less than this before an outage, the baseline also takes a day after it.
_LEAST_BASELINE_S = 3600
_DAY = timedelta(days=1)
_LEAST_KEPT = 0.25  # of a baseline, when a source's own outage or a unit's downtime is cut from it
_MAX_CELLS_AT_ONCE = 40_000  # ranges × sources; more takes fewer statements, and more memory


class _Outage(NamedTuple):
    """A time for which a series was out."""

    covered: tuple[Range, ...]  # the part of it in which something upstream was watched
    baseline: tuple[Range, ...]  # when both were, which tells how they stand to each other
    is_long: bool


class _Plan(NamedTuple):
    """How to fill some series of one point. Series with the same plan are filled together."""

    point: str
    outages: tuple[_Outage, ...]
    filled: tuple[Range, ...]  # the covered time that was asked for


async def tally(ledger: Ledger, windows: Windows, periods: Sequence[Range]) -> Tally:
    """As `Ledger.tally`, but with estimates from upstream wherever there can be any."""
    if ledger.rules.gaps == "none":
        return await ledger.tally(windows, periods)
    planner = _Planner(ledger)
    plans = await planner.plans(windows, periods)

    unfilled = dict(ledger.unfilled)
    for plan, members in plans.items():
        for name in map(_name, members):
            unfilled[name] = stretches.union([*unfilled.get(name, ()), *plan.filled])
    result = await replace(ledger, unfilled=unfilled).tally(windows, periods)
    for plan, members in plans.items():
        await _Filler(ledger, planner, plan, members).fill(result, periods)
    return result


def pause_of(ledger: Ledger) -> timedelta:
    """The longest time without a reading that is no outage."""
    pause = timedelta(seconds=ledger.accounting.silent_after_s)
    return min(pause, outages.LONGEST_PAUSE)


def _name(series: GasSeries) -> tuple[str, str]:
    return series.point, series.gas


class _Planner:
    """Finds the outages that can be filled. After `plans`, `down` has each unit's downtime."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._pause = pause_of(ledger)
        self.feeders = Feeders(ledger)
        self.down: dict[str | None, list[Range]] = {}

    async def plans(
        self, windows: Windows, periods: Sequence[Range]
    ) -> dict[_Plan, list[GasSeries]]:
        """The series that have time to fill, by their plan."""
        wanted = stretches.common(stretches.union(periods), [(EPOCH, self._ledger.now + _DAY)])
        fed = [series for series in windows if series.measured and self.feeders.upstream(series)]
        asked = {series: stretches.common(windows[series], wanted) for series in fed}
        everything_asked = itertools.chain.from_iterable(asked.values())
        pauses = await outages.find(self._ledger.connection, fed, everything_asked, self._pause)

        # Points one by one, so that each one's upstream is searched only around its own outages.
        out: dict[str, dict[GasSeries, list[Range]]] = {}
        for series in fed:
            for gap in pauses[_name(series)]:
                if stretches.common(self._fillable(series, gap), asked[series]):
                    out.setdefault(series.point, {}).setdefault(series, []).append(gap)
        plans: dict[_Plan, list[GasSeries]] = {}
        for point, gaps_of in out.items():
            around = await self._look_around(gaps_of)
            for series, gaps in gaps_of.items():
                found = tuple(filter(None, (self._outage(series, gap, around) for gap in gaps)))
                covered = [part for outage in found for part in outage.covered]
                if filled := tuple(stretches.common(covered, asked[series])):
                    plans.setdefault(_Plan(point, found, filled), []).append(series)
        return plans

    def _fillable(self, series: GasSeries, gap: Range) -> list[Range]:
        """The part of a gap that the series answers for, and that others have readings around."""
        upstream = self.feeders.upstream(series)
        first = min(other.first for other in upstream)
        last = max(other.last for other in upstream)
        if not self._ledger.is_silent(series):
            last = min(last, series.last)
        parts = stretches.common([gap], [(first, min(last, max(self._ledger.now, series.last)))])
        parts = stretches.without(parts, series.idle)
        if stretches.seconds(parts) <= self._pause.total_seconds():
            return []
        on_duty = stretches.union(itertools.chain(*self.feeders.sources(series).values()))
        return stretches.common(parts, on_duty)

    async def _look_around(self, gaps_of: dict[GasSeries, list[Range]]) -> ByName:
        """The pauses of these series and of those upstream, in the gaps and their baselines."""
        connection = self._ledger.connection
        near = []
        for series, gaps in gaps_of.items():
            for gap in gaps:
                parts = self._fillable(series, gap)
                near += [(parts[0][0], parts[-1][1]), *self._either_side(series, gap)]
        upstream = [other for series in gaps_of for other in self.feeders.upstream(series)]

        treated = {
            other.point: unit
            for series in gaps_of
            for other in self.feeders.upstream(series)
            if (unit := self.feeders.unit_between(other))
        }
        down = await outages.downtimes(connection, treated, near, self._pause)
        for point, ranges in down.items():
            unit = treated[point]
            self.down[unit] = stretches.union([*self.down.get(unit, ()), *ranges])
        return await outages.find(connection, [*gaps_of, *upstream], near, self._pause)

    def _either_side(self, series: GasSeries, gap: Range) -> tuple[Range, Range]:
        """The week before a gap and the day after it. A change of ducting ends the latter."""
        start, end = gap
        calendar = self._ledger.gateway.calendar
        edges = _edges(itertools.chain(*self.feeders.sources(series).values()))
        next_change = min((edge for edge in edges if edge > end), default=FOREVER)
        before = (calendar.floor("day", start - _BASELINE) if start > EPOCH else start, start)
        after = (end, min(calendar.ceil("hour", end + _DAY), next_change))
        return before, after

    def _outage(self, series: GasSeries, gap: Range, pauses: ByName) -> _Outage | None:
        """What is known of a gap, or `None` if too little was watched upstream meanwhile."""
        fillable = self._fillable(series, gap)
        covered = stretches.union(
            part
            for other, leading in self.feeders.upstream(series).items()
            for part in stretches.without(stretches.common(fillable, leading), pauses[_name(other)])
        )
        if stretches.seconds(covered) <= self._pause.total_seconds():
            return None

        # Looking back alone, an estimate stays as it is when the readings resume.
        before, after = self._either_side(series, gap)
        baseline = self._in_common(series, [before], pauses)
        if stretches.seconds(baseline) < _LEAST_BASELINE_S:
            baseline = self._in_common(series, [before, after], pauses)
        start = covered[0][0] if gap[0] == EPOCH else gap[0]
        end = covered[-1][1] if gap[1] == FOREVER else gap[1]
        running_s = stretches.seconds(stretches.without([(start, end)], series.idle))
        is_long = timedelta(seconds=running_s) > timedelta(days=self._ledger.rules.max_gap_days)
        return _Outage(tuple(covered), tuple(baseline), is_long)

    def _in_common(self, series: GasSeries, sides: list[Range], pauses: ByName) -> list[Range]:
        """When the series was watched and, if enough remains, its sources too, with units up."""
        kept = stretches.without(sides, pauses[_name(series)])
        least_s = _LEAST_KEPT * stretches.seconds(kept)
        for source, windows in self.feeders.sources(series).items():
            unit = self.feeders.unit_between(source)
            for cuts in (pauses[_name(source)], self.down.get(unit, [])):
                rest = stretches.without(kept, stretches.common(cuts, windows))
                if stretches.seconds(rest) > least_s:
                    kept = rest
        return kept


class _Filler:
    """Carries out one plan."""

    def __init__(
        self, ledger: Ledger, planner: _Planner, plan: _Plan, members: list[GasSeries]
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
        edges = _edges(itertools.chain(ranges, *self._downtimes))
        return stretches.common(itertools.pairwise(edges), stretches.union(ranges))


def _edges(ranges: Iterable[Range]) -> list[datetime]:
    return sorted(set(itertools.chain.from_iterable(ranges)))


def _within(ranges: Sequence[Range], others: Sequence[Range]) -> NDArray[np.bool_]:
    """Which of `ranges` lie in `others`. None may lie partly in them."""
    if not others:
        return np.zeros(len(ranges), dtype=bool)
    return np.array([bool(stretches.common([each], others)) for each in ranges])
