"""Reports, and the stack-test worksheet of 40 CFR 98.93(i). `docs/reports.md` describes both."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import Field

from fabtir.api.emissions import RulesQuery
from fabtir.bodies import Answer, Question, Time
from fabtir.site.accounting import GwpSet
from fabtir.text.names import Id, Name

ReportFormat = Literal["html", "xlsx", "csv"]
GasClass = Literal["input", "expected by-product", "possible by-product"]

_Share = Annotated[float, Field(ge=0, le=1)]


class ReportQuery(RulesQuery):
    """The range, the rules and the format of an emissions and QA report."""

    format: ReportFormat = "html"
    table: Id | None = Field(default=None, examples=["gases"])
    """For CSV: this table alone, as a header and rows. Without it, every table in turn."""


class Abated(Question):
    """How much of a gas goes through abatement, and how much of that is removed."""

    abated_fraction: _Share = 0
    """The rule's a: the share that is exhausted from tools with abatement."""
    dre: float = Field(default=0, ge=0, le=0.999999)
    """The rule's d. It must be below 1, where the equations divide by zero."""


class InputGas(Abated):
    """A gas that the fab consumes, and how it and its by-products are abated."""

    test_kg: float = Field(ge=1e-9, le=1e9, examples=[5])
    """Consumed during the test: by the tools of each stack system, while that was tested."""
    year_kg: float = Field(ge=0, le=1e9, examples=[5000])
    by_products: dict[Name, Abated] = Field(default={}, max_length=50)
    """How each by-product of this gas is abated. One that is left out takes no credit."""


class StackPeriod(Question):
    """When one stack system was tested."""

    start: Time = Field(examples=["2026-03-02T08:00:00Z"])
    end: Time = Field(examples=["2026-03-02T16:00:00Z"])


class StackTest(Question):
    """A stack test: when and where it was made, and the facts that fabtir cannot measure."""

    start: Time = Field(examples=["2026-03-01T08:00:00Z"])
    end: Time = Field(examples=["2026-03-01T16:00:00Z"])
    points: list[Id] = Field(default=[], max_length=100)
    """One for each stack system. Every point at a stack if left out."""
    # Not written if empty: a worksheet holds its test, and an older client refuses unknown keys.
    periods: dict[Id, StackPeriod] = Field(
        default={}, max_length=100, exclude_if=lambda periods: not periods
    )
    """By point, for each stack system that was not tested from `start` to `end`."""
    interval_min: float = Field(default=60, ge=1, le=60)
    test_uptime: _Share = Field(examples=[0.95])
    """Of abatement; 0 if there is none."""
    year_uptime: _Share = Field(examples=[0.98])
    inputs: dict[Name, InputGas] = Field(min_length=1, max_length=50)
    field_detection_limit_ppbv: dict[Name, Annotated[float, Field(gt=0, le=1e6)]] = Field(
        max_length=100, examples=[{"CF4": 20}]
    )
    """As achieved in the test, for each input gas and each fluorinated greenhouse gas that was
    measured. A gas that is neither an input nor in Table I-17 may go without, with a finding.
    """
    gwp_set: GwpSet | None = None


class StackGas(Answer):
    """One gas's emission from one stack during the test, by equation I-17 or I-18."""

    point: str
    gas: str
    gas_class: GasClass
    molar_mass_g_per_mol: float
    flow_m3_per_min: float
    """The test's mean, at 68 °F and 1 atm, on the concentrations' wet or dry basis."""
    field_detection_limit_ppbv: float
    """Zero if none was given."""
    intervals: list[tuple[datetime, datetime]] = Field(default=[])
    """Of this stack's test."""
    measured_ppbv: list[float]
    """The mean of each interval."""
    counted_ppbv: list[float]
    """The same, after the rules for non-detects."""
    non_detects: int
    coverage: float
    mass_kg: float


class EmissionFactor(Answer):
    """One gas's emission factor from the test, and the yearly emission that it gives."""

    gas: str
    role: Literal["input", "by-product"]
    equations: str = Field(examples=["I-19B, I-21"])
    test_emission_kg: float
    maximum_kg: float | None
    """Equation I-19A, for an input gas that holds carbon."""
    factor: float | None
    """Kilograms a kilogram consumed, at full uptime. Null if no other input gas could have made the
    by-product.
    """
    year_kg: float | None
    gwp: float | None
    gwp_source: str | None = None
    """Where the GWP is from, if neither the site nor the chosen set gives it."""
    year_co2e_kg: float | None


class Worksheet(Answer):
    """The figures of a stack test's worksheet."""

    test: StackTest
    """As given, with the names of gases, the points and the GWP set filled in."""
    intervals: list[tuple[datetime, datetime]]
    """From the test's `start` to its `end`. Each of `stacks` has its own."""
    stacks: list[StackGas]
    factors: list[EmissionFactor]
    year_co2e_kg: float
    """Of the factors that have a yearly mass and a GWP."""
    marks: list[str]
    findings: list[str]
    """Where the test falls short of what the rule asks, as far as fabtir can tell."""
    notice: list[str]
