"""Reads any kind of reference, found by content: what it holds, what it lacks, and what is odd about it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from fabtir import formats
from fabtir.errors import InputError
from fabtir.formats import hitran, lblrtm
from fabtir.gases import find_gas, get_gas, same_gas
from fabtir.library import headers, modelled
from fabtir.library.reference import Metadata, ReferenceFile, implausible
from fabtir.spectroscopy.absorption import isotopologues
from fabtir.spectroscopy.absorption.bands import BandModel
from fabtir.spectroscopy.absorption.lines import ATMOSPHERE_KPA, REFERENCE_K, column_per_cm2
from fabtir.spectroscopy.data import CrossSection, Floats, LineList, Spectrum
from fabtir.spectroscopy.instrument.resample import grid_of

_MAX_CM2_PER_MOLECULE = 2e-15  # thirty times the Q branch of CF4
_MAX_EVEN_POINTS = 2**22
_LEVEL_KEYS = ("concentration_ppm", "path_m", "temperature_k", "pressure_kpa")
_NUMBER_KEYS = (*_LEVEL_KEYS, "resolution_per_cm", "relative_uncertainty")


@dataclass(frozen=True, eq=False)
class Contents:
    """A reference as read. It is usable if nothing is `missing`: those keys of `Metadata` must then be stated."""

    kind: Literal["measured", "lines", "modelled"]
    format: str
    metadata: Metadata  # the header's values with the stated ones over them; of the first record, if there are several
    sections: tuple[CrossSection, ...] = ()
    lines: LineList | None = None
    model: BandModel | None = None
    modelled: bool = False  # a band model, or a spectrum that fabtir computed from one
    missing: tuple[str, ...] = ()
    notes: list[str] = field(
        default_factory=list
    )  # what was corrected, and what a user should know


def inspect_reference(file: ReferenceFile) -> Contents:
    """Raises InputError for a file that is damaged, is no reference, or is of another gas than was stated."""
    if modelled.detect(file.data):
        return _model(file)
    try:
        if hitran.detect(file.data):
            return _line_list(file)
        if lblrtm.detect(file.data):
            return _records(file)
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None
    document = formats.parse(file.data, file.name, _hints(file))
    try:
        return _spectrum(file, document)
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None


def usable(file: ReferenceFile) -> Contents:
    """As `inspect_reference`, but a file that lacks something is refused."""
    contents = inspect_reference(file)
    if contents.missing:
        raise InputError(
            f"{file.name}: not a quantitative reference as it stands; state its {', '.join(contents.missing)}"
            + "".join(f" ({note})" for note in contents.notes)
        )
    return contents


def gas_of(files: Iterable[ReferenceFile]) -> str:
    """The first gas that any of them names, or a stand-in if none does."""
    return next(filter(None, (usable(file).metadata.gas for file in files)), "the gas")


def other_gas(gas: str, metadata: Metadata) -> str | None:
    """What the reference is of, if that is known to be another gas than `gas`."""
    wanted = find_gas(gas)
    if wanted and metadata.cas and metadata.cas != wanted.cas:
        return metadata.gas or f"CAS {metadata.cas}"
    if metadata.gas is None or same_gas(gas, metadata.gas):
        return None
    if find_gas(metadata.gas):
        return metadata.gas
    try:
        differs = (
            wanted and get_gas(metadata.gas).molar_mass_g_per_mol != wanted.molar_mass_g_per_mol
        )
    except InputError:
        return None  # a name that says nothing
    return metadata.gas if differs else None


def _merge(file: ReferenceFile, header: dict[str, Any], notes: list[str]) -> Metadata:
    stated = file.known()
    for key in _NUMBER_KEYS:
        if key in header and (problem := implausible(key, header[key])):
            notes.append(f"the header's {problem.partition(':')[0]}, and is ignored")
            del header[key]
        elif (
            key in header
            and key in stated
            and not math.isclose(header[key], stated[key], rel_tol=0.01)
        ):
            notes.append(
                f"the stated {key}, {stated[key]:g}, takes the place of the header's {header[key]:g}"
            )
    for name in filter(None, (file.gas, file.cas if find_gas(file.cas or "") else None)):
        if actual := other_gas(name, Metadata(**header)) or other_gas(name, Metadata(cas=file.cas)):
            raise InputError(f"is stated to be of {name}, but is of {actual}")
    values = header | file.implied | stated
    if gas := find_gas(
        values.get("gas") or values.get("cas") or headers.gas_in_file_name(file.name) or ""
    ):
        values |= {"gas": gas.name, "cas": gas.cas}
    return Metadata(**values)


def _model(file: ReferenceFile) -> Contents:
    model = modelled.parse(file.data, file.name)
    metadata = Metadata(
        gas=model.gas, source=model.source, relative_uncertainty=model.relative_uncertainty
    )
    return Contents(
        "modelled", modelled.FORMAT, metadata, model=model, modelled=True, notes=[model.limits]
    )


def _line_list(file: ReferenceFile) -> Contents:
    lines = hitran.parse_lines(file.data)
    names = [
        headers.gas_of_hitran_id(m) or isotopologues.molecule_name(m)
        for m in map(int, np.unique(lines.molecule))
    ]
    if len(names) > 1:
        raise InputError(
            f"holds lines of {' and '.join(names)}; a reference must be of one gas, so split the file"
        )
    notes: list[str] = []
    metadata = _merge(file, {"gas": names[0], "source": "HITRAN"}, notes)
    return Contents("lines", hitran.NAME, metadata, lines=lines, notes=notes)


def _records(file: ReferenceFile) -> Contents:
    records = lblrtm.parse_records(file.data)
    if len(records) > 1 and (file.temperature_k or file.pressure_kpa):
        raise InputError(
            f"has {len(records)} records, each with its own temperature and pressure; state neither"
        )
    notes: list[str] = []
    described = [_merge(file, _record_values(record, notes), notes) for record in records]
    if len({metadata.gas for metadata in described}) > 1:
        raise InputError("has records of more than one gas; split the file")
    if any(metadata.temperature_k is None for metadata in described):
        return Contents(
            "measured", lblrtm.NAME, described[0], missing=("temperature_k",), notes=notes
        )
    sections = tuple(
        _section(
            record.section.wavenumber_per_cm, record.section.cm2_per_molecule, metadata, None, notes
        )
        for record, metadata in zip(records, described, strict=True)
    )
    return Contents(
        "measured", lblrtm.NAME, described[0], sections, notes=list(dict.fromkeys(notes))
    )


def _record_values(record: lblrtm.Record, notes: list[str]) -> dict[str, Any]:
    section, words = record.section, record.remark.split()
    values: dict[str, Any] = {
        "gas": headers.gas_in_header([record.molecule, *words]) or record.molecule,
        "temperature_k": section.temperature_k,
        "pressure_kpa": section.pressure_kpa,
        "resolution_per_cm": section.resolution_per_cm,
        "source": record.remark or None,
        "unit": "cm2-per-molecule",
    }
    torr = (section.pressure_kpa or 0.0) / lblrtm.KPA_PER_TORR
    if "PNNL" in words and abs(torr - 760) > 10:
        notes.append(
            f"the header's pressure, {torr:g} Torr, cannot be right: PNNL measured at 1 atm, which is used"
        )
        values["pressure_kpa"] = ATMOSPHERE_KPA
    elif abs(torr - 1013) < 15:
        notes.append(f"the header's pressure, {torr:g}, is taken to be in mbar, not Torr")
        values["pressure_kpa"] = torr / 10
    peak = float(section.cm2_per_molecule.max())
    if record.stated_peak > 0 and not math.isclose(peak, record.stated_peak, rel_tol=0.05):
        notes.append(
            f"the largest value is {peak:.4g}, but the header says {record.stated_peak:.4g}; was it edited?"
        )
    return {key: value for key, value in values.items() if value is not None}


def _hints(file: ReferenceFile) -> formats.Hints:
    unit = (file.implied | file.known()).get("unit")
    if unit is None:
        return formats.Hints()
    return formats.Hints(
        quantity=unit if unit in ("transmittance", "percent-transmittance") else "absorbance"
    )


def _spectrum(file: ReferenceFile, document: formats.Document) -> Contents:
    spectrum = document.spectrum
    if spectrum is None or spectrum.quantity == "single_beam":
        raise InputError(
            "holds no absorbance or transmittance spectrum; compute one against its background first"
        )
    if len(document.scans) > 1:
        raise InputError(
            f"holds {len(document.scans)} spectra, and a reference is one; convert the one that you want"
        )
    notes: list[str] = []
    metadata = _merge(file, headers.header_values(document, spectrum, notes), notes)
    coefficient = metadata.unit in ("absorbance-per-ppm-m", "cm2-per-molecule")
    needed = ("temperature_k",) if coefficient else ("unit", *_LEVEL_KEYS)
    if missing := tuple(key for key in needed if not getattr(metadata, key)):
        return Contents("measured", document.format, metadata, missing=missing, notes=notes)
    nist = headers.is_nist_quantitative(document)
    if nist and (metadata.unit, metadata.concentration_ppm, metadata.path_m) != (
        "absorbance",
        1,
        1,
    ):
        raise InputError("is already given per ppm and metre; state no unit, concentration or path")
    column = _column_per_cm2(metadata)
    values = np.asarray(spectrum.values, dtype=float)
    if spectrum.quantity == "transmittance":
        values = _absorbance(spectrum)
    elif "transmittance" in (metadata.unit or ""):
        raise InputError(f"is stated to be {metadata.unit}, but the file says that it is not")
    axis, values = _even(
        spectrum.wavenumber_per_cm, values * (math.log(10) / column if column else 1.0), notes
    )
    section = _section(axis, values, metadata, None if coefficient or nist else column, notes)
    computed = headers.MODELLED_LABEL in document.metadata
    return Contents(
        "measured", document.format, metadata, (section,), modelled=computed, notes=notes
    )


def _column_per_cm2(metadata: Metadata) -> float | None:
    if metadata.unit == "cm2-per-molecule":
        return None
    if metadata.unit == "absorbance-per-ppm-m":
        return column_per_cm2(1.0, REFERENCE_K, ATMOSPHERE_KPA)
    concentration_ppm, path_m, temperature_k, pressure_kpa = (
        getattr(metadata, key) for key in _LEVEL_KEYS
    )
    return column_per_cm2(concentration_ppm * path_m, temperature_k, pressure_kpa)


def _absorbance(spectrum: Spectrum) -> Floats:
    if (black := spectrum.values <= 0).any():
        at = spectrum.wavenumber_per_cm[np.argmax(black)]
        raise InputError(
            f"lets no light through at {at:.6g} cm-1, so it is no reference; use a lower level, or crop it"
        )
    return -np.log10(spectrum.values, dtype=float)


def _even(axis: Floats, values: Floats, notes: list[str]) -> tuple[Floats, Floats]:
    if not np.isfinite(values).all():
        raise InputError(
            f"has a value that is not a finite number at {axis[np.argmin(np.isfinite(values))]:.6g} cm-1"
        )
    grid, steps = grid_of(axis), np.diff(axis)
    if np.abs(axis - grid.wavenumber_per_cm).max() <= 0.1 * grid.step_per_cm:  # only rounded
        return grid.wavenumber_per_cm, values
    if (gaps := np.abs(np.diff(np.log(steps))) > math.log(2.5)).any():
        raise InputError(
            f"has a gap in its axis near {axis[np.argmax(gaps) + 1]:.6g} cm-1; save each part as a file"
        )
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    notes.append("the axis is not evenly spaced, so the values were interpolated")
    even = np.linspace(
        axis[0], axis[-1], int(min((axis[-1] - axis[0]) / steps.min() + 2, _MAX_EVEN_POINTS))
    )
    return even, CubicSpline(axis, values)(even)


def _section(
    axis: Floats, values: Floats, metadata: Metadata, column: float | None, notes: list[str]
) -> CrossSection:
    peak = float(values.max())
    if not 0 < peak <= _MAX_CM2_PER_MOLECULE:
        raise InputError(
            f"its largest cross-section comes to {peak:.3g} cm2 per molecule, and a gas has more than 0 and less than "
            f"{_MAX_CM2_PER_MOLECULE:g}; check the unit, the concentration and the path"
        )
    notes += _oddities(values, metadata)
    assert metadata.temperature_k is not None
    return CrossSection(
        axis,
        values,
        metadata.temperature_k,
        metadata.pressure_kpa,
        resolution_per_cm=metadata.resolution_per_cm,
        apodization=metadata.apodization,
        relative_uncertainty=metadata.relative_uncertainty,
        column_per_cm2=column,
    )


def _oddities(values: Floats, metadata: Metadata) -> list[str]:
    notes = []
    peak, median = float(values.max()), float(np.median(values))
    if metadata.pressure_kpa is None:
        notes.append("its pressure is not known, and is taken to be 1 atm")
    elif metadata.pressure_kpa < 5:
        notes.append(
            "recorded at low pressure: narrow features are sharper than in a cell at 1 atm"
        )
    if values.min() == 0 and np.mean(values == 0) > 0.01:
        notes.append("negative noise was set to zero, which biases weak regions upward")
    if median < -1e-4 * peak:
        notes.append(
            f"its baseline is below zero, at {median:.2g} cm2 per molecule; weak bands read too small"
        )
    if max(values[:3].mean(), values[-3:].mean()) > 0.005 * peak:
        notes.append(
            "it does not fall to zero at its ends: a band may be cut off, or the baseline raised"
        )
    return notes
