"""Cross-sections from line lists, by the definitions of HITRAN (Rothman et al. 1998, JQSRT 60, 665, appendix)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import fields

import numpy as np

from fabtir.spectroscopy.absorption import isotopologues
from fabtir.spectroscopy.absorption.voigt import WING_PER_CM, Profiles, sum_profiles
from fabtir.spectroscopy.data import CrossSection, Floats, Grid, LineList
from fabtir.spectroscopy.errors import InputError

REFERENCE_K = 296.0
ATMOSPHERE_KPA = 101.325
SECOND_RADIATION_CM_K = 1.438776877
_BOLTZMANN_J_PER_K = 1.380649e-23
_DOPPLER = 3.04156e-7  # sqrt(R / (1 g/mol)) / c, per sqrt(K)
_NARROW_SHARE = 0.02  # of the total intensity; lines narrower than these do not set the grid


def column_per_cm2(ppm_m: float, temperature_k: float, pressure_kpa: float) -> float:
    """Molecules per cm² of beam in an ideal gas."""
    return ppm_m * 1e-6 * pressure_kpa * 1e3 / (_BOLTZMANN_J_PER_K * temperature_k) * 1e-4


def merge_ranges(ranges: Iterable[tuple[float, float]]) -> tuple[tuple[float, float], ...]:
    """The same wavenumbers as ascending ranges that do not touch."""
    merged: list[tuple[float, float]] = []
    for low, high in sorted(ranges):
        if merged and low <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(high, merged[-1][1]))
        else:
            merged.append((low, high))
    return tuple(merged)


def join_lines(lists: Sequence[LineList]) -> LineList:
    """One list, in ascending order of wavenumber."""
    order = np.argsort(np.concatenate([lines.wavenumber_per_cm for lines in lists]), kind="stable")
    return LineList(
        *(
            np.concatenate([getattr(lines, f.name) for lines in lists])[order]
            for f in fields(LineList)
        )
    )


def check_conditions(temperature_k: float, pressure_kpa: float, fraction: float = 0.0) -> None:
    if not (
        0 < temperature_k < math.inf and 0 < pressure_kpa < math.inf and math.isfinite(fraction)
    ):
        raise InputError(
            f"cannot compute a cross-section at {temperature_k:g} K, {pressure_kpa:g} kPa and a mole fraction of "
            f"{fraction:g}: temperature and pressure must be positive, and all three finite"
        )


class VoigtAbsorber(ABC):
    """What all line lists share. A subclass supplies the partition sums."""

    levels: tuple[CrossSection, ...] = ()

    def __init__(self, lines: LineList, molar_mass_g_per_mol: Floats | float) -> None:
        self.lines = lines
        self._molar_mass = molar_mass_g_per_mol
        centres = np.sort(lines.wavenumber_per_cm)
        groups = np.split(centres, np.flatnonzero(np.diff(centres) > 2 * WING_PER_CM) + 1)
        self.ranges_per_cm = tuple(
            (max(0.0, float(g[0]) - WING_PER_CM), float(g[-1]) + WING_PER_CM) for g in groups
        )

    @abstractmethod
    def partition_ratio(self, temperature_k: float) -> Floats:
        """Q(296 K) / Q(T), for each line or for all."""

    def intensities(self, temperature_k: float) -> Floats:
        """Each line's area in cm per molecule."""
        lines, c2 = self.lines, SECOND_RADIATION_CM_K
        # HITRAN writes -1 for a lower state that is not known.
        population = np.exp(
            -c2 * np.maximum(lines.lower_energy_per_cm, 0) * (1 / temperature_k - 1 / REFERENCE_K)
        )
        emission = np.expm1(-c2 * lines.wavenumber_per_cm / temperature_k)
        emission /= np.expm1(-c2 * lines.wavenumber_per_cm / REFERENCE_K)
        return (
            lines.intensity_cm_per_molecule
            * self.partition_ratio(temperature_k)
            * population
            * emission
        )

    def feature_width_per_cm(self, temperature_k: float, pressure_kpa: float) -> float:
        lines = self._profiles(temperature_k, pressure_kpa, 0.0)
        lorentz, gauss = (
            lines.lorentz_half_width_per_cm,
            math.sqrt(2 * math.log(2)) * lines.doppler_sigma_per_cm,
        )
        width = 0.5346 * lorentz + np.sqrt(
            0.2166 * lorentz**2 + gauss**2
        )  # Olivero and Longbothum 1977
        order = np.argsort(width)
        area = np.cumsum(lines.area_cm_per_molecule[order])
        return float(width[order][np.searchsorted(area, _NARROW_SHARE * area[-1])])

    def cross_section(
        self, grid: Grid, temperature_k: float, pressure_kpa: float, fraction: float = 0.0
    ) -> Floats:
        return sum_profiles(self._profiles(temperature_k, pressure_kpa, fraction), grid)

    def _profiles(self, temperature_k: float, pressure_kpa: float, fraction: float) -> Profiles:
        check_conditions(temperature_k, pressure_kpa, fraction)
        lines, atmospheres, fraction = (
            self.lines,
            pressure_kpa / ATMOSPHERE_KPA,
            min(max(fraction, 0.0), 1.0),
        )
        width = (1 - fraction) * lines.air_width_per_cm + fraction * lines.self_width_per_cm
        width = width * atmospheres * (REFERENCE_K / temperature_k) ** lines.width_exponent
        centre = lines.wavenumber_per_cm + atmospheres * lines.air_shift_per_cm
        sigma = _DOPPLER * lines.wavenumber_per_cm * np.sqrt(temperature_k / self._molar_mass)
        order = np.argsort(centre, kind="stable")
        return Profiles(
            centre[order], self.intensities(temperature_k)[order], width[order], sigma[order]
        )


class LineAbsorber(VoigtAbsorber):
    """A HITRAN line list. Intensities include each isotopologue's natural abundance, as HITRAN gives them."""

    modelled = False
    # HITRAN leaves out the lines that only hot gas shows, and Voigt profiles ignore line mixing at high pressure.
    temperature_range_k = (200.0, 500.0)
    pressure_range_kpa = (0.0, 300.0)

    def __init__(self, lines: LineList, relative_uncertainty: float = 0.02) -> None:
        if not lines.wavenumber_per_cm.size:
            raise InputError("the line list is empty")
        codes, self._kind = np.unique(
            lines.molecule * 100 + lines.isotopologue, return_inverse=True
        )
        self._kinds = [divmod(int(code), 100) for code in codes]
        masses = np.array([isotopologues.molar_mass_g_per_mol(*kind) for kind in self._kinds])
        super().__init__(lines, masses[self._kind])
        self.relative_uncertainty = relative_uncertainty

    def partition_ratio(self, temperature_k: float) -> Floats:
        total = isotopologues.partition_sum
        return np.array(
            [total(*kind, REFERENCE_K) / total(*kind, temperature_k) for kind in self._kinds]
        )[self._kind]
