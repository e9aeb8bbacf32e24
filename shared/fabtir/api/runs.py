"""Process runs, and the emission factors that they give. `docs/reports.md` has the formulas."""

from datetime import timedelta
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from fabtir.api.closed import ClosedPeriod
from fabtir.api.emissions import Rules, RulesQuery
from fabtir.bodies import Answer, Question, Time
from fabtir.errors import InputError
from fabtir.gases import get_gas
from fabtir.text.names import Id, Ids, Name

# A request's runs are stored all or none. More would take a larger file whole, and hold the
# database for longer.
MAX_RUNS_AT_ONCE = 50_000
# A longer limit would allow longer runs, and let more mistyped dates pass for one.
MAX_RUN_DAYS = 7


def _by_gas_name(feed_kg: dict[str, float]) -> dict[str, float]:
    """The feeds under each gas's usual name, less any that are zero."""
    try:
        named = {get_gas(gas).name: mass_kg for gas, mass_kg in feed_kg.items()}
    except InputError as error:
        raise ValueError(str(error)) from None
    if len(named) < len(feed_kg):
        raise ValueError("names one gas twice")
    return {gas: mass_kg for gas, mass_kg in named.items() if mass_kg}


_Mass = Annotated[float, Field(ge=0, le=1e6)]
_Feeds = Annotated[dict[Name, _Mass], Field(max_length=50), AfterValidator(_by_gas_name)]


class Run(Question):
    """One wafer, lot or chamber clean. `tool` and `id` together name it."""

    id: Name = Field(min_length=1, examples=["lot-4711.03"])
    tool: Id = Field(examples=["etch-1"])
    start: Time = Field(examples=["2026-03-01T08:00:00Z"])
    end: Time = Field(examples=["2026-03-01T08:01:10Z"])
    recipe: Name = Field(default="", examples=["oxide-etch"])
    process: Name = Field(default="", examples=["etch"])
    feed_kg: _Feeds = Field(default={}, examples=[{"CF4": 0.00037, "CHF3": 0.00015}])
    """What the tool was fed of each gas."""

    @model_validator(mode="after")
    def _check_duration(self) -> Self:
        if self.end <= self.start:
            raise ValueError(
                f"end = {self.end.isoformat()} must be after start = {self.start.isoformat()}"
            )
        if self.end - self.start > timedelta(days=MAX_RUN_DAYS):
            raise ValueError(
                f"it lasts {self.end - self.start}, and the limit is {MAX_RUN_DAYS} days"
            )
        return self


class StoredRun(Answer):
    """A process run as the site holds it, with who stored it and when."""

    id: str
    tool: str
    start: Time
    end: Time
    recipe: str
    process: str
    feed_kg: dict[str, float]
    stored_at: Time
    stored_by: str


class NewRuns(Question):
    """Process runs to store: all of them, or none."""

    runs: list[Run] = Field(max_length=MAX_RUNS_AT_ONCE)


class RunsStored(Answer):
    """How many of the runs that were sent were new, known already, or replaced."""

    added: int
    unchanged: int
    replaced: int
    ignored_columns: list[str] = Field(default=[])
    """Of a CSV file."""


class FactorsQuery(RulesQuery):
    """Which runs to give emission factors for. A run is in the range if it starts there."""

    group_by: Literal["recipe", "run"] = "recipe"
    tool: Ids = Field(default=[])
    recipe: Name | None = None
    tail_s: float = Field(default=0, ge=0, le=3600)
    """How long after a run its gas still reaches the point. It stops at the start of the tool's
    next run.
    """
    min_coverage: float = Field(default=0.9, ge=0.01, le=1)
    """A run that was watched for less than this share of its time gives no factors."""
    feed_relative_uncertainty: float = Field(default=0.01, ge=0, le=1)
    """Of the tool's flow controllers: one standard deviation, the same error in every run."""


class GasFactors(Answer):
    """What was fed and emitted of one gas. Each `sigma` is one standard deviation."""

    gas: str = Field(examples=["CF4"])
    feed_kg: float
    mass_kg: float | None
    """Leaving the tool: measured plus estimated. Null for a gas that was fed but is not measured.
    """
    measured_kg: float | None
    estimated_kg: float | None
    sigma_kg: float | None
    co2e_kg: float | None
    coverage: float
    utilization: float | None = Field(default=None, examples=[0.26])
    """1 − mass / feed, for a gas that was fed. Negative if the process makes more of it than it
    uses.
    """
    sigma_utilization: float | None = None
    by_product_factor: float | None = None
    """Mass over the mass of all fluorinated gas fed, for a gas that was not fed."""
    sigma_by_product_factor: float | None = None


class RunFactors(Answer):
    """One run, or the sum of a recipe's runs on one tool."""

    tool: str
    recipe: str
    run: str | None
    start: Time
    end: Time
    runs: int
    runs_used: int
    """Those that reach `min_coverage`. Where any does, every figure is of those alone."""
    coverage: float
    gases: list[GasFactors]
    fluorine_balance: float | None = Field(examples=[0.93])
    """Fluorine atoms measured leaving, over those fed. FTIR cannot see F2, which shows as a
    shortfall.
    """
    sigma_fluorine_balance: float | None
    marks: list[str]


class Factors(Rules):
    """The emission factors of the runs in a range, by recipe or by run."""

    rows: list[RunFactors]
    tail_s: float
    min_coverage: float
    recomputing: bool
    notes: list[str]
    closed_periods: list[ClosedPeriod] = Field(default=[])
    """Those that the range touches, each with its filed and present figures."""
