"""How totals are computed unless a query says otherwise. `docs/totals.md` explains each key."""

from typing import Annotated, Literal

from pydantic import Field

from fabtir.config.tomlfile import Table
from fabtir.text.names import Name

GwpSet = Literal["AR4", "AR5", "AR6"]
GapRule = Literal["local_mean", "month_mean", "none"]
NonDetectRule = Literal["as_measured", "zero", "half_limit", "subpart_i"]


class Accounting(Table):
    gwp_set: GwpSet = "AR5"
    gwp: dict[Name, Annotated[float, Field(ge=0)]] = Field(
        default_factory=dict
    )  # replaces the value in every set
    molar_mass_g_per_mol: dict[Name, Annotated[float, Field(gt=0)]] = Field(default_factory=dict)
    gaps: GapRule = "local_mean"
    gap_relative_uncertainty: float = Field(
        default=0.1, ge=0, le=10
    )  # the part that never averages down
    non_detects: NonDetectRule = "as_measured"
    consumed_gases: tuple[Name, ...] = ()  # for Subpart I's non-detect rule
    standard_temperature_k: float = Field(default=273.15, ge=250, le=320)  # of reported volumes
    standard_pressure_kpa: float = Field(default=101.325, ge=90, le=110)
    silent_after_s: float = Field(default=900, gt=0, le=1e8)
    keep_readings_days: int | None = Field(default=None, ge=1, le=36500)  # None: for ever

    # These apply as a reading is stored.
    invalid_flags: tuple[Name, ...] = ("no_convergence", "clipped")
    harmless_flags: tuple[Name, ...] = (
        "stale_abatement",
    )  # any other flag makes a reading suspect
    water_fraction: float | None = Field(
        default=None, ge=0, le=0.9
    )  # of wet exhaust, where H2O is not measured
    max_clock_lead_s: float = Field(default=300, ge=0, le=1e8)
