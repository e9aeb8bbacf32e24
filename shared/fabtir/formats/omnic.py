"""Thermo OMNIC spectra (.spa) and groups (.spg), with their interferograms. The vendor publishes no layout."""

import math
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from fabtir.errors import InputError
from fabtir.formats import binary
from fabtir.formats.axes import to_spectrum
from fabtir.formats.document import Document, by_name, check_count, with_best_scans
from fabtir.formats.hints import AxisUnit, Hints, ValueUnit
from fabtir.spectroscopy.data import Interferogram, Optics, Spectrum

NAME = "Thermo OMNIC"

# Keys in the directory.
_HEADER, _VALUES, _COMMENT, _HISTORY, _SAMPLE, _BACKGROUND, _BENCH, _TITLE = (
    2,
    3,
    4,
    27,
    102,
    103,
    106,
    107,
)
_KNOWN_KEYS = (_HEADER, _VALUES, _COMMENT, _HISTORY, _SAMPLE, _BACKGROUND, _BENCH, _TITLE)
_AXIS_UNITS: dict[int, AxisUnit] = {1: "cm-1", 2: "points", 3: "nm", 4: "um"}
_VALUE_UNITS: dict[int, ValueUnit] = {
    15: "single-beam",
    16: "percent-transmittance",
    17: "absorbance",
}
_RAMAN_SHIFT, _RAMAN_INTENSITY = 32, 31
_EPOCH = datetime(1899, 12, 31, tzinfo=UTC)

_Blocks = dict[int, bytes]


@dataclass(frozen=True)
class _Member:
    """One spectrum of a file, with the raw signal that was saved beside it."""

    spectrum: Spectrum | None
    sample: Interferogram | None
    background: Interferogram | None


def detect(data: bytes) -> bool:
    return data.startswith(b"Spectral Data File")


def parse(data: bytes, hints: Hints) -> Document:
    groups = _directory(data)
    members = [_member(blocks, hints) for blocks in groups]
    # A group repeats, for each member, the title and time that a single file has at its top.
    top = binary.unpack("<256s10xI", data, 30, "the title")
    labels = [
        binary.unpack("<256sI", blocks[_TITLE], 0, "a title") if _TITLE in blocks else top
        for blocks in groups
    ]
    titles = [binary.string(title) for title, _ in labels]
    named = [(title, m.spectrum) for title, m in zip(titles, members, strict=True) if m.spectrum]
    samples = [m.sample for m in members if m.sample]
    texts = {"comment": _COMMENT, "history": _HISTORY}
    document = Document(
        NAME,
        spectra=by_name(named),
        interferograms=samples,
        acquired_at=_EPOCH + timedelta(seconds=labels[0][1]) if labels[0][1] else None,
        metadata={"title": titles[0]}
        | {name: binary.string(groups[0][key]) for name, key in texts.items() if key in groups[0]},
    )
    background = _shared_background(members) if len(samples) == len(members) else None
    return with_best_scans(document, [spectrum for _, spectrum in named], background)


def _directory(data: bytes) -> list[_Blocks]:
    (count,) = binary.unpack("<H", data, 294, "the header")
    members: dict[int, _Blocks] = defaultdict(dict)
    total = 0
    for position in range(count):
        key, offset, size, member = binary.unpack(
            "<HIIH", data, 304 + 16 * position, "the directory"
        )
        binary.require(data, offset, size, "a block")
        if (total := total + size) > 2 * len(data):
            raise InputError("corrupt: its blocks overlap")
        if key in _KNOWN_KEYS:
            members[member].setdefault(key, data[offset : offset + size])
    groups = [blocks for blocks in members.values() if _HEADER in blocks or _VALUES in blocks]
    if not groups or any(_HEADER not in blocks or _VALUES not in blocks for blocks in groups):
        raise InputError("corrupt: a spectrum's header or values are missing")
    return groups


def _member(blocks: _Blocks, hints: Hints) -> _Member:
    header = blocks[_HEADER]
    count, x_code, y_code, first, last = binary.unpack("<3I2f", header, 4, "a spectrum's header")
    if x_code == _RAMAN_SHIFT or y_code == _RAMAN_INTENSITY:
        raise InputError("holds a Raman spectrum, not an infrared one")
    if x_code not in _AXIS_UNITS:
        raise InputError(f"its axis has the unknown unit code {x_code}")
    values = binary.array(
        "<f4", check_count(count, "the number of points"), blocks[_VALUES], 0, "a spectrum"
    )
    optics = _optics(header)
    sample_gain = (
        binary.unpack("<f", blocks[_BENCH], 44, "the bench settings")[0]
        if _BENCH in blocks
        else 1.0
    )
    (background_gain,) = binary.unpack("<f", header, 56, "a spectrum's header")
    background = _interferogram(blocks.get(_BACKGROUND), background_gain, optics)
    if _AXIS_UNITS[x_code] == "points":
        return _Member(
            None, _interferogram(blocks[_VALUES][: 4 * count], sample_gain, optics), background
        )
    unit = hints.quantity or _VALUE_UNITS.get(y_code)
    # The file does not say how the stored spectrum was apodized, so that is left to the method.
    stored = Optics(max_opd_cm=optics.max_opd_cm)
    spectrum = to_spectrum(
        np.linspace(first, last, count), values, _AXIS_UNITS[x_code], unit, stored
    )
    return _Member(spectrum, _interferogram(blocks.get(_SAMPLE), sample_gain, optics), background)


def _optics(header: bytes) -> Optics:
    transform_points, points_after_burst = binary.unpack("<2I", header, 44, "a spectrum's header")
    laser_per_cm, zero_crossings = binary.unpack("<2f", header, 80, "a spectrum's header")
    if not (1000 < laser_per_cm < 100_000 and 0.1 < zero_crossings < 100):
        return Optics()
    # The laser's signal crosses zero twice a fringe, and the header counts crossings from sample to sample.
    spacing_cm = zero_crossings / (2 * laser_per_cm)
    zero_fill = transform_points // points_after_burst if points_after_burst else 0
    return Optics(
        sample_spacing_cm=spacing_cm,
        max_opd_cm=points_after_burst * spacing_cm or None,
        apodization="happ-genzel",  # reproduces the vendor's spectrum in every file seen
        phase="mertz",
        zero_fill=zero_fill if 1 <= zero_fill <= 512 else None,
        sweeps=1,
    )


def _interferogram(block: bytes | None, gain: float, optics: Optics) -> Interferogram | None:
    if not block:
        return None
    samples = binary.array(
        "<f4", check_count(len(block) // 4, "the number of points"), block, 0, "an interferogram"
    )
    return Interferogram(samples / gain if 0 < gain < math.inf else samples, optics)


def _shared_background(members: list[_Member]) -> Interferogram | None:
    first = members[0].background
    same = first and all(
        m.background and np.array_equal(m.background.samples, first.samples) for m in members
    )
    return first if same else None
