"""Exhaust flow: standard litres a minute, and the moles a second that they come to."""

from typing import Literal

from pydantic import Field

from fabtir.config.tomlfile import Table

GAS_CONSTANT_J_PER_MOL_K = 8.314462618

Basis = Literal["wet", "dry"]
WATER = "H2O"  # as it is stored. On either basis, its reading is a share of the wet gas.


class Flow(Table):
    """A volume flow in standard litres a minute, with the standard that it refers to."""

    slm: float = Field(ge=0, le=1e9)
    standard_temperature_k: float = Field(default=273.15, ge=250, le=320)
    standard_pressure_kpa: float = Field(default=101.325, ge=90, le=110)
    basis: Basis = "wet"  # "dry" if the flow leaves out water
    relative_uncertainty: float = Field(default=0.05, ge=0, le=1)  # one standard deviation

    @property
    def mol_per_s(self) -> float:
        """The molar flow, by the ideal gas law."""
        litres_per_s = self.slm / 60
        joules_per_s = litres_per_s * self.standard_pressure_kpa  # kPa × L = J
        return joules_per_s / (GAS_CONSTANT_J_PER_MOL_K * self.standard_temperature_k)


def flow_of_gas(gas: str, mol_per_s: float | None, water_mol_per_s: float | None) -> float | None:
    """The molar flow that a gas's reading is a share of.

    `mol_per_s` is on the reading's basis. A dry reading has the wet flow too, for its water.
    """
    if gas == WATER and water_mol_per_s is not None:
        return water_mol_per_s
    return mol_per_s
