"""The headers of GRAMS SPC, in its old and new formats.

A file is a header, perhaps an axis, one or more subfiles, and perhaps a log. A subfile is its own
header, perhaps its own axis, and its values.
"""

import struct
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from fabtir.errors import InputError
from fabtir.formats import binary
from fabtir.formats.document import MAX_SPECTRA, check_count

# The file's second byte gives its version.
VERSION_OFFSET = 1
NEW = 0x4B
NEW_BIG_ENDIAN = 0x4C
OLD = 0x4D

# Flags, in the first byte.
SHORT_VALUES = 0x01  # integers have 16 bits, not 32
SEVERAL_SUBFILES = 0x04
UNORDERED_Z = 0x08
RISING_Z = 0x10
OWN_Z = UNORDERED_Z | RISING_Z  # with either, each subfile has its own z
OWN_AXES = 0x40  # each subfile has its own axis
HAS_AXIS = 0x80  # the axis is listed, and not just given by its ends

# Integers are scaled by a power of two. This in place of its exponent marks floats.
FLOAT_EXPONENT = -128
FLOAT_BYTES = 4

# The `struct` layouts of the four tuples below, without their order of bytes.
NEW_LAYOUT = "BBBbIddIBBBBI9s9s34x130s30xI60xf196x"
OLD_LAYOUT = "BBhfffBBHBBBB8s32x130s30x"
SUBFILE_LAYOUT = "xbHff4xI12x"
LOG_LAYOUT = "3I52x"

NEW_HEADER_BYTES = struct.calcsize("<" + NEW_LAYOUT)
OLD_HEADER_BYTES = struct.calcsize("<" + OLD_LAYOUT)
SUBFILE_HEADER_BYTES = struct.calcsize("<" + SUBFILE_LAYOUT)
LOG_HEADER_BYTES = struct.calcsize("<" + LOG_LAYOUT)

# Both formats give the year 12 bits. The old one has the unit of z in the 4 above them.
_YEAR_BITS = 12
_YEAR_MASK = (1 << _YEAR_BITS) - 1
# Fewer bytes than this after an old file's last subfile are padding, and more are a cut-off one.
_MAX_PADDING_BYTES = 128


class NewFields(NamedTuple):
    """The new format's header, as it is stored."""

    flags: int
    version: int
    technique: int
    exponent: int
    points: int
    first: float
    last: float
    subfiles: int
    x_code: int
    y_code: int
    z_code: int
    posting: int
    packed_time: int
    resolution: bytes
    instrument: bytes
    comment: bytes
    log_offset: int
    z_step: float  # 0 leaves it to the first subfile


class _OldFields(NamedTuple):
    """The old format's header, as it is stored."""

    flags: int
    version: int
    exponent: int
    points: float
    first: float
    last: float
    x_code: int
    y_code: int
    year: int
    month: int
    day: int
    hour: int
    minute: int
    resolution: bytes
    comment: bytes


class SubfileFields(NamedTuple):
    """A subfile's header."""

    exponent: int
    number: int
    z: float  # its place in the series
    next_z: float
    points: int  # only with `OWN_AXES`


class LogFields(NamedTuple):
    """The log's header. Sizes and offsets count from its start."""

    size: int
    size_in_memory: int
    text_offset: int


@dataclass(frozen=True)
class Header:
    """What the header of either format says."""

    order: str  # of bytes, as `struct` spells it
    is_old: bool
    flags: int
    exponent: int
    points: int
    first: float
    last: float
    subfiles: int
    x_code: int
    y_code: int
    z_code: int
    z_step: float
    acquired_at: datetime | None  # the format has no zone, and no seconds
    log_offset: int  # 0 with no log
    texts: Mapping[str, bytes]


def read_header(data: bytes) -> Header:
    return _old_header(data) if data[VERSION_OFFSET] == OLD else _new_header(data)


def integer_bytes(flags: int) -> int:
    """The size of one value that is not a float."""
    return 2 if flags & SHORT_VALUES else 4


def pack_time(moment: datetime) -> int:
    """The new format's time: 12 bits of year, 4 of month, 5 of day, 5 of hour and 6 of minute."""
    year = moment.year & _YEAR_MASK
    return year << 20 | moment.month << 16 | moment.day << 11 | moment.hour << 6 | moment.minute


def _unpack_time(packed: int) -> datetime | None:
    return binary.local_time(
        year=packed >> 20,
        month=packed >> 16 & 0b1111,
        day=packed >> 11 & 0b11111,
        hour=packed >> 6 & 0b11111,
        minute=packed & 0b111111,
    )


def _new_header(data: bytes) -> Header:
    order = "<" if data[VERSION_OFFSET] == NEW else ">"
    fields = NewFields(*binary.unpack(order + NEW_LAYOUT, data, 0, "the header"))
    return Header(
        order=order,
        is_old=False,
        flags=fields.flags,
        exponent=fields.exponent,
        points=fields.points,
        first=fields.first,
        last=fields.last,
        subfiles=_subfile_count(fields.subfiles, fields.flags),
        x_code=fields.x_code,
        y_code=fields.y_code,
        z_code=fields.z_code,
        z_step=fields.z_step,
        acquired_at=_unpack_time(fields.packed_time),
        log_offset=fields.log_offset,
        texts={
            "resolution": fields.resolution,
            "instrument": fields.instrument,
            "comment": fields.comment,
        },
    )


def _old_header(data: bytes) -> Header:
    fields = _OldFields(*binary.unpack("<" + OLD_LAYOUT, data, 0, "the header"))
    points = check_count(fields.points, "the number of points")

    # This header has no count of subfiles, so that comes from the file's size.
    subfile_bytes = SUBFILE_HEADER_BYTES + points * integer_bytes(fields.flags)
    count, left_over = divmod(len(data) - OLD_HEADER_BYTES, subfile_bytes)
    if not count or (left_over >= _MAX_PADDING_BYTES and fields.flags & SEVERAL_SUBFILES):
        raise InputError(f"truncated: spectrum {count + 1} has fewer than its {points} points")

    year = fields.year & _YEAR_MASK
    if 0 < year < 200:  # it counts from 1900
        year += 1900
    return Header(
        order="<",
        is_old=True,
        flags=fields.flags & (SHORT_VALUES | SEVERAL_SUBFILES | OWN_Z),
        exponent=fields.exponent,
        points=points,
        first=fields.first,
        last=fields.last,
        subfiles=_subfile_count(count, fields.flags),
        x_code=fields.x_code,
        y_code=fields.y_code,
        z_code=fields.year >> _YEAR_BITS,
        z_step=0.0,
        acquired_at=binary.local_time(year, fields.month, fields.day, fields.hour, fields.minute),
        log_offset=0,
        texts={"resolution": fields.resolution, "comment": fields.comment},
    )


def _subfile_count(stated: int, flags: int) -> int:
    if not flags & SEVERAL_SUBFILES:
        return 1
    return check_count(stated, "the number of subfiles", MAX_SPECTRA, least=1)
