"""Absorbers for band models: line lists for light molecules, smooth contours for heavy ones."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from fabtir.spectroscopy.absorption.bands.constants import (
    BandModel,
    Branch,
    Broadening,
    LineBand,
    RotorBand,
    SphericalBand,
)
from fabtir.spectroscopy.absorption.bands.rotors import Transitions, rotor_lines, spherical_lines
from fabtir.spectroscopy.absorption.bands.tetrahedral import tetrahedral_lines
from fabtir.spectroscopy.absorption.lines import (
    REFERENCE_K,
    SECOND_RADIATION_CM_K,
    VoigtAbsorber,
    check_conditions,
    join_lines,
    merge_ranges,
)
from fabtir.spectroscopy.data import Absorber, CrossSection, Floats, Grid, LineList
from fabtir.spectroscopy.errors import InputError
from fabtir.spectroscopy.instrument.resample import points_within

_TEMPERATURE_RANGE_K = (250.0, 480.0)
_WEAKEST_LINE = 1e-6  # of its band's strongest, in the hottest gas
_POSITION_RANGE_PER_CM = (1, 1e5)  # a line outside it comes from constants that have diverged
# How far a branch reaches. exp(−5² / 2) and exp(−12) are a few millionths of its peak.
_WIDTHS = 5.0
_TAILS = 12.0
_LEAST_WIDTH_STEPS = 0.6  # a Gaussian this wide keeps its area to 0.2 %, wherever the points fall
_LEAST_TAIL = 1e-4  # of the width; a shorter tail changes nothing, and its formula loses precision


def modelled_absorber(model: BandModel) -> Absorber:
    """The absorber that a model's constants describe."""
    if model.broadening is None:
        return ContourAbsorber(model)
    with np.errstate(all="ignore"):  # constants that overflow leave no lines, which is reported
        if model.contour_bands:
            return MixedAbsorber(model, model.broadening)
        return RotorAbsorber(model, model.broadening)


class RotorAbsorber(VoigtAbsorber):
    """A light molecule, whose lines are computed from its rotational constants."""

    modelled = True
    temperature_range_k = _TEMPERATURE_RANGE_K
    # At lower pressure, lines are narrower than the errors in their positions.
    pressure_range_kpa = (20.0, 200.0)

    def __init__(self, model: BandModel, broadening: Broadening) -> None:
        bands = model.line_bands
        lines = join_lines([_lines(model, band, broadening) for band in bands])
        super().__init__(lines)
        self._molar_mass = model.molar_mass_g_per_mol
        self.relative_uncertainty = model.relative_uncertainty
        self.hot_uncertainty = model.hot_uncertainty
        self._vibrations_per_cm = np.array(model.vibrations)
        self._electronic_per_cm = np.array(model.electronic_levels)
        self._ground = model.states[bands[0].lower]
        self._linear = self._ground.A is None and isinstance(bands[0], RotorBand)

    @property
    def molar_mass_g_per_mol(self) -> float:
        return self._molar_mass

    def partition_ratio(self, temperature_k: float) -> Floats:
        return np.asarray(self._partition_sum(REFERENCE_K) / self._partition_sum(temperature_k))

    def _partition_sum(self, temperature_k: float) -> float:
        """Q(T) up to a factor: a rigid rotor at high temperature, times harmonic oscillators.

        The rotor gives kT / B + 1/3 if it is linear, and else goes as (kT)^(3/2). Each mode of
        wavenumber ω gives 1 / (1 − exp(−ω / kT)).
        """
        kt = temperature_k / SECOND_RADIATION_CM_K  # in cm⁻¹
        rotation = kt + self._ground.B / 3 if self._linear else kt**1.5
        electronic = 1 + np.exp(-self._electronic_per_cm / kt).sum()
        return float(electronic * rotation / np.prod(-np.expm1(-self._vibrations_per_cm / kt)))


class MixedAbsorber(RotorAbsorber):
    """Lines, with contours for the hot bands and whatever else is too dense or weak for lines."""

    def __init__(self, model: BandModel, broadening: Broadening) -> None:
        super().__init__(model, broadening)
        self._contours = ContourAbsorber(model)
        self.ranges_per_cm = merge_ranges([*self.ranges_per_cm, *self._contours.ranges_per_cm])

    def cross_section(
        self, grid: Grid, temperature_k: float, pressure_kpa: float, fraction: float = 0.0
    ) -> Floats:
        lines = super().cross_section(grid, temperature_k, pressure_kpa, fraction)
        return lines + self._contours.cross_section(grid, temperature_k, pressure_kpa)


def _lines(model: BandModel, band: LineBand, broadening: Broadening) -> LineList:
    """A band's lines that matter at any temperature, scaled to its area at 296 K."""
    try:
        if isinstance(band, RotorBand):
            transitions = rotor_lines(band, model.states)
        elif isinstance(band, SphericalBand):
            transitions = spherical_lines(band, model.states[band.lower])
        else:
            transitions = tetrahedral_lines(band, model.states[band.lower])
    except np.linalg.LinAlgError as error:
        raise InputError(f"band {band.name}: its constants give no energy levels") from error

    position = transitions.wavenumber_per_cm
    lower_energy = transitions.lower_energy_per_cm
    low, high = _POSITION_RANGE_PER_CM
    physical = (position > low) & (position < high) & (lower_energy >= 0)
    hot_intensity = np.where(physical, _intensity(transitions, _TEMPERATURE_RANGE_K[1]), 0)
    kept = hot_intensity > _WEAKEST_LINE * hot_intensity.max()
    intensity = _intensity(transitions, REFERENCE_K)[kept]
    if not 0 < intensity.sum() < math.inf:
        raise InputError(f"band {band.name}: its constants give no lines")
    ones = np.ones(intensity.size, dtype=int)
    k_factor = 1 + broadening.with_k * transitions.k[kept] / np.maximum(transitions.j[kept], 1)
    return LineList(
        molecule=np.zeros_like(ones),
        isotopologue=ones,
        wavenumber_per_cm=position[kept],
        intensity_cm_per_molecule=intensity / intensity.sum() * band.area,
        air_width_per_cm=_half_width(transitions.j[kept], *broadening.air) * k_factor,
        self_width_per_cm=_half_width(transitions.j[kept], *broadening.own),
        lower_energy_per_cm=lower_energy[kept],
        width_exponent=broadening.exponent * ones,
        air_shift_per_cm=broadening.shift * ones,
    )


def _intensity(transitions: Transitions, temperature_k: float) -> Floats:
    """Each line's area up to a common factor: strength · ν · exp(−E″ / kT) · (1 − exp(−ν / kT))."""
    kt = temperature_k / SECOND_RADIATION_CM_K  # in cm⁻¹
    position = transitions.wavenumber_per_cm
    population = np.exp(-transitions.lower_energy_per_cm / kt)
    emission = -np.expm1(-position / kt)
    return np.asarray(transitions.strength * position * population * emission)


def _half_width(j: Floats, first: float, last: float, scale: float, power: float) -> Floats:
    """The formula of `Broadening`."""
    reduced_j = j / max(scale, 1e-3)  # a scale may be given as zero
    return np.asarray(last + (first - last) * np.exp(-(reduced_j**power)))


class ContourAbsorber:
    """A heavy molecule, whose lines merge into smooth branches."""

    modelled = True
    levels: tuple[CrossSection, ...] = ()
    temperature_range_k = _TEMPERATURE_RANGE_K
    pressure_range_kpa = (70.0, 130.0)  # the contours are those at 1 atm

    def __init__(self, model: BandModel) -> None:
        self.relative_uncertainty = model.relative_uncertainty
        self.hot_uncertainty = model.hot_uncertainty
        self._bands = model.contour_bands
        self._branches = [branch for band in self._bands for branch in band.branches]
        extents = []
        for temperature_k in _TEMPERATURE_RANGE_K:
            extents += [_shape(branch, temperature_k).extent_per_cm for branch in self._branches]
        self.ranges_per_cm = merge_ranges(extents)

    def feature_width_per_cm(self, temperature_k: float, pressure_kpa: float) -> float:
        return min(_shape(branch, temperature_k).width_per_cm for branch in self._branches)

    def cross_section(
        self, grid: Grid, temperature_k: float, pressure_kpa: float, fraction: float = 0.0
    ) -> Floats:
        check_conditions(temperature_k, pressure_kpa, fraction)
        result = np.zeros(grid.size)
        for band in self._bands:
            area = band.area * (temperature_k / REFERENCE_K) ** band.area_exponent
            result += area * _contour(band.branches, grid, temperature_k)
        return result


class _BranchShape(NamedTuple):
    """A `Branch` at one temperature."""

    centre_per_cm: float
    width_per_cm: float
    tail_per_cm: float

    @property
    def extent_per_cm(self) -> tuple[float, float]:
        low = self.centre_per_cm - _WIDTHS * self.width_per_cm + _TAILS * min(self.tail_per_cm, 0)
        high = self.centre_per_cm + _WIDTHS * self.width_per_cm + _TAILS * max(self.tail_per_cm, 0)
        return max(low, 0.0), high


def _shape(branch: Branch, temperature_k: float) -> _BranchShape:
    ratio = temperature_k / REFERENCE_K
    return _BranchShape(
        centre_per_cm=branch.centre + branch.drift_per_k * (temperature_k - REFERENCE_K),
        width_per_cm=branch.width * math.sqrt(ratio),
        tail_per_cm=branch.tail * ratio,
    )


def _contour(branches: Sequence[Branch], grid: Grid, temperature_k: float) -> Floats:
    """A band of unit area. A branch too narrow for the grid is widened, to keep its area."""
    result = np.zeros(grid.size)
    axis = grid.wavenumber_per_cm
    ratio = temperature_k / REFERENCE_K
    shares = [branch.share * ratio**branch.share_exponent for branch in branches]
    for branch, share in zip(branches, shares, strict=True):
        shape = _shape(branch, temperature_k)
        width = max(shape.width_per_cm, _LEAST_WIDTH_STEPS * grid.step_per_cm)
        inside = points_within(grid, *shape._replace(width_per_cm=width).extent_per_cm)
        x = (axis[inside] - shape.centre_per_cm) / width
        profile = tailed_gaussian(x, shape.tail_per_cm / width)
        result[inside] += share / sum(shares) * profile / width
    return result


def tailed_gaussian(x: Floats, tail: float) -> Floats:
    """The unit Gaussian convolved with a one-sided exponential of decay length `tail`.

    With the rate λ = 1 / tail and the normal distribution Φ, it is λ exp(λ (λ/2 − x)) Φ(x − λ).
    """
    if abs(tail) < _LEAST_TAIL:
        return np.asarray(np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi))
    x = x * math.copysign(1, tail)  # a negative tail is the mirror image
    rate = 1 / abs(tail)
    return np.asarray(rate * np.exp(rate * (rate / 2 - x) + log_ndtr(x - rate)))
