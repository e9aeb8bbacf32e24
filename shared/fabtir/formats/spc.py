"""GRAMS SPC: the old and new formats are read, and the new one is written."""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from fabtir.errors import InputError
from fabtir.formats import binary, mks, settings
from fabtir.formats import spc_layout as layout
from fabtir.formats.axes import common_axis, is_even, kind_of, settle_values, to_spectrum
from fabtir.formats.document import (
    Document,
    check_count,
    time_after,
    times_of,
    with_measurements,
    with_times,
)
from fabtir.formats.hints import SPECIFY_AXIS_UNIT, AxisUnit, Hints, ValueUnit
from fabtir.formats.settings import EmbeddedSettings
from fabtir.formats.spc_layout import FLOAT_BYTES, FLOAT_EXPONENT, Header
from fabtir.spectroscopy.data import Cell, Floats, Interferogram, Measurement, Optics

NAME = "GRAMS SPC"

# The format's codes for the units of x and y.
_X_WAVENUMBER = 1
_X_POINTS = 22
_AXIS_UNITS: dict[int, AxisUnit] = {_X_WAVENUMBER: "cm-1", 2: "um", 3: "nm", _X_POINTS: "points"}
_OTHER_AXES = {
    4: "a time trace",
    5: "a chromatogram",
    6: "an NMR spectrum",
    9: "a mass spectrum",
    10: "an NMR spectrum",
    13: "a Raman spectrum",
}
_Y_ARBITRARY = 0
_Y_INTERFEROGRAM = 1
_VALUE_UNITS: dict[int, ValueUnit] = {
    _Y_INTERFEROGRAM: "interferogram",
    2: "absorbance",
    128: "transmittance",
    130: "single-beam",
}
_VALUE_CODES = {
    "other": _Y_ARBITRARY,
    "interferogram": _Y_INTERFEROGRAM,
    "absorbance": 2,
    "transmittance": 128,
    "single_beam": 130,
}
# The codes of z that are times, with their seconds: s, min, ms and h.
_Z_IN_SECONDS = 4
_Z_SECONDS = {_Z_IN_SECONDS: 1.0, 5: 60.0, 23: 1e-3, 30: 3600.0}
_TIME_STEP_S = 60.0  # the header has no seconds

_LEAST_BYTES = 32
_SNIFFED_BYTES = 256
_MAX_EXPONENT = 127  # the old header has room for more than a subfile's one byte does
_MAX_LOG_LINES = 10_000  # bounds the metadata of a damaged file
_MAX_COMMENT_BYTES = 129  # its field, less the closing zero
_LOG_SIZE_IN_MEMORY = 4096


class _Subfile(NamedTuple):
    x: Floats
    stored: bytes  # its values, not yet decoded
    exponent: int
    z: float
    next_z: float


def detect(data: bytes) -> bool:
    # The format has no signature, but no text has zero bytes beside a K, L or M in second place.
    return (
        len(data) >= _LEAST_BYTES
        and data[layout.VERSION_OFFSET] in (layout.NEW, layout.NEW_BIG_ENDIAN, layout.OLD)
        and b"\0\0" in data[:_SNIFFED_BYTES]
    )


def parse(data: bytes, hints: Hints) -> Document:
    header = layout.read_header(data)
    _check_axis_code(header, hints)
    metadata = {}
    for name, field in header.texts.items():
        if text := binary.string(field):
            metadata[name] = text
    metadata |= _log(data, header)
    embedded = settings.load(metadata)
    unnamed = [("", _measurement(x, y, header, embedded, hints)) for x, y in subfiles(data)]
    cell = embedded.cell if embedded else Cell()
    document = Document(
        NAME,
        cell=cell,
        acquired_at=header.acquired_at,
        metadata=metadata,
        time_step_s=_TIME_STEP_S,
    )
    offsets_s = _offsets_s(data, header)
    times = {
        measurement: time_after(header.acquired_at, offset_s)
        for (_, measurement), offset_s in zip(unnamed, offsets_s, strict=False)
    }
    return with_times(with_measurements(document, unnamed, hints), times)


def subfiles(data: bytes) -> list[tuple[Floats, Floats]]:
    """The x and y values of each subfile, in the file's own units and order."""
    header = layout.read_header(data)
    found = list(_subfiles(data, header))
    if _has_unmarked_floats(header, found):
        header = replace(header, exponent=FLOAT_EXPONENT)
    return [(subfile.x, _values(subfile, header)) for subfile in found]


def _offsets_s(data: bytes, header: Header) -> list[float]:
    """Each subfile's time since the header's; none unless this is a series in time."""
    if header.subfiles == 1 or header.z_code not in _Z_SECONDS:
        return []
    found = list(_subfiles(data, header))
    if header.flags & layout.OWN_Z:
        z_values = [subfile.z for subfile in found]
    else:  # they are evenly spaced, and only the first subfile's z need be filled in
        first = found[0]
        step = header.z_step or first.next_z - first.z
        z_values = [first.z + index * step for index in range(len(found))]
    return [z * _Z_SECONDS[header.z_code] for z in z_values]


def _check_axis_code(header: Header, hints: Hints) -> None:
    """Refuse an axis that is not an infrared spectrum's. An interferogram needs none."""
    if header.x_code in _AXIS_UNITS or hints.axis_unit or header.y_code == _Y_INTERFEROGRAM:
        return
    if header.x_code in _OTHER_AXES:
        raise InputError(f"holds {_OTHER_AXES[header.x_code]}, not an infrared spectrum")
    raise InputError(f"its axis has the unit code {header.x_code}; {SPECIFY_AXIS_UNIT}")


def _subfiles(data: bytes, header: Header) -> Iterator[_Subfile]:
    offset = layout.OLD_HEADER_BYTES if header.is_old else layout.NEW_HEADER_BYTES
    integer_bytes = layout.integer_bytes(header.flags)
    has_own_axes = header.flags & layout.OWN_AXES
    if not has_own_axes:
        points = check_count(header.points, "the number of points")
        least_size = header.subfiles * (layout.SUBFILE_HEADER_BYTES + integer_bytes * points)
        binary.require(data, offset, least_size, "the spectra")
        if header.flags & layout.HAS_AXIS:
            x = binary.array(header.order + "f4", points, data, offset, "the axis")
            offset += FLOAT_BYTES * points
        else:
            x = np.linspace(header.first, header.last, points)

    subfile_layout = header.order + layout.SUBFILE_LAYOUT
    for _ in range(header.subfiles):
        fields = binary.unpack(subfile_layout, data, offset, "a subfile's header")
        own = layout.SubfileFields(*fields)
        offset += layout.SUBFILE_HEADER_BYTES
        if has_own_axes:
            points = check_count(own.points, "the number of points in a subfile")
            x = binary.array(header.order + "f4", points, data, offset, "an axis")
            offset += FLOAT_BYTES * points
        size = points * (FLOAT_BYTES if _marks_floats(header, own.exponent) else integer_bytes)
        binary.require(data, offset, size, "a spectrum")
        yield _Subfile(x, data[offset : offset + size], own.exponent, own.z, own.next_z)
        offset += size


def _marks_floats(header: Header, own_exponent: int) -> bool:
    # Some programs mark floats in only one of the two headers, and leave the other exponent 0.
    return FLOAT_EXPONENT in (own_exponent, header.exponent)


def _has_unmarked_floats(header: Header, found: list[_Subfile]) -> bool:
    """Some programs write floats, and leave every exponent 0."""
    if header.exponent != 0 or header.is_old or header.flags & layout.SHORT_VALUES:
        return False
    return all(subfile.exponent == 0 and _look_like_floats(subfile, header) for subfile in found)


def _look_like_floats(subfile: _Subfile, header: Header) -> bool:
    """Whether the values are of like size. Integers, read as floats, span dozens of decades."""
    values = np.frombuffer(subfile.stored, header.order + "f4")
    sizes = np.abs(values[values != 0])
    if not (sizes.size and 1e-9 < sizes.max() < 1e9):
        return False
    # Noise about a baseline of 0 is far below the peaks too, but has both signs.
    least_ratio = 1e-9 if values.min() < 0 else 1e-5
    return bool(np.median(sizes) > least_ratio * sizes.max())


def _values(subfile: _Subfile, header: Header) -> Floats:
    if _marks_floats(header, subfile.exponent):
        return np.frombuffer(subfile.stored, header.order + "f4").astype(np.float64)
    exponent = subfile.exponent if header.flags & layout.SEVERAL_SUBFILES else header.exponent
    if abs(exponent) > _MAX_EXPONENT:
        raise InputError(f"corrupt: the exponent is {exponent}")
    if header.flags & layout.SHORT_VALUES:
        integers = np.frombuffer(subfile.stored, header.order + "i2")
    elif header.is_old:
        # Each value is two little-endian words, with the high one first.
        words = np.frombuffer(subfile.stored, "<u2").reshape(-1, 2)
        integers = words[:, ::-1].copy().view("<i4").ravel()
    else:
        integers = np.frombuffer(subfile.stored, header.order + "i4")
    bits = 8 * integers.itemsize
    return integers.astype(np.float64) * 2.0 ** (exponent - bits)


def _log(data: bytes, header: Header) -> dict[str, str]:
    """The `key=value` lines of the log."""
    start = header.log_offset
    if not start:
        return {}
    log = layout.LogFields(*binary.unpack(header.order + layout.LOG_LAYOUT, data, start, "the log"))
    if not data.endswith(b"\0"):  # some programs overstate the size of a log that is whole
        binary.require(data, start, log.size, "the log")
    has_text = log.size > log.text_offset
    least_size = log.text_offset + 1 if has_text else log.text_offset
    binary.require(data, start, least_size, "the log")

    text = binary.string(data[start + log.text_offset : start + log.size])
    entries = {}
    for line in text.split("\n", _MAX_LOG_LINES):
        key, equals, value = line.partition("=")
        if equals:
            entries[key.strip()] = value.strip()
    return entries


def _measurement(
    x: Floats, y: Floats, header: Header, embedded: EmbeddedSettings | None, hints: Hints
) -> Measurement:
    unit = _VALUE_UNITS.get(header.y_code)
    if header.is_old and header.y_code == _Y_ARBITRARY and header.x_code == _X_WAVENUMBER:
        unit = hints.quantity or _exported_unit(x, y)
    elif hints.quantity or not embedded:  # in fabtir's own files the code is beyond doubt
        unit = settle_values(y, unit, hints, guess=False)
    optics = embedded.optics if embedded else None
    if unit == "interferogram":
        return Interferogram(y, optics or Optics(sample_spacing_cm=_sample_spacing_cm(header)))
    axis_unit = hints.axis_unit or _AXIS_UNITS.get(header.x_code, "points")
    return to_spectrum(x, y, axis_unit, unit, optics)


def _exported_unit(wavenumber_per_cm: Floats, y: Floats) -> ValueUnit | None:
    """The quantity of an old file that names none, as MKS's exports are, by its baseline."""
    if mks.has_multigas_step(wavenumber_per_cm[1] - wavenumber_per_cm[0]):
        return mks.value_unit(wavenumber_per_cm, y)
    guessed = settle_values(y, None, Hints(), guess=True)
    return guessed if guessed == "absorbance" else None


def _sample_spacing_cm(header: Header) -> float | None:
    """An interferogram's spacing, if its header has the range of the spectrum to come.

    That runs from 0 to the folding wavenumber, at which there are two samples a wavelength.
    """
    starts_at_zero = abs(header.first) < 1e-3
    is_plausible = 100 < header.last < 1e6
    if header.x_code == _X_WAVENUMBER and starts_at_zero and is_plausible:
        return 0.5 / header.last
    return None


def write(measurements: Mapping[str, Measurement], source: Document) -> bytes:
    """An SPC file of the measurements, with the time and cell of `source`.

    It has the new format, with 32-bit floats. Several of one kind and axis become subfiles.
    """
    x, rows = common_axis(measurements)
    kind = _common_kind(measurements)
    for values in (x, *rows):
        if (np.abs(values[np.isfinite(values)]) > np.finfo(np.float32).max).any():
            raise InputError("has values too large for SPC's 32-bit floats; write JCAMP-DX or CSV")

    flags = layout.SEVERAL_SUBFILES if len(rows) > 1 else 0
    times = times_of(measurements.values(), source)
    offsets_s = _seconds_from_first_minute(times)
    if offsets_s:
        flags |= layout.UNORDERED_Z
    z_values = offsets_s or range(len(rows))
    axis = b""
    if not is_even(x):
        flags |= layout.HAS_AXIS
        axis = x.astype("<f4").tobytes()
    body = axis + b"".join(map(_pack_subfile, range(len(rows)), z_values, rows))

    name, first = next(iter(measurements.items()))
    fields = layout.NewFields(
        flags=flags,
        version=layout.NEW,
        technique=0,
        exponent=FLOAT_EXPONENT,
        points=len(x),
        first=x[0],
        last=x[-1],
        subfiles=len(rows),
        x_code=_X_POINTS if kind == "interferogram" else _X_WAVENUMBER,
        y_code=_VALUE_CODES[kind],
        z_code=_Z_IN_SECONDS if offsets_s else 0,
        posting=0,
        packed_time=layout.pack_time(times[0]) if times[0] else 0,
        resolution=b"",
        instrument=b"",
        comment=name.encode("cp1252", errors="replace")[:_MAX_COMMENT_BYTES],
        log_offset=layout.NEW_HEADER_BYTES + len(body),
        z_step=0.0,
    )
    header = struct.pack("<" + layout.NEW_LAYOUT, *fields)
    return header + body + _pack_log(first.optics, source.cell)


def _common_kind(measurements: Mapping[str, Measurement]) -> str:
    kinds = {kind_of(measurement) for measurement in measurements.values()}
    if len(kinds) > 1:
        raise InputError(
            "the spectra are of different kinds, and an SPC file holds one; "
            "choose one with --index, or write JCAMP-DX"
        )
    return kinds.pop()


def _seconds_from_first_minute(times: list[datetime | None]) -> list[float]:
    """The z of a series, which counts from the header's time; none unless the times differ."""
    known = [moment for moment in times if moment]
    if len(known) < len(times) or len(set(known)) == 1:
        return []
    minute = known[0].replace(second=0, microsecond=0)
    return [(moment - minute).total_seconds() for moment in known]


def _pack_subfile(index: int, z: float, values: Floats) -> bytes:
    fields = layout.SubfileFields(
        exponent=FLOAT_EXPONENT,
        number=index % 2**16,  # the field has 16 bits
        z=z,
        next_z=z + 1,
        points=0,
    )
    return struct.pack("<" + layout.SUBFILE_LAYOUT, *fields) + values.astype("<f4").tobytes()


def _pack_log(optics: Optics, cell: Cell) -> bytes:
    text = f"{settings.KEY}={settings.dump(optics, cell)}\r\n\0".encode()
    fields = layout.LogFields(
        size=layout.LOG_HEADER_BYTES + len(text),
        size_in_memory=_LOG_SIZE_IN_MEMORY,
        text_offset=layout.LOG_HEADER_BYTES,
    )
    return struct.pack("<" + layout.LOG_LAYOUT, *fields) + text
