"""Cells and numbers of delimited text, as spreadsheets in any locale save them."""

import csv
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from fabtir.errors import InputError
from fabtir.formats.hints import specify
from fabtir.text.decoding import plain
from fabtir.text.wording import excerpt

# How a cell says that it has no value, in lower case.
MISSING = frozenset({"", "?", "-", "--", "nan", "na", "n/a", "#n/a", "#nan", "null", "none"})


def _number_pattern(mark: str, other_mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other_mark} ']\d{{3}})+"  # 1,234 or 1 234 or 1'234
    absent = rf"(?=[{mark}]\d)"  # .5
    fraction = rf"[{mark}]\d*"
    exponent = r"[ed][+-]?\d+"  # Fortran writes a D
    return re.compile(
        rf"[+-]?(?:{grouped}|\d+|{absent})(?:{fraction})?(?:{exponent})?", re.IGNORECASE | re.ASCII
    )


_OTHER_MARK = {".": ",", ",": "."}
# A number, by its decimal mark.
_SPELLINGS = {mark: _number_pattern(mark, other) for mark, other in _OTHER_MARK.items()}
# Among lines, one that holds a mark and is a number with that mark, but is none with the other.
_PROOFS = {
    mark: re.compile(
        rf"^(?=.*[{mark}])(?!{_SPELLINGS[other].pattern}$){_SPELLINGS[mark].pattern}$",
        _SPELLINGS[mark].flags | re.MULTILINE,
    )
    for mark, other in _OTHER_MARK.items()
}
# Nearly every number is spelt so, and is read by a shorter way.
_SIMPLE = {mark: re.compile(rf"-?\d+(?:[{mark}]\d+)?", re.ASCII) for mark in _OTHER_MARK}


def cells(line: str, delimiter: str | None) -> list[str]:
    """One line's cells, unquoted and trimmed. A delimiter of None is any run of white space."""
    line = plain(line).replace("\0", "")
    if delimiter is None:
        return line.replace('"', " ").split()
    parts = line.split(delimiter)
    if '"' in line:
        try:
            parts = next(csv.reader([line], delimiter=delimiter[0], skipinitialspace=True))
        except csv.Error:
            parts = [line]
    return [part.strip() for part in parts]


def without_empty_end(row: list[str]) -> list[str]:
    """The cells up to the last one that holds anything."""
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def padded(row: list[str], width: int) -> list[str]:
    """The cells, with as many empty ones as it takes to make `width`."""
    return row + [""] * (width - len(row))


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(spelling.fullmatch(cell) for spelling in _SPELLINGS.values())


def decimal_mark(numbers: Iterable[str]) -> str | None:
    """The mark that the numbers prove to be in use; None if they prove neither, or both.

    A number proves a mark if it can be read with that one alone. So 1,5 does, and 1,234 does not.
    """
    lines = "\n".join(numbers)
    proven = [mark for mark, proof in _PROOFS.items() if mark in lines and proof.search(lines)]
    return proven[0] if len(proven) == 1 else None


def usual_mark(delimiter: str | None) -> str:
    """The likely decimal mark: spreadsheets separate cells with semicolons where it is a comma."""
    return "," if delimiter == ";" else "."


@dataclass(frozen=True)
class Numbers:
    """Reads numbers that have the decimal mark `mark`.

    If that is `certain`, the other mark can only group thousands. If not, a cell that can be read
    in just one way is read in that way, and one that can be read in both is refused.
    """

    mark: str
    certain: bool = False

    def read_simple(self, cell: str) -> float | None:
        """The value of a cell such as -12.5; None for any other spelling."""
        return float(cell.replace(",", ".")) if _SIMPLE[self.mark].fullmatch(cell) else None

    def read(self, cell: str) -> float:
        """The cell's value; NaN if it is marked as missing."""
        if (number := self.read_simple(cell)) is not None:
            return number
        other = _OTHER_MARK[self.mark]
        fits_own = _SPELLINGS[self.mark].fullmatch(cell)
        if fits_own and (self.certain or other not in cell):
            return _value(cell, self.mark)
        fits_other = not self.certain and _SPELLINGS[other].fullmatch(cell)
        if fits_own and fits_other:
            raise InputError(
                f"{excerpt(cell)} has a decimal mark or a thousands separator; "
                f"{specify('decimal', '. or ,')}"
            )
        if fits_own:
            return _value(cell, self.mark)
        if fits_other:
            return _value(cell, other)
        if cell.casefold() in MISSING:
            return math.nan
        message = f"{excerpt(cell)} is not a number"
        if self.certain:
            message += f" with the decimal mark {self.mark!r}"
        raise InputError(message)


def _value(cell: str, mark: str) -> float:
    digits = cell.replace(_OTHER_MARK[mark], "").replace(" ", "").replace("'", "")
    return float(digits.replace(mark, ".").lower().replace("d", "e"))
