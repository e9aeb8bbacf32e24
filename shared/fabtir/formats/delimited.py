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

MISSING = frozenset({"", "?", "-", "--", "nan", "na", "n/a", "#n/a", "#nan", "null", "none"})

_OTHER_MARK = {".": ",", ",": "."}
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|\d+|(?=[{mark}]\d))(?:[{mark}]\d*)?(?:[ed][+-]?\d+)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, group in _OTHER_MARK.items()
}


def cells(line: str, delimiter: str | None) -> list[str]:
    """One line's cells, unquoted and trimmed. A delimiter of None stands for any run of white space."""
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


def is_number(cell: str) -> bool:
    return any(spelling.fullmatch(cell) for spelling in _SPELLINGS.values())


def decimal_mark(numbers: Iterable[str]) -> str | None:
    """The mark that the numbers prove to be in use; None if they prove neither, or both. 1,234 proves nothing."""
    proven = set()
    for cell in numbers:
        fitting = [
            mark
            for mark, spelling in _SPELLINGS.items()
            if mark in cell and spelling.fullmatch(cell)
        ]
        if fitting and not _SPELLINGS[_OTHER_MARK[fitting[0]]].fullmatch(cell):
            proven.add(fitting[0])
    return proven.pop() if len(proven) == 1 else None


def usual_mark(delimiter: str | None) -> str:
    """Spreadsheets separate cells with semicolons where the comma is the decimal mark."""
    return "," if delimiter == ";" else "."


@dataclass(frozen=True)
class Numbers:
    """Reads numbers with a decimal mark. The other one groups thousands, if `certain` or if the cell shows it."""

    mark: str
    certain: bool = False

    def read(self, cell: str) -> float:
        """The cell's value; NaN if it is marked as missing."""
        other = _OTHER_MARK[self.mark]
        own = _SPELLINGS[self.mark].fullmatch(cell)
        if own and (self.certain or other not in cell):
            return _value(cell, self.mark)
        foreign = not self.certain and _SPELLINGS[other].fullmatch(cell)
        if own and foreign:
            raise InputError(
                f"{excerpt(cell)} has a decimal mark or a thousands separator; {specify('decimal', '. or ,')}"
            )
        if own or foreign:
            return _value(cell, self.mark if own else other)
        if cell.casefold() in MISSING:
            return math.nan
        raise InputError(
            f"{excerpt(cell)} is not a number"
            + f" with the decimal mark {self.mark!r}" * self.certain
        )


def _value(cell: str, mark: str) -> float:
    digits = cell.replace(_OTHER_MARK[mark], "").replace(" ", "").replace("'", "")
    return float(digits.replace(mark, ".").lower().replace("d", "e"))
