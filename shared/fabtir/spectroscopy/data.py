"""The values that pass between files, instruments and the numerics."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]

Apodization = Literal[
    "boxcar",
    "triangular",
    "happ-genzel",
    "norton-beer-weak",
    "norton-beer-medium",
    "norton-beer-strong",
    "blackman-harris",
    "blackman-harris-4",
]
Quantity = Literal["absorbance", "transmittance", "single_beam", "other"]


@dataclass(frozen=True)
class Optics:
    """How a scan was recorded and is to be transformed. `None` means that its source does not say."""

    sample_spacing_cm: float | None = None
    max_opd_cm: float | None = None
    apodization: Apodization | None = None
    phase: Literal["mertz", "power"] | None = None
    phase_opd_cm: float | None = None
    zero_fill: int | None = None
    sweeps: Literal[1, 2] | None = None  # 2: a forward sweep, then a backward one, in one array
    nonlinearity: tuple[float, float] | None = None  # (a, b): the true signal is a (y + b y²)
    full_scale: float | None = None  # the converter's limit, in the samples' unit


@dataclass(frozen=True, eq=False)
class Interferogram:
    """Detector signal at equal steps of path difference, as recorded but for the amplifier's gain."""

    samples: Floats
    optics: Optics = field(default_factory=Optics)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Values on an ascending wavenumber axis. Absorbance is base 10, and transmittance is a fraction."""

    wavenumber_per_cm: Floats
    values: Floats
    quantity: Quantity = "absorbance"
    optics: Optics = field(default_factory=Optics)


Measurement = Interferogram | Spectrum


@dataclass(frozen=True)
class Cell:
    """The state of the gas cell. `None` leaves a value to the method."""

    path_m: float | None = None
    temperature_k: float | None = None
    pressure_kpa: float | None = None

    def or_else(self, other: "Cell") -> "Cell":
        """This cell, with the other's values where it has none."""
        stated = {name: value for name, value in vars(self).items() if value is not None}
        return replace(other, **stated)


@dataclass(frozen=True)
class Grid:
    """An evenly spaced, ascending wavenumber axis."""

    start_per_cm: float
    step_per_cm: float
    size: int

    @property
    def wavenumber_per_cm(self) -> Floats:
        return self.start_per_cm + self.step_per_cm * np.arange(self.size)


@dataclass(frozen=True, eq=False)
class CrossSection:
    """One reference spectrum of one gas at one temperature, base e, on an evenly spaced ascending axis."""

    wavenumber_per_cm: Floats
    cm2_per_molecule: Floats
    temperature_k: float
    pressure_kpa: float | None = None
    resolution_per_cm: float | None = None
    apodization: Apodization | None = None
    relative_uncertainty: float | None = None  # one standard deviation
    column_per_cm2: float | None = (
        None  # molecules in the beam when it was recorded: its level, for CLS
    )


@dataclass(frozen=True, eq=False)
class LineList:
    """HITRAN line parameters at 296 K and 1 atm, one array element a line. Widths are half widths."""

    molecule: NDArray[np.int_]
    isotopologue: NDArray[np.int_]
    wavenumber_per_cm: Floats
    intensity_cm_per_molecule: Floats
    air_width_per_cm: Floats
    self_width_per_cm: Floats
    lower_energy_per_cm: Floats
    width_exponent: Floats
    air_shift_per_cm: Floats


class Absorber(Protocol):
    """A gas's cross-section at any cell condition, whatever kind of reference lies behind it."""

    @property
    def ranges_per_cm(self) -> tuple[tuple[float, float], ...]:
        """Where the references have data. The cross-section is zero elsewhere."""

    @property
    def temperature_range_k(self) -> tuple[float, float]:
        """Outside this range a result is flagged."""

    @property
    def pressure_range_kpa(self) -> tuple[float, float]:
        """Outside this range a result is flagged."""

    @property
    def relative_uncertainty(self) -> float:
        """One standard deviation of the reference's scale."""

    @property
    def modelled(self) -> bool:
        """True for the built-in library."""

    @property
    def levels(self) -> tuple[CrossSection, ...]:
        """The reference spectra as given; empty for a line list."""

    def feature_width_per_cm(self, temperature_k: float, pressure_kpa: float) -> float:
        """Half width of the narrowest feature that matters, from which a caller chooses its grid."""

    def cross_section(
        self, grid: Grid, temperature_k: float, pressure_kpa: float, fraction: float = 0.0
    ) -> Floats:
        """cm² per molecule, base e, sampled on `grid`, with the gas at mole `fraction` in air."""
