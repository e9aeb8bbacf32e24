"""Which series lie upstream of which, by the ducting of each time."""

from collections.abc import Iterable
from dataclasses import dataclass

from fabtir_gateway.accounting import stretches
from fabtir_gateway.accounting.boundary import (
    Counted,
    Place,
    Stay,
    Windows,
    downstream,
    is_before_abatement,
    place_of,
)
from fabtir_gateway.accounting.ledger import Ledger, last_instant
from fabtir_gateway.accounting.sums import GasSeries, Range
from fabtir_gateway.history.model import History, State


@dataclass(frozen=True)
class Feed(GasSeries):
    """A series on its way to another. One that was ducted anew may make two."""

    unit: str | None  # the abatement unit between the two


def with_upstream(history: History, chosen: Iterable[str]) -> list[str]:
    """The ids of these points, and of all that have ever been at their places or led to them."""
    ids = set(chosen)
    placed = [point for each in history.points.values() for point in each.values if point]
    ends = {place_of(point) for point in placed if point.id in ids}
    return sorted(
        ids.union(point.id for point in placed if ends & {place_of(point), *downstream(point)})
    )


class Feeders:
    """Answers for the series of one ledger, and remembers its answers."""

    def __init__(self, ledger: Ledger) -> None:
        self._ducting = ledger.ducting
        self._history = ledger.history
        self._upstream: dict[GasSeries, Windows] = {}
        self._sources: dict[GasSeries, Windows] = {}

    def upstream(self, series: GasSeries) -> Windows:
        """The series of the same gas whose points lead to this one's, however far up, and when."""
        stays = self._ducting.stays_of(series)
        if all(stay.point.kind == "tool" for stay in stays):
            return {}
        if series not in self._upstream:
            self._upstream[series] = _feeds((stay, self._ducting.above(stay)) for stay in stays)
        return self._upstream[series]

    def sources(self, series: GasSeries) -> Windows:
        """Those upstream that would count in its place, and when: each molecule once.

        One that counts anyway, as before the series took over from it, is no source then.
        """
        if series not in self._sources:
            stays = self._ducting.stays_of(series)
            self._sources[series] = _feeds((stay, self._ducting.nearest(stay)) for stay in stays)
        return self._sources[series]

    def unit_between(self, source: GasSeries) -> str | None:
        """The abatement unit that gas passes after one of `upstream` or `sources`, if any."""
        return source.unit if isinstance(source, Feed) else None

    def is_stack(self, series: GasSeries) -> bool:
        return any(stay.point.kind == "stack" for stay in self._ducting.stays_of(series))

    def are_all_that_feed(
        self, sources: Iterable[GasSeries], series: GasSeries, period: Range
    ) -> bool:
        """Whether these see every tool that led to a stack's series, at both ends of a period."""
        history = self._history
        ids = {source.point for source in sources}
        for time in (period[0], last_instant(period)):
            stack = history.placement(series.point, time)
            seen = {place_of(point) for id_ in ids if (point := history.placement(id_, time))}
            if stack is None:
                return False
            needed = {Place("outlet", unit) for unit in history.units_to(stack.stack, time)}
            for tool in history.tools_ever(stack):
                route = history.tools[tool].at(time)
                is_direct = route and route.stack == stack.stack and not route.abatement
                if route and is_direct and route.state is State.ACTIVE:
                    needed.add(Place("tool", tool))
            if not needed <= seen:
                return False
        return True


def _feeds(leading: Iterable[tuple[Stay, Counted]]) -> Windows:
    """What leads to the stays of one series."""
    windows: Windows = {}
    for end, sources in leading:
        for (series, point, _), ranges in sources:
            is_treated = end.point.kind in ("outlet", "stack") and is_before_abatement(point)
            feed = Feed(**vars(series), unit=point.abatement if is_treated else None)
            windows.setdefault(feed, []).extend(ranges)
    return {feed: stretches.union(ranges) for feed, ranges in windows.items()}
