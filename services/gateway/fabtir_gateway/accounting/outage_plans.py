"""Which outages can be filled from upstream, and against what baseline."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from datetime import timedelta
from typing import NamedTuple

from fabtir_gateway.accounting import outages, stretches
from fabtir_gateway.accounting.boundary import Windows
from fabtir_gateway.accounting.feeders import Feeders
from fabtir_gateway.accounting.ledger import Ledger
from fabtir_gateway.accounting.long_gaps import ByName
from fabtir_gateway.accounting.sums import GasSeries, Range
from fabtir_gateway.calendar import EPOCH, FOREVER

_BASELINE = timedelta(days=7)  # a fab's recipes and shifts come round within this
# With less than this before an outage, the baseline also takes a day after it.
_LEAST_BASELINE_S = 3600
_DAY = timedelta(days=1)
_LEAST_KEPT = 0.25  # of a baseline, when a source's own outage or a unit's downtime is cut from it


class Outage(NamedTuple):
    """A time for which a series was out."""

    covered: tuple[Range, ...]  # the part of it in which something upstream was watched
    baseline: tuple[Range, ...]  # when both were, which tells how they stand to each other
    is_long: bool


class Plan(NamedTuple):
    """How to fill some series of one point. Series with the same plan are filled together."""

    point: str
    outages: tuple[Outage, ...]
    filled: tuple[Range, ...]  # the covered time that was asked for


def pause_of(ledger: Ledger) -> timedelta:
    """The longest time without a reading that is no outage."""
    pause = timedelta(seconds=ledger.accounting.silent_after_s)
    return min(pause, outages.LONGEST_PAUSE)


def _name(series: GasSeries) -> tuple[str, str]:
    return series.point, series.gas


class Planner:
    """Finds the outages that can be filled. After `plans`, `down` has each unit's downtime."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._pause = pause_of(ledger)
        self._fillable = functools.cache(self._find_fillable)
        self.feeders = Feeders(ledger)
        self.down: dict[str | None, list[Range]] = {}

    async def plans(
        self, windows: Windows, periods: Sequence[Range]
    ) -> dict[Plan, list[GasSeries]]:
        """The series that have time to fill, by their plan."""
        wanted = stretches.common(stretches.union(periods), [(EPOCH, self._ledger.now + _DAY)])
        fed = [series for series in windows if series.measured and self.feeders.upstream(series)]
        asked = {series: stretches.common(windows[series], wanted) for series in fed}
        everything_asked = itertools.chain.from_iterable(asked.values())
        pauses = await outages.find(self._ledger.connection, fed, everything_asked, self._pause)

        # Points one by one, so that each one's upstream is searched only around its own outages.
        out: dict[str, Windows] = {}
        for series in fed:
            for gap in pauses[_name(series)]:
                if stretches.common(self._fillable(series, gap), asked[series]):
                    out.setdefault(series.point, {}).setdefault(series, []).append(gap)
        plans: dict[Plan, list[GasSeries]] = {}
        for point, every_gap in out.items():
            gaps_of = await self._with_readings_upstream(every_gap)
            around = await self._look_around(gaps_of)
            for series, gaps in gaps_of.items():
                found = tuple(filter(None, (self._outage(series, gap, around) for gap in gaps)))
                covered = [part for outage in found for part in outage.covered]
                if filled := tuple(stretches.common(covered, asked[series])):
                    plans.setdefault(Plan(point, found, filled), []).append(series)
        return plans

    def _find_fillable(self, series: GasSeries, gap: Range) -> list[Range]:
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

    async def _with_readings_upstream(self, gaps_of: Windows) -> Windows:
        """Leave out the gaps in which everything upstream was plainly out too."""
        points = {other.point for series in gaps_of for other in self.feeders.upstream(series)}
        gaps = set(itertools.chain(*gaps_of.values()))
        seen = await outages.with_readings(self._ledger.connection, points, gaps, self._pause / 2)
        return {series: [gap for gap in own if gap in seen] for series, own in gaps_of.items()}

    async def _look_around(self, gaps_of: Windows) -> ByName:
        """The pauses of these series and of those upstream, in the gaps and their baselines."""
        connection = self._ledger.connection
        near = []
        for series, gaps in gaps_of.items():
            for gap in gaps:
                parts = self._fillable(series, gap)
                near += [(parts[0][0], parts[-1][1]), *self._either_side(series, gap)]

        if not near:
            return {}
        await self._find_downtimes(gaps_of, near)
        sources = [source for series in gaps_of for source in self.feeders.sources(series)]
        pauses = await outages.find(connection, [*gaps_of, *sources], near, self._pause)

        # Points further up matter only where those are all out.
        upstream = {other for series in gaps_of for other in self.feeders.upstream(series)}
        uncovered = [
            part
            for series, gaps in gaps_of.items()
            for gap in gaps
            for part in self._uncovered(series, gap, pauses)
        ]
        further = list(upstream.difference(sources))
        return pauses | await outages.find(connection, further, uncovered, self._pause)

    async def _find_downtimes(self, all_series: Iterable[GasSeries], near: list[Range]) -> None:
        """Add the downtime of the units between these series and their sources."""
        units = {
            self.feeders.unit_between(source)
            for series in all_series
            for source in self.feeders.sources(series)
        }
        signals = [
            (other.point, unit, leading)
            for series in all_series
            for other, leading in self.feeders.upstream(series).items()
            if (unit := self.feeders.unit_between(other)) and unit in units
        ]
        points = {point for point, _, _ in signals}
        down = await outages.downtimes(self._ledger.connection, points, near, self._pause)
        for point, unit, leading in signals:
            if ranges := stretches.common(down.get(point, ()), leading):
                self.down[unit] = stretches.union([*self.down.get(unit, ()), *ranges])

    def _uncovered(self, series: GasSeries, gap: Range, pauses: ByName) -> list[Range]:
        """The part of a gap in which nothing upstream is known to have been watched."""
        parts = self._fillable(series, gap)
        for other, leading in self.feeders.upstream(series).items():
            if parts and _name(other) in pauses:
                parts = stretches.without(parts, stretches.without(leading, pauses[_name(other)]))
        return parts

    def _either_side(self, series: GasSeries, gap: Range) -> tuple[Range, Range]:
        """The week before a gap and the day after it. A change of ducting ends the latter."""
        start, end = gap
        calendar = self._ledger.gateway.calendar
        edges = stretches.edges(itertools.chain(*self.feeders.sources(series).values()))
        next_change = min((edge for edge in edges if edge > end), default=FOREVER)
        before = (calendar.floor("day", start - _BASELINE) if start > EPOCH else start, start)
        after = (end, min(calendar.ceil("hour", end + _DAY), next_change))
        return before, after

    def _outage(self, series: GasSeries, gap: Range, pauses: ByName) -> Outage | None:
        """What is known of a gap, or `None` if too little was watched upstream meanwhile."""
        fillable = self._fillable(series, gap)
        covered = stretches.without(fillable, self._uncovered(series, gap, pauses))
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
        return Outage(tuple(covered), tuple(baseline), is_long)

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
