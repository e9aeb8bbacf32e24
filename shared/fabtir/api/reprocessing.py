"""Reprocessing: analysing archived scans again with another method version."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from fabtir.bodies import Answer, Question, Time
from fabtir.messages.records import Reason
from fabtir.text.names import Id


class ReprocessingOrder(Question):
    """Which archived samples to analyse again, with which method version, and why."""

    method: Id = Field(examples=["tool-exhaust"])
    version: Id | None = None
    """The active one if left out."""
    start: Time = Field(examples=["2026-03-01T00:00:00Z"])
    end: Time = Field(examples=["2026-04-01T00:00:00Z"])
    point: Id | None = None
    instrument: Id | None = None
    """With neither this nor `point`: every sample that this method has analysed."""
    reason: Reason = Field(examples=["CH2F2 added"])
    force: bool = False
    """Use a version that has never been active, although it has not passed validation."""


class Reprocessing(Answer):
    """A job that analyses archived samples again, and how far it has come."""

    id: int
    state: Literal["queued", "running", "done", "cancelled", "failed"]
    progress: float
    """From 0 to 1."""
    method: str
    version: str
    start: datetime
    end: datetime
    point: str | None
    instrument: str | None
    reason: str
    actor: str
    created_at: datetime
    finished_at: datetime | None
    readings: int
    """Samples in the period, counted when the job starts."""
    scans: int
    """Those of them that are archived."""
    revised: int
    unchanged: int
    """They had this version already."""
    failed: int
    """They keep their old revision."""
    covered_share: float | None = Field(examples=[0.05])
    """Of the time that the period's samples stand for, the share that is so far known to be on this
    version.
    """
    notes: list[str]
