"""What a query is about: its series, and the claims on them that pass its filters."""

from dataclasses import dataclass, field

from fabtir.api.emissions import Boundary, EmissionsQuery
from fabtir_gateway.accounting import claims
from fabtir_gateway.accounting.boundary import Ducting
from fabtir_gateway.accounting.claims import Claim, Claims
from fabtir_gateway.accounting.ledger import Ledger
from fabtir_gateway.accounting.sums import GasSeries, Range
from fabtir_gateway.history.model import Placement

_KEYS = ("gas", "point", "tool", "stack")


@dataclass
class Selection:
    """What a query is about, within one ledger."""

    series: list[GasSeries]  # of the points that pass its filters
    unread: list[str]  # points in use that pass the filters, and have no reading
    keys: list[str]  # what its rows are grouped by, besides time
    in_rows: Claims
    in_total: Claims  # the same, except at the boundary `point`
    is_by_tool: bool = False  # whether what leaves the fab is shared out among the tools
    untold: set[str] = field(default_factory=set)  # the tools whose part of that is not all known


def boundary_of(query: EmissionsQuery) -> Boundary:
    """The query's boundary, or else the one that its filters and groups imply."""
    if query.boundary:
        return query.boundary
    if "run" in query.group_by:
        return "tool"
    if query.point or "point" in query.group_by:
        return "point"
    if query.tool or "tool" in query.group_by:
        return "tool"
    return "fab"


def select(ledger: Ledger, query: EmissionsQuery, wanted: Range | None = None) -> Selection:
    """Apply the query's filters and boundary to the ledger, over its range or over `wanted`."""
    wanted = wanted or ledger.time_range
    history = ledger.history
    filters = _Filters(query)
    passing = Ducting(history, ledger.all_series, wanted, filters.pass_point)
    chosen = [
        series
        for series in ledger.all_series
        if passing.stays_of(series) or filters.pass_ids(series.point, None, None)
    ]
    in_use = {
        point.id
        for placements in history.points.values()
        for _, _, point in placements.spans(*wanted)
        if point and point.active and filters.pass_point(point)
    }
    unread = sorted(in_use.difference(series.point for series in chosen))
    keys: list[str] = [key for key in _KEYS if key in query.group_by]

    counted_at = boundary_of(query)
    if counted_at == "point":
        # Rows show every point as measured. The total counts a gas at the last of those chosen.
        last_chosen = claims.as_counted(passing.leaving_the_fab())
        as_measured = _as_measured(ledger, chosen, wanted, filters)
        return Selection(chosen, unread, keys, as_measured, last_chosen)
    if counted_at == "tool":
        at_tools = claims.as_counted(passing.leaving_the_tools())
        return Selection(chosen, unread, keys, at_tools, at_tools)

    # A point outside the filters may decide whether one inside counts.
    ducting = Ducting(history, ledger.all_series, wanted) if filters.any else passing
    counted = ducting.leaving_the_fab()
    if not query.tool and "tool" not in keys:
        leaving = filters.kept(claims.as_counted(counted, leaving_the_fab=True))
        return Selection(chosen, unread, keys, leaving, leaving)

    shared_out = claims.by_tool(ducting, counted)
    untold = {
        tool
        for tool, gas in claims.untold_tools(history, counted, shared_out)
        if _has_gwp(ledger, gas) and (not query.tool or tool in query.tool)
    }
    if "gas" not in keys:
        shared_out = _without_empty_tools(ledger, shared_out, untold)
    leaving = filters.kept(shared_out)
    chosen = list(dict.fromkeys([*chosen, *(claim.series for claim, _ in leaving)]))
    return Selection(chosen, unread, keys, leaving, leaving, is_by_tool=True, untold=untold)


class _Filters:
    """The points, tools and stacks that a query names. Where it names none, all pass."""

    def __init__(self, query: EmissionsQuery) -> None:
        self._points = set(query.point)
        self._tools = set(query.tool)
        self._stacks = set(query.stack)
        self.any = bool(self._points or self._tools or self._stacks)

    def pass_ids(self, point: str | None, tool: str | None, stack: str | None) -> bool:
        return (
            (not self._points or point in self._points)
            and (not self._tools or tool in self._tools)
            and (not self._stacks or stack in self._stacks)
        )

    def pass_point(self, point: Placement) -> bool:
        return self.pass_ids(point.id, point.tool, point.stack)

    def kept(self, every: Claims) -> Claims:
        return [each for each in every if self.pass_ids(each[0].point, each[0].tool, each[0].stack)]


def _as_measured(
    ledger: Ledger, chosen: list[GasSeries], wanted: Range, filters: _Filters
) -> Claims:
    """Each series for all of the range, also while the site does not say where its point is."""
    whole: Claims = []
    for series in chosen:
        placements = ledger.history.points.get(series.point)
        for start, end, point in placements.spans(*wanted) if placements else [(*wanted, None)]:
            tool, stack = (point.tool, point.stack) if point else (None, None)
            whole.append((Claim(series, series.point, tool, stack), [(start, end)]))
    return filters.kept(whole)


def _has_gwp(ledger: Ledger, gas: str) -> bool:
    return ledger.gases.gwp(gas, ledger.rules.gwp_set) is not None


def _without_empty_tools(ledger: Ledger, shared_out: Claims, untold: set[str]) -> Claims:
    """Put a tool with the rest if none of its greenhouse gas can be told from a common duct.

    What is left of it, such as HF, would give it a row with no CO2e, which reads as none emitted.
    """
    empty = untold.difference(
        claim.tool for claim, _ in shared_out if claim.tool and _has_gwp(ledger, claim.series.gas)
    )
    return [
        (claim._replace(tool=None) if claim.tool in empty else claim, windows)
        for claim, windows in shared_out
    ]
