"""The interface between a spectrometer and the rest of the acquirer. `docs/instruments.md` shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import ClassVar, Generic, TypeVar

from fabtir.config.tomlfile import Table
from fabtir.flow import Basis
from fabtir.messages.scans import Origin
from fabtir.runtime.clock import Clock
from fabtir.site import Site
from fabtir.site.instrument import Instrument
from fabtir.spectroscopy.data import Cell, Measurement
from fabtir_acquirer.plant import Plant


@dataclass(frozen=True)
class Concentrations:
    """What a vendor's software found, where it gives no spectrum."""

    ppm: Mapping[str, float]
    basis: Basis = "wet"


@dataclass(frozen=True)
class Capture:
    """One measurement, and the interval that it stands for."""

    measurement: Measurement | Concentrations
    start: datetime
    end: datetime
    id: str | None = None  # the same whenever this measurement is read; None: made from `start`
    background: Measurement | None = None  # None: the instrument's latest
    cell: Cell = field(default_factory=Cell)
    source: str | None = None
    flags: tuple[str, ...] = ()
    counts: bool = True  # False keeps it out of totals


@dataclass(frozen=True)
class Background:
    """A background that the spectrometer took by itself, for the captures that follow."""

    measurement: Measurement
    source: str | None = None


@dataclass(frozen=True)
class Rejected:
    """Input that cannot be used. It becomes a dead letter."""

    source: str
    cause: str
    data: bytes = b""


Item = Capture | Background | Rejected


@dataclass(frozen=True)
class Batch:
    """`remember` is stored in the same transaction as the items, so that a crash neither loses nor repeats any."""

    items: Sequence[Item] = ()
    remember: Mapping[str, bytes] = field(default_factory=dict)


@dataclass(frozen=True)
class Context:
    site: Site
    instrument: Instrument
    clock: Clock
    recall: Callable[
        [str], bytes | None
    ]  # what a batch asked to remember under this key, across restarts


_Options = TypeVar("_Options", bound=Table)


class Driver(ABC, Generic[_Options]):
    """The constructor touches no hardware, and raises `InputError` for what the site file gets wrong.

    After an error in `open` or `acquire`, the driver is closed and opened again, for as long as it takes.
    """

    OPTIONS: ClassVar[type[Table]]  # the keys of `[instrument.driver]` besides `kind`
    TRIGGERED: ClassVar[bool] = (
        True  # False: the spectrometer measures by itself, and the driver follows
    )
    ORIGIN: ClassVar[Origin] = "measured"

    def __init__(self, options: _Options, context: Context) -> None:
        self.options = options
        self.context = context
        self.plant: Plant | None = None  # set by a driver that has valves and gauges of its own

    async def open(self) -> None:
        """Connect, and load anything remembered."""
        return

    @abstractmethod
    async def acquire(self, sweeps: int) -> Batch:
        """A triggered driver measures once, averaging `sweeps`. One that follows waits briefly for what is new.

        Raise `UnavailableError` if the spectrometer is away or talks nonsense, and never wait without a limit.
        """

    async def close(self) -> None:
        """May be called twice, or with no `open` before it."""
        return
