"""The keys of `[instrument.driver]` for a simulated instrument."""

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
    """The simulator's options. docs/simulator.md says what each means."""

    seed: int = Field(default=0, ge=0)
    # By tool. Any instrument may name any tool.
    recipes: dict[Id, RecipeName] = Field(default_factory=dict)
    sweep_s: float = Field(default=1.0, ge=0.01, le=3600)
    max_opd_cm: float = Field(default=1.0, ge=0.05, le=8)
    apodization: Apodization = "norton-beer-medium"
    range_per_cm: tuple[float, float] = (500.0, 4500.0)
    # Of one sweep at 1 cm, relative to the single beam's peak.
    noise: float = Field(default=2e-4, ge=0, le=0.1)
    faults: tuple[Fault, ...] = Field(default=(), alias="fault")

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
