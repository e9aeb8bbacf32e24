"""The simulator's options."""

from typing import Self

from pydantic import Field, model_validator

from fabtir.config.tomlfile import Table
from fabtir.site.faults import Fault
from fabtir.spectroscopy.data import Apodization
from fabtir.text.names import Id
from fabtir_acquirer.simulator.recipes import RecipeName

LASER_WAVELENGTH_CM = 6.3299151791366e-05  # helium-neon; one sample a fringe

_LOWEST_PER_CM = 200
_HIGHEST_PER_CM = 7500  # one sample a fringe reaches 7899 cm⁻¹
_LEAST_SPAN_PER_CM = 400  # the light fades over 150 cm⁻¹ at each end


class SimulatorOptions(Table):
    """The keys of `[instrument.driver]` for a simulated instrument."""

    seed: int = Field(
        default=0,
        ge=0,
        description="The seed of the noise. The first simulated instrument's also seeds the fab.",
    )
    recipes: dict[Id, RecipeName] = Field(
        default_factory=dict,
        description=(
            "The recipe that each tool repeats, by the tool's id. Tools that no instrument names "
            "take the recipes in turn."
        ),
    )
    sweep_s: float = Field(
        default=1.0,
        ge=0.01,
        le=3600,
        description="The length of one sweep. A scan takes `coadd` times this.",
    )
    max_opd_cm: float = Field(
        default=1.0,
        ge=0.05,
        le=8,
        description="The greatest optical path difference: about 1 / resolution.",
    )
    apodization: Apodization = Field(
        default="norton-beer-medium",
        description="The apodization that the scans ask to be analysed with.",
    )
    range_per_cm: tuple[float, float] = Field(
        default=(500.0, 4500.0),
        description=(
            "The wavenumbers between which there is light, within 200 to 7500 and at least 400 "
            "apart. It fades over 150 cm⁻¹ at each end. A narrower range is faster."
        ),
    )
    noise: float = Field(
        default=2e-4,
        ge=0,
        le=0.1,
        description=(
            "The noise of one unapodized sweep of 1 cm, as a share of the single beam's peak."
        ),
    )
    faults: tuple[Fault, ...] = Field(
        default=(), alias="fault", description="Simulated faults, each for a stated time."
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        low, high = self.range_per_cm
        if not (low >= _LOWEST_PER_CM and low + _LEAST_SPAN_PER_CM <= high <= _HIGHEST_PER_CM):
            raise ValueError(
                f"range_per_cm = [{low:g}, {high:g}] must lie within "
                f"{_LOWEST_PER_CM}-{_HIGHEST_PER_CM} and span at least {_LEAST_SPAN_PER_CM}"
            )
        if any(fault.kind == "drift" and fault.start is None for fault in self.faults):
            raise ValueError("a drift needs a `start`, from which it grows")
        return self
