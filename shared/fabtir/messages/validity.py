"""Asking which data is valid, overruling that by hand, and reading the audit log."""

from typing import ClassVar, Literal

from pydantic import AwareDatetime, Field

from fabtir.bodies import Page, Question, Time
from fabtir.messages.base import Part, Request
from fabtir.messages.events import ValidityPeriod
from fabtir.messages.records import Paging, Reason, Value
from fabtir.text.names import Id, Name, Text


class InstrumentValidity(Part):
    """Any time outside `periods` is valid."""

    instrument: Id
    periods: tuple[ValidityPeriod, ...]


class GetValidity(Request[Value[Page[InstrumentValidity]]]):
    KIND: ClassVar[str] = "rpc.validity"

    instrument: Id | None = None


class Ruling(Question):
    """A person's word on a period. `valid` lifts what is known now; a check that fails later still counts."""

    instrument: Id
    state: Literal["invalid", "suspect", "valid"]
    start: Time
    end: Time | None = Field(
        default=None, description="Exclusive; until further notice if left out"
    )
    reason: Reason


class SetValidity(Request[Value[InstrumentValidity]]):
    KIND: ClassVar[str] = "rpc.validity-set"

    ruling: Ruling
    actor: Name


class AuditRecord(Part):
    number: int
    at: AwareDatetime
    actor: Name
    action: Name
    target: Name
    detail: Text


class AuditQuery(Paging):
    actor: Name | None = None
    action: Name | None = None
    target: Name | None = None
    start: Time | None = None
    end: Time | None = None


class GetAuditLog(Request[Value[Page[AuditRecord]]]):
    KIND: ClassVar[str] = "rpc.audit-log"

    query: AuditQuery
