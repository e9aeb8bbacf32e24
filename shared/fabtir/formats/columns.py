"""Spectra as columns of text: CSV, OPUS's .dpt, PNNL's .txt and the like. Read in any dialect, written as CSV."""

import csv
import io
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fabtir.errors import InputError
from fabtir.formats import delimited, units
from fabtir.formats.axes import common_axis, settle_axis, settle_values, to_spectrum
from fabtir.formats.document import MAX_SPECTRA, Document, check_count, read_text, with_measurements
from fabtir.formats.hints import AxisUnit, Hints, specify
from fabtir.spectroscopy.data import Floats, Interferogram, Measurement
from fabtir.text.decoding import decode, plain
from fabtir.text.wording import excerpt

NAME = "text columns"

_DELIMITERS = ("\t", ";", "|", ", ", None, ",")
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|//|[;%!*]+ )")
_SPOILT_NUMBER = re.compile(r"#[A-Z/0]+[!?]|[+-]?(?i:inf|infinity)|\D{0,10}\d+[.,]\d+\S?")
_COMMAS_ONLY = re.compile(r"^(\d+,\d+),(?=-?\d+(?:,\d+)?(?:[eE][+-]?\d+)?$)", re.MULTILINE)
_NOT_A_SPECTRUM = re.compile(r"err|sigma|std|dev|uncert|resid|noise", re.IGNORECASE)
_OTHER_QUANTITY = re.compile(
    r"reflect|%\s*r|kubelka|raman|absorptivity|cross.?section|^other\b", re.IGNORECASE
)
_SNIFFED_BYTES = 2**16

_Row = tuple[int, list[str]]  # with its line number


@dataclass(frozen=True)
class _Table:
    preamble: list[str]
    headings: list[str]
    rows: list[_Row]
    delimiter: str | None


def detect(data: bytes) -> bool:
    text = decode(data[:_SNIFFED_BYTES])
    return "\0" not in text and _dialect(text.split("\n")) is not None


def parse(data: bytes, hints: Hints) -> Document:
    text = read_text(data, hints)
    table = _table((_COMMAS_ONLY.sub(r"\1;", text) if hints.decimal == "," else text).split("\n"))
    axis, chosen = _choose_columns(table, hints)
    mark = delimited.decimal_mark(cell for _, row in _sample(table.rows) for cell in row)
    x, *ys = (_column(table, index, mark, hints) for index in (axis, *chosen))
    if (gaps := np.flatnonzero(~np.isfinite(x))).size:
        raise InputError(f"line {table.rows[gaps[0]][0]} has no position on the axis")
    x_label = table.headings[axis] or _stated(table.preamble, "x")
    named = []
    for index, y in zip(chosen, ys, strict=True):
        y_label = table.headings[index] or _stated(table.preamble, "y")
        named.append((y_label, _measurement(x, y, x_label, y_label, hints)))
    metadata = {"header": "\n".join(table.preamble)} if table.preamble else {}
    return with_measurements(Document(NAME, metadata=metadata), named)


def _sample(rows: list[_Row]) -> list[_Row]:
    return rows[:: len(rows) // 200 + 1]


def _dialect(lines: list[str]) -> tuple[str | None, int] | None:
    """The delimiter that makes the most lines into rows of numbers, and the usual width of those rows."""
    sample = lines[:20] + lines[20 :: len(lines) // 200 + 1]
    best, best_count = None, 1
    for delimiter in _DELIMITERS:
        rows = (_cells(line, delimiter) for line in sample if (delimiter or "") in line)
        widths = Counter(len(row) for row in rows if _is_data(row, least=2))
        if widths and widths.total() > best_count:
            best, best_count = (delimiter, widths.most_common(1)[0][0]), widths.total()
    return best


def _cells(line: str, delimiter: str | None) -> list[str]:
    row = delimited.cells(line.partition(" #")[0], delimiter)
    while row and not row[-1]:
        row.pop()
    return row


def _is_data(row: list[str], least: int) -> bool:
    numbers = sum(map(delimited.is_number, row[:20]))
    return numbers >= least and not _COMMENT.match(row[0])


def _table(lines: list[str]) -> _Table:
    dialect = _dialect(lines)
    if dialect is None:
        raise InputError("has fewer than two rows of two numbers")
    delimiter, width = dialect
    check_count(width, "the number of columns", MAX_SPECTRA)
    check_count(width * len(lines), "the number of cells")
    rows = [
        (number, row) for number, line in enumerate(lines, 1) if (row := _cells(line, delimiter))
    ]
    start, end = _extent([row for _, row in rows], width)
    body = [
        (number, row) for number, row in rows[start:end] if not _COMMENT.match(lines[number - 1])
    ]
    for number, row in body:
        if len(row) > width or (len(row) < width and (delimiter or "\t") not in lines[number - 1]):
            raise InputError(
                f"line {number}, {excerpt(lines[number - 1])}, does not have the table's {width} columns"
            )
        row += [""] * (width - len(row))
    preamble = [plain(lines[number - 1]).strip(" ") for number, _ in rows[:start]]
    return _Table(preamble, _headings(preamble, delimiter, width), body, delimiter)


def _extent(rows: list[list[str]], width: int) -> tuple[int, int]:
    """Where the numbers start and end. Titles above them, and notes below, are no part of the table."""
    model = next(
        row for row in rows[len(rows) // 2 :] + rows if len(row) == width and _is_data(row, least=2)
    )
    numeric = [index for index, cell in enumerate(model) if delimited.is_number(cell)]

    def belongs(row: list[str]) -> bool:
        values = [row[index] for index in numeric if index < len(row)]
        words = [cell for cell in values if not delimited.is_number(cell)]
        is_spoilt = all(
            cell.casefold() in delimited.MISSING or _SPOILT_NUMBER.fullmatch(cell) for cell in words
        )
        return len(words) < len(values) and is_spoilt and not _COMMENT.match(row[0])

    start = next(i for i, row in enumerate(rows) if len(row) == width and belongs(row))
    end = next(
        i for i in reversed(range(len(rows))) if belongs(rows[i]) or delimited.is_number(rows[i][0])
    )
    return start, end + 1


def _headings(preamble: list[str], delimiter: str | None, width: int) -> list[str]:
    """Each column's heading, from the last lines above the numbers: names, and perhaps a row of units."""
    rows = []
    for line in preamble[-2:]:
        line = line.removeprefix("#").removeprefix("//").strip(" ")
        if re.match(r"\W*[xy]\W?units?\b", line, re.IGNORECASE):
            continue
        # Where spaces separate the columns, a unit in brackets stays with its name.
        splits = [
            _cells(line, delimiter and delimiter[0]),
            _cells(line, ","),
            re.split(r"\s{2,}|\t", line),
        ]
        splits.append(re.split(r"\s+(?![(\[]|%(?!\w))", line))
        is_title = len(splits[0]) == 1 and " " in splits[0][0] and delimiter is not None
        if row := next((split for split in splits if len(split) == width), None):
            rows.append(row if not is_title or units.axis_unit(row[0]) else [""] * width)
        elif rows and len(splits[0]) < width and delimiter and delimiter[0] in line:
            rows.append(splits[0] + [""] * (width - len(splits[0])))
    return (
        [" ".join(filter(None, parts)) for parts in zip(*rows, strict=True)]
        if rows
        else [""] * width
    )


def _stated(preamble: list[str], axis: str) -> str:
    """A unit that a line such as `YUNITS %T` gives."""
    matches = (
        re.match(rf"\W*{axis}\W?units?\b[\s,;:=]*(.*)", line, re.IGNORECASE) for line in preamble
    )
    return next((match[1] for match in matches if match), "")


def _choose_columns(table: _Table, hints: Hints) -> tuple[int, list[int]]:
    sample = _sample(table.rows)
    columns = [
        i
        for i in range(len(table.headings))
        if any(delimited.is_number(row[i]) for _, row in sample)
    ]
    labelled = [i for i in columns if units.axis_unit(table.headings[i]) not in (None, "points")]
    counts = [row[columns[0]] for _, row in table.rows[:3]] in (["0", "1", "2"], ["1", "2", "3"])
    if (
        not labelled
        and counts
        and len(columns) > 2
        and not units.axis_unit(table.headings[columns[0]])
    ):
        columns = columns[1:]  # row numbers
    axis = (labelled or columns)[0]
    others = [i for i in columns if i != axis]
    listed = ", ".join(
        f"{i + 1}" + f" ({excerpt(table.headings[i], 30)})" * bool(table.headings[i])
        for i in others[:12]
    )
    if hints.column is not None:
        wanted = str(hints.column).casefold()
        if chosen := [i for i in others if wanted in (str(i + 1), table.headings[i].casefold())]:
            return axis, chosen[:1]
        raise InputError(f"has no column {hints.column!r} of values; it has {listed}")
    if len(others) == 1:
        return axis, others
    spectra = [i for i in others if _names_a_spectrum(table.headings[i])]
    if not spectra:
        commas = (
            "; or, if some commas are decimal marks, --decimal ," if table.delimiter == "," else ""
        )
        raise InputError(f"has several columns of values; {specify('column', listed)}{commas}")
    return axis, spectra


def _names_a_spectrum(heading: str) -> bool:
    return bool(
        units.value_unit(heading) or _OTHER_QUANTITY.search(heading)
    ) and not _NOT_A_SPECTRUM.search(heading)


def _column(table: _Table, index: int, table_mark: str | None, hints: Hints) -> Floats:
    own_mark = delimited.decimal_mark(row[index] for _, row in _sample(table.rows))
    mark = hints.decimal or own_mark or table_mark or delimited.usual_mark(table.delimiter)
    numbers = delimited.Numbers(mark, certain=hints.decimal is not None)
    values = np.empty(len(table.rows))
    for position, (line, row) in enumerate(table.rows):
        try:
            values[position] = numbers.read(row[index])
        except InputError as error:
            raise InputError(f"line {line}, column {index + 1}: {error}") from None
    return values


def _measurement(x: Floats, y: Floats, x_label: str, y_label: str, hints: Hints) -> Measurement:
    labelled = units.value_unit(y_label)
    if (hints.quantity or labelled) == "interferogram" or (
        not (hints.quantity or labelled) and _is_burst(x, y)
    ):
        return Interferogram(y if x[0] < x[-1] else y[::-1])
    unit = settle_values(y, labelled, hints, guess=not _OTHER_QUANTITY.search(y_label))
    return to_spectrum(x, y, _axis_unit(x, x_label, hints), unit)


def _is_burst(x: Floats, y: Floats) -> bool:
    """Numbered points, with a peak that swings both ways about their level."""
    low, high = np.array([y.min(), y.max()]) - np.median(y)
    is_numbered = x.min() in (0, 1) and bool((np.abs(np.diff(x)) == 1).all())
    return is_numbered and bool(0.1 * high < -low < 10 * high)


def _axis_unit(x: Floats, label: str, hints: Hints) -> AxisUnit:
    if re.search(r"raman|m/z|ppm|time", label, re.IGNORECASE) and not hints.axis_unit:
        raise InputError(f"its axis is {excerpt(label)}, which is not that of an infrared spectrum")
    labelled = units.axis_unit(label)
    unit = settle_axis(x, labelled, hints)
    is_wavelength = "wavelength" in label.casefold().replace(" ", "") and not labelled
    if not hints.axis_unit and (
        (is_wavelength and unit == "cm-1") or (unit == "um" and x.max() > 1000)
    ):
        span = f"{excerpt(label)} runs from {x.min():g} to {x.max():g}"
        raise InputError(f"the axis {span}; {specify('axis_unit', 'cm-1, um or nm')}")
    return unit


def write(measurements: Mapping[str, Measurement], source: Document) -> bytes:
    """CSV with a header row. Headings are the quantities, numbered where there are several."""
    x, rows = common_axis(measurements)
    kinds = [
        getattr(measurement, "quantity", "interferogram") for measurement in measurements.values()
    ]
    headings = (
        kinds
        if len(kinds) == 1
        else [f"{kind} {position}" for position, kind in enumerate(kinds, 1)]
    )
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    writer.writerow(["point" if kinds[0] == "interferogram" else "wavenumber_per_cm", *headings])
    writer.writerows(
        [f"{position:.12g}", *(f"{v:.9g}" for v in values)]
        for position, *values in zip(x, *rows, strict=True)
    )
    return output.getvalue().encode()
