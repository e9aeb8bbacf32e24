"""The client's calls for quality checks, validity and the audit log."""

from collections.abc import Iterator
from typing import Any, Literal

from fabtir.api import (
    AuditRecord,
    Chart,
    Check,
    CheckDetail,
    InstrumentValidity,
    Page,
    QualityCheck,
    SeriesState,
    When,
)
from fabtir.client.connection import Connection, route
from fabtir.client.polling import poll


class QualityCalls(Connection):
    """Quality checks, validity and the audit log."""

    def checks(
        self,
        start: When | None = None,
        end: When | None = None,
        *,
        instrument: str | None = None,
        **filters: Any,
    ) -> Iterator[Check]:
        """The checks that have been asked for, the newest first."""
        return self._pages(
            Page[Check], "checks", start=start, end=end, instrument=instrument, **filters
        )

    def check(self, check_id: str) -> CheckDetail:
        """One check, with the results of the scans that have come so far."""
        return self._get(CheckDetail, route("checks/{}", check_id))

    def start_check(self, instrument: str, kind: QualityCheck, **options: Any) -> Check:
        """Queue a check, and return at once. `wait_for_check` gives its verdict."""
        return self._post(Check, "checks", instrument=instrument, kind=kind, **options)

    def wait_for_check(self, check_id: str) -> CheckDetail:
        """Wait until a check, or the recording of a reference, has a verdict.

        It outlasts a restart of the site: `UnavailableError` comes only after a minute with no
        answer. The check goes on if the caller stops waiting.
        """
        answers = poll(lambda: self.check(check_id))
        return next(check for check in answers if check.verdict != "pending")

    def enter_check(
        self,
        instrument: str,
        kind: QualityCheck,
        verdict: Literal["pass", "fail"],
        *,
        note: str,
        at: When | None = None,
        **options: Any,
    ) -> Check:
        """Enter the verdict of a check that was made outside fabtir, now or `at` a time."""
        return self._post(
            Check,
            "checks/outside",
            instrument=instrument,
            kind=kind,
            verdict=verdict,
            note=note,
            at=at,
            **options,
        )

    def check_schedule(self, *, instrument: str | None = None) -> list[SeriesState]:
        """How each check stands, and when it is due."""
        return self._get(Page[SeriesState], "checks/schedule", instrument=instrument).items

    def control_charts(
        self, instrument: str, start: When | None = None, end: When | None = None, **filters: Any
    ) -> list[Chart]:
        """Each judged figure over time, and whether it drifts.

        With no `start`, the charts begin 90 days before the last check.
        """
        return self._get(
            Page[Chart], "control-charts", instrument=instrument, start=start, end=end, **filters
        ).items

    def validity(self, *, instrument: str | None = None) -> list[InstrumentValidity]:
        """Each instrument's invalid and suspect periods. Any other time is valid."""
        return self._get(Page[InstrumentValidity], "validity", instrument=instrument).items

    def set_validity(
        self,
        instrument: str,
        state: Literal["valid", "suspect", "invalid"],
        start: When,
        end: When | None = None,
        *,
        reason: str,
    ) -> InstrumentValidity:
        """Invalidate, doubt or restore a period. With no `end`, it holds until further notice."""
        return self._post(
            InstrumentValidity,
            "validity",
            instrument=instrument,
            state=state,
            start=start,
            end=end,
            reason=reason,
        )

    def audit_log(
        self, start: When | None = None, end: When | None = None, **filters: Any
    ) -> Iterator[AuditRecord]:
        """Who or what changed what, the newest first."""
        return self._pages(Page[AuditRecord], "audit-log", start=start, end=end, **filters)
