"""Follows a vendor's table of concentrations while it is being written.

The table is Calcmet's, MKS's, or any delimited one. This module deals with the file: which lines
are new, and whether the old ones have changed. `results_lines` tells headers from rows,
`results_header` says what the columns mean, and `results_rows` reads a row by it.
"""

import contextlib
import hashlib
import os
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import BinaryIO, NamedTuple

from fabtir.errors import InputError
from fabtir.formats.hints import Hints
from fabtir.formats.results_header import parse_header
from fabtir.formats.results_keys import TableKeys
from fabtir.formats.results_lines import NO_HEADER, Habits, LineReader
from fabtir.formats.results_rows import Row
from fabtir.text.decoding import decode, marked_encoding

__all__ = ["Batch", "Position", "Problem", "Row", "is_results_table", "read_results"]

# The most that one call reads, so that a long table costs little memory.
BATCH_BYTES = 2**20
# The start of a file, in which its encoding, line ends and header are sought.
_HEAD_BYTES = 2**16
_END_BYTES = 2**14  # at each end of a table: a few rows of the widest
# Hashed at each end of what has been read. Stored positions hold the hash, so this cannot change.
_FINGERPRINT_BYTES = 1024
# A file with no header is no table, rather than one that has just begun, once it has more lines
# than a title would, or more lines with a time of day.
_MAX_TITLE_LINES = 40
_MAX_TITLE_TIMES = 2
_TIME_OF_DAY = re.compile(r"\d:\d\d")
_VERSION = 2  # the first had no checksum


class Position(Habits):
    """How far a table has been read. Store it to carry on after a restart."""

    version: int = _VERSION
    offset: int = 0  # the bytes that have been read
    line: int = 0  # the lines that have been read
    fingerprint: str = ""  # of those bytes' two ends, to tell quickly that the file is another
    checksum: int | None = None  # their CRC-32, to tell that any of them has changed


@dataclass(frozen=True)
class Problem:
    """A row, cell or column that was left out. The message names the file, line and cause."""

    line: int
    message: str


@dataclass(frozen=True)
class Batch:
    """What one call of `read_results` found, and the position to give to the next."""

    position: Position
    dated_rows: list[Row] = field(default_factory=list)  # even with no gas, a row takes up time
    problems: list[Problem] = field(default_factory=list)
    more: bool = False  # further lines are waiting
    restarted: bool = False  # the file had been replaced, and was read from its top

    @cached_property
    def rows(self) -> list[Row]:
        """The rows that have a concentration."""
        return [row for row in self.dated_rows if row.ppm]


class _Chunk(NamedTuple):
    """The lines that one call takes from the file."""

    lines: list[str]
    data: bytes
    more: bool  # the file goes on past the batch


def is_results_table(data: bytes) -> bool:
    """Whether a file that starts with `data` is such a table."""
    lines = decode(data[:_HEAD_BYTES]).split("\n")
    return any(parse_header(line) for line in lines[: _MAX_TITLE_LINES + 1])


def read_results(
    path: Path,
    position: Position | None = None,
    hints: Hints | None = None,
    *,
    final: bool = False,
    keys: TableKeys | None = None,
    site_zone: str | None = None,
    most_bytes: int | None = None,
) -> Batch:
    """Read the complete lines after `position`, up to `most_bytes` or `BATCH_BYTES` of them.

    With `final`, the file is taken as finished, and its last line needs no line end. `site_zone`
    is the zone of local times, against which one in a heading is checked.

    - A bad row or cell becomes a problem, and the rest go on.
    - A file that was replaced is read from its top.
    - A short file with no header yet gives nothing, and is read from its top the next time.
    - What would spoil every row (no header, dates that can be read in two orders, sample lines
      with no points) raises InputError, so that the position stays and nothing is lost.
    """
    position = position or Position()
    hints = hints or Hints()
    with _opened(path) as file:
        if position.version > _VERSION:
            raise InputError("was last read by a newer fabtir; upgrade to carry on")
        restarted = _was_replaced(file, position)
        start = Position() if restarted else position
        chunk = _next_chunk(file, start.offset, most_bytes or BATCH_BYTES, hints, final)
        reader = LineReader(start, hints, keys or TableKeys(), site_zone)
        if chunk.more and most_bytes and not start.offset:
            reader.look_ahead(_next_chunk(file, 0, BATCH_BYTES, hints, final).lines)
        data_lines = reader.data_lines(chunk.lines, start.line + 1)
        if not reader.header:
            if chunk.more or final or not _may_be_title(chunk.lines):
                raise InputError(NO_HEADER)
            return Batch(Position(), restarted=restarted)

        rows, faults = reader.rows(data_lines)
        end_offset = start.offset + len(chunk.data)
        checksum = _checksum(file, start.offset) if start.checksum is None else start.checksum
        end = Position(
            offset=end_offset,
            line=start.line + len(chunk.lines),
            fingerprint=_fingerprint(file, end_offset),
            checksum=zlib.crc32(chunk.data, checksum),
            **dict(reader.habits()),
        )
    problems = [Problem(line, f"{path}, line {line}: {cause}") for line, cause in sorted(faults)]
    return Batch(end, rows, problems, chunk.more, restarted)


def was_rewritten(path: Path, position: Position) -> bool:
    """Whether any byte before `position` has changed. It reads them all, so ask sparingly."""
    with _opened(path) as file:
        return position.checksum not in (None, _checksum(file, position.offset))


def outermost_rows(path: Path, hints: Hints, keys: TableKeys, site_zone: str) -> list[Row]:
    """The rows at a table's top and at its end, without reading those between."""
    top = read_results(path, None, hints, keys=keys, site_zone=site_zone, most_bytes=_END_BYTES)
    if not top.more:
        return top.dated_rows
    with _opened(path) as file:
        near_end = file.seek(0, os.SEEK_END) - 2 * _END_BYTES
        near_end = max(near_end - near_end % 4, top.position.offset)  # a character's edge
        offset = near_end + len(_next_chunk(file, near_end, _END_BYTES, hints, final=False).data)
        skipped = {"offset": offset, "fingerprint": _fingerprint(file, offset), "checksum": 0}
    position = top.position.model_copy(update=skipped)
    if near_end == top.position.offset:
        position = top.position
    end = read_results(path, position, hints, keys=keys, site_zone=site_zone)
    return top.dated_rows + end.dated_rows


def first_lines(path: Path, hints: Hints) -> list[str]:
    """The lines at the top of a table, in which its header stands."""
    with _opened(path) as file:
        return _next_chunk(file, 0, _HEAD_BYTES, hints, final=True).lines


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    """Open a table, and put its name before any error."""
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _may_be_title(lines: list[str]) -> bool:
    timed_lines = [line for line in lines if _TIME_OF_DAY.search(line)]
    return len(lines) <= _MAX_TITLE_LINES and len(timed_lines) <= _MAX_TITLE_TIMES


def _checksum(file: BinaryIO, offset: int) -> int:
    """The CRC-32 of the bytes before `offset`. Unlike a hash, it can go on from a stored value."""
    file.seek(0)
    checksum = 0
    for start in range(0, offset, BATCH_BYTES):
        checksum = zlib.crc32(file.read(min(BATCH_BYTES, offset - start)), checksum)
    return checksum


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


def _next_chunk(file: BinaryIO, offset: int, most_bytes: int, hints: Hints, final: bool) -> _Chunk:
    file.seek(0)
    head = file.read(_HEAD_BYTES)
    encoding = marked_encoding(head)

    file.seek(offset)
    data = file.read(most_bytes)
    more = bool(file.read(1)) and len(data) == most_bytes
    if more or not final:
        whole_lines = _whole_lines(data, _line_end(head, encoding))
        # A line that fills the batch is no row. It is passed on, to be reported.
        is_endless = more and not whole_lines
        if not is_endless:
            data = whole_lines

    lines = decode(data, encoding or hints.encoding).split("\n")
    if not lines[-1]:
        lines.pop()  # the last line end starts no further line
    return _Chunk(lines, data, more)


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
