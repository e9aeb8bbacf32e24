"""Quality checks: asking for one, and reading their history, schedule and control charts."""

from typing import ClassVar, Literal

from pydantic import AwareDatetime, Field

from fabtir.bodies import Page, Question, Time
from fabtir.messages.base import Part, Request
from fabtir.messages.records import Paging, Reason, Value
from fabtir.site.quality import QualityCheck
from fabtir.text.names import Id, Name, Text

# Recording a reference runs like a check, but judges no data.
CheckKind = QualityCheck | Literal["reference"]
Verdict = Literal["pending", "pass", "fail", "inconclusive", "overdue"]


class Figure(Part):
    """One number that a check or a validation found, with the limits that held then.

    One with no limits is only reported, and its `passed` is None.
    """

    name: Name
    gas: Name | None = None
    value: float
    unit: Name = ""
    low: float | None = None
    high: float | None = None
    passed: bool | None = None

    @property
    def label(self) -> str:
        """The name with the gas, if any, such as `recovery:CF4`."""
        return f"{self.name}:{self.gas}" if self.gas else self.name


class Check(Part):
    """One quality check of an instrument, with its verdict and figures.

    Its verdict is `pending` until its scans have been judged.
    """

    id: Id
    instrument: Id
    kind: CheckKind
    series: Name = Field(
        description="What it tests, such as `leak:etch-1`. Only a pass of the same ends a failure"
    )
    verdict: Verdict
    summary: Text
    actor: Name
    requested_at: AwareDatetime
    start: AwareDatetime | None = Field(default=None, description="By the scans' own times")
    end: AwareDatetime | None = None
    method_version: Id | None = None
    simulated: bool = False
    figures: tuple[Figure, ...] = ()
    reference_id: Id | None = Field(default=None, description="The reference that a recording made")


class CheckScan(Part):
    """One scan of a check: its place in the check's steps, and what it read."""

    step: Name
    index: int
    scan_id: Id
    start: AwareDatetime
    end: AwareDatetime
    pressure_kpa: float | None
    ppm: dict[Name, float]
    diagnostics: dict[Name, float]
    flags: tuple[Name, ...]


class CheckDetail(Check):
    """A check, with those of its scans that have come so far."""

    scans_expected: int
    scans: tuple[CheckScan, ...]


class CheckOrder(Question):
    """An order to run a quality check on an instrument, after any that are waiting."""

    instrument: Id
    kind: QualityCheck
    point: Id | None = Field(
        default=None, description="For response, leak and spike; the first point if left out"
    )
    cylinder: Id | None = Field(
        default=None, description="The first one of the right role if left out"
    )
    cell: Id | None = Field(default=None, description="The instrument's first cell if left out")
    cycles: int | None = Field(
        default=None, ge=1, le=40, description="For spike: 1 gives 4 + 4, and 3 gives 12 + 12"
    )


class StartCheck(Request[Value[Check]]):
    """Queue a check. The reply comes at once, while the check is still pending."""

    KIND: ClassVar[str] = "rpc.check-start"

    order: CheckOrder
    actor: Name


class OutsideCheck(Question):
    """The verdict of a check that was made by other means, such as a vendor's software.

    It counts for the schedule and for validity as one of fabtir's own does.
    """

    instrument: Id
    kind: QualityCheck
    point: Id | None = None
    verdict: Literal["pass", "fail"]
    at: Time | None = Field(default=None, description="Now if left out")
    note: Reason


class EnterCheck(Request[Value[Check]]):
    """Store the verdict of a check that was made by other means."""

    KIND: ClassVar[str] = "rpc.check-enter"

    check: OutsideCheck
    actor: Name


class GetCheck(Request[Value[CheckDetail]]):
    """Read one check, with its scans."""

    KIND: ClassVar[str] = "rpc.check"

    id: Id


class CheckQuery(Paging):
    """Which checks to list, newest first.

    A check's time is its end, or that of its request if it has none. `end` is exclusive.
    """

    instrument: Id | None = None
    kind: CheckKind | None = None
    verdict: Verdict | None = None
    start: Time | None = None
    end: Time | None = None


class ListChecks(Request[Value[Page[Check]]]):
    """List past and pending checks."""

    KIND: ClassVar[str] = "rpc.checks"

    query: CheckQuery


class SeriesState(Part):
    """Where one series of checks stands: its last verdict, and when the next is due.

    A series is what a check tests, such as `cts` or `leak:etch-1`.
    """

    instrument: Id
    series: Name
    kind: QualityCheck
    verdict: Literal["pass", "fail", "overdue"] | None = Field(
        description="None before the first verdict"
    )
    check_id: Id | None
    checked_at: AwareDatetime | None
    due_at: AwareDatetime | None = Field(description="None if it is not run on a schedule")
    overdue_at: AwareDatetime | None


class GetSchedule(Request[Value[Page[SeriesState]]]):
    """Read where each series stands, for one instrument or for all."""

    KIND: ClassVar[str] = "rpc.check-schedule"

    instrument: Id | None = None


class ChartPoint(Part):
    """One check's value on a control chart."""

    check_id: Id
    at: AwareDatetime
    value: float
    low: float | None  # with `high`, the tolerance at the time
    high: float | None
    passed: bool | None
    average: float | None = Field(
        default=None, description="Exponentially weighted; None within the baseline"
    )
    drifting: bool = False


class Chart(Part):
    """A control chart: one figure of one series over time, and whether it is drifting.

    The control limits apply to each point's `average`, and are None until the baseline is complete.
    """

    instrument: Id
    series: Name
    figure: Name
    gas: Name | None
    unit: Name
    points: tuple[ChartPoint, ...]
    centre: float | None = None
    control_low: float | None = None
    control_high: float | None = None
    drifting: bool = False
    limit_expected_at: AwareDatetime | None = Field(
        default=None, description="When the drift would fail the check"
    )


class ChartQuery(Question):
    """Which of an instrument's checks to chart. The first passes in the range are the baseline."""

    instrument: Id
    kind: QualityCheck | None = None
    start: Time | None = Field(
        default=None, description="90 days before the last check if left out"
    )
    end: Time | None = None


class GetCharts(Request[Value[Page[Chart]]]):
    """Read an instrument's control charts."""

    KIND: ClassVar[str] = "rpc.control-charts"

    query: ChartQuery
