"""Follows a vendor's table of concentrations while it is being written.

The table is Calcmet's, or any delimited one. This module deals with the file: which lines are new,
and which of them are headers. `results_header` says what a header's columns mean, and
`results_rows` reads one row by it.
"""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

from pydantic import BaseModel, ConfigDict

from fabtir.errors import InputError
from fabtir.formats import delimited, timestamps
from fabtir.formats.hints import DateOrder, Hints
from fabtir.formats.results_header import TableLayout, is_unit_row, parse_header
from fabtir.formats.results_rows import Row, parse_row, stamp
from fabtir.text.decoding import decode, marked_encoding

__all__ = ["Batch", "Position", "Problem", "Row", "is_results_table", "read_results"]

# The most that one call reads, so that a long table costs little memory.
BATCH_BYTES = 2**20
# The start of a file, in which its encoding, line ends and header are sought.
_HEAD_BYTES = 2**16
# Hashed at each end of what has been read. Stored positions hold the hash, so this cannot change.
_FINGERPRINT_BYTES = 1024
# A file with no header after this many lines is no table, rather than one that has just begun.
_MAX_TITLE_LINES = 40
# Bounds the size of a stored position. A fault that it forgets is reported again.
_MAX_LEFT_OUT = 200
# What starts a line that is no row: a comment, or the fence around a pasted table.
_REMARK_STARTS = ("#", "```")
_VERSION = 1
_NO_HEADER = (
    "has no header row with a date or time column and gas columns, such as `Time,CF4 (ppm)`"
)


class Position(BaseModel):
    """How far a table has been read. Store it to carry on after a restart."""

    model_config = ConfigDict(frozen=True)

    version: int = _VERSION
    offset: int = 0  # the bytes that have been read
    line: int = 0  # the lines that have been read
    fingerprint: str = ""  # of those bytes, to tell whether the file is still the same
    header: tuple[str, ...] = ()  # the names, and the row of units if there is one
    decimal: str | None = None  # the decimal mark, once rows have proved it
    date_order: DateOrder | None = None  # likewise
    left_out: tuple[str, ...] = ()  # the faults of columns, each of which is reported only once


@dataclass(frozen=True)
class Problem:
    """A row or column that was left out. The message names the file, the line and the cause."""

    line: int
    message: str


@dataclass(frozen=True)
class Batch:
    """What one call of `read_results` found, and the position to give to the next."""

    position: Position
    rows: list[Row] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    more: bool = False  # further lines are waiting
    restarted: bool = False  # the file had been replaced, and was read from its top


class _Chunk(NamedTuple):
    """The lines that one call takes from the file."""

    lines: list[str]
    end_offset: int
    more: bool  # the file goes on past `BATCH_BYTES`


@dataclass(frozen=True)
class _DataLine:
    """A line that should be a row, with the layout of the header above it."""

    number: int
    cells: list[str]
    layout: TableLayout


class _Fault(NamedTuple):
    line: int
    cause: str


def is_results_table(data: bytes) -> bool:
    """Whether a file that starts with `data` is such a table."""
    lines = decode(data[:_HEAD_BYTES]).split("\n")
    return any(parse_header(line) for line in lines[: _MAX_TITLE_LINES + 1])


def read_results(
    path: Path, position: Position | None = None, hints: Hints | None = None, *, final: bool = False
) -> Batch:
    """Read the complete lines after `position`, up to `BATCH_BYTES` of them.

    With `final`, the file is taken as finished, and its last line needs no line end.

    - A bad row becomes a problem, and the rest go on.
    - A file that was replaced is read from its top.
    - A short file with no header yet gives nothing, and is read from its top the next time.
    - What would spoil every row (no header, dates that can be read in two orders) raises
      InputError, so that the position stays and nothing is lost.
    """
    try:
        return _read(path, position or Position(), hints or Hints(), final)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read(path: Path, position: Position, hints: Hints, final: bool) -> Batch:
    if position.version > _VERSION:
        raise InputError("was last read by a newer fabtir; upgrade to carry on")
    with path.open("rb") as file:
        restarted = _was_replaced(file, position)
        start = Position() if restarted else position
        chunk = _next_chunk(file, start.offset, hints, final)
        fingerprint = _fingerprint(file, chunk.end_offset)

    header, data_lines = _separate_headers(chunk.lines, start)
    if not header:
        if len(chunk.lines) > _MAX_TITLE_LINES or chunk.more or final:
            raise InputError(_NO_HEADER)
        return Batch(Position(), restarted=restarted)

    reader = _RowReader(start, hints)
    rows, faults = reader.read(data_lines)
    problems = [Problem(line, f"{path}, line {line}: {cause}") for line, cause in sorted(faults)]
    end = Position(
        offset=chunk.end_offset,
        line=start.line + len(chunk.lines),
        fingerprint=fingerprint,
        header=header,
        decimal=reader.decimal,
        date_order=reader.date_order,
        left_out=tuple(reader.reported)[-_MAX_LEFT_OUT:],
    )
    return Batch(end, rows, problems, chunk.more, restarted)


def _was_replaced(file: BinaryIO, position: Position) -> bool:
    return position.offset > 0 and _fingerprint(file, position.offset) != position.fingerprint


def _fingerprint(file: BinaryIO, offset: int) -> str:
    """A hash of the first and the last bytes before `offset`.

    It changes if the file is cut short, or replaced by another of the same name.
    """
    digest = hashlib.sha256()
    size = min(offset, _FINGERPRINT_BYTES)
    for start in (0, offset - size):
        file.seek(start)
        digest.update(file.read(size))
    return digest.hexdigest()


def _next_chunk(file: BinaryIO, offset: int, hints: Hints, final: bool) -> _Chunk:
    file.seek(0)
    head = file.read(_HEAD_BYTES)
    encoding = marked_encoding(head)

    file.seek(offset)
    data = file.read(BATCH_BYTES)
    more = bool(file.read(1)) and len(data) == BATCH_BYTES
    if more or not final:
        whole_lines = _whole_lines(data, _line_end(head, encoding))
        # A line that fills the batch is no row. It is passed on, to be reported.
        is_endless = more and not whole_lines
        if not is_endless:
            data = whole_lines

    lines = decode(data, encoding or hints.encoding).split("\n")
    if not lines[-1]:
        lines.pop()  # the last line end starts no further line
    return _Chunk(lines, offset + len(data), more)


def _line_end(head: bytes, encoding: str | None) -> bytes:
    """The bytes that end a line in the file that starts with `head`."""
    newline = "\n".encode(encoding or "ascii")
    carriage_return = "\r".encode(encoding or "ascii")
    # The last two characters may be the start of a \r\r\n that is still being written.
    settled = head[: -2 * len(newline)]
    is_old_mac = newline not in head and carriage_return in settled
    return carriage_return if is_old_mac else newline


def _whole_lines(data: bytes, line_end: bytes) -> bytes:
    """The data up to and with its last line end; nothing if it has none."""
    width = len(line_end)
    last = data.rfind(line_end)
    while last > 0 and last % width:  # the match straddles two wide characters
        last = data.rfind(line_end, 0, last + width - 1)
    return data[: last + width] if last >= 0 else b""


def _separate_headers(lines: list[str], start: Position) -> tuple[tuple[str, ...], list[_DataLine]]:
    """The header that is in force after the lines, and those of them that should be rows."""
    header = start.header
    data_lines = []
    for number, text in enumerate(lines, start=start.line + 1):
        if parse_header(text):
            header = (text,)
            continue
        layout = parse_header(*header) if header else None
        if layout is None:
            continue  # a title
        cells = delimited.cells(text, layout.delimiter)
        if not any(cells) or text.startswith(_REMARK_STARTS):
            continue
        if len(header) == 1 and is_unit_row(cells):
            header = (header[0], text)
            continue
        if not layout.gases:
            raise InputError("; ".join(layout.faults))
        data_lines.append(_DataLine(number, cells, layout))
    return header, data_lines


class _RowReader:
    """Reads rows, and keeps what they show of the table's habits for the next position."""

    def __init__(self, start: Position, hints: Hints) -> None:
        self._hints = hints
        self.decimal = start.decimal
        self.date_order = hints.date_order or start.date_order
        self.reported = dict.fromkeys(start.left_out)  # a set that keeps its order

    def read(self, lines: list[_DataLine]) -> tuple[list[Row], list[_Fault]]:
        if not self.date_order:
            stamps = (stamp(line.cells, line.layout) for line in lines)
            self.date_order = timestamps.date_order(stamps)
        own_marks = [delimited.decimal_mark(line.cells) for line in lines]
        proven_marks = {mark for mark in own_marks if mark}
        if len(proven_marks) == 1:
            self.decimal = proven_marks.pop()

        rows = []
        faults = []
        for line, own_mark in zip(lines, own_marks, strict=True):
            numbers = self._numbers(line, own_mark)
            try:
                row, left_out = parse_row(
                    line.number, line.cells, line.layout, numbers, self.date_order
                )
            except InputError as error:
                faults.append(_Fault(line.number, str(error)))
                continue
            rows.append(row)
            for cause in self._newly_reported([*line.layout.faults, *left_out]):
                faults.append(_Fault(line.number, cause))
        return rows, faults

    def _numbers(self, line: _DataLine, own_mark: str | None) -> delimited.Numbers:
        """The line's decimal mark: the user's, its own, the table's, or else the usual one."""
        if self._hints.decimal:
            return delimited.Numbers(self._hints.decimal, certain=True)
        mark = own_mark or self.decimal or delimited.usual_mark(line.layout.delimiter)
        return delimited.Numbers(mark)

    def _newly_reported(self, causes: list[str]) -> list[str]:
        """Note the faults of a row's columns, and give those that no earlier row had."""
        new = [cause for cause in causes if cause not in self.reported]
        self.reported |= dict.fromkeys(new)
        return new
