"""The points before and after an abatement unit, and the time for which they can be compared."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fabtir_gateway.accounting import stretches
from fabtir_gateway.accounting.boundary import Counted, Ducting, Place, Stay, place_of
from fabtir_gateway.accounting.claims import Claim, Claims
from fabtir_gateway.accounting.ledger import Ledger
from fabtir_gateway.accounting.sums import Range
from fabtir_gateway.history.model import Placement

OUTLET = "outlet"  # a claim's `point` is the name of its place, and this is that of the outlet


class _Setup(NamedTuple):
    """The places that tell what goes into a unit, for a time in which they stay the same."""

    span: Range
    inlets: list[Place]


class Sides:
    """One unit's two sides over a ledger's range.

    While it has no inlet point, its tools' points stand in, if every one of its tools has one.
    """

    def __init__(self, ledger: Ledger, ducting: Ducting, unit: str) -> None:
        self.unit = unit
        self._ledger = ledger
        self._ducting = ducting
        self._outlet = Place("outlet", unit)
        self._gases = sorted({series.gas for series in ledger.all_series})
        self._placed = list(self._points_in_use())
        self._setups = list(self._find_setups())
        self.outlet_points = self._points_at(self._outlet, ledger.time_range)
        at_inlets = (
            self._points_at(place, span) for span, places in self._setups for place in places
        )
        self.inlet_points = sorted(set(itertools.chain(*at_inlets)))

    def compared(self) -> Claims:
        """For each gas, the time that every place on both sides accounts for."""
        claims = []
        for gas, (span, inlets) in itertools.product(self._gases, self._setups):
            if not inlets:
                continue
            by_place = [self._accounted(place, gas) for place in (*inlets, self._outlet)]
            shared = [span]
            for counted in by_place:
                windows = itertools.chain(*(own for _, own in counted))
                shared = stretches.common(shared, stretches.union(windows))
            claims += _claims(itertools.chain(*by_place), shared)
        return claims

    def watching(self) -> Claims:
        """Each series on either side, for all of its time there."""
        claims = []
        for gas, (span, inlets) in itertools.product(self._gases, self._setups):
            stays = (stay for at in (*inlets, self._outlet) for stay in self._ducting.at(at, gas))
            claims += _claims(((stay, self._ducting.own_time(stay)) for stay in stays), [span])
        return claims

    def _accounted(self, place: Place, gas: str) -> Counted:
        """The stays at a place, between their first and latest readings, less their long gaps."""
        counted = []
        for stay in self._ducting.at(place, gas):
            series = stay.series
            if series.measured:
                own = stretches.common(self._ducting.own_time(stay), [(series.first, series.last)])
                counted.append((stay, stretches.without(own, self._ledger.too_long(series))))
        return counted

    def _points_in_use(self) -> Iterator[tuple[Range, Placement]]:
        """The unit's points while they are in the site file, or else have readings."""
        wanted = self._ledger.time_range
        for placements in self._ledger.history.points.values():
            for start, end, point in placements.spans(*wanted):
                if not point or point.abatement != self.unit:
                    continue
                spans = [(start, end)]
                if not point.active:
                    own = (each for each in self._ledger.all_series if each.point == point.id)
                    read = stretches.union((series.first, series.last) for series in own)
                    spans = stretches.common(spans, read)
                yield from ((span, point) for span in spans)

    def _find_setups(self) -> Iterator[_Setup]:
        history = self._ledger.history
        start, end = self._ledger.time_range
        changes = {start, end, *itertools.chain(*(span for span, _ in self._placed))}
        for tool in {tool for _, point in self._placed for tool in history.tools_ever(point)}:
            changes.update(time for time in history.tools[tool].starts if start < time < end)
        for span in itertools.pairwise(sorted(changes)):
            yield _Setup(span, self._inlets(span))

    def _inlets(self, span: Range) -> list[Place]:
        inlet = Place("inlet", self.unit)
        if self._points_at(inlet, span):
            return [inlet]
        tools = set(self._ledger.history.tools_of(self.unit, span[0]))
        for own_span, point in self._placed:
            if point.kind == "tool" and point.tool and stretches.common([own_span], [span]):
                tools.add(point.tool)
        places = [Place("tool", tool) for tool in sorted(tools)]
        return places if all(self._points_at(place, span) for place in places) else []

    def _points_at(self, place: Place, span: Range) -> list[str]:
        there = (each for each in self._placed if place_of(each[1]) == place)
        return sorted({point.id for own, point in there if stretches.common([own], [span])})


def _claims(counted: Iterable[tuple[Stay, list[Range]]], during: list[Range]) -> Claims:
    claims: Claims = []
    for stay, windows in counted:
        if within := stretches.common(windows, during):
            point = stay.point
            name = f"tool {point.tool}" if point.kind == "tool" else point.kind
            claims.append((Claim(stay.series, name, None, None), within))
    return claims
