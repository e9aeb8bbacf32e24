"""What can be made to go wrong in a simulated instrument."""

from typing import Literal, NamedTuple, Self

from pydantic import AwareDatetime, model_validator

from fabtir.config.tomlfile import Table
from fabtir.text.names import Id, Name

FaultKind = Literal[
    "leak",
    "drift",
    "light-loss",
    "unknown-gas",
    "abatement-failure",
    "short-path",
    "slow-response",
    "line-loss",
    "axis-shift",
    "nonlinearity",
    "pressure",
    "spikes",
    "pink-noise",
    "flicker",
    "stray-light",
    "glow",
    "emission",
    "field-of-view",
    "ice",
    "silica",
    "particles",
    "fringes",
    "water-continuum",
    "water-lines",
    "purge-water",
    "leftover",
    "warm-cell",
    "clogged-filter",
    "plasma",
]


class Size(NamedTuple):
    """What the `size` of one kind of fault means, and the values that it may have."""

    default: float
    least: float
    most: float
    meaning: str


SIZES: dict[FaultKind, Size] = {
    "leak": Size(0.2, 0, 1, "the share of ambient air in what the sample line delivers"),
    "drift": Size(0.02, -1, 1, "the share by which every reading falls each day"),
    "light-loss": Size(0.9, 0, 1, "the share of the light that is lost"),
    "unknown-gas": Size(500, 0, 1e5, "ppm of the gas in the sample"),
    "abatement-failure": Size(1, 0, 1, "the share of the exhaust that passes untreated"),
    "short-path": Size(0.08, -0.9, 0.9, "the share by which the path is short"),
    "slow-response": Size(
        10, 1, 1000, "the factor by which gas from the probe is slower to fill the cell"
    ),
    "line-loss": Size(0.5, 0, 1, "the share of a reactive gas that the sample line takes up"),
    "axis-shift": Size(500, -5000, 5000, "ppm by which lines appear too high in wavenumber"),
    "nonlinearity": Size(
        0.1, 0, 0.4, "the share by which the detector falls short at the centre burst"
    ),
    "pressure": Size(0.05, -0.9, 0.9, "the share by which the cell's pressure is low"),
    "spikes": Size(0.02, 0, 1, "the share of the centre burst by which one sample is off"),
    "pink-noise": Size(1000, 0, 1e5, "the wavenumber at which 1/f noise equals the white noise"),
    "flicker": Size(0.003, 0, 0.1, "the rms share by which the modulated signal's gain flickers"),
    "stray-light": Size(0.01, 0, 1, "the share of the light that passes the gas by"),
    "glow": Size(464.15, 250, 700, "the kelvins at which the gas radiates"),
    "emission": Size(0.2, 0, 1, "the emissivity of a wall at 191 °C that the detector sees"),
    "field-of-view": Size(20, 0, 150, "the beam's half angle in mrad"),
    "ice": Size(0.02, 0, 3, "the absorbance at 820 cm⁻¹, at its greatest"),
    "silica": Size(0.01, 0, 3, "the absorbance at 1075 cm⁻¹, at its greatest"),
    "particles": Size(0.05, 0, 3, "the sample's absorbance by scattering, at 1000 cm⁻¹"),
    "fringes": Size(0.002, 0, 0.5, "the fringes' amplitude, as a share of the light"),
    "water-continuum": Size(1, 0, 10, "the factor on the strength of water's continuum"),
    "water-lines": Size(0.03, 0, 0.1, "the greatest share by which a line's strength is off"),
    "purge-water": Size(1000, 0, 1e5, "ppm·m of water outside the cell, on average"),
    "leftover": Size(1, 0, 1e4, "ppm·m of the gas in the cell when it should hold zero gas"),
    "warm-cell": Size(8, -100, 200, "the kelvins by which the gas is warmer than its gauge reads"),
    "clogged-filter": Size(
        0.08, -0.9, 0.9, "the share by which the pressure is lower than its gauge reads"
    ),
    "plasma": Size(0.8, 0, 1, "the share of their mean by which process gases swing in a scan"),
}


class Fault(Table):
    """A simulated fault, which holds from `start` to `end`."""

    kind: FaultKind
    # `SIZES` gives its meaning. None: the kind's default.
    size: float | None = None
    # For unknown-gas (None: CH2F2), leftover (None: CF4) and line-loss (None: every reactive gas).
    gas: Name | None = None
    # For abatement-failure. None: the units nearest to the instrument's points.
    abatement: Id | None = None
    start: AwareDatetime | None = None
    end: AwareDatetime | None = None

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        limits = SIZES[self.kind]
        if not limits.least <= self.amount <= limits.most:
            raise ValueError(
                f"size = {self.size} must be from {limits.least:g} to {limits.most:g}: "
                f"{limits.meaning}"
            )
        if self.start and self.end and self.end <= self.start:
            raise ValueError(f"end = {self.end} must be after start = {self.start}")
        return self

    @property
    def amount(self) -> float:
        """The size that is in force."""
        return SIZES[self.kind].default if self.size is None else self.size
