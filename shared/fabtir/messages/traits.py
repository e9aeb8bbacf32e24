"""Characterizing an instrument: learning its steady traits from its archived scans."""

from typing import ClassVar, Literal

from pydantic import AwareDatetime, Field

from fabtir.bodies import Page, Question, Time
from fabtir.messages.base import Part, Request
from fabtir.messages.records import Paging, Value
from fabtir.text.names import Id, Name, Text

Outcome = Literal["pending", "drafted", "waiting", "unchanged", "too-few-scans", "failed"]


class InstrumentTrait(Part):
    """One steady property of an instrument, named as its key in a method's `[instrument]`."""

    name: Name
    stated: float = Field(description="What the instrument's method version had")
    value: float | None = Field(description="What the scans show; None if they cannot show it")
    sigma: float | None = Field(description="One standard deviation of `value`")
    learnt: bool = Field(description="Whether `value` differs from `stated` beyond doubt")
    note: Text
    at_per_cm: float | None = Field(description="The wavenumber that `value` is for, if any")


class CharacterizationRun(Part):
    """What one instrument's archived scans of a period showed, and the draft that came of it."""

    id: int
    instrument: Id
    actor: Name
    requested_at: AwareDatetime
    start: AwareDatetime
    end: AwareDatetime
    outcome: Outcome
    summary: Text
    method: Id | None = None
    base_version: Id | None = Field(None, description="The version that it started from")
    draft_version: Id | None = Field(None, description="The new draft, or the one that is waiting")
    scans: int = Field(0, description="How many were used")
    scanned_at: AwareDatetime | None = Field(None, description="The time of the middle scan")
    simulated: bool = False
    traits: tuple[InstrumentTrait, ...] = ()
    residual_before: float | None = Field(None, description="The scans' median, as absorbance")
    residual_after: float | None = Field(None, description="The same, with what was learnt")


class CharacterizationOrder(Question):
    """Which instrument to characterize, and from which period's archived samples."""

    instrument: Id
    start: Time | None = Field(
        default=None, description="If left out, `quality.characterize.every_h` before the end"
    )
    end: Time | None = Field(default=None, description="Now if left out")


class StartCharacterization(Request[Value[CharacterizationRun]]):
    """Queue a run."""

    KIND: ClassVar[str] = "rpc.characterization-start"

    order: CharacterizationOrder
    actor: Name


class GetCharacterization(Request[Value[CharacterizationRun]]):
    """Read one run."""

    KIND: ClassVar[str] = "rpc.characterization"

    id: int


class CharacterizationQuery(Paging):
    """Which runs to list, newest first."""

    instrument: Id | None = None


class ListCharacterizations(Request[Value[Page[CharacterizationRun]]]):
    """List past and pending runs."""

    KIND: ClassVar[str] = "rpc.characterizations"

    query: CharacterizationQuery
