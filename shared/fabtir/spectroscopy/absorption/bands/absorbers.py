"""Absorbers for band models: computed line lists for light molecules, and smooth contours for heavy ones."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr

from fabtir.spectroscopy.absorption.bands.constants import (
    BandModel,
    Branch,
    Broadening,
    ContourBand,
    RotorBand,
    SphericalBand,
)
from fabtir.spectroscopy.absorption.bands.rotors import rotor_lines, spherical_lines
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
_WIDTHS, _TAILS = 5.0, 12.0  # how far a branch reaches: to a few millionths of its peak


def modelled_absorber(model: BandModel) -> Absorber:
    if model.broadening is None:
        return ContourAbsorber(model)
    with np.errstate(all="ignore"):  # constants that overflow leave no lines, which is reported
        return RotorAbsorber(model, model.broadening)


class RotorAbsorber(VoigtAbsorber):
    modelled = True
    temperature_range_k = _TEMPERATURE_RANGE_K
    pressure_range_kpa = (
        20.0,
        200.0,
    )  # below, lines are narrower than the errors in their positions

    def __init__(self, model: BandModel, broadening: Broadening) -> None:
        bands = [band for band in model.bands if not isinstance(band, ContourBand)]
        super().__init__(
            join_lines([_lines(model, band, broadening) for band in bands]),
            model.molar_mass_g_per_mol,
        )
        self.relative_uncertainty = model.relative_uncertainty
        self._vibrations_per_cm = np.array(model.vibrations)
        self._ground = model.states[bands[0].lower]
        self._linear = self._ground.A is None and isinstance(bands[0], RotorBand)

    def partition_ratio(self, temperature_k: float) -> Floats:
        return np.asarray(self._partition_sum(REFERENCE_K) / self._partition_sum(temperature_k))

    def _partition_sum(self, temperature_k: float) -> float:
        """Up to a factor: a rigid rotor at high temperature, times harmonic oscillators."""
        kt = temperature_k / SECOND_RADIATION_CM_K
        rotation = kt + self._ground.B / 3 if self._linear else kt**1.5
        return float(rotation / np.prod(-np.expm1(-self._vibrations_per_cm / kt)))


def _lines(model: BandModel, band: RotorBand | SphericalBand, broadening: Broadening) -> LineList:
    try:
        if isinstance(band, RotorBand):
            position, strength, energy, j = rotor_lines(band, model.states)
        else:
            position, strength, energy, j = spherical_lines(band, model.states[band.lower])
    except np.linalg.LinAlgError as error:
        raise InputError(f"band {band.name}: its constants give no energy levels") from error

    def intensity(temperature_k: float) -> Floats:
        kt = temperature_k / SECOND_RADIATION_CM_K
        return np.asarray(strength * position * np.exp(-energy / kt) * -np.expm1(-position / kt))

    def width(first: float, last: float, scale: float, power: float) -> Floats:
        return np.asarray(last + (first - last) * np.exp(-((j[kept] / max(scale, 1e-3)) ** power)))

    hot = np.where(
        (position > 1) & (position < 1e5) & (energy >= 0), intensity(_TEMPERATURE_RANGE_K[1]), 0
    )
    kept = hot > _WEAKEST_LINE * hot.max()
    area = intensity(REFERENCE_K)[kept]
    if not 0 < area.sum() < math.inf:
        raise InputError(f"band {band.name}: its constants give no lines")
    ones = np.ones(area.size, dtype=int)
    return LineList(
        molecule=0 * ones,
        isotopologue=ones,
        wavenumber_per_cm=position[kept],
        intensity_cm_per_molecule=area / area.sum() * band.area,
        air_width_per_cm=width(*broadening.air),
        self_width_per_cm=width(*broadening.own),
        lower_energy_per_cm=energy[kept],
        width_exponent=broadening.exponent * ones,
        air_shift_per_cm=broadening.shift * ones,
    )


class ContourAbsorber:
    modelled = True
    levels: tuple[CrossSection, ...] = ()
    temperature_range_k = _TEMPERATURE_RANGE_K
    pressure_range_kpa = (70.0, 130.0)  # the contours are those at 1 atm

    def __init__(self, model: BandModel) -> None:
        self.relative_uncertainty = model.relative_uncertainty
        self._bands = [band for band in model.bands if isinstance(band, ContourBand)]
        self._branches = [branch for band in self._bands for branch in band.branches]
        extents = (
            _extent(*_shape(branch, t)) for branch in self._branches for t in _TEMPERATURE_RANGE_K
        )
        self.ranges_per_cm = merge_ranges(extents)

    def feature_width_per_cm(self, temperature_k: float, pressure_kpa: float) -> float:
        return min(_shape(branch, temperature_k)[1] for branch in self._branches)

    def cross_section(
        self, grid: Grid, temperature_k: float, pressure_kpa: float, fraction: float = 0.0
    ) -> Floats:
        check_conditions(temperature_k, pressure_kpa, fraction)
        result = np.zeros(grid.size)
        for band in self._bands:
            area = band.area * (temperature_k / REFERENCE_K) ** band.area_exponent
            result += area * _contour(band.branches, grid, temperature_k)
        return result


def _contour(branches: Sequence[Branch], grid: Grid, temperature_k: float) -> Floats:
    """A band of unit area. A branch too narrow for the grid is widened, so that it keeps its area."""
    result, axis = np.zeros(grid.size), grid.wavenumber_per_cm
    shares = [
        branch.share * (temperature_k / REFERENCE_K) ** branch.share_exponent for branch in branches
    ]
    for branch, share in zip(branches, shares, strict=True):
        centre, width, tail = _shape(branch, temperature_k)
        width = max(width, 0.6 * grid.step_per_cm)
        inside = points_within(grid, *_extent(centre, width, tail))
        result[inside] += (
            share
            / sum(shares)
            * _tailed_gaussian((axis[inside] - centre) / width, tail / width)
            / width
        )
    return result


def _shape(branch: Branch, temperature_k: float) -> tuple[float, float, float]:
    ratio = temperature_k / REFERENCE_K
    centre = branch.centre + branch.drift_per_k * (temperature_k - REFERENCE_K)
    return centre, branch.width * math.sqrt(ratio), branch.tail * ratio


def _extent(centre: float, width: float, tail: float) -> tuple[float, float]:
    low = centre - _WIDTHS * width + _TAILS * min(tail, 0)
    return max(low, 0.0), centre + _WIDTHS * width + _TAILS * max(tail, 0)


def _tailed_gaussian(x: Floats, tail: float) -> Floats:
    """The unit Gaussian convolved with a one-sided exponential."""
    if abs(tail) < 1e-4:
        return np.asarray(np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi))
    x, rate = x * math.copysign(1, tail), 1 / abs(tail)
    return np.asarray(rate * np.exp(rate * (rate / 2 - x) + log_ndtr(x - rate)))
