"""Bruker OPUS files. `brukeropus` decodes the blocks; this module bounds them first, and says what they mean."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from typing import Any

import numpy as np
from brukeropus.file.block import FileBlock, pair_data_and_status_blocks
from brukeropus.file.parse import parse_directory

from fabtir.errors import InputError
from fabtir.formats import binary
from fabtir.formats.axes import to_spectrum
from fabtir.formats.document import (
    BACKGROUND_BEAM,
    MAX_SPECTRA,
    SAMPLE_BEAM,
    Document,
    by_name,
    check_count,
    with_best_scans,
)
from fabtir.formats.hints import AxisUnit, Hints, ValueUnit
from fabtir.spectroscopy.data import Apodization, Floats, Interferogram, Optics, Spectrum

NAME = "Bruker OPUS"

_MAX_BLOCKS = 1000
_TRANSFORM_SETTINGS = (2, 3, 4)  # the instrument, acquisition and Fourier transform blocks
_OPD_TIMES_RESOLUTION = 0.9  # Bruker's definition of resolution
_APODIZATIONS: dict[str, Apodization] = {
    "BX": "boxcar",
    "TR": "triangular",
    "HG": "happ-genzel",
    "B3": "blackman-harris",
    "B4": "blackman-harris-4",
    "NBW": "norton-beer-weak",
    "NBM": "norton-beer-medium",
    "NBS": "norton-beer-strong",
}
_AXIS_UNITS: dict[str, AxisUnit] = {"WN": "cm-1", "MI": "um"}
# By the library's key for a block, in the order in which one is taken as the main spectrum.
_SPECTRA: dict[str, tuple[str, ValueUnit | None]] = {
    "a": ("absorbance", "absorbance"),
    "t": ("transmittance", "transmittance"),
    "r": ("reflectance", None),
    "logr": ("log reflectance", None),
    "km": ("Kubelka-Munk", None),
    "atr": ("ATR", None),
    "pas": ("photoacoustic", None),
    "e": ("emission", None),
    "sm": (SAMPLE_BEAM, "single-beam"),
    "rf": (BACKGROUND_BEAM, "single-beam"),
    "phsm": ("sample phase", None),
    "phrf": ("background phase", None),
}

_Parameters = Mapping[str, Any]


@dataclass(frozen=True)
class _Data:
    """One data block with its status: a row of values for each scan."""

    key: str
    rows: Floats
    status: _Parameters


def detect(data: bytes) -> bool:
    return data.startswith(b"\n\n\xfe\xfe")


def parse(data: bytes, hints: Hints) -> Document:
    blocks = list(_blocks(data))
    sample = {key: value for b in blocks if b.is_sm_param() for key, value in b.data.items()}
    reference = {key: value for b in blocks if b.is_rf_param() for key, value in b.data.items()}
    parameters = {"sm": sample, "rf": reference or sample}
    found = _data(blocks)
    raw = {
        side: [
            Interferogram(row, _optics(own, row))
            for d in _first(found, "ig" + side)
            for row in d.rows
        ]
        if not _number(own, "lfl")  # undersampled, which the transform cannot undo
        else []
        for side, own in parameters.items()
    }
    stored = [
        (d.key, _spectra(d, parameters["rf" if key.endswith("rf") else "sm"]))
        for key in _SPECTRA
        for d in found
        if d.key == key
    ]
    if not (stored or raw["sm"] or raw["rf"]):
        kinds = ", ".join(sorted({b.get_label() for b in blocks if not b.is_param()})) or "no data"
        raise InputError(
            f"holds no infrared spectrum, and no interferogram with a low folding limit of 0 ({kinds})"
        )
    main = next((spectra for key, spectra in stored if key not in ("rf", "phsm", "phrf")), [])
    timed = [
        d for key in ("igsm", "sm", "a", "t", "igrf", "rf") for d in _first(found, key)
    ] or found
    document = Document(
        NAME,
        spectra=by_name(
            [(_SPECTRA[key][0], spectrum) for key, spectra in stored for spectrum in spectra]
        ),
        interferograms=raw["sm"],
        acquired_at=_clock(timed[0].status),
        metadata={key.upper(): str(value) for key, value in sample.items()}
        | {f"background {key.upper()}": str(value) for key, value in reference.items()},
    )
    return with_best_scans(document, main, next(iter(raw["rf"]), None))


def _blocks(data: bytes) -> Iterator[Any]:
    """The parameter and data blocks. Reports, logs and blocks of unknown kinds are passed over."""
    start, capacity = binary.unpack("<2i", data, 12, "the header")
    size = 12 * check_count(capacity, "the directory's size", _MAX_BLOCKS, least=1)
    binary.require(data, start, size, "the directory")
    entries = parse_directory(data[start : start + size])
    for _, size, start in entries:
        binary.require(data, start, size, "a block")
    if sum(size for _, size, _ in entries) > 2 * len(data):
        raise InputError("corrupt: its blocks overlap")
    for kind, size, start in entries:
        block = FileBlock(data, kind, size, start)
        is_data = _key(block) in (*_SPECTRA, "igsm", "igrf")
        if is_data and block.is_data_series():
            _check_series(block.bytes)
        if is_data or (block.is_param() and _is_parameter_list(block.bytes)):
            block.parse()
        if block.data is not None:
            yield block
        elif is_data or block.type[2] in _TRANSFORM_SETTINGS:
            raise InputError(f"corrupt: the block {block.get_label()!r} cannot be decoded")


def _key(block: Any) -> str:
    return str(block.get_data_key()).removesuffix("_c")  # the suffix marks OPUS's compact storage


def _is_parameter_list(block: bytes) -> bool:
    # The library would loop for ever on a negative length.
    offset = 0
    while offset + 8 <= len(block) and block[offset : offset + 3] != b"END":
        words = int.from_bytes(block[offset + 6 : offset + 8], "little", signed=True)
        if words < 0:
            return False
        offset += 8 + 2 * words
    return True


def _check_series(block: bytes) -> None:
    _, count, offset, size, info_size, _ = binary.unpack("<6i", block, 0, "a series' header")
    check_count(count, "the number of spectra in a series", MAX_SPECTRA, least=1)
    check_count(size // 4, "the number of points in a series")
    binary.require(block, offset, count * size + (count - 1) * max(info_size, 0), "a series")


def _data(blocks: list[Any]) -> list[_Data]:
    """The data blocks, the one that was written last first."""
    usable = [b for b in blocks if not b.is_data_status() or isinstance(b.data.get("npt"), int)]
    pairs = pair_data_and_status_blocks(usable)
    paired = {_key(block) for block, _ in pairs}
    for block in blocks:
        if not block.is_param() and _key(block) not in paired:
            raise InputError(
                f"corrupt: the block {block.get_label()!r} has no header, or is shorter than that says"
            )
    return [_Data(_key(block), _values(block, status.data), status.data) for block, status in pairs]


def _values(block: Any, status: _Parameters) -> Floats:
    count = check_count(status["npt"], "the number of points")
    rows = block.data["y"] if block.is_data_series() else block.data[np.newaxis]
    if rows.shape[1] < count:
        raise InputError(
            f"corrupt: a block has {rows.shape[1]} points, but its header says {count}"
        )
    # A block may be longer than its point count.
    rows = rows[:, -count:] if block.is_compact_data() else rows[:, :count]
    if status.get("dpf") == 2:
        rows = rows.view(np.int32)
    # The scale factor also takes out the amplifier's gain.
    values: Floats = rows.astype(np.float64) * (_number(status, "csf") or 1.0)
    return values


def _first(found: list[_Data], key: str) -> list[_Data]:
    return [d for d in found if d.key == key][:1]


def _spectra(found: _Data, parameters: _Parameters) -> list[Spectrum]:
    unit = found.status.get("dxu", "WN")
    first, last = _number(found.status, "fxv"), _number(found.status, "lxv")
    if first is None or last is None:
        raise InputError("corrupt: a spectrum has no axis")
    x = np.linspace(first, last, found.rows.shape[1])
    if unit == "LGW":
        x, unit = np.exp(x), "WN"
    if unit not in _AXIS_UNITS:
        raise InputError(f"the axis unit is {unit!r}, not wavenumbers or micrometres")
    optics = _resolution(parameters)
    return [
        to_spectrum(x, row, _AXIS_UNITS[unit], _SPECTRA[found.key][1], optics) for row in found.rows
    ]


def _number(parameters: _Parameters, key: str) -> float | None:
    try:
        value = float(parameters[key])
    except (KeyError, ValueError):
        return None
    return value if math.isfinite(value) else None


def _over(numerator: float, denominator: float | None) -> float | None:
    return numerator / denominator if denominator and denominator > 0 else None


def _resolution(parameters: _Parameters) -> Optics:
    return Optics(
        max_opd_cm=_over(_OPD_TIMES_RESOLUTION, _number(parameters, "res")),
        apodization=_APODIZATIONS.get(parameters.get("apf", "")),
    )


def _optics(parameters: _Parameters, samples: Floats) -> Optics:
    a, b = _number(parameters, "nla"), _number(parameters, "nlb")
    resolution = _resolution(parameters)
    return Optics(
        sample_spacing_cm=_over(0.5, _number(parameters, "hfl")),
        max_opd_cm=resolution.max_opd_cm,
        apodization=resolution.apodization,
        phase="power" if parameters.get("phz") == "PW" else "mertz",
        phase_opd_cm=_over(_OPD_TIMES_RESOLUTION, _number(parameters, "phr")),
        zero_fill=int(zero_fill)
        if 1 <= (zero_fill := _number(parameters, "zff") or 0) <= 512
        else None,
        sweeps=2 if _has_two_sweeps(parameters, samples) else 1,
        nonlinearity=(a, b)
        if parameters.get("nli") == 1 and a is not None and b is not None
        else None,
    )


def _has_two_sweeps(parameters: _Parameters, samples: Floats) -> bool:
    """The mode alone does not tell: a forward-backward measurement of one scan stores one sweep."""
    mode = parameters.get("aqm")
    if mode not in ("DD", "SD") or 0 in (parameters.get("gfw"), parameters.get("gbw")):
        return False
    burst = int(np.abs(samples - samples.mean()).argmax())
    return mode == "SD" or abs(burst / len(samples) - 0.5) > 0.1


def _clock(status: _Parameters) -> datetime | None:
    date = re.fullmatch(r"(\d+)/(\d+)/(\d+)", str(status.get("dat")))
    time = re.match(
        r"(\d+):(\d+):(\d+)(\.\d+)?(?: \((?:GMT|UTC)([+-])(\d+)(?::(\d\d))?\))?",
        str(status.get("tim")),
    )
    if not (date and time):
        return None
    year, month, day = map(int, date.groups() if len(date[1]) == 4 else reversed(date.groups()))
    try:
        zone = (
            timezone(int(time[5] + "1") * timedelta(hours=int(time[6]), minutes=int(time[7] or 0)))
            if time[5]
            else None
        )
        start = datetime(year, month, day, int(time[1]), int(time[2]), int(time[3]), tzinfo=zone)
        return start + timedelta(seconds=float(time[4] or 0))
    except (ValueError, OverflowError):
        return None
