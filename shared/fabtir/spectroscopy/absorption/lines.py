"""Cross-sections from line lists.

The definitions are HITRAN's (Rothman et al. 1998, JQSRT 60, 665, appendix). See
docs/references.md, "How cross-sections are computed".
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import fields
from functools import cached_property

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
# The narrowest lines, up to this share of the total intensity, do not set the grid. Less would
# resolve them too, on a finer grid for all; unresolved, they still keep their area.
_NARROW_SHARE = 0.02
_DEFAULT_UNCERTAINTY = 0.02  # of a line list's scale: one standard deviation


def column_per_cm2(ppm_m: float, temperature_k: float, pressure_kpa: float) -> float:
    """Molecules per cm² of beam in an ideal gas: x l p / k T."""
    # The factors turn ppm into a fraction, kPa into Pa, and m⁻² into cm⁻².
    return ppm_m * 1e-6 * pressure_kpa * 1e3 / (_BOLTZMANN_J_PER_K * temperature_k) * 1e-4


def merge_ranges(ranges: Iterable[tuple[float, float]]) -> tuple[tuple[float, float], ...]:
    """The same wavenumbers as ascending ranges that do not touch."""
    merged: list[tuple[float, float]] = []
    for low, high in sorted(ranges):
        if merged and low <= merged[-1][1]:
            last_low, last_high = merged[-1]
            merged[-1] = (last_low, max(high, last_high))
        else:
            merged.append((low, high))
    return tuple(merged)


def join_lines(lists: Sequence[LineList]) -> LineList:
    """One list, in ascending order of wavenumber."""
    columns = {
        field.name: np.concatenate([getattr(lines, field.name) for lines in lists])
        for field in fields(LineList)
    }
    order = np.argsort(columns["wavenumber_per_cm"], kind="stable")
    return LineList(**{name: column[order] for name, column in columns.items()})


def check_conditions(temperature_k: float, pressure_kpa: float, fraction: float = 0.0) -> None:
    """Refuse conditions that no gas can be in."""
    positive = 0 < temperature_k < math.inf and 0 < pressure_kpa < math.inf
    if not (positive and math.isfinite(fraction)):
        raise InputError(
            f"cannot compute a cross-section at {temperature_k:g} K, {pressure_kpa:g} kPa and a "
            f"mole fraction of {fraction:g}: temperature and pressure must be positive, and all "
            "three finite"
        )


class VoigtAbsorber(ABC):
    """What all line lists share. A subclass supplies the masses and the partition sums."""

    levels: tuple[CrossSection, ...] = ()

    def __init__(self, lines: LineList) -> None:
        self.lines = lines
        centres = np.sort(lines.wavenumber_per_cm)
        gaps = np.flatnonzero(np.diff(centres) > 2 * WING_PER_CM)
        self.ranges_per_cm = tuple(
            (max(0.0, float(group[0]) - WING_PER_CM), float(group[-1]) + WING_PER_CM)
            for group in np.split(centres, gaps + 1)
        )

    @property
    @abstractmethod
    def molar_mass_g_per_mol(self) -> Floats | float:
        """For each line or for all."""

    @abstractmethod
    def partition_ratio(self, temperature_k: float) -> Floats:
        """Q(296 K) / Q(T), for each line or for all."""

    def intensities(self, temperature_k: float) -> Floats:
        """Each line's area in cm per molecule.

        S(T) = S · Q(296) / Q(T) · exp(−c₂ E″ (1/T − 1/296))
                 · (1 − exp(−c₂ ν / T)) / (1 − exp(−c₂ ν / 296))
        """
        lines = self.lines
        c2 = SECOND_RADIATION_CM_K
        # HITRAN writes -1 for a lower state that is not known.
        lower_energy = np.maximum(lines.lower_energy_per_cm, 0)
        population = np.exp(-c2 * lower_energy * (1 / temperature_k - 1 / REFERENCE_K))
        emission = np.expm1(-c2 * lines.wavenumber_per_cm / temperature_k)
        emission /= np.expm1(-c2 * lines.wavenumber_per_cm / REFERENCE_K)
        partition = self.partition_ratio(temperature_k)
        return lines.intensity_cm_per_molecule * partition * population * emission

    def feature_width_per_cm(self, temperature_k: float, pressure_kpa: float) -> float:
        profiles = self._profiles(temperature_k, pressure_kpa, 0.0)
        lorentz = profiles.lorentz_half_width_per_cm
        gauss = math.sqrt(2 * math.log(2)) * profiles.doppler_sigma_per_cm
        # The Voigt profile's half width, by Olivero and Longbothum 1977.
        width = 0.5346 * lorentz + np.sqrt(0.2166 * lorentz**2 + gauss**2)
        order = np.argsort(width)
        area_so_far = np.cumsum(profiles.area_cm_per_molecule[order])
        narrowest = np.searchsorted(area_so_far, _NARROW_SHARE * area_so_far[-1])
        return float(width[order][narrowest])

    def cross_section(
        self, grid: Grid, temperature_k: float, pressure_kpa: float, fraction: float = 0.0
    ) -> Floats:
        return sum_profiles(self._profiles(temperature_k, pressure_kpa, fraction), grid)

    def _profiles(self, temperature_k: float, pressure_kpa: float, fraction: float) -> Profiles:
        """The lines at mole fraction x: γ = p (296 / T)ⁿ ((1 − x) γ_air + x γ_self), at ν + p δ."""
        check_conditions(temperature_k, pressure_kpa, fraction)
        lines = self.lines
        atmospheres = pressure_kpa / ATMOSPHERE_KPA
        fraction = min(max(fraction, 0.0), 1.0)
        width = (1 - fraction) * lines.air_width_per_cm + fraction * lines.self_width_per_cm
        width = width * atmospheres * (REFERENCE_K / temperature_k) ** lines.width_exponent
        centre = lines.wavenumber_per_cm + atmospheres * lines.air_shift_per_cm
        speed = np.sqrt(temperature_k / self.molar_mass_g_per_mol)
        sigma = _DOPPLER * lines.wavenumber_per_cm * speed
        area = self.intensities(temperature_k)
        order = np.argsort(centre, kind="stable")
        return Profiles(centre[order], area[order], width[order], sigma[order])


class LineAbsorber(VoigtAbsorber):
    """A HITRAN line list, whose intensities include each isotopologue's natural abundance."""

    modelled = False
    temperature_range_k = (200.0, 500.0)  # HITRAN leaves out the lines that only hot gas shows
    pressure_range_kpa = (0.0, 300.0)  # Voigt profiles ignore line mixing at high pressure

    def __init__(self, lines: LineList, relative_uncertainty: float = _DEFAULT_UNCERTAINTY) -> None:
        if not lines.wavenumber_per_cm.size:
            raise InputError("the line list is empty")
        # A species is a molecule's number with an isotopologue's, which is under 100.
        line_codes = lines.molecule * 100 + lines.isotopologue
        codes, self._species_of_line = np.unique(line_codes, return_inverse=True)
        self._species = [divmod(int(code), 100) for code in codes]
        super().__init__(lines)
        self.relative_uncertainty = relative_uncertainty

    @cached_property  # HAPI is slow to load, and tables that were kept need none of it
    def molar_mass_g_per_mol(self) -> Floats:
        masses = [isotopologues.molar_mass_g_per_mol(*species) for species in self._species]
        return np.array(masses)[self._species_of_line]

    def partition_ratio(self, temperature_k: float) -> Floats:
        ratios = [
            isotopologues.partition_sum(*species, REFERENCE_K)
            / isotopologues.partition_sum(*species, temperature_k)
            for species in self._species
        ]
        return np.array(ratios)[self._species_of_line]
