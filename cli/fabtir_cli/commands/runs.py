"""`fabtir runs`: import, list and withdraw process runs, and show their emission factors."""

import argparse
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple, get_args

from pydantic_core import to_json

from fabtir.api import GasFactors, RunFactors, StoredRun
from fabtir.client import Client
from fabtir.errors import InputError
from fabtir.formats.hints import DateOrder
from fabtir.text.times import in_zone
from fabtir.text.zones import Zone
from fabtir_cli.arguments import totals
from fabtir_cli.arguments.subcommands import add_command, add_commands, run_subcommand, show
from fabtir_cli.output.terminal import print_line, print_table
from fabtir_cli.output.totals import interval, local, print_notes, rounded

_DEFAULT_RANGE = "the last 24 hours"


class _Range(NamedTuple):
    """The range that was asked for, and the site's zone to show it in."""

    start: datetime
    end: datetime
    zone: Zone


def configure(parser: argparse.ArgumentParser) -> None:
    commands = add_commands(parser)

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
        "--decimal",
        choices=(".", ","),
        metavar=".|,",
        help="the decimal mark, where the file leaves it open",
    )
    command.add_argument(
        "--date-order",
        type=str.lower,
        choices=get_args(DateOrder),
        help="the order of day, month and year, where the file leaves it open",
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
    factors.add_argument(
        "--group-by",
        "--by",
        choices=("recipe", "run"),
        default="recipe",
        help="what each row is of",
    )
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
    command.add_argument("id", help="the run's id")
    command.add_argument("--reason", required=True, help="why, for the audit log")


def run(args: argparse.Namespace) -> int | None:
    return run_subcommand(args)


def _import(client: Client, args: argparse.Namespace) -> None:
    try:
        stored = client.import_runs(
            args.file.read_bytes(),
            replace=args.replace,
            decimal=args.decimal,
            date_order=args.date_order,
            encoding=args.encoding,
        )
    except InputError as error:
        raise InputError(f"{args.file}: {error}. Nothing was stored.") from None
    if args.format == "json":
        print(stored.model_dump_json())
        return
    print(f"{stored.added} added, {stored.unchanged} already stored, {stored.replaced} replaced.")
    if stored.ignored_columns:
        print_line(f"Ignored columns: {', '.join(stored.ignored_columns)}")


def _withdraw(client: Client, args: argparse.Namespace) -> None:
    client.withdraw_run(args.tool, args.id, args.reason)
    show(
        args,
        {"withdrawn": args.id},
        lambda _: print_line(f"Withdrew run {args.id} of {args.tool}."),
    )


def _range(client: Client, args: argparse.Namespace) -> _Range:
    site = client.site()
    zone = site.zone
    given_start, given_end = totals.range_from(args)
    end = in_zone(given_end or site.now, zone)
    start = in_zone(given_start or end - timedelta(days=1), zone)
    return _Range(start, end, zone)


def _print_none(start: datetime, end: datetime, zone: Zone) -> None:
    print(
        f"No run starts from {local(start, zone)} to {local(end, zone)} ({zone.key}); "
        "give another range with --period or --start."
    )


def _list(client: Client, args: argparse.Namespace) -> None:
    start, end, zone = _range(client, args)
    runs = list(client.runs(start, end, tool=args.tool, recipe=args.recipe))
    if args.format == "json":
        print(to_json(runs).decode())
    elif runs:
        header = ("tool", "run", f"start ({zone.key})", "seconds", "recipe", "feed, g")
        print_table(header, (_run_row(stored, zone) for stored in runs))
    else:
        _print_none(start, end, zone)


def _run_row(stored: StoredRun, zone: Zone) -> tuple[object, ...]:
    duration_s = (stored.end - stored.start).total_seconds()
    feed_g = ", ".join(f"{gas} {1000 * mass_kg:.4g}" for gas, mass_kg in stored.feed_kg.items())
    return stored.tool, stored.id, local(stored.start, zone), duration_s, stored.recipe, feed_g


def _factors(client: Client, args: argparse.Namespace) -> None:
    start, end, zone = _range(client, args)
    factors = client.run_factors(
        start,
        end,
        group_by=args.group_by,
        tool=args.tool,
        recipe=args.recipe,
        tail_s=args.tail_s,
        min_coverage=args.min_coverage,
        feed_relative_uncertainty=args.feed_relative_uncertainty,
        **totals.rules_from(args),
    )
    if args.format == "json":
        print(factors.model_dump_json())
    elif factors.rows:
        times = f"from {local(factors.start, zone)} to {local(factors.end, zone)} ({zone.key})"
        print(f"Runs {times}, before abatement")
        for row in factors.rows:
            _print_factors(row)
        print_notes(["± is two standard deviations.", *factors.notes], factors.recomputing)
    else:
        _print_none(start, end, zone)


def _print_factors(row: RunFactors) -> None:
    name = ", ".join(part for part in (row.tool, row.recipe, row.run) if part)
    marks = "".join(f"; {mark}" for mark in row.marks)
    print()
    print_line(
        f"{name}: {row.runs_used} of {row.runs} runs used; coverage {row.coverage:.1%}{marks}"
    )
    header = ("gas", "fed kg", "emitted kg", "±", "utilization", "±", "by-product", "±")
    print_table(header, map(_gas_row, row.gases))
    if row.fluorine_balance is not None:
        half_width = interval(row.sigma_fluorine_balance)
        print(f"Fluorine balance: {row.fluorine_balance:.3f} ± {half_width:g}")


def _gas_row(factors: GasFactors) -> tuple[object, ...]:
    return (
        factors.gas,
        rounded(factors.feed_kg) or None,  # a dash for a gas that was not fed
        rounded(factors.mass_kg),
        interval(factors.sigma_kg),
        rounded(factors.utilization, 3),
        interval(factors.sigma_utilization),
        rounded(factors.by_product_factor, 3),
        interval(factors.sigma_by_product_factor),
    )
