"""Spectra as columns of text: CSV, OPUS's .dpt, PNNL's .txt and the like.

They are read in any dialect, and written as CSV. `columns_table` finds the table, and this module
says what its columns mean.
"""

import csv
import io
import re
from collections.abc import Mapping

import numpy as np

from fabtir.errors import InputError
from fabtir.formats import delimited, units
from fabtir.formats.axes import common_axis, kind_of, settle_axis, settle_values, to_spectrum
from fabtir.formats.columns_table import TextTable, find_dialect, find_table
from fabtir.formats.document import Document, read_text, with_measurements
from fabtir.formats.hints import SPECIFY_AXIS_UNIT, AxisUnit, Hints, specify
from fabtir.spectroscopy.data import Floats, Interferogram, Measurement
from fabtir.text.decoding import decode
from fabtir.text.wording import excerpt

NAME = "text columns"

_SNIFFED_BYTES = 2**16
_MAX_COLUMNS_LISTED = 12  # in a message
_INFRARED_END_UM = 1000

# A line such as 1000,5,0,25, where commas are both the decimal marks and the delimiter.
_COMMAS_ONLY = re.compile(r"^(\d+,\d+),(?=-?\d+(?:,\d+)?(?:[eE][+-]?\d+)?$)", re.MULTILINE)
# What headings hold.
_NOT_A_SPECTRUM = re.compile(r"err|sigma|std|dev|uncert|resid|noise", re.IGNORECASE)
_OTHER_QUANTITY = re.compile(
    r"reflect|%\s*r|kubelka|raman|absorptivity|cross.?section|^other\b", re.IGNORECASE
)
_OTHER_AXIS = re.compile(r"raman|m/z|ppm|time", re.IGNORECASE)


def detect(data: bytes) -> bool:
    text = decode(data[:_SNIFFED_BYTES])
    return "\0" not in text and find_dialect(text.split("\n")) is not None


def parse(data: bytes, hints: Hints) -> Document:
    text = read_text(data, hints)
    if hints.decimal == ",":
        text = _COMMAS_ONLY.sub(r"\1;", text)
    table = find_table(text.split("\n"))
    axis_column, value_columns = _choose_columns(table, hints)

    table_mark = delimited.decimal_mark(cell for cells in table.sample() for cell in cells)
    x = _read_column(table, axis_column, table_mark, hints)
    ys = [_read_column(table, column, table_mark, hints) for column in value_columns]
    gaps = np.flatnonzero(~np.isfinite(x))
    if gaps.size:
        raise InputError(f"line {table.rows[gaps[0]].line} has no position on the axis")

    x_label = table.headings[axis_column] or table.stated_unit("x")
    named = []
    for column, y in zip(value_columns, ys, strict=True):
        y_label = table.headings[column] or table.stated_unit("y")
        named.append((y_label, _measurement(x, y, x_label, y_label, hints)))
    metadata = {"header": "\n".join(table.preamble)} if table.preamble else {}
    return with_measurements(Document(NAME, metadata=metadata), named, hints)


def _choose_columns(table: TextTable, hints: Hints) -> tuple[int, list[int]]:
    """The column of the axis, and those of the values.

    The axis is the first column whose heading names an axis's unit, or else the first of numbers.
    """
    sample = table.sample()
    numeric = [
        column
        for column in range(len(table.headings))
        if any(delimited.is_number(cells[column]) for cells in sample)
    ]
    labelled = [
        column
        for column in numeric
        if units.axis_unit(table.headings[column]) not in (None, "points")
    ]
    if not labelled and _numbers_the_rows(table, numeric[0]) and len(numeric) > 2:
        numeric = numeric[1:]
    axis_column = labelled[0] if labelled else numeric[0]
    others = [column for column in numeric if column != axis_column]
    return axis_column, _choose_values(table, others, hints)


def _numbers_the_rows(table: TextTable, column: int) -> bool:
    first_cells = [row.cells[column] for row in table.rows[:3]]
    counts = first_cells in (["0", "1", "2"], ["1", "2", "3"])
    return counts and not units.axis_unit(table.headings[column])


def _choose_values(table: TextTable, columns: list[int], hints: Hints) -> list[int]:
    """The user's column, the only one, or else all whose headings name a spectrum."""
    if hints.column is not None:
        wanted = str(hints.column).casefold()
        for column in columns:
            if wanted in (str(column + 1), table.headings[column].casefold()):
                return [column]
        raise InputError(
            f"has no column {hints.column!r} of values; it has {_listing(table, columns)}"
        )
    if len(columns) == 1:
        return columns
    spectra = [column for column in columns if _names_a_spectrum(table.headings[column])]
    if spectra:
        return spectra
    message = f"has several columns of values; {specify('column', _listing(table, columns))}"
    if table.delimiter == ",":
        message += "; or, if some commas are decimal marks, --decimal ,"
    raise InputError(message)


def _listing(table: TextTable, columns: list[int]) -> str:
    """The columns' numbers and headings, for a message."""
    entries = []
    for column in columns[:_MAX_COLUMNS_LISTED]:
        entry = str(column + 1)
        if heading := table.headings[column]:
            entry += f" ({excerpt(heading, limit=30)})"
        entries.append(entry)
    return ", ".join(entries)


def _names_a_spectrum(heading: str) -> bool:
    if _NOT_A_SPECTRUM.search(heading):
        return False
    return bool(units.value_unit(heading) or _OTHER_QUANTITY.search(heading))


def _read_column(table: TextTable, column: int, table_mark: str | None, hints: Hints) -> Floats:
    own_mark = delimited.decimal_mark(cells[column] for cells in table.sample())
    mark = hints.decimal or own_mark or table_mark or delimited.usual_mark(table.delimiter)
    numbers = delimited.Numbers(mark, certain=hints.decimal is not None)
    values = np.empty(len(table.rows))
    for index, row in enumerate(table.rows):
        try:
            values[index] = numbers.read(row.cells[column])
        except InputError as error:
            raise InputError(f"line {row.line}, column {column + 1}: {error}") from None
    return values


def _measurement(x: Floats, y: Floats, x_label: str, y_label: str, hints: Hints) -> Measurement:
    labelled = units.value_unit(y_label)
    stated = hints.quantity or labelled
    if stated == "interferogram" or (not stated and _is_burst(x, y)):
        return Interferogram(y if x[0] < x[-1] else y[::-1])
    unit = settle_values(y, labelled, hints, guess=not _OTHER_QUANTITY.search(y_label))
    return to_spectrum(x, y, _axis_unit(x, x_label, hints), unit)


def _is_burst(x: Floats, y: Floats) -> bool:
    """Whether the points are numbered, and swing both ways about their level.

    A spectrum's bands go one way. A centre burst's two swings are within a factor of ten.
    """
    is_numbered = x.min() in (0, 1) and bool((np.abs(np.diff(x)) == 1).all())
    level = np.median(y)
    swing_up = y.max() - level
    swing_down = level - y.min()
    return is_numbered and bool(0.1 * swing_up < swing_down < 10 * swing_up)


def _axis_unit(x: Floats, label: str, hints: Hints) -> AxisUnit:
    """The axis's unit. Without a hint, a label that the numbers belie is refused."""
    if hints.axis_unit:
        return hints.axis_unit
    if _OTHER_AXIS.search(label):
        raise InputError(f"its axis is {excerpt(label)}, which is not that of an infrared spectrum")
    labelled = units.axis_unit(label)
    unit = settle_axis(x, labelled, hints)
    says_only_wavelength = not labelled and "wavelength" in label.casefold().replace(" ", "")
    is_past_infrared = unit == "um" and x.max() > _INFRARED_END_UM
    if (says_only_wavelength and unit == "cm-1") or is_past_infrared:
        raise InputError(
            f"the axis {excerpt(label)} runs from {x.min():g} to {x.max():g}; {SPECIFY_AXIS_UNIT}"
        )
    return unit


def write(measurements: Mapping[str, Measurement], source: Document) -> bytes:
    """CSV with a header row. Headings are the quantities, numbered where there are several."""
    x, columns = common_axis(measurements)
    kinds = [kind_of(measurement) for measurement in measurements.values()]
    x_heading = "point" if kinds[0] == "interferogram" else "wavenumber_per_cm"
    headings = kinds
    if len(kinds) > 1:
        headings = [f"{kind} {number}" for number, kind in enumerate(kinds, start=1)]

    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    writer.writerow([x_heading, *headings])
    for position, *values in zip(x, *columns, strict=True):
        # Nine digits keep a 32-bit float whole.
        writer.writerow([f"{position:.12g}", *(f"{value:.9g}" for value in values)])
    return output.getvalue().encode()
