"""Alarms, their deliveries, and the pipeline's health. `docs/alarms.md` explains them."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from fabtir.bodies import Answer, Question
from fabtir.site.channels import AlarmEvent, Severity
from fabtir.site.channels import AlarmKind as AlarmKind
from fabtir.text.names import Text


class Alarm(Answer):
    """A condition that needs attention.

    It is active until `cleared_at` is set. An acknowledgement does not clear it.
    """

    id: int
    """0 in the notifications of an `outage`, which cannot be stored until it is over."""
    kind: AlarmKind
    rule: str
    """Which of a kind's rules, or for `check`, which check, or for `background`, which gas."""
    subject: str = Field(examples=["etch-1-scrubber"])
    """A point, an abatement unit, an instrument, a stage of the pipeline, a server or a channel."""
    severity: Severity
    message: str = Field(examples=["etch-1-scrubber removes at most 3 % of CF4; the limit is 60 %"])
    gas: str | None = Field(examples=["CF4"])
    """For `poor_fit`, the likely unknown gas."""
    value: float | None
    """When it was raised."""
    threshold: float | None
    unit: str | None
    instrument: str | None
    scan_id: str | None
    """With `instrument`, a scan that shows it."""
    since: datetime
    """When the condition began."""
    raised_at: datetime
    cleared_at: datetime | None
    acknowledged_at: datetime | None
    acknowledged_by: str | None
    note: str | None


class Acknowledgement(Question):
    """A person's word that they have seen an alarm."""

    note: Text = ""


class Notification(Answer):
    """A webhook's body."""

    id: str
    """The same at each attempt, so that a receiver can drop a repeat."""
    event: AlarmEvent
    site: str
    alarm: Alarm
    reminder: int = 0
    """From 1, if this repeats a `raised` that nobody has acknowledged."""
    test: bool = False
    """Someone is testing the channel, and the alarm is made up."""


class Delivery(Answer):
    """How the sending of one notification to one channel stands."""

    id: str
    webhook: str
    """The id of the channel, of whatever kind."""
    event: AlarmEvent
    state: Literal["pending", "delivered", "abandoned"]
    attempts: int
    error: str | None
    """Of the last attempt."""
    created_at: datetime
    recipient: str | None = None
    """Of an e-mail."""
    reminder: int = 0


class ChannelTest(Answer):
    """What came of a test message."""

    channel: str
    kind: str = Field(examples=["email"])
    recipient: str | None
    error: str | None
    """None if the receiver took it."""


class Stage(Answer):
    """The backlog at one stage of the pipeline."""

    stage: Literal["scans", "results", "archive"]
    waiting: int
    lag_s: float
    """The age of the oldest message that is waiting."""
    checked_at: datetime


class Loss(Answer):
    """A count of what was lost at one place, for one cause."""

    cause: Literal["dropped", "discarded", "dead_letters"]
    """By an acquirer's full spool, by a full NATS stream, or refused."""
    subject: str
    """An instrument, or for `discarded`, a stage."""
    count: int
    """Since the database was made."""
    last_at: datetime


class Pipeline(Answer):
    """The pipeline's health: what is waiting, and what has been lost."""

    stages: list[Stage]
    losses: list[Loss]
