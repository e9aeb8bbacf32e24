"""Asking which data is valid, overruling that, and reading the audit log."""

from typing import ClassVar, Literal

from pydantic import AwareDatetime, Field

from fabtir.bodies import Page, Question, Time
from fabtir.messages.base import Part, Request
from fabtir.messages.events import ValidityPeriod
from fabtir.messages.records import Paging, Reason, Value
from fabtir.text.names import Id, Name, Text


class InstrumentValidity(Part):
    """The periods in which an instrument's data is invalid or suspect. All other time is valid."""

    instrument: Id
    periods: tuple[ValidityPeriod, ...]


class GetValidity(Request[Value[Page[InstrumentValidity]]]):
    """Read the periods that are not valid, of one instrument or of each."""

    KIND: ClassVar[str] = "rpc.validity"

    instrument: Id | None = None


class Ruling(Question):
    """A person's word that an instrument's data in a period is invalid, suspect or valid.

    `valid` lifts what is known now; a check that fails later still counts.
    """

    instrument: Id
    state: Literal["invalid", "suspect", "valid"]
    start: Time
    end: Time | None = Field(
        default=None, description="Exclusive; until further notice if left out"
    )
    reason: Reason


class SetValidity(Request[Value[InstrumentValidity]]):
    """Store a ruling. The reply has the instrument's periods as they stand with it."""

    KIND: ClassVar[str] = "rpc.validity-set"

    ruling: Ruling
    actor: Name


class AuditRecord(Part):
    """One entry of the audit log: who did what to which thing, and when."""

    number: int
    at: AwareDatetime
    actor: Name
    action: Name
    target: Name
    detail: Text


class AuditQuery(Paging):
    """Which entries of the audit log to list, newest first. `end` is exclusive."""

    actor: Name | None = None
    action: Name | None = None
    target: Name | None = None
    start: Time | None = None
    end: Time | None = None


class GetAuditLog(Request[Value[Page[AuditRecord]]]):
    """Read a page of the audit log."""

    KIND: ClassVar[str] = "rpc.audit-log"

    query: AuditQuery
