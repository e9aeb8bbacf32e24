"""A reference as an instrument of lower resolution would record it.

This is Protocol B of Shao et al. 2006, Appl. Spectrosc. 60, 254.
"""

import math

import numpy as np
from scipy import fft

from fabtir.spectroscopy.absorption.lines import column_per_cm2
from fabtir.spectroscopy.absorption.measured import resolution_per_cm
from fabtir.spectroscopy.data import Absorber, Floats, Grid, Optics, Spectrum
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.instrument.lineshape import LineShape

MAX_FINE_POINTS = 2**23  # 64 MiB an array
_POINTS_PER_RESOLUTION = 4
_MARGIN_RESOLUTIONS = 100  # keeps side lobes from wrapping round the transform
_DARKEST = 1e-6  # a line shape's negative lobes can take a black band's transmittance below zero
_LEAST_DEPTH = -30  # keeps exp(−depth) finite where negative noise is scaled up
_SAME_RESOLUTION = 0.95  # a stated resolution is often rounded, so a little finer is not refused


def seen_through(
    values: Floats, step_per_cm: float, shape: LineShape | None, shift_per_cm: float = 0.0
) -> Floats:
    """`values`, taken as periodic, convolved with a line shape and moved to higher wavenumbers."""
    opd_cm = fft.rfftfreq(values.size, step_per_cm)
    window = shape.window(opd_cm) if shape else 1.0
    weight = np.exp(-2j * math.pi * shift_per_cm * opd_cm) * window
    return np.asarray(fft.irfft(fft.rfft(values) * weight, values.size))


def apparent_depth(
    depth: Floats, step_per_cm: float, shape: LineShape | None, shift_per_cm: float = 0.0
) -> Floats:
    """Optical depth after the line shape, which acts on transmittance: why Beer's law fails."""
    # Transmittance minus one keeps the precision of weak bands.
    true_change = np.expm1(-np.maximum(depth, _LEAST_DEPTH))
    apparent_change = seen_through(true_change, step_per_cm, shape, shift_per_cm)
    return -np.log1p(np.maximum(apparent_change, _DARKEST - 1))


def check_size(points: float) -> None:
    """Refuse a grid of more than `MAX_FINE_POINTS`."""
    if not points <= MAX_FINE_POINTS:
        raise InputError(
            f"this needs {points:.3g} points, and the limit is {MAX_FINE_POINTS:,}; "
            "narrow the range"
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
    """The base-10 absorbance that an instrument of this line shape would record of the gas.

    It has four points to a resolution element, and stops at 6 in a black band.
    """
    resolution = 1 / shape.max_opd_cm
    low, high = _covered_range(absorber, range_per_cm, resolution)
    finest = min(map(resolution_per_cm, absorber.levels), default=0.0)
    if resolution < _SAME_RESOLUTION * finest:
        raise InputError(
            f"a reference of resolution {finest:.3g} cm-1 cannot be sharpened "
            f"to {resolution:g} cm-1"
        )
    step = resolution / _POINTS_PER_RESOLUTION
    axis = Grid(low, step, int((high - low) / step) + 1)

    # The fine grid has at least two points to the half width of the gas's narrowest feature.
    feature_width = absorber.feature_width_per_cm(temperature_k, pressure_kpa)
    stride = math.ceil(2 * step / feature_width)
    margin = _POINTS_PER_RESOLUTION * _MARGIN_RESOLUTIONS
    fine_size = (axis.size + 2 * margin) * stride
    check_size(fine_size)
    fine = Grid(low - margin * step, step / stride, fft.next_fast_len(fine_size, real=True))

    fraction = concentration_ppm * 1e-6
    cross_section = absorber.cross_section(fine, temperature_k, pressure_kpa, fraction)
    column = column_per_cm2(concentration_ppm * path_m, temperature_k, pressure_kpa)
    depth = apparent_depth(cross_section * column, fine.step_per_cm, shape)
    absorbance = depth[margin * stride :: stride][: axis.size] / math.log(10)
    optics = Optics(max_opd_cm=shape.max_opd_cm, apodization=shape.apodization)
    return Spectrum(axis.wavenumber_per_cm, absorbance, "absorbance", optics)


def _covered_range(
    absorber: Absorber, range_per_cm: tuple[float, float] | None, least_width_per_cm: float
) -> tuple[float, float]:
    """The part of a range, by default all, that lies between the ends of the reference."""
    first = absorber.ranges_per_cm[0][0]
    last = absorber.ranges_per_cm[-1][1]
    low, high = range_per_cm or (first, last)
    low = max(low, first)
    high = min(high, last)
    if not high - low > least_width_per_cm:
        raise InputError(
            f"the range holds too little of the reference, which covers {first:.6g}-{last:.6g} cm-1"
        )
    return low, high
