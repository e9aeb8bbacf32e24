"""What an analysis says about one scan."""

from dataclasses import dataclass, field
from typing import Literal

from fabtir.spectroscopy.data import Floats


@dataclass(frozen=True)
class Concentration:
    """One gas in one scan. Every uncertainty is one standard deviation."""

    ppm: float
    sigma_ppm: float  # noise alone
    detection_limit_ppm: float
    reference_sigma_ppm: float = 0.0
    path_sigma_ppm: float = 0.0
    flags: tuple[str, ...] = ()
    background_sigma_ppm: float = (
        0.0  # the part of `sigma_ppm`, in quadrature, that scans with one background share
    )


@dataclass(frozen=True, eq=False)
class Curves:
    """The fit as absorbance, for plots. The residual is `measured - fitted`."""

    wavenumber_per_cm: Floats
    measured: Floats
    fitted: Floats
    gases: dict[str, Floats]


@dataclass(frozen=True, eq=False)
class Analysis:
    """The concentrations in one scan, and how far to trust them."""

    gases: dict[str, Concentration]
    flags: tuple[str, ...]  # the scan's own, and every gas's
    engine: str
    residual_rms: float  # absorbance
    residual_ratio: float  # residual over the noise: near 1 for a complete fit
    basis: Literal["wet", "dry"] = "wet"
    diagnostics: dict[str, float] = field(default_factory=dict)
    curves: Curves | None = None
