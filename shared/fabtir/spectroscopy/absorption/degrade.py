"""A reference as an instrument of lower resolution would record it (Shao et al. 2006, Appl. Spectrosc. 60, 254)."""

import math

import numpy as np
from scipy import fft

from fabtir.spectroscopy.absorption.lines import column_per_cm2
from fabtir.spectroscopy.absorption.measured import resolution_per_cm
from fabtir.spectroscopy.data import Absorber, Floats, Grid, Optics, Spectrum
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.instrument.lineshape import LineShape

MAX_FINE_POINTS = 2**23
_MARGIN_RESOLUTIONS = 100  # keeps side lobes from wrapping round the transform
_DARKEST = 1e-6  # a line shape's negative lobes can take a black band's transmittance below zero


def seen_through(
    values: Floats, step_per_cm: float, shape: LineShape | None, shift_per_cm: float = 0.0
) -> Floats:
    """`values`, taken as periodic, convolved with a line shape and moved to higher wavenumbers."""
    opd_cm = fft.rfftfreq(values.size, step_per_cm)
    weight = np.exp(-2j * math.pi * shift_per_cm * opd_cm) * (
        shape.window(opd_cm) if shape else 1.0
    )
    return np.asarray(fft.irfft(fft.rfft(values) * weight, values.size))


def apparent_depth(
    depth: Floats, step_per_cm: float, shape: LineShape | None, shift_per_cm: float = 0.0
) -> Floats:
    """Optical depth after the line shape, which acts on transmittance: that is why Beer's law fails."""
    change = seen_through(np.expm1(-np.maximum(depth, -30)), step_per_cm, shape, shift_per_cm)
    return -np.log1p(np.maximum(change, _DARKEST - 1))


def check_size(points: float) -> None:
    if not points <= MAX_FINE_POINTS:
        raise InputError(
            f"this needs {points:.3g} points, and the limit is {MAX_FINE_POINTS:,}; narrow the range"
        )


def degrade(
    absorber: Absorber,
    shape: LineShape,
    concentration_ppm: float,
    path_m: float,
    temperature_k: float,
    pressure_kpa: float,
    range_per_cm: tuple[float, float] | None = None,
) -> Spectrum:
    """Base-10 absorbance by Shao's Protocol B, at four points a resolution element; it stops at 6 in a black band."""
    resolution = 1 / shape.max_opd_cm
    first, last = absorber.ranges_per_cm[0][0], absorber.ranges_per_cm[-1][1]
    low, high = (
        (max(range_per_cm[0], first), min(range_per_cm[1], last)) if range_per_cm else (first, last)
    )
    if not high - low > resolution:
        raise InputError(
            f"the range holds too little of the reference, which covers {first:.6g}-{last:.6g} cm-1"
        )
    finest = min(map(resolution_per_cm, absorber.levels), default=0.0)
    if resolution < 0.95 * finest:
        raise InputError(
            f"a reference of resolution {finest:.3g} cm-1 cannot be sharpened to {resolution:g} cm-1"
        )
    step = resolution / 4
    fine = math.ceil(2 * step / absorber.feature_width_per_cm(temperature_k, pressure_kpa))
    count, margin = int((high - low) / step) + 1, 4 * _MARGIN_RESOLUTIONS
    check_size((count + 2 * margin) * fine)
    grid = Grid(
        low - margin * step, step / fine, fft.next_fast_len((count + 2 * margin) * fine, real=True)
    )
    cross_section = absorber.cross_section(
        grid, temperature_k, pressure_kpa, concentration_ppm * 1e-6
    )
    depth = cross_section * column_per_cm2(concentration_ppm * path_m, temperature_k, pressure_kpa)
    absorbance = apparent_depth(depth, grid.step_per_cm, shape)[margin * fine :: fine][
        :count
    ] / math.log(10)
    optics = Optics(max_opd_cm=shape.max_opd_cm, apodization=shape.apodization)
    return Spectrum(Grid(low, step, count).wavenumber_per_cm, absorbance, "absorbance", optics)
