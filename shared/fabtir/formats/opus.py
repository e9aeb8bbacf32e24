"""Bruker OPUS files: what their blocks and parameters mean. `opus_blocks` gets them out."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from brukeropus.file.block import FileBlock

from fabtir.errors import InputError
from fabtir.formats.axes import to_spectrum
from fabtir.formats.document import (
    BACKGROUND_BEAM,
    MAX_ZERO_FILL,
    SAMPLE_BEAM,
    Document,
    by_name,
    time_after,
    with_best_scans,
    with_times,
)
from fabtir.formats.hints import AxisUnit, Hints, ValueUnit
from fabtir.formats.opus_blocks import DataBlock, Parameters, data_blocks, number, read_blocks
from fabtir.formats.timestamps import fixed_zone
from fabtir.spectroscopy.data import (
    Apodization,
    Floats,
    Interferogram,
    Measurement,
    Optics,
    Spectrum,
)

NAME = "Bruker OPUS"

_SIGNATURE = b"\n\n\xfe\xfe"
_OPD_TIMES_RESOLUTION = 0.9  # Bruker's definition of resolution
# One double-sided sweep has its burst in the middle, and two have theirs at the quarters.
_MAX_BURST_OFF_CENTRE = 0.1  # as a share of the length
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
# Far beyond any spectrometer's settings. Past these, counts of samples overflow.
_LEAST_PER_CM = 1e-6
_GREATEST_PER_CM = 1e7
_SCAN_COUNTS = ("gfw", "gbw")  # the good forward and backward scans of one measurement
_TIME_STEP_S = 1e-3
_DATE = re.compile(r"(\d+)/(\d+)/(\d+)")
_TIME = re.compile(
    r"(?P<hour>\d+):(?P<minute>\d+):(?P<second>\d+)(?P<fraction>\.\d+)?"
    r"(?: \((?:GMT|UTC)(?P<sign>[+-])(?P<zone_hours>\d+)(?::(?P<zone_minutes>\d\d))?\))?"
)


class _Kind(NamedTuple):
    """A kind of stored spectrum."""

    name: str
    unit: ValueUnit | None = None


# By the library's key for a block, in the order in which one is taken as the main spectrum. In
# those keys `sm` is the sample, and `rf` the reference or background.
_SPECTRA = {
    "a": _Kind("absorbance", "absorbance"),
    "t": _Kind("transmittance", "transmittance"),
    "r": _Kind("reflectance"),
    "logr": _Kind("log reflectance"),
    "km": _Kind("Kubelka-Munk"),
    "atr": _Kind("ATR"),
    "pas": _Kind("photoacoustic"),
    "e": _Kind("emission"),
    "sm": _Kind(SAMPLE_BEAM, "single-beam"),
    "rf": _Kind(BACKGROUND_BEAM, "single-beam"),
    "phsm": _Kind("sample phase"),
    "phrf": _Kind("background phase"),
}
_NEVER_SCANS = ("rf", "phsm", "phrf")
_SAMPLE_INTERFEROGRAM = "igsm"
_BACKGROUND_INTERFEROGRAM = "igrf"
_DATA_KEYS = (*_SPECTRA, _SAMPLE_INTERFEROGRAM, _BACKGROUND_INTERFEROGRAM)
# The first of these that a file has gives its time: the sample's before the background's.
_TIMED_KEYS = (_SAMPLE_INTERFEROGRAM, "sm", "a", "t", _BACKGROUND_INTERFEROGRAM, "rf")


class _Stored(NamedTuple):
    """The spectra of one block."""

    block: DataBlock
    spectra: list[Spectrum]


def detect(data: bytes) -> bool:
    return data.startswith(_SIGNATURE)


def parse(data: bytes, hints: Hints) -> Document:
    blocks = list(read_blocks(data, _DATA_KEYS))
    sample_parameters = _merged([block for block in blocks if block.is_sm_param()])
    reference_parameters = _merged([block for block in blocks if block.is_rf_param()])
    background_parameters = _completed(reference_parameters, sample_parameters)

    found = data_blocks(blocks)
    sample_block = _latest(found, _SAMPLE_INTERFEROGRAM)
    samples = _interferograms(sample_block, sample_parameters)
    backgrounds = _interferograms(_latest(found, _BACKGROUND_INTERFEROGRAM), background_parameters)
    stored = _stored_spectra(found, sample_parameters, background_parameters)
    if not (stored or samples or backgrounds):
        labels = {block.get_label() for block in blocks if not block.is_param()}
        kinds = ", ".join(sorted(labels)) or "no data"
        raise InputError(
            "holds no infrared spectrum, and no interferogram with a low folding limit of 0 "
            f"({kinds})"
        )

    named = []
    times = _times(sample_block, samples) if sample_block else {}
    for block, spectra in stored:
        times |= _times(block, spectra)
        named += [(_SPECTRA[block.key].name, spectrum) for spectrum in spectra]
    document = Document(
        NAME,
        spectra=by_name(named),
        interferograms=samples,
        acquired_at=_clock(_timed_block(found).status),
        metadata=_as_text(sample_parameters) | _as_text(reference_parameters, "background "),
        time_step_s=_TIME_STEP_S,
    )
    main = next((spectra for block, spectra in stored if block.key not in _NEVER_SCANS), [])
    document = with_best_scans(document, main, backgrounds[0] if backgrounds else None, hints)
    return with_times(document, times)


def _times(block: DataBlock, scans: Sequence[Measurement]) -> dict[Measurement, datetime | None]:
    """The time of each scan of a series. The block's own is taken as its first scan's."""
    start = _clock(block.status)
    return {
        scan: time_after(start, offset_s)
        for scan, offset_s in zip(scans, block.offsets_s, strict=False)
    }


def _merged(blocks: list[FileBlock]) -> Parameters:
    parameters = {}
    for block in blocks:
        parameters.update(block.data)
    return parameters


def _completed(background: Parameters, sample: Parameters) -> Parameters:
    """The background's parameters, with the sample's for each setting that they lack."""
    if not background:
        return sample
    settings = {name: value for name, value in sample.items() if name not in _SCAN_COUNTS}
    return {**settings, **background}


def _as_text(parameters: Parameters, prefix: str = "") -> dict[str, str]:
    return {prefix + name.upper(): str(value) for name, value in parameters.items()}


def _latest(found: list[DataBlock], key: str) -> DataBlock | None:
    return next((block for block in found if block.key == key), None)


def _timed_block(found: list[DataBlock]) -> DataBlock:
    for key in _TIMED_KEYS:
        if block := _latest(found, key):
            return block
    return found[0]


def _interferograms(block: DataBlock | None, parameters: Parameters) -> list[Interferogram]:
    """The block's scans; none if they are undersampled, which the transform cannot undo."""
    low_folding_limit_per_cm = number(parameters, "lfl")
    if block is None or low_folding_limit_per_cm:
        return []
    return [Interferogram(row, _optics(parameters, row)) for row in block.rows]


def _stored_spectra(
    found: list[DataBlock], sample: Parameters, background: Parameters
) -> list[_Stored]:
    stored = []
    for key in _SPECTRA:
        parameters = background if key.endswith("rf") else sample
        stored += [
            _Stored(block, _spectra(block, parameters)) for block in found if block.key == key
        ]
    return stored


def _spectra(block: DataBlock, parameters: Parameters) -> list[Spectrum]:
    first = number(block.status, "fxv")
    last = number(block.status, "lxv")
    if first is None or last is None:
        raise InputError("corrupt: a spectrum has no axis")
    x = np.linspace(first, last, block.rows.shape[1])
    axis_code = block.status.get("dxu", "WN")
    if axis_code == "LGW":  # the logarithm of the wavenumber
        x = np.exp(x)
        axis_code = "WN"
    if axis_code not in _AXIS_UNITS:
        raise InputError(f"the axis unit is {axis_code!r}, not wavenumbers or micrometres")
    unit = _SPECTRA[block.key].unit
    optics = _line_shape(parameters)
    return [to_spectrum(x, row, _AXIS_UNITS[axis_code], unit, optics) for row in block.rows]


def _over(numerator: float, setting_per_cm: float | None) -> float | None:
    """A path difference from a resolution or folding limit; None if that is unset or absurd."""
    if setting_per_cm is None or not _LEAST_PER_CM < setting_per_cm < _GREATEST_PER_CM:
        return None
    return numerator / setting_per_cm


def _line_shape(parameters: Parameters) -> Optics:
    """The settings that still matter once a spectrum has been computed."""
    resolution_per_cm = number(parameters, "res")
    return Optics(
        max_opd_cm=_over(_OPD_TIMES_RESOLUTION, resolution_per_cm),
        apodization=_APODIZATIONS.get(parameters.get("apf", "")),
    )


def _optics(parameters: Parameters, samples: Floats) -> Optics:
    """All that it takes to transform an interferogram as OPUS would."""
    line_shape = _line_shape(parameters)
    high_folding_limit_per_cm = number(parameters, "hfl")
    phase_resolution_per_cm = number(parameters, "phr")
    phase_mode = parameters.get("phz")
    zero_fill = number(parameters, "zff") or 0
    return Optics(
        sample_spacing_cm=_over(0.5, high_folding_limit_per_cm),  # two samples a wavelength
        max_opd_cm=line_shape.max_opd_cm,
        apodization=line_shape.apodization,
        phase="power" if phase_mode == "PW" else "mertz",
        phase_opd_cm=_over(_OPD_TIMES_RESOLUTION, phase_resolution_per_cm),
        zero_fill=int(zero_fill) if 1 <= zero_fill <= MAX_ZERO_FILL else None,
        sweeps=2 if _has_two_sweeps(parameters, samples) else 1,
        nonlinearity=_nonlinearity(parameters),
    )


def _nonlinearity(parameters: Parameters) -> tuple[float, float] | None:
    """The coefficients of the detector's correction, if that is switched on."""
    is_on = parameters.get("nli") == 1
    alpha = number(parameters, "nla")
    beta = number(parameters, "nlb")
    if not is_on or alpha is None or beta is None:
        return None
    return alpha, beta


def _has_two_sweeps(parameters: Parameters, samples: Floats) -> bool:
    """Whether the samples are a forward sweep and then a backward one.

    The mode alone does not tell: a forward-backward measurement of one scan stores one sweep.
    """
    mode = parameters.get("aqm")
    is_forward_backward = mode in ("DD", "SD")  # double-sided and single-sided
    good_forward_scans = parameters.get("gfw")
    good_backward_scans = parameters.get("gbw")
    if not is_forward_backward or 0 in (good_forward_scans, good_backward_scans):
        return False
    if mode == "SD":
        return True
    burst = int(np.abs(samples - samples.mean()).argmax())
    return abs(burst / len(samples) - 0.5) > _MAX_BURST_OFF_CENTRE


def _clock(status: Parameters) -> datetime | None:
    """A block's time, from texts such as `05/02/2021` and `11:44:26.500 (GMT+1)`."""
    date = _DATE.fullmatch(str(status.get("dat")))
    time = _TIME.match(str(status.get("tim")))
    if not (date and time):
        return None
    if len(date[1]) == 4:
        year, month, day = map(int, date.groups())
    else:
        day, month, year = map(int, date.groups())
    try:
        zone = None
        if time["sign"]:
            zone = fixed_zone(time["sign"], time["zone_hours"], time["zone_minutes"])
        hour, minute, second = map(int, time.group("hour", "minute", "second"))
        whole = datetime(year, month, day, hour, minute, second, tzinfo=zone)
        return whole + timedelta(seconds=float(time["fraction"] or 0))
    except (ValueError, OverflowError):
        return None
