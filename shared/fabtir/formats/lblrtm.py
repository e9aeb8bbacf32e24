"""Cross-section files: LBLRTM's .xs and HITRAN's .xsc, which differ only in the columns of the header.

A file holds one or more records, each a header line and then its values in cm² per molecule, ten to a line.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fabtir.errors import InputError
from fabtir.formats.document import MAX_TEXT_BYTES, Document, by_name, check_count
from fabtir.formats.hints import Hints
from fabtir.spectroscopy.data import Cell, CrossSection, Floats, Spectrum
from fabtir.text.decoding import decode

NAME = "LBLRTM or HITRAN cross-section"

KPA_PER_TORR = 101.325 / 760
_HEAD_BYTES = 4096
# Where the molecule, first and last wavenumber, points, temperature, pressure and largest value end.
_HITRAN_COLUMNS = (20, 30, 40, 47, 54, 60, 70)
_LBLRTM_COLUMNS = (10, 20, 30, 40, 50, 60, 70)
_DECIMAL = r"(\d+(?:\.\d*)?)"
_VALUE = r"-?\d*\.\d+[Ee][-+]\d\d"
_FREE_HEADER = re.compile(
    rf"\s*(\S+)\s+{_DECIMAL}\s+{_DECIMAL}\s+(\d+)\s+{_DECIMAL}\s+{_DECIMAL}\s+({_VALUE})(.*)"
)
_ROW = re.compile(rf"(?:\s*{_VALUE})+\s*")


@dataclass(frozen=True, eq=False)
class Record:
    molecule: str
    remark: str  # the rest of the header: source, common name, broadener
    section: CrossSection
    stated_peak: float


@dataclass(frozen=True)
class _Header:
    molecule: str
    numbers: tuple[float, ...]
    remark: str
    resolution_per_cm: float | None = None


def detect(data: bytes) -> bool:
    head = decode(data[:_HEAD_BYTES]).lstrip("\n").split("\n")
    return _header(head[0]) is not None


def parse(data: bytes, hints: Hints) -> Document:
    records = parse_records(data)
    first = records[0]
    spectra = by_name([(_title(record), _spectrum(record.section)) for record in records])
    return Document(
        NAME,
        spectra=spectra,
        cell=Cell(
            temperature_k=first.section.temperature_k, pressure_kpa=first.section.pressure_kpa
        ),
        metadata={
            "molecule": first.molecule,
            "remark": first.remark,
            "unit": "cm2/molecule, base e",
        },
    )


def parse_records(data: bytes) -> list[Record]:
    """Every record, with its header taken at its word; pressure is read as Torr."""
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB; split it")
    text = decode(data).rstrip("\x1a")
    lines = (
        (number, line) for number, line in enumerate(text.split("\n"), start=1) if line.strip()
    )
    records = [_record(number, line, lines) for number, line in lines]
    if not records:
        raise InputError("the file is empty")
    return records


def _title(record: Record) -> str:
    return f"{record.molecule} at {record.section.temperature_k:g} K, {record.section.pressure_kpa:.4g} kPa"


def _spectrum(section: CrossSection) -> Spectrum:
    return Spectrum(section.wavenumber_per_cm, section.cm2_per_molecule, "other")


def _header(line: str) -> _Header | None:
    for ends in (_LBLRTM_COLUMNS, _HITRAN_COLUMNS):  # a header that fits both is the first kind
        molecule, *cells = (
            line[start:end].strip() for start, end in zip((0, *ends), ends, strict=False)
        )
        if (
            molecule
            and cells[2].isdecimal()
            and all(re.fullmatch(f"{_DECIMAL}|{_VALUE}", cell) for cell in cells)
        ):
            resolution = line[70:75].strip()
            stated = ends is _HITRAN_COLUMNS and re.fullmatch(r"\d*\.\d+", resolution)
            return _Header(
                molecule, tuple(map(float, cells)), line[70:], float(resolution) if stated else None
            )
    if (free := _FREE_HEADER.match(line[:200])) and re.search("[A-Za-z]{2}|^[A-Za-z]", free[1]):
        return _Header(free[1], tuple(map(float, free.groups()[1:7])), free[8])
    return None


def _record(number: int, line: str, lines: Iterator[tuple[int, str]]) -> Record:
    header = _header(line)
    if header is None:
        raise InputError(
            f"line {number} should start a record, but is no header: {line[:40]!r}; is the count wrong?"
        )
    first, last, points, temperature_k, torr, peak = header.numbers
    count = check_count(points, f"the number of points on line {number}")
    if not 0 <= first < last < 1e6:
        raise InputError(
            f"line {number}: the range {first:g}-{last:g} cm-1 must ascend, and end below 1e6"
        )
    values = _values(lines, count, number)
    section = CrossSection(
        np.linspace(first, last, count),
        values,
        temperature_k,
        torr * KPA_PER_TORR,
        header.resolution_per_cm or None,
    )
    return Record(header.molecule, " ".join(header.remark.split()), section, peak)


def _values(lines: Iterator[tuple[int, str]], count: int, header_line: int) -> Floats:
    found: list[str] = []
    value = re.compile(_VALUE)
    for number, line in lines:
        if not _ROW.fullmatch(line):
            raise InputError(
                f"line {number} is not a row of values such as 1.234E-20: {line[:40]!r}"
            )
        found += value.findall(line)  # a minus sign leaves no space between two values
        if len(found) >= count:
            values = np.array(found, dtype=float)
            if values[count:].any():
                raise InputError(
                    f"line {number}: there are more values than the {count} of line {header_line}"
                )
            return values[:count]
    raise InputError(
        f"cut short: line {header_line} promises {count} values, and {len(found)} follow"
    )
