"""Quality checks: asking for one, and reading their history, schedule and control charts."""

from typing import ClassVar, Literal

from pydantic import AwareDatetime, Field

from fabtir.bodies import Page, Question, Time
from fabtir.messages.base import Part, Request
from fabtir.messages.records import Paging, Reason, Value
from fabtir.site.quality import QualityCheck
from fabtir.text.names import Id, Name, Text

CheckKind = (
    QualityCheck | Literal["reference"]
)  # recording a reference runs like a check, but judges no data
Verdict = Literal["pending", "pass", "fail", "inconclusive", "overdue"]


class Figure(Part):
    """One number that a check found, with the limits that held then. One with no limits is only reported."""

    name: Name
    gas: Name | None = None
    value: float
    unit: Name = ""
    low: float | None = None
    high: float | None = None
    passed: bool | None = None

    @property
    def label(self) -> str:
        return f"{self.name}:{self.gas}" if self.gas else self.name


class Check(Part):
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
    scans_expected: int
    scans: tuple[CheckScan, ...]


class CheckOrder(Question):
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
    KIND: ClassVar[str] = "rpc.check-start"

    order: CheckOrder
    actor: Name


class OutsideCheck(Question):
    """A check that was made by hand or by a vendor's software."""

    instrument: Id
    kind: QualityCheck
    point: Id | None = None
    verdict: Literal["pass", "fail"]
    at: Time | None = Field(default=None, description="Now if left out")
    note: Reason


class EnterCheck(Request[Value[Check]]):
    KIND: ClassVar[str] = "rpc.check-enter"

    check: OutsideCheck
    actor: Name


class GetCheck(Request[Value[CheckDetail]]):
    KIND: ClassVar[str] = "rpc.check"

    id: Id


class CheckQuery(Paging):
    instrument: Id | None = None
    kind: CheckKind | None = None
    verdict: Verdict | None = None
    start: Time | None = None
    end: Time | None = None


class ListChecks(Request[Value[Page[Check]]]):
    KIND: ClassVar[str] = "rpc.checks"

    query: CheckQuery


class SeriesState(Part):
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
    KIND: ClassVar[str] = "rpc.check-schedule"

    instrument: Id | None = None


class ChartPoint(Part):
    check_id: Id
    at: AwareDatetime
    value: float
    low: float | None  # the tolerance at the time
    high: float | None
    passed: bool | None
    average: float | None = Field(
        default=None, description="Exponentially weighted; None within the baseline"
    )
    drifting: bool = False


class Chart(Part):
    """One figure over time. The control limits apply to `average`, and are None until the baseline is complete."""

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
    instrument: Id
    kind: QualityCheck | None = None
    start: Time | None = Field(
        default=None, description="90 days before the last check if left out"
    )
    end: Time | None = None


class GetCharts(Request[Value[Page[Chart]]]):
    KIND: ClassVar[str] = "rpc.control-charts"

    query: ChartQuery
