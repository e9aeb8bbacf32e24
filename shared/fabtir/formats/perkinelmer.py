"""PerkinElmer .sp spectra. The layout is inferred from one Spectrum Two's files.

After a signature and a description come blocks: an id, a size and the content. One of them holds
the data set, as further blocks whose content starts with a code of its type.
"""

import re
import struct
from collections.abc import Iterator
from datetime import datetime
from enum import IntEnum
from itertools import islice

import numpy as np

from fabtir.errors import InputError
from fabtir.formats import binary, units
from fabtir.formats.axes import settle_values, to_spectrum
from fabtir.formats.document import Document, check_count, with_measurements
from fabtir.formats.hints import SPECIFY_AXIS_UNIT, Hints
from fabtir.formats.timestamps import fixed_zone
from fabtir.spectroscopy.data import Floats
from fabtir.text.wording import excerpt

NAME = "PerkinElmer SP"

_FIRST_BLOCK_OFFSET = 44
_BLOCK_HEAD = "<Hi"
_TYPE_BYTES = 2
_VALUE_BYTES = 8
_MAX_BLOCKS = 1000  # bounds the work on a damaged file
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# Such as `tue oct 14 10:37:20 2025 Eastern Daylight Time (GMT-4:00)`.
_STAMP = re.compile(
    rf"(?P<month>{'|'.join(_MONTHS)}) +(?P<day>\d\d?) "
    r"(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>\d\d) (?P<year>\d{4})"
    r"(?:[^(\0]{0,80}\(GMT(?P<sign>[+-])(?P<zone_hours>\d\d?):(?P<zone_minutes>\d\d)\))?",
    re.IGNORECASE | re.ASCII,
)


class _Id(IntEnum):
    """The blocks that are read."""

    DATA_SET = 120
    RANGE = 35698
    POINTS = 35701
    X_UNIT = 35703
    Y_UNIT = 35704
    VALUES = 35708
    HISTORY = 35711
    TITLE = 35713


def detect(data: bytes) -> bool:
    return data.startswith(b"PEPE")


def parse(data: bytes, hints: Hints) -> Document:
    members = _data_set(data)
    first, last = binary.unpack("<2d", members[_Id.RANGE], _TYPE_BYTES, "the range")
    y = _values(members)
    x_label = _text(members, _Id.X_UNIT)
    y_label = _text(members, _Id.Y_UNIT)
    axis_unit = hints.axis_unit or units.axis_unit(x_label)
    if axis_unit is None:
        raise InputError(f"its axis is in {excerpt(x_label)}; {SPECIFY_AXIS_UNIT}")
    unit = settle_values(y, units.value_unit(y_label), hints, guess=False)
    spectrum = to_spectrum(np.linspace(first, last, y.size), y, axis_unit, unit)

    title = _text(members, _Id.TITLE)
    document = Document(
        NAME,
        acquired_at=_clock(members.get(_Id.HISTORY, b"")),
        metadata={"title": title, "unit": y_label},
    )
    return with_measurements(document, [(title, spectrum)], hints)


def _blocks(data: bytes, offset: int) -> Iterator[tuple[int, bytes]]:
    """Each block's id and content, from `offset` to the end."""
    while offset < len(data):
        block_id, size = binary.unpack(_BLOCK_HEAD, data, offset, "a block's header")
        offset += struct.calcsize(_BLOCK_HEAD)
        binary.require(data, offset, size, "a block")
        yield block_id, data[offset : offset + size]
        offset += size


def _data_set(data: bytes) -> dict[int, bytes]:
    """The data set's blocks, as far as its values. What follows them need not be blocks."""
    outer = islice(_blocks(data, _FIRST_BLOCK_OFFSET), _MAX_BLOCKS)
    content = next((content for block_id, content in outer if block_id == _Id.DATA_SET), b"")
    members = {}
    for block_id, member in islice(_blocks(content, 0), _MAX_BLOCKS):
        members[block_id] = member
        if members.keys() >= {_Id.VALUES, _Id.RANGE, _Id.POINTS, _Id.X_UNIT, _Id.Y_UNIT}:
            return members
    raise InputError("truncated, or of an unknown layout: it holds no whole spectrum")


def _values(members: dict[int, bytes]) -> Floats:
    (points,) = binary.unpack("<I", members[_Id.POINTS], _TYPE_BYTES, "the number of points")
    (size,) = binary.unpack("<I", members[_Id.VALUES], _TYPE_BYTES, "the spectrum")
    if size != _VALUE_BYTES * check_count(points, "the number of points"):
        raise InputError(f"corrupt or of an unknown layout: {points} points take {size} bytes")
    offset = _TYPE_BYTES + struct.calcsize("<I")
    return binary.array("<f8", points, members[_Id.VALUES], offset, "the spectrum")


def _text(members: dict[int, bytes], block_id: _Id) -> str:
    """A block's text, which follows its type and its length."""
    return binary.string(members.get(block_id, b"")[_TYPE_BYTES + struct.calcsize("<H") :])


def _clock(history: bytes) -> datetime | None:
    """When the data set was created: the history's last time, as it lists the newest step first."""
    stamps = list(islice(_STAMP.finditer(history.decode("latin-1")), _MAX_BLOCKS))
    if not stamps:
        return None
    stamp = stamps[-1]
    month = _MONTHS.index(stamp["month"].lower()) + 1
    year, day, hour, minute, second = map(
        int, stamp.group("year", "day", "hour", "minute", "second")
    )
    try:
        zone = None
        if stamp["sign"]:
            zone = fixed_zone(stamp["sign"], stamp["zone_hours"], stamp["zone_minutes"])
        return datetime(year, month, day, hour, minute, second, tzinfo=zone)
    except ValueError:
        return None
