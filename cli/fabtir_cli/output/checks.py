"""Prints quality checks, their figures, and an audit's findings."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import TypeVar

from fabtir.api import Check, Figure, Finding
from fabtir_cli.output.terminal import print_line, print_table
from fabtir_cli.output.totals import local

_Judged = TypeVar("_Judged", Figure, Finding)

_FIGURE_VERDICTS = {True: "pass", False: "FAIL", None: ""}
FINDING_VERDICTS = {True: "pass", False: "FAIL", None: "note"}


def utc(time: datetime | None) -> str | None:
    """A time as a table shows it, in UTC."""
    return local(time, UTC)


def print_check(check: Check) -> None:
    """Print a check's verdict and summary, and its figures if it has any."""
    simulated = " (simulated)" if check.simulated else ""
    print_line(
        f"{check.id}: {check.series} on {check.instrument}{simulated}: {check.verdict.upper()}"
    )
    print_line(check.summary)
    if check.figures:
        print()
        print_figures(check.figures)


def print_figures(figures: Iterable[Figure]) -> None:
    rows = []
    for figure in figures:
        limits = (figure.low, figure.high)
        verdict = _FIGURE_VERDICTS[figure.passed]
        rows.append((figure.name, figure.gas, figure.value, figure.unit, *limits, verdict))
    print_table(("figure", "gas", "value", "unit", "low", "high", "verdict"), rows)


def print_findings(findings: Iterable[Finding]) -> None:
    rows = (
        (finding.gas, finding.rule, FINDING_VERDICTS[finding.passed], finding.detail)
        for finding in findings
    )
    print_table(("gas", "rule", "verdict", "detail"), rows)


def failed(judged: Iterable[_Judged]) -> list[_Judged]:
    """The figures or findings that failed. One that is only reported has not."""
    return [item for item in judged if item.passed is False]
