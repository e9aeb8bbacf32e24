"""Corrections of the past. `docs/corrections.md` says what each kind does."""

from datetime import datetime
from typing import Literal, Self

from pydantic import Field, model_validator

from fabtir.bodies import Answer, Question, Time
from fabtir.flow import StatedFlow
from fabtir.messages.records import Reason
from fabtir.text.names import Id, Name

MAX_FACTOR = 1e6  # far past any real mistake: it only keeps the sums finite


class CorrectedRange(Question):
    """Where and when a correction applies, and why."""

    point: Id = Field(examples=["stack-1"])
    start: Time = Field(examples=["2026-03-01T00:00:00Z"])
    end: Time = Field(examples=["2026-04-01T00:00:00Z"])
    """Exclusive."""
    reason: Reason
    dry_run: bool = False
    """Work out the effect, and store nothing."""

    @model_validator(mode="after")
    def _forward(self) -> Self:
        if self.end <= self.start:
            raise ValueError(
                f"end = {self.end.isoformat()} must be after start = {self.start.isoformat()}"
            )
        return self


class CorrectionOrder(CorrectedRange):
    """A correction to make."""

    kind: Literal["flow", "scale", "withdraw", "idle"]
    flow: StatedFlow | None = None
    """For `flow`: the true flow."""
    factor: float | None = Field(default=None, ge=1 / MAX_FACTOR, le=MAX_FACTOR)
    """For `scale`: the true concentration over the present one."""
    gas: Name | None = Field(default=None, min_length=1)
    """For `scale`: the only gas to scale."""

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        if (self.flow is not None) != (self.kind == "flow"):
            raise ValueError("`flow` goes with the kind flow, which needs it")
        if (self.factor is not None) != (self.kind == "scale"):
            raise ValueError("`factor` goes with the kind scale, which needs it")
        if self.gas and self.kind != "scale":
            raise ValueError("`gas` goes only with the kind scale")
        return self


class Undoing(Question):
    """Why a correction is undone."""

    reason: Reason
    dry_run: bool = False
    """Work out the effect, and store nothing."""


class Retaking(Question):
    """Why a withdrawal's input is to be taken again."""

    reason: Reason


class Correction(Answer):
    """A correction, or the undoing of one. Neither is ever changed or deleted."""

    id: int
    """They rise in the order of their making. A dry run's is 0."""
    kind: Literal["flow", "scale", "withdraw", "idle", "undo"]
    point: str
    start: datetime
    end: datetime
    summary: str = Field(examples=["flow 1000 slm at 273.15 K and 101.325 kPa, wet"])
    reason: str
    author: str
    made_at: datetime
    gas: str | None = None
    factor: float | None = None
    undoes: int | None = None
    undone_by: int | None = None


class GasAmount(Answer):
    """The mass of one gas, by the site's rules."""

    mass_kg: float = 0
    """Measured plus estimated."""
    measured_kg: float = 0
    estimated_kg: float = 0


class GasChange(Answer):
    """One gas, before a correction and after it."""

    gas: str
    before: GasAmount
    after: GasAmount


class TotalChange(Answer):
    """One total, before a correction and after it."""

    gases: list[GasChange]
    fluorinated_co2e_before_kg: float
    fluorinated_co2e_after_kg: float


class CorrectionEffect(Answer):
    """What a correction did, or in a dry run would do."""

    correction: Correction
    dry_run: bool
    in_range: TotalChange
    """At its point, from its start to its end."""
    outside_range: TotalChange
    """At its point, at all other times. Estimates there may rest on readings in the range."""
    fab: TotalChange
    """All that has left the fab, at any time."""
    notes: list[str]
