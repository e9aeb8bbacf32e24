"""JCAMP-DX's data tables: AFFN, PAC, SQZ, DIF and DUP, with their check values.

The forms are those of McDonald and Wilks, Appl. Spectrosc. 42 (1988) 151. AFFN and PAC are plain
numbers. The compressed forms put a letter in place of a number's sign and first digit, and the
letter's set gives the meaning: SQZ is a value, DIF a difference from the value before, and DUP the
number of times that the value or difference before it occurs.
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
from fabtir.text.decoding import NumberedLine
from fabtir.text.wording import excerpt

Lines = Sequence[NumberedLine]

_DECIMAL = r"[+-]?(?:\d+\.?\d*|\.\d+)"
_PLAIN_TOKEN = re.compile(rf"{_DECIMAL}(?:[Ee][+-]?\d+)?|[^\s,;]", re.ASCII)
# E and e are also digits of the compressed forms, where only an exponent in its full form counts.
_COMPRESSED_TOKEN = re.compile(
    rf"[+-]?\d*\.\d*[Ee][+-]\d+|{_DECIMAL}|[@%A-Za-s]\d*\.?\d*|[^\s,;]", re.ASCII
)
_COMPRESSED_LETTER = re.compile(r"[@%A-DF-Za-df-s]")
_DECIMAL_COMMA = re.compile(r",(?=\d)")

# The sign and digit that each letter stands for.
_SQZ = {letter: str(digit) for digit, letter in enumerate("ihgfedcba@ABCDEFGHI", start=-9)}
_DIF = {letter: str(digit) for digit, letter in enumerate("rqponmlkj%JKLMNOPQR", start=-9)}
_DUP = {letter: str(digit) for digit, letter in enumerate("STUVWXYZs", start=1)}

# How far a line's x may be from its first point's. NIST's files are one point behind, and others
# add up a rounded step.
_X_TOLERANCE_STEPS = 1.5
_X_RELATIVE_TOLERANCE = 1e-4

_Table = TypeVar("_Table")


@dataclass(frozen=True)
class Axis:
    """The header's account of an evenly spaced axis."""

    first: float
    last: float
    count: int
    factor: float = 1.0  # scales the x value that starts each line


def ordinates(lines: Lines, axis: Axis) -> Floats:
    """The unscaled values of an (X++(Y..Y)) table. `?` becomes NaN.

    A table does not name its form, so each that it could have is tried, until one agrees with the
    axis and the check values.
    """
    is_compressed = any(_COMPRESSED_LETTER.search(line) for _, line in lines)
    # With no letter but E, it may be of either kind.
    patterns = [_COMPRESSED_TOKEN] if is_compressed else [_PLAIN_TOKEN, _COMPRESSED_TOKEN]
    readings = []
    for pattern in patterns:
        for spelt in _spellings(lines):
            readings.append(partial(_ordinates, spelt, axis, pattern, has_y_checks=True))
    if is_compressed:
        readings.append(partial(_ordinates, lines, axis, _COMPRESSED_TOKEN, has_y_checks=False))
    return _first_that_fits(readings)


def pairs(lines: Lines, count: int) -> tuple[Floats, Floats]:
    """The unscaled x and y values of an (XY..XY) table."""
    return _first_that_fits([partial(_pairs, spelt, count) for spelt in _spellings(lines)])


def _spellings(lines: Lines) -> Iterator[Lines]:
    """The lines as they are, and then with their commas as decimal marks.

    A comma separates values, but some programs write it as the mark. Only one reading gives the
    right count.
    """
    yield lines
    if any(_DECIMAL_COMMA.search(line) for _, line in lines):
        yield [NumberedLine(number, _DECIMAL_COMMA.sub(".", line)) for number, line in lines]


def _first_that_fits(readings: Sequence[Callable[[], _Table]]) -> _Table:
    """The result of the first reading that works. If none does, the first one's error."""
    errors = []
    for reading in readings:
        try:
            return reading()
        except InputError as error:
            errors.append(str(error))
    raise InputError(errors[0])


def _pairs(lines: Lines, count: int) -> tuple[Floats, Floats]:
    numbers = []
    for number, line in lines:
        numbers += [_value(token, number) for token in _PLAIN_TOKEN.findall(line)]
    if len(numbers) != 2 * count:
        raise InputError(
            f"truncated or corrupt: the table has {len(numbers) / 2:g} points, "
            f"but NPOINTS is {count}"
        )
    values = np.array(numbers)
    return values[0::2], values[1::2]


def _ordinates(lines: Lines, axis: Axis, pattern: re.Pattern[str], has_y_checks: bool) -> Floats:
    """One reading of the table.

    With `has_y_checks`, a line that ends in a difference is followed by one that starts with the
    same point again, as a check.
    """
    values = array("d")
    starts_with_check = False
    for number, line in lines:
        tokens = pattern.findall(line)
        if len(tokens) < 2:
            continue
        x_token, *y_tokens = tokens
        expected = values.pop() if starts_with_check else None
        start = len(values)
        _check_x(x_token, start, axis, number)
        ends_in_difference = _extend(values, y_tokens, axis.count, number)
        if expected is not None:
            # Spectrafile-IR writes a zero for its last check.
            is_closing_zero = number == lines[-1].number and y_tokens == ["@"]
            if not is_closing_zero:
                _check_y(values[start], expected, number)
            values[start] = expected
        starts_with_check = has_y_checks and ends_in_difference
    if len(values) != axis.count:
        raise InputError(
            f"truncated or corrupt: the table has {len(values)} points, but NPOINTS is {axis.count}"
        )
    return np.frombuffer(values)


def _extend(values: "array[float]", tokens: list[str], count: int, line: int) -> bool:
    """Append one line's values. True if it ends in a difference."""
    first_letter = tokens[0][0]
    if first_letter in _DUP or (first_letter in _DIF and not values):
        raise InputError(
            f"corrupt: line {line} starts with {excerpt(tokens[0])} in place of a value"
        )
    difference: float | None = None
    for token in tokens:
        letter = token[0]
        if letter in _DUP:
            repeats = _value(_DUP[letter] + token[1:], line) - 1
            if len(values) + repeats > count:
                raise InputError(
                    f"corrupt: line {line} repeats a value beyond the {count} points of NPOINTS"
                )
            step = difference or 0.0
            repeated = values[-1] + step * np.arange(1, int(repeats) + 1)
            values.frombytes(repeated.tobytes())
        elif letter in _DIF:
            difference = _value(_DIF[letter] + token[1:], line)
            values.append(values[-1] + difference)
        else:
            difference = None
            digits = _SQZ[letter] + token[1:] if letter in _SQZ else token
            values.append(_value(digits, line))
    return difference is not None


def _check_x(token: str, index: int, axis: Axis, line: int) -> None:
    """Check the x that starts a line against the place of the point `index`."""
    step = (axis.last - axis.first) / (axis.count - 1)
    found = _value(token, line) * axis.factor
    expected = axis.first + index * step
    decimals = len(token.partition(".")[2])
    rounding = abs(axis.factor) * 10.0**-decimals
    tolerance = _X_TOLERANCE_STEPS * abs(step) + rounding + _X_RELATIVE_TOLERANCE * abs(expected)
    if not abs(found - expected) <= tolerance:  # also true of NaN
        raise InputError(
            f"corrupt: line {line} starts at x = {found:.8g}, "
            f"but its first point lies at {expected:.8g}"
        )


def _check_y(found: float, expected: float, line: int) -> None:
    rounding = 1e-9 * abs(expected) + 1e-12  # of a sum of differences that have fractions
    if abs(found - expected) > rounding:
        raise InputError(
            f"corrupt: line {line} starts with the check value {found:.12g}, "
            f"but the line before it ends with {expected:.12g}"
        )


def _value(token: str, line: int) -> float:
    try:
        return math.nan if token == "?" else float(token)
    except ValueError:
        raise InputError(
            f"corrupt: line {line} has {excerpt(token)} where a number should be"
        ) from None
