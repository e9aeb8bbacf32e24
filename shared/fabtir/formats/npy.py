"""NumPy arrays of interferograms, one scan a row.

Rows are read when they are asked for, and nothing is unpickled.
"""

import io
import tokenize
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, BinaryIO, NamedTuple, overload

import numpy as np
from numpy.lib import format as npy_format

from fabtir.errors import InputError
from fabtir.formats.document import MAX_BYTES, Document, check_count
from fabtir.formats.hints import Hints
from fabtir.spectroscopy.data import Interferogram, Optics

NAME = "NumPy"

HEAD_BYTES = 2**16  # more than the longest header that NumPy agrees to read
_MAX_SCANS = 2**31  # rows cost no memory until they are read
_MAX_CAUSE_SHOWN = 120


class _Header(NamedTuple):
    scans: int
    points: int  # in each scan
    is_fortran_order: bool
    dtype: np.dtype[Any]
    values_offset: int


@dataclass(frozen=True)
class _Rows(Sequence[Interferogram]):
    """Some rows of an array in a file, which is opened for each.

    These are plain reads, because the pages of a memory map would count as resident.
    """

    opener: Callable[[], BinaryIO]
    offset: int
    dtype: np.dtype[Any]
    points: int
    rows: range
    is_in_memory: bool

    def __reduce__(self) -> tuple[Any, ...]:
        """For another process: where the rows are, or else these rows, and never all the file."""
        if self.is_in_memory:
            return tuple, (tuple(self),)
        return _Rows, tuple(vars(self).values())

    def __len__(self) -> int:
        return len(self.rows)

    @overload
    def __getitem__(self, index: int) -> Interferogram: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Interferogram]: ...
    def __getitem__(self, index: int | slice) -> Interferogram | Sequence[Interferogram]:
        if isinstance(index, slice):
            return replace(self, rows=self.rows[index])
        row = self.rows[index]
        size = self.points * self.dtype.itemsize
        with self.opener() as file:
            file.seek(self.offset + row * size)
            data = file.read(size)
        if len(data) < size:
            raise InputError(f"the file was cut short while it was being read, at scan {row}")
        full_scale = float(np.iinfo(self.dtype).max) if self.dtype.kind in "iu" else None
        # Single precision stays so, since the transform takes it as it is.
        is_single = self.dtype.kind == "f" and self.dtype.itemsize == 4
        stored = np.frombuffer(data, self.dtype)
        samples = stored.astype(np.float32) if is_single else stored.astype(np.float64)
        return Interferogram(samples, Optics(full_scale=full_scale))


def detect(data: bytes) -> bool:
    return data.startswith(npy_format.MAGIC_PREFIX)


def parse(data: bytes, hints: Hints) -> Document:
    return open_lazily(partial(io.BytesIO, data))


def open_lazily(opener: Callable[[], BinaryIO]) -> Document:
    """A document whose scans stay in the file that `opener` opens."""
    with opener() as file:
        header = _header(file.read(HEAD_BYTES))
        offset = header.values_offset
        is_in_memory = isinstance(file, io.BytesIO)
        size = header.scans * header.points * header.dtype.itemsize
        found = file.seek(0, io.SEEK_END) - offset
        if found < size:
            raise InputError(
                f"truncated: {header.scans:,} scans of {header.points:,} points "
                f"take {size:,} bytes, not {found:,}"
            )
        if header.is_fortran_order and header.scans > 1:
            opener = partial(io.BytesIO, _in_c_order(file, header, size))
            offset = 0
            is_in_memory = True
    scans = _Rows(opener, offset, header.dtype, header.points, range(header.scans), is_in_memory)
    return Document(NAME, scans=scans, interferograms=scans)


def _in_c_order(file: BinaryIO, header: _Header, size: int) -> bytes:
    """All the values, row by row. In Fortran order each row is spread over the whole file."""
    if size > MAX_BYTES:
        raise InputError(
            f"in Fortran order the limit is {MAX_BYTES // 2**20} MiB; save it in C order"
        )
    file.seek(header.values_offset)
    columns = np.frombuffer(file.read(size), header.dtype).reshape(header.points, header.scans)
    return columns.T.tobytes()


def _header(data: bytes) -> _Header:
    file = io.BytesIO(data)
    try:
        major_version, _ = npy_format.read_magic(file)
        with warnings.catch_warnings(action="ignore"):
            if major_version == 1:
                shape, is_fortran_order, dtype = npy_format.read_array_header_1_0(file)
            else:
                shape, is_fortran_order, dtype = npy_format.read_array_header_2_0(file)
    except (ValueError, SyntaxError, TypeError, RecursionError, tokenize.TokenError) as error:
        cause = str(error)[:_MAX_CAUSE_SHOWN]
        raise InputError(f"the header is truncated or corrupt: {cause}") from None
    if dtype.kind not in "fiu":
        raise InputError(
            f"holds {dtype} values; interferograms are real numbers, "
            "and objects are never unpickled"
        )
    if len(shape) not in (1, 2):
        raise InputError(f"has shape {shape}; it must be one scan, or one scan a row")
    rows = shape[0] if len(shape) == 2 else 1
    return _Header(
        scans=check_count(rows, "the number of scans", _MAX_SCANS, least=1),
        points=check_count(shape[-1], "the number of points in a scan (a row)"),
        is_fortran_order=is_fortran_order,
        dtype=dtype,
        values_offset=file.tell(),
    )
