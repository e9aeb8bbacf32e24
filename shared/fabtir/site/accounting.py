"""How totals are computed unless a query says otherwise."""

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

    gwp_set: GwpSet = Field(
        default="AR5",
        description=(
            "The IPCC assessment report whose 100-year global warming potentials (GWPs) are used. "
            "A query can choose another."
        ),
    )
    gwp: dict[Name, Annotated[float, Field(ge=0)]] = Field(
        default_factory=dict,
        description=(
            "GWPs by gas, such as `{ SF6 = 24300 }`. Each replaces the value in every set, and 0 "
            "keeps a gas out of CO2e."
        ),
    )
    molar_mass_g_per_mol: dict[Name, Annotated[float, Field(gt=0)]] = Field(
        default_factory=dict,
        description=(
            "Molar masses by gas, for one that is neither known to fabtir nor a plain formula. "
            "Without one, such a gas is left out of totals, with a note."
        ),
    )
    gaps: GapRule = Field(
        default="local_mean",
        description=(
            "How time with no reading is estimated. `local_mean`: from the mean rate of the hour "
            "that has readings on both sides of the gap, else of such a day, else of its month. "
            "`month_mean`: from its month's. `none`: it counts as zero. A query can choose "
            "another."
        ),
    )
    max_gap_days: GapDays = Field(
        default=14,
        description=(
            "A longer gap takes no mean, and its time is reported as `unaccounted_s`. A query can "
            "choose another."
        ),
    )
    gap_relative_uncertainty: float = Field(
        default=0.1,
        ge=0,
        le=10,
        description=(
            "The share of an estimated mass that is added to its uncertainty, and never averages "
            "down."
        ),
    )
    non_detects: NonDetectRule = Field(
        default="as_measured",
        description=(
            "What a reading under its detection limit counts as. `as_measured`: its value, even if "
            "negative, which is the only unbiased rule. `zero`: zero. `half_limit`: half the "
            "limit. `subpart_i`: half the limit for `consumed_gases`, CF4, C2F6, CHF3, CH2F2, CH3F "
            "and any gas detected at that point within the range, and otherwise zero. A query can "
            "choose another."
        ),
    )
    consumed_gases: tuple[Name, ...] = Field(
        default=(), description="The gases that the fab takes in, for the rule `subpart_i`."
    )
    standard_temperature_k: float = Field(
        default=273.15, ge=250, le=320, description="The temperature at which volumes are reported."
    )
    standard_pressure_kpa: float = Field(
        default=101.325, ge=90, le=110, description="The pressure at which volumes are reported."
    )
    silent_after_s: float = Field(
        default=900,
        gt=0,
        le=1e8,
        description=(
            "A point with no reading for longer than this is silent, and not just waiting for its "
            "turn. Set it above the time that an instrument takes to visit all its points."
        ),
    )
    keep_readings_days: int | None = Field(
        default=None,
        ge=1,
        le=36500,
        description=(
            "Older readings are dropped, and each minute's sums kept in their place. Totals of "
            "whole minutes stay the same, but dropped readings cannot be listed or reprocessed. If "
            "left out, they are kept for ever."
        ),
    )

    # The keys below apply as a reading is stored, and not to earlier ones.

    invalid_flags: tuple[Name, ...] = Field(
        default=("no_convergence", "clipped"),
        description=(
            "A reading with one of these flags is invalid, and its time is a gap. A change does "
            "not affect readings that are already stored."
        ),
    )
    harmless_flags: tuple[Name, ...] = Field(
        default=("stale_abatement",),
        description=(
            "These flags leave a reading valid. Any other makes it suspect. A change does not "
            "affect readings that are already stored."
        ),
    )
    water_fraction: float | None = Field(
        default=None,
        ge=0,
        le=0.9,
        description=(
            "Water's share of the wet exhaust, for converting between wet and dry where H2O is not "
            "measured. A change does not affect readings that are already stored."
        ),
    )
    max_clock_lead_s: float = Field(
        default=300,
        ge=0,
        le=1e8,
        description=(
            "How far an instrument's clock may run ahead of the gateway's. A reading from further "
            "in the future is refused. A change does not affect readings that are already stored."
        ),
    )
