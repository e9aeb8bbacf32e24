"""A gas that is read from its recorded levels: its absorbance at any amount, and how sure that is.

See docs/mathematics.md, "Recorded levels".
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy  # which loads `ndimage` on first use; a clean scan needs none
from numpy.typing import NDArray

from fabtir.spectroscopy.absorption.lines import ATMOSPHERE_KPA, column_per_cm2
from fabtir.spectroscopy.absorption.measured import MeasuredAbsorber, span_per_cm
from fabtir.spectroscopy.data import Apodization, CrossSection, Floats
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.regions import RegionLayout
from fabtir.spectroscopy.model import recordings
from fabtir.spectroscopy.model.growth import Growth
from fabtir.spectroscopy.model.recordings import Level, Sampled
from fabtir.spectroscopy.observation import CellState

_BEYOND = 1.1  # the curve is trusted for a tenth past what was recorded
_NUDGE = 1e-3  # of the amount: the step of the derivative
_WHOLE = 0.9  # of the gas's absorption in the regions: a file with less is no level of its own
_SLIVER_PER_CM = 10.0  # by which files' ends may differ
_BLACK_ABSORBANCE = 6.0  # base e: with less light than this, a recording is mostly noise
_LEAST_GAIN = 0.8  # of a level's strength over the next one's. Under 1 it is noise, or a label.
# Midway between two levels, the curve errs by about this share of the change in strength.
_BETWEEN_SHARE = 0.05
_BELOW_SHARE = 0.5  # of the change that is extrapolated below the lowest level
_LEAN_SHARE = 0.5  # of the way from one level's shape to the next one's
_BEND_SHARE = 0.03  # of the absorbance, where that is 1
_LINE_WIDTH_PER_CM = 0.1  # at half height and 1 atm; few gases have narrower lines
_LINE_SPACING_PER_CM = 2.0  # at a coarser resolution, lines can merge into a smooth band
_MOST_LOG_GAIN = 0.5  # the slope of ln(strength) by ln(amount) for lines that are black


class Trust(NamedTuple):
    """How far the levels vouch for a reading."""

    share: float  # of the reading, by which the curve may be off: one standard deviation
    is_beyond: bool


class _Rungs(NamedTuple):
    """What a gas's levels give on one layout, whatever the cell."""

    growth: Growth
    columns: list[float]
    strength: Floats
    hidden_depth: float  # of the lowest level's lines at full resolution, at 1 atm
    conditions: MeasuredAbsorber


class Ladder:
    """One gas's recorded levels, for scans in `cell`."""

    def __init__(self, rungs: _Rungs, cell: CellState) -> None:
        self._rungs = rungs
        self._cell = cell
        self._column_per_ppm = column_per_cm2(*cell)
        self.count = len(rungs.columns)

    @property
    def reaches_cell(self) -> bool:
        """Whether the levels were recorded near the cell's temperature and pressure."""
        cold, hot = self._rungs.conditions.temperature_range_k
        thin, dense = self._rungs.conditions.pressure_range_kpa
        return cold <= self._cell.temperature_k <= hot and thin <= self._cell.pressure_kpa <= dense

    def absorbance(self, ppm: float) -> Floats:
        """What would be recorded, base e, on the padded grids of the layout's bands."""
        column = ppm * self._column_per_ppm
        return self._rungs.growth(column) * column

    def by_ppm(self, ppm: float) -> Floats:
        """The derivative of `absorbance`."""
        step_ppm = _NUDGE * (abs(ppm) + self._rungs.columns[0] / self._column_per_ppm)
        return (self.absorbance(ppm + step_ppm) - self.absorbance(ppm)) / step_ppm

    def slack(self, ppm: float) -> Floats:
        """Ways in which a sound scan may differ from `absorbance`, one standard deviation a row.

        It may lean to the shape of a level nearby, with that file's noise and impurities.
        And its strong points may be a little deeper or shallower, as another day's detector has it.
        """
        growth, columns, *_ = self._rungs
        column = ppm * self._column_per_ppm
        absorbance = self.absorbance(ppm)
        above = int(np.searchsorted(columns, column))
        rows = [_BEND_SHARE * np.square(absorbance)]
        for near in range(max(above - 2, 0), min(above + 1, self.count)):
            other = growth(columns[near])
            as_strong = other * (absorbance @ absorbance) / (other @ absorbance + 1e-300)
            rows.append(_LEAN_SHARE * (as_strong - absorbance))
        return np.array(rows)

    def trust(self, ppm: float) -> Trust:
        """What to make of a reading of `ppm`."""
        column = max(ppm * self._column_per_ppm, 0.0)
        growth, columns, strength, _, _ = self._rungs
        if self.count == 1:
            return Trust(self._unseen_gain(column / columns[0]), is_beyond=False)
        if column >= columns[-1]:
            share = _MOST_LOG_GAIN * math.log(column / columns[-1])
            return Trust(share, is_beyond=column > _BEYOND * columns[-1])
        if column <= columns[0]:
            share = _BELOW_SHARE * abs(growth.gain_at_zero - 1) * (1 - column / columns[0])
            return Trust(share, column < columns[0] / 2 and growth.gain_at_zero > _BEYOND)
        above = int(np.searchsorted(columns, column))
        along = math.log(column / columns[above - 1], columns[above] / columns[above - 1])
        change = abs(math.log(strength[above - 1] / strength[above]))
        return Trust(_BETWEEN_SHARE * change * 4 * along * (1 - along), is_beyond=False)

    def _unseen_gain(self, ratio: float) -> float:
        """The share by which Beer's law may fail, at `ratio` times the only level.

        A Lorentz line of peak depth τ absorbs 1 / √(1 + π τ / 4) of what Beer's law gives.
        """
        depth = self._rungs.hidden_depth * ATMOSPHERE_KPA / self._cell.pressure_kpa
        saturation = math.pi / 4 * depth
        return abs(math.sqrt((1 + saturation * ratio) / (1 + saturation)) - 1)


def find_ladder(
    sections: Sequence[CrossSection], layout: RegionLayout, shape: LineShape, cell: CellState
) -> Ladder | None:
    """The ladder among a gas's references; `None` if they are better taken as cross-sections."""
    levels = recordings.find_levels(sections, layout, shape, cell)
    if not levels:
        return None
    rungs = _rungs(levels, tuple(sections), layout, shape.max_opd_cm, shape.apodization)
    if rungs is None:
        return None
    ladder = Ladder(rungs, cell)
    if ladder.count > 1 and ladder.reaches_cell:
        return ladder
    # The curve is then in doubt, so any other kind of reference is preferred.
    if not all(recordings.suits(section, layout, shape) for section in sections):
        return None
    if ladder.count > 1:
        return ladder
    is_finer = any(recordings.is_finer(section, shape) for section in levels[0])
    return ladder if ladder.reaches_cell and not is_finer else None


@lru_cache(maxsize=128)
def _rungs(
    levels: tuple[Level, ...],
    sections: tuple[CrossSection, ...],
    layout: RegionLayout,
    max_opd_cm: float,
    apodization: Apodization,
) -> _Rungs | None:
    """`None` if `levels` miss a part of the regions that others of `sections` cover."""
    used = [section for level in levels for section in level]
    missed = _is_covered(sections, layout) & ~_is_covered(used, layout)
    if np.count_nonzero(missed) * layout.step_per_cm > _SLIVER_PER_CM:
        return None
    shape = LineShape(max_opd_cm, apodization)
    sampled = [recordings.sample(level, layout, shape) for level in levels]
    every_column = [recordings.column_of(level) for level in levels]
    points = _points_of(layout)

    columns = []
    rows = []
    for column, own in zip(every_column, sampled, strict=True):
        row = _filled(column, every_column, sampled)
        squares = np.square(row[points])
        if squares @ own.is_recorded[points] > _WHOLE * squares.sum():
            columns.append(column)
            rows.append(row)
    if not rows:
        return None
    absorptivities, strength = _climbed(columns, np.array(rows), points)
    taper = np.concatenate([band.taper(0) for band in layout.bands])
    return _Rungs(
        growth=Growth(columns, absorptivities * taper, strength),
        columns=columns,
        strength=strength,
        hidden_depth=_hidden_depth(absorptivities[0, points] * columns[0], layout, shape),
        conditions=MeasuredAbsorber(used),
    )


def _is_covered(sections: Sequence[CrossSection], layout: RegionLayout) -> NDArray[np.bool_]:
    wavenumber = layout.wavenumber_per_cm
    covered = np.zeros(layout.size, bool)
    for low, high in map(span_per_cm, sections):
        covered |= (wavenumber >= low) & (wavenumber <= high)
    return covered


def _points_of(layout: RegionLayout) -> NDArray[np.intp]:
    """Where the scan's own points lie on the bands' padded grids, end to end."""
    parts = []
    start = 0
    for band in layout.bands:
        parts.append(start + np.arange(band.padded.size)[band.inside])
        start += band.padded.size
    return np.concatenate(parts)


def _filled(column: float, columns: list[float], sampled: list[Sampled]) -> Floats:
    """One level's absorptivity; where its files end early, that of the nearest level."""
    row = np.zeros(sampled[0].absorptivity.size)
    farthest_first = np.argsort(-np.abs(np.log(np.divide(columns, column))))
    for index in farthest_first.tolist():
        absorptivity, is_recorded = sampled[index]
        row[is_recorded] = absorptivity[is_recorded]
    return row


def _climbed(
    columns: list[float], absorptivities: Floats, points: NDArray[np.intp]
) -> tuple[Floats, Floats]:
    """The levels' absorptivities, and their strengths over the lowest one's.

    Where a level is black, all that is known is that it goes on from the one below.
    """
    mended = absorptivities.copy()
    strength = np.ones(len(columns))
    for upper in range(1, len(columns)):
        own = mended[upper]
        below = mended[upper - 1]
        is_black = own * columns[upper] > _BLACK_ABSORBANCE
        most_gain = columns[upper] / columns[upper - 1]  # more gas never absorbs less
        where_lit = _gain(below, own, points[~is_black[points]], most_gain)
        own[is_black] = np.maximum(own, below / where_lit)[is_black]
        strength[upper] = strength[upper - 1] / _gain(below, own, points, most_gain)
    return mended, strength


def _gain(lower: Floats, upper: Floats, points: NDArray[np.intp], most: float) -> float:
    """The factor that best turns one absorptivity into that of the level below."""
    projection = lower[points] @ upper[points] / (upper[points] @ upper[points] + 1e-300)
    return min(max(float(projection), _LEAST_GAIN), most)


def _hidden_depth(absorbance: Floats, layout: RegionLayout, shape: LineShape) -> float:
    """The typical peak depth of the lines in `absorbance`, if they are as narrow as can be."""
    width_per_cm = shape.fwhm_per_cm(layout.span_per_cm[0])
    lines = absorbance
    if 1 / shape.max_opd_cm <= _LINE_SPACING_PER_CM:
        lines = absorbance - scipy.ndimage.gaussian_filter1d(
            absorbance, width_per_cm / layout.step_per_cm
        )
    weight = np.square(absorbance)
    height = math.sqrt(float(np.square(lines) @ weight) / (float(weight.sum()) + 1e-300))
    return height * width_per_cm / _LINE_WIDTH_PER_CM
