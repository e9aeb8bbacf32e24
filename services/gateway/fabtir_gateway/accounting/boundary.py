"""Which points count, and when, so that no molecule is counted twice."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import NamedTuple

from fabtir.api.site import PointInfo
from fabtir_gateway.accounting.sums import GasSeries, Range
from fabtir_gateway.calendar import EPOCH, FOREVER

Windows = dict[GasSeries, list[Range]]  # when each series counts

# A downstream point that begins within this time of an upstream one counts from the start. One
# instrument reaches its points in turn, and until it reaches an outlet the inlet is no emission.
_COMMISSIONING = timedelta(days=1)


class _Place(NamedTuple):
    """A stop on the exhaust's way out."""

    kind: str  # tool, inlet, outlet or stack
    owner: str | None  # the id of the tool, abatement unit or stack


def leaving_the_fab(
    all_series: Iterable[GasSeries],
    others: Iterable[GasSeries],
    points: Mapping[str, PointInfo],
    wanted: Range,
) -> Windows:
    """When each series counts as an emission: while none of `others` has its gas downstream.

    A series whose point is not among `points` is left out.
    """
    measured_at: dict[tuple[_Place, str], list[GasSeries]] = {}
    for other in others:
        if other.measured and other.point in points:
            place = _place(points[other.point])
            measured_at.setdefault((place, other.gas), []).append(other)
    windows = {}
    for series in all_series:
        if series.point not in points:
            continue
        covers: list[GasSeries] = []
        for place in _downstream(points[series.point]):
            covers += measured_at.get((place, series.gas), ())
        windows[series] = _uncovered(series, covers, points, wanted)
    return windows


def leaving_the_tools(
    all_series: Sequence[GasSeries], points: Mapping[str, PointInfo], wanted: Range
) -> Windows:
    """When each series counts as one tool's exhaust, before any abatement.

    A tool's own point always does. The inlet of a unit that serves one tool alone does while that
    tool's own point lacks the gas. No other point is in the answer.
    """
    placed = [(series, points[series.point]) for series in all_series if series.point in points]
    windows = {}
    at_tool: dict[tuple[str | None, str], list[GasSeries]] = {}
    for series, point in placed:
        if point.kind == "tool":
            windows[series] = [wanted]
            if series.measured:
                at_tool.setdefault((point.tool, series.gas), []).append(series)
    for series, point in placed:
        if point.kind == "inlet" and point.tool:
            covers = at_tool.get((point.tool, series.gas), [])
            windows[series] = _uncovered(series, covers, points, wanted)
    return windows


def is_before_abatement(point: PointInfo) -> bool:
    """Whether the gas at this point has yet to pass an abatement unit."""
    return point.abatement is not None and point.kind != "outlet"


def _place(point: PointInfo) -> _Place:
    if point.kind == "tool":
        return _Place("tool", point.tool)
    if point.kind == "stack":
        return _Place("stack", point.stack)
    return _Place(point.kind, point.abatement)


def _downstream(point: PointInfo) -> list[_Place]:
    route = [
        _Place("tool", point.tool),
        _Place("inlet", point.abatement),
        _Place("outlet", point.abatement),
        _Place("stack", point.stack),
    ]
    return route[route.index(_place(point)) + 1 :]


def _uncovered(
    series: GasSeries, covers: Iterable[GasSeries], points: Mapping[str, PointInfo], wanted: Range
) -> list[Range]:
    """The parts of `wanted` in which none of `covers` counts in the place of `series`."""
    windows = [wanted]
    for cover in covers:
        began_together = cover.first <= series.first + _COMMISSIONING
        takes_over = EPOCH if began_together else cover.first
        # A point that is late or silent keeps the duty. One that was retired, or lost the gas,
        # hands it back.
        still_on_duty = cover.current and points[cover.point].active
        hands_back = FOREVER if still_on_duty else cover.last
        parts = []
        for start, end in windows:
            parts.append((start, min(end, takes_over)))
            parts.append((max(start, hands_back), end))
        windows = [(start, end) for start, end in parts if start < end and end > series.first]
    return windows
