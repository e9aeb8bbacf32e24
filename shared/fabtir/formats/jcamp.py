"""JCAMP-DX infrared spectra and interferograms, read and written."""

import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime

import numpy as np

from fabtir.errors import InputError
from fabtir.formats import jcamp_blocks, settings, units
from fabtir.formats.axes import (
    axis_and_values,
    is_even,
    kind_of,
    settle_axis,
    settle_values,
    to_spectrum,
)
from fabtir.formats.columns_table import find_dialect
from fabtir.formats.document import (
    Document,
    check_count,
    read_text,
    times_of,
    with_measurements,
    with_times,
)
from fabtir.formats.hints import Hints
from fabtir.formats.jcamp_blocks import Block
from fabtir.spectroscopy.data import Cell, Interferogram, Measurement, Optics
from fabtir.text.decoding import decode
from fabtir.text.wording import excerpt

NAME = "JCAMP-DX"

_SNIFFED_BYTES = 8192
# A label that only this format has, or a title with another label after it.
_TELLING_LABEL = re.compile(
    r"^[^\S\n]*## *(JCAMP|DATA.?TYPE *=|XY.?DATA *=|TITLE *=.*\n+[^\S\n]*##)",
    re.IGNORECASE | re.MULTILINE,
)
_OWN_LABEL = re.compile(r"## *(JCAMP|N.?POINTS|XY.?(DATA|POINTS)|PEAK|NTUPLES)", re.IGNORECASE)
# Of ##DATA TYPE. A block that has none is taken as infrared.
_INFRARED = re.compile(r"INFRA|\b(FT|N|M)?IR\b|INTERFEROGRAM|^$", re.IGNORECASE)
_NUMBER_AND_UNIT = re.compile(r"(?P<number>-?\d{1,6}(?:[.,]\d{1,12})?) *(?P<unit>\D+)")
_ONLY_MINUTES = re.compile(r"[ T]\d\d:\d\d(?![:\d])")

_VERSION = "5.01"
_Y_UNITS = {
    "absorbance": "ABSORBANCE",
    "transmittance": "TRANSMITTANCE",
    "single_beam": "SINGLE BEAM",
}
_LINE_WIDTH = 80  # the format's limit
_VALUES_A_LINE = 4  # with their x, as many as fit that width
_ACCENT = re.compile("[\u0300-\u036f]")
_DOUBLED_MARK = re.compile(r"([#$])(?=\1)")
# What describes the table, and so is not copied from the source of a conversion.
_STRUCTURAL = re.compile(
    r"(FIRST|LAST|MIN|MAX|DELTA)[XY]?|[XY]?(FACTOR|UNITS)|VAR.*|(END)?NTUPLES|BLOCK.*|DATA(TYPE|CLASS)"
    r"|TITLE|JCAMPDX|NPOINTS|SYMBOL|PAGE|LONGDATE|\$FABTIR"
)


def detect(data: bytes) -> bool:
    head = decode(data[:_SNIFFED_BYTES])
    if not _TELLING_LABEL.search(head):
        return False
    # Shimadzu's text borrows a few labels, and has plain columns below them.
    return bool(_OWN_LABEL.search(head)) or find_dialect(head.split("\n")) is None


def parse(data: bytes, hints: Hints) -> Document:
    blocks = jcamp_blocks.split(read_text(data, hints))
    usable = _infrared_curves(blocks)
    # A few compressed bytes can stand for any number of points.
    total_points = sum(abs(block.number("NPOINTS")) for block in usable)
    check_count(total_points, "##NPOINTS, over all blocks,")

    labels = blocks[0].labels | usable[0].labels
    embedded = settings.load(labels)
    titles = [block.labels.get("TITLE", "") for block in usable]
    measurements = [_measurement(block, hints) for block in usable]
    if embedded:
        cell = embedded.cell
    elif kind_of(measurements[0]) == "other":
        # Absorptivities are no scans, and NIST's give their pressure in the wrong unit.
        cell = Cell()
    else:
        cell = _cell(labels)
    document = Document(
        NAME,
        cell=cell,
        acquired_at=_clock(labels),
        metadata=labels,
        time_step_s=60.0 if _ONLY_MINUTES.search(_stamp(labels)) else 1.0,
    )
    document = with_measurements(document, list(zip(titles, measurements, strict=True)), hints)
    # A block may give its time of day alone, under the date of the block that links them.
    shared_date = {"LONGDATE": labels.get("LONGDATE", "").partition(" ")[0]}
    times = [_clock(shared_date | block.labels) for block in usable]
    return with_times(document, dict(zip(measurements, times, strict=True)))


def _infrared_curves(blocks: list[Block]) -> list[Block]:
    """The blocks with an infrared spectrum or interferogram. With none, says what is there."""
    tables = [block for block in blocks if block.form]
    infrared = [block for block in tables if _INFRARED.search(_data_type(block))]
    curves = [block for block in infrared if block.form.startswith("XY")]
    if curves:
        return curves
    if infrared:
        raise InputError("holds a peak table, not a spectrum")
    if tables:
        raise InputError(f"holds {excerpt(_data_type(tables[0]))}, not an infrared spectrum")
    raise InputError("has no data table")


def _data_type(block: Block) -> str:
    return block.labels.get("DATATYPE", "")


def _measurement(block: Block, hints: Hints) -> Measurement:
    x, y = block.points()
    embedded = settings.load(block.labels)
    optics = embedded.optics if embedded else Optics()
    if hints.quantity == "interferogram" or "INTERFEROGRAM" in _data_type(block).upper():
        return Interferogram(y, optics)

    x_label = block.labels.get("XUNITS", "")
    axis_unit = units.axis_unit(x_label)
    if x_label and not (axis_unit or hints.axis_unit):
        raise InputError(
            f"##XUNITS is {excerpt(x_label)}, not wavenumbers, micrometres or nanometres"
        )
    y_label = block.labels.get("YUNITS", "")
    unit = units.value_unit(y_label)
    is_known_fraction = embedded and unit == "transmittance"  # fabtir never writes percent
    if not is_known_fraction:
        unit = settle_values(y, unit, hints, guess=not y_label)
    return to_spectrum(x, y, settle_axis(x, axis_unit, hints), unit, optics)


def _cell(labels: Mapping[str, str]) -> Cell:
    return Cell(
        path_m=_positive(labels.get("PATHLENGTH", ""), units.metres),
        temperature_k=_positive(labels.get("TEMPERATURE", ""), units.kelvin),
        pressure_kpa=_positive(labels.get("PRESSURE", ""), units.kilopascals),
    )


def _positive(text: str, convert: Callable[[float, str], float | None]) -> float | None:
    """A value such as `10 CM`, converted; None unless its unit is known and it is above zero."""
    match = _NUMBER_AND_UNIT.fullmatch(text)
    if not match:
        return None
    value = convert(float(match["number"].replace(",", ".")), match["unit"])
    return value if value is not None and value > 0 else None


def _stamp(labels: Mapping[str, str]) -> str:
    # ##DATE is no use: programs write its two-digit parts in any order.
    stamp = labels.get("LONGDATE", "")
    if ":" not in stamp:
        stamp += " " + labels.get("TIME", "?")
    return stamp.replace("/", "-")


def _clock(labels: Mapping[str, str]) -> datetime | None:
    try:
        return datetime.fromisoformat(_stamp(labels))
    except ValueError:
        return None


def write(measurements: Mapping[str, Measurement], source: Document) -> bytes:
    """A JCAMP-DX file of the named measurements, with the time and cell of `source`.

    It is uncompressed, since every reader takes that form. Several become linked blocks.
    """
    is_linked = len(measurements) > 1
    lines = []
    if is_linked:
        lines += [
            "##TITLE=linked spectra",
            f"##JCAMP-DX={_VERSION}",
            "##DATA TYPE=LINK",
            f"##BLOCKS={len(measurements)}",
        ]
    times = times_of(measurements.values(), source)
    for index, (name, measurement) in enumerate(measurements.items()):
        header = _header(name, measurement, times[index], source)
        if is_linked:
            header["BLOCK_ID"] = str(index + 1)
        for label, value in header.items():
            lines += _record(label, value)
        lines += _table(measurement)
        lines.append("##END=")
    if is_linked:
        lines.append("##END=")
    return ("\r\n".join(lines) + "\r\n").encode("ascii", errors="replace")


def _header(
    name: str, measurement: Measurement, moment: datetime | None, source: Document
) -> dict[str, str]:
    inherited = source.metadata if source.format == NAME else {}
    if isinstance(measurement, Interferogram):
        data_type = "INFRARED INTERFEROGRAM"
        x_unit = "POINTS"
        y_unit = "ARBITRARY UNITS"
    else:
        data_type = "INFRARED SPECTRUM"
        x_unit = "1/CM"
        y_unit = _y_unit(measurement.quantity, inherited.get("YUNITS", ""))
    header = {
        "TITLE": name,
        "JCAMP-DX": _VERSION,
        "DATA TYPE": data_type,
        "ORIGIN": f"{source.format} file",
        "OWNER": "",
    }
    for label, value in inherited.items():
        if not _STRUCTURAL.fullmatch(label):
            header[label] = value
    if moment:
        # Seconds that the source never had must not seem to be known.
        has_seconds = source.time_step_s < 60 or source.times
        clock = "%H:%M:%S.%f" if has_seconds else "%H:%M"
        header["LONGDATE"] = moment.strftime(f"%Y/%m/%d {clock}%z")
    header[settings.KEY] = settings.dump(measurement.optics, source.cell)
    header["XUNITS"] = x_unit
    header["YUNITS"] = y_unit
    return header


def _y_unit(quantity: str, inherited: str) -> str:
    """The label of a spectrum's values. Any other quantity, as in a reference, keeps its own."""
    if quantity in _Y_UNITS:
        return _Y_UNITS[quantity]
    if inherited and not units.value_unit(inherited):
        return inherited
    return "ARBITRARY UNITS"


def _record(label: str, value: str) -> list[str]:
    """The lines of one labelled record."""
    unaccented = _ACCENT.sub("", unicodedata.normalize("NFKD", value))
    # A user's text must not start a record (##) or a comment ($$) of its own.
    safe = _DOUBLED_MARK.sub(r"\1 ", unaccented)
    return textwrap.wrap(
        f"##{label}={safe}", _LINE_WIDTH, break_long_words=False, break_on_hyphens=False
    )


def _table(measurement: Measurement) -> Iterator[str]:
    """The lines of the table, after the labels that describe it."""
    x, y = axis_and_values(measurement)
    # Nine digits keep a 32-bit float whole.
    values = [f"{value:.9G}" if np.isfinite(value) else "?" for value in y]
    yield "##XFACTOR=1"
    yield "##YFACTOR=1"
    yield f"##FIRSTX={x[0]:.12G}"
    yield f"##LASTX={x[-1]:.12G}"
    yield f"##NPOINTS={len(x)}"
    yield f"##FIRSTY={values[0]}"
    if is_even(x):
        step = (x[-1] - x[0]) / (len(x) - 1)
        yield f"##DELTAX={step:.12G}"
        yield "##XYDATA=(X++(Y..Y))"
        for start in range(0, len(x), _VALUES_A_LINE):
            row = " ".join(values[start : start + _VALUES_A_LINE])
            yield f"{x[start]:.10G} {row}"
    else:
        yield "##XYPOINTS=(XY..XY)"
        for position, value in zip(x, values, strict=True):
            yield f"{position:.12G}, {value}"
