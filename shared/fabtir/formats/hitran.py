"""HITRAN line lists: the 160-character records (.par, HAPI's .data), or ten fields as CSV."""

import re
from collections import Counter
from itertools import dropwhile
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fabtir.errors import InputError
from fabtir.formats.document import Document
from fabtir.formats.hints import Hints
from fabtir.spectroscopy.data import Floats, LineList, Spectrum
from fabtir.text.decoding import NumberedLine, decode, numbered_lines

NAME = "HITRAN line list"

MAX_LINES = 500_000  # bounds the time and memory that one gas takes
_HEAD_BYTES = 4096
_RECORD_LENGTH = 160
_MAX_HEADING_LENGTH = 200
_DOUBLED_RUN = 40  # a few lines in a row have equal twins by symmetry; this many do not
_ISOTOPOLOGUES = {"0": "10", "A": "11", "B": "12"}  # the field has one character


class _Field(NamedTuple):
    """One of a record's first ten fields. Its bounds are wide, to catch columns that slipped."""

    name: str
    characters: slice
    least: float
    greatest: float
    is_whole: bool = False


_FIELDS = (
    _Field("molecule number", slice(0, 2), 1, 99, is_whole=True),
    _Field("isotopologue number", slice(2, 3), 1, 20, is_whole=True),
    _Field("wavenumber", slice(3, 15), 1e-7, 1e6),
    _Field("intensity", slice(15, 25), 0, 1e-15),
    _Field("Einstein A", slice(25, 35), 0, 1e12),
    _Field("air width", slice(35, 40), 0, 2),
    _Field("self width", slice(40, 45), 0, 5),
    _Field("lower-state energy", slice(45, 55), -2, 1e6),
    _Field("width exponent", slice(55, 59), -2, 3),
    _Field("pressure shift", slice(59, 67), -1, 1),
)
_FIELDS_LENGTH = _FIELDS[-1].characters.stop
_ISOTOPOLOGUE_FIELD = 1
_INTENSITY_FIELD = 3

# A record's molecule, isotopologue, wavenumber and intensity.
_PAR_START = re.compile(r"[ \d]?\d[\dAB][ \d]{5}\.\d{6} ?\d\.\d{3}[Ee][-\d]\d\d")
_PAR_POSITION = re.compile(r"\d\.\d{6}")
_INTENSITY = re.compile(r"\d[Ee]-[1-9]\d")
_COLUMN_NAMES = re.compile(
    r"\W*mol\w*\W+\w*iso\w*\W+nu\W+s\w*\W+a\W+\w*air\W+\w*self\W+elow\w*\W+n_?air\W+delta", re.I
)


def detect(data: bytes) -> bool:
    rows = _rows(decode(data[:_HEAD_BYTES]))
    if not rows:
        return False
    first = rows[0].text
    return bool(_PAR_START.match(first)) or _is_csv(first)


def parse(data: bytes, hints: Hints) -> Document:
    """The lines as a stick spectrum of their intensities, added up where positions coincide."""
    lines = parse_lines(data)
    positions, position_of_line = np.unique(lines.wavenumber_per_cm, return_inverse=True)
    intensities = np.bincount(position_of_line, lines.intensity_cm_per_molecule).astype(float)
    sticks = Spectrum(positions, intensities, "other")
    metadata = {
        "HITRAN molecule": ", ".join(map(str, np.unique(lines.molecule))),
        "lines": str(lines.wavenumber_per_cm.size),
        "unit": "cm/molecule at 296 K",
    }
    return Document(NAME, spectra={"line intensity": sticks}, metadata=metadata)


def parse_lines(data: bytes) -> LineList:
    """The lines in the file's order. A self width of zero is unknown, and takes the air width."""
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_LINES:
        raise InputError(
            f"has more than the limit of {MAX_LINES:,} lines; keep only the range that you analyse"
        )
    rows = _rows(decode(data))
    if not rows:
        raise InputError("has no lines")
    table = _numbers(rows)
    _check_bounds(table, rows)
    # The copy makes each field contiguous.
    by_name = {field.name: values for field, values in zip(_FIELDS, table.T.copy(), strict=True)}
    _refuse_repeats(by_name["wavenumber"], rows)
    air_width = by_name["air width"]
    self_width = by_name["self width"]
    return LineList(
        molecule=by_name["molecule number"].astype(int),
        isotopologue=by_name["isotopologue number"].astype(int),
        wavenumber_per_cm=by_name["wavenumber"],
        intensity_cm_per_molecule=by_name["intensity"],
        air_width_per_cm=air_width,
        self_width_per_cm=np.where(self_width > 0, self_width, air_width),
        lower_energy_per_cm=by_name["lower-state energy"],
        width_exponent=by_name["width exponent"],
        air_shift_per_cm=by_name["pressure shift"],
    )


def _rows(text: str) -> list[NumberedLine]:
    """The file's lines, without blank ones, comments, and the headings at its top."""
    lines = numbered_lines(text.replace('"', "").rstrip("\x1a"))
    rows = (line for line in lines if line.text.strip(" \t,;") and not line.text.startswith("#"))
    return list(dropwhile(lambda row: _is_heading(row.text), rows))


def _is_heading(row: str) -> bool:
    """Whether a row is a title, or the names of the columns in HITRAN's order."""
    is_title = (
        len(row) < _RECORD_LENGTH
        and len(_cells(row)) < 3
        and not _INTENSITY.search(row)
        and not _PAR_POSITION.search(row)
    )
    return is_title or bool(_COLUMN_NAMES.match(row[:_MAX_HEADING_LENGTH]))


def _cells(row: str) -> list[str]:
    row = row.strip(" \t,;")
    if ";" in row or "\t" in row:  # then any comma is a decimal mark
        return re.split("[;\t]", row.replace(",", "."))
    return row.split(",")


def _is_csv(row: str) -> bool:
    cells = [cell.strip() for cell in _cells(row)]
    if len(cells) != len(_FIELDS):
        return False
    starts_with_ids = all(re.fullmatch(r"\d\d?(\.0*)?", cell) for cell in cells[:2])
    return starts_with_ids and bool(_INTENSITY.search(cells[_INTENSITY_FIELD]))


def _numbers(rows: list[NumberedLine]) -> Floats:
    """A row for each line and a column for each field. The first line decides the form."""
    split = _par_fields if _PAR_START.match(rows[0].text) else _csv_fields
    table = np.empty((len(rows), len(_FIELDS)))
    for index, row in enumerate(rows):
        try:
            table[index] = tuple(map(float, split(row.text)))
        except ValueError:
            shown = row.text[:_FIELDS_LENGTH]
            raise InputError(f"line {row.number} is not a whole HITRAN record: {shown!r}") from None
    return table


def _par_fields(row: str) -> list[str]:
    # An editor may have trimmed the space before a one-digit molecule. The wavenumber then ends,
    # and has its point, one character early.
    is_trimmed = row[14:15] == " " or row[7:8] == "."
    if is_trimmed:
        row = " " + row
    if len(row) < _FIELDS_LENGTH:
        raise ValueError
    fields = [row[field.characters] for field in _FIELDS]
    isotopologue = fields[_ISOTOPOLOGUE_FIELD]
    fields[_ISOTOPOLOGUE_FIELD] = _ISOTOPOLOGUES.get(isotopologue, isotopologue)
    intensity = fields[_INTENSITY_FIELD]
    if "E" not in intensity.upper():  # Fortran drops the E from a three-digit exponent
        fields[_INTENSITY_FIELD] = intensity.replace("-", "E-")
    return fields


def _csv_fields(row: str) -> list[str]:
    fields = _cells(row)
    if len(fields) != len(_FIELDS):
        raise ValueError
    isotopologue = fields[_ISOTOPOLOGUE_FIELD]
    fields[_ISOTOPOLOGUE_FIELD] = _ISOTOPOLOGUES.get(isotopologue.strip(), isotopologue)
    return fields


def _check_bounds(table: Floats, rows: list[NumberedLine]) -> None:
    for values, field in zip(table.T, _FIELDS, strict=True):
        good = (field.least <= values) & (values <= field.greatest)
        if field.is_whole:
            good &= values == np.round(values)
        if not good.all():
            first_bad = int(np.argmin(good))
            raise InputError(
                f"line {rows[first_bad].number}: the {field.name} is {values[first_bad]:g}; "
                f"it must be from {field.least} to {field.greatest}"
            )


def _refuse_repeats(wavenumber_per_cm: Floats, rows: list[NumberedLine]) -> None:
    """Refuse a list in which a range of lines comes twice, as when two downloads overlap."""
    counts = Counter(row.text for row in rows)
    order = np.argsort(wavenumber_per_cm, kind="stable")
    is_repeated = np.array([counts[row.text] > 1 for row in rows])[order]
    run_length = min(_DOUBLED_RUN, is_repeated.size)
    starts_a_run = sliding_window_view(is_repeated, run_length).all(axis=1)
    if starts_a_run.any():
        start_per_cm = wavenumber_per_cm[order[np.argmax(starts_a_run)]]
        raise InputError(
            f"lists its lines twice from {start_per_cm:.2f} cm-1 on, "
            "which would halve the concentration; remove the repeats"
        )
