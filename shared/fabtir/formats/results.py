"""Follows a vendor's table of concentrations (Calcmet's, or any delimited one) while it is being written."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from pydantic import BaseModel, ConfigDict

from fabtir.errors import InputError
from fabtir.formats import delimited, timestamps
from fabtir.formats.hints import DateOrder, Hints
from fabtir.formats.results_header import TableLayout, is_unit_row, layout
from fabtir.formats.results_rows import Row, parse_row, stamp
from fabtir.text.decoding import decode, marked_encoding

__all__ = ["Batch", "Position", "Problem", "Row", "is_results_table", "read_results"]

BATCH_BYTES = 2**20
_HEAD_BYTES = 2**16
_FINGERPRINT_BYTES = 1024
_MAX_TITLE_LINES = 40
_MAX_LEFT_OUT = 200
_VERSION = 1
_NO_HEADER = (
    "has no header row with a date or time column and gas columns, such as `Time,CF4 (ppm)`"
)


class Position(BaseModel):
    """How far a table has been read. Store it to carry on after a restart."""

    model_config = ConfigDict(frozen=True)

    version: int = _VERSION
    offset: int = 0
    line: int = 0
    fingerprint: str = ""
    header: tuple[str, ...] = ()  # the names, and the row of units if there is one
    decimal: str | None = None
    date_order: DateOrder | None = None
    left_out: tuple[str, ...] = ()  # the faults of columns, each of which is reported only once


@dataclass(frozen=True)
class Problem:
    """A row or column that was left out. The message names the file, the line and the cause."""

    line: int
    message: str


@dataclass(frozen=True)
class Batch:
    position: Position
    rows: list[Row] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    more: bool = False  # further lines are waiting
    restarted: bool = False  # the file had been replaced, and was read from its top


@dataclass(frozen=True)
class _Line:
    number: int
    cells: list[str]
    layout: TableLayout


def is_results_table(data: bytes) -> bool:
    """Whether a file that starts with `data` is such a table."""
    return any(map(layout, decode(data[:_HEAD_BYTES]).split("\n")[: _MAX_TITLE_LINES + 1]))


def read_results(
    path: Path, position: Position | None = None, hints: Hints | None = None, *, final: bool = False
) -> Batch:
    """The complete lines after `position`, up to `BATCH_BYTES`. With `final`, the last needs no line end.

    A bad row becomes a problem, and the rest go on. What would spoil every row (no header, dates that can be read in
    two orders) raises InputError, so that the position stays and nothing is lost.
    """
    position, hints = position or Position(), hints or Hints()
    try:
        if position.version > _VERSION:
            raise InputError("was last read by a newer fabtir; upgrade to carry on")
        with path.open("rb") as file:
            restarted = (
                position.offset > 0 and _fingerprint(file, position.offset) != position.fingerprint
            )
            start = Position() if restarted else position
            lines, offset, more = _next_lines(file, start.offset, hints, final)
            fingerprint = _fingerprint(file, offset)
        batch = _parse(lines, start, hints, str(path))
        if not batch.position.header:
            if len(lines) > _MAX_TITLE_LINES or more or final:
                raise InputError(_NO_HEADER)
            return Batch(Position(), restarted=restarted)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    end = batch.position.model_copy(update={"offset": offset, "fingerprint": fingerprint})
    return Batch(end, batch.rows, batch.problems, more, restarted)


def _fingerprint(file: BinaryIO, offset: int) -> str:
    """Changes if the file is cut short, or replaced by another of the same name."""
    digest, size = hashlib.sha256(), min(offset, _FINGERPRINT_BYTES)
    for start in (0, offset - size):
        file.seek(start)
        digest.update(file.read(size))
    return digest.hexdigest()


def _next_lines(
    file: BinaryIO, offset: int, hints: Hints, final: bool
) -> tuple[list[str], int, bool]:
    """The lines, the offset after them, and whether the file goes on."""
    file.seek(0)
    head = file.read(_HEAD_BYTES)
    marked = marked_encoding(head)
    newline, carriage_return = ("\n".encode(marked or "ascii"), "\r".encode(marked or "ascii"))
    is_old_mac = newline not in head and carriage_return in head[: -2 * len(newline)]
    line_end = carriage_return if is_old_mac else newline
    file.seek(offset)
    data = file.read(BATCH_BYTES)
    more = bool(file.read(1)) and len(data) == BATCH_BYTES
    if more or not final:
        last = data.rfind(line_end)
        while last > 0 and last % len(line_end):  # within a wide character
            last = data.rfind(line_end, 0, last + len(line_end) - 1)
        # A line that fills the batch is no row. It is passed on, to be reported.
        data = data[: last + len(line_end)] if last >= 0 else data if more else b""
    lines = decode(data, marked or hints.encoding).split("\n")
    return lines if lines[-1] else lines[:-1], offset + len(data), more


def _parse(lines: list[str], start: Position, hints: Hints, name: str) -> Batch:
    header, found = _sort_lines(lines, start)
    order = (
        hints.date_order
        or start.date_order
        or timestamps.date_order(stamp(f.cells, f.layout) for f in found)
    )
    marks = [delimited.decimal_mark(line.cells) for line in found]
    proven = set(filter(None, marks))
    usual = proven.pop() if len(proven) == 1 else start.decimal
    rows = []
    faults: list[tuple[int, str]] = []
    reported = dict.fromkeys(start.left_out)
    for line, own in zip(found, marks, strict=True):
        mark = hints.decimal or own or usual or delimited.usual_mark(line.layout.delimiter)
        numbers = delimited.Numbers(mark, certain=hints.decimal is not None)
        try:
            row, left_out = parse_row(line.number, line.cells, line.layout, numbers, order)
        except InputError as error:
            faults.append((line.number, str(error)))
            continue
        rows.append(row)
        faults += [
            (line.number, fault)
            for fault in (*line.layout.faults, *left_out)
            if fault not in reported
        ]
        reported |= dict.fromkeys((*line.layout.faults, *left_out))
    known = tuple(reported)[-_MAX_LEFT_OUT:]
    end = Position(
        line=start.line + len(lines), header=header, decimal=usual, date_order=order, left_out=known
    )
    return Batch(
        end,
        rows,
        [Problem(number, f"{name}, line {number}: {text}") for number, text in sorted(faults)],
    )


def _sort_lines(lines: list[str], start: Position) -> tuple[tuple[str, ...], list[_Line]]:
    """Tell headers from rows. Gives the header now in force, and the rows."""
    header, found = start.header, []
    for number, text in enumerate(lines, start=start.line + 1):
        if layout(text):
            header = (text,)
            continue
        current = layout(*header) if header else None
        cells = delimited.cells(text, current.delimiter) if current else []
        if current is None or not any(cells) or text.startswith(("#", "```")):
            continue
        if len(header) == 1 and is_unit_row(cells):
            header = (header[0], text)
            continue
        if not current.gases:
            raise InputError("; ".join(current.faults))
        found.append(_Line(number, cells, current))
    return header, found
