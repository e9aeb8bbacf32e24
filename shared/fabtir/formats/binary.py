"""Bounds-checked reads, so that a cut-off file or a lying header is an error and never an allocation."""

import struct
from typing import Any

import numpy as np

from fabtir.errors import InputError
from fabtir.spectroscopy.data import Floats
from fabtir.text.decoding import decode


def require(data: bytes, offset: int, size: int, what: str) -> None:
    if offset < 0 or size < 0 or offset + size > len(data):
        raise InputError(
            f"truncated or corrupt: {what} should be at bytes {offset:,} to {offset + size:,}, "
            f"but there are only {len(data):,}"
        )


def unpack(layout: str, data: bytes, offset: int, what: str) -> tuple[Any, ...]:
    require(data, offset, struct.calcsize(layout), what)
    return struct.unpack_from(layout, data, offset)


def array(dtype: str, count: int, data: bytes, offset: int, what: str) -> Floats:
    require(data, offset, count * np.dtype(dtype).itemsize, what)
    return np.frombuffer(data, dtype, count, offset).astype(np.float64)


def string(field: bytes) -> str:
    """A fixed-width text field, which ends at its first zero byte."""
    return decode(field.split(b"\0", 1)[0]).strip()
