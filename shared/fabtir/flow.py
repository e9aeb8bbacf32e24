"""Exhaust flow in the units that people state it in, and the moles a second that it comes to."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from fabtir.config.tomlfile import Table

GAS_CONSTANT_J_PER_MOL_K = 8.314462618

Basis = Literal["wet", "dry"]
WATER = "H2O"  # as it is stored. On either basis, its reading is a share of the wet gas.
# The most that `accounting.water_fraction` may be. Here the correction is already tenfold.
MAX_WATER_FRACTION = 0.9

_MAX_SLM = 1e9
_LITRES_PER_CUBIC_FOOT = 28.316846592  # a foot is 0.3048 m
_SLM_STANDARD_K = 273.15  # 0 °C, as flow controllers have it
_SCFM_STANDARD_K = 293.15  # 68 °F, as the US EPA's stack methods have it
_STANDARD_KPA = 101.325


class Flow(Table):
    """A volume flow in standard litres a minute, with the standard that it refers to."""

    slm: float = Field(ge=0, le=_MAX_SLM)
    standard_temperature_k: float = Field(default=_SLM_STANDARD_K, ge=250, le=320)
    standard_pressure_kpa: float = Field(default=_STANDARD_KPA, ge=90, le=110)
    basis: Basis = "wet"  # "dry" if the flow leaves out water
    relative_uncertainty: float = Field(default=0.05, ge=0, le=1)  # one standard deviation

    @property
    def mol_per_s(self) -> float:
        """The molar flow, by the ideal gas law."""
        litres_per_s = self.slm / 60
        joules_per_s = litres_per_s * self.standard_pressure_kpa  # kPa × L = J
        return joules_per_s / (GAS_CONSTANT_J_PER_MOL_K * self.standard_temperature_k)


class FlowConditions(Table):
    """All that a flow needs besides its figure."""

    standard_temperature_k: float | None = Field(
        default=None,
        ge=250,
        le=320,
        description=(
            "The temperature that `slm` or `scfm` refers to. If left out, 273.15 (0 °C) for `slm`, "
            "and 293.15 (68 °F) for `scfm`."
        ),
    )
    standard_pressure_kpa: float = Field(
        default=_STANDARD_KPA,
        ge=90,
        le=110,
        description="The pressure that `slm` or `scfm` refers to.",
    )
    # For actual m3/h. The limits also catch degrees Celsius, and a gauge's pressure.
    duct_temperature_k: float | None = Field(
        default=None,
        ge=220,
        le=1500,
        description=(
            "The temperature in the duct. It is required with `actual_m3_per_h`, and refused "
            "without."
        ),
    )
    duct_pressure_kpa: float | None = Field(
        default=None,
        ge=20,
        le=500,
        description=(
            "The absolute pressure in the duct. It is required with `actual_m3_per_h`, and refused "
            "without."
        ),
    )
    basis: Basis = Field(default="wet", description="`dry` if the flow leaves out water.")
    relative_uncertainty: float = Field(
        default=0.05, ge=0, le=1, description="One standard deviation, as a fraction of the flow."
    )


class _Figures(Table):
    """As a base of their own, these come first wherever a flow's keys are listed."""

    slm: float | None = Field(
        default=None, ge=0, le=_MAX_SLM, description="Standard litres a minute."
    )
    scfm: float | None = Field(
        default=None, ge=0, le=1e7, description="Standard cubic feet a minute."
    )
    actual_m3_per_h: float | None = Field(
        default=None,
        ge=0,
        le=5e6,
        description="Cubic metres an hour, at the duct's temperature and pressure.",
    )


class StatedFlow(FlowConditions, _Figures):
    """A flow in one of three units: slm, scfm, or actual m3/h at the duct's conditions."""

    standard_temperature_k: float = Field(
        default=_SLM_STANDARD_K,
        ge=250,
        le=320,
        description=(
            "The temperature that `slm` or `scfm` refers to. With `scfm`, the default is 293.15 "
            "(68 °F)."
        ),
    )

    @model_validator(mode="before")
    @classmethod
    def _usual_standard(cls, data: Any) -> Any:
        """Give a flow that states no standard temperature the usual one of its unit."""
        if isinstance(data, Flow):
            return data.model_dump()
        if not isinstance(data, dict) or data.get("standard_temperature_k") is not None:
            return data
        usual_k = _SLM_STANDARD_K if data.get("scfm") is None else _SCFM_STANDARD_K
        return data | {"standard_temperature_k": usual_k}

    @model_validator(mode="after")
    def _one_figure(self) -> Self:
        if sum(figure is not None for figure in (self.slm, self.scfm, self.actual_m3_per_h)) != 1:
            raise ValueError("give exactly one of `slm`, `scfm` and `actual_m3_per_h`")
        duct = (self.duct_temperature_k, self.duct_pressure_kpa)
        if self.actual_m3_per_h is not None and None in duct:
            raise ValueError(
                "`actual_m3_per_h` needs `duct_temperature_k` and `duct_pressure_kpa` (absolute)"
            )
        if self.actual_m3_per_h is None and any(duct):
            raise ValueError(
                "the duct's temperature and pressure go only with `actual_m3_per_h`; "
                "a standard flow has `standard_temperature_k` and `standard_pressure_kpa`"
            )
        return self

    def to_flow(self) -> Flow:
        """The same flow in standard litres a minute."""
        slm = self.slm or 0.0
        if self.scfm:
            slm = self.scfm * _LITRES_PER_CUBIC_FOOT
        if self.actual_m3_per_h and self.duct_temperature_k and self.duct_pressure_kpa:
            compression = self.duct_pressure_kpa / self.standard_pressure_kpa
            expansion = self.duct_temperature_k / self.standard_temperature_k
            slm = self.actual_m3_per_h * 1000 / 60 * compression / expansion
        return Flow(
            slm=slm,
            standard_temperature_k=self.standard_temperature_k,
            standard_pressure_kpa=self.standard_pressure_kpa,
            basis=self.basis,
            relative_uncertainty=self.relative_uncertainty,
        )

    @property
    def mol_per_s(self) -> float:
        """The molar flow, by the ideal gas law."""
        return self.to_flow().mol_per_s

    def __str__(self) -> str:
        if self.actual_m3_per_h is not None:
            figure = f"{self.actual_m3_per_h:g} actual m3/h"
            conditions = (self.duct_temperature_k, self.duct_pressure_kpa)
        else:
            figure = f"{self.slm:g} slm" if self.scfm is None else f"{self.scfm:g} scfm"
            conditions = (self.standard_temperature_k, self.standard_pressure_kpa)
        return f"{figure} at {conditions[0]:g} K and {conditions[1]:g} kPa, {self.basis}"


def flow_of_gas(gas: str, mol_per_s: float | None, water_mol_per_s: float | None) -> float | None:
    """The molar flow that a gas's reading is a share of.

    `mol_per_s` is on the reading's basis. A dry reading has the wet flow too, for its water.
    """
    if gas == WATER and water_mol_per_s is not None:
        return water_mol_per_s
    return mol_per_s


def true_flow_of_gas(gas: str, basis: Basis, flow: Flow, water_fraction: float | None) -> float:
    """As `flow_of_gas`, for a reading on `basis` whose flow a correction gives.

    Without a usable water fraction, the flow is left on its own basis.
    """
    needed = "wet" if gas == WATER else basis
    if needed == flow.basis or water_fraction is None or water_fraction > MAX_WATER_FRACTION:
        return flow.mol_per_s
    dry_share = 1 - water_fraction
    return flow.mol_per_s * dry_share if needed == "dry" else flow.mol_per_s / dry_share
