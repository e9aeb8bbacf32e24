"""Gasmet .spe absorbance spectra. The layout is inferred from one portable analyser's files."""

from datetime import datetime
from typing import NamedTuple

import numpy as np

from fabtir.errors import InputError
from fabtir.formats import binary, units
from fabtir.formats.axes import to_spectrum
from fabtir.formats.document import Document, check_count
from fabtir.formats.hints import Hints
from fabtir.spectroscopy.data import Cell

NAME = "Gasmet SPE"

# It follows a text of any length, which names the software.
_MARKER = b"GASMET Spectrum Data File\0"
_SEARCHED_BYTES = 4096

# Offsets from the marker.
_CLOCK_OFFSET = 84
_AXIS_OFFSET = 92
_PATH_OFFSET = 162
_CELL_OFFSET = 180
_VALUES_OFFSET = 432
_TRAILER_BYTES = 12


class _Axis(NamedTuple):
    """The header's account of the axis, in cm-1."""

    first: float
    last: float
    step: float
    points: int


def detect(data: bytes) -> bool:
    return _MARKER in data[:_SEARCHED_BYTES]


def parse(data: bytes, hints: Hints) -> Document:
    start = data.index(_MARKER)
    axis = _axis(data, start)
    values = binary.array("<f8", axis.points, data, start + _VALUES_OFFSET, "the spectrum")
    binary.require(data, start + _VALUES_OFFSET + values.nbytes, _TRAILER_BYTES, "the trailer")
    # The step is stored rounded, so the axis comes from its ends.
    wavenumber_per_cm = np.linspace(axis.first, axis.last, axis.points)
    spectrum = to_spectrum(wavenumber_per_cm, values, "cm-1", "absorbance")
    (path_cm,) = binary.unpack("<d", data, start + _PATH_OFFSET, "the header")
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


def _axis(data: bytes, start: int) -> _Axis:
    axis = _Axis(*binary.unpack("<3dH", data, start + _AXIS_OFFSET, "the header"))
    check_count(axis.points, "the number of points")
    misfit = axis.last - axis.first - axis.step * (axis.points - 1)
    if not abs(misfit) < abs(axis.step):  # also true of NaN
        raise InputError(
            f"corrupt or of an unknown layout: {axis.points} points {axis.step:g} apart "
            f"do not span {axis.first:g}-{axis.last:g}"
        )
    return axis


def _clock(data: bytes, start: int) -> datetime | None:
    """The time by the analyser's clock, which has no zone."""
    fields = binary.unpack("<3Bx2BH", data, start + _CLOCK_OFFSET, "the header")
    second, minute, hour, day, month, year = fields
    return binary.local_time(year, month, day, hour, minute, second)


def _cell(data: bytes, start: int) -> Cell:
    """The temperature and pressure, if they are plausible.

    Both equal the vendor's results table. Nothing confirms the path, so that is left to the method.
    """
    celsius, millibar = binary.unpack("<2h", data, start + _CELL_OFFSET, "the header")
    is_plausible = 0 < celsius <= 250 and 500 <= millibar <= 1500
    if not is_plausible:
        return Cell()
    return Cell(temperature_k=celsius + units.ZERO_CELSIUS_K, pressure_kpa=millibar / 10)
