"""Cross-sections from measured references, which may cover different ranges, temperatures, pressures and levels."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from fabtir.spectroscopy.absorption.lines import ATMOSPHERE_KPA, check_conditions, merge_ranges
from fabtir.spectroscopy.data import CrossSection, Floats, Grid
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.instrument.apodization import apodize
from fabtir.spectroscopy.instrument.resample import grid_of, points_within, resample

LINEAR_ABSORBANCE = (
    0.5  # Beer's law holds below this true absorbance at any resolution (Shao et al. 2006)
)
DEFAULT_UNCERTAINTY = 0.03
_SAME_TEMPERATURE_K = 2.5
_TEMPERATURE_MARGIN_K = 10.0
_PRESSURE_MARGIN_KPA = 20.0
_LEAST_WINDOW = 0.04  # undoing more would bring back only noise
_SLIVER_PER_CM = (
    5.0  # where the ends of files differ by less, it does not narrow the valid conditions
)


def peak_absorbance(section: CrossSection) -> float | None:
    """The highest base-10 absorbance of a reference as it was recorded, if its level is known."""
    if section.column_per_cm2 is None:
        return None
    return float(section.cm2_per_molecule.max()) * section.column_per_cm2 / math.log(10)


def span_per_cm(section: CrossSection) -> tuple[float, float]:
    return float(section.wavenumber_per_cm[0]), float(section.wavenumber_per_cm[-1])


def resolution_per_cm(section: CrossSection) -> float:
    """As stated, or else the best that the spacing of the points allows."""
    return section.resolution_per_cm or 2 * grid_of(section.wavenumber_per_cm).step_per_cm


def _pressure_kpa(section: CrossSection) -> float:
    return ATMOSPHERE_KPA if section.pressure_kpa is None else section.pressure_kpa


def _detail_per_cm(section: CrossSection) -> float:
    return max(grid_of(section.wavenumber_per_cm).step_per_cm, resolution_per_cm(section) / 2)


class MeasuredAbsorber:
    """Values are used as stored, negative noise included, since clipping it would bias every weak region upward.

    At each wavenumber, the references there that are nearest in pressure are interpolated in 1/T, which keeps band
    areas. Beyond their temperatures the nearest is used as it is. Nothing is done about pressure broadening.
    A reference's own apodization is undone where it is known, since the caller applies the instrument's.
    """

    def __init__(self, sections: Sequence[CrossSection], modelled: bool = False) -> None:
        if not sections:
            raise InputError("a measured gas needs at least one reference spectrum")
        self.levels, self.modelled = tuple(sections), modelled
        spans = [span_per_cm(section) for section in sections]
        self.ranges_per_cm = merge_ranges(spans)
        self.relative_uncertainty = max(
            s.relative_uncertainty or DEFAULT_UNCERTAINTY for s in sections
        )
        self._stretches = [
            (low, high, covering)
            for low, high in pairwise(sorted({edge for span in spans for edge in span}))
            if (
                covering := [
                    s
                    for s, span in zip(sections, spans, strict=True)
                    if span[0] <= low and high <= span[1]
                ]
            )
        ]
        wide = [
            covering for low, high, covering in self._stretches if high - low > _SLIVER_PER_CM
        ] or [list(sections)]
        self.temperature_range_k = _common(
            [[s.temperature_k for s in c] for c in wide], _TEMPERATURE_MARGIN_K
        )
        self.pressure_range_kpa = _common(
            [[_pressure_kpa(s) for s in c] for c in wide], _PRESSURE_MARGIN_KPA
        )

    def feature_width_per_cm(self, temperature_k: float, pressure_kpa: float) -> float:
        used = (
            s
            for *_, covering in self._stretches
            for s, _ in _weights(covering, temperature_k, pressure_kpa)
        )
        return min(map(_detail_per_cm, used))

    def cross_section(
        self, grid: Grid, temperature_k: float, pressure_kpa: float, fraction: float = 0.0
    ) -> Floats:
        check_conditions(temperature_k, pressure_kpa, fraction)
        result = np.zeros(grid.size)
        for low, high, covering in self._stretches:
            inside = points_within(grid, low, high)
            if inside.stop > inside.start:
                weights = _weights(covering, temperature_k, pressure_kpa)
                result[inside] = sum(
                    weight * _sampled(section, grid)[inside] for section, weight in weights
                )
        return result


@lru_cache(maxsize=12)  # a caller asks for one gas at several conditions in a row
def _sampled(section: CrossSection, grid: Grid) -> Floats:
    def gain(opd_cm: Floats) -> Floats:
        u = opd_cm * (section.resolution_per_cm or 0.0)
        return np.where(
            u <= 1, 1 / np.maximum(apodize(section.apodization or "boxcar", u), _LEAST_WINDOW), 1.0
        )

    return resample(section.cm2_per_molecule, grid_of(section.wavenumber_per_cm), grid, gain)


def _common(groups: list[list[float]], margin: float) -> tuple[float, float]:
    return max(0.0, max(map(min, groups)) - margin), min(map(max, groups)) + margin


def _weights(
    sections: list[CrossSection], temperature_k: float, pressure_kpa: float
) -> list[tuple[CrossSection, float]]:
    nearest = min(map(_pressure_kpa, sections), key=lambda p: abs(p - pressure_kpa))
    groups: list[list[CrossSection]] = []
    for section in sorted(sections, key=lambda s: s.temperature_k):
        if abs(_pressure_kpa(section) - nearest) > max(1.0, 0.1 * nearest):
            continue
        if groups and section.temperature_k - groups[-1][0].temperature_k <= _SAME_TEMPERATURE_K:
            groups[-1].append(section)
        else:
            groups.append([section])
    groups = [_best(group) for group in groups]
    nodes = [-1 / np.mean([s.temperature_k for s in group]) for group in groups]
    shares = [float(np.interp(-1 / temperature_k, nodes, unit)) for unit in np.eye(len(groups))]
    return [
        (s, share / len(group))
        for group, share in zip(groups, shares, strict=True)
        if share
        for s in group
    ]


def _best(sections: list[CrossSection]) -> list[CrossSection]:
    """Of references at one condition, the sharpest; of those, the strongest level that still obeys Beer's law."""
    finest = min(map(_detail_per_cm, sections))
    sections = [s for s in sections if _detail_per_cm(s) <= 1.1 * finest]
    if len(sections) == 1:
        return sections
    if composites := [s for s in sections if s.column_per_cm2 is None]:
        return composites
    peaks = [peak_absorbance(s) or 0.0 for s in sections]
    chosen = max((peak for peak in peaks if peak <= LINEAR_ABSORBANCE), default=min(peaks))
    return [
        s
        for s, peak in zip(sections, peaks, strict=True)
        if abs(peak - chosen) <= 0.1 * abs(chosen)
    ]
