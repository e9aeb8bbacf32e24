"""Cross-section files: LBLRTM's .xs and HITRAN's .xsc, which differ only in the header's columns.

A file holds one or more records, each a header line and then its values in cm² per molecule, ten
to a line.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fabtir.errors import InputError
from fabtir.formats import units
from fabtir.formats.document import MAX_TEXT_BYTES, Document, by_name, check_count
from fabtir.formats.hints import Hints
from fabtir.spectroscopy.data import Cell, CrossSection, Floats, Spectrum
from fabtir.text.decoding import NumberedLine, decode, numbered_lines

NAME = "LBLRTM or HITRAN cross-section"

_HEAD_BYTES = 4096
_MAX_HEADER_LENGTH = 200
_MAX_LINE_SHOWN = 40
# The edges of the molecule, first and last wavenumber, points, temperature, pressure and peak.
_HITRAN_EDGES = (0, 20, 30, 40, 47, 54, 60, 70)
_LBLRTM_EDGES = (0, 10, 20, 30, 40, 50, 60, 70)
_REMARK = slice(70, None)
_HITRAN_RESOLUTION = slice(70, 75)
_DECIMAL = r"(\d+(?:\.\d*)?|\.\d+)"  # old Fortran writes no zero before the point
_VALUE = r"-?\d*\.\d+[Ee][-+]\d\d"
# The same fields with any spaces between them, and then the remark.
_FREE_HEADER = re.compile(
    rf"\s*(\S+)\s+{_DECIMAL}\s+{_DECIMAL}\s+(\d+)\s+{_DECIMAL}\s+{_DECIMAL}\s+({_VALUE})(.*)"
)
_MOLECULE = re.compile("[A-Za-z]{2}|^[A-Za-z]")  # and not a number with an exponent
_NUMBER = re.compile(f"{_DECIMAL}|{_VALUE}")
_ONE_VALUE = re.compile(_VALUE)
_ROW = re.compile(rf"(?:\s*{_VALUE})+\s*")


@dataclass(frozen=True, eq=False)
class Record:
    """One cross-section, with what else its header says."""

    molecule: str
    remark: str  # the rest of the header: source, common name, broadener
    section: CrossSection
    stated_peak: float  # the greatest value, in cm² per molecule


@dataclass(frozen=True)
class _Header:
    molecule: str
    first_per_cm: float
    last_per_cm: float
    points: float
    temperature_k: float
    pressure_torr: float
    peak: float
    remark: str
    resolution_per_cm: float | None


def detect(data: bytes) -> bool:
    first_line = decode(data[:_HEAD_BYTES]).lstrip("\n").partition("\n")[0]
    return _header(first_line) is not None


def parse(data: bytes, hints: Hints) -> Document:
    records = parse_records(data)
    first = records[0]
    spectra = by_name([(_title(record), _spectrum(record.section)) for record in records])
    cell = Cell(temperature_k=first.section.temperature_k, pressure_kpa=first.section.pressure_kpa)
    metadata = {"molecule": first.molecule, "remark": first.remark, "unit": "cm2/molecule, base e"}
    return Document(NAME, spectra=spectra, cell=cell, metadata=metadata)


def parse_records(data: bytes) -> list[Record]:
    """Every record, with its header taken at its word; pressure is read as Torr."""
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB; split it")
    text = decode(data)
    lines = (line for line in numbered_lines(text) if line.text.strip())
    # Each record takes its rows from `lines`, which leaves the next header to come first.
    records = [_record(header_line, lines) for header_line in lines]
    if not records:
        raise InputError("the file is empty")
    return records


def _title(record: Record) -> str:
    section = record.section
    return f"{record.molecule} at {section.temperature_k:g} K, {section.pressure_kpa:.4g} kPa"


def _spectrum(section: CrossSection) -> Spectrum:
    return Spectrum(section.wavenumber_per_cm, section.cm2_per_molecule, "other")


def _header(line: str) -> _Header | None:
    """The header in LBLRTM's columns, else in HITRAN's, else with spaces between its fields."""
    if fields := _fixed_fields(line, _LBLRTM_EDGES):
        return _from_fields(fields, line[_REMARK])
    if fields := _fixed_fields(line, _HITRAN_EDGES):
        resolution = line[_HITRAN_RESOLUTION].strip()
        is_stated = re.fullmatch(r"\d*\.\d+", resolution)
        return _from_fields(fields, line[_REMARK], float(resolution) if is_stated else None)
    if match := _FREE_HEADER.match(line[:_MAX_HEADER_LENGTH]):
        molecule, *numbers, remark = match.groups()
        if _MOLECULE.search(molecule):
            return _from_fields([molecule, *numbers], remark)
    return None


def _fixed_fields(line: str, edges: Sequence[int]) -> list[str] | None:
    """The text between the edges, if that gives a molecule and six numbers."""
    fields = [line[start:end].strip() for start, end in pairwise(edges)]
    molecule, *numbers = fields
    _, _, points, *_ = numbers
    if molecule and points.isdecimal() and all(map(_NUMBER.fullmatch, numbers)):
        return fields
    return None


def _from_fields(fields: list[str], remark: str, resolution_per_cm: float | None = None) -> _Header:
    molecule, *numbers = fields
    first, last, points, temperature_k, torr, peak = map(float, numbers)
    return _Header(
        molecule, first, last, points, temperature_k, torr, peak, remark, resolution_per_cm
    )


def _record(line: NumberedLine, following: Iterator[NumberedLine]) -> Record:
    header = _header(line.text)
    if header is None:
        raise InputError(
            f"line {line.number} should start a record, but is no header: "
            f"{line.text[:_MAX_LINE_SHOWN]!r}; is the count wrong?"
        )
    count = check_count(header.points, f"the number of points on line {line.number}")
    if not 0 <= header.first_per_cm < header.last_per_cm < 1e6:
        raise InputError(
            f"line {line.number}: the range {header.first_per_cm:g}-{header.last_per_cm:g} cm-1 "
            "must ascend, and end below 1e6"
        )
    # The values come first, so that a false count sizes no axis.
    values = _values(following, count, line.number)
    section = CrossSection(
        wavenumber_per_cm=np.linspace(header.first_per_cm, header.last_per_cm, count),
        cm2_per_molecule=values,
        temperature_k=header.temperature_k,
        pressure_kpa=header.pressure_torr * units.KPA_PER_TORR,
        resolution_per_cm=header.resolution_per_cm or None,
    )
    return Record(header.molecule, " ".join(header.remark.split()), section, header.peak)


def _values(lines: Iterator[NumberedLine], count: int, header_line: int) -> Floats:
    """The next `count` values. Zeros may fill up the last row."""
    found: list[str] = []
    for line in lines:
        if not _ROW.fullmatch(line.text):
            raise InputError(
                f"line {line.number} is not a row of values such as 1.234E-20: "
                f"{line.text[:_MAX_LINE_SHOWN]!r}"
            )
        found += _ONE_VALUE.findall(line.text)  # a minus sign leaves no space between two values
        if len(found) >= count:
            values = np.array(found, dtype=float)
            if values[count:].any():
                raise InputError(
                    f"line {line.number}: there are more values than the {count} "
                    f"of line {header_line}"
                )
            return values[:count]
    raise InputError(
        f"cut short: line {header_line} promises {count} values, and {len(found)} follow"
    )
