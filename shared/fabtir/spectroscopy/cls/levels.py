"""Calcmet's calibration: references of one gas recorded on the same instrument, at one or more levels.

They are used as recorded, so whatever the instrument does to Beer's law is in them.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from fabtir.spectroscopy.absorption.lines import column_per_cm2
from fabtir.spectroscopy.absorption.measured import span_per_cm
from fabtir.spectroscopy.data import CrossSection, Floats, Grid
from fabtir.spectroscopy.instrument.apodization import smooth_step
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.regions import RegionLayout
from fabtir.spectroscopy.instrument.resample import grid_of, resample
from fabtir.spectroscopy.observation import CellState

_SAME_RESOLUTION = 0.15
_SAME_TEMPERATURE_K = 5.0
_SAME_LEVEL = 1.2
_SAME_SPAN_PER_CM = 10.0
_BEYOND = 1.1
_NUDGE = 1e-3  # of the resolution, and of the amount: the steps of the derivatives


class Levels:
    """One gas's absorbance at any concentration, from its levels at the temperature nearest the cell's."""

    def __init__(self, groups: tuple[tuple[CrossSection, ...], ...], cell: CellState) -> None:
        self._groups, self._per_ppm = groups, column_per_cm2(*cell)
        self.count = len(groups)

    def covers(self, ppm: float, sigma_ppm: float, layout: RegionLayout, shape: LineShape) -> bool:
        """Not above the highest level; nor, if detected, well below a lowest one that already fails Beer's law."""
        column = ppm * self._per_ppm
        if ppm > 3 * sigma_ppm and column < _column(self._groups[0]) / 2:
            return _curve(self._groups, layout, shape, 0.0).gain_at_zero <= _BEYOND
        return column <= _BEYOND * _column(self._groups[-1])

    def at(self, ppm: float, layout: RegionLayout, shape: LineShape, stretch: float) -> Floats:
        """Rows: absorbance (base e), and its derivatives by concentration and by wavenumber."""
        curve, column = _curve(self._groups, layout, shape, stretch), ppm * self._per_ppm
        (values, slopes), (further, _) = curve(column), curve(column * (1 + _NUDGE))
        return np.array(
            [
                values * column,
                (values + (further - values) / _NUDGE) * self._per_ppm,
                slopes * column,
            ]
        )


def find_levels(
    sections: Sequence[CrossSection], shape: LineShape, cell: CellState
) -> Levels | None:
    """The references whose level is known, and whose resolution and apodization are the scan's or are not stated."""
    own = [
        section
        for section in sections
        if section.column_per_cm2
        and section.apodization in (None, shape.apodization)
        and abs((section.resolution_per_cm or 1 / shape.max_opd_cm) * shape.max_opd_cm - 1)
        <= _SAME_RESOLUTION
    ]
    if (
        not own
        or np.ptp([span_per_cm(section) for section in own], axis=0).max() > _SAME_SPAN_PER_CM
    ):
        return None
    nearest = min(
        (section.temperature_k for section in own), key=lambda kelvin: abs(kelvin - cell[1])
    )
    groups: list[tuple[CrossSection, ...]] = []
    for section in sorted(own, key=lambda section: _column([section])):
        if abs(section.temperature_k - nearest) > _SAME_TEMPERATURE_K:
            continue
        repeats = groups and _column([section]) <= _SAME_LEVEL * _column(groups[-1])
        groups.append((*(groups.pop() if repeats else ()), section))
    return Levels(tuple(groups), cell)


class _Curve:
    """Absorptivity and its slope against the amount in the beam: exact at each level, and monotone between them.

    Its shape is that of the nearest levels. Its strength is linearised through 1 / strength², which on the curve of
    growth of saturating lines is close to a straight line in the amount.
    """

    def __init__(self, columns: list[float], rows: Floats) -> None:
        from scipy.interpolate import PchipInterpolator  # slow to import

        strongest = rows[-1, 0]
        strength = np.maximum(rows[:, 0] @ strongest / (strongest @ strongest + 1e-300), 1e-3)
        weakness, shapes = strength**-2, rows / strength[:, None, None]
        fall = (
            (weakness[1] - weakness[0]) * min(columns[0] / (columns[1] - columns[0]), 1)
            if len(rows) > 1
            else 0.0
        )
        at_zero = max(weakness[0] - fall, weakness[0] / 4)
        self.gain_at_zero = math.sqrt(weakness[0] / at_zero)  # over the lowest level's strength
        self._lowest, self._highest = columns[0], columns[-1]
        places = np.array([0.0, *columns]) / self._lowest
        self._weakness = PchipInterpolator(places, [at_zero, *weakness])
        self._shape = PchipInterpolator(np.log1p(places), [shapes[0], *shapes])

    def __call__(self, column: float) -> Floats:
        place = min(max(column, 0.0), self._highest) / self._lowest
        rows: Floats = self._shape(math.log1p(place)) / np.sqrt(self._weakness(place))
        return rows


@lru_cache(maxsize=32)
def _curve(
    groups: tuple[tuple[CrossSection, ...], ...],
    layout: RegionLayout,
    shape: LineShape,
    stretch: float,
) -> _Curve:
    nudge = _NUDGE / shape.max_opd_cm
    rows = []
    for group in groups:
        here, above = (
            np.mean([_sampled(s, layout, shape, stretch, at) for s in group], axis=0)
            for at in (0, nudge)
        )
        rows.append(np.array([here, (above - here) / nudge]))
    return _Curve([_column(group) for group in groups], np.array(rows))


def _sampled(
    section: CrossSection,
    layout: RegionLayout,
    shape: LineShape,
    stretch: float,
    offset_per_cm: float,
) -> Floats:
    def roll_off(opd_cm: Floats) -> Floats:
        return smooth_step((1 - opd_cm / shape.max_opd_cm) / shape.roll_off)

    source, parts = grid_of(section.wavenumber_per_cm), []
    for points in (band.points for band in layout.bands):
        start = points.start_per_cm / (1 + stretch) + offset_per_cm
        # Taken on a finer grid, since `resample` would filter away what a scan's own spacing still holds.
        fine = Grid(start, points.step_per_cm / (1 + stretch) / 4, 4 * points.size)
        parts.append(
            resample(section.cm2_per_molecule, source, fine, roll_off if shape.roll_off else None)[
                ::4
            ]
        )
    return np.concatenate(parts)


def _column(group: Sequence[CrossSection]) -> float:
    return sum(section.column_per_cm2 or 0.0 for section in group) / len(group)
