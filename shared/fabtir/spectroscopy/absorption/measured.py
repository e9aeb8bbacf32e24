"""Cross-sections from measured references, of various ranges, temperatures, pressures and levels.

See docs/references.md, "How cross-sections are computed".
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fabtir.spectroscopy.absorption.lines import ATMOSPHERE_KPA, check_conditions, merge_ranges
from fabtir.spectroscopy.data import CrossSection, Floats, Grid
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.instrument.apodization import apodize
from fabtir.spectroscopy.instrument.resample import grid_of, points_within, resample

# Beer's law holds below this true absorbance at any resolution (Shao et al. 2006).
LINEAR_ABSORBANCE = 0.5
DEFAULT_UNCERTAINTY = 0.03  # of the scale, where a file states none: one standard deviation
# References this close count as alike and are averaged, which lowers their noise. Wider limits
# would average away real differences.
_SAME_TEMPERATURE_K = 2.5
_SAME_PRESSURE = 0.1
_SAME_PRESSURE_KPA = 1.0  # if that is more
_SAME_DETAIL = 1.1
_SAME_LEVEL = 0.1  # as for the SEMATECH protocol's duplicates (2.1.3)
# How far beyond its references' conditions a gas may be before a result is flagged.
_TEMPERATURE_MARGIN_K = 10.0
_PRESSURE_MARGIN_KPA = 20.0
_LEAST_WINDOW = 0.04  # undoing more would bring back only noise
# Where the ends of files differ by less than this, it does not narrow the valid conditions.
_SLIVER_PER_CM = 5.0


class _Segment(NamedTuple):
    """A range of wavenumbers, and the references that cover the whole of it."""

    low_per_cm: float
    high_per_cm: float
    sections: list[CrossSection]


class _Weighted(NamedTuple):
    section: CrossSection
    weight: float


def peak_absorbance(section: CrossSection) -> float | None:
    """The highest base-10 absorbance of a reference as it was recorded, if its level is known."""
    if section.column_per_cm2 is None:
        return None
    return float(section.cm2_per_molecule.max()) * section.column_per_cm2 / math.log(10)


def span_per_cm(section: CrossSection) -> tuple[float, float]:
    """A reference's first and last wavenumber."""
    return float(section.wavenumber_per_cm[0]), float(section.wavenumber_per_cm[-1])


def resolution_per_cm(section: CrossSection) -> float:
    """A reference's stated resolution, or else the best that the spacing of its points allows."""
    return section.resolution_per_cm or 2 * grid_of(section.wavenumber_per_cm).step_per_cm


def recorded_pressure_kpa(section: CrossSection) -> float:
    """A reference's stated pressure, or else 1 atm."""
    return ATMOSPHERE_KPA if section.pressure_kpa is None else section.pressure_kpa


class MeasuredAbsorber:
    """A gas's cross-section from its measured references.

    At each wavenumber, the references there that are nearest in pressure are interpolated in 1/T,
    which keeps band areas. Beyond their temperatures the nearest is used as it is. Nothing is done
    about pressure broadening.

    Negative noise is kept, since clipping it would bias every weak region upward. A reference's own
    apodization is undone where it is known, since the caller applies the instrument's.
    """

    def __init__(self, sections: Sequence[CrossSection], modelled: bool = False) -> None:
        if not sections:
            raise InputError("a measured gas needs at least one reference spectrum")
        self.levels = tuple(sections)
        self.modelled = modelled
        self.ranges_per_cm = merge_ranges(map(span_per_cm, sections))
        self.relative_uncertainty = max(
            section.relative_uncertainty or DEFAULT_UNCERTAINTY for section in sections
        )
        self._segments = _segments(sections)

        groups = [
            segment.sections
            for segment in self._segments
            if segment.high_per_cm - segment.low_per_cm > _SLIVER_PER_CM
        ]
        if not groups:
            groups = [list(sections)]
        temperatures_k = [[section.temperature_k for section in group] for group in groups]
        pressures_kpa = [list(map(recorded_pressure_kpa, group)) for group in groups]
        self.temperature_range_k = _common_range(temperatures_k, _TEMPERATURE_MARGIN_K)
        self.pressure_range_kpa = _common_range(pressures_kpa, _PRESSURE_MARGIN_KPA)

    def feature_width_per_cm(self, temperature_k: float, pressure_kpa: float) -> float:
        used = []
        for segment in self._segments:
            used += _weighted(segment.sections, temperature_k, pressure_kpa)
        return min(_detail_per_cm(section) for section, _ in used)

    def cross_section(
        self, grid: Grid, temperature_k: float, pressure_kpa: float, fraction: float = 0.0
    ) -> Floats:
        check_conditions(temperature_k, pressure_kpa, fraction)
        result = np.zeros(grid.size)
        for segment in self._segments:
            inside = points_within(grid, segment.low_per_cm, segment.high_per_cm)
            if inside.stop > inside.start:
                used = _weighted(segment.sections, temperature_k, pressure_kpa)
                result[inside] = sum(
                    weight * _sampled(section, grid)[inside] for section, weight in used
                )
        return result


def _detail_per_cm(section: CrossSection) -> float:
    """The half width of the narrowest feature that a reference can show."""
    return max(grid_of(section.wavenumber_per_cm).step_per_cm, resolution_per_cm(section) / 2)


def _segments(sections: Sequence[CrossSection]) -> list[_Segment]:
    """Cut the axis at both ends of every reference, and leave out what none covers."""
    spans = [span_per_cm(section) for section in sections]
    edges = sorted(set().union(*spans))
    segments = []
    for low, high in pairwise(edges):
        covering = [
            section
            for section, (first, last) in zip(sections, spans, strict=True)
            if first <= low and high <= last
        ]
        if covering:
            segments.append(_Segment(low, high, covering))
    return segments


def _common_range(groups: list[list[float]], margin: float) -> tuple[float, float]:
    """The range that every group's values span, widened by `margin`."""
    low = max(map(min, groups))
    high = min(map(max, groups))
    return max(0.0, low - margin), high + margin


@lru_cache(maxsize=12)  # a caller asks for one gas at several conditions in a row
def _sampled(section: CrossSection, grid: Grid) -> Floats:
    """A reference on `grid`, with its apodization undone."""

    def inverse_window(opd_cm: Floats) -> Floats:
        u = opd_cm * (section.resolution_per_cm or 0.0)
        window = apodize(section.apodization or "boxcar", u)
        return np.where(u <= 1, 1 / np.maximum(window, _LEAST_WINDOW), 1.0)

    source = grid_of(section.wavenumber_per_cm)
    return resample(section.cm2_per_molecule, source, grid, inverse_window)


def _weighted(
    sections: list[CrossSection], temperature_k: float, pressure_kpa: float
) -> list[_Weighted]:
    """The references to use at these conditions, with weights that add up to 1."""
    candidates = _nearest_in_pressure(sections, pressure_kpa)
    groups = [_best(group) for group in _by_temperature(candidates)]
    # The sign makes the nodes ascend, as `interp` needs.
    nodes = [-1 / np.mean([section.temperature_k for section in group]) for group in groups]
    weighted = []
    for group, one_at_its_node in zip(groups, np.eye(len(groups)), strict=True):
        share = float(np.interp(-1 / temperature_k, nodes, one_at_its_node))
        if share:
            weighted += [_Weighted(section, share / len(group)) for section in group]
    return weighted


def _nearest_in_pressure(sections: list[CrossSection], pressure_kpa: float) -> list[CrossSection]:
    nearest_kpa = min(map(recorded_pressure_kpa, sections), key=lambda kpa: abs(kpa - pressure_kpa))
    tolerance_kpa = max(_SAME_PRESSURE_KPA, _SAME_PRESSURE * nearest_kpa)
    return [
        section
        for section in sections
        if abs(recorded_pressure_kpa(section) - nearest_kpa) <= tolerance_kpa
    ]


def _by_temperature(sections: list[CrossSection]) -> list[list[CrossSection]]:
    """Groups of references at about one temperature, the coldest first."""
    groups: list[list[CrossSection]] = []
    for section in sorted(sections, key=lambda section: section.temperature_k):
        if groups and section.temperature_k - groups[-1][0].temperature_k <= _SAME_TEMPERATURE_K:
            groups[-1].append(section)
        else:
            groups.append([section])
    return groups


def _best(sections: list[CrossSection]) -> list[CrossSection]:
    """Of references at one condition, those to average.

    Only the sharpest count. Among them, absorptivities come first, since they have no level at
    which Beer's law could fail. Then the strongest level that obeys it, and last the weakest level.
    """
    finest = min(map(_detail_per_cm, sections))
    sharpest = [section for section in sections if _detail_per_cm(section) <= _SAME_DETAIL * finest]
    if len(sharpest) == 1:
        return sharpest
    absorptivities = [section for section in sharpest if section.column_per_cm2 is None]
    if absorptivities:
        return absorptivities
    peaks = [peak_absorbance(section) or 0.0 for section in sharpest]
    chosen = max((peak for peak in peaks if peak <= LINEAR_ABSORBANCE), default=min(peaks))
    return [
        section
        for section, peak in zip(sharpest, peaks, strict=True)
        if abs(peak - chosen) <= _SAME_LEVEL * abs(chosen)
    ]
