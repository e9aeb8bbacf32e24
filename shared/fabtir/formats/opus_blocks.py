"""The blocks of a Bruker OPUS file. `brukeropus` decodes them, once they have been bounded."""

import math
import struct
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from brukeropus.file.block import FileBlock, pair_data_and_status_blocks
from brukeropus.file.parse import parse_directory

from fabtir.errors import InputError
from fabtir.formats import binary
from fabtir.formats.document import MAX_SPECTRA, check_count
from fabtir.spectroscopy.data import Floats

# OPUS's three-letter names, in lower case, with their numbers or text.
Parameters = Mapping[str, Any]

_DIRECTORY_POINTER_OFFSET = 12
_ENTRY_BYTES = 12
_MAX_BLOCKS = 1000  # bounds the work on a damaged directory
_VALUE_BYTES = 4
# A parameter starts with its name and type, and then the length of its value in 16-bit words.
_PARAMETER_HEAD = struct.Struct("<3s3xh")
# The part of a block's type that gives the kind of its parameters.
_PARAMETER_KIND = 2
# The kinds that the transform needs: the instrument, acquisition and Fourier transform blocks.
_TRANSFORM_SETTINGS = (2, 3, 4)
_INTEGER_FORMAT = 2  # as a value of DPF, the data point format


@dataclass(frozen=True)
class DataBlock:
    """One data block, with the parameters that describe it."""

    key: str  # the library's name for its kind
    rows: Floats  # the values of each scan
    status: Parameters
    offsets_s: list[float]  # of each scan of a series from its first; else empty


class _SeriesHeader(NamedTuple):
    """The start of a block that holds several scans, each followed by its own record."""

    version: int
    scans: int
    offset: int
    scan_bytes: int
    record_bytes: int
    stored_ranges: int


def read_blocks(data: bytes, data_keys: Collection[str]) -> Iterator[FileBlock]:
    """The parameter blocks, and the data blocks of the kinds `data_keys`, decoded.

    Reports, logs and blocks of unknown kinds are passed over. So is a parameter block that cannot
    be decoded, unless the transform needs it.
    """
    for kind, size, start in _directory(data):
        block = FileBlock(data, kind, size, start)
        is_data = _key(block) in data_keys
        if is_data and block.is_data_series():
            _check_series(block.bytes)
        if is_data or (block.is_param() and _is_parameter_list(block.bytes)):
            block.parse()
        if block.data is not None:
            yield block
        elif is_data or block.type[_PARAMETER_KIND] in _TRANSFORM_SETTINGS:
            raise InputError(f"corrupt: the block {block.get_label()!r} cannot be decoded")


def data_blocks(blocks: list[FileBlock]) -> list[DataBlock]:
    """Each data block with its status block, the one that was written last first."""
    # The library needs a status block's count of points to pair it.
    usable = [
        block
        for block in blocks
        if not block.is_data_status() or isinstance(block.data.get("npt"), int)
    ]
    pairs = pair_data_and_status_blocks(usable)
    paired_keys = {_key(block) for block, _ in pairs}
    for block in blocks:
        if not block.is_param() and _key(block) not in paired_keys:
            raise InputError(
                f"corrupt: the block {block.get_label()!r} has no header, "
                "or is shorter than that says"
            )
    return [
        DataBlock(_key(block), _values(block, status.data), status.data, _offsets_s(block))
        for block, status in pairs
    ]


def number(parameters: Parameters, name: str) -> float | None:
    """A parameter as a finite number, if it is one. OPUS stores some numbers as text."""
    try:
        value = float(parameters[name])
    except (KeyError, ValueError):
        return None
    return value if math.isfinite(value) else None


def _directory(data: bytes) -> list[tuple[tuple[int, ...], int, int]]:
    """Each block's type, size and start, all within the file."""
    offset, capacity = binary.unpack("<2i", data, _DIRECTORY_POINTER_OFFSET, "the header")
    length = _ENTRY_BYTES * check_count(capacity, "the directory's size", _MAX_BLOCKS, least=1)
    binary.require(data, offset, length, "the directory")
    entries = list(parse_directory(data[offset : offset + length]))
    for _, size, start in entries:
        binary.require(data, start, size, "a block")
    binary.check_overlap(data, sum(size for _, size, _ in entries))
    return entries


def _key(block: FileBlock) -> str:
    return str(block.get_data_key()).removesuffix("_c")  # the suffix marks OPUS's compact storage


def _is_parameter_list(block: bytes) -> bool:
    """Whether no parameter has a negative length, on which the library would loop for ever."""
    offset = 0
    while offset + _PARAMETER_HEAD.size <= len(block):
        name, words = _PARAMETER_HEAD.unpack_from(block, offset)
        if name == b"END":
            break
        if words < 0:
            return False
        offset += _PARAMETER_HEAD.size + 2 * words
    return True


def _check_series(block: bytes) -> None:
    header = _SeriesHeader(*binary.unpack("<6i", block, 0, "a series' header"))
    check_count(header.scans, "the number of spectra in a series", MAX_SPECTRA, least=1)
    check_count(header.scan_bytes // _VALUE_BYTES, "the number of points in a series")
    records_between = (header.scans - 1) * max(header.record_bytes, 0)
    size = header.scans * header.scan_bytes + records_between
    binary.require(block, header.offset, size, "a series")


def _offsets_s(block: FileBlock) -> list[float]:
    if not block.is_data_series():
        return []
    starts_s = block.data["srt"]
    return [float(start_s - starts_s[0]) for start_s in starts_s]


def _values(block: FileBlock, status: Parameters) -> Floats:
    count = check_count(status["npt"], "the number of points")
    rows = block.data["y"] if block.is_data_series() else block.data[np.newaxis]
    if rows.shape[1] < count:
        raise InputError(
            f"corrupt: a block has {rows.shape[1]} points, but its header says {count}"
        )
    # A block may be longer than its point count.
    rows = rows[:, -count:] if block.is_compact_data() else rows[:, :count]
    if status.get("dpf") == _INTEGER_FORMAT:
        rows = rows.view(np.int32)
    scale = number(status, "csf") or 1.0  # it also takes out the amplifier's gain
    values: Floats = rows.astype(np.float64) * scale
    return values
