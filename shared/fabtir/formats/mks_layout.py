"""The layout of an MKS MultiGas .lab file, inferred from the vendor's calibration spectra.

A file is a comment, named groups of numbers, and named traces. All is big-endian, with no signature
and no padding, and each text or list follows its count.
"""

import struct
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fabtir.formats import binary
from fabtir.formats.document import MAX_POINTS, check_count
from fabtir.spectroscopy.data import Floats

_MAX_ENTRIES = 1000  # bounds the work on a damaged file; a real one has under ten of each kind
# A group that holds text starts with two markers, and then has one character's code in each number.
_TEXT_MARKER = 256.932
_MARKER_COUNT = 2


class Trace(NamedTuple):
    """A spectrum or an interferogram."""

    since_epoch_s: int  # 0 if the time is unknown
    first_per_cm: float
    step_per_cm: float  # an interferogram has its spectrum's
    values: Floats


@dataclass(frozen=True)
class Content:
    """All that a file holds."""

    comment: str
    groups: dict[str, Floats]
    traces: dict[str, Trace]

    def text(self, group: str) -> str:
        """The text of a group; empty if it is absent or holds numbers."""
        numbers = self.groups.get(group, np.empty(0))
        if numbers.size < _MARKER_COUNT or not abs(numbers[0] - _TEXT_MARKER) < 1e-3:
            return ""
        codes = np.nan_to_num(numbers[_MARKER_COUNT:]).clip(0, 255)
        return binary.string(codes.astype(np.uint8).tobytes())


class _Cursor:
    """Reads a file's fields in order. `what` names each, for the message if it is cut off."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._offset = 0

    def fields(self, layout: str, what: str) -> tuple[Any, ...]:
        found = binary.unpack(layout, self._data, self._offset, what)
        self._offset += struct.calcsize(layout)
        return found

    def count(self, what: str, limit: int = MAX_POINTS) -> int:
        (stated,) = self.fields(">I", what)
        return check_count(stated, f"the size of {what}", limit, least=0)

    def text(self, what: str) -> str:
        (field,) = self.fields(f"{self.count(what)}s", what)
        return binary.string(field)

    def numbers(self, dtype: str, what: str) -> Floats:
        count = self.count(what)
        found = binary.array(dtype, count, self._data, self._offset, what)
        self._offset += count * np.dtype(dtype).itemsize
        return found


def read_content(data: bytes) -> Content:
    cursor = _Cursor(data)
    comment = cursor.text("the comment")
    groups = {}
    for _ in range(cursor.count("the list of groups", _MAX_ENTRIES)):
        name = cursor.text("a group's name")
        groups[name] = cursor.numbers(">f8", "a group")
    traces = {}
    for _ in range(cursor.count("the list of traces", _MAX_ENTRIES)):
        name = cursor.text("a trace's name")
        since_epoch_s, first_per_cm, step_per_cm = cursor.fields(">I2d", "a trace's header")
        values = cursor.numbers(">f4", "a trace")
        traces[name] = Trace(since_epoch_s, first_per_cm, step_per_cm, values)
    return Content(comment, groups, traces)
