"""Closing a period, and the figures that were filed for it."""

from datetime import datetime

from pydantic import Field

from fabtir.api.closed import Breakdown, ClosedPeriod
from fabtir.api.emissions import EmissionRow, Emissions
from fabtir.bodies import Answer, Question
from fabtir.messages.records import Reason
from fabtir.site.accounting import GapDays, GapRule, GwpSet, NonDetectRule


class ClosingOrder(Question):
    """Which period to file, and by which rules. A rule that is left out is the site's."""

    period: str = Field(max_length=100, examples=["2025"])
    """A year, quarter, month or day that is over: 2025, 2025-Q1, 2025-03 or 2025-03-14."""
    reason: Reason | None = None
    """Needed to amend a period that is closed already."""
    gwp_set: GwpSet | None = None
    gaps: GapRule | None = None
    max_gap_days: GapDays | None = None
    non_detects: NonDetectRule | None = None


class Filing(Answer):
    """A period's figures as they stood when it was closed. It never changes."""

    period: str = Field(examples=["2025"])
    number: int
    filed_at: datetime
    filed_by: str
    reason: str | None
    software_version: str
    emissions: Emissions
    """The fab's total by gas, with the rules and the notes."""
    breakdowns: dict[Breakdown, list[EmissionRow]]
    """The rows by month, stack, tool and point."""


class PeriodRecord(ClosedPeriod):
    """A closed period with all its filings, the first one first."""

    filings: list[Filing]
