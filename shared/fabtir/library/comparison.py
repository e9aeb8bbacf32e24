"""One reference against another: scale, wavenumber shift and effective resolution."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft

from fabtir.errors import InputError
from fabtir.library.absorbers import load_absorber
from fabtir.library.contents import gas_of
from fabtir.library.limits import AuditLimits
from fabtir.library.reference import ReferenceFile
from fabtir.library.verdicts import Comparison, judge
from fabtir.spectroscopy.absorption.degrade import check_size
from fabtir.spectroscopy.absorption.lines import ATMOSPHERE_KPA, REFERENCE_K
from fabtir.spectroscopy.absorption.matching import Matcher, ReferenceMatch
from fabtir.spectroscopy.absorption.measured import (
    MeasuredAbsorber,
    recorded_pressure_kpa,
    resolution_per_cm,
)
from fabtir.spectroscopy.data import Absorber, Apodization, CrossSection, Floats, Grid
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.resample import points_within

__all__ = ["Comparison", "compare", "compare_absorbers"]

_Range = tuple[float, float]  # in cm⁻¹

_EVERYWHERE_PER_CM = (0.0, 2e4)
_LEAST_OVERLAP_PER_CM = 1  # ranges that share less only touch
_WINDOW_PER_CM = 600.0  # one shift cannot describe a stretched axis over much more
_MARGIN_PER_CM = 60.0  # keeps a wide line shape from wrapping round the periodic grid
_COARSEST_STEP_PER_CM = 0.25  # the grid's step is the finest resolution that a fit can find
_SIZE_FACTOR = 8  # a comparison transforms its grid hundreds of times, so its limit is lower
_SHAPES: tuple[Apodization, ...] = ("boxcar", "norton-beer-medium", "triangular", "blackman-harris")
_CLEAR_GAIN = 0.8  # a freer model must bring the residual down to this share
_EXACT = 1e-3  # a residual that leaves nothing to explain
# A line shape that is not this much wider than the second's own says nothing about the first's.
_CLEARLY_WIDER = 1.2
_SAME_TEMPERATURE_K = 6.0  # about 2 % of room temperature, which widens a band by 1 %
_PURE_GAS_KPA = 1.0  # a pure gas's pressure is written as zero, at which nothing can be computed


class _Conditions(NamedTuple):
    temperature_k: float
    pressure_kpa: float


def compare(
    file: ReferenceFile,
    against: Sequence[ReferenceFile],
    range_per_cm: _Range | None = None,
    limits: AuditLimits | None = None,
) -> Comparison:
    """Compare a reference with others of its gas, at the conditions of `file`.

    Without `range_per_cm`, it uses the 600 cm⁻¹ that absorb most.
    """
    gas = gas_of([file, *against])
    first = load_absorber(gas, [file])
    second = load_absorber(gas, against)
    try:
        return compare_absorbers(gas, first, second, range_per_cm, limits or AuditLimits())
    except InputError as error:
        names = ", ".join(other.name for other in against)
        raise InputError(f"{file.name} against {names}: {error}") from None


def compare_absorbers(
    gas: str, first: Absorber, second: Absorber, range_per_cm: _Range | None, limits: AuditLimits
) -> Comparison:
    """Compare two absorbers at the conditions of the first's spectrum, or else the second's.

    Of several spectra, the one nearest to 296 K and 1 atm stands for an absorber.
    """
    first_section = _nearest_ambient(first.levels)
    second_section = _nearest_ambient(second.levels)
    conditions = _conditions_of(first_section or second_section)
    spans = _spans_to_compare(first, second, range_per_cm, conditions)
    grid, valid = _grid_over(spans, first, second, conditions)

    def matcher(target: Absorber, section: CrossSection | None, source: Absorber) -> Matcher:
        target_values = _as_recorded(target, grid, conditions)
        source_values = source.cross_section(grid, *conditions)
        column_per_cm2 = section.column_per_cm2 if section else None
        return Matcher(grid, valid, target_values, source_values, column_per_cm2)

    stated = _stated_shape(first_section) if first_section else None
    forward = matcher(first, first_section, second)
    backward = matcher(second, second_section, first)
    best = _best_match(forward, backward, stated)

    finest_per_cm = _finest_per_cm(second, conditions)
    shape = None
    if best.shape and 1 / best.shape.max_opd_cm > _CLEARLY_WIDER * finest_per_cm:
        shape = best.shape
    same_conditions = _is_known_at(second, conditions)
    comparison = Comparison(
        gas=gas,
        scale=best.scale,
        shift_per_cm=best.shift_per_cm,
        effective_resolution_per_cm=1 / shape.max_opd_cm if shape else None,
        effective_apodization=shape.apodization if shape else None,
        effective_width_per_cm=shape.fwhm_per_cm(0) if shape else None,
        stated_resolution_per_cm=first_section.resolution_per_cm if first_section else None,
        smoothed=_smoothed(shape, stated, finest_per_cm, limits) if same_conditions else None,
        residual=best.residual,
        range_per_cm=_outer_range(spans),
        temperature_k=conditions.temperature_k,
        pressure_kpa=conditions.pressure_kpa,
        modelled=first.modelled or second.modelled,
    )
    models = [absorber for absorber in (first, second) if absorber.modelled]
    uncertainty = math.hypot(*(model.relative_uncertainty for model in models))
    return replace(comparison, findings=judge(comparison, same_conditions, uncertainty, limits))


def _best_match(forward: Matcher, backward: Matcher, stated: LineShape | None) -> ReferenceMatch:
    """The plainest account that fits: as stated, blunter than stated, or sharper than the other."""
    best = min(forward.fit(stated), forward.fit(None), key=lambda match: match.residual)
    if best.residual < _EXACT:
        return best
    apodizations = _SHAPES
    if stated:
        apodizations = tuple(dict.fromkeys([stated.apodization, *_SHAPES]))
    blurred = forward.fit_resolution(apodizations)
    if blurred.residual < _CLEAR_GAIN * best.residual:
        best = blurred
    reverse = backward.fit_resolution(_SHAPES)
    if reverse.residual < _CLEAR_GAIN * best.residual:
        best = ReferenceMatch(1 / reverse.scale, -reverse.shift_per_cm, None, reverse.residual)
    return best


def _smoothed(
    found: LineShape | None, stated: LineShape | None, finest_per_cm: float, limits: AuditLimits
) -> bool | None:
    """Whether the first reference is blunter than stated; None if the second cannot show that."""
    if stated is None:
        return False  # computed lines have no line shape
    if found is None:
        second_is_sharp_enough = finest_per_cm <= limits.max_width_ratio / stated.max_opd_cm
        return False if second_is_sharp_enough else None
    return found.fwhm_per_cm(0) > limits.max_width_ratio * stated.fwhm_per_cm(0)


def _nearest_ambient(sections: Sequence[CrossSection]) -> CrossSection | None:
    def distance(section: CrossSection) -> float:
        kelvin = abs(section.temperature_k - REFERENCE_K)
        kilopascals = abs(recorded_pressure_kpa(section) - ATMOSPHERE_KPA)
        return kelvin + kilopascals

    return min(sections, key=distance, default=None)


def _conditions_of(section: CrossSection | None) -> _Conditions:
    if section is None:
        return _Conditions(REFERENCE_K, ATMOSPHERE_KPA)
    return _Conditions(section.temperature_k, recorded_pressure_kpa(section) or _PURE_GAS_KPA)


def _stated_shape(section: CrossSection) -> LineShape:
    return LineShape(1 / resolution_per_cm(section), section.apodization or "norton-beer-medium")


def _as_recorded(absorber: Absorber, grid: Grid, conditions: _Conditions) -> Floats:
    """An absorber's cross-section with its references' apodization left in."""
    if absorber.levels:
        sections = [replace(section, apodization=None) for section in absorber.levels]
        absorber = MeasuredAbsorber(sections)
    return absorber.cross_section(grid, *conditions)


def _finest_per_cm(absorber: Absorber, conditions: _Conditions) -> float:
    """The finest resolution at which a reference still has something to show."""
    if absorber.levels:
        return min(map(resolution_per_cm, absorber.levels))
    return absorber.feature_width_per_cm(*conditions)


def _is_known_at(absorber: Absorber, conditions: _Conditions) -> bool:
    """Whether a reference holds at these conditions, so that another width is the instrument's."""
    if absorber.levels:
        temperatures_k = [section.temperature_k for section in absorber.levels]
    else:
        temperatures_k = list(absorber.temperature_range_k)
    low_k = min(temperatures_k) - _SAME_TEMPERATURE_K
    high_k = max(temperatures_k) + _SAME_TEMPERATURE_K
    low_kpa, high_kpa = absorber.pressure_range_kpa
    temperature_k, pressure_kpa = conditions
    return low_k <= temperature_k <= high_k and low_kpa <= pressure_kpa <= high_kpa


def _spans_to_compare(
    first: Absorber, second: Absorber, range_per_cm: _Range | None, conditions: _Conditions
) -> list[_Range]:
    """Where both have data: within the range if one is given, else in the strongest window."""
    spans = _common_spans(first, second, range_per_cm or _EVERYWHERE_PER_CM)
    if not spans:
        where = " in that range" if range_per_cm else ""
        raise InputError(f"they have no wavenumbers in common{where}")
    low, high = _outer_range(spans)
    if range_per_cm or high - low <= _WINDOW_PER_CM:
        return spans
    grid = Grid(low, 1.0, int(high - low))  # so that points count cm⁻¹
    both = np.abs(first.cross_section(grid, *conditions) * second.cross_section(grid, *conditions))
    # The taper keeps the strongest band away from the window's ends.
    in_window = np.convolve(both, np.hanning(_WINDOW_PER_CM), "same")
    centre = low + int(np.argmax(in_window))
    window = (centre - _WINDOW_PER_CM / 2, centre + _WINDOW_PER_CM / 2)
    return _common_spans(first, second, window) or spans


def _common_spans(first: Absorber, second: Absorber, within: _Range) -> list[_Range]:
    spans = []
    for ranges in product(first.ranges_per_cm, second.ranges_per_cm, [within]):
        low = max(start for start, _ in ranges)
        high = min(end for _, end in ranges)
        if high > low + _LEAST_OVERLAP_PER_CM:
            spans.append((low, high))
    return sorted(spans)


def _outer_range(spans: Sequence[_Range]) -> _Range:
    return spans[0][0], spans[-1][1]


def _grid_over(
    spans: Sequence[_Range], first: Absorber, second: Absorber, conditions: _Conditions
) -> tuple[Grid, Floats]:
    """A grid that resolves both absorbers, and an array on it that is 1 within the spans."""
    step = min(
        first.feature_width_per_cm(*conditions),
        second.feature_width_per_cm(*conditions),
        _COARSEST_STEP_PER_CM,
    )
    low, high = _outer_range(spans)
    width = high - low + 2 * _MARGIN_PER_CM
    check_size(_SIZE_FACTOR * width / step)
    grid = Grid(low - _MARGIN_PER_CM, step, fft.next_fast_len(int(width / step), real=True))
    valid = np.zeros(grid.size)
    for span in spans:
        valid[points_within(grid, *span)] = 1
    return grid, valid
