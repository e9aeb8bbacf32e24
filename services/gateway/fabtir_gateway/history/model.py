"""The versions of a site, laid over each other in the order in which they were stored.

A version sets the facts that it changed, from its start on. So it never alters an earlier time,
and one that is dated back leaves the other edits since then at their own dates.
"""

import enum
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from fabtir.api.site import PointKind
from fabtir.api.zones import EarlierZone, zone_after
from fabtir.site.accounting import Accounting
from fabtir.text.times import When, in_zone
from fabtir_gateway.calendar import FOREVER
from fabtir_gateway.gases import Gases
from fabtir_gateway.history.facts import BY_GAS, ZONE, Facts
from fabtir_gateway.history.timeline import BEGINNING, Timeline

_ENTRIES = ("abatement", "tool", "point")  # the kinds of fact that outlast their removal


class Version(NamedTuple):
    """What the history needs of a stored version."""

    number: int
    start: datetime | None  # None: the first, which holds for all earlier time
    edits: Facts
    read_until: Mapping[str, datetime]  # the latest reading that each point it adds had by then
    replaces: int | None = None  # the version whose edits this one gives another start


class State(enum.IntEnum):
    """How something stands to the site file at some time. Of two at one place, the lower counts."""

    ACTIVE = 0
    RETIRED = 1  # it has left the file, and any readings that still come count where it was
    COMING = 2  # it is added later, and the earlier readings that it brings count where it will be


class Placement(NamedTuple):
    """Where a point is in the ducting. The fields that `PointInfo` has mean the same."""

    id: str
    kind: PointKind
    tool: str | None
    abatement: str | None
    stack: str | None
    state: State
    version: int  # the one that gave it this state

    @property
    def active(self) -> bool:
        return self.state is State.ACTIVE

    @property
    def rank(self) -> tuple[int, int, str]:
        """Of two at one place the lower counts: the one in the file, or else the nearest to it."""
        return self.state, self.version if self.state is State.COMING else -self.version, self.id


class Route(NamedTuple):
    """The way that a tool's exhaust takes, and its stated shares of what it has in common."""

    abatement: str | None
    stack: str | None
    outlet_share: float | None
    stack_share: float | None
    state: State


class _Entry(NamedTuple):
    """A tool, unit or point at some time."""

    keys: Mapping[str, Any]
    state: State
    version: int


class History:
    """A site's zone, rules, points and tools, each as a timeline.

    A point or tool is `None` at a time when the site does not say where it is. `number` is the
    latest version's, and `changes` has the start and number of each later one that bears on totals.
    """

    def __init__(self, versions: Sequence[Version]) -> None:
        self.versions = list(versions)
        self.number = versions[-1].number
        replaced = {version.replaces for version in versions}
        standing = [each for each in versions if each.edits and each.number not in replaced]
        self.changes = sorted((each.start, each.number) for each in standing if each.start)

        self._facts: dict[str, Timeline[Any]] = {}
        self._entries: dict[str, dict[str, Timeline[_Entry | None]]] = {k: {} for k in _ENTRIES}
        for version in standing:
            self._apply(version)

        self.zones: Timeline[str] = self._facts[ZONE]
        self.zone = zone_after(self.zones.values[-1], self.earlier_zones())
        self.rules = self._rules()
        self.gases = Timeline.of(lambda time: Gases(self.rules.at(time)), self.rules.starts)
        self.tools = {tool: self._routes(tool) for tool in self._entries["tool"]}
        self._tools_ever: dict[str | None, set[str]] = {}  # by abatement unit
        self._tools_ever_at: dict[str | None, set[str]] = {}  # by stack
        for tool, routes in self.tools.items():
            for route in filter(None, routes.values):
                self._tools_ever.setdefault(route.abatement, set()).add(tool)
                self._tools_ever_at.setdefault(route.stack, set()).add(tool)
        self.points = {point: self._placements(point) for point in self._entries["point"]}

    def instant(self, when: When) -> datetime:
        """What a date, or a time without a zone, stands for in the site's zone of its own time."""
        return in_zone(when, self.zone)

    def placement(self, point: str, time: datetime) -> Placement | None:
        """Where a point is at this time."""
        return self.points[point].at(time) if point in self.points else None

    def instrument(self, point: str, time: datetime) -> str | None:
        """The instrument that samples a point at this time, or that last did."""
        instrument: str | None = self._fact(f"instrument_of/{point}", time)
        return instrument

    def tools_of(self, unit: str, time: datetime) -> list[str]:
        """The tools in the site file that an abatement unit serves at this time."""
        routes = {tool: self.tools[tool].at(time) for tool in self._tools_ever.get(unit, ())}
        return sorted(
            tool
            for tool, route in routes.items()
            if route and route.abatement == unit and route.state is State.ACTIVE
        )

    def tools_ever(self, point: Placement) -> list[str]:
        """The tools whose gas has at any time gone to this point's stack, or else to its unit."""
        if point.kind == "stack":
            return sorted(self._tools_ever_at.get(point.stack, ()))
        return sorted(self._tools_ever.get(point.abatement, ()))

    def earlier_zones(self, time: datetime = FOREVER) -> list[EarlierZone]:
        """The zones that had been given up by this time."""
        spans = self.zones.spans()
        return [
            EarlierZone(timezone=name, until=end)
            for _, end, name in spans
            if end <= time and end < FOREVER
        ]

    def units(self, start: datetime, end: datetime) -> list[str]:
        """The abatement units that are in the site file at some time in a range, or are now."""
        return [
            unit
            for unit, entries in self._entries["abatement"].items()
            if _is_active(entries.values[-1])
            or any(_is_active(entry) for _, _, entry in entries.spans(start, end))
        ]

    def units_to(self, stack: str | None, time: datetime) -> list[str]:
        """The abatement units in the site file that lead to a stack at this time."""
        return [
            unit
            for unit, entries in self._entries["abatement"].items()
            if _is_active(entries.at(time)) and self._stack_after(unit, time) == stack
        ]

    def _apply(self, version: Version) -> None:
        start = version.start or BEGINNING
        known_points = set(self._entries["point"])
        # Removals come first, since a point that is added may be one of them under a new id.
        for key, value in sorted(version.edits.items(), key=lambda edit: edit[1] is not None):
            kind, _, name = key.partition("/")
            if kind == "retired":  # before the history began, and with the route that it had then
                self._entries["point"][name] = Timeline(_Entry(value, State.RETIRED, 0))
            elif kind in _ENTRIES and value is None:
                _retire(self._entries[kind][name], start, version.number)
            elif kind in _ENTRIES:
                self._place(kind, name, value, version)
            elif kind != "instrument_of":
                self._facts.setdefault(key, Timeline(None)).set_from(start, value)
            elif value is not None:
                since = start if name in known_points else BEGINNING
                self._facts.setdefault(key, Timeline(None)).set_from(since, value)

    def _place(self, kind: str, name: str, keys: Mapping[str, Any], version: Version) -> None:
        """Add an entry, or move it."""
        start = version.start or BEGINNING
        read_until = version.read_until.get(name, BEGINNING) if kind == "point" else BEGINNING
        entries = self._entries[kind].get(name)
        if entries is None:
            entries = self._entries[kind][name] = Timeline(None)
            since = max(read_until, self._last_retirement(keys)) if kind == "point" else BEGINNING
            entries.set_from(since, _Entry(keys, State.COMING, version.number))
        elif kind == "point" and (last := entries.values[-1]) and last.state is State.RETIRED:
            # Its new readings must not make a gap of the time for which it was away.
            entries.set_from(max(read_until, entries.starts[-1]), None)
        entries.set_from(start, _Entry(keys, State.ACTIVE, version.number))

    def _last_retirement(self, keys: Mapping[str, Any]) -> datetime:
        """When a point of the same kind last left another place.

        A new point may be that one under new ids, and bring its readings a second time.
        """
        return max(
            (
                entries.starts[-1]
                for entries in self._entries["point"].values()
                if (last := entries.values[-1])
                and last.state is State.RETIRED
                and _kind(last.keys) == _kind(keys)
                and last.keys != keys
            ),
            default=BEGINNING,
        )

    def _fact(self, key: str, time: datetime) -> Any:
        return self._facts[key].at(time) if key in self._facts else None

    def _rules(self) -> Timeline[Accounting]:
        of_rules = {
            key: values
            for key, values in self._facts.items()
            if key.partition("/")[0] in ("rule", *BY_GAS)
        }

        def rules_at(time: datetime) -> Accounting:
            table: dict[str, Any] = {name: {} for name in BY_GAS}
            for key, values in of_rules.items():
                kind, _, name = key.partition("/")
                if (value := values.at(time)) is not None:
                    (table if kind == "rule" else table[kind])[name] = value
            return Accounting.model_validate(table)

        changes = (start for values in of_rules.values() for start in values.starts)
        return Timeline.of(rules_at, changes)

    def _stack_after(self, unit: str, time: datetime) -> str | None:
        entry = self._entries["abatement"][unit].at(time)
        return entry.keys["stack"] if entry else None

    def _routes(self, tool: str) -> Timeline[Route | None]:
        entries = self._entries["tool"][tool]
        share_keys = (f"outlet_share/{tool}", f"stack_share/{tool}")

        def route_at(time: datetime) -> Route | None:
            entry = entries.at(time)
            if entry is None:
                return None
            unit = entry.keys["abatement"]
            stack = self._stack_after(unit, time) if unit else entry.keys["stack"]
            outlet_share, stack_share = (self._fact(key, time) for key in share_keys)
            return Route(unit, stack, outlet_share, stack_share, entry.state)

        changes = list(entries.starts)
        for unit in _named("abatement", entries):
            changes += self._entries["abatement"][unit].starts
        for key in self._facts.keys() & share_keys:
            changes += self._facts[key].starts
        return Timeline.of(route_at, changes)

    def _placements(self, point: str) -> Timeline[Placement | None]:
        entries = self._entries["point"][point]
        changes = list(entries.starts)
        for tool in _named("tool", entries) & self.tools.keys():
            changes += self.tools[tool].starts
        for unit in _named("abatement", entries) & self._entries["abatement"].keys():
            changes += self._entries["abatement"][unit].starts
            for tool in self._tools_ever.get(unit, ()):
                changes += self._entries["tool"][tool].starts

        def placement_at(time: datetime) -> Placement | None:
            entry = entries.at(time)
            if entry is None:
                return None
            tool, unit, stack = self._passes(entry, time)
            version = 0 if entry.state is State.ACTIVE else entry.version
            return Placement(point, _kind(entry.keys), tool, unit, stack, entry.state, version)

        return Timeline.of(placement_at, changes)

    def _passes(self, point: _Entry, time: datetime) -> tuple[str | None, str | None, str | None]:
        """The one tool whose gas passes a point, and the unit and the stack on its way."""
        tool, unit, stack = (point.keys[key] for key in ("tool", "abatement", "stack"))
        if "kind" in point.keys:
            return tool, unit, stack
        if tool and (route := self.tools[tool].at(time)):
            return tool, route.abatement, route.stack
        if unit:
            tools = self.tools_of(unit, time) or list(self._tools_with(point, time))
            return tools[0] if len(tools) == 1 else None, unit, self._stack_after(unit, time)
        # A stack carries the exhaust of much that is not in the site file, so it is no tool's own.
        return tool, None, stack

    def _tools_with(self, point: _Entry, time: datetime) -> Iterator[str]:
        """The tools of a point's unit that came, or went, in the same edit as the point."""
        unit = point.keys["abatement"]
        for tool in self._tools_ever.get(unit, ()):
            entry = self._entries["tool"][tool].at(time)
            served = entry and entry.keys["abatement"] == unit
            if entry and served and (entry.state, entry.version) == (point.state, point.version):
                yield tool


def _retire(entries: Timeline[_Entry | None], start: datetime, version: int) -> None:
    for since, _, entry in list(entries.spans(start)):
        is_retired = entry and entry.state is State.ACTIVE
        entries.set_from(
            since, _Entry(entry.keys, State.RETIRED, version) if entry and is_retired else entry
        )


def _is_active(entry: _Entry | None) -> bool:
    return entry is not None and entry.state is State.ACTIVE


def _named(key: str, entries: Timeline[_Entry | None]) -> set[str]:
    """Every id that an entry has had under this key."""
    return {entry.keys[key] for entry in entries.values if entry and entry.keys[key]}


def _kind(point: Mapping[str, Any]) -> PointKind:
    kind: PointKind = point.get("kind") or point["side"] or ("tool" if point["tool"] else "stack")
    return kind
