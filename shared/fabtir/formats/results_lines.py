"""Sorts the lines of a results table into headers and rows, and learns the table's habits."""

from functools import cache
from typing import NamedTuple

from pydantic import BaseModel, ConfigDict

from fabtir.errors import InputError
from fabtir.formats import delimited, timestamps
from fabtir.formats.hints import DateOrder, Hints
from fabtir.formats.results_header import TableLayout, is_unit_row, parse_header
from fabtir.formats.results_keys import IGNORE, TableKeys
from fabtir.formats.results_rows import Row, RowParser, stamp
from fabtir.text.wording import excerpt

NO_HEADER = (
    "has no header row with a date or time column and gas columns, such as `Time,CF4 (ppm)`; "
    "name them in the driver's `columns` if they have other headings"
)
# Bounds the size of a stored position. A fault that it forgets is reported again.
_MAX_LEFT_OUT = 200
# Likewise. No manifold has more lines.
_MOST_LABELS = 32
_LABEL_CHARACTERS = 40
# What starts a line that is no row: a comment, or the fence around a pasted table.
_REMARK_STARTS = ("#", "```")
_numbers = cache(delimited.Numbers)  # every row asks for one of four


class Habits(BaseModel):
    """What a table's lines have shown so far."""

    model_config = ConfigDict(frozen=True)

    header: tuple[str, ...] = ()  # the names, and the row of units if there is one
    decimal: str | None = None  # the decimal mark, once rows have proved it
    date_order: DateOrder | None = None  # likewise
    left_out: tuple[str, ...] = ()  # the faults of columns and cells, each reported only once
    limits_ppm: dict[str, float] = {}  # the last detection limit of each gas
    sample_line: str = ""  # the only one so far, where the user has mapped none
    labels: dict[int, tuple[str, ...]] = {}  # the latest distinct words in each unread column


class DataLine(NamedTuple):
    """A line that should be a row, with the parser for the header above it."""

    number: int
    cells: list[str]
    parser: RowParser


class Fault(NamedTuple):
    line: int
    cause: str


def header_faults(layout: TableLayout) -> list[str]:
    """What is wrong with a header's columns, and with the user's keys for them."""
    unmatched = [
        f"has no column {excerpt(key)}, which the driver's `columns` names"
        for key in layout.unmatched_keys
    ]
    return [*dict.fromkeys(layout.faults.values()), *unmatched]


def _is_word(cell: str) -> bool:
    return cell.casefold() not in delimited.MISSING and not delimited.is_number(cell)


def _is_dated(line: DataLine, order: DateOrder | None) -> bool:
    """Whether a line is whole and has a time, unlike a row of means or a footer."""
    layout = line.parser.layout
    try:
        timestamps.parse(stamp(line.cells, layout), order)
    except InputError:
        return False
    return len(line.cells) >= layout.width


class LineReader:
    """Reads lines, and keeps what they show of the table's habits for the next position."""

    def __init__(self, start: Habits, hints: Hints, keys: TableKeys, site_zone: str | None) -> None:
        self._hints = hints
        self._keys = keys
        self._columns = tuple(keys.columns.items())
        self._site_zone = site_zone
        self.header = start.header
        self._decimal = start.decimal
        self._date_order = hints.date_order or start.date_order
        self._reported = dict.fromkeys(start.left_out)  # a set that keeps its order
        self._limits_ppm = dict(start.limits_ppm)
        self._sample_line = start.sample_line
        self._labels = dict(start.labels)

    def habits(self) -> Habits:
        """What the lines have shown, for the reader of those that follow."""
        return Habits(
            header=self.header,
            decimal=self._decimal,
            date_order=self._date_order,
            left_out=tuple(self._reported)[-_MAX_LEFT_OUT:],
            limits_ppm=self._limits_ppm,
            sample_line=self._sample_line,
            labels=self._labels,
        )

    def look_ahead(self, lines: list[str]) -> None:
        """Learn from a table's top what its first rows alone may not show, before any is taken."""
        data_lines = self.data_lines(lines, 1)
        self._learn_date_order(data_lines)
        for line in data_lines:
            layout = line.parser.layout
            if "line" in layout.roles and _is_dated(line, self._date_order):
                self._check_sample_line(line.cells[layout.roles["line"]], line)
        self.header = ()

    def data_lines(self, lines: list[str], first_number: int) -> list[DataLine]:
        """Follow the headers among the lines, and give those that should be rows."""
        parser = self._parser()
        data_lines: list[DataLine] = []
        for number, text in enumerate(lines, start=first_number):
            if parse_header(text, "", self._columns):
                self.header = (text,)
                parser = self._parser()
                continue
            if parser is None:
                continue  # a title
            cells = delimited.cells(text, parser.layout.delimiter)
            if not any(cells) or text.startswith(_REMARK_STARTS):
                continue
            is_under_rows = bool(data_lines) and data_lines[-1].parser is parser
            if len(self.header) == 1 and not is_under_rows and is_unit_row(cells):
                self.header = (self.header[0], text)
                parser = self._parser()
                continue
            if not parser.layout.gases:
                raise InputError("; ".join(dict.fromkeys(parser.layout.faults.values())))
            data_lines.append(DataLine(number, cells, parser))
        return data_lines

    def rows(self, lines: list[DataLine]) -> tuple[list[Row], list[Fault]]:
        """The row of each line that has a time, and the faults that are new."""
        self._learn_date_order(lines)
        own_marks = [self._own_mark(line) for line in lines]
        proven_marks = {mark for mark in own_marks if mark}
        if len(proven_marks) == 1:
            self._decimal = proven_marks.pop()

        rows = []
        faults = []
        reported_parser = None
        for line, own_mark in zip(lines, own_marks, strict=True):
            numbers = self._numbers(line, own_mark)
            try:
                row, causes = line.parser.parse(line.number, line.cells, numbers, self._date_order)
            except InputError as error:
                faults.append(Fault(line.number, str(error)))
                continue
            self._check_sample_line(row.sample_line, line)
            rows.append(row)
            causes += self._possible_sample_lines(line)
            if line.parser is not reported_parser:
                reported_parser = line.parser
                causes += header_faults(line.parser.layout)
            for cause in causes:
                if cause not in self._reported:
                    self._reported[cause] = None
                    faults.append(Fault(line.number, cause))
        return rows, faults

    def _learn_date_order(self, lines: list[DataLine]) -> None:
        if not self._date_order:
            stamps = (stamp(line.cells, line.parser.layout) for line in lines)
            self._date_order = timestamps.date_order(stamps)

    def _parser(self) -> RowParser | None:
        """For the rows under the present header, if there is one."""
        if not self.header:
            return None
        names, unit_row = delimited.padded(list(self.header), 2)
        layout = parse_header(names, unit_row, self._columns)
        if layout is None:  # the user's keys have changed since it was read
            raise InputError(NO_HEADER)
        if self._keys.lines and "line" not in layout.roles:
            raise InputError(
                'has no column of sample lines for `lines`; give one as "line" in `columns`'
            )
        return RowParser(layout, self._keys, self._site_zone, self._limits_ppm)

    def _check_sample_line(self, sample_line: str, line: DataLine) -> None:
        """Refuse the table if nothing says at which point this row was taken."""
        if self._keys.lines:
            if self._keys.point_of(sample_line) is None:
                raise InputError(
                    f"line {line.number} is of the sample line {excerpt(sample_line)}, which "
                    f'the driver\'s `lines` lacks; give its point there, or "{IGNORE}"'
                )
            return
        self._sample_line = self._sample_line or sample_line
        if sample_line and sample_line != self._sample_line:
            layout = line.parser.layout
            heading = layout.headings[layout.roles["line"]]
            raise InputError(
                f"holds several sample lines, such as {excerpt(self._sample_line)} and "
                f"{excerpt(sample_line)} in the column {excerpt(heading)}; give each one's "
                f'point in the driver\'s `lines`, or set that column to "{IGNORE}" in `columns`'
            )

    def _possible_sample_lines(self, line: DataLine) -> list[str]:
        """A word on each unread column whose words take turns, as those of sample lines do."""
        layout = line.parser.layout
        if "line" in layout.roles:
            return []
        causes = []
        for column in layout.unread:
            label = line.cells[column][:_LABEL_CHARACTERS]
            latest = self._labels.get(column, ())
            if label in latest[-1:] or not _is_word(label):
                continue
            if label in latest:
                causes.append(
                    f"the words in column {column + 1}, {excerpt(layout.headings[column])}, take "
                    "turns, and all rows are counted at one point; if they name sample lines, set "
                    f'the column to "line" in the driver\'s `columns`, and else to "{IGNORE}"'
                )
            self._labels[column] = (*latest, label)[-_MOST_LABELS:]
        return causes

    def _own_mark(self, line: DataLine) -> str | None:
        """The decimal mark that a line proves. It is not sought where it could change nothing."""
        if self._decimal:
            other_mark = "," if self._decimal == "." else "."
            time_columns = line.parser.layout.time_columns
            values = [cell for column, cell in enumerate(line.cells) if column not in time_columns]
            if other_mark not in "".join(values):
                return self._decimal
        return delimited.decimal_mark(line.cells)

    def _numbers(self, line: DataLine, own_mark: str | None) -> delimited.Numbers:
        """The line's decimal mark: the user's, its own, the table's, or else the usual one."""
        if self._hints.decimal:
            return _numbers(self._hints.decimal, certain=True)
        mark = own_mark or self._decimal or delimited.usual_mark(line.parser.layout.delimiter)
        return _numbers(mark)
