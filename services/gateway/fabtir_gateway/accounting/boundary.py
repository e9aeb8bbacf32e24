"""Which points count, and when, so that no molecule is counted twice.

Everything here goes by the ducting of its time. A series has a *stay* for each place at which its
point has been, so the work grows with the edits that touch a point, and not with all of them.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from datetime import timedelta
from typing import NamedTuple

from fabtir_gateway.accounting import stretches
from fabtir_gateway.accounting.sums import GasSeries, Range
from fabtir_gateway.calendar import EPOCH, FOREVER
from fabtir_gateway.history.model import History, Placement, State

Windows = dict[GasSeries, list[Range]]  # when each series counts

# A downstream point that begins within this time of an upstream one counts from the start. One
# instrument reaches its points in turn, and until it reaches an outlet the inlet is no emission.
_COMMISSIONING = timedelta(days=1)


class Place(NamedTuple):
    """A stop on the exhaust's way out."""

    kind: str  # tool, inlet, outlet or stack
    owner: str | None  # the id of the tool, abatement unit or stack


class Stay(NamedTuple):
    """A series, for a time in which its point keeps one place and one way out."""

    series: GasSeries
    point: Placement
    span: Range


Counted = list[tuple[Stay, list[Range]]]  # stays, each with the time in which it counts


class Ducting:
    """Where some series are during a range. Only the stays at points that `keep` passes are seen.

    A series has no stay while the site does not say where its point is.
    """

    def __init__(
        self,
        history: History,
        all_series: Iterable[GasSeries],
        wanted: Range,
        keep: Callable[[Placement], bool] | None = None,
    ) -> None:
        self.history = history
        self._stays: dict[tuple[str, str], list[Stay]] = {}  # by point and gas
        self._at: dict[tuple[Place, str], list[Stay]] = {}  # by place and gas
        placed: dict[str, list[tuple[Range, Placement]]] = {}
        for series in all_series:
            if series.point not in placed:
                placed[series.point] = list(_placements(history, series.point, wanted, keep))
            stays = [Stay(series, point, span) for span, point in placed[series.point]]
            self._stays[series.point, series.gas] = stays
            for stay in stays:
                self._at.setdefault((place_of(stay.point), series.gas), []).append(stay)

    def leaving_the_fab(self) -> Counted:
        """When each stay counts as an emission: while no point downstream has its gas."""
        return [(stay, self._uncovered(stay, downstream(stay.point))) for stay in self._all()]

    def leaving_the_tools(self) -> Counted:
        """When each stay counts as one tool's exhaust, before any abatement.

        A tool's own point always does. The inlet of a unit that serves one tool alone does while
        that tool's own point lacks the gas. No other point is in the answer.
        """
        at_tools = [stay for stay in self._all() if stay.point.kind == "tool"]
        at_inlets = [stay for stay in self._all() if stay.point.kind == "inlet" and stay.point.tool]
        return [
            *((stay, self.own_time(stay)) for stay in at_tools),
            *(
                (stay, self._uncovered(stay, [Place("tool", stay.point.tool)]))
                for stay in at_inlets
            ),
        ]

    def stays_of(self, series: GasSeries) -> list[Stay]:
        """The stays of a point's gas, in order of time."""
        return self._stays.get((series.point, series.gas), [])

    def above(self, stay: Stay) -> Counted:
        """The stays whose gas comes to this one's point, however far up, and when."""
        found = []
        for source in self._above.get((place_of(stay.point), stay.series.gas), ()):
            if windows := stretches.common([source.span], [stay.span]):
                found.append((source, windows))
        return found

    def nearest(self, stay: Stay) -> Counted:
        """Those `above` a stay in whose place it counts, with no such point between, and when."""
        sources = self.above(stay) if stay.series.measured else []
        own = self.own_time(stay) if sources else []
        found = []
        for source, _ in sources:
            way = downstream(source.point)
            uncovered = self._uncovered(source, way[: way.index(place_of(stay.point))])
            on_duty = stretches.common([_duty(stay, source)], own)
            if windows := stretches.common(uncovered, on_duty):
                found.append((source, windows))
        return found

    def at(self, place: Place, gas: str) -> list[Stay]:
        """The stays of a gas at one place."""
        return self._at.get((place, gas), [])

    def own_time(self, stay: Stay) -> list[Range]:
        """When a stay stands for its place. Of two at one place, only one does at any instant.

        That is the first in rank among those that have readings on both sides of the instant. If
        none has, it is the one in the site file.
        """
        series = stay.series
        extent = [(series.first, series.last)]
        windows = [stay.span] if stay.point.active else stretches.common([stay.span], extent)
        for rival in self.at(place_of(stay.point), series.gas):
            if rival.series.point == series.point:
                continue
            rival_extent = [(rival.series.first, rival.series.last)]
            taken = stretches.common([rival.span], rival_extent) if rival.series.measured else []
            if rival.point.rank > stay.point.rank:
                taken = stretches.without(taken, extent if series.measured else [])
            elif rival.point.active:
                idle = stretches.without([rival.span], extent if series.measured else [])
                taken = stretches.union([*taken, *idle])
            windows = stretches.without(windows, taken) if taken else windows
        return windows

    def _all(self) -> Iterator[Stay]:
        for stays in self._stays.values():
            yield from stays

    @functools.cached_property
    def _above(self) -> dict[tuple[Place, str], list[Stay]]:
        """By place and gas, the stays anywhere upstream that have anything measured."""
        above: dict[tuple[Place, str], list[Stay]] = {}
        for stay in self._all():
            if stay.series.measured:
                for place in downstream(stay.point):
                    above.setdefault((place, stay.series.gas), []).append(stay)
        return above

    def _uncovered(self, stay: Stay, places: Iterable[Place]) -> list[Range]:
        """The stay's own time, less that in which a point at one of `places` counts for it."""
        duties = [
            _duty(cover, stay)
            for place in places
            for cover in self.at(place, stay.series.gas)
            if cover.series.measured
        ]
        windows = self.own_time(stay)
        if not duties:
            return windows
        windows = stretches.without(windows, stretches.union(duties))
        return [(start, end) for start, end in windows if end > stay.series.first]


def is_before_abatement(point: Placement) -> bool:
    """Whether the gas at this point has yet to pass an abatement unit."""
    return point.abatement is not None and point.kind != "outlet"


@functools.lru_cache(maxsize=4096)
def place_of(point: Placement) -> Place:
    """The stop at which a point draws its gas."""
    if point.kind == "tool":
        return Place("tool", point.tool)
    if point.kind == "stack":
        return Place("stack", point.stack)
    return Place(point.kind, point.abatement)


def _placements(
    history: History, point: str, wanted: Range, keep: Callable[[Placement], bool] | None
) -> Iterator[tuple[Range, Placement]]:
    if point in history.points:
        for start, end, placement in history.points[point].spans(*wanted):
            if placement and (keep is None or keep(placement)):
                yield (start, end), placement


@functools.lru_cache(maxsize=4096)
def downstream(point: Placement) -> tuple[Place, ...]:
    """The places that a point's gas goes on to, in turn."""
    route = [
        Place("tool", point.tool),
        Place("inlet", point.abatement),
        Place("outlet", point.abatement),
        Place("stack", point.stack),
    ]
    return tuple(place for place in route[route.index(place_of(point)) + 1 :] if place.owner)


def _duty(cover: Stay, stay: Stay) -> Range:
    """When `cover` counts in the place of `stay`. The range may be empty."""
    began_together = cover.series.first <= stay.series.first + _COMMISSIONING
    # A point that is added later must not take away what was counted before it came.
    is_later = cover.point.state is State.COMING and (
        stay.point.state is not State.COMING or stay.point.version != cover.point.version
    )
    takes_over = EPOCH if began_together and not is_later else cover.series.first
    # A point that is late or silent keeps the duty. One that was retired, or lost the gas, hands
    # it back.
    hands_back = FOREVER if cover.series.current and cover.point.active else cover.series.last
    start, end = cover.span
    return max(start, takes_over), min(end, hands_back)
