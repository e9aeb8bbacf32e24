"""What an engine is given, and what it gives back."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from fabtir.spectroscopy.data import Floats
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fabtir.spectroscopy.instrument.regions import RegionLayout

AxisFit = Literal["stretch", "shift", "both", "none"]


class CellState(NamedTuple):
    """The gas cell with every value known and checked, which a `Cell` need not be."""

    path_m: float
    temperature_k: float
    pressure_kpa: float


@dataclass(frozen=True, eq=False)
class Observation:
    """A scan's light in the analysis regions. Transmittance is `signal / reference`.

    For a spectrum that is already a ratio, `reference` is 1.
    """

    layout: RegionLayout
    shape: LineShape
    signal: Floats
    reference: Floats
    background_variance: float = 1.0  # of the noise in `reference`, over that in `signal`
    short_side_cm: float = np.inf  # how far the scan is double-sided
    dark_noise: float | None = None  # rms of `signal` where no light falls
    clipped: bool = False
    axis_scale: float = 1.0  # the layout's wavenumbers over the scan's own
    diagnostics: dict[str, float] = field(default_factory=dict)
    flank_noise: float | None = None  # rms of `signal` in the quietest part beside the regions

    @property
    def points_per_resolution(self) -> float:
        """Points in one resolution element, which is 1 / `max_opd_cm` wide."""
        return 1 / (self.shape.max_opd_cm * self.layout.step_per_cm)

    def noise_shape(self, transmittance: Floats) -> Floats:
        """Noise of `signal − reference × transmittance`, over that of `signal`."""
        return np.sqrt(1 + self.background_variance * transmittance**2)


@dataclass(frozen=True)
class FitSettings:
    """What is fitted beside the gases, and which points take part."""

    baseline_orders: tuple[int, ...]  # one for each region
    axis_fit: AxisFit = "stretch"
    stretch: float = 0.0  # where the fit starts, and stays if the scan shows too little to fit it
    max_absorbance: float = 0.5  # CLS leaves out points above this


class GasFlag(NamedTuple):
    """A flag on the method's gas number `gas`."""

    gas: int
    flag: str


@dataclass(frozen=True, eq=False)
class EngineFit:
    """An engine's answer. Arrays of points follow the observation's layout."""

    ppm: Floats
    covariance: Floats  # of `ppm`
    transmittance: Floats  # of the gases, as the instrument shows it
    baseline: Floats  # the model of `signal` is reference × baseline × transmittance
    residual: Floats  # in units of `signal`, divided by `noise_shape`
    used: Floats  # 1 at the points that took part, else 0
    sensitivity: Floats  # each gas's response, over what it would be in an empty cell
    stretch: float = 0.0
    shift_per_cm: float = 0.0
    converged: bool = True
    gas_flags: tuple[GasFlag, ...] = ()  # those that only the engine can know of

    @property
    def sigma_ppm(self) -> Floats:
        """Each gas's standard deviation."""
        return np.sqrt(np.abs(self.covariance.diagonal()))
