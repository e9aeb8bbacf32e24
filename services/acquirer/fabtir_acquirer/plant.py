"""The plant side of an instrument: its valves, and the gauges that a scan needs."""

from dataclasses import dataclass, field

from fabtir.spectroscopy.data import Cell


@dataclass(frozen=True)
class Route:
    """What flows through a cell. With no point, the cylinder's gas goes straight in; with neither, zero gas does."""

    cell: str | None = None
    point: str | None = None
    cylinder: str | None = None
    share: float = (
        1.0  # the cylinder's part of the sample flow, where it joins at the point's probe
    )


@dataclass(frozen=True)
class Signals:
    """Values read just now. `stale` names those that should have been there and were not."""

    cell: Cell = field(default_factory=Cell)
    flow_slm: float | None = None
    abatement_up: bool | None = None
    stale: tuple[str, ...] = ()  # of temperature, pressure, flow, abatement and valves


class Plant:
    """As it stands, an instrument with no valves and no gauges."""

    has_valves = False

    def check(self, route: Route) -> None:
        """Raise `InputError` if a valve that `route` needs is lacking."""

    async def set_route(self, route: Route | None) -> None:
        """`None` is the safe state. Raises `UnavailableError` unless the valves are known to have been set."""

    async def read(self, route: Route) -> Signals:
        return Signals()

    async def close(self) -> None:
        """A later call connects again."""
