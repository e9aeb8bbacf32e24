"""Bounds-checked reads, so that a cut-off file or a lying header is an error, not an allocation.

`what` names the part that is being read, for the message.
"""

import struct
from datetime import date, datetime, time
from typing import Any

import numpy as np

from fabtir.errors import InputError
from fabtir.spectroscopy.data import Floats
from fabtir.text.decoding import decode


def require(data: bytes, offset: int, size: int, what: str) -> None:
    """Refuse a file that does not have `size` bytes at `offset`."""
    if offset < 0 or size < 0 or offset + size > len(data):
        raise InputError(
            f"truncated or corrupt: {what} should be at bytes {offset:,} to {offset + size:,}, "
            f"but there are only {len(data):,}"
        )


def unpack(layout: str, data: bytes, offset: int, what: str) -> tuple[Any, ...]:
    """The fields of the `struct` layout at `offset`."""
    require(data, offset, struct.calcsize(layout), what)
    return struct.unpack_from(layout, data, offset)


def array(dtype: str, count: int, data: bytes, offset: int, what: str) -> Floats:
    """`count` numbers of NumPy's type `dtype` at `offset`, as 64-bit floats."""
    require(data, offset, count * np.dtype(dtype).itemsize, what)
    return np.frombuffer(data, dtype, count, offset).astype(np.float64)


def check_overlap(data: bytes, total_size: int) -> None:
    """Refuse a directory whose blocks add up to far more than the file: each would be copied."""
    if total_size > 2 * len(data):
        raise InputError("corrupt: its blocks overlap")


def string(field: bytes) -> str:
    """A fixed-width text field, which ends at its first zero byte."""
    return decode(field.split(b"\0", 1)[0]).strip()


def local_time(
    year: int, month: int, day: int, hour: int, minute: int, second: int = 0
) -> datetime | None:
    """A header's time, which has no zone; None if its fields are unset or impossible."""
    try:
        return datetime.combine(date(year, month, day), time(hour, minute, second))
    except ValueError:
        return None
