"""`fabtir runs`: import, list and withdraw process runs, and show their emission factors."""

import argparse
from datetime import timedelta
from pathlib import Path
from typing import get_args
from zoneinfo import ZoneInfo

from pydantic_core import to_json

from fabtir.api.runs import GasFactors, RunFactors
from fabtir.client import Client
from fabtir.errors import InputError
from fabtir.formats.hints import DateOrder
from fabtir.text.times import When, in_zone
from fabtir_cli.arguments import totals
from fabtir_cli.arguments.subcommands import Remote, add_command
from fabtir_cli.output.terminal import print_table, say
from fabtir_cli.output.totals import interval, local, print_notes, rounded

_DEFAULT_RANGE = "the last 24 hours"


def configure(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    command = add_command(
        commands, "import", "store the runs of a CSV file: all of them, or none", _import
    )
    command.add_argument(
        "file", type=Path, help="with columns such as run,tool,start,end,recipe,CF4 (g),NF3 (sl)"
    )
    command.add_argument(
        "--replace", metavar="REASON", help="let runs replace stored ones that differ"
    )
    command.add_argument(
        "--decimal", choices=(".", ","), metavar=".|,", help="where the file leaves it open"
    )
    command.add_argument(
        "--date-order", type=str.lower, choices=get_args(DateOrder), help="likewise"
    )
    command.add_argument("--encoding", help="of a file that is not Unicode, such as cp932")

    listing = add_command(commands, "list", "the runs that start in a range", _list)
    factors = add_command(
        commands, "factors", "utilization, by-product factors and the fluorine balance", _factors
    )
    for command in (listing, factors):
        command.add_argument("--tool", action="extend", type=totals.names, help="only these tools")
        command.add_argument("--recipe", help="only this recipe's runs")
        totals.add_range_arguments(command, _DEFAULT_RANGE)
    factors.add_argument("--group-by", "--by", choices=("recipe", "run"), default="recipe")
    factors.add_argument(
        "--tail-s", type=float, help="how long after a run its gas still arrives; default: 0"
    )
    factors.add_argument(
        "--min-coverage", type=float, help="the share of a run that must be watched; default: 0.9"
    )
    factors.add_argument(
        "--feed-relative-uncertainty", type=float, help="one standard deviation; default: 0.01"
    )
    totals.add_rule_arguments(factors)

    command = add_command(commands, "withdraw", "take a run out of every total", _withdraw)
    command.add_argument("tool", help="its id in the site file")
    command.add_argument("id", help="the run's")
    command.add_argument("--reason", required=True, help="for the audit log")


def run(args: argparse.Namespace) -> None:
    args.command(args)


def _import(remote: Remote, args: argparse.Namespace) -> None:
    hints = {key: getattr(args, key) for key in ("decimal", "date_order", "encoding")}
    try:
        stored = remote.client.import_runs(args.file.read_bytes(), replace=args.replace, **hints)
    except InputError as error:
        raise InputError(f"{args.file}: {error}. Nothing was stored.") from None
    if remote.as_json:
        print(stored.model_dump_json())
        return
    print(f"{stored.added} added, {stored.unchanged} already stored, {stored.replaced} replaced.")
    if stored.ignored_columns:
        say(f"Ignored columns: {', '.join(stored.ignored_columns)}")


def _withdraw(remote: Remote, args: argparse.Namespace) -> None:
    remote.client.withdraw_run(args.tool, args.id, args.reason)
    remote.show({"withdrawn": args.id}, lambda _: say(f"Withdrew run {args.id} of {args.tool}."))


def _range(client: Client, args: argparse.Namespace) -> tuple[When, When, ZoneInfo]:
    site, (start, end) = client.site(), totals.range_from(args)
    zone = ZoneInfo(site.timezone)
    end = in_zone(end or site.now, zone)
    return start or end - timedelta(days=1), end, zone


def _print_none(start: When, end: When, zone: ZoneInfo) -> None:
    first, last = (local(in_zone(time, zone), zone) for time in (start, end))
    print(
        f"No run starts from {first} to {last} ({zone.key}); give another range with --period or --start."
    )


def _list(remote: Remote, args: argparse.Namespace) -> None:
    start, end, zone = _range(remote.client, args)
    runs = list(remote.client.runs(start, end, tool=args.tool, recipe=args.recipe))
    if remote.as_json:
        print(to_json(runs).decode())
    elif runs:
        feeds = (
            ", ".join(f"{gas} {1000 * kg:.4g}" for gas, kg in each.feed_kg.items()) for each in runs
        )
        rows = (
            (
                each.tool,
                each.id,
                local(each.start, zone),
                (each.end - each.start).total_seconds(),
                each.recipe,
                feed,
            )
            for each, feed in zip(runs, feeds, strict=True)
        )
        print_table(("tool", "run", f"start ({zone.key})", "seconds", "recipe", "feed, g"), rows)
    else:
        _print_none(start, end, zone)


def _factors(remote: Remote, args: argparse.Namespace) -> None:
    start, end, zone = _range(remote.client, args)
    keys = ("group_by", "tool", "recipe", "tail_s", "min_coverage", "feed_relative_uncertainty")
    answer = remote.client.run_factors(
        start, end, **{key: getattr(args, key) for key in keys}, **totals.rules_from(args)
    )
    if remote.as_json:
        print(answer.model_dump_json())
    elif answer.rows:
        print(f"Runs from {local(answer.start, zone)} to {local(answer.end, zone)} ({zone.key})")
        for row in answer.rows:
            _print_factors(row)
        print_notes(["± is two standard deviations.", *answer.notes], answer.recomputing)
    else:
        _print_none(start, end, zone)


def _print_factors(row: RunFactors) -> None:
    print()
    name, marks = (
        ", ".join(filter(None, (row.tool, row.recipe, row.run))),
        "".join(f"; {mark}" for mark in row.marks),
    )
    say(f"{name}: {row.runs_used} of {row.runs} runs used; coverage {row.coverage:.1%}{marks}")
    print_table(
        ("gas", "fed kg", "emitted kg", "±", "utilization", "±", "by-product", "±"),
        map(_figures, row.gases),
    )
    if row.fluorine_balance is not None:
        print(
            f"Fluorine balance: {row.fluorine_balance:.3f} ± {interval(row.sigma_fluorine_balance):g}"
        )


def _figures(gas: GasFactors) -> list[object]:
    return [
        *(gas.gas, rounded(gas.feed_kg) or None, rounded(gas.mass_kg), interval(gas.sigma_kg)),
        *(rounded(gas.utilization, 3), interval(gas.sigma_utilization)),
        *(rounded(gas.by_product_factor, 3), interval(gas.sigma_by_product_factor)),
    ]
