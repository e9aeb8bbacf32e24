"""All that a spectrometer's driver needs. "Adding a driver" in docs/contributing.md has an example.

A driver subclasses `Driver`, and declares its options in a subclass of `Table`. Each call of
`acquire` returns a `Batch` of items:

- A `Capture` is one measurement: an `Interferogram` or a `Spectrum`, with the `Optics` that
  recorded it and what is known of the `Cell`; or else a vendor's `Concentrations`.
- A `Background` is one that the spectrometer took by itself.
- A `Rejected` is input that could not be used.

It raises `InputError` for what the site file gets wrong, and `UnavailableError` when the
spectrometer is away. Only a driver that has valves or gauges of its own needs `Plant`, `Route` and
`Signals`. The other names are there for annotations.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import ClassVar, Generic, TypeVar

from fabtir.config.tomlfile import Table
from fabtir.errors import InputError, UnavailableError
from fabtir.flow import Basis
from fabtir.messages.scans import Origin
from fabtir.runtime.clock import Clock
from fabtir.site import Site
from fabtir.site.instrument import Instrument
from fabtir.spectroscopy.data import Cell, Interferogram, Measurement, Optics, Spectrum
from fabtir_acquirer.plant import Plant, Route, Signals

__all__ = [
    "Background",
    "Basis",
    "Batch",
    "Capture",
    "Cell",
    "Clock",
    "Concentrations",
    "Context",
    "Driver",
    "InputError",
    "Instrument",
    "Interferogram",
    "Item",
    "Measurement",
    "Optics",
    "Origin",
    "Plant",
    "Rejected",
    "Route",
    "Signals",
    "Site",
    "Spectrum",
    "Table",
    "UnavailableError",
]


@dataclass(frozen=True)
class Concentrations:
    """What a vendor's software found, where it gives no spectrum. It is stored without analysis.

    Attributes:
        ppm: The concentration of each gas, by its name, such as `{"CF4": 12.5}`.
        basis: Whether these are shares of the gas with its water ("wet") or without ("dry").
        detection_limit_ppm: Of the gases that have one. A value below it is a non-detect.
        flags: Short words of warning, for the gases that have any.
    """

    ppm: Mapping[str, float]
    basis: Basis = "wet"
    detection_limit_ppm: Mapping[str, float] = field(default_factory=dict)
    flags: Mapping[str, tuple[str, ...]] = field(default_factory=dict)


@dataclass(frozen=True)
class Capture:
    """One measurement, and the interval that it stands for.

    The acquirer adds the point, the purpose and the flow. A capture that breaks a limit below
    becomes a dead letter.

    Attributes:
        measurement: What was measured.
        start: When the interval begins, with a time zone.
        end: When it ends: after `start`, and at most a day later.
        id: Unique for the instrument, and the same whenever this measurement is read, so that a
            repeat counts once. By default it is made from `start`.
        background: What an interferogram or a single beam is ratioed against. By default it is
            the instrument's latest.
        cell: The conditions that the spectrometer states. A gauge outranks them, and they outrank
            the site file's.
        source: Where it came from, such as a file's name.
        flags: Short words of warning, which are passed on to the result.
        counts: False keeps it out of totals. It is still analysed and shown.
        replaces: The id of a capture with the same interval, of which this is a new revision.
        point: Which of the instrument's points it is of, for a driver that `names_points`.
        retakes: The ids that this measurement had before it was withdrawn.
    """

    measurement: Measurement | Concentrations
    start: datetime
    end: datetime
    id: str | None = None
    background: Measurement | None = None
    cell: Cell = field(default_factory=Cell)
    source: str | None = None
    flags: tuple[str, ...] = ()
    counts: bool = True
    replaces: str | None = None
    point: str | None = None
    retakes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Background:
    """A background that the spectrometer took by itself, for the captures that follow.

    A triggered driver has no need of it: the acquirer lets in zero gas, calls `acquire`, and takes
    that `Capture` as the background.

    Attributes:
        measurement: An interferogram or a single beam, of zero gas.
        source: Where it came from, such as a file's name.
    """

    measurement: Measurement
    source: str | None = None


@dataclass(frozen=True)
class Rejected:
    """Input that cannot be used. It becomes a dead letter, and measuring goes on.

    Attributes:
        source: Where it came from, such as a file's name.
        cause: What is wrong with it and how to put that right, for the operator.
        data: The input itself, of which the first 512 KiB are kept.
    """

    source: str
    cause: str
    data: bytes = b""


Item = Capture | Background | Rejected


@dataclass(frozen=True)
class Batch:
    """What one call of `Driver.acquire` found. It may be empty.

    Attributes:
        items: In the order in which they are to be sent.
        remember: Values to keep across restarts, such as a place in a file. They are stored in the
            same transaction as the items, so that a crash neither loses nor repeats any. The
            acquirer's own keys start with `background:`, `spool:` and `station:`.
    """

    items: Sequence[Item] = ()
    remember: Mapping[str, bytes] = field(default_factory=dict)


@dataclass(frozen=True)
class Context:
    """What the acquirer gives a driver to work with.

    Attributes:
        site: The site file. `site.resolve(path)` finds a path that is relative to it.
        instrument: This instrument's entry in the site file.
        clock: Tell the time and wait by this, since time may be simulated.
        recall: Gives what a `Batch` last asked to remember under a key, or `None`.
    """

    site: Site
    instrument: Instrument
    clock: Clock
    recall: Callable[[str], bytes | None]


_Options = TypeVar("_Options", bound=Table)


class Driver(ABC, Generic[_Options]):
    """The base of every driver. A subclass sets `OPTIONS` and writes `acquire`.

    The acquirer calls `open`, then `acquire` over and over, then `close`. After an error in `open`
    or `acquire`, the driver is closed and opened again, for as long as it takes. All instruments
    share one event loop, so put any call that blocks in `asyncio.to_thread`.

    The constructor is also called just to check a site file. So it touches no hardware, and raises
    `InputError` for what the file gets wrong.

    Attributes:
        OPTIONS: The `Table` that declares the keys of `[instrument.driver]`, besides `kind`.
        TRIGGERED: True if `acquire` starts each measurement. False if the spectrometer measures by
            itself, and the driver follows.
        ORIGIN: How its scans are marked, wherever they show.
        options: The site file's keys, checked against `OPTIONS`.
        context: The site, the instrument, the clock and what was remembered.
        plant: Set it in the constructor if the driver has valves or gauges of its own.
        names_points: Set it in the constructor if the spectrometer switches between sample lines
            by itself, and each capture names its point.
        unread_files: For the heartbeat: the files that a driver has found and not yet read.
        unread_bytes: Likewise, how much of them is left.
        clock_problem: For the heartbeat and an alarm: why input is held back, or its times are
            in doubt.
    """

    OPTIONS: ClassVar[type[Table]]
    TRIGGERED: ClassVar[bool] = True
    ORIGIN: ClassVar[Origin] = "measured"

    names_points: bool = False
    unread_files: int = 0
    unread_bytes: int = 0
    clock_problem: str | None = None

    def __init__(self, options: _Options, context: Context) -> None:
        self.options = options
        self.context = context
        self.plant: Plant | None = None

    async def open(self) -> None:
        """Connect, and load anything remembered."""
        return

    @abstractmethod
    async def acquire(self, sweeps: int) -> Batch:
        """Get the next measurements.

        A triggered driver measures once, averaging `sweeps`. One that follows returns what is new,
        or waits briefly and returns an empty batch.

        Raise `UnavailableError` if the spectrometer is away or talks nonsense, and never wait
        without a limit.
        """

    async def close(self) -> None:
        """Disconnect. It may be called twice, or with no `open` before it."""
        return
