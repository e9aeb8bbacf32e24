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
    """How a scan was recorded, and how it is to be transformed.

    `None` means that the scan's source does not say, and leaves the value to the method's
    `[instrument]` table. An analysis raises `InputError` if neither gives one that it needs.

    Attributes:
        sample_spacing_cm: Path difference between two samples. An interferogram needs it.
        max_opd_cm: Path difference at which the apodization ends: about 1 / resolution in cm⁻¹.
            A spectrum needs it; for an interferogram the default is all of the scan.
        apodization: The window on the interferogram. A spectrum needs it; for an interferogram
            the default is "norton-beer-medium".
        phase: How a plain transform removes the phase. It does not change an analysis.
        phase_opd_cm: Path difference, on each side of the burst, from which the phase is taken.
        zero_fill: The factor by which a plain transform adds points. It does not change an
            analysis.
        sweeps: 1, or 2 for a forward sweep and then a backward one in one array.
        nonlinearity: (a, b) of a detector whose true signal is a (y + b y²) when it reads y.
        full_scale: The converter's limit, in the samples' unit. A scan that reaches it is
            flagged `clipped`.
    """

    sample_spacing_cm: float | None = None
    max_opd_cm: float | None = None
    apodization: Apodization | None = None
    phase: Literal["mertz", "power"] | None = None
    phase_opd_cm: float | None = None
    zero_fill: int | None = None
    sweeps: Literal[1, 2] | None = None
    nonlinearity: tuple[float, float] | None = None
    full_scale: float | None = None


@dataclass(frozen=True, eq=False)
class Interferogram:
    """A scan before its transform: the detector's signal at equal steps of path difference.

    Nothing is checked until it is used. An analysis raises `InputError` if a sample is not
    finite, or if the scan was not recorded as its background was.

    Attributes:
        samples: A one-dimensional array, as recorded but for the amplifier's gain. Any unit will
            do, so long as the background has the same.
        optics: How it was recorded, as far as its source says.
    """

    samples: Floats
    optics: Optics = field(default_factory=Optics)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A scan after its transform: values on a wavenumber axis.

    Nothing is checked until it is used. An analysis raises `InputError` if the axis does not
    reach over the method's regions, if a value in them is not finite, or if a transmittance is
    in per cent.

    Attributes:
        wavenumber_per_cm: The axis in cm⁻¹, ascending.
        values: One for each wavenumber.
        quantity: What the values are. "absorbance" is base 10 and "transmittance" is a fraction;
            neither needs a background. A "single_beam" does. "other" cannot be analysed.
        optics: How it was recorded and transformed. An analysis needs `max_opd_cm` and
            `apodization`, from here or from the method.
    """

    wavenumber_per_cm: Floats
    values: Floats
    quantity: Quantity = "absorbance"
    optics: Optics = field(default_factory=Optics)


Measurement = Interferogram | Spectrum


@dataclass(frozen=True)
class Cell:
    """The gas cell during one scan. `None` leaves a value to the method's `[cell]` table.

    An analysis raises `InputError` if neither gives a value, or if one is outside its range.

    Attributes:
        path_m: The beam's whole path through the gas, from 0.00001 to 10,000 metres.
        temperature_k: Of the gas, from 150 to 1,500 kelvin.
        pressure_kpa: Absolute, from 0.01 to 2,000 kilopascals.
    """

    path_m: float | None = None
    temperature_k: float | None = None
    pressure_kpa: float | None = None

    def or_else(self, other: "Cell") -> "Cell":
        """This cell, with the other's values where it has none."""
        stated = {name: value for name, value in vars(self).items() if value is not None}
        return replace(other, **stated) if stated else other


@dataclass(frozen=True)
class Grid:
    """An evenly spaced, ascending wavenumber axis.

    Attributes:
        start_per_cm: The first point, in cm⁻¹.
        step_per_cm: From one point to the next, in cm⁻¹. It must be positive.
        size: The number of points.
    """

    start_per_cm: float
    step_per_cm: float
    size: int

    @property
    def wavenumber_per_cm(self) -> Floats:
        """Every point of the axis, in cm⁻¹."""
        return self.start_per_cm + self.step_per_cm * np.arange(self.size)


@dataclass(frozen=True, eq=False)
class CrossSection:
    """One reference spectrum of one gas at one temperature.

    The values are base e, and the axis is evenly spaced and ascending.
    """

    wavenumber_per_cm: Floats
    cm2_per_molecule: Floats
    temperature_k: float
    pressure_kpa: float | None = None
    resolution_per_cm: float | None = None
    apodization: Apodization | None = None
    relative_uncertainty: float | None = None  # one standard deviation
    # Molecules in the beam when it was recorded: its level, for CLS.
    column_per_cm2: float | None = None


@dataclass(frozen=True, eq=False)
class LineList:
    """HITRAN line parameters at 296 K and 1 atm, one array element a line.

    Widths are half widths.
    """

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
        """Half width of the narrowest feature that matters. A caller chooses its grid by it."""

    def cross_section(
        self, grid: Grid, temperature_k: float, pressure_kpa: float, fraction: float = 0.0
    ) -> Floats:
        """cm² per molecule, base e, sampled on `grid`, with the gas at mole `fraction` in air."""
