"""JCAMP-DX's data tables: AFFN, PAC, SQZ, DIF and DUP, with their check values.

The forms are those of McDonald and Wilks, Appl. Spectrosc. 42 (1988) 151.
"""

import math
import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from fabtir.errors import InputError
from fabtir.spectroscopy.data import Floats
from fabtir.text.wording import excerpt

Lines = Sequence[tuple[int, str]]  # each with its number in the file

_DECIMAL = r"[+-]?(?:\d+\.?\d*|\.\d+)"
_PLAIN_TOKEN = re.compile(rf"{_DECIMAL}(?:[Ee][+-]?\d+)?|[^\s,;]", re.ASCII)
# E and e are also digits of the compressed forms, so an exponent counts there only in its full form.
_COMPRESSED_TOKEN = re.compile(
    rf"[+-]?\d*\.\d*[Ee][+-]\d+|{_DECIMAL}|[@%A-Za-s]\d*\.?\d*|[^\s,;]", re.ASCII
)
_COMPRESSED_LETTER = re.compile(r"[@%A-DF-Za-df-s]")
_DECIMAL_COMMA = re.compile(r",(?=\d)")

_SQZ = {letter: str(digit) for digit, letter in enumerate("ihgfedcba@ABCDEFGHI", start=-9)}
_DIF = {letter: str(digit) for digit, letter in enumerate("rqponmlkj%JKLMNOPQR", start=-9)}
_DUP = {letter: str(digit) for digit, letter in enumerate("STUVWXYZs", start=1)}

_Table = TypeVar("_Table")


@dataclass(frozen=True)
class Axis:
    """The header's account of an evenly spaced axis. `factor` scales the x value that starts each line."""

    first: float
    last: float
    count: int
    factor: float = 1.0


def ordinates(lines: Lines, axis: Axis) -> Floats:
    """The unscaled values of an (X++(Y..Y)) table. `?` becomes NaN."""
    compressed = any(_COMPRESSED_LETTER.search(line) for _, line in lines)
    tokens = [_COMPRESSED_TOKEN] if compressed else [_PLAIN_TOKEN, _COMPRESSED_TOKEN]
    readings = [
        partial(_ordinates, spelt, axis, token, True)
        for token in tokens
        for spelt in _spellings(lines)
    ]
    if compressed:
        readings.append(partial(_ordinates, lines, axis, _COMPRESSED_TOKEN, False))
    return _first_that_fits(readings)


def pairs(lines: Lines, count: int) -> tuple[Floats, Floats]:
    """The unscaled x and y values of an (XY..XY) table."""
    return _first_that_fits([partial(_pairs, spelt, count) for spelt in _spellings(lines)])


def _spellings(lines: Lines) -> Iterator[Lines]:
    """A comma separates values, but some programs write it as the decimal mark. Only one reading has the count."""
    yield lines
    if any(_DECIMAL_COMMA.search(line) for _, line in lines):
        yield [(number, _DECIMAL_COMMA.sub(".", line)) for number, line in lines]


def _first_that_fits(readings: Sequence[Callable[[], _Table]]) -> _Table:
    errors = []
    for reading in readings:
        try:
            return reading()
        except InputError as error:
            errors.append(str(error))
    raise InputError(errors[0])


def _pairs(lines: Lines, count: int) -> tuple[Floats, Floats]:
    values = np.array(
        [_value(token, number) for number, line in lines for token in _PLAIN_TOKEN.findall(line)]
    )
    if len(values) != 2 * count:
        raise InputError(
            f"truncated or corrupt: the table has {len(values) / 2:g} points, but NPOINTS is {count}"
        )
    return values[0::2], values[1::2]


def _ordinates(lines: Lines, axis: Axis, token: re.Pattern[str], has_y_checks: bool) -> Floats:
    values = array("d")
    is_check = False
    for number, line in lines:
        x, *tokens = token.findall(line) or [""]
        if not tokens:
            continue
        _check_x(x, len(values) - is_check, axis, number)
        # A line that ends in a difference is followed by one that starts with the same value.
        expected = values.pop() if is_check else None
        start = len(values)
        is_check = _extend(values, tokens, axis.count, number) and has_y_checks
        if expected is not None:
            closing_zero = number == lines[-1][0] and tokens == [
                "@"
            ]  # as Spectrafile-IR writes its last check
            if abs(values[start] - expected) > 1e-9 * abs(expected) + 1e-12 and not closing_zero:
                raise InputError(
                    f"corrupt: line {number} starts with the check value {values[start]:.12g}, "
                    f"but the line before it ends with {expected:.12g}"
                )
            values[start] = expected
    if len(values) != axis.count:
        raise InputError(
            f"truncated or corrupt: the table has {len(values)} points, but NPOINTS is {axis.count}"
        )
    return np.frombuffer(values)


def _extend(values: "array[float]", tokens: list[str], count: int, line: int) -> bool:
    """Append one line's values. True if it ends in a difference."""
    difference: float | None = None
    if tokens[0][0] in _DUP or (tokens[0][0] in _DIF and not values):
        raise InputError(
            f"corrupt: line {line} starts with {excerpt(tokens[0])} in place of a value"
        )
    for token in tokens:
        letter = token[0]
        if letter in _DUP:
            repeats = _value(_DUP[letter] + token[1:], line) - 1
            if len(values) + repeats > count:
                raise InputError(
                    f"corrupt: line {line} repeats a value beyond the {count} points of NPOINTS"
                )
            values.frombytes(
                (values[-1] + (difference or 0.0) * np.arange(1, int(repeats) + 1)).tobytes()
            )
        elif letter in _DIF:
            difference = _value(_DIF[letter] + token[1:], line)
            values.append(values[-1] + difference)
        else:
            difference = None
            values.append(_value(_SQZ[letter] + token[1:] if letter in _SQZ else token, line))
    return difference is not None


def _check_x(token: str, index: int, axis: Axis, line: int) -> None:
    step = (axis.last - axis.first) / (axis.count - 1)
    found, expected = _value(token, line) * axis.factor, axis.first + index * step
    rounding = abs(axis.factor) * 10.0 ** -len(token.partition(".")[2])
    # NIST's files are one point behind, and others add up a rounded step.
    if not abs(found - expected) <= 1.5 * abs(step) + rounding + 1e-4 * abs(expected):
        raise InputError(
            f"corrupt: line {line} starts at x = {found:.8g}, but its first point lies at {expected:.8g}"
        )


def _value(token: str, line: int) -> float:
    try:
        return math.nan if token == "?" else float(token)
    except ValueError:
        raise InputError(
            f"corrupt: line {line} has {excerpt(token)} where a number should be"
        ) from None
