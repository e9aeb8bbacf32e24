"""An MKS calibration spectrum as a reference: its gas, its level, and the part that it measured."""

from dataclasses import replace
from pathlib import PureWindowsPath

import numpy as np

from fabtir.errors import InputError
from fabtir.formats import Document, mks
from fabtir.library.headers import gas_in_file_name
from fabtir.library.names import values_in_name
from fabtir.library.reference import MetadataValues, ReferenceFile
from fabtir.spectroscopy.data import Spectrum

# The vendor writes 8 where no light gets through. Averaging and baseline correction lower it a
# little, and no analyser measures anywhere near this.
_CUT_OFF_ABSORBANCE = 7.5
# Every detector that was seen has light above this. Below it, a cut-off means that it is blind.
_LIT_FROM_PER_CM = 600.0


def header_values(file: ReferenceFile, document: Document, notes: list[str]) -> MetadataValues:
    """What a .lab file and its name say, beyond any other spectrum's header."""
    return _gas(file.name) | _level(file, document, notes)


def _gas(name: str) -> MetadataValues:
    """The gas of a name such as `NO2 (92PPM, 5.11M, 191C) -HNO3.LAB` or `CO2% (23.0%).lab`.

    It stands before the bracket. Any gas after that is one that was subtracted.
    """
    lead, bracket, _ = PureWindowsPath(name).name.partition("(")
    if not bracket:
        return {}
    gas = gas_in_file_name(lead.replace("%", " ").strip() + ".lab")
    if gas is None and gas_in_file_name(name.replace(" -", " ")):
        gas = lead.strip()  # an unlisted one, which must not pass for the other
    return {"gas": gas} if gas else {}


def _level(file: ReferenceFile, document: Document, notes: list[str]) -> MetadataValues:
    """A concentration and a path whose product is the file's level, which alone sets the scale."""
    if mks.LEVEL_LABEL not in document.metadata:
        notes.append("it gives no level, so it may be a sample and no calibration")
        return {}
    level_ppm_m = float(document.metadata[mks.LEVEL_LABEL])
    path_m = file.path_m or values_in_name(file.name).get("path_m")
    if not path_m and file.concentration_ppm:
        path_m = level_ppm_m / file.concentration_ppm
    if not path_m:
        path_m = mks.STANDARD_PATH_M
        notes.append(
            f"it gives only concentration times path, which is shown as for {path_m:g} m; "
            "no result depends on that"
        )
    return {"concentration_ppm": level_ppm_m / path_m, "path_m": path_m}


def measured_part(spectrum: Spectrum, notes: list[str]) -> Spectrum:
    """The spectrum without its cut-off: a blind end is cropped, and black points bridged."""
    if spectrum.quantity != "absorbance":
        return spectrum
    axis = spectrum.wavenumber_per_cm
    is_cut = spectrum.values >= _CUT_OFF_ABSORBANCE
    has_blind_end = is_cut[axis < _LIT_FROM_PER_CM].any()
    kept = axis >= (_LIT_FROM_PER_CM if has_blind_end else axis[0])
    measured = kept & ~is_cut
    if measured.sum() < 2:
        raise InputError("is cut off at an absorbance of 8 throughout, so it is no reference")

    values = spectrum.values.copy()
    black = kept & is_cut
    if black.any():
        values[black] = np.interp(axis[black], axis[measured], values[measured])
        notes.append(
            f"{black.sum()} points from {axis[black][0]:.0f} to {axis[black][-1]:.0f} cm-1 are cut "
            "off at an absorbance of 8, and were bridged; those bands need a weaker level"
        )
    return replace(spectrum, wavenumber_per_cm=axis[kept], values=values[kept])


def measured_part_of_export(file: ReferenceFile, spectrum: Spectrum, notes: list[str]) -> Spectrum:
    """The same for an SPC file, if it is one that MKS's software exported.

    One whose unit is stated is left whole. The first release read these only so, and the method
    versions that hold them must keep their results.
    """
    axis = spectrum.wavenumber_per_cm
    is_cut = spectrum.values >= _CUT_OFF_ABSORBANCE
    if not (is_cut.any() and mks.has_multigas_step(axis[1] - axis[0])):
        return spectrum
    if file.unit is None:
        return measured_part(spectrum, notes)
    if file.unit == "absorbance":
        notes.append(
            "points that are cut off at an absorbance of 8 count as absorption; "
            "state no unit, and they are taken out"
        )
    return spectrum
