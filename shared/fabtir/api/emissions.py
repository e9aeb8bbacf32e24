"""Emission totals. `docs/totals.md` says how each figure is computed."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from fabtir.api.closed import ClosedPeriod
from fabtir.api.zones import EarlierZone, zone_after
from fabtir.bodies import Answer, Question, Time
from fabtir.site.accounting import GapDays, GapRule, GwpSet, NonDetectRule
from fabtir.text.names import GasNames, Ids
from fabtir.text.zones import Zone

Group = Literal["gas", "point", "tool", "stack", "run", "hour", "day", "month", "year"]
Boundary = Literal["fab", "tool", "point"]
Stage = Literal["before_abatement", "after_abatement", "as_measured"]


def _split_commas(values: object) -> object:
    """Let one parameter hold several values, as in `group_by=month,gas`."""
    if not isinstance(values, list):
        return values
    parts = ",".join(map(str, values)).split(",")
    return [part.strip() for part in parts if part.strip()]


class RulesQuery(Question):
    """A range, and the rules for it. A rule that is left out is the site's."""

    start: Time = Field(examples=["2026-01-01T00:00:00Z"])
    end: Time = Field(examples=["2027-01-01T00:00:00Z"])
    """Exclusive."""
    gas: GasNames = Field(default=[])
    """Like each other list: repeated, or separated by commas."""
    gwp_set: GwpSet | None = None
    gaps: GapRule | None = None
    non_detects: NonDetectRule | None = None
    max_gap_days: GapDays | None = None
    """The longest gap that is estimated from a mean."""


class EmissionsQuery(RulesQuery):
    """Which emissions to sum, and how to group them."""

    group_by: Annotated[list[Group], BeforeValidator(_split_commas)] = Field(
        default=["gas"], max_length=8
    )
    """Repeated, or separated by commas. At most one of hour, day, month and year, which are the
    site's, and run: each process run that starts in the range, counted whole as its gas leaves the
    tool.
    """
    point: Ids = Field(default=[])
    tool: Ids = Field(default=[])
    stack: Ids = Field(default=[])
    boundary: Boundary | None = None
    """Where gas is counted: as it leaves the `fab`, as it leaves each `tool`, or at each `point`.
    The default is `point` when points are grouped or chosen, else `tool` when tools are, else
    `fab`.
    """


class Total(Answer):
    """A mass of gas that was emitted, with its uncertainty, its CO2e and its coverage.

    Each `sigma` is one standard deviation, from every cause in `sigma_parts_kg` together.
    """

    mass_kg: float = Field(examples=[12.5])
    """Measured plus estimated."""
    measured_kg: float = Field(examples=[12.1])
    estimated_kg: float = Field(examples=[0.4])
    suspect_s: float
    """The part of `measured_s` that is suspect."""
    sigma_kg: float = Field(examples=[0.71])
    sigma_parts_kg: dict[str, float]
    """Noise, background, reference, path, flow, estimate and model, which add in quadrature."""
    volume_m3: float
    """Of the pure gas, at the answer's standard conditions."""
    co2e_kg: float | None = Field(examples=[82875.0])
    """Of all the gases that have a GWP, with no ambient level subtracted. Null if none has."""
    measured_co2e_kg: float | None
    estimated_co2e_kg: float | None
    sigma_co2e_kg: float | None
    fluorinated_co2e_kg: float | None = Field(examples=[82875.0])
    """The PFC figure: `co2e_kg` without gases such as CO2, N2O and CH4, which exhaust also draws in
    with the air.
    """
    sigma_fluorinated_co2e_kg: float | None
    coverage: float = Field(examples=[0.968])
    """`measured_s` over the sum of `measured_s`, `gap_s` and `silent_s`."""
    measured_s: float
    """Like the other durations, the mean over the points and gases in this total."""
    gap_s: float
    """Unwatched or unusable time between the first reading and the latest."""
    invalid_s: float
    """The part of `gap_s` that has invalid readings."""
    silent_s: float
    """Time since the latest reading of a point that has fallen silent. No mean fills it."""
    marks: list[str] = Field(examples=[["modelled"]])
    unaccounted_s: float = 0
    """The time in gaps that are too long to estimate. What was emitted then is missing."""
    upstream_s: float = 0
    """The part of `gap_s` and `silent_s` that is estimated from points upstream."""
    estimated_fluorinated_co2e_kg: float | None = None
    """The part of `fluorinated_co2e_kg` that is estimated."""
    idle_s: float = 0
    """Time without readings that a correction says was idle. It is no gap, and counts as zero."""


class EmissionRow(Total):
    """The total of one group.

    A key that was not grouped by is null, as is a tool or stack that the gas cannot be put down to.
    """

    gas: str | None = Field(default=None, examples=["CF4"])
    point: str | None = None
    tool: str | None = None
    stack: str | None = None
    run: str | None = None
    start: datetime | None = None
    end: datetime | None = None
    gwp: float | None = Field(default=None, examples=[6630])
    """Null if the gas has none, or if its GWP changed within the row's time."""
    gwp_source: str | None = Field(default=None, examples=["IPCC AR6"])
    """Where the GWP is from, if neither the site nor the chosen set gives it."""


class Rules(Answer):
    """The range and the rules that were applied: those of its end, if the site changed them."""

    start: datetime
    end: datetime
    gwp_set: GwpSet
    gwp_overrides: dict[str, float]
    gaps: GapRule
    non_detects: NonDetectRule
    max_gap_days: float = 36500  # a gateway that does not state it has no limit


class Emissions(Rules):
    """The emissions of a range: a row for each group, and the total of them all."""

    rows: list[EmissionRow]
    total: Total
    """Each molecule once, even where one row's gas passes through another's point."""
    group_by: list[Group]
    boundary: Boundary
    timezone: str
    standard_temperature_k: float
    standard_pressure_kpa: float
    gases_without_gwp: list[str]
    recomputing: bool
    """A change of validity or calibration is still being applied; ask again."""
    notes: list[str]
    """What a reader must know before quoting these figures."""
    closed_periods: list[ClosedPeriod] = Field(default=[])
    """Those that the range touches, each with its filed and present figures."""
    stage: Stage | None = None
    """Whether this is gas before abatement or after it. Points `as_measured` may be of either."""
    earlier_timezones: list[EarlierZone] = Field(default=[])
    """Oldest first. Days, months and years before an `until` are those of its zone."""

    @property
    def zone(self) -> Zone:
        """A `tzinfo` that gives each time in the zone that the site had then."""
        return zone_after(self.timezone, self.earlier_timezones)
