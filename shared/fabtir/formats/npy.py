"""NumPy arrays of interferograms, one scan a row. Rows are read when asked for, and nothing is unpickled."""

import io
import tokenize
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, BinaryIO, overload

import numpy as np
from numpy.lib import format as npy_format

from fabtir.errors import InputError
from fabtir.formats.document import MAX_BYTES, Document, check_count
from fabtir.formats.hints import Hints
from fabtir.spectroscopy.data import Interferogram, Optics

NAME = "NumPy"


@dataclass(frozen=True)
class _Rows(Sequence[Interferogram]):
    # Plain reads, because pages of a memory map would count as resident.
    opener: Callable[[], BinaryIO]
    offset: int
    dtype: np.dtype[Any]
    points: int
    rows: range

    def __len__(self) -> int:
        return len(self.rows)

    @overload
    def __getitem__(self, index: int) -> Interferogram: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Interferogram]: ...
    def __getitem__(self, index: int | slice) -> Interferogram | Sequence[Interferogram]:
        if isinstance(index, slice):
            return replace(self, rows=self.rows[index])
        row, size = self.rows[index], self.points * self.dtype.itemsize
        with self.opener() as file:
            file.seek(self.offset + row * size)
            data = file.read(size)
        if len(data) < size:
            raise InputError(f"the file was cut short while it was being read, at scan {row}")
        full_scale = float(np.iinfo(self.dtype).max) if self.dtype.kind in "iu" else None
        single = self.dtype.kind == "f" and self.dtype.itemsize == 4  # as the transform takes it
        stored = np.frombuffer(data, self.dtype)
        samples = stored.astype(np.float32) if single else stored.astype(np.float64)
        return Interferogram(samples, Optics(full_scale=full_scale))


def detect(data: bytes) -> bool:
    return data.startswith(npy_format.MAGIC_PREFIX)


def parse(data: bytes, hints: Hints) -> Document:
    return open_lazily(lambda: io.BytesIO(data))


def open_lazily(opener: Callable[[], BinaryIO]) -> Document:
    with opener() as file:
        rows, points, by_column, dtype, offset = _header(file.read(2**16))
        size, found = rows * points * dtype.itemsize, file.seek(0, io.SEEK_END) - offset
        if found < size:
            raise InputError(
                f"truncated: {rows:,} scans of {points:,} points take {size:,} bytes, not {found:,}"
            )
        if by_column and rows > 1:
            if size > MAX_BYTES:
                raise InputError(
                    f"in Fortran order the limit is {MAX_BYTES // 2**20} MiB; save it in C order"
                )
            file.seek(offset)
            by_row = np.frombuffer(file.read(size), dtype).reshape(points, rows).T.tobytes()
            opener, offset = lambda: io.BytesIO(by_row), 0
    scans = _Rows(opener, offset, dtype, points, range(rows))
    return Document(NAME, scans=scans, interferograms=scans)


def _header(data: bytes) -> tuple[int, int, bool, np.dtype[Any], int]:
    file = io.BytesIO(data)
    try:
        major, _ = npy_format.read_magic(file)
        reader = (
            npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
        )
        with warnings.catch_warnings(action="ignore"):
            shape, by_column, dtype = reader(file)
    except (ValueError, SyntaxError, TypeError, RecursionError, tokenize.TokenError) as error:
        raise InputError(f"the header is truncated or corrupt: {str(error)[:120]}") from None
    if dtype.kind not in "fiu":
        raise InputError(
            f"holds {dtype} values; interferograms are real numbers, and objects are never unpickled"
        )
    if len(shape) not in (1, 2):
        raise InputError(f"has shape {shape}; it must be one scan, or one scan a row")
    rows = check_count(shape[0] if len(shape) == 2 else 1, "the number of scans", 2**31, least=1)
    return (
        rows,
        check_count(shape[-1], "the number of points in a scan (a row)"),
        by_column,
        dtype,
        file.tell(),
    )
