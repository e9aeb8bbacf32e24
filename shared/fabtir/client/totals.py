"""The client's calls for totals, process runs and reports."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal

from fabtir.api import (
    AbatementPerformance,
    ClosedPeriod,
    Emissions,
    Factors,
    Page,
    PeriodRecord,
    ReportFormat,
    Run,
    RunsStored,
    StackTest,
    StoredRun,
    When,
    Worksheet,
)
from fabtir.client.connection import PREFIX, Connection, Names, parse
from fabtir.text.times import period_name


class TotalsCalls(Connection):
    """Totals, process runs and reports."""

    def emissions(
        self,
        start: When | None = None,
        end: When | None = None,
        *,
        group_by: Names = "gas",
        **options: Any,
    ) -> Emissions:
        """Emission totals.

        Like the other calls that sum a range, it takes the year to date unless told otherwise.
        """
        times = self._range(start, end)
        return self._get(Emissions, "emissions", group_by=group_by, **times, **options)

    def abatement(
        self, start: When | None = None, end: When | None = None, **options: Any
    ) -> AbatementPerformance:
        """Each abatement unit's destruction or removal efficiency, and its uptime."""
        return self._get(AbatementPerformance, "abatement", **self._range(start, end), **options)

    def close_period(self, period: str, *, reason: str | None = None, **rules: Any) -> PeriodRecord:
        """File the figures of a period, such as "2025". Closing it again needs a `reason`."""
        return self._post(PeriodRecord, "periods", period=str(period), reason=reason, **rules)

    def periods(self) -> list[ClosedPeriod]:
        """The closed periods, each with its filed and present figures."""
        return self._get(Page[ClosedPeriod], "periods").items

    def period(self, period: str) -> PeriodRecord:
        """A closed period's filings, and what has moved its figures since the latest."""
        return self._get(PeriodRecord, f"periods/{period_name(str(period))}")

    def runs(
        self, start: When | None = None, end: When | None = None, **filters: Any
    ) -> Iterator[StoredRun]:
        """The process runs that start in a range."""
        return self._pages(Page[StoredRun], "runs", start=start, end=end, **filters)

    def add_runs(
        self, runs: Iterable[Run | Mapping[str, Any]], *, replace: str | None = None
    ) -> RunsStored:
        """Store process runs: all of them, or none. It is safe to repeat.

        `replace` is the reason why they may replace stored runs.
        """
        body = {"runs": [self._encoded(dict(run)) for run in runs]}
        response = self.request("POST", f"{PREFIX}/runs", params={"replace": replace}, json=body)
        return parse(RunsStored, response)

    def import_runs(self, csv: bytes, *, replace: str | None = None, **hints: Any) -> RunsStored:
        """Store process runs as `add_runs` does, from the content of a CSV file."""
        return self._upload(RunsStored, "runs/import", csv, replace=replace, **hints)

    def withdraw_run(self, tool: str, run_id: str, reason: str) -> None:
        """Take a process run out of every total."""
        params = {"tool": tool, "id": run_id, "reason": reason}
        self.request("DELETE", f"{PREFIX}/runs", params=params)

    def run_factors(
        self,
        start: When | None = None,
        end: When | None = None,
        *,
        group_by: Literal["recipe", "run"] = "recipe",
        **options: Any,
    ) -> Factors:
        """Utilization, by-product factors and the fluorine balance."""
        times = self._range(start, end)
        return self._get(Factors, "runs/factors", group_by=group_by, **times, **options)

    def report(
        self,
        start: When | None = None,
        end: When | None = None,
        *,
        format: ReportFormat = "html",
        **options: Any,
    ) -> bytes:
        """The emissions and QA report, as the content of a file."""
        params = self._encoded(self._range(start, end) | options | {"format": format})
        return self.request("GET", f"{PREFIX}/report", params=params).content

    def stack_test(self, test: StackTest | Mapping[str, Any]) -> Worksheet:
        """The Subpart I worksheet's figures."""
        body = self._encoded(dict(test))
        return parse(Worksheet, self.request("POST", f"{PREFIX}/stack-test", json=body))

    def stack_test_report(
        self, test: StackTest | Mapping[str, Any], *, format: ReportFormat = "html"
    ) -> bytes:
        """The Subpart I worksheet, as the content of a file."""
        body = self._encoded(dict(test))
        params = {"format": format}
        return self.request("POST", f"{PREFIX}/stack-test", params=params, json=body).content
