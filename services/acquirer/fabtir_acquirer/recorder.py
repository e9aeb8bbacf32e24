"""Turns what a driver captured into messages that stand alone, and keeps each background ahead of its scans."""

import hashlib
import logging
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from prometheus_client import Counter
from pydantic import ValidationError

from fabtir.bus.client import MAX_MESSAGE_BYTES
from fabtir.errors import InputError
from fabtir.flow import Flow
from fabtir.messages.base import Message
from fabtir.messages.dead import DeadLetter
from fabtir.messages.results import GasReading, Result
from fabtir.messages.scans import CheckTag, Origin, Purpose, Scan
from fabtir.spectroscopy.data import Cell, Interferogram, Measurement
from fabtir_acquirer.driver import Background, Capture, Concentrations, Context, Rejected
from fabtir_acquirer.outbox import Outbox
from fabtir_acquirer.plant import Route, Signals

log = logging.getLogger(__name__)

_DEAD_LETTER_BYTES = 2**19  # more would push other letters out of a small stream
_RESEND_BACKGROUND = timedelta(days=1)  # NATS lets it age out

_SCANS = Counter("fabtir_scans_acquired", "Scans taken", ["instrument", "purpose"])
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


def content_id(measurement: Measurement) -> str:
    values = measurement.samples if isinstance(measurement, Interferogram) else measurement.values
    return hashlib.sha256(repr(measurement.optics).encode() + values.tobytes()).hexdigest()[:32]


class Recorder:
    """`add` and `note` gather messages; `commit` hands them to the outbox in one piece."""

    def __init__(self, context: Context, outbox: Outbox, origin: Origin) -> None:
        self._context, self._outbox, self._origin = context, outbox, origin
        self._instrument = context.instrument
        self._flows = {point.id: point.flow for point in context.site.points}
        self._cells = {cell.id: cell for cell in self._instrument.cells}
        self._backgrounds: dict[str | None, Scan | None] = {}
        self._sent_at: dict[str, datetime] = {}
        self._messages: list[Message] = []
        self._remember: dict[str, bytes] = {}
        self._dropped = outbox.backlog.dropped
        self.acquired = 0
        self.latest: Scan | Result | None = None

    def background(self, cell: str | None) -> Scan | None:
        """The latest for this cell, also from before a restart."""
        if cell not in self._backgrounds:
            stored = self._outbox.recall(f"background:{cell}")
            self._backgrounds[cell] = Scan.decode(stored) if stored else None
        return self._backgrounds[cell]

    def add(self, capture: Capture, label: Label) -> None:
        try:
            message = self._message(capture, label)
        except (InputError, ValidationError) as error:
            cause = error.errors()[0]["msg"] if isinstance(error, ValidationError) else str(error)
            self.note(Rejected(capture.source or f"the scan at {capture.end}", cause), label.route)
            return
        if isinstance(message, Scan) and label.purpose == "background":
            self._adopt(message, label.route)
        else:
            self._messages.append(message)
        self.latest = message
        self.acquired += 1
        _SCANS.labels(self._instrument.id, label.purpose).inc()

    def note(self, item: Background | Rejected, route: Route) -> None:
        if isinstance(item, Background):
            self._adopt(
                self._as_background(item.measurement, self._context.clock.now(), item.source), route
            )
            return
        log.warning("%s: %s", self._instrument.id, item.cause)
        _REJECTED.labels(self._instrument.id).inc()
        data = item.data[:_DEAD_LETTER_BYTES]
        letter = DeadLetter.of(
            data,
            stage="acquirer",
            source=item.source,
            cause=item.cause,
            instrument=self._instrument.id,
        )
        self._messages.append(letter)

    async def commit(self, remember: Mapping[str, bytes], *, droppable: bool) -> None:
        messages, self._messages = self._messages, []
        remember = {**self._remember, **remember}
        if (messages or remember) and await self._outbox.put(
            messages, remember, droppable=droppable
        ):
            self._remember = {}
        if self._outbox.backlog.dropped != self._dropped:
            # What was lost may have been a background. It goes again, with the first scan that needs it and fits.
            self._dropped = self._outbox.backlog.dropped
            self._sent_at.clear()

    def discard(self) -> None:
        """Forget what a failed step had gathered."""
        self._messages.clear()
        self._sent_at.clear()

    def _message(self, capture: Capture, label: Label) -> Scan | Result:
        fields = self._fields(capture, label)
        measurement = capture.measurement
        if isinstance(measurement, Concentrations):
            gases = {gas: GasReading(ppm=ppm) for gas, ppm in measurement.ppm.items()}
            return Result(gases=gases, basis=measurement.basis, engine="vendor", **fields)
        background = None
        if label.purpose != "background" and _is_raw(measurement):
            background = self._background_of(capture, label.route)
        scan = Scan.of(
            measurement,
            method=self._instrument.method,
            background_id=background and background.scan_id,
            **fields,
        )
        if len(scan.payload) > MAX_MESSAGE_BYTES - 2**16:
            raise InputError(
                f"the scan has {len(scan.payload) / 2**20:.0f} MiB, past the limit of {MAX_MESSAGE_BYTES // 2**20} "
                "MiB; lower the resolution or narrow the range"
            )
        if background:
            self._send_background(background)
        return scan

    def _fields(self, capture: Capture, label: Label) -> dict[str, Any]:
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
            "source": _printable(capture.source),
            "flags": (
                *capture.flags,
                *label.flags,
                *(f"stale_{name}" for name in label.signals.stale),
            ),
        }

    def _cell(self, capture: Capture, label: Label) -> Cell:
        """A gauge outranks the file, and the file outranks the site's nominal value."""
        cell = self._cells.get(label.route.cell or "")
        nominal = Cell(cell.path_m, cell.temperature_k, cell.pressure_kpa) if cell else Cell()
        choices = zip(
            astuple(label.signals.cell), astuple(capture.cell), astuple(nominal), strict=True
        )
        return Cell(
            *(next((value for value in values if value is not None), None) for values in choices)
        )

    def _flow(self, label: Label) -> Flow | None:
        if label.route.point is None or "flow" in label.signals.stale:
            return None
        stated = self._flows[label.route.point]
        if label.signals.flow_slm is None:
            return stated
        return (stated or Flow(slm=0)).model_copy(update={"slm": label.signals.flow_slm})

    def _background_of(self, capture: Capture, route: Route) -> Scan | None:
        if capture.background is None:
            return self.background(route.cell)
        return self._as_background(capture.background, capture.start, capture.source)

    def _as_background(self, measurement: Measurement, at: datetime, source: str | None) -> Scan:
        # It was measured at some time that we do not know, and so it stands for no more than an instant.
        return Scan.of(
            measurement,
            scan_id=f"background-{content_id(measurement)}",
            instrument=self._instrument.id,
            method=self._instrument.method,
            purpose="background",
            start=at - timedelta(microseconds=1),
            end=at,
            origin=self._origin,
            source=_printable(source),
        )

    def _adopt(self, background: Scan, route: Route) -> None:
        self._backgrounds[route.cell] = background
        self._remember[f"background:{route.cell}"] = background.encode()
        self._send_background(background)

    def _send_background(self, background: Scan) -> None:
        now = self._context.clock.now()
        self._sent_at = {
            id_: at for id_, at in self._sent_at.items() if now - at < _RESEND_BACKGROUND
        }
        if background.scan_id not in self._sent_at:
            self._sent_at = {**dict(list(self._sent_at.items())[-15:]), background.scan_id: now}
            self._messages.append(background)


def _is_raw(measurement: Measurement) -> bool:
    return isinstance(measurement, Interferogram) or measurement.quantity == "single_beam"


def _printable(name: str | None) -> str | None:
    return name and name.encode(errors="replace").decode().replace("\0", "?")[-200:]
