"""Runs from a CSV file: a row for each run with a column for each gas, or a row for each gas of each run."""

import codecs
import csv
import io
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from zoneinfo import ZoneInfo

from pydantic import ValidationError

from fabtir.api.runs import MAX_RUNS_AT_ONCE, Run
from fabtir.errors import InputError
from fabtir.flow import Flow
from fabtir.formats import delimited, timestamps
from fabtir.formats.hints import DateOrder
from fabtir.gases import Gas, find_gas, get_gas
from fabtir.text.decoding import decode, marked_encoding, plain
from fabtir.text.times import in_zone
from fabtir.text.wording import excerpt
from fabtir_gateway.runs.store import Offered

MAX_BYTES = 16 * 2**20

_MAX_TITLE_LINES = 20
_ROLES = {
    "id": ("run", "runid", "id"),
    "tool": ("tool", "toolid"),
    "start": ("start", "starttime", "started", "begin"),
    "end": ("end", "endtime", "ended", "stop"),
    "recipe": ("recipe", "recipeid", "recipename"),
    "process": ("process", "processtype"),
    "gas": ("gas",),
}
_ROLE_OF = {spelling: role for role, spellings in _ROLES.items() for spelling in spellings}
_NEEDED = ("id", "tool", "start", "end")
_AMOUNT = re.compile(r"(?:(.*?)[\s_(\[/]+)?(kg|mg|g|sl|scc|slm|sccm)[)\]]?", re.IGNORECASE)
_FEED_WORD = re.compile(r"^(feed|amount|mass|flow)($|[\s_]+)|[\s_]+(feed|flow)$", re.IGNORECASE)
_KG = {"kg": 1.0, "g": 1e-3, "mg": 1e-6}
_LITRES = {"sl": 1.0, "scc": 1e-3, "slm": 1.0, "sccm": 1e-3}
_MOL_PER_LITRE = Flow(slm=60).mol_per_s  # flow controllers refer to 0 °C and 1 atm

_Row = tuple[int, list[str]]  # with its line number


@dataclass
class _Header:
    titles: list[str]
    roles: dict[str, int] = field(default_factory=dict)
    feeds: dict[int, tuple[Gas | None, str]] = field(
        default_factory=dict
    )  # None: the gas column's; the unit
    ignored: list[str] = field(default_factory=list)


def read_runs(
    data: bytes,
    zone: ZoneInfo,
    decimal: str | None,
    date_order: DateOrder | None,
    encoding: str | None,
) -> tuple[list[Offered], list[str]]:
    """The runs, and the columns that were ignored. A time that has no zone is in `zone`."""
    if len(data) > MAX_BYTES:
        raise InputError(
            f"the file is larger than the limit of {MAX_BYTES // 2**20} MiB; import it in parts"
        )
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook or an archive; save the sheet as CSV")
    _check_code_page(data, encoding)
    header, delimiter, rows = _split(decode(data, encoding))
    amounts = [cells[column] for _, cells in rows for column in header.feeds]
    mark = decimal or delimited.decimal_mark(amounts)
    numbers = delimited.Numbers(mark or delimited.usual_mark(delimiter), certain=mark is not None)
    stamps = (cells[header.roles[edge]] for _, cells in rows for edge in ("start", "end"))
    reader = _RowReader(header, numbers, date_order or timestamps.date_order(stamps), zone)
    offered = []
    for line, cells in rows:
        try:
            offered.append(Offered(reader.run(cells), f"line {line}"))
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
    return _joined(offered) if "gas" in header.roles else offered, header.ignored


def _check_code_page(data: bytes, encoding: str | None) -> None:
    """Windows-1252 is assumed only for text that looks Western, where letters outside ASCII are sparse."""
    if encoding and not _is_code_page(encoding):
        raise InputError(f"encoding = {encoding!r} is not known; try cp1252, cp932, gbk or big5")
    if encoding or marked_encoding(data):
        return
    try:
        data.decode()
    except UnicodeDecodeError:
        if dense := re.search(rb"(?:[\x80-\xff][@-~]?){4}", data):
            line = data.count(b"\n", 0, dense.start()) + 1
            raise InputError(
                f"line {line} is not UTF-8; save the file as that, or give --encoding, such as cp932, gbk or cp1251"
            ) from None


def _is_code_page(encoding: str) -> bool:
    try:
        b"a".decode(encoding, "replace")
    except (LookupError, ValueError):
        return False
    return not re.search(
        "escape|punycode|utf-7", codecs.lookup(encoding).name
    )  # these can make text that is not valid


def _split(text: str) -> tuple[_Header, str, list[_Row]]:
    lines = text.split("\n", _MAX_TITLE_LINES)
    for skipped, line in enumerate(lines[:_MAX_TITLE_LINES]):
        for delimiter in ",;\t|":
            titles = delimited.cells(line.lstrip("#"), delimiter)
            if {_role(title) for title in titles}.issuperset(_NEEDED):
                try:
                    header = _header(titles)
                except InputError as error:
                    raise InputError(f"line {skipped + 1}: {error}") from None
                return (
                    header,
                    delimiter,
                    list(_rows("\n".join(lines[skipped + 1 :]), skipped + 1, delimiter, header)),
                )
    raise InputError(
        f"none of the first {_MAX_TITLE_LINES} lines is a header with the columns run, tool, start and end, "
        "such as: run,tool,start,end,recipe,CF4 (g),CHF3 (g)"
    )


def _role(title: str) -> str | None:
    return _ROLE_OF.get(re.sub(r"[\s_-]", "", title).casefold())


def _header(titles: list[str]) -> _Header:
    header = _Header(titles)
    for column, title in enumerate(titles):
        if role := _role(title):
            if header.roles.setdefault(role, column) != column:
                raise InputError(
                    f"the columns {titles[header.roles[role]]!r} and {title!r} mean the same"
                )
        elif len(title) < 100 and (amount := _AMOUNT.fullmatch(title)):
            name = _FEED_WORD.sub("", amount[1] or "")
            gas = _gas(name) if name else None
            if any(gas == other for other, _ in header.feeds.values()):
                raise InputError(f"the column {title!r} gives a feed that another column has given")
            header.feeds[column] = gas, amount[2].lower()
        elif find_gas(re.split(r"[\s_(\[/]", _FEED_WORD.sub("", title))[0]):
            # Ignoring it would store the run without that feed.
            raise InputError(
                f"the column {excerpt(title)} needs a unit: one of {', '.join([*_KG, *_LITRES])}"
            )
        elif title:
            header.ignored.append(title[:100])
    unnamed = [gas is None for gas, _ in header.feeds.values()]
    if unnamed != [True] if "gas" in header.roles else any(unnamed):
        raise InputError(
            "give either a column for each gas, such as `CF4 (g)`, or the two columns `gas` and `feed (g)`"
        )
    return header


def _gas(name: str) -> Gas:
    # The inert gases are not listed, and a formula is case-sensitive.
    inert = {
        formula.casefold(): formula for formula in ("Ar", "He", "Kr", "Xe", "N2", "O2", "H2", "Cl2")
    }
    return get_gas(inert.get(name.casefold(), name[:100]))


def _rows(text: str, offset: int, delimiter: str, header: _Header) -> Iterator[_Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    width, count, line = len(header.titles), 0, offset + 1
    needed = max([*header.roles.values(), *header.feeds]) + 1
    try:
        for row in reader:
            cells = [plain(cell).strip() for cell in row]
            remark = any(cells) and cells[0].startswith("#") and len(cells) < needed
            if (
                any(cells) and not remark and cells != header.titles
            ):  # files that were joined repeat their header
                if len(cells) < needed or any(cells[width:]):
                    raise InputError(
                        f"line {line} has {len(cells)} cells, and the header has {width}"
                    )
                if (count := count + 1) > MAX_RUNS_AT_ONCE:
                    raise InputError(
                        f"the file has more than the limit of {MAX_RUNS_AT_ONCE} rows; import it in parts"
                    )
                yield line, cells
            line = offset + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line}: {error}; is a quotation mark left open?") from None


@dataclass(frozen=True)
class _RowReader:
    header: _Header
    numbers: delimited.Numbers
    date_order: DateOrder | None
    zone: ZoneInfo

    def run(self, cells: list[str]) -> Run:
        named = {role: cells[column] for role, column in self.header.roles.items()}
        if empty := next((role for role in _NEEDED if not named[role]), None):
            raise InputError(f"{self.header.titles[self.header.roles[empty]]} is empty")
        start, end = self._time(named.pop("start")), self._time(named.pop("end"))
        row_gas, feed_kg = named.pop("gas", ""), {}
        for column, (gas, unit) in self.header.feeds.items():
            if amount := self._amount(cells[column], self.header.titles[column]):
                fed = gas or _gas(row_gas)
                feed_kg[fed.name] = amount * _kg_per_unit(
                    fed, unit, (end.timestamp() - start.timestamp()) / 60
                )
        try:
            # Without its feeds first, since a flow over a negative time would be reported as the mistake.
            fields = named | {"start": start, "end": end}
            return Run.model_validate(fields if end <= start else fields | {"feed_kg": feed_kg})
        except ValidationError as error:
            first = error.errors()[0]
            where = (
                f"{' '.join(map(str, first['loc']))} = {excerpt(str(first['input']))}: "
                if first["loc"]
                else ""
            )
            raise InputError(where + first["msg"].removeprefix("Value error, ")) from None

    def _amount(self, cell: str, title: str) -> float:
        try:
            amount = 0.0 if cell in ("", "-") else self.numbers.read(cell)
        except InputError as error:
            raise InputError(f"{title}: {error}") from None
        if not 0 <= amount < math.inf:
            raise InputError(
                f"{title}: {excerpt(cell)} is not an amount; give 0 or more, or nothing if none was fed"
            )
        return amount

    def _time(self, cell: str) -> datetime:
        return in_zone(timestamps.parse(cell, self.date_order), self.zone)


def _kg_per_unit(gas: Gas, unit: str, minutes: float) -> float:
    if unit in _KG:
        return _KG[unit]
    litres = _LITRES[unit] * (minutes if unit.endswith("m") else 1)
    return litres * _MOL_PER_LITRE * gas.molar_mass_g_per_mol / 1000


def _joined(rows: list[Offered]) -> list[Offered]:
    """One run from its rows, which give a gas each."""
    runs: dict[tuple[str, str], Offered] = {}
    for run, place in rows:
        whole, first = runs.setdefault(
            (run.tool, run.id), Offered(run.model_copy(update={"feed_kg": {}}), place)
        )
        if run.model_dump(exclude={"feed_kg"}) != whole.model_dump(exclude={"feed_kg"}):
            raise InputError(
                f"{place}: run {run.id!r} of {run.tool} has other times or another recipe at {first}"
            )
        if repeated := run.feed_kg.keys() & whole.feed_kg.keys():
            raise InputError(
                f"{place}: run {run.id!r} has a second row for {min(repeated)}; give the sum in one row"
            )
        whole.feed_kg.update(run.feed_kg)
    return list(runs.values())
