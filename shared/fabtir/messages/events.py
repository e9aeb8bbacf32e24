"""Durable news from the calibrator that changes what the stored readings mean.

Entries for the audit log travel on the same stream, the other way.
"""

from typing import ClassVar, Literal

from pydantic import AwareDatetime, Field

from fabtir.messages.base import Message, Part
from fabtir.text.names import Id, Name, Text


class ValidityPeriod(Part):
    """A time in which an instrument's data is invalid or suspect, and why.

    With no `end`, it holds until further notice.
    """

    start: AwareDatetime
    end: AwareDatetime | None = None
    state: Literal["invalid", "suspect"]
    reason: Text


class Validity(Message):
    """All of an instrument's periods that are not valid, without overlap.

    The highest revision holds. A reading takes the state of any period that it touches; invalid
    outranks suspect.
    """

    KIND: ClassVar[str] = "event.validity"

    instrument: Id
    revision: int = Field(ge=1)
    periods: tuple[ValidityPeriod, ...]


class Calibration(Message):
    """Corrects one gas from one span check to the next: `true = scale × ppm + offset_ppm`.

    While `end` is None the start values hold. The next check closes the interval with a higher
    revision of the same id; scale and offset then run linearly in time between the start and end
    values.
    """

    KIND: ClassVar[str] = "event.calibration"

    id: Id
    revision: int = Field(ge=1)
    instrument: Id
    gas: Name
    start: AwareDatetime
    end: AwareDatetime | None = None
    start_scale: float = Field(gt=0)
    end_scale: float = Field(gt=0)
    start_offset_ppm: float = 0.0
    end_offset_ppm: float = 0.0


class CheckState(Message):
    """The latest word on one series of checks of one instrument, for alarms.

    The latest `at` holds.
    """

    KIND: ClassVar[str] = "event.check"

    instrument: Id
    check: Name  # the series
    check_id: Id | None = None
    at: AwareDatetime
    verdict: Literal["pass", "fail", "overdue"]
    summary: Text


class AuditEntry(Message):
    """Another service's entry for the audit log, which the calibrator keeps."""

    KIND: ClassVar[str] = "event.audit"

    id: Id
    at: AwareDatetime
    actor: Name
    action: Name
    target: Name
    detail: Text = ""
