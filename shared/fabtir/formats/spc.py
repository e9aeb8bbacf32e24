"""GRAMS SPC: the old (0x4D) and new (0x4B, 0x4C) formats are read, and the new one is written."""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from fabtir.errors import InputError
from fabtir.formats import binary, settings
from fabtir.formats.axes import common_axis, is_even, settle_values, to_spectrum
from fabtir.formats.document import MAX_SPECTRA, Document, check_count, with_measurements
from fabtir.formats.hints import AxisUnit, Hints, ValueUnit, specify
from fabtir.spectroscopy.data import Cell, Floats, Interferogram, Measurement, Optics

NAME = "GRAMS SPC"

_NEW, _NEW_BIG_ENDIAN, _OLD = 0x4B, 0x4C, 0x4D
_SHORT_VALUES, _MULTI, _OWN_AXES, _HAS_AXIS = 0x01, 0x04, 0x40, 0x80  # flags
_FLOATS = -128  # in place of an exponent
_NEW_HEADER = "BBBbIddIBBBBI9s9s34x130s30xI260x"
_OLD_HEADER = "<BBhfffBBHBBBB8s32x130s30x"
_SUBHEADER = "xbHff4xI12x"
_LOG_HEADER = "3I52x"

_AXIS_UNITS: dict[int, AxisUnit] = {1: "cm-1", 2: "um", 3: "nm", 22: "points"}
_OTHER_AXES = {4: "a time trace", 5: "a chromatogram", 9: "a mass spectrum", 10: "an NMR spectrum"}
_OTHER_AXES |= {6: "an NMR spectrum", 13: "a Raman spectrum"}
_VALUE_UNITS: dict[int, ValueUnit] = {
    1: "interferogram",
    2: "absorbance",
    128: "transmittance",
    130: "single-beam",
}
_VALUE_CODES = {"absorbance": 2, "transmittance": 128, "single_beam": 130, "other": 0}


@dataclass(frozen=True)
class _Header:
    order: str  # of bytes, as `struct` spells it
    old: bool
    flags: int
    exponent: int
    points: int
    first: float
    last: float
    subfiles: int
    x_code: int
    y_code: int
    date: tuple[int, int, int, int, int]
    log_offset: int
    texts: Mapping[str, bytes]


def detect(data: bytes) -> bool:
    # The format has no signature, but no text has zero bytes beside a K, L or M in second place.
    return len(data) >= 32 and data[1] in (_NEW, _NEW_BIG_ENDIAN, _OLD) and b"\0\0" in data[:256]


def parse(data: bytes, hints: Hints) -> Document:
    header = _header(data)
    if header.x_code not in _AXIS_UNITS and not hints.axis_unit and header.y_code != 1:
        if header.x_code in _OTHER_AXES:
            raise InputError(f"holds {_OTHER_AXES[header.x_code]}, not an infrared spectrum")
        raise InputError(
            f"its axis has the unit code {header.x_code}; {specify('axis_unit', 'cm-1, um or nm')}"
        )
    metadata = {
        name: text for name, field in header.texts.items() if (text := binary.string(field))
    }
    metadata |= _log(data, header)
    own = settings.load(metadata)
    named = [("", _measurement(x, y, header, own, hints)) for x, y in subfiles(data)]
    try:
        acquired_at = datetime(*header.date)  # noqa: DTZ001 (the format has no zone)
    except ValueError:
        acquired_at = None
    document = Document(
        NAME, cell=own.cell if own else Cell(), acquired_at=acquired_at, metadata=metadata
    )
    return with_measurements(document, named)


def subfiles(data: bytes) -> list[tuple[Floats, Floats]]:
    """The x and y values of each subfile, in the file's own units and order."""
    header = _header(data)
    blocks = list(_blocks(data, header))
    may_be_floats = header.exponent == 0 and not header.old and not header.flags & _SHORT_VALUES
    if may_be_floats and all(
        exponent == 0 and _are_floats(block, header) for _, block, exponent in blocks
    ):
        header = replace(header, exponent=_FLOATS)
    return [(x, _values(block, header, exponent)) for x, block, exponent in blocks]


def _blocks(data: bytes, header: _Header) -> Iterator[tuple[Floats, bytes, int]]:
    """Each subfile's axis, the bytes of its values, and its exponent."""
    offset = struct.calcsize(_OLD_HEADER if header.old else "<" + _NEW_HEADER)
    width = 2 if header.flags & _SHORT_VALUES else 4
    if not header.flags & _OWN_AXES:
        count = check_count(header.points, "the number of points")
        binary.require(data, offset, header.subfiles * (32 + width * count), "the spectra")
        x: Floats = np.linspace(header.first, header.last, count)
        if header.flags & _HAS_AXIS:
            x, offset = (
                binary.array(header.order + "f4", count, data, offset, "the axis"),
                offset + 4 * count,
            )
    for _ in range(header.subfiles):
        exponent, _, _, _, own_count = binary.unpack(
            header.order + _SUBHEADER, data, offset, "a subfile's header"
        )
        offset += 32
        if header.flags & _OWN_AXES:
            count = check_count(own_count, "the number of points in a subfile")
            x, offset = (
                binary.array(header.order + "f4", count, data, offset, "an axis"),
                offset + 4 * count,
            )
        is_float = _FLOATS in (exponent, header.exponent)
        size = count * (4 if is_float else width)
        binary.require(data, offset, size, "a spectrum")
        yield x, data[offset : offset + size], exponent
        offset += size


def _header(data: bytes) -> _Header:
    return _old_header(data) if data[1] == _OLD else _new_header(data)


def _new_header(data: bytes) -> _Header:
    order = "<" if data[1] == _NEW else ">"
    fields = binary.unpack(order + _NEW_HEADER, data, 0, "the header")
    (
        flags,
        _,
        _,
        exponent,
        points,
        first,
        last,
        count,
        x_code,
        y_code,
        _,
        _,
        stamp,
        *texts,
        log_offset,
    ) = fields
    count = (
        check_count(count, "the number of subfiles", MAX_SPECTRA, least=1) if flags & _MULTI else 1
    )
    date = (stamp >> 20, stamp >> 16 & 15, stamp >> 11 & 31, stamp >> 6 & 31, stamp & 63)
    named = dict(zip(("resolution", "instrument", "comment"), texts, strict=True))
    return _Header(
        order,
        False,
        flags,
        exponent,
        points,
        first,
        last,
        count,
        x_code,
        y_code,
        date,
        log_offset,
        named,
    )


def _old_header(data: bytes) -> _Header:
    fields = binary.unpack(_OLD_HEADER, data, 0, "the header")
    (
        flags,
        _,
        exponent,
        points,
        first,
        last,
        x_code,
        y_code,
        year,
        month,
        day,
        hour,
        minute,
        *texts,
    ) = fields
    points = check_count(points, "the number of points")
    # This header has no count of subfiles.
    count, rest = divmod(
        len(data) - struct.calcsize(_OLD_HEADER), 32 + points * (2 if flags & _SHORT_VALUES else 4)
    )
    if not count or (rest >= 128 and flags & _MULTI):
        raise InputError(f"truncated: spectrum {count + 1} has fewer than its {points} points")
    count = (
        check_count(count, "the number of subfiles", MAX_SPECTRA, least=1) if flags & _MULTI else 1
    )
    year &= 0xFFF
    date = (year + 1900 if 0 < year < 200 else year, month, day, hour, minute)
    named = dict(zip(("resolution", "comment"), texts, strict=True))
    flags &= _SHORT_VALUES | _MULTI
    return _Header(
        "<", True, flags, exponent, points, first, last, count, x_code, y_code, date, 0, named
    )


def _values(block: bytes, header: _Header, own_exponent: int) -> Floats:
    # Some programs mark floats in only one of the two headers, and leave the other exponent 0.
    if _FLOATS in (own_exponent, header.exponent):
        return np.frombuffer(block, header.order + "f4").astype(np.float64)
    exponent = own_exponent if header.flags & _MULTI else header.exponent
    if abs(exponent) > 127:
        raise InputError(f"corrupt: the exponent is {exponent}")
    if header.flags & _SHORT_VALUES:
        integers, bits = np.frombuffer(block, header.order + "i2"), 16
    elif header.old:
        integers, bits = (
            np.frombuffer(block, "<u2").reshape(-1, 2)[:, ::-1].copy().view("<i4").ravel(),
            32,
        )
    else:
        integers, bits = np.frombuffer(block, header.order + "i4"), 32
    return integers.astype(np.float64) * 2.0 ** (exponent - bits)


def _are_floats(block: bytes, header: _Header) -> bool:
    """For files that mark floats nowhere. Read as floats, fixed-point values spread over dozens of decades."""
    values = np.frombuffer(block, header.order + "f4")
    size = np.abs(values[values != 0])
    if not (size.size and 1e-9 < size.max() < 1e9):
        return False
    # Noise about a baseline of 0 is small too, but has both signs.
    return bool(
        np.median(size) > 1e-5 * size.max()
        or (values.min() < 0 and np.median(size) > 1e-9 * size.max())
    )


def _log(data: bytes, header: _Header) -> dict[str, str]:
    if not header.log_offset:
        return {}
    size, _, start = binary.unpack(header.order + _LOG_HEADER, data, header.log_offset, "the log")
    if not data.endswith(b"\0"):  # some programs overstate the size of a log that is whole
        binary.require(data, header.log_offset, size, "the log")
    binary.require(data, header.log_offset, start + (size > start), "the log")
    text = binary.string(data[header.log_offset + start : header.log_offset + size])
    entries = (line.partition("=") for line in text.split("\n", 10_000))
    return {key.strip(): value.strip() for key, equals, value in entries if equals}


def _measurement(
    x: Floats, y: Floats, header: _Header, own: settings.EmbeddedSettings | None, hints: Hints
) -> Measurement:
    unit = _VALUE_UNITS.get(header.y_code)
    if hints.quantity or not own:
        unit = settle_values(y, unit, hints, guess=False)
    if unit != "interferogram":
        axis_unit = hints.axis_unit or _AXIS_UNITS.get(header.x_code, "points")
        return to_spectrum(x, y, axis_unit, unit, own.optics if own else None)
    # An interferogram's header has the range of the spectrum to come, from 0 to the folding wavenumber.
    folds = header.x_code == 1 and abs(header.first) < 1e-3 and 100 < header.last < 1e6
    return Interferogram(
        y, own.optics if own else Optics(sample_spacing_cm=0.5 / header.last if folds else None)
    )


def write(measurements: Mapping[str, Measurement], source: Document) -> bytes:
    """The new format, with 32-bit floats. Several measurements of one kind and axis become subfiles."""
    x, rows = common_axis(measurements)
    kinds = {getattr(measurement, "quantity", None) for measurement in measurements.values()}
    if len(kinds) > 1:
        raise InputError(
            "the spectra are of different kinds, and an SPC file holds one; choose one with --index, or write JCAMP-DX"
        )
    if any(
        (np.abs(values[np.isfinite(values)]) > np.finfo(np.float32).max).any()
        for values in (x, *rows)
    ):
        raise InputError("has values too large for SPC's 32-bit floats; write JCAMP-DX or CSV")
    kind = kinds.pop()
    x_code, y_code = (1, _VALUE_CODES[kind]) if kind else (22, 1)
    body = b"" if is_even(x) else x.astype("<f4").tobytes()
    flags = (_HAS_AXIS if body else 0) | (_MULTI if len(rows) > 1 else 0)
    body += b"".join(
        struct.pack("<" + _SUBHEADER, _FLOATS, i % 2**16, i, i + 1, 0) + row.astype("<f4").tobytes()
        for i, row in enumerate(rows)
    )
    at = source.acquired_at
    stamp = (
        at.year % 4096 << 20 | at.month << 16 | at.day << 11 | at.hour << 6 | at.minute if at else 0
    )
    name, first = next(iter(measurements.items()))
    comment = name.encode("cp1252", errors="replace")[:129]
    fields = (
        flags,
        _NEW,
        0,
        _FLOATS,
        len(x),
        x[0],
        x[-1],
        len(rows),
        x_code,
        y_code,
        0,
        0,
        stamp,
        b"",
        b"",
        comment,
    )
    log = f"{settings.KEY}={settings.dump(first.optics, source.cell)}\r\n\0".encode()
    log_header = struct.pack("<" + _LOG_HEADER, 64 + len(log), 4096, 64)
    return struct.pack("<" + _NEW_HEADER, *fields, 512 + len(body)) + body + log_header + log
