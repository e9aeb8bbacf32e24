"""HITRAN line lists: the 160-character records (.par, and HAPI's .data), and their first ten fields as CSV."""

import re
from collections import Counter
from itertools import dropwhile, pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fabtir.errors import InputError
from fabtir.formats.document import Document
from fabtir.formats.hints import Hints
from fabtir.spectroscopy.data import Floats, LineList, Spectrum
from fabtir.text.decoding import decode

NAME = "HITRAN line list"

MAX_LINES = 500_000
_HEAD_BYTES = 4096
_DOUBLED_RUN = 40  # a few lines in a row have equal twins by symmetry; this many do not
_EDGES = (0, 2, 3, 15, 25, 35, 40, 45, 55, 59, 67)
_ISOTOPOLOGUES = {"0": "10", "A": "11", "B": "12"}  # the field has one character
# Name, least and greatest value. They are wide, and catch columns that have slipped.
_FIELDS = (
    ("molecule number", 1, 99),
    ("isotopologue number", 1, 20),
    ("wavenumber", 1e-7, 1e6),
    ("intensity", 0, 1e-15),
    ("Einstein A", 0, 1e12),
    ("air width", 0, 2),
    ("self width", 0, 5),
    ("lower-state energy", -2, 1e6),
    ("width exponent", -2, 3),
    ("pressure shift", -1, 1),
)
_PAR_START = re.compile(r"[ \d]?\d[\dAB][ \d]{5}\.\d{6} ?\d\.\d{3}[Ee][-\d]\d\d")
_PAR_POSITION = re.compile(r"\d\.\d{6}")
_INTENSITY = re.compile(r"\d[Ee]-[1-9]\d")
_COLUMN_NAMES = re.compile(
    r"\W*mol\w*\W+\w*iso\w*\W+nu\W+s\w*\W+a\W+\w*air\W+\w*self\W+elow\w*\W+n_?air\W+delta", re.I
)


def detect(data: bytes) -> bool:
    rows = _rows(decode(data[:_HEAD_BYTES]))
    return bool(rows and (_PAR_START.match(rows[0][1]) or _is_csv(rows[0][1])))


def parse(data: bytes, hints: Hints) -> Document:
    """The lines as a stick spectrum: intensity at 296 K in cm per molecule, added up where positions coincide."""
    lines = parse_lines(data)
    positions, index = np.unique(lines.wavenumber_per_cm, return_inverse=True)
    sticks = Spectrum(
        positions, np.bincount(index, lines.intensity_cm_per_molecule).astype(float), "other"
    )
    molecules = ", ".join(map(str, np.unique(lines.molecule)))
    metadata = {
        "HITRAN molecule": molecules,
        "lines": str(index.size),
        "unit": "cm/molecule at 296 K",
    }
    return Document(NAME, spectra={"line intensity": sticks}, metadata=metadata)


def parse_lines(data: bytes) -> LineList:
    """The lines in the file's order. A self width that is given as zero is unknown, and takes the air width."""
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_LINES:
        raise InputError(
            f"has more than the limit of {MAX_LINES:,} lines; keep only the range that you analyse"
        )
    rows = _rows(decode(data))
    if not rows:
        raise InputError("has no lines")
    split = _par_fields if _PAR_START.match(rows[0][1]) else _csv_fields
    table = np.empty((len(rows), len(_FIELDS)))
    for position, (number, row) in enumerate(rows):
        try:
            table[position] = tuple(map(float, split(row)))
        except ValueError:
            raise InputError(f"line {number} is not a whole HITRAN record: {row[:67]!r}") from None
    _check(table, rows)
    _refuse_repeats(table[:, 2], rows)
    molecule, isotopologue, wavenumber, intensity, _, air, own, energy, exponent, shift = (
        table.T.copy()
    )
    own = np.where(own > 0, own, air)
    return LineList(
        molecule.astype(int),
        isotopologue.astype(int),
        wavenumber,
        intensity,
        air,
        own,
        energy,
        exponent,
        shift,
    )


def _rows(text: str) -> list[tuple[int, str]]:
    numbered = enumerate(text.replace('"', "").rstrip("\x1a").split("\n"), start=1)
    rows = [
        (number, row) for number, row in numbered if row.strip(" \t,;") and not row.startswith("#")
    ]
    return list(dropwhile(lambda numbered: _is_heading(numbered[1]), rows))


def _is_heading(row: str) -> bool:
    """A title, or the names of the columns in HITRAN's order."""
    is_title = (
        len(row) < 160
        and len(_cells(row)) < 3
        and not _INTENSITY.search(row)
        and not _PAR_POSITION.search(row)
    )
    return is_title or bool(_COLUMN_NAMES.match(row[:200]))


def _cells(row: str) -> list[str]:
    row = row.strip(" \t,;")
    return re.split("[;\t]", row.replace(",", ".")) if ";" in row or "\t" in row else row.split(",")


def _is_csv(row: str) -> bool:
    cells = [cell.strip() for cell in _cells(row)]
    numbered = all(re.fullmatch(r"\d\d?(\.0*)?", cell) for cell in cells[:2])
    return len(cells) == len(_FIELDS) and numbered and bool(_INTENSITY.search(cells[3]))


def _par_fields(row: str) -> list[str]:
    if (
        row[14:15] == " " or row[7:8] == "."
    ):  # an editor has trimmed the space before a one-digit molecule
        row = " " + row
    if len(row) < _EDGES[-1]:
        raise ValueError
    fields = [row[start:end] for start, end in pairwise(_EDGES)]
    fields[1] = _ISOTOPOLOGUES.get(fields[1], fields[1])
    if "E" not in fields[3].upper():
        fields[3] = fields[3].replace("-", "E-")  # Fortran drops the E from a three-digit exponent
    return fields


def _csv_fields(row: str) -> list[str]:
    fields = _cells(row)
    if len(fields) != len(_FIELDS):
        raise ValueError
    fields[1] = _ISOTOPOLOGUES.get(fields[1].strip(), fields[1])
    return fields


def _check(table: Floats, rows: list[tuple[int, str]]) -> None:
    for column, (name, least, greatest) in zip(table.T, _FIELDS, strict=True):
        good = (least <= column) & (column <= greatest)
        if name.endswith("number") and name != "wavenumber":
            good &= column == np.round(column)
        if not good.all():
            at = int(np.argmin(good))
            raise InputError(
                f"line {rows[at][0]}: the {name} is {column[at]:g}; it must be from {least} to {greatest}"
            )


def _refuse_repeats(wavenumber_per_cm: Floats, rows: list[tuple[int, str]]) -> None:
    counts = Counter(row for _, row in rows)
    order = np.argsort(wavenumber_per_cm, kind="stable")
    repeated = np.array([counts[row] > 1 for _, row in rows])[order]
    runs = sliding_window_view(repeated, min(_DOUBLED_RUN, repeated.size)).all(axis=1)
    if runs.any():
        raise InputError(
            f"lists its lines twice from {wavenumber_per_cm[order[np.argmax(runs)]]:.2f} cm-1 on, "
            "which would halve the concentration; remove the repeats"
        )
