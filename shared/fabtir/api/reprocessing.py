"""Reprocessing: analysing archived scans again with another method version."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from fabtir.bodies import Answer, Question, Time
from fabtir.messages.records import Reason
from fabtir.text.names import Id


class ReprocessingChoice(Question):
    """Which samples to analyse again, and with which method version."""

    method: Id = Field(examples=["tool-exhaust"])
    version: Id | None = None
    """The active one if left out."""
    start: Time = Field(examples=["2026-03-01T00:00:00Z"])
    end: Time = Field(examples=["2026-04-01T00:00:00Z"])
    point: Id | None = None
    instrument: Id | None = None
    """With neither this nor `point`: every sample that this method has analysed."""


class ReprocessingOrder(ReprocessingChoice):
    """Which samples to analyse again, with which method version, and why."""

    reason: Reason = Field(examples=["CH2F2 added"])
    force: bool = False
    """Use a version that has never been active, although it has not passed validation."""


class Reach(Answer):
    """What a job can change in its period, and why not the rest. Each sample has one count."""

    time_share: float | None
    """Of the period's sampled time, the share that it can change."""
    mass_shares: dict[str, float]
    """The same for each gas's mass, as it was read: before spans, corrections and validity."""
    full: int
    """Samples that it can change, from their full scans."""
    compact: int
    """Samples that it can change, from their compact scans."""
    current: int
    """They have this version already."""
    vendor: int
    """The vendor's own results, which never had a scan."""
    earlier: int
    """From before the site kept compact scans, and not kept in full."""
    expired: int
    """Retention has dropped their scans."""
    missing: int
    """Their scans are on their way or were lost, or the site kept none at the time."""
    condensed_share: float
    """Of the sampled time, the share whose readings have been condensed. No count has those."""
    notes: list[str]
    """All this in words."""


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
    """Those of them that have a scan, full or compact."""
    reach: Reach | None = None
    """Taken when the job starts."""
    revised: int
    revised_compact: int = 0
    """Those of them that were fitted to a compact scan."""
    unchanged: int
    """They had this version already."""
    failed: int
    """They keep their old revision."""
    covered_share: float | None = Field(examples=[1.0])
    """Of the time that the period's samples stand for, the share that is so far known to be on this
    version.
    """
    notes: list[str]
