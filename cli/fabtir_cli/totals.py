"""What the commands that sum over a range have in common: its flags, the rules' flags, and how answers print."""

import argparse
from collections.abc import Iterable
from datetime import datetime
from typing import Any, get_args
from zoneinfo import ZoneInfo

from fabtir.errors import InputError
from fabtir.site.accounting import GapRule, GwpSet, NonDetectRule
from fabtir.times import When, period
from fabtir_cli.quality import say


def add_range_arguments(parser: argparse.ArgumentParser, default: str = "the year to date") -> None:
    group = parser.add_argument_group("range", f"Times without a zone are the site's. The default is {default}.")
    group.add_argument("--period", help="a year, quarter, month or day: 2026, 2026-Q1, 2026-03 or 2026-03-14")
    group.add_argument("--start", help="such as 2026-03-01, 2026-03-01T14:30 or 2026-03-01T06:30Z")
    group.add_argument("--end", help="exclusive: --end 2026-04-01 stops with the end of March; default: now")


def range_from(args: argparse.Namespace) -> tuple[When | None, When | None]:
    if args.period is None:
        return args.start, args.end
    if args.start or args.end:
        raise InputError("give either --period, or --start and --end")
    return period(args.period)


def add_rule_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("rules", "One that is left out is the site's.")
    group.add_argument("--gas", action="extend", type=names, help="only these gases")
    group.add_argument("--gwp-set", type=str.upper, choices=get_args(GwpSet))
    group.add_argument("--gaps", type=_rule, choices=get_args(GapRule), help="how unwatched time is estimated")
    group.add_argument("--non-detects", type=_rule, choices=get_args(NonDetectRule))


def rules_from(args: argparse.Namespace) -> dict[str, Any]:
    return {key: getattr(args, key) for key in ("gas", "gwp_set", "gaps", "non_detects")}


def names(text: str) -> list[str]:
    """An argument's type: names separated by commas."""
    return [name.strip() for name in text.split(",") if name.strip()]


def _rule(text: str) -> str:
    return text.lower().replace("-", "_")


def local(time: datetime | None, zone: ZoneInfo) -> str | None:
    return None if time is None else f"{time.astimezone(zone):%Y-%m-%d %H:%M:%S}"


def rounded(value: float | None, digits: int = 4) -> float | None:
    return None if value is None else float(f"{value:.{digits}g}")


def interval(sigma: float | None, scale: float = 1) -> float | None:
    """Two standard deviations."""
    return None if sigma is None else rounded(2 * sigma * scale, 2)


def print_notes(notes: Iterable[str], recomputing: bool) -> None:
    print()
    for note in notes:
        say(note)
    if recomputing:
        print("A change of validity or calibration is still being applied; ask again.")
