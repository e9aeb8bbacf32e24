"""JCAMP-DX infrared spectra and interferograms, read and written."""

import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime

import numpy as np

from fabtir.errors import InputError
from fabtir.formats import jcamp_blocks, settings, units
from fabtir.formats.axes import axis_and_values, is_even, settle_axis, settle_values, to_spectrum
from fabtir.formats.document import Document, check_count, read_text, with_measurements
from fabtir.formats.hints import Hints
from fabtir.formats.jcamp_blocks import Block
from fabtir.spectroscopy.data import Cell, Interferogram, Measurement, Optics
from fabtir.text.decoding import decode
from fabtir.text.wording import excerpt

NAME = "JCAMP-DX"

_INFRARED = re.compile(r"INFRA|\b(FT|N|M)?IR\b|INTERFEROGRAM|^$", re.IGNORECASE)
_Y_UNITS = {
    "absorbance": "ABSORBANCE",
    "transmittance": "TRANSMITTANCE",
    "single_beam": "SINGLE BEAM",
}
_LINE_WIDTH = 80
# What describes the table, and so is not copied from the source of a conversion.
_STRUCTURAL = re.compile(
    r"(FIRST|LAST|MIN|MAX|DELTA)[XY]?|[XY]?(FACTOR|UNITS)|VAR.*|(END)?NTUPLES|BLOCK.*|DATA(TYPE|CLASS)"
    r"|TITLE|JCAMPDX|NPOINTS|SYMBOL|PAGE|LONGDATE|\$FABTIR"
)


def detect(data: bytes) -> bool:
    labels = r"^[^\S\n]*## *(JCAMP|DATA.?TYPE *=|XY.?DATA *=|TITLE *=.*\n+[^\S\n]*##)"
    return bool(re.search(labels, decode(data[:8192]), re.IGNORECASE | re.MULTILINE))


def parse(data: bytes, hints: Hints) -> Document:
    blocks = jcamp_blocks.split(read_text(data, hints))
    infrared = [block for block in blocks if _INFRARED.search(block.labels.get("DATATYPE", ""))]
    usable = [block for block in infrared if block.form.startswith("XY")]
    if not usable:
        kinds = [block.labels.get("DATATYPE", "") for block in blocks if block.form] or [""]
        if any(block.form for block in infrared):
            raise InputError("holds a peak table, not a spectrum")
        raise InputError(
            f"holds {excerpt(kinds[0])}, not an infrared spectrum"
            if kinds[0]
            else "has no data table"
        )
    check_count(
        sum(abs(block.number("NPOINTS")) for block in usable), "##NPOINTS, over all blocks,"
    )
    labels = blocks[0].labels | usable[0].labels
    own = settings.load(labels)
    named = [(block.labels.get("TITLE", ""), _measurement(block, hints)) for block in usable]
    # Absorptivities are no scans, and NIST's give their pressure in the wrong unit.
    is_scan = getattr(named[0][1], "quantity", None) != "other"
    cell = own.cell if own else _cell(labels) if is_scan else Cell()
    return with_measurements(
        Document(NAME, cell=cell, acquired_at=_clock(labels), metadata=labels), named
    )


def _measurement(block: Block, hints: Hints) -> Measurement:
    x, y = block.points()
    own = settings.load(block.labels)
    optics = own.optics if own else Optics()
    x_label, y_label = block.labels.get("XUNITS", ""), block.labels.get("YUNITS", "")
    if (
        hints.quantity == "interferogram"
        or "INTERFEROGRAM" in block.labels.get("DATATYPE", "").upper()
    ):
        return Interferogram(y, optics)
    axis_unit = units.axis_unit(x_label)
    if x_label and not (axis_unit or hints.axis_unit):
        raise InputError(
            f"##XUNITS is {excerpt(x_label)}, not wavenumbers, micrometres or nanometres"
        )
    unit = units.value_unit(y_label)
    if unit != "transmittance" or not own:
        unit = settle_values(y, unit, hints, guess=not y_label)
    return to_spectrum(x, y, settle_axis(x, axis_unit, hints), unit, optics)


def _cell(labels: Mapping[str, str]) -> Cell:
    def quantity(label: str, convert: Callable[[float, str], float | None]) -> float | None:
        match = re.fullmatch(r"(-?\d{1,6}(?:[.,]\d{1,12})?) *(\D+)", labels.get(label, ""))
        value = convert(float(match[1].replace(",", ".")), match[2]) if match else None
        return value if value and value > 0 else None

    return Cell(
        quantity("PATHLENGTH", units.metres),
        quantity("TEMPERATURE", units.kelvin),
        quantity("PRESSURE", units.kilopascals),
    )


def _clock(labels: Mapping[str, str]) -> datetime | None:
    # ##DATE is no use: programs write its two-digit parts in any order.
    stamp = labels.get("LONGDATE", "")
    if ":" not in stamp:
        stamp += " " + labels.get("TIME", "?")
    try:
        return datetime.fromisoformat(stamp.replace("/", "-"))
    except ValueError:
        return None


def write(measurements: Mapping[str, Measurement], source: Document) -> bytes:
    """Uncompressed, since every reader takes that form. Several measurements become linked blocks."""
    lines = []
    if len(measurements) > 1:
        lines += [
            "##TITLE=linked spectra",
            "##JCAMP-DX=5.01",
            "##DATA TYPE=LINK",
            f"##BLOCKS={len(measurements)}",
        ]
    for position, (name, measurement) in enumerate(measurements.items(), start=1):
        header = _header(name, measurement, source) | (
            {"BLOCK_ID": str(position)} if len(measurements) > 1 else {}
        )
        lines += [line for label, value in header.items() for line in _record(label, value)]
        lines += [*_table(measurement), "##END="]
    if len(measurements) > 1:
        lines.append("##END=")
    return ("\r\n".join(lines) + "\r\n").encode("ascii", errors="replace")


def _header(name: str, measurement: Measurement, source: Document) -> dict[str, str]:
    inherited = source.metadata if source.format == NAME else {}
    if isinstance(measurement, Interferogram):
        kind, x_unit, y_unit = "INFRARED INTERFEROGRAM", "POINTS", "ARBITRARY UNITS"
    else:
        kind, x_unit = "INFRARED SPECTRUM", "1/CM"
        stored = inherited.get("YUNITS", "")
        y_unit = (
            _Y_UNITS.get(measurement.quantity)
            or (not units.value_unit(stored) and stored)
            or "ARBITRARY UNITS"
        )
    header = {
        "TITLE": name,
        "JCAMP-DX": "5.01",
        "DATA TYPE": kind,
        "ORIGIN": f"{source.format} file",
        "OWNER": "",
    }
    header |= {
        label: value for label, value in inherited.items() if not _STRUCTURAL.fullmatch(label)
    }
    if source.acquired_at:
        header["LONGDATE"] = source.acquired_at.strftime("%Y/%m/%d %H:%M:%S.%f%z")
    return header | {
        settings.KEY: settings.dump(measurement.optics, source.cell),
        "XUNITS": x_unit,
        "YUNITS": y_unit,
    }


def _record(label: str, value: str) -> list[str]:
    # A user's text must not start a record or a comment of its own.
    safe = re.sub(
        r"([#$])(?=\1)", r"\1 ", re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", value))
    )
    return textwrap.wrap(
        f"##{label}={safe}", _LINE_WIDTH, break_long_words=False, break_on_hyphens=False
    )


def _table(measurement: Measurement) -> Iterator[str]:
    x, y = axis_and_values(measurement)
    values = [f"{value:.9G}" if np.isfinite(value) else "?" for value in y]
    yield from ("##XFACTOR=1", "##YFACTOR=1", f"##FIRSTX={x[0]:.12G}", f"##LASTX={x[-1]:.12G}")
    yield from (f"##NPOINTS={len(x)}", f"##FIRSTY={values[0]}")
    if is_even(x):
        yield from (f"##DELTAX={(x[-1] - x[0]) / (len(x) - 1):.12G}", "##XYDATA=(X++(Y..Y))")
        yield from (f"{x[i]:.10G} {' '.join(values[i : i + 4])}" for i in range(0, len(x), 4))
    else:
        yield "##XYPOINTS=(XY..XY)"
        yield from (f"{position:.12G}, {value}" for position, value in zip(x, values, strict=True))
