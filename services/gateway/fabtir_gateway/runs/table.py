"""Runs from a CSV file.

It has a row for each run with a column for each gas, or else a row for each gas of each run.
"""

import codecs
import csv
import io
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from pydantic import ValidationError

from fabtir.api.runs import MAX_RUNS_AT_ONCE, Run
from fabtir.errors import InputError
from fabtir.formats import delimited, timestamps
from fabtir.formats.hints import DateOrder
from fabtir.text.decoding import decode, marked_encoding, plain
from fabtir.text.times import in_zone
from fabtir.text.wording import excerpt
from fabtir.text.zones import Zone
from fabtir_gateway.runs.header import NEEDED_ROLES, Header, fed_gas, is_header, read_header
from fabtir_gateway.runs.store import Offered

MAX_BYTES = 16 * 2**20  # over 300 bytes for each of `MAX_RUNS_AT_ONCE` rows

_MAX_TITLE_LINES = 20  # how far down the header may be, below an export's title and remarks
_DELIMITERS = ",;\t|"
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # of .xlsx, which is a ZIP, and .xls
# Four characters outside ASCII in a row. In a double-byte code page, each may end in an ASCII byte.
_DENSE_NON_ASCII = re.compile(rb"(?:[\x80-\xff][@-~]?){4}")
_UNSAFE_CODECS = re.compile("escape|punycode|utf-7")  # these can make text that is not valid


class _Row(NamedTuple):
    line: int  # where it starts in the file, from 1
    cells: list[str]


class _Table(NamedTuple):
    header: Header
    delimiter: str
    rows: list[_Row]

    def cells_of(self, columns: Iterable[int]) -> list[str]:
        """The cells of these columns, row by row."""
        chosen = list(columns)
        return [row.cells[column] for row in self.rows for column in chosen]


def read_runs(
    data: bytes,
    zone: Zone,
    decimal: str | None,
    date_order: DateOrder | None,
    encoding: str | None,
    tool: str | None = None,
) -> tuple[list[Offered], list[str]]:
    """The runs in a file, and the titles of the columns that were ignored.

    A time that has no zone is in `zone`. The other three are told from the file if not given.
    With `tool`, the file needs no such column. Raises `InputError`, which names the line of a
    mistake.
    """
    if len(data) > MAX_BYTES:
        raise InputError(
            f"the file is larger than the limit of {MAX_BYTES // 2**20} MiB; import it in parts"
        )
    if data.startswith(_WORKBOOK_SIGNATURES):
        raise InputError("this is a workbook or an archive; save the sheet as CSV")
    _check_code_page(data, encoding)
    given = {"tool": tool} if tool else {}
    table = _split(decode(data, encoding), given)
    header = table.header

    mark = decimal or delimited.decimal_mark(table.cells_of(header.feeds))
    likely_mark = mark or delimited.usual_mark(table.delimiter)
    numbers = delimited.Numbers(likely_mark, certain=mark is not None)
    if not date_order:
        stamps = table.cells_of([header.roles["start"], header.roles["end"]])
        date_order = timestamps.date_order(stamps)
    reader = _RowReader(header, numbers, date_order, zone, given)

    offered = []
    for line, cells in table.rows:
        try:
            offered.append(Offered(reader.run(cells), f"line {line}"))
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
    if "gas" in header.roles:
        offered = _joined(offered)
    return offered, header.ignored


def _check_code_page(data: bytes, encoding: str | None) -> None:
    """Refuse an encoding that is not known, and a file whose encoding would be a wild guess.

    Windows-1252 is assumed only for text that looks Western: its letters outside ASCII are sparse.
    """
    if encoding and not _is_code_page(encoding):
        raise InputError(f"encoding = {encoding!r} is not known; try cp1252, cp932, gbk or big5")
    if encoding or marked_encoding(data):
        return
    try:
        data.decode()
    except UnicodeDecodeError:
        if dense := _DENSE_NON_ASCII.search(data):
            line = data.count(b"\n", 0, dense.start()) + 1
            raise InputError(
                f"line {line} is not UTF-8; save the file as that, or give --encoding, "
                "such as cp932, gbk or cp1251"
            ) from None


def _is_code_page(encoding: str) -> bool:
    try:
        b"a".decode(encoding, "replace")
    except (LookupError, ValueError):
        return False
    return not _UNSAFE_CODECS.search(codecs.lookup(encoding).name)


def _split(text: str, given: Iterable[str]) -> _Table:
    """Find the header, by trying each delimiter on each of the first lines, and read the rest."""
    lines = text.split("\n", _MAX_TITLE_LINES)
    for number, line in enumerate(lines[:_MAX_TITLE_LINES], 1):
        for delimiter in _DELIMITERS:
            titles = delimited.cells(line.lstrip("#"), delimiter)
            if not is_header(titles, given):
                continue
            try:
                header = read_header(titles)
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None
            body = "\n".join(lines[number:])
            return _Table(header, delimiter, _data_rows(_rows(body, number, delimiter), header))
    raise InputError(
        f"none of the first {_MAX_TITLE_LINES} lines is a header with the columns run, tool, "
        "start and end, such as: run,tool,start,end,recipe,CF4 (g),CHF3 (g)"
    )


def _rows(body: str, lines_before: int, delimiter: str) -> Iterator[_Row]:
    """Every row of the text below the header. A quoted cell may run over several lines."""
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)
    line = lines_before + 1
    try:
        for cells in reader:
            yield _Row(line, [plain(cell).strip() for cell in cells])
            line = lines_before + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line}: {error}; is a quotation mark left open?") from None


def _data_rows(rows: Iterable[_Row], header: Header) -> list[_Row]:
    """The rows that are not blank, a remark, or the header again, as in files that were joined."""
    width = len(header.titles)
    needed = max([*header.roles.values(), *header.feeds]) + 1
    kept: list[_Row] = []
    for row in rows:
        cells = row.cells
        if not any(cells) or cells == header.titles:
            continue
        too_short = len(cells) < needed
        if too_short and cells[0].startswith("#"):  # in a full row, it is part of a value
            continue
        if too_short or any(cells[width:]):
            raise InputError(f"line {row.line} has {len(cells)} cells, and the header has {width}")
        if len(kept) == MAX_RUNS_AT_ONCE:
            raise InputError(
                f"the file has more than the limit of {MAX_RUNS_AT_ONCE} rows; import it in parts"
            )
        kept.append(row)
    return kept


@dataclass(frozen=True)
class _RowReader:
    """Makes a run of a row, by the conventions of its file."""

    header: Header
    numbers: delimited.Numbers
    date_order: DateOrder | None
    zone: Zone
    given: dict[str, str]  # by role, for a column that the file lacks

    def run(self, cells: list[str]) -> Run:
        roles = self.header.roles
        named = self.given | {role: cells[column] for role, column in roles.items()}
        for role in NEEDED_ROLES:
            if not named[role]:
                raise InputError(f"{self.header.titles[roles[role]]} is empty")
        start = self._time(named.pop("start"))
        end = self._time(named.pop("end"))
        row_gas = named.pop("gas", "")
        minutes = (end.timestamp() - start.timestamp()) / 60
        feed_kg = self._feed_kg(cells, row_gas, minutes)

        fields: dict[str, object] = {**named, "start": start, "end": end}
        # A flow over a negative time is a negative mass, which would be reported as the mistake.
        if end > start:
            fields["feed_kg"] = feed_kg
        try:
            return Run.model_validate(fields)
        except ValidationError as error:
            raise InputError(_first_mistake(error)) from None

    def _feed_kg(self, cells: list[str], row_gas: str, minutes: float) -> dict[str, float]:
        feed_kg = {}
        for column, feed in self.header.feeds.items():
            amount = self._amount(cells[column], self.header.titles[column])
            if amount:
                gas = feed.gas or fed_gas(row_gas)
                feed_kg[gas.name] = amount * feed.kg_per_unit(gas, minutes)
        return feed_kg

    def _amount(self, cell: str, title: str) -> float:
        if cell in ("", "-"):
            return 0.0
        try:
            amount = self.numbers.read(cell)
        except InputError as error:
            raise InputError(f"{title}: {error}") from None
        if not 0 <= amount < math.inf:
            raise InputError(
                f"{title}: {excerpt(cell)} is not an amount; "
                "give 0 or more, or nothing if none was fed"
            )
        return amount

    def _time(self, cell: str) -> datetime:
        return in_zone(timestamps.parse(cell, self.date_order), self.zone)


def _first_mistake(error: ValidationError) -> str:
    first = error.errors()[0]
    message = first["msg"].removeprefix("Value error, ")
    if not first["loc"]:
        return message
    field = " ".join(map(str, first["loc"]))
    return f"{field} = {excerpt(str(first['input']))}: {message}"


def _joined(rows: list[Offered]) -> list[Offered]:
    """Make each run one, from its rows that give a gas each."""
    runs: dict[tuple[str, str], Offered] = {}
    for run, place in rows:
        unfed = run.model_copy(update={"feed_kg": {}})
        whole, first_place = runs.setdefault((run.tool, run.id), Offered(unfed, place))
        if run.model_dump(exclude={"feed_kg"}) != whole.model_dump(exclude={"feed_kg"}):
            raise InputError(
                f"{place}: run {run.id!r} of {run.tool} has other times or another recipe "
                f"at {first_place}"
            )
        repeated = run.feed_kg.keys() & whole.feed_kg.keys()
        if repeated:
            raise InputError(
                f"{place}: run {run.id!r} has a second row for {min(repeated)}; "
                "give the sum in one row"
            )
        whole.feed_kg.update(run.feed_kg)
    return list(runs.values())
