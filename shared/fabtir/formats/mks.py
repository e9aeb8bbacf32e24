"""MKS MultiGas .lab files: what their groups and traces mean. `mks_layout` gets them out."""

import math
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from fabtir.errors import InputError
from fabtir.formats import units
from fabtir.formats.axes import to_spectrum
from fabtir.formats.document import SAMPLE_BEAM, Document, check_count, with_times
from fabtir.formats.hints import Hints, ValueUnit
from fabtir.formats.mks_layout import Content, Trace, read_content
from fabtir.spectroscopy.data import Cell, Floats, Interferogram, Optics, Spectrum

NAME = "MKS LAB"
# In `Document.metadata`: a calibration's concentration times its path.
LEVEL_LABEL = "level in ppm m"
# The path of the standard cell. A file does not give its own.
STANDARD_PATH_M = 5.11

# The names of traces and groups.
_MAIN = "Main"
_SAMPLE = "igram"
_BACKGROUND = "igrambkg"
_BEAM = "sbeam"
_CONDITIONS = "QUANT TPCP"  # °C, atm, and concentration times path
_LEVEL_UNIT = "conc unit"

# In place of a signature: either of two names, each after its length.
_MARKERS = (b"\0\0\0\x0aQUANT TPCP", b"\0\0\0\x04Main")
_SEARCHED_BYTES = 2**20  # the comment comes first, and names every file of an average
_EPOCH = datetime(1904, 1, 1, tzinfo=UTC)
_ATMOSPHERE_KPA = 101.325
_PPM_PER_UNIT = {"": 1.0, "ppm": 1.0, "%": 1e4}
# A file that is no calibration has the bare path in place of a level. These cells have been seen.
_BARE_PATHS_M = (STANDARD_PATH_M, 5.6)

# At 0.5 cm-1, this many steps of the axis make the wavenumber of the helium-neon laser.
_STEPS_TO_LASER = 2**16
_LASER_PER_CM = 15_798
_LASER_TOLERANCE_PER_CM = 5  # each analyser's is trimmed by a few tenths
_SIDE_TOLERANCE = 0.05  # an interferogram's short side adds 2 % to its long one

# Hardly a gas absorbs here. Absorbance is near 0, and a single beam or transmittance near 1.
_CLEAR_WINDOW_PER_CM = (2450, 2700)
_MAX_CLEAR_ABSORBANCE = 0.3


def detect(data: bytes) -> bool:
    head = data[:_SEARCHED_BYTES]
    return head.startswith(b"\0") and any(marker in head for marker in _MARKERS)


def parse(data: bytes, hints: Hints) -> Document:
    content = read_content(data)
    if _MAIN not in content.traces:
        raise InputError(f"corrupt or of an unknown layout: it has no trace {_MAIN!r}")
    main = content.traces[_MAIN]
    spectrum = _spectrum(main, hints.quantity or value_unit(_axis(main), main.values))
    spectra = {"absorbance" if spectrum.quantity == "absorbance" else "main": spectrum}
    if _BEAM in content.traces:
        spectra[SAMPLE_BEAM] = _spectrum(content.traces[_BEAM], "single-beam")
    sample = _interferogram(content.traces.get(_SAMPLE))
    acquired_at = _EPOCH + timedelta(seconds=main.since_epoch_s) if main.since_epoch_s else None
    # The main trace is often averaged or corrected, and the interferogram is one of its sources.
    document = Document(
        NAME,
        scans=(spectrum,),
        spectra=spectra,
        interferograms=[sample] if sample else [],
        cell=_cell(content),
        acquired_at=acquired_at,
        metadata=_metadata(content),
    )
    if hints.use == "interferograms" and sample:
        background = _interferogram(content.traces.get(_BACKGROUND))
        document = replace(document, scans=(sample,), background=background)
    return with_times(document, dict.fromkeys(document.scans, acquired_at))


def has_multigas_step(step_per_cm: float) -> bool:
    """Whether an axis is that of a MultiGas at 0.5 cm-1, the only resolution that was seen."""
    return abs(step_per_cm * _STEPS_TO_LASER - _LASER_PER_CM) < _LASER_TOLERANCE_PER_CM


def value_unit(wavenumber_per_cm: Floats, values: Floats) -> ValueUnit | None:
    """Absorbance, unless the baseline belies it. No field of a MultiGas's file says."""
    low_per_cm, high_per_cm = _CLEAR_WINDOW_PER_CM
    finite = np.isfinite(values)
    clear = finite & (wavenumber_per_cm >= low_per_cm) & (wavenumber_per_cm <= high_per_cm)
    judged = values[clear if clear.any() else finite]
    if not judged.size:
        return None
    baseline = np.percentile(judged, 25)  # between any lines
    return "absorbance" if baseline < _MAX_CLEAR_ABSORBANCE else None


def _axis(trace: Trace) -> Floats:
    points = check_count(trace.values.size, "the number of points")
    return trace.first_per_cm + trace.step_per_cm * np.arange(points)


def _spectrum(trace: Trace, unit: ValueUnit | None) -> Spectrum:
    return to_spectrum(_axis(trace), trace.values, "cm-1", unit, _line_shape(trace.step_per_cm))


def _line_shape(step_per_cm: float) -> Optics:
    """The settings that reproduce the vendor's spectra. Another axis leaves them to the method."""
    if not has_multigas_step(step_per_cm):
        return Optics()
    return Optics(max_opd_cm=0.5 / step_per_cm, apodization="norton-beer-medium")


def _interferogram(trace: Trace | None) -> Interferogram | None:
    if trace is None or trace.values.size < 2:
        return None
    line_shape = _line_shape(trace.step_per_cm)
    # The long side has a power of two of samples: one or two for each of the laser's fringes.
    long_side = 2 ** round(math.log2(trace.values.size))
    is_single_sided = 0 < trace.values.size / long_side - 1 < _SIDE_TOLERANCE
    if line_shape.max_opd_cm is None or not is_single_sided:
        return Interferogram(trace.values, line_shape)
    spacing_cm = line_shape.max_opd_cm / long_side
    optics = replace(line_shape, sample_spacing_cm=spacing_cm, phase="mertz", sweeps=1)
    return Interferogram(trace.values, optics)


def _conditions(content: Content) -> tuple[float, float, float]:
    """The temperature in °C, the pressure in atm and the level; NaN for any that is absent."""
    stored = [float(value) for value in content.groups.get(_CONDITIONS, np.empty(0))[:3]]
    celsius, atmospheres, level, *_ = [*stored, math.nan, math.nan, math.nan]
    return celsius, atmospheres, level


def _cell(content: Content) -> Cell:
    """The temperature and pressure. A value that was never set, 0 or NaN, is the method's."""
    celsius, atmospheres, _ = _conditions(content)
    temperature_k = celsius + units.ZERO_CELSIUS_K
    pressure_kpa = atmospheres * _ATMOSPHERE_KPA
    return Cell(
        temperature_k=temperature_k if celsius and math.isfinite(temperature_k) else None,
        pressure_kpa=pressure_kpa if atmospheres and math.isfinite(pressure_kpa) else None,
    )


def _metadata(content: Content) -> dict[str, str]:
    metadata = {"comment": content.comment} if content.comment else {}
    _, _, level = _conditions(content)
    ppm_per_unit = _PPM_PER_UNIT.get(content.text(_LEVEL_UNIT).lower())
    is_path = any(math.isclose(level, path_m, rel_tol=1e-6) for path_m in _BARE_PATHS_M)
    is_bare_path = is_path and ppm_per_unit == 1  # 1 % is a usual level
    if ppm_per_unit and 0 < level < math.inf and not is_bare_path:
        metadata[LEVEL_LABEL] = f"{level * ppm_per_unit:.9g}"
    return metadata
