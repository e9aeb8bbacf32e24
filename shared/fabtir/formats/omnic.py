"""Thermo OMNIC spectra (.spa) and groups (.spg), with their interferograms.

The vendor publishes no layout. A file has a directory of blocks, each with a key that gives its
kind and the number of the member, or spectrum, that it belongs to.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from fabtir.errors import InputError
from fabtir.formats import binary
from fabtir.formats.axes import to_spectrum
from fabtir.formats.document import (
    MAX_ZERO_FILL,
    Document,
    by_name,
    check_count,
    with_best_scans,
    with_times,
)
from fabtir.formats.hints import AxisUnit, Hints, ValueUnit
from fabtir.spectroscopy.data import Interferogram, Optics, Spectrum

NAME = "Thermo OMNIC"

# Offsets in the file.
_TITLE_OFFSET = 30
_ENTRY_COUNT_OFFSET = 294
_DIRECTORY_OFFSET = 304
_ENTRY_BYTES = 16
# Offsets in a member's header.
_AXIS_OFFSET = 4
_TRANSFORM_OFFSET = 44
_BACKGROUND_GAIN_OFFSET = 56
_LASER_OFFSET = 80
# An offset in a member's bench settings.
_SAMPLE_GAIN_OFFSET = 44

_FLOAT_BYTES = 4
_EPOCH = datetime(1899, 12, 31, tzinfo=UTC)

# By their codes in a member's header.
_AXIS_UNITS: dict[int, AxisUnit] = {1: "cm-1", 2: "points", 3: "nm", 4: "um"}
_VALUE_UNITS: dict[int, ValueUnit] = {
    15: "single-beam",
    16: "percent-transmittance",
    17: "absorbance",
}
_RAMAN_SHIFT = 32
_RAMAN_INTENSITY = 31


class _Key(IntEnum):
    """The kinds of block that are read."""

    HEADER = 2
    VALUES = 3
    COMMENT = 4
    HISTORY = 27
    SAMPLE_INTERFEROGRAM = 102
    BACKGROUND_INTERFEROGRAM = 103
    BENCH_SETTINGS = 106
    TITLE = 107


_KNOWN_KEYS = frozenset(_Key)
_Blocks = dict[int, bytes]  # one member's, by key


class _Entry(NamedTuple):
    """One block's entry in the directory."""

    key: int
    offset: int
    size: int
    member: int


class _Axis(NamedTuple):
    """The part of a member's header that describes its values."""

    points: int
    x_code: int
    y_code: int
    first: float
    last: float


class _Label(NamedTuple):
    title: bytes
    since_epoch_s: int  # 0 if the time is unknown

    @property
    def time(self) -> datetime | None:
        return _EPOCH + timedelta(seconds=self.since_epoch_s) if self.since_epoch_s else None


@dataclass(frozen=True)
class _Member:
    """One spectrum of a file, with the raw signal that was saved beside it."""

    spectrum: Spectrum | None
    sample: Interferogram | None
    background: Interferogram | None


def detect(data: bytes) -> bool:
    return data.startswith(b"Spectral Data File")


def parse(data: bytes, hints: Hints) -> Document:
    blocks_by_member = _directory(data)
    members = [_member(blocks, hints) for blocks in blocks_by_member]
    labels = _labels(data, blocks_by_member)
    named = [
        (binary.string(label.title), member.spectrum)
        for label, member in zip(labels, members, strict=True)
        if member.spectrum
    ]
    samples = [member.sample for member in members if member.sample]
    document = Document(
        NAME,
        spectra=by_name(named),
        interferograms=samples,
        acquired_at=labels[0].time,
        metadata=_metadata(labels[0], blocks_by_member[0]),
    )
    background = _shared_background(members) if len(samples) == len(members) else None
    document = with_best_scans(document, [spectrum for _, spectrum in named], background, hints)
    times = {
        measurement: label.time
        for label, member in zip(labels, members, strict=True)
        for measurement in (member.spectrum, member.sample)
        if measurement
    }
    return with_times(document, times)


def _directory(data: bytes) -> list[_Blocks]:
    """The blocks of each member that has a spectrum."""
    (count,) = binary.unpack("<H", data, _ENTRY_COUNT_OFFSET, "the header")
    by_member: dict[int, _Blocks] = defaultdict(dict)
    total_size = 0
    for index in range(count):
        offset = _DIRECTORY_OFFSET + _ENTRY_BYTES * index
        entry = _Entry(*binary.unpack("<HIIH", data, offset, "the directory"))
        binary.require(data, entry.offset, entry.size, "a block")
        total_size += entry.size
        binary.check_overlap(data, total_size)
        if entry.key in _KNOWN_KEYS:
            block = data[entry.offset : entry.offset + entry.size]
            by_member[entry.member].setdefault(entry.key, block)

    needed = {_Key.HEADER, _Key.VALUES}
    members = [blocks for blocks in by_member.values() if blocks.keys() & needed]
    if not members or not all(blocks.keys() >= needed for blocks in members):
        raise InputError("corrupt: a spectrum's header or values are missing")
    return members


def _labels(data: bytes, blocks_by_member: list[_Blocks]) -> list[_Label]:
    """A group has, for each member, the title and time that a single file has at its top."""
    top = _Label(*binary.unpack("<256s10xI", data, _TITLE_OFFSET, "the title"))
    labels = []
    for blocks in blocks_by_member:
        if _Key.TITLE in blocks:
            labels.append(_Label(*binary.unpack("<256sI", blocks[_Key.TITLE], 0, "a title")))
        else:
            labels.append(top)
    return labels


def _metadata(label: _Label, blocks: _Blocks) -> dict[str, str]:
    metadata = {"title": binary.string(label.title)}
    for name, key in (("comment", _Key.COMMENT), ("history", _Key.HISTORY)):
        if key in blocks:
            metadata[name] = binary.string(blocks[key])
    return metadata


def _member(blocks: _Blocks, hints: Hints) -> _Member:
    header = blocks[_Key.HEADER]
    axis = _axis(header)
    values = binary.array("<f4", axis.points, blocks[_Key.VALUES], 0, "a spectrum")
    optics = _optics(header)
    sample_gain = _sample_gain(blocks)
    (background_gain,) = binary.unpack("<f", header, _BACKGROUND_GAIN_OFFSET, "a spectrum's header")
    background = _interferogram(blocks.get(_Key.BACKGROUND_INTERFEROGRAM), background_gain, optics)

    axis_unit = _AXIS_UNITS[axis.x_code]
    if axis_unit == "points":  # the values are themselves the interferogram
        spectrum = None
        sample_block: bytes | None = blocks[_Key.VALUES][: _FLOAT_BYTES * axis.points]
    else:
        x = np.linspace(axis.first, axis.last, axis.points)
        unit = hints.quantity or _VALUE_UNITS.get(axis.y_code)
        # The file does not say how the stored spectrum was apodized, so that is left to the method.
        spectrum = to_spectrum(x, values, axis_unit, unit, Optics(max_opd_cm=optics.max_opd_cm))
        sample_block = blocks.get(_Key.SAMPLE_INTERFEROGRAM)
    return _Member(spectrum, _interferogram(sample_block, sample_gain, optics), background)


def _axis(header: bytes) -> _Axis:
    axis = _Axis(*binary.unpack("<3I2f", header, _AXIS_OFFSET, "a spectrum's header"))
    if axis.x_code == _RAMAN_SHIFT or axis.y_code == _RAMAN_INTENSITY:
        raise InputError("holds a Raman spectrum, not an infrared one")
    if axis.x_code not in _AXIS_UNITS:
        raise InputError(f"its axis has the unknown unit code {axis.x_code}")
    check_count(axis.points, "the number of points")
    return axis


def _sample_gain(blocks: _Blocks) -> float:
    if _Key.BENCH_SETTINGS not in blocks:
        return 1.0
    bench = blocks[_Key.BENCH_SETTINGS]
    (gain,) = binary.unpack("<f", bench, _SAMPLE_GAIN_OFFSET, "the bench settings")
    return float(gain)


def _optics(header: bytes) -> Optics:
    """The interferograms' settings; none if the header's are not those of a real spectrometer."""
    what = "a spectrum's header"
    transform_points, points_after_burst = binary.unpack("<2I", header, _TRANSFORM_OFFSET, what)
    laser_per_cm, zero_crossings = binary.unpack("<2f", header, _LASER_OFFSET, what)
    is_plausible = 1000 < laser_per_cm < 100_000 and 0.1 < zero_crossings < 100
    if not is_plausible:
        return Optics()
    # The laser's signal crosses zero twice a fringe, and the header counts the crossings from
    # sample to sample.
    spacing_cm = zero_crossings / (2 * laser_per_cm)
    zero_fill = transform_points // points_after_burst if points_after_burst else 0
    return Optics(
        sample_spacing_cm=spacing_cm,
        max_opd_cm=points_after_burst * spacing_cm if points_after_burst else None,
        apodization="happ-genzel",  # reproduces the vendor's spectrum in every file seen
        phase="mertz",
        zero_fill=zero_fill if 1 <= zero_fill <= MAX_ZERO_FILL else None,
        sweeps=1,
    )


def _interferogram(block: bytes | None, gain: float, optics: Optics) -> Interferogram | None:
    """The block's samples, with the amplifier's gain divided out."""
    if not block:
        return None
    count = check_count(len(block) // _FLOAT_BYTES, "the number of points")
    samples = binary.array("<f4", count, block, 0, "an interferogram")
    if 0 < gain < math.inf:
        samples = samples / gain
    return Interferogram(samples, optics)


def _shared_background(members: list[_Member]) -> Interferogram | None:
    """The background, if every member has the same one."""
    first = members[0].background
    if first is None:
        return None
    for member in members:
        own = member.background
        if own is None or not np.array_equal(own.samples, first.samples):
            return None
    return first
