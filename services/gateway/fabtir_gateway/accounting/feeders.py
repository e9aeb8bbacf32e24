"""Which series lie upstream of which."""

from collections.abc import Iterable, Mapping

from fabtir.api.site import PointInfo
from fabtir_gateway.accounting import boundary, stretches
from fabtir_gateway.accounting.boundary import Windows
from fabtir_gateway.accounting.ledger import Ledger
from fabtir_gateway.accounting.sums import GasSeries
from fabtir_gateway.calendar import EPOCH, FOREVER

_IN_TURN = ("tool", "inlet", "outlet", "stack")


def with_upstream(points: Mapping[str, PointInfo], chosen: Iterable[str]) -> list[str]:
    """The ids of these points, and of all whose gas passes one of them."""
    ids = set(chosen)
    ends = [points[point] for point in ids if point in points]
    ids.update(point.id for point in points.values() if any(_leads(point, end) for end in ends))
    return sorted(ids)


class Feeders:
    """Answers for the series of one ledger, and remembers its answers."""

    def __init__(self, ledger: Ledger) -> None:
        self._points = ledger.gateway.points
        self._tools = ledger.gateway.site.tools
        self._stack_after = {unit.id: unit.stack for unit in ledger.gateway.site.abatements}
        self._measured = {
            (series.point, series.gas): series for series in ledger.all_series if series.measured
        }
        self._upstream_points: dict[str, list[str]] = {}
        self._sources: dict[GasSeries, Windows] = {}

    def upstream(self, series: GasSeries) -> list[GasSeries]:
        """The series of the same gas whose points lead to this one's, however far up."""
        if series.point not in self._upstream_points:
            end = self._points.get(series.point)
            others = self._points.values() if end and end.kind != "tool" else ()
            leading = [point.id for point in others if end and _leads(point, end)]
            self._upstream_points[series.point] = leading
        found = (
            self._measured.get((id_, series.gas)) for id_ in self._upstream_points[series.point]
        )
        return [other for other in found if other]

    def sources(self, series: GasSeries) -> Windows:
        """Those upstream that would count in its place, and when: each molecule once.

        One that counts anyway, as before the series took over from it, is no source then.
        """
        if series not in self._sources:
            upstream = self.upstream(series)
            ever = (EPOCH, FOREVER)
            nearest = boundary.leaving_the_fab(upstream, upstream, self._points, ever)
            counted = boundary.leaving_the_fab(upstream, [*upstream, series], self._points, ever)
            windows = {each: stretches.without(nearest[each], counted[each]) for each in nearest}
            self._sources[series] = {each: ranges for each, ranges in windows.items() if ranges}
        return self._sources[series]

    def unit_between(self, source: GasSeries, series: GasSeries) -> str | None:
        """The abatement unit that gas passes on its way from `source` to `series`, if any."""
        start = self._points[source.point]
        is_past = self._points[series.point].kind in ("outlet", "stack")
        return start.abatement if is_past and boundary.is_before_abatement(start) else None

    def is_stack(self, series: GasSeries) -> bool:
        return series.point in self._points and self._points[series.point].kind == "stack"

    def are_all_that_feed(self, sources: Iterable[GasSeries], series: GasSeries) -> bool:
        """Whether these see every unit and tool that the site file leads to a stack's series."""
        stack = self._points[series.point].stack
        seen = [self._points[source.point] for source in sources]
        seen_units = {point.abatement for point in seen if point.kind == "outlet"}
        seen_tools = {point.tool for point in seen if point.kind == "tool"}
        units = {unit for unit, after in self._stack_after.items() if after == stack}
        tools = {tool.id for tool in self._tools if tool.stack == stack}
        return units <= seen_units and tools <= seen_tools


def _leads(point: PointInfo, end: PointInfo) -> bool:
    if _IN_TURN.index(point.kind) >= _IN_TURN.index(end.kind):
        return False
    return point.stack == end.stack if end.kind == "stack" else point.abatement == end.abatement
