"""The flags of the commands that sum over a range: the range, and the accounting rules."""

import argparse
from typing import TypedDict, get_args

from fabtir.site.accounting import GapRule, GwpSet, NonDetectRule
from fabtir.text.names import split_names
from fabtir.text.times import When, ends_of


class RuleOptions(TypedDict):
    """The rules as keywords of a client's call. One that is `None` is the site's."""

    gas: list[str] | None
    gwp_set: GwpSet | None
    gaps: GapRule | None
    max_gap_days: float | None
    non_detects: NonDetectRule | None


def add_range_arguments(parser: argparse.ArgumentParser, default: str = "the year to date") -> None:
    """Add the flags that `range_from` reads. `default` is only for the help."""
    group = parser.add_argument_group(
        "range", f"Times without a zone are the site's. The default is {default}."
    )
    group.add_argument(
        "--period", help="a year, quarter, month or day: 2026, 2026-Q1, 2026-03 or 2026-03-14"
    )
    group.add_argument("--start", help="such as 2026-03-01, 2026-03-01T14:30 or 2026-03-01T06:30Z")
    group.add_argument(
        "--end", help="exclusive: --end 2026-04-01 stops with the end of March; default: now"
    )


def range_from(args: argparse.Namespace) -> tuple[When | None, When | None]:
    """The start and the end that were given. One that was left out is `None`."""
    return ends_of(args.period, args.start, args.end)


def add_rule_arguments(parser: argparse.ArgumentParser, with_gas: bool = True) -> None:
    """Add the flags that `rules_from` reads."""
    group = parser.add_argument_group("rules", "One that is left out is the site's.")
    parser.set_defaults(gas=None)
    if with_gas:
        group.add_argument("--gas", action="extend", type=names, help="only these gases")
    group.add_argument(
        "--gwp-set",
        type=str.upper,
        choices=get_args(GwpSet),
        help="the IPCC report whose global warming potentials are used",
    )
    group.add_argument(
        "--gaps", type=_rule, choices=get_args(GapRule), help="how unwatched time is estimated"
    )
    group.add_argument(
        "--max-gap-days", type=float, metavar="DAYS", help="the longest gap that is estimated"
    )
    group.add_argument(
        "--non-detects",
        type=_rule,
        choices=get_args(NonDetectRule),
        help="what a reading under its detection limit counts as",
    )


def rules_from(args: argparse.Namespace) -> RuleOptions:
    """The accounting rules that were given."""
    return RuleOptions(
        gas=args.gas,
        gwp_set=args.gwp_set,
        gaps=args.gaps,
        max_gap_days=args.max_gap_days,
        non_detects=args.non_detects,
    )


def names(text: str) -> list[str]:
    """An argument's type: names separated by commas."""
    return split_names(text)


def _rule(text: str) -> str:
    """An argument's type: a rule's name, which may be written as `Half-Limit`."""
    return text.lower().replace("-", "_")
