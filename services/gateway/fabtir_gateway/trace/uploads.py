"""What a caller may ask of a fit, and the reading of an uploaded file, which a workshop does."""

from datetime import datetime, timedelta
from typing import NamedTuple

from pydantic import Field, ValidationError

from fabtir.bodies import Question
from fabtir.errors import InputError
from fabtir.formats import Hints, parse
from fabtir.formats.axes import axis_and_values
from fabtir.messages.scans import Scan
from fabtir.spectroscopy.data import Cell, Measurement
from fabtir.text.names import Id, Name

MAX_SIGNAL_POINTS = 2**17  # bounds an answer to a few megabytes of JSON
MAX_UPLOAD_POINTS = 2**20  # the scan and its fit's curves pass through NATS and the gateway
_UPLOAD = "upload"  # stands for the instrument, point and scan id that a file lacks


class FitQuery(Question):
    """How to fit a scan, and what to give besides."""

    version: Id | None = None
    """Another method version to fit with."""
    identify: bool = False
    """Also search the library for what would explain the residual."""
    signal_points: int = Field(default=0, ge=0, le=MAX_SIGNAL_POINTS)
    """Also give the raw signal, in about this many points."""


class FileQuery(FitQuery, Hints):
    """How to read an uploaded file, and fit one of its scans."""

    method: Id
    name: Name = "the file"
    """For messages."""
    index: int = Field(default=0, ge=0, le=2**31)
    """Which of the file's scans."""
    background_bytes: int = Field(default=0, ge=0, le=2**31)
    """The body ends with a background file of this size."""
    path_m: float | None = Field(default=None, gt=0)
    """Like the next two, in place of the file's and the method's."""
    temperature_k: float | None = Field(default=None, gt=0)
    pressure_kpa: float | None = Field(default=None, gt=0)


class Upload(NamedTuple):
    """The chosen scan of an uploaded file, and what the answer says of that file."""

    scan: Scan
    background: Scan | None
    format: str
    scan_count: int


def read_upload(body: bytes, query: FileQuery, now: datetime) -> Upload:
    """Parse a body that holds a sample's file, and perhaps a background's after it."""
    sample_bytes = len(body) - query.background_bytes
    if sample_bytes < 0:
        raise InputError(
            f"background_bytes = {query.background_bytes} is more than the body's {len(body)} bytes"
        )
    document = parse(body[:sample_bytes], query.name, query)
    count = len(document.scans)
    if query.index >= count:
        raise InputError(
            f"{query.name} holds {count} sample scans, so none has the index {query.index}"
        )
    measured_background = document.background
    if query.background_bytes:
        measured_background = _read_background(body[sample_bytes:], query)

    cell = Cell(query.path_m, query.temperature_k, query.pressure_kpa).or_else(document.cell)
    scan = _as_scan(document.scans[query.index], query.method, cell, now)
    background = None
    if measured_background:
        background = _as_scan(measured_background, query.method, cell, now)
    return Upload(scan, background, document.format, count)


def _read_background(data: bytes, hints: Hints) -> Measurement:
    """The background that a file names as such, or else its only scan."""
    document = parse(data, "the background", hints)
    if document.background is None and len(document.scans) != 1:
        raise InputError(
            f"the background file holds {len(document.scans)} scans; it must be exactly one"
        )
    return document.background or document.scans[0]


def _as_scan(measurement: Measurement, method: str, cell: Cell, now: datetime) -> Scan:
    """A file's measurement as a scan that an analyzer can be asked to fit."""
    _, values = axis_and_values(measurement)
    if values.size > MAX_UPLOAD_POINTS:
        raise InputError(
            f"the scan has {values.size:,} points; the limit here is {MAX_UPLOAD_POINTS:,}. "
            "Use `fabtir analyze`"
        )
    try:
        return Scan.of(
            measurement,
            method=method,
            cell=cell,
            start=now,
            end=now + timedelta(seconds=1),
            instrument=_UPLOAD,
            point=_UPLOAD,
            scan_id=_UPLOAD,
        )
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"the file's {first['loc'][-1]} cannot be used: {first['msg']}") from None
