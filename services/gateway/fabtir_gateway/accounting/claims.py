"""Whose the counted gas is: its point, stack and tool, and each tool's part of a common duct."""

import itertools
from collections.abc import Collection, Iterable, Iterator
from datetime import datetime
from typing import NamedTuple

from fabtir_gateway.accounting import stretches
from fabtir_gateway.accounting.boundary import Counted, Ducting, Stay, is_before_abatement
from fabtir_gateway.accounting.sums import GasSeries, Range
from fabtir_gateway.calendar import FOREVER
from fabtir_gateway.history.model import History, Route, State

_SHARE_DIGITS = 12  # so that shares which add up to 1 leave nothing
# An instrument reaches a tool's outlet a little later than its stack, which is worth no note.
_UNTOLD = 0.01  # of the time


class Claim(NamedTuple):
    """A share of a series, and what it is put down to."""

    series: GasSeries
    point: str | None  # where the gas is counted, which for a tool's part may be downstream
    tool: str | None
    stack: str | None
    unabated: bool = False  # it is taken to leave the fab, though abatement lies after its point
    share: float = 1.0  # below zero where a tool's part is taken out of a common duct


Claims = list[tuple[Claim, list[Range]]]  # each with the time for which it holds


def as_counted(counted: Counted, *, leaving_the_fab: bool = False) -> Claims:
    """Each stay whole, put down to its own point, and to the tool and stack of that."""
    return [
        (_whole(stay, unabated=leaving_the_fab and is_before_abatement(stay.point)), windows)
        for stay, windows in counted
        if windows
    ]


def by_tool(ducting: Ducting, counted: Counted) -> Claims:
    """What leaves the fab, shared out among the tools. The rest has no tool.

    A tool's part is added to the tool and taken from that rest, so the sum is always the fab's.
    """
    claims = []
    for stay, windows in counted:
        if not windows:
            continue
        whole = _whole(stay, unabated=is_before_abatement(stay.point))._replace(tool=None)
        claims.append((whole, windows))
        for part in _parts(ducting, stay, windows):
            owned = whole._replace(series=part.series, tool=part.tool, share=part.share)
            claims.append((owned, part.windows))
            claims.append((owned._replace(tool=None, share=-part.share), part.windows))
    return claims


def untold_tools(history: History, counted: Counted, claims: Claims) -> set[tuple[str, str]]:
    """The tools and gases that pass a counted point at some time when no claim is the tool's."""
    told: dict[tuple[str | None, str], list[Range]] = {}
    for claim, windows in claims:
        told.setdefault((claim.tool, claim.series.gas), []).extend(windows)
    untold = set()
    for stay, windows in counted:
        series = stay.series
        with_readings = stretches.common(windows, [(series.first, series.last)])
        if not with_readings or stay.point.kind == "tool":
            continue
        for tool, _, times in _served(history, stay, with_readings):
            own = stretches.union(told.get((tool, series.gas), ()))
            if stretches.seconds(stretches.without(times, own)) > _UNTOLD * stretches.seconds(
                times
            ):
                untold.add((tool, series.gas))
    return untold


def merged(claims: Claims, keys: Collection[str]) -> dict[Claim, list[Range]]:
    """Join the claims that differ only in what is not among `keys`, and add up their shares.

    So an edit that makes no difference to these keys cuts no window.
    """
    by_point, by_tool, by_stack = (key in keys for key in ("point", "tool", "stack"))
    alike: dict[Claim, list[tuple[float, list[Range]]]] = {}
    for (series, point, tool, stack, unabated, share), windows in claims:
        point = point if by_point else None
        tool = tool if by_tool else None
        stack = stack if by_stack else None
        alike.setdefault(Claim(series, point, tool, stack, unabated), []).append((share, windows))
    joined = {}
    for claim, shares in alike.items():
        for share, windows in shares if len(shares) == 1 else _added(shares).items():
            joined[claim if share == 1 else claim._replace(share=share)] = windows
    return joined


class _Part(NamedTuple):
    """A tool's part of what passes a counted point."""

    tool: str
    series: GasSeries
    share: float
    windows: list[Range]


def _whole(stay: Stay, *, unabated: bool) -> Claim:
    point = stay.point
    return Claim(stay.series, point.id, point.tool, point.stack, unabated)


def _parts(ducting: Ducting, stay: Stay, windows: list[Range]) -> list[_Part]:
    """The tools' parts of a stay: from points upstream if those can tell, or else as stated."""
    point = stay.point
    if point.kind == "tool" and point.tool:
        return [_Part(point.tool, stay.series, 1.0, windows)]
    parts = []
    # What a point before a unit measures says nothing of what comes out of it.
    if point.kind == "stack" or (point.kind == "inlet" and not point.tool):
        for source, feeding in ducting.nearest(stay):
            if point.kind == "inlet" or not is_before_abatement(source.point):
                since_first = stretches.common(feeding, [(source.series.first, FOREVER)])
                parts += _parts(ducting, source, stretches.common(since_first, windows))

    measured: dict[str, list[Range]] = {}
    for part in parts:
        measured.setdefault(part.tool, []).extend(part.windows)
    for tool, share, times in _stated_shares(ducting.history, stay, windows):
        rest = stretches.without(times, stretches.union(measured.get(tool, ())))
        parts.append(_Part(tool, stay.series, share, rest))
    return [part for part in parts if part.windows]


def _stated_shares(
    history: History, stay: Stay, windows: list[Range]
) -> Iterator[tuple[str, float, list[Range]]]:
    """Each tool's share of a unit's point or of a stack. A unit's one tool has all, unless told."""
    point = stay.point
    served = list(_served(history, stay, windows))
    if point.tool and not point.active:  # its tool need not be in the site file either
        served = [(tool, route, times) for tool, route, times in served if tool == point.tool]
        listed = stretches.union(time for _, _, times in served for time in times)
        yield point.tool, 1.0, stretches.without(windows, listed)
    for tool, route, times in served:
        share = route.stack_share if point.kind == "stack" else route.outlet_share
        if share is not None or tool == point.tool:
            yield tool, 1.0 if share is None else share, times


def _served(
    history: History, stay: Stay, windows: list[Range]
) -> Iterator[tuple[str, Route, list[Range]]]:
    """The tools in the site file whose gas comes to a unit's point or a stack, and when."""
    point = stay.point
    is_stack = point.kind == "stack"
    for tool in history.tools_ever(point):
        for start, end, route in history.tools[tool].spans(*stay.span):
            if route is None or route.state is not State.ACTIVE:
                continue
            passes = route.stack == point.stack if is_stack else route.abatement == point.abatement
            if passes and (times := stretches.common([(start, end)], windows)):
                yield tool, route, times


def _added(shares: Iterable[tuple[float, list[Range]]]) -> dict[float, list[Range]]:
    """The time for which shares that may overlap add up to each sum but zero."""
    steps: dict[datetime, float] = {}
    for share, windows in shares:
        for start, end in windows:
            steps[start] = steps.get(start, 0.0) + share
            steps[end] = steps.get(end, 0.0) - share
    by_sum: dict[float, list[Range]] = {}
    total = 0.0
    for start, end in itertools.pairwise(sorted(steps)):
        total += steps[start]
        if rounded := round(total, _SHARE_DIGITS):
            by_sum.setdefault(rounded, []).append((start, end))
    return {share: stretches.union(windows) for share, windows in by_sum.items()}
