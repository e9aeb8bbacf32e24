"""Agilent's .asp text, with one number a line.

The first six are the number of points, the first and last wavenumber, and three codes whose
meaning is not known. The values follow.
"""

import numpy as np

from fabtir.errors import InputError
from fabtir.formats import delimited
from fabtir.formats.axes import settle_axis, settle_values, to_spectrum
from fabtir.formats.document import Document, check_count, read_text, with_measurements
from fabtir.formats.hints import Hints
from fabtir.text.decoding import NumberedLine, decode, numbered_lines, plain

NAME = "Agilent ASP"

_SNIFFED_BYTES = 1024
_HEADER_LINES = 6
_MAX_CODE_DIGITS = 3  # tells the header from the first rows of any other column


def detect(data: bytes) -> bool:
    cells = [line.text for line in _filled_lines(decode(data[:_SNIFFED_BYTES]))]
    if len(cells) <= _HEADER_LINES:
        return False
    points, first, last, *codes = cells[:_HEADER_LINES]
    has_numbers = all(map(delimited.is_number, (first, last, cells[_HEADER_LINES])))
    has_codes = all(code.isdecimal() and len(code) <= _MAX_CODE_DIGITS for code in codes)
    return points.isdecimal() and has_numbers and has_codes


def parse(data: bytes, hints: Hints) -> Document:
    lines = _filled_lines(read_text(data, hints))
    mark = hints.decimal or delimited.decimal_mark(line.text for line in lines) or "."
    reader = delimited.Numbers(mark, certain=hints.decimal is not None)
    numbers = np.empty(len(lines))
    for index, line in enumerate(lines):
        try:
            numbers[index] = reader.read(line.text)
        except InputError as error:
            raise InputError(f"line {line.number}: {error}") from None

    y = numbers[_HEADER_LINES:]
    check_count(y.size, "the number of values")
    points, first, last = numbers[:3]
    if y.size != points:
        raise InputError(
            f"truncated or corrupt: its first line promises {points:.15g} values, "
            f"and {y.size} follow"
        )
    x = np.linspace(first, last, y.size)
    unit = settle_values(y, None, hints, guess=True)
    spectrum = to_spectrum(x, y, settle_axis(x, None, hints), unit)
    return with_measurements(Document(NAME), [("", spectrum)], hints)


def _filled_lines(text: str) -> list[NumberedLine]:
    stripped = (NumberedLine(number, plain(line).strip()) for number, line in numbered_lines(text))
    return [line for line in stripped if line.text]
