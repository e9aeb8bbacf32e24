"""A table of measured exhaust flows, as a logger or a spreadsheet saves it.

    time,flow (m3/h),temperature (°C),pressure (kPa)
    2026-03-01 08:00,5400,41.5,99.8

A row's flow holds from its time until the next row's, or until its own `end` if the table has
that column. A row with no flow leaves its time without one.
"""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

from fabtir.config.tomlfile import validate
from fabtir.errors import InputError
from fabtir.flow import Flow, FlowConditions, StatedFlow
from fabtir.formats import delimited, timestamps, units
from fabtir.formats.hints import Hints
from fabtir.formats.results_values import LOGGER_CODES
from fabtir.text.decoding import NumberedLine, decode, numbered_lines
from fabtir.text.times import in_zone
from fabtir.text.wording import excerpt
from fabtir.text.zones import Zone

MAX_BYTES = 8 * 2**20
MAX_ROWS = 110_000  # a year, at a row every five minutes

_MAX_TITLE_LINES = 20  # how far down the header may be, below an export's title and remarks
_MAX_TITLE_LENGTH = 100  # far past any real one: it bounds what is matched
_DELIMITERS = ",;\t|"
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_EXAMPLE = "time,flow (slm)"

# The patterns are for a title in lower case, with single spaces between its words.
_TIME_TITLES = {
    "start": r"(start|from|begin)( time)?|date ?time|time ?stamp",
    "end": r"(end|to|until|stop)( time)?",
    "date": "date",
    "time": "time",
}
_DUCT_TITLES = {
    "temperature": r"(duct |stack |gas )?(temperature|temp|t)( (?P<unit>.+))?",
    "pressure": r"(duct |stack |gas |abs |absolute )?(pressure|press|p)( (?P<unit>.+))?",
}
# A flow's unit -> its key in a `StatedFlow`.
_FLOW_UNITS = {
    "slm|slpm": "slm",
    "d?scfm": "scfm",
    r"a?m(3|³) ?(/|per)? ?hr?": "actual_m3_per_h",
}
_NOT_ACTUAL = re.compile(r"\b(normal|norm|standard|std|stp|n|s)\b")


class FlowStep(NamedTuple):
    """A flow, and the time for which it holds."""

    start: datetime
    end: datetime | None  # None: it is the last, and the table gives it no end
    flow: Flow


class _Column(NamedTuple):
    place: int
    unit: str = ""


@dataclass
class _Header:
    line: int
    delimiter: str
    width: int
    columns: dict[str, _Column]  # by role
    stated: dict[str, object]  # what the titles say of every row: the basis
    is_utc: bool


def read_flow_table(
    data: bytes, zone: Zone, conditions: FlowConditions, hints: Hints | None = None
) -> list[FlowStep]:
    """The flows in a file, in order of time and without overlaps. There is at least one.

    A time that has no zone is in `zone`. `conditions` apply where the table does not say.
    Raises `InputError`, which names the line of a mistake.
    """
    if len(data) > MAX_BYTES:
        raise InputError(f"the table is larger than the limit of {MAX_BYTES // 2**20} MiB")
    if data.startswith(_WORKBOOK_SIGNATURES):
        raise InputError("this is a workbook or an archive; save the sheet as CSV")
    hints = hints or Hints()
    lines = list(numbered_lines(decode(data, hints.encoding)))
    header = _find_header(lines)
    rows = _rows(lines, header)
    reader = _RowReader(header, list(rows.values()), zone, conditions, hints)
    timed = []
    for line, row in rows.items():
        try:
            timed.append(_Timed(reader.time(row["start"]), line, *reader.end_and_flow(row)))
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
    steps = _steps(sorted(timed))
    if not steps:
        raise InputError("the table has no row with a flow")
    return steps


def _find_header(lines: list[NumberedLine]) -> _Header:
    for number, text in lines[:_MAX_TITLE_LINES]:
        for delimiter in _DELIMITERS:
            titles = [_words(title) for title in delimited.cells(text.lstrip("#"), delimiter)]
            roles = [_role(title) for title in titles]
            names = {role[0] for role in roles if role}
            if "flow" in names and names & {"start", "date", "time"}:
                return _header(number, delimiter, titles, roles)
    raise InputError(
        f"none of the first {_MAX_TITLE_LINES} lines is a header with a time and a flow in slm, "
        f"scfm or actual m3/h, such as: {_EXAMPLE}"
    )


def _words(title: str) -> str:
    return " ".join(re.sub(r"[_()\[\],]", " ", title[:_MAX_TITLE_LENGTH].casefold()).split())


def _role(title: str) -> tuple[str, str] | None:
    """What a column holds, and its unit."""
    for role, pattern in _TIME_TITLES.items():
        if match := re.fullmatch(f"(?:{pattern})(?P<zone> utc)?", title):
            return role, match["zone"] or ""
    for role, pattern in _DUCT_TITLES.items():
        if match := re.fullmatch(pattern, title):
            return role, match["unit"] or ""
    for pattern, key in _FLOW_UNITS.items():
        is_misread = key == "actual_m3_per_h" and _NOT_ACTUAL.search(title)
        if re.search(rf"(^|[ /])({pattern})( |$)", title) and not is_misread:
            return "flow", key
    return None


def _header(
    line: int, delimiter: str, titles: list[str], roles: list[tuple[str, str] | None]
) -> _Header:
    columns: dict[str, _Column] = {}
    for index, role in enumerate(roles):
        if role and role[0] in columns:
            first = titles[columns[role[0]].place]
            raise InputError(
                f"line {line}: the columns {first!r} and {titles[index]!r} both give the "
                f"{role[0]}; keep one"
            )
        if role:
            columns[role[0]] = _Column(index, role[1])
    if columns["flow"].unit != "actual_m3_per_h":  # a standard flow has been corrected for them
        columns = {role: each for role, each in columns.items() if role not in _DUCT_TITLES}
    words = titles[columns["flow"].place].split()
    stated: dict[str, object] = {}
    if "dry" in words or "dscfm" in words:
        stated["basis"] = "dry"
    elif "wet" in words:
        stated["basis"] = "wet"
    is_utc = any(each.unit for role, each in columns.items() if role in _TIME_TITLES)
    return _Header(line, delimiter, len(titles), columns, stated, is_utc)


def _rows(lines: list[NumberedLine], header: _Header) -> dict[int, dict[str, str]]:
    """By line, the cells of each row by their roles. Its whole first time is under `start`."""
    rows: dict[int, dict[str, str]] = {}
    header_text = lines[header.line - 1].text
    for number, text in lines[header.line :]:
        cells = delimited.padded(delimited.cells(text, header.delimiter), header.width)
        if not any(cells) or cells[0].startswith("#") or text == header_text:
            continue
        if any(cells[header.width :]):
            raise InputError(
                f"line {number} has {len(cells)} cells, and the header has {header.width}"
            )
        if len(rows) == MAX_ROWS:
            raise InputError(
                f"the table has more than the limit of {MAX_ROWS:,} rows; give it in parts"
            )
        row = {role: cells[column.place] for role, column in header.columns.items()}
        date = row.get("date", "")
        row["start"] = f"{date} {row.get('start') or row.get('time', '')}".strip()
        if row.get("end"):
            row["end"] = f"{date} {row['end']}".strip()
        rows[number] = row
    return rows


class _Timed(NamedTuple):
    start: datetime
    line: int
    end: datetime | None
    flow: Flow | None


class _RowReader:
    """Reads cells by the conventions of their file."""

    def __init__(
        self,
        header: _Header,
        rows: list[dict[str, str]],
        zone: Zone,
        conditions: FlowConditions,
        hints: Hints,
    ) -> None:
        self._columns = header.columns
        self._zone = ZoneInfo("UTC") if header.is_utc else zone
        self._conditions = conditions.model_dump() | header.stated
        figures = [row.get(role, "") for row in rows for role in ("flow", *_DUCT_TITLES)]
        mark = hints.decimal or delimited.decimal_mark(figures)
        likely_mark = mark or delimited.usual_mark(header.delimiter)
        self._numbers = delimited.Numbers(likely_mark, certain=mark is not None)
        self._date_order = hints.date_order or timestamps.date_order(row["start"] for row in rows)

    def time(self, cell: str) -> datetime:
        is_a_date = ":" not in cell and not delimited.is_number(cell)
        stamp = f"{cell} 00:00" if is_a_date and cell[:1].isdigit() else cell
        return in_zone(timestamps.parse(stamp, self._date_order), self._zone).astimezone(UTC)

    def end_and_flow(self, row: dict[str, str]) -> tuple[datetime | None, Flow | None]:
        end = self.time(row["end"]) if row.get("end") else None
        figure = self._numbers.read(row["flow"])
        if math.isnan(figure):
            return end, None
        flow_key = self._columns["flow"].unit
        if figure in LOGGER_CODES:
            raise InputError(
                f"the flow: {flow_key} = {figure:.12g} is a logger's code; empty that cell"
            )
        values = self._conditions | {flow_key: figure}
        for role, key, convert, example in (
            ("temperature", "duct_temperature_k", units.kelvin, "°C"),
            ("pressure", "duct_pressure_kpa", units.kilopascals, "kPa"),
        ):
            if role not in row or math.isnan(value := self._numbers.read(row[role])):
                continue
            unit = self._columns[role].unit
            values[key] = convert(value, unit)
            if values[key] is None:
                raise InputError(
                    f"the {role}'s unit {excerpt(unit)} is not known; "
                    f"title the column as in `{role} ({example})`"
                )
        return end, validate(StatedFlow, values, "the flow").to_flow()


def _steps(rows: list[_Timed]) -> list[FlowStep]:
    steps = []
    for row, following in pairwise([*rows, None]):
        assert row is not None
        if row.end and row.end <= row.start:
            raise InputError(f"line {row.line}: the end is not after the start")
        end = row.end or (following.start if following else None)
        if following and (following.start == row.start or (end and following.start < end)):
            if (following.start, following.end, following.flow) == (row.start, row.end, row.flow):
                continue  # a row that is repeated, as in files that were joined
            raise InputError(f"lines {row.line} and {following.line} give two flows for one time")
        if row.flow:
            steps.append(FlowStep(row.start, end, row.flow))
    return steps
