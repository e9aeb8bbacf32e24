"""Prints quality checks, their figures, and an audit's findings."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

from fabtir_cli.output.terminal import print_table, say

Json = dict[str, Any]


VERDICTS = {True: "pass", False: "FAIL", None: ""}


def utc(text: str | None) -> str | None:
    return text and f"{datetime.fromisoformat(text).astimezone(UTC):%Y-%m-%d %H:%M:%S}"


def print_check(check: Json) -> None:
    simulated = " (simulated)" if check["simulated"] else ""
    say(
        f"{check['id']}: {check['series']} on {check['instrument']}{simulated}: {check['verdict'].upper()}"
    )
    say(check["summary"])
    if check["figures"]:
        print()
        print_figures(check["figures"])


def print_figures(figures: Iterable[Json]) -> None:
    keys = ("name", "gas", "value", "unit", "low", "high")
    print_table(
        ("figure", *keys[1:], "verdict"),
        ([*map(f.get, keys), VERDICTS[f["passed"]]] for f in figures),
    )


def print_findings(findings: Iterable[Json]) -> None:
    rows = ((f["gas"], f["rule"], VERDICTS[f["passed"]] or "note", f["detail"]) for f in findings)
    print_table(("gas", "rule", "verdict", "detail"), rows)


def failed(findings: Iterable[Json]) -> list[Json]:
    return [finding for finding in findings if finding["passed"] is False]
