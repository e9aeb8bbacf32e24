"""Finds the table of numbers in a text file: its delimiter, its extent and its headings."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from fabtir.errors import InputError
from fabtir.formats import delimited, units
from fabtir.formats.document import MAX_SPECTRA, check_count
from fabtir.text.decoding import plain
from fabtir.text.wording import excerpt

# Of those that fit equally well, the first is taken. None is any run of white space. The bare
# comma comes last, since it may be the decimal mark.
_DELIMITERS = ("\t", ";", "|", ", ", None, ",")
# A long file is judged by a sample, so that the cost does not grow with it.
_SAMPLED_ROWS = 200
_SAMPLED_FIRST_LINES = 20
_SAMPLED_CELLS = 20

# A spreadsheet's error, such as #DIV/0! or #N/A, is no comment.
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|//|[;%!*]+ )")
# A cell that was meant as a number. Its row stays in the table, so that it is reported.
_SPOILT_NUMBER = re.compile(r"#[A-Z/0]+[!?]|[+-]?(?i:inf|infinity)|\D{0,10}\d+[.,]\d+\S?")
_UNIT_LINE = re.compile(r"\W*[xy]\W?units?\b", re.IGNORECASE)
_WIDE_GAP = re.compile(r"\s{2,}|\t")
_GAP_BEFORE_NO_UNIT = re.compile(r"\s+(?![(\[]|%(?!\w))")


class Dialect(NamedTuple):
    """How lines become rows."""

    delimiter: str | None
    width: int


class TextRow(NamedTuple):
    """The cells of one line."""

    line: int  # from 1
    cells: list[str]


@dataclass(frozen=True)
class TextTable:
    """A table whose rows all have one cell for each heading."""

    preamble: list[str]  # the lines above the numbers
    headings: list[str]  # empty for a column that has none
    rows: list[TextRow]
    delimiter: str | None

    def sample(self) -> list[list[str]]:
        """The cells of rows from all over the table."""
        step = len(self.rows) // _SAMPLED_ROWS + 1
        return [row.cells for row in self.rows[::step]]

    def stated_unit(self, axis: str) -> str:
        """The unit of the axis "x" or "y" that a line such as `YUNITS %T` gives, if any."""
        for line in self.preamble:
            if match := re.match(rf"\W*{axis}\W?units?\b[\s,;:=]*(.*)", line, re.IGNORECASE):
                return match[1]
        return ""


def find_dialect(lines: list[str]) -> Dialect | None:
    """The delimiter that makes the most lines into rows of numbers, and those rows' usual width.

    None if no delimiter gives two such rows.
    """
    step = len(lines) // _SAMPLED_ROWS + 1
    sample = lines[:_SAMPLED_FIRST_LINES] + lines[_SAMPLED_FIRST_LINES::step]
    best = None
    most_rows = 1
    for delimiter in _DELIMITERS:
        rows = (_cells(line, delimiter) for line in sample if (delimiter or "") in line)
        widths = Counter(len(cells) for cells in rows if _is_data(cells))
        if widths.total() > most_rows:
            [(usual_width, _)] = widths.most_common(1)
            best = Dialect(delimiter, usual_width)
            most_rows = widths.total()
    return best


def find_table(lines: list[str]) -> TextTable:
    """The table among the lines, without the titles, comments and notes around it."""
    dialect = find_dialect(lines)
    if dialect is None:
        raise InputError("has fewer than two rows of two numbers")
    delimiter, width = dialect
    check_count(width, "the number of columns", MAX_SPECTRA)
    check_count(width * len(lines), "the number of cells")

    rows = []
    for number, line in enumerate(lines, start=1):
        if cells := _cells(line, delimiter):
            rows.append(TextRow(number, cells))
    start, end = _extent([row.cells for row in rows], width)

    body = []
    for row in rows[start:end]:
        line = lines[row.line - 1]
        if _COMMENT.match(line):
            continue
        if len(row.cells) != width:
            row = _filled_up(row, line, dialect)
        body.append(row)
    preamble = [plain(lines[row.line - 1]).strip(" ") for row in rows[:start]]
    return TextTable(preamble, _headings(preamble, dialect), body, delimiter)


def _cells(line: str, delimiter: str | None) -> list[str]:
    before_comment = line.partition(" #")[0]
    return delimited.without_empty_end(delimited.cells(before_comment, delimiter))


def _is_data(cells: list[str]) -> bool:
    numbers = sum(map(delimited.is_number, cells[:_SAMPLED_CELLS]))
    return numbers >= 2 and not _COMMENT.match(cells[0])


def _filled_up(row: TextRow, line: str, dialect: Dialect) -> TextRow:
    """A short row with its missing values as empty cells. Any other wrong width is refused."""
    has_delimiter = (dialect.delimiter or "\t") in line
    if len(row.cells) > dialect.width or not has_delimiter:
        raise InputError(
            f"line {row.line}, {excerpt(line)}, does not have the table's {dialect.width} columns"
        )
    return TextRow(row.line, delimited.padded(row.cells, dialect.width))


def _extent(rows: list[list[str]], width: int) -> tuple[int, int]:
    """The index of the first row of numbers, and that after the last."""
    # A typical row is sought from the middle on, since a title may hold numbers too.
    from_middle = rows[len(rows) // 2 :] + rows
    typical = next(cells for cells in from_middle if len(cells) == width and _is_data(cells))
    numeric_columns = [column for column, cell in enumerate(typical) if delimited.is_number(cell)]

    def can_start(cells: list[str]) -> bool:
        return len(cells) == width and _has_numbers(cells, numeric_columns)

    def can_end(cells: list[str]) -> bool:
        # A last row that was cut off counts, so that it is reported.
        return _has_numbers(cells, numeric_columns) or delimited.is_number(cells[0])

    first = next(index for index in range(len(rows)) if can_start(rows[index]))
    last = next(index for index in reversed(range(len(rows))) if can_end(rows[index]))
    return first, last + 1


def _has_numbers(cells: list[str], numeric_columns: list[int]) -> bool:
    """Whether those columns hold a number, and otherwise only missing or spoilt ones."""
    values = [cells[column] for column in numeric_columns if column < len(cells)]
    words = [cell for cell in values if not delimited.is_number(cell)]
    if len(words) == len(values) or _COMMENT.match(cells[0]):
        return False
    return all(
        word.casefold() in delimited.MISSING or _SPOILT_NUMBER.fullmatch(word) for word in words
    )


def _headings(preamble: list[str], dialect: Dialect) -> list[str]:
    """Each column's heading, from the last two lines above the numbers: names, and their units."""
    delimiter = dialect.delimiter[0] if dialect.delimiter else None
    width = dialect.width
    no_headings = [""] * width
    rows = []
    for whole_line in preamble[-2:]:
        line = whole_line.removeprefix("#").removeprefix("//").strip(" ")
        if _UNIT_LINE.match(line):
            continue
        cells = _cells(line, delimiter)
        row = cells if len(cells) == width else _split_otherwise(line, width)
        if row:
            # A title's words can happen to be as many as the columns.
            is_title = delimiter is not None and len(cells) == 1 and " " in cells[0]
            rows.append(no_headings if is_title and not units.axis_unit(row[0]) else row)
        elif rows and len(cells) < width and delimiter and delimiter in line:
            rows.append(delimited.padded(cells, width))  # units, which the last columns lack
    if not rows:
        return no_headings
    return [" ".join(filter(None, parts)) for parts in zip(*rows, strict=True)]


def _split_otherwise(line: str, width: int) -> list[str] | None:
    """The headings of a line that does not have the delimiter of the numbers below it."""
    # Where spaces separate the headings, a unit in brackets stays with its name.
    for cells in (_cells(line, ","), _WIDE_GAP.split(line), _GAP_BEFORE_NO_UNIT.split(line)):
        if len(cells) == width:
            return cells
    return None
