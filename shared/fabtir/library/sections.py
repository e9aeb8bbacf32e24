"""Turns a measured reference's values into a cross-section, and notes what is odd about them."""

import math

import numpy as np

from fabtir.errors import InputError
from fabtir.library.reference import Metadata
from fabtir.spectroscopy.absorption.lines import ATMOSPHERE_KPA, REFERENCE_K, column_per_cm2
from fabtir.spectroscopy.data import CrossSection, Floats, Spectrum
from fabtir.spectroscopy.instrument.resample import grid_of

_MAX_CM2_PER_MOLECULE = 2e-15  # thirty times the Q branch of CF4
_MAX_EVEN_POINTS = 2**22  # 32 MiB an array
_SAME_POINT = 0.1  # of a step: an axis that is off by less is taken to be only rounded
_GAP_STEP_RATIO = 2.5  # of adjacent steps; one missing point makes 2, and is bridged
# When a file gets a note. Lower limits would also remark on good files' noise.
_LOW_PRESSURE_KPA = 5
_MAX_ZEROS = 0.01  # of the points
_LOWEST_BASELINE = -1e-4  # of the peak
_HIGHEST_END = 0.005  # of the peak
_END_POINTS = 3


def section_of_spectrum(
    spectrum: Spectrum, metadata: Metadata, has_level: bool, notes: list[str]
) -> CrossSection:
    """A spectrum in the unit of `metadata`, as a cross-section on an even axis.

    `has_level` says that it was recorded at one concentration, and is no absorptivity.
    """
    if spectrum.quantity == "transmittance":
        values = _absorbance(spectrum)
    elif metadata.unit in ("transmittance", "percent-transmittance"):
        raise InputError(f"is stated to be {metadata.unit}, but the file says that it is not")
    else:
        values = np.asarray(spectrum.values, dtype=float)
    column = _column_per_cm2(metadata)
    to_cm2_per_molecule = math.log(10) / column if column else 1.0
    axis, values = _on_even_axis(spectrum.wavenumber_per_cm, values * to_cm2_per_molecule, notes)
    return checked_section(axis, values, metadata, column if has_level else None, notes)


def checked_section(
    axis: Floats, values: Floats, metadata: Metadata, column: float | None, notes: list[str]
) -> CrossSection:
    """A cross-section of `values` in cm² per molecule, unless no gas could have them."""
    peak = float(values.max())
    if not 0 < peak <= _MAX_CM2_PER_MOLECULE:
        raise InputError(
            f"its largest cross-section comes to {peak:.3g} cm2 per molecule, and a gas has more "
            f"than 0 and less than {_MAX_CM2_PER_MOLECULE:g}; "
            "check the unit, the concentration and the path"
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


def _column_per_cm2(metadata: Metadata) -> float | None:
    """The molecules in the beam that the values stand for; None if they are for one molecule."""
    if metadata.unit == "cm2-per-molecule":
        return None
    if metadata.unit == "absorbance-per-ppm-m":
        return column_per_cm2(1.0, REFERENCE_K, ATMOSPHERE_KPA)
    assert metadata.concentration_ppm and metadata.path_m
    assert metadata.temperature_k and metadata.pressure_kpa
    ppm_m = metadata.concentration_ppm * metadata.path_m
    return column_per_cm2(ppm_m, metadata.temperature_k, metadata.pressure_kpa)


def _absorbance(transmittance: Spectrum) -> Floats:
    black = transmittance.values <= 0
    if black.any():
        first_per_cm = transmittance.wavenumber_per_cm[np.argmax(black)]
        raise InputError(
            f"lets no light through at {first_per_cm:.6g} cm-1, so it is no reference; "
            "use a lower level, or crop it"
        )
    return -np.log10(transmittance.values, dtype=float)


def _on_even_axis(axis: Floats, values: Floats, notes: list[str]) -> tuple[Floats, Floats]:
    """An even axis and the values on it. An uneven one is interpolated at its finest step."""
    finite = np.isfinite(values)
    if not finite.all():
        first_per_cm = axis[np.argmin(finite)]
        raise InputError(f"has a value that is not a finite number at {first_per_cm:.6g} cm-1")
    grid = grid_of(axis)
    if np.abs(axis - grid.wavenumber_per_cm).max() <= _SAME_POINT * grid.step_per_cm:
        return grid.wavenumber_per_cm, values

    steps = np.diff(axis)
    gaps = np.abs(np.diff(np.log(steps))) > math.log(_GAP_STEP_RATIO)
    if gaps.any():
        first_per_cm = axis[np.argmax(gaps) + 1]
        raise InputError(
            f"has a gap in its axis near {first_per_cm:.6g} cm-1; save each part as a file"
        )
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    notes.append("the axis is not evenly spaced, so the values were interpolated")
    size = int(min((axis[-1] - axis[0]) / steps.min() + 2, _MAX_EVEN_POINTS))
    even = np.linspace(axis[0], axis[-1], size)
    return even, CubicSpline(axis, values)(even)


def _oddities(values: Floats, metadata: Metadata) -> list[str]:
    notes = []
    peak = float(values.max())
    median = float(np.median(values))
    if metadata.pressure_kpa is None:
        notes.append("its pressure is not known, and is taken to be 1 atm")
    elif metadata.pressure_kpa < _LOW_PRESSURE_KPA:
        notes.append(
            "recorded at low pressure: narrow features are sharper than in a cell at 1 atm"
        )
    if values.min() == 0 and np.mean(values == 0) > _MAX_ZEROS:
        notes.append("negative noise was set to zero, which biases weak regions upward")
    if median < _LOWEST_BASELINE * peak:
        notes.append(
            f"its baseline is below zero, at {median:.2g} cm2 per molecule; "
            "weak bands read too small"
        )
    if max(values[:_END_POINTS].mean(), values[-_END_POINTS:].mean()) > _HIGHEST_END * peak:
        notes.append(
            "it does not fall to zero at its ends: a band may be cut off, or the baseline raised"
        )
    return notes
