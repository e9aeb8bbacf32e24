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
}


class Fault(Table):
    """A simulated fault, which holds from `start` to `end`."""

    kind: FaultKind
    # `SIZES` gives its meaning. None: the kind's default.
    size: float | None = None
    # For unknown-gas (None: CH2F2) and line-loss (None: every reactive gas).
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
