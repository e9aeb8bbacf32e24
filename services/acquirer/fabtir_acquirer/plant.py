"""The plant side of an instrument: its valves, and the gauges that a scan needs."""

from dataclasses import dataclass, field

from fabtir.spectroscopy.data import Cell


@dataclass(frozen=True)
class Route:
    """What flows through a cell. Each of the three is named by its id in the site file.

    - A point alone: that point's gas.
    - A point and a cylinder: the cylinder's gas joins at the point's probe, and makes up `share`
      of the sample flow.
    - A cylinder alone: its gas goes straight into the cell.
    - Neither: zero gas.
    """

    cell: str | None = None
    point: str | None = None
    cylinder: str | None = None
    share: float = 1.0


@dataclass(frozen=True)
class Signals:
    """What the gauges read just now. `None` stands for no reading.

    Attributes:
        cell: The cell's temperature and pressure.
        flow_slm: The exhaust flow at the route's point.
        abatement_up: Whether the abatement unit that serves the point is working.
        stale: Those that should have been there and were not, of "temperature", "pressure",
            "flow", "abatement" and "valves".
    """

    cell: Cell = field(default_factory=Cell)
    flow_slm: float | None = None
    abatement_up: bool | None = None
    stale: tuple[str, ...] = ()


class Plant:
    """An instrument's valves and gauges. This base class has none.

    A subclass with gauges writes `read`. One with valves sets `has_valves`, and writes `check` and
    `set_route`.
    """

    has_valves = False

    def check(self, route: Route) -> None:
        """Raise `InputError` if a valve that `route` needs is lacking. Touch no hardware."""

    async def set_route(self, route: Route | None) -> None:
        """Set the valves for `route`, or to their safe state for `None`.

        Raise `UnavailableError` unless they are known to have been set.
        """

    async def read(self, route: Route) -> Signals:
        """Read the gauges, at the end of a scan of `route`."""
        return Signals()

    async def close(self) -> None:
        """Disconnect. A later call of `set_route` or `read` must connect again."""
