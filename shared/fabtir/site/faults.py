"""What can be made to go wrong in a simulated instrument."""

from typing import Literal, NamedTuple, Self

from pydantic import AwareDatetime, Field, model_validator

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
    remark: str = ""  # what else a user must know of this kind


SIZES: dict[FaultKind, Size] = {
    "leak": Size(
        0.2,
        0,
        1,
        "the share of ambient air in what the sample line delivers",
        "Gas sent straight to the cell is not affected.",
    ),
    "drift": Size(
        0.02, -1, 1, "the share by which every reading falls each day", "It grows from `start`."
    ),
    "light-loss": Size(0.9, 0, 1, "the share of the light that is lost"),
    "unknown-gas": Size(500, 0, 1e5, "ppm of the gas in the sample", "It is not in the true mass."),
    "abatement-failure": Size(
        1,
        0,
        1,
        "the share of the exhaust that passes untreated",
        "It shows in the true mass and in `abatement_up`.",
    ),
    "short-path": Size(
        0.08, -0.9, 0.9, "the share by which the path is short", "The scans state the full path."
    ),
    "slow-response": Size(
        10, 1, 1000, "the factor by which gas from the probe is slower to fill the cell"
    ),
    "line-loss": Size(0.5, 0, 1, "the share of a reactive gas that the sample line takes up"),
    "axis-shift": Size(500, -5000, 5000, "ppm by which lines appear too high in wavenumber"),
    "nonlinearity": Size(
        0.1, 0, 0.4, "the share by which the detector falls short at the centre burst"
    ),
    "pressure": Size(
        0.05, -0.9, 0.9, "the share by which the cell's pressure is low", "The gauge reads true."
    ),
    "spikes": Size(0.02, 0, 1, "the share of the centre burst by which one sample is off"),
    "pink-noise": Size(1000, 0, 1e5, "the wavenumber at which 1/f noise equals the white noise"),
    "flicker": Size(0.003, 0, 0.1, "the rms share by which the modulated signal's gain flickers"),
    "stray-light": Size(0.01, 0, 1, "the share of the light that passes the gas by"),
    "glow": Size(
        464.15,
        250,
        700,
        "the kelvins at which the gas radiates",
        "It does so where it absorbs, as in a hot cell; its density and lines stay the same.",
    ),
    "emission": Size(0.2, 0, 1, "the emissivity of a wall at 191 °C that the detector sees"),
    "field-of-view": Size(
        20, 0, 150, "the beam's half angle in mrad", "Lines widen, and move down."
    ),
    "ice": Size(
        0.02,
        0,
        3,
        "the absorbance at 820 cm⁻¹, at its greatest",
        "The band is 220 cm⁻¹ wide. It is least on the hour, and greatest at half past.",
    ),
    "silica": Size(
        0.01,
        0,
        3,
        "the absorbance at 1075 cm⁻¹, at its greatest",
        "The band is 75 cm⁻¹ wide. It is least on the hour, and greatest at half past.",
    ),
    "particles": Size(
        0.05,
        0,
        3,
        "the sample's absorbance by scattering, at 1000 cm⁻¹",
        "It is in proportion to the wavenumber.",
    ),
    "fringes": Size(
        0.002,
        0,
        0.5,
        "the fringes' amplitude, as a share of the light",
        "They are 4 cm⁻¹ apart, and move by half a period each hour.",
    ),
    "water-continuum": Size(
        1,
        0,
        10,
        "the factor on the strength of water's continuum",
        "That is a wing that grows with the water's square, and a hump under each strong band.",
    ),
    "water-lines": Size(
        0.03,
        0,
        0.1,
        "the greatest share by which a line's strength is off",
        "Water's lines are meant. Their widths are off by twice that.",
    ),
    "purge-water": Size(
        1000, 0, 1e5, "ppm·m of water outside the cell, on average", "It swings by ±30 % each hour."
    ),
    "leftover": Size(
        1,
        0,
        1e4,
        "ppm·m of the gas in the cell when it should hold zero gas",
        "It shows from the next background until the first after it ends.",
    ),
    "warm-cell": Size(8, -100, 200, "the kelvins by which the gas is warmer than its gauge reads"),
    "clogged-filter": Size(
        0.08, -0.9, 0.9, "the share by which the pressure is lower than its gauge reads"
    ),
    "plasma": Size(
        0.8,
        0,
        1,
        "the share of their mean by which process gases swing in a scan",
        "All but H2O and CO2 are that far above for half the scan, and below for the rest.",
    ),
}


class Fault(Table):
    """A simulated fault, which holds from `start` to `end`."""

    kind: FaultKind = Field(description="What goes wrong.")
    size: float | None = Field(
        default=None, description="How much. Its meaning, default and limits depend on the kind."
    )
    gas: Name | None = Field(
        default=None,
        description=(
            "The gas of `unknown-gas` (if left out, CH2F2), of `leftover` (CF4) or of `line-loss` "
            "(HF, SiF4, COF2, WF6, NH3 and HCl)."
        ),
    )
    abatement: Id | None = Field(
        default=None,
        description=(
            "The unit of `abatement-failure`. If left out, those that serve the instrument's "
            "points."
        ),
    )
    start: AwareDatetime | None = Field(
        default=None, description="When it begins, with a zone. A `drift` needs one."
    )
    end: AwareDatetime | None = Field(
        default=None, description="When it is over, with a zone. If left out, never."
    )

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
