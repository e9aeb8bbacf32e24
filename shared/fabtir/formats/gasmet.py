"""Gasmet .spe absorbance spectra. The layout was decoded by inspection of one portable analyser's files."""

from datetime import datetime

import numpy as np

from fabtir.errors import InputError
from fabtir.formats import binary
from fabtir.formats.axes import to_spectrum
from fabtir.formats.document import Document, check_count
from fabtir.formats.hints import Hints
from fabtir.spectroscopy.data import Cell

NAME = "Gasmet SPE"

_MARKER = b"GASMET Spectrum Data File"
_SEARCHED_BYTES = 4096
# Offsets from the marker, which follows a text of any length.
_CLOCK, _AXIS, _PATH, _CELL, _VALUES = 84, 92, 162, 180, 432
_TRAILER_BYTES = 12


def detect(data: bytes) -> bool:
    return _MARKER + b"\0" in data[:_SEARCHED_BYTES]


def parse(data: bytes, hints: Hints) -> Document:
    start = data.index(_MARKER + b"\0")
    first, last, step, count = binary.unpack("<3dH", data, start + _AXIS, "the header")
    check_count(count, "the number of points")
    # The step is stored rounded, so the axis comes from its ends.
    if not abs(last - first - step * (count - 1)) < abs(step):
        raise InputError(
            f"corrupt or of an unknown layout: {count} points {step:g} apart do not span {first:g}-{last:g}"
        )
    values = binary.array("<f8", count, data, start + _VALUES, "the spectrum")
    binary.require(data, start + _VALUES + 8 * count, _TRAILER_BYTES, "the trailer")
    spectrum = to_spectrum(np.linspace(first, last, count), values, "cm-1", "absorbance")
    (path_cm,) = binary.unpack("<d", data, start + _PATH, "the header")
    return Document(
        NAME,
        scans=(spectrum,),
        spectra={"absorbance": spectrum},
        cell=_cell(data, start),
        acquired_at=_clock(data, start),
        metadata={
            "software": binary.string(data[:start]).partition("\n")[0],
            "path in cm (inferred)": f"{path_cm:g}",
        },
    )


def _clock(data: bytes, start: int) -> datetime | None:
    second, minute, hour, day, month, year = binary.unpack(
        "<3Bx2BH", data, start + _CLOCK, "the header"
    )
    try:
        return datetime(year, month, day, hour, minute, second)  # noqa: DTZ001 (the analyser's clock has no zone)
    except ValueError:
        return None


def _cell(data: bytes, start: int) -> Cell:
    # Both equal the vendor's results table. Nothing confirms the path, so that is left to the method.
    celsius, millibar = binary.unpack("<2h", data, start + _CELL, "the header")
    if not (0 < celsius <= 250 and 500 <= millibar <= 1500):
        return Cell()
    return Cell(temperature_k=celsius + 273.15, pressure_kpa=millibar / 10)
