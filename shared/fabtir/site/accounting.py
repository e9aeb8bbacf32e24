"""How totals are computed unless a query says otherwise. `docs/totals.md` explains each key."""

from typing import Annotated, Literal

from pydantic import Field

from fabtir.config.tomlfile import Table
from fabtir.text.names import Name

GwpSet = Literal["AR4", "AR5", "AR6"]
GapRule = Literal["local_mean", "month_mean", "none"]
NonDetectRule = Literal["as_measured", "zero", "half_limit", "subpart_i"]
GapDays = Annotated[float, Field(ge=1, le=36500)]


class Accounting(Table):
    """The rules by which readings become totals."""

    # The IPCC assessment report whose global warming potentials are used.
    gwp_set: GwpSet = "AR5"
    # By gas. Each replaces the value in every set.
    gwp: dict[Name, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    # For a gas that is neither listed nor a plain formula.
    molar_mass_g_per_mol: dict[Name, Annotated[float, Field(gt=0)]] = Field(default_factory=dict)
    # The mean from which time with no reading is estimated.
    gaps: GapRule = "local_mean"
    # A longer gap takes no mean, and is unaccounted for.
    max_gap_days: GapDays = 14
    # The part of an estimate's error that never averages down.
    gap_relative_uncertainty: float = Field(default=0.1, ge=0, le=10)
    # What a reading under its detection limit counts as.
    non_detects: NonDetectRule = "as_measured"
    # The fab's input gases, for Subpart I's non-detect rule.
    consumed_gases: tuple[Name, ...] = ()
    # The standard of reported volumes.
    standard_temperature_k: float = Field(default=273.15, ge=250, le=320)
    standard_pressure_kpa: float = Field(default=101.325, ge=90, le=110)
    # A point that has been quiet for longer is silent, and not just waiting for its turn.
    silent_after_s: float = Field(default=900, gt=0, le=1e8)
    # None: for ever.
    keep_readings_days: int | None = Field(default=None, ge=1, le=36500)

    # The keys below apply as a reading is stored, and not to earlier ones.

    # A reading with one of these flags is invalid.
    invalid_flags: tuple[Name, ...] = ("no_convergence", "clipped")
    # These leave a reading valid. Any other flag makes it suspect.
    harmless_flags: tuple[Name, ...] = ("stale_abatement",)
    # Water's share of the wet exhaust, where H2O is not measured.
    water_fraction: float | None = Field(default=None, ge=0, le=0.9)
    # How far an instrument's clock may run ahead of the gateway's.
    max_clock_lead_s: float = Field(default=300, ge=0, le=1e8)
