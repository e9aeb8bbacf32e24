"""A scan: one measurement, with all that an analyzer needs to know about it."""

from datetime import timedelta
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import AwareDatetime, Field, model_validator

from fabtir.errors import InputError
from fabtir.flow import Flow
from fabtir.messages.base import Message, Part, Request
from fabtir.spectroscopy.data import Cell, Interferogram, Measurement, Optics, Quantity, Spectrum
from fabtir.text.names import Id, Name

Purpose = Literal["sample", "purge", "background", "zero", "cts", "span", "spike", "reference"]
Origin = Literal["measured", "simulated", "replayed", "vendor"]

MAX_INTERVAL = timedelta(days=1)  # the longest time that one scan may stand for
_AXIS_DTYPE = np.dtype("<f8")
LINE_SHAPE_STEP = (
    "line-shape"  # the scans of a check step with this label also have their line shape fitted
)


class CheckTag(Part):
    """Ties a scan to one step of a quality check."""

    id: Id
    step: Name
    index: int = Field(ge=0)


class Acquisition(Message):
    """Where, when and why something was measured. A result repeats this from its scan."""

    scan_id: Id  # unique for the instrument, and the same each time the scan is sent
    instrument: Id
    point: Id | None = None
    purpose: Purpose = "sample"  # only samples count toward totals
    # The interval that the scan stands for. Those of one instrument do not overlap.
    start: AwareDatetime
    end: AwareDatetime
    cell: Cell = Cell()
    flow: Flow | None = None  # None when it is unknown or stale
    abatement_up: bool | None = None
    background_id: Id | None = None
    check: CheckTag | None = None
    origin: Origin = "measured"
    source: Name | None = None  # the file that it came from
    flags: tuple[Name, ...] = ()
    # The scan_id of what its file or row said before it was rewritten. The interval is the same.
    replaces: Id | None = None
    # The scan_ids that its file or row had before a withdrawal. The interval may be another.
    retakes: tuple[Id, ...] = Field(default=(), max_length=100)
    names_point: bool = False  # its file or row says at which point it was taken

    @model_validator(mode="after")
    def _plausible(self) -> Self:
        if not timedelta(0) < self.end - self.start <= MAX_INTERVAL:
            raise ValueError(
                f"the interval from {self.start} to {self.end} must be positive and at most a day"
            )
        if self.purpose == "sample" and self.point is None:
            raise ValueError("a sample must name its point")
        return self

    def acquisition(self) -> dict[str, Any]:
        """The fields that carry over to another kind of `Acquisition`."""
        return {name: getattr(self, name) for name in Acquisition.model_fields if name != "payload"}


class Scan(Acquisition):
    """An interferogram or a spectrum, and the method that is to analyse it.

    The payload is the little-endian values; a spectrum's are followed by its float64 axis.
    """

    KIND: ClassVar[str] = "scan"

    method: Id
    content: Literal["interferogram"] | Quantity
    dtype: Literal["<f4", "<f8"]
    optics: Optics = Optics()

    @classmethod
    def of(cls, measurement: Measurement, **fields: Any) -> Self:
        """Wrap a measurement for sending. `fields` are the scan's other fields."""
        if isinstance(measurement, Interferogram):
            content = "interferogram"
            values = measurement.samples
            axis = b""
        else:
            content = measurement.quantity
            values = measurement.values
            axis = measurement.wavenumber_per_cm.astype(_AXIS_DTYPE).tobytes()
        dtype = "<f4" if values.dtype == np.float32 else "<f8"
        payload = values.astype(dtype, copy=False).tobytes() + axis
        known = {
            "content": content,
            "dtype": dtype,
            "optics": measurement.optics,
            "payload": payload,
        }
        return cls.model_validate(known | fields)

    def measurement(self) -> Measurement:
        """Unpack the payload, or raise `InputError` if it is not a whole number of points."""
        value_bytes = np.dtype(self.dtype).itemsize
        axis_bytes = 0 if self.content == "interferogram" else _AXIS_DTYPE.itemsize
        count, spare = divmod(len(self.payload), value_bytes + axis_bytes)
        if spare or not count:
            raise InputError(
                f"the scan is empty or cut short: it holds {len(self.payload)} bytes of samples"
            )
        values = np.frombuffer(self.payload, self.dtype, count)
        if self.content == "interferogram":
            return Interferogram(values, self.optics)
        wavenumber_per_cm = np.frombuffer(self.payload[count * value_bytes :], _AXIS_DTYPE)
        return Spectrum(wavenumber_per_cm, values, self.content, self.optics)

    @property
    def dedupe_id(self) -> str:
        return self.scan_id

    @property
    def blob_key(self) -> str | None:
        return self.scan_id if self.purpose == "background" else None


class ArchivedScan(Scan):
    """A scan that an analyzer chose for the archive."""

    KIND: ClassVar[str] = "archive"

    @property
    def blob_key(self) -> None:
        return None


class CompactScan(Acquisition):
    """A sample in the form that `fabtir.compact` makes and restores.

    It has no `dtype`, so that no release can take its payload for a scan's samples.
    """

    KIND: ClassVar[str] = "compact"

    method: Id
    content: Literal["interferogram"] | Quantity
    optics: Optics = Optics()
    form: int = Field(ge=1)  # the payload's version

    @property
    def dedupe_id(self) -> str:
        return self.scan_id


class GetArchivedScan(Request[Scan]):
    """Fetch a scan from the gateway's archive.

    It serves a background that NATS no longer holds, and the scans of a recording.
    """

    KIND: ClassVar[str] = "rpc.archive"

    of_instrument: Id
    scan_id: Id


class PickedSamples(Message):
    """The ids of some of an instrument's archived samples."""

    scan_ids: tuple[Id, ...]
    compact_ids: tuple[Id, ...] = ()  # those of them that are kept in compact form only


class PickArchivedSamples(Request[PickedSamples]):
    """Choose up to `count` archived samples, spread over a period. `end` is exclusive."""

    KIND: ClassVar[str] = "rpc.archive-pick"

    of_instrument: Id
    start: AwareDatetime
    end: AwareDatetime
    count: int = Field(ge=1, le=1000)
