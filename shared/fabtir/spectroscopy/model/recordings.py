"""Finds the references that an instrument like the scan's recorded, and puts them on its grids.

Such a reference does not resolve the gas's lines, so it is no cross-section: it holds only at its
own level. See docs/references.md, "Ladders of levels".
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from fabtir.spectroscopy.absorption.measured import recorded_pressure_kpa, span_per_cm
from fabtir.spectroscopy.data import CrossSection, Floats, Grid
from fabtir.spectroscopy.instrument.apodization import apodize
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.regions import Band, RegionLayout
from fabtir.spectroscopy.instrument.resample import grid_of, points_within, resample
from fabtir.spectroscopy.observation import CellState

# How alike references must be to count as the same. Tighter limits use fewer of them as recorded.
_SAME_RESOLUTION = 0.15  # as a share of the scan's
_SAME_TEMPERATURE_K = 5.0
_SAME_PRESSURE = 0.1
# As a ratio of amounts. Closer ones are averaged, since noise would set the slope between them.
_SAME_LEVEL = 1.3
_RESOLVING_PER_CM = 0.2  # lines are about this wide at 1 atm, so a finer reference shows them
# A reference that states no resolution is sharper than the scan if over this share of its detail
# lies past the scan's path difference, unless the detail falls there by this factor.
_SHARP_SHARE = 1e-5
_CLIFF = 30.0
_LEAST_WINDOW = 0.04  # undoing more would bring back only noise
_DARKEST = 1e-3  # the least transmittance that an instrument can tell from none
_BRIGHTEST = 2.0  # more is the noise of a ratio where there was no light
_LEAST_POINTS = 4  # of a reference in a band, to interpolate between

Level = tuple[CrossSection, ...]  # the references of one amount


class Sampled(NamedTuple):
    """A level on the padded grids of a layout's bands, end to end."""

    absorptivity: Floats  # base e, in cm² per molecule; 0 where it was not recorded
    is_recorded: NDArray[np.bool_]


def column_of(level: Sequence[CrossSection]) -> float:
    """The mean amount in the beam, in molecules per cm²."""
    return sum(section.column_per_cm2 or 0.0 for section in level) / len(level)


def is_finer(section: CrossSection, shape: LineShape) -> bool:
    """Whether a reference states a finer resolution than the scan's."""
    stated_per_cm = section.resolution_per_cm
    return stated_per_cm is not None and stated_per_cm * shape.max_opd_cm < 1 - _SAME_RESOLUTION


def find_levels(
    sections: Sequence[CrossSection], layout: RegionLayout, shape: LineShape, cell: CellState
) -> tuple[Level, ...]:
    """The levels that can stand for a scan, in ascending order, in the state nearest the cell's."""
    suitable = [section for section in sections if suits(section, layout, shape)]
    if not suitable:
        return ()

    def distance(section: CrossSection, temperature_k: float, pressure_kpa: float) -> float:
        warmer = abs(section.temperature_k - temperature_k) / _SAME_TEMPERATURE_K
        denser = abs(recorded_pressure_kpa(section) / pressure_kpa - 1) / _SAME_PRESSURE
        return max(warmer, denser)

    nearest = min(suitable, key=lambda one: distance(one, cell.temperature_k, cell.pressure_kpa))
    levels: list[Level] = []
    for section in sorted(suitable, key=lambda one: column_of([one])):
        if distance(section, nearest.temperature_k, recorded_pressure_kpa(nearest)) > 1:
            continue
        if levels and column_of([section]) <= _SAME_LEVEL * column_of(levels[-1]):
            levels[-1] += (section,)
        else:
            levels.append((section,))
    return tuple(levels)


def sample(level: Level, layout: RegionLayout, shape: LineShape) -> Sampled:
    """The mean of a level's references, with the scan's apodization."""
    totals = []
    counts = []
    for band in layout.bands:
        total = np.zeros(band.padded.size)
        count = np.zeros(band.padded.size)
        for section in level:
            inside, absorbance = _absorbance(section, band, shape)
            total[inside] += absorbance / column_of([section])
            count[inside] += 1
        totals.append(total / np.maximum(count, 1))
        counts.append(count)
    return Sampled(np.concatenate(totals), np.concatenate(counts) > 0)


@lru_cache(maxsize=1024)  # asked again whenever the cell's state changes
def suits(section: CrossSection, layout: RegionLayout, shape: LineShape) -> bool:
    """Whether its level is known, it is no coarser than the scan, and it hides lines' shapes."""
    if not section.column_per_cm2:
        return False
    _, transmittance = _transmittance(section, *layout.span_per_cm)
    if transmittance.size < _LEAST_POINTS:
        return False
    if section.resolution_per_cm is None:
        step_per_cm = grid_of(section.wavenumber_per_cm).step_per_cm
        return not _looks_sharper(transmittance, step_per_cm, shape.max_opd_cm)
    if is_finer(section, shape):
        return section.resolution_per_cm > _RESOLVING_PER_CM
    return section.resolution_per_cm * shape.max_opd_cm <= 1 + _SAME_RESOLUTION


def _looks_sharper(transmittance: Floats, step_per_cm: float, max_opd_cm: float) -> bool:
    """Whether a spectrum has detail that the scan's path difference cannot give."""
    tapered = (1 - transmittance) * np.hanning(transmittance.size)
    power = np.square(np.abs(scipy.fft.rfft(tapered)))
    reach = scipy.fft.rfftfreq(tapered.size, step_per_cm) / max_opd_cm
    before = power[(reach > 0.5) & (reach <= 1)].sum()
    beyond = power[(reach > 1 + _SAME_RESOLUTION) & (reach <= 1.5 + _SAME_RESOLUTION)].sum()
    return bool(beyond > _SHARP_SHARE * power.sum() and before < _CLIFF * beyond)


def _transmittance(
    section: CrossSection, low_per_cm: float, high_per_cm: float
) -> tuple[Grid, Floats]:
    """A part of a reference as it was recorded. Unlike its absorbance, that is band-limited."""
    whole = grid_of(section.wavenumber_per_cm)
    part = points_within(whole, low_per_cm, high_per_cm)
    absorbance = section.cm2_per_molecule[part] * column_of([section])
    values = np.exp(-np.maximum(absorbance, -np.log(_BRIGHTEST)))
    start_per_cm = whole.start_per_cm + part.start * whole.step_per_cm
    return Grid(start_per_cm, whole.step_per_cm, values.size), values


def _absorbance(section: CrossSection, band: Band, shape: LineShape) -> tuple[slice, Floats]:
    """The points of `band.padded` that a reference covers, and its absorbance there."""

    def to_scan_window(opd_cm: Floats) -> Floats:
        reach = opd_cm / shape.max_opd_cm
        wanted = apodize(shape.apodization, np.minimum(reach, 1))
        if is_finer(section, shape):
            wanted = wanted * (reach <= 1)
            reach = opd_cm * (section.resolution_per_cm or 0.0)
        own = apodize(section.apodization or shape.apodization, np.minimum(reach, 1))
        gain: Floats = wanted / np.maximum(own, _LEAST_WINDOW)
        return gain

    padded = band.padded
    end_per_cm = padded.start_per_cm + padded.step_per_cm * padded.size
    # Cut out first, or the noise at a file's dark ends would ring through the rest.
    source, values = _transmittance(section, padded.start_per_cm, end_per_cm)
    if source.size < _LEAST_POINTS:
        return slice(0), np.zeros(0)
    is_alike = section.apodization in (None, shape.apodization) and not is_finer(section, shape)
    # `resample` would filter away what the scan's own spacing still holds, so its grid is finer.
    absorbed = resample(1 - values, source, band.fine_grid(1), None if is_alike else to_scan_window)
    inside = points_within(padded, *span_per_cm(section))
    return inside, -np.log(np.maximum(1 - absorbed[::2][inside], _DARKEST))
