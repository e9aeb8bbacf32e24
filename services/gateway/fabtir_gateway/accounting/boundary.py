"""Which points count, and when, so that no molecule is counted twice."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta

from fabtir.api.site import PointInfo
from fabtir_gateway.accounting.sums import GasSeries, Range
from fabtir_gateway.calendar import EPOCH, FOREVER

Windows = dict[GasSeries, list[Range]]  # when each stream counts

# One instrument reaches its points in turn. Until it first reaches an outlet, the inlet is still not an emission.
_COMMISSIONING = timedelta(days=1)

_Place = tuple[str, str | None]


def leaving_the_fab(
    streams: Iterable[GasSeries],
    others: Iterable[GasSeries],
    points: Mapping[str, PointInfo],
    wanted: Range,
) -> Windows:
    """Each stream counts while none of `others` measures its gas further downstream."""
    at: dict[tuple[_Place, str], list[GasSeries]] = {}
    for stream in others:
        if stream.measured and stream.point in points:
            at.setdefault((_place(points[stream.point]), stream.gas), []).append(stream)
    windows = {}
    for stream in streams:
        if stream.point in points:
            covers = [
                cover
                for place in _downstream(points[stream.point])
                for cover in at.get((place, stream.gas), ())
            ]
            windows[stream] = _uncovered(stream, covers, points, wanted)
    return windows


def leaving_the_tools(
    streams: Sequence[GasSeries], points: Mapping[str, PointInfo], wanted: Range
) -> Windows:
    """A tool's own point, or failing that the inlet of an abatement unit that serves it alone."""
    placed = [(stream, points[stream.point]) for stream in streams if stream.point in points]
    own: dict[tuple[str | None, str], list[GasSeries]] = {}
    for stream, point in placed:
        if point.kind == "tool" and stream.measured:
            own.setdefault((point.tool, stream.gas), []).append(stream)
    windows = {stream: [wanted] for stream, point in placed if point.kind == "tool"}
    for stream, point in placed:
        if point.kind == "inlet" and point.tool:
            windows[stream] = _uncovered(
                stream, own.get((point.tool, stream.gas), []), points, wanted
            )
    return windows


def _place(point: PointInfo) -> _Place:
    return point.kind, {"tool": point.tool, "stack": point.stack}.get(point.kind, point.abatement)


def _downstream(point: PointInfo) -> list[_Place]:
    route: list[_Place] = [
        ("tool", point.tool),
        ("inlet", point.abatement),
        ("outlet", point.abatement),
    ]
    route.append(("stack", point.stack))
    return route[route.index(_place(point)) + 1 :]


def _uncovered(
    stream: GasSeries, covers: Iterable[GasSeries], points: Mapping[str, PointInfo], wanted: Range
) -> list[Range]:
    windows = [wanted]
    for cover in covers:
        start = EPOCH if cover.first <= stream.first + _COMMISSIONING else cover.first
        # A point that is late or silent still has the duty; one that was retired, or lost the gas, hands it back.
        end = FOREVER if cover.current and points[cover.point].active else cover.last
        parts = [
            part
            for low, high in windows
            for part in ((low, min(high, start)), (max(low, end), high))
        ]
        windows = [(low, high) for low, high in parts if low < high and high > stream.first]
    return windows
