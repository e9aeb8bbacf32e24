"""An instrument's heartbeat, and the commands that its acquirer answers."""

from typing import ClassVar, Literal, Self

from pydantic import AwareDatetime, Field, model_validator

from fabtir.messages.base import Message, Part, Request
from fabtir.site.faults import Fault, FaultKind
from fabtir.spectroscopy.data import Cell
from fabtir.text.names import Id, Name, Text

InstrumentState = Literal[
    "starting", "purging", "sampling", "background", "checking", "paused", "fault", "stopped"
]
State = InstrumentState  # its name in 0.1.0
Progress = Literal["queued", "running", "done", "failed"]
MAX_WITHDRAWALS = 1000  # the latest of an instrument's; each row that is read again is held to all


class Heartbeat(Message):
    """What an instrument is doing, and how it is. Its acquirer broadcasts it every few seconds.

    The figures are those of the latest scan; `None` where it gives none.
    """

    KIND: ClassVar[str] = "heartbeat"

    instrument: Id
    at: AwareDatetime  # by the instrument's clock
    boot_id: Id  # new at each start of the acquirer
    state: InstrumentState
    driver: Name = ""
    simulated: bool = False
    has_valves: bool = False  # without them it runs no checks
    point: Id | None = None
    check_id: Id | None = None  # the check that is running
    last_scan_at: AwareDatetime | None = None
    peak_signal: float | None = None  # the centre burst's height, in the detector's unit
    centre_burst: int | None = None  # its sample number
    noise: float | None = None  # one standard deviation, in the same unit as the peak
    cell_id: Id | None = None
    cell: Cell = Cell()
    stale_signals: tuple[Name, ...] = ()  # plant signals that could not be read
    # Since this boot, backgrounds and a vendor's rows included.
    scans_acquired: int = Field(default=0, ge=0)
    spool_depth: int = Field(default=0, ge=0)  # messages waiting for NATS
    spool_bytes: int = Field(default=0, ge=0)
    spool_full: bool = False  # dropping now
    # Scans lost to a full spool or disk; kept across restarts.
    dropped: int = Field(default=0, ge=0)
    last_error: Text | None = None  # cleared by the next good scan
    faults: tuple[FaultKind, ...] = ()  # simulated faults in force
    # What a driver that follows has found and not yet read: files, or parts of tables.
    unread_files: int = Field(default=0, ge=0)
    unread_bytes: int = Field(default=0, ge=0)
    clock_problem: Text | None = None  # why input is held back, or its times are in doubt


class Accepted(Message):
    """An acquirer's word that it has taken a command.

    It is sent at once. The instrument acts when the scan under way ends.
    """

    state: InstrumentState
    progress: Progress | None = None  # of the check that was asked for
    detail: Text = ""


class Command(Request[Accepted]):
    """An order to one instrument's acquirer.

    It is refused with `InputError` if it names what the instrument lacks, or with `ConflictError`
    if it cannot be done now.
    """

    instrument: Id


class Pause(Command):
    """Stop measuring, fail any check under way or queued, and make the valves safe."""

    KIND: ClassVar[str] = "rpc.instrument-pause"


class Resume(Command):
    """Start measuring again after a pause."""

    KIND: ClassVar[str] = "rpc.instrument-resume"


class TakeBackground(Command):
    """Take a new background, without waiting until one is due."""

    KIND: ClassVar[str] = "rpc.instrument-background"


class Withdrawal(Part):
    """Readings that the site has withdrawn."""

    id: int  # of the correction
    start: AwareDatetime  # of the first reading
    end: AwareDatetime  # of the last
    made_at: AwareDatetime
    retakes: int = 0  # how often someone has asked for their input to be read again


class SetWithdrawals(Command):
    """Take note of every withdrawal in force at the instrument's points. It may be repeated."""

    KIND: ClassVar[str] = "rpc.instrument-withdrawals"

    withdrawals: tuple[Withdrawal, ...] = Field(max_length=MAX_WITHDRAWALS)


class CheckStep(Part):
    """One step of a check: set the valves, wait for the purge, and take scans.

    The scans are tagged `CheckTag(check id, label, 0..scans-1)`.

    At the `cell`, the cylinder's gas (with none: zero gas) replaces the sample. At the `probe`, the
    point's exhaust is drawn, and the cylinder's gas, if any, makes up `flow_slm` of the sample
    flow: all of it floods the probe.
    """

    label: Name = Field(min_length=1)
    purpose: Literal["zero", "cts", "span", "spike", "reference"]
    cylinder: Id | None = None
    inlet: Literal["cell", "probe"] = "cell"
    point: Id | None = None  # for the probe; None: the instrument's first point
    # For the probe; None: the instrument's spike_flow_slm.
    flow_slm: float | None = Field(default=None, gt=0)
    cell: Id | None = None  # None: the instrument's first cell
    scans: int = Field(default=1, ge=1, le=1000)
    purge: bool = True  # False: scan from the moment that the valves move, to time the response
    # None: the instrument's flush_volumes.
    purge_volumes: float | None = Field(default=None, ge=0, le=1000)


class RunCheck(Command):
    """Run the steps of a check.

    Checks run one at a time, in order. Asking again with the same id only reports that check's
    progress.

    A fault or a pause fails the check. Ids are forgotten at a restart, so after one, ask with a new
    id.
    """

    KIND: ClassVar[str] = "rpc.instrument-check"

    check_id: Id
    steps: tuple[CheckStep, ...] = Field(min_length=1, max_length=100)

    @model_validator(mode="after")
    def _distinct_labels(self) -> Self:
        if len({step.label for step in self.steps}) < len(self.steps):
            raise ValueError("each step must have a label of its own")
        return self


class SetFault(Command):
    """Give a simulated instrument a fault.

    It replaces any fault of the same kind. With no `start`, it begins now.
    """

    KIND: ClassVar[str] = "rpc.instrument-set-fault"

    fault: Fault


class ClearFault(Command):
    """End one fault of a simulated instrument, or all of them."""

    KIND: ClassVar[str] = "rpc.instrument-clear-fault"

    kind: FaultKind | None = None  # None: all
