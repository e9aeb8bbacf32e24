"""Calcmet's calibration: references of one gas from the same instrument, at one or more levels.

They are used as recorded, so whatever the instrument does to Beer's law is in them. This is the
first revision's way. Later ones have the levels in the model, for both engines: `model.laddered`.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fabtir.spectroscopy.absorption.lines import column_per_cm2
from fabtir.spectroscopy.absorption.measured import span_per_cm
from fabtir.spectroscopy.data import CrossSection, Floats, Grid
from fabtir.spectroscopy.instrument.apodization import smooth_step
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.regions import RegionLayout
from fabtir.spectroscopy.instrument.resample import grid_of, resample
from fabtir.spectroscopy.model.growth import Growth
from fabtir.spectroscopy.observation import CellState

# How alike references must be to count as the same. Tighter limits use fewer of them as recorded.
_SAME_RESOLUTION = 0.15  # as a share of the scan's
_SAME_TEMPERATURE_K = 5.0
_SAME_SPAN_PER_CM = 10.0
# As a ratio of amounts. Closer ones are averaged, since noise would set the slope between them.
_SAME_LEVEL = 1.2
_BEYOND = 1.1  # the curve is trusted for a tenth past what was recorded
_DETECTED_SIGMAS = 3  # as in the detection limit
_NUDGE = 1e-3  # of the resolution, and of the amount: the steps of the derivatives
_LEAST_STRENGTH = 1e-3  # over the highest level's; keeps 1 / strength² finite
# `resample` would filter away what a scan's own spacing still holds, so it is given a finer grid.
_OVERSAMPLING = 4

_Group = tuple[CrossSection, ...]  # the references of one level


class LevelReading(NamedTuple):
    """One gas's absorbance (base e) at one concentration, and its derivatives."""

    absorbance: Floats
    by_ppm: Floats
    by_wavenumber: Floats


class Levels:
    """One gas's absorbance at any concentration, from `groups` in ascending order of level."""

    def __init__(self, groups: tuple[_Group, ...], cell: CellState) -> None:
        self._groups = groups
        self._column_per_ppm = column_per_cm2(*cell)
        self.count = len(groups)

    def covers(self, ppm: float, sigma_ppm: float, layout: RegionLayout, shape: LineShape) -> bool:
        """Whether the levels vouch for a reading.

        They do not above the highest level. Nor do they for a detected gas that is well below the
        lowest, if that already fails Beer's law.
        """
        column = ppm * self._column_per_ppm
        if ppm > _DETECTED_SIGMAS * sigma_ppm and column < _column(self._groups[0]) / 2:
            return _curve(self._groups, layout, shape, 0.0).gain_at_zero <= _BEYOND
        return column <= _BEYOND * _column(self._groups[-1])

    def at(
        self, ppm: float, layout: RegionLayout, shape: LineShape, stretch: float
    ) -> LevelReading:
        """What the instrument would record for `ppm` in the cell."""
        curve = _curve(self._groups, layout, shape, stretch)
        column = ppm * self._column_per_ppm
        absorptivity, slope = curve(column)
        further, _ = curve(column * (1 + _NUDGE))
        by_column = absorptivity + (further - absorptivity) / _NUDGE
        return LevelReading(
            absorbance=absorptivity * column,
            by_ppm=by_column * self._column_per_ppm,
            by_wavenumber=slope * column,
        )


def find_levels(
    sections: Sequence[CrossSection], shape: LineShape, cell: CellState
) -> Levels | None:
    """The levels among `sections` that suit a scan, at the temperature nearest the cell's.

    It is `None` if there are none, or if they do not all cover one range of wavenumbers.
    """
    suitable = [section for section in sections if _suits(section, shape)]
    if not suitable:
        return None
    spans = [span_per_cm(section) for section in suitable]
    if np.ptp(spans, axis=0).max() > _SAME_SPAN_PER_CM:
        return None

    temperatures_k = [section.temperature_k for section in suitable]
    nearest_k = min(temperatures_k, key=lambda kelvin: abs(kelvin - cell.temperature_k))
    groups: list[_Group] = []
    for section in sorted(suitable, key=lambda section: _column([section])):
        if abs(section.temperature_k - nearest_k) > _SAME_TEMPERATURE_K:
            continue
        if groups and _column([section]) <= _SAME_LEVEL * _column(groups[-1]):
            groups[-1] += (section,)
        else:
            groups.append((section,))
    return Levels(tuple(groups), cell)


def _suits(section: CrossSection, shape: LineShape) -> bool:
    """Whether its level is known, and its resolution and apodization are the scan's or unstated."""
    if not section.column_per_cm2 or section.apodization not in (None, shape.apodization):
        return False
    resolution_per_cm = section.resolution_per_cm or 1 / shape.max_opd_cm
    return abs(resolution_per_cm * shape.max_opd_cm - 1) <= _SAME_RESOLUTION


@lru_cache(maxsize=32)
def _curve(
    groups: tuple[_Group, ...], layout: RegionLayout, shape: LineShape, stretch: float
) -> Growth:
    """The absorptivity and its slope by wavenumber, against the amount in the beam."""

    def mean_of(group: _Group, offset_per_cm: float) -> Floats:
        each = [_sampled(section, layout, shape, stretch, offset_per_cm) for section in group]
        mean: Floats = np.mean(each, axis=0)
        return mean

    nudge_per_cm = _NUDGE / shape.max_opd_cm
    rows = []
    for group in groups:
        here = mean_of(group, 0)
        above = mean_of(group, nudge_per_cm)
        rows.append(np.array([here, (above - here) / nudge_per_cm]))
    both = np.array(rows)
    absorptivities = both[:, 0]
    highest = absorptivities[-1]
    projection = absorptivities @ highest / (highest @ highest + 1e-300)
    strength = np.maximum(projection, _LEAST_STRENGTH)
    return Growth([_column(group) for group in groups], both, strength)


def _sampled(
    section: CrossSection,
    layout: RegionLayout,
    shape: LineShape,
    stretch: float,
    offset_per_cm: float,
) -> Floats:
    """A reference at the scan's points, with the scan's roll-off if it has one."""

    def roll_off(opd_cm: Floats) -> Floats:
        return smooth_step((1 - opd_cm / shape.max_opd_cm) / shape.roll_off)

    window = roll_off if shape.roll_off else None
    source = grid_of(section.wavenumber_per_cm)
    parts = []
    for band in layout.bands:
        fine = Grid(
            start_per_cm=band.points.start_per_cm / (1 + stretch) + offset_per_cm,
            step_per_cm=band.points.step_per_cm / (1 + stretch) / _OVERSAMPLING,
            size=_OVERSAMPLING * band.points.size,
        )
        values = resample(section.cm2_per_molecule, source, fine, window)
        parts.append(values[::_OVERSAMPLING])
    return np.concatenate(parts)


def _column(group: Sequence[CrossSection]) -> float:
    """The mean amount in the beam, in molecules per cm²."""
    return sum(section.column_per_cm2 or 0.0 for section in group) / len(group)
