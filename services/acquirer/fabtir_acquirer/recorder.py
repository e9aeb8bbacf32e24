"""Turns a driver's captures into messages that stand alone, each behind its background."""

import hashlib
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import TypedDict

from prometheus_client import Counter
from pydantic import ValidationError

from fabtir.bus.client import MAX_MESSAGE_BYTES
from fabtir.errors import InputError
from fabtir.flow import Flow
from fabtir.messages.base import Message, storable
from fabtir.messages.dead import DeadLetter
from fabtir.messages.results import Result
from fabtir.messages.scans import CheckTag, Origin, Purpose, Scan
from fabtir.spectroscopy.data import Cell, Interferogram, Measurement
from fabtir_acquirer.driver import Background, Capture, Concentrations, Context, Rejected
from fabtir_acquirer.outbox import Outbox
from fabtir_acquirer.plant import Route, Signals

log = logging.getLogger(__name__)

_DEAD_LETTER_BYTES = 2**19  # more would push other letters out of a small stream
_RESEND_BACKGROUND = timedelta(days=1)  # NATS lets it age out
_REMEMBERED_SENDINGS = 16  # of backgrounds; one that is forgotten is only sent once more
_FIELDS_BYTES = 2**16  # the room in a message for all but its samples
_SOURCE_CHARACTERS = 200  # all that a message's `source` holds
_ID_DIGITS = 32  # half of a SHA-256, which leaves room in an id for a prefix or a suffix

_SCANS = Counter("fabtir_scans_acquired", "Scans taken", ["instrument", "purpose"])
_scans_of = cache(_SCANS.labels)  # the look-up costs more than the count
_REJECTED = Counter(
    "fabtir_inputs_rejected", "Files and rows that could not be used", ["instrument"]
)


@dataclass(frozen=True)
class Label:
    """What the sequence knows about a capture."""

    route: Route
    purpose: Purpose
    signals: Signals
    tag: CheckTag | None = None
    flags: tuple[str, ...] = ()


class _AcquisitionFields(TypedDict):
    """What a scan and a vendor's result have in common."""

    scan_id: str
    instrument: str
    point: str | None
    purpose: Purpose
    start: datetime
    end: datetime
    cell: Cell
    flow: Flow | None
    abatement_up: bool | None
    check: CheckTag | None
    origin: Origin
    source: str | None
    flags: tuple[str, ...]
    replaces: str | None
    retakes: tuple[str, ...]
    names_point: bool


def digest_id(data: bytes) -> str:
    """Make an id that is the same whenever the data are."""
    return hashlib.sha256(data).hexdigest()[:_ID_DIGITS]


def content_id(measurement: Measurement) -> str:
    """Make an id from a measurement's optics and values."""
    values = measurement.samples if isinstance(measurement, Interferogram) else measurement.values
    return digest_id(repr(measurement.optics).encode() + values.tobytes())


class Recorder:
    """Makes one instrument's messages.

    `add` and `note` gather them, and `commit` hands them to the outbox in one piece.
    """

    def __init__(self, context: Context, outbox: Outbox, origin: Origin) -> None:
        self._clock = context.clock
        self._outbox = outbox
        self._origin = origin
        self._instrument = context.instrument
        self._flows = {
            point.id: point.flow.to_flow() if point.flow else None for point in context.site.points
        }
        self._nominal_cells = {
            cell.id: Cell(cell.path_m, cell.temperature_k, cell.pressure_kpa)
            for cell in self._instrument.cells
        }
        self._backgrounds: dict[str | None, Scan | None] = {}  # the latest, by cell
        self._sent_at: dict[str, datetime] = {}  # by background id, oldest first
        self._messages: list[Message] = []
        self._remember: dict[str, bytes] = {}
        self._dropped = outbox.backlog.dropped
        self.acquired = 0
        self.latest: Scan | Result | None = None

    def background(self, cell: str | None) -> Scan | None:
        """The latest background for this cell, also from before a restart."""
        if cell not in self._backgrounds:
            stored = self._outbox.recall(_background_key(cell))
            self._backgrounds[cell] = Scan.decode(stored) if stored else None
        return self._backgrounds[cell]

    def add(self, capture: Capture, label: Label) -> None:
        """Gather a capture's message, or a dead letter if it cannot be made into one."""
        try:
            message = self._message(capture, label)
        except (InputError, ValidationError) as error:
            cause = error.errors()[0]["msg"] if isinstance(error, ValidationError) else str(error)
            self._reject(Rejected(capture.source or f"the scan at {capture.end}", cause))
            return
        if isinstance(message, Scan) and label.purpose == "background":
            self._adopt(message, label.route)
        else:
            self._messages.append(message)
        self.latest = message
        self.acquired += 1
        _scans_of(self._instrument.id, label.purpose).inc()

    def note(self, item: Background | Rejected, route: Route) -> None:
        """Gather the message for an item that is not a capture."""
        if isinstance(item, Background):
            background = self._as_background(item.measurement, self._clock.now(), item.source)
            self._adopt(background, route)
        else:
            self._reject(item)

    async def commit(self, remember: Mapping[str, bytes], *, droppable: bool) -> None:
        """Put what was gathered in the outbox, with what the driver asks to remember."""
        messages = self._messages
        self._messages = []
        remember = {**self._remember, **remember}
        if messages or remember:
            taken = await self._outbox.put(messages, remember, droppable=droppable)
            if taken:
                self._remember = {}
        if self._outbox.backlog.dropped != self._dropped:
            # What was lost may have been a background. It goes again, with the first scan that
            # needs it and fits.
            self._dropped = self._outbox.backlog.dropped
            self._sent_at.clear()

    def discard(self) -> None:
        """Forget what a failed step had gathered."""
        self._messages.clear()
        self._sent_at.clear()

    def _reject(self, rejected: Rejected) -> None:
        log.warning("%s: %s", self._instrument.id, rejected.cause)
        _REJECTED.labels(self._instrument.id).inc()
        letter = DeadLetter.of(
            rejected.data[:_DEAD_LETTER_BYTES],
            stage="acquirer",
            source=rejected.source,
            cause=rejected.cause,
            instrument=self._instrument.id,
        )
        self._messages.append(letter)

    def _message(self, capture: Capture, label: Label) -> Scan | Result:
        fields = self._fields(capture, label)
        measurement = capture.measurement
        if isinstance(measurement, Concentrations):
            return _vendor_result(measurement, fields)
        background = None
        if label.purpose != "background" and _is_raw(measurement):
            background = self._background_of(capture, label.route)
        scan = Scan.of(
            measurement,
            method=self._instrument.method,
            background_id=background.scan_id if background else None,
            **fields,
        )
        if len(scan.payload) > MAX_MESSAGE_BYTES - _FIELDS_BYTES:
            raise InputError(
                f"the scan has {len(scan.payload) / 2**20:.0f} MiB, past the limit of "
                f"{MAX_MESSAGE_BYTES // 2**20} MiB; lower the resolution or narrow the range"
            )
        if background:
            self._send_background(background)
        return scan

    def _fields(self, capture: Capture, label: Label) -> _AcquisitionFields:
        stale_flags = [f"stale_{name}" for name in label.signals.stale]
        return {
            "scan_id": capture.id or f"{capture.start.astimezone(UTC):%Y%m%dT%H%M%S%f}",
            "instrument": self._instrument.id,
            "point": label.route.point,
            "purpose": label.purpose,
            "start": capture.start,
            "end": capture.end,
            "cell": self._cell(capture, label),
            "flow": self._flow(label),
            "abatement_up": label.signals.abatement_up,
            "check": label.tag,
            "origin": self._origin,
            "source": _as_source(capture.source),
            "flags": (*capture.flags, *label.flags, *stale_flags),
            "replaces": capture.replaces,
            "retakes": capture.retakes,
            "names_point": capture.point is not None,
        }

    def _cell(self, capture: Capture, label: Label) -> Cell:
        """The cell's conditions: a gauge's, or else the capture's, or else the site file's."""
        measured = label.signals.cell.or_else(capture.cell)
        nominal = self._nominal_cells.get(label.route.cell or "")
        return measured.or_else(nominal) if nominal else measured

    def _flow(self, label: Label) -> Flow | None:
        """The point's flow, with the gauge's reading in place of the site file's figure."""
        if label.route.point is None or "flow" in label.signals.stale:
            return None
        stated = self._flows[label.route.point]
        if label.signals.flow_slm is None:
            return stated
        conditions = stated or Flow(slm=0)
        return conditions.model_copy(update={"slm": label.signals.flow_slm})

    def _background_of(self, capture: Capture, route: Route) -> Scan | None:
        if capture.background is None:
            return self.background(route.cell)
        return self._as_background(capture.background, capture.start, capture.source)

    def _as_background(self, measurement: Measurement, at: datetime, source: str | None) -> Scan:
        # It was measured at an unknown time, and so it stands for no more than an instant.
        return Scan.of(
            measurement,
            scan_id=f"background-{content_id(measurement)}",
            instrument=self._instrument.id,
            method=self._instrument.method,
            purpose="background",
            start=at - timedelta(microseconds=1),
            end=at,
            origin=self._origin,
            source=_as_source(source),
        )

    def _adopt(self, background: Scan, route: Route) -> None:
        """Make this the cell's latest background."""
        self._backgrounds[route.cell] = background
        self._remember[_background_key(route.cell)] = background.encode()
        self._send_background(background)

    def _send_background(self, background: Scan) -> None:
        """Gather a background, unless it was sent lately."""
        now = self._clock.now()
        self._sent_at = {
            scan_id: at for scan_id, at in self._sent_at.items() if now - at < _RESEND_BACKGROUND
        }
        if background.scan_id in self._sent_at:
            return
        self._sent_at[background.scan_id] = now
        if len(self._sent_at) > _REMEMBERED_SENDINGS:
            oldest = next(iter(self._sent_at))
            del self._sent_at[oldest]
        self._messages.append(background)


def _vendor_result(found: Concentrations, fields: _AcquisitionFields) -> Result:
    gases = {
        gas: {
            "ppm": ppm,
            "detection_limit_ppm": found.detection_limit_ppm.get(gas),
            "flags": found.flags.get(gas, ()),
        }
        for gas, ppm in found.ppm.items()
    }
    gas_flags = {flag for flags in found.flags.values() for flag in flags}
    own = {
        "gases": gases,
        "basis": found.basis,
        "engine": "vendor",
        "scan_flags": fields["flags"],
        "flags": (*fields["flags"], *sorted(gas_flags)),
    }
    # In one call, which is quicker than making each part by itself.
    return Result.model_validate({**fields, **own})


def _background_key(cell: str | None) -> str:
    return f"background:{cell}"


def _is_raw(measurement: Measurement) -> bool:
    """Whether it has yet to be ratioed against a background."""
    return isinstance(measurement, Interferogram) or measurement.quantity == "single_beam"


def _as_source(name: str | None) -> str | None:
    """Fit a file's name to a message. Of a long path, the end says the most."""
    if name is None:
        return None
    return storable(name[-_SOURCE_CHARACTERS:])
