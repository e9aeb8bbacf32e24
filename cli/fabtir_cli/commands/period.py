"""`fabtir period`: close a period, and see whether the closed ones are still as filed."""

import argparse
from collections.abc import Sequence

from fabtir.api import ClosedPeriod, Filing, MovedFigure, PeriodRecord
from fabtir.client import Client
from fabtir_cli.arguments import subcommands, totals
from fabtir_cli.arguments.subcommands import add_command, add_commands, show
from fabtir_cli.output.terminal import print_line, print_table
from fabtir_cli.output.totals import headline, local, print_notes, print_totals, rules_line

run = subcommands.run_subcommand

_PERIOD_HELP = "a year, quarter, month or day: 2025, 2025-Q1, 2025-03 or 2025-03-14"
_IN_TONNES = ("filed, fluorinated t CO2e", "now")
_IN_KG = ("filed kg", "now", "of it measured", "now")


def configure(parser: argparse.ArgumentParser) -> None:
    commands = add_commands(parser)
    close = add_command(commands, "close", "store a period's figures as filed", _close)
    close.add_argument("period", help=_PERIOD_HELP)
    close.add_argument("--reason", help="needed to amend a period that is closed already")
    totals.add_rule_arguments(close, with_gas=False)
    add_command(commands, "list", "the closed periods, as filed and now", _list)
    one = add_command(commands, "show", "a period's filings, and what has changed since", _show)
    one.add_argument("period", help=_PERIOD_HELP)


def _close(client: Client, args: argparse.Namespace) -> None:
    record = client.close_period(args.period, reason=args.reason, **totals.rules_from(args))
    show(args, record, _print_record)


def _list(client: Client, args: argparse.Namespace) -> None:
    show(args, client.periods(), _print_periods)


def _show(client: Client, args: argparse.Namespace) -> None:
    show(args, client.period(args.period), _print_record)


def _print_periods(periods: Sequence[ClosedPeriod]) -> None:
    if not periods:
        print("No period is closed.")
        return
    print("The fab's emissions, after abatement\n")
    print_table(
        ("period", "state", *_IN_TONNES, "GWPs", "filing", "by"),
        (
            (each.period, each.state, *_tonnes(each), each.gwp_set, each.filing, each.filed_by)
            for each in periods
        ),
    )
    for closed in periods:
        for cause in closed.causes:
            print_line(f"Cause for {closed.period}: {cause.text}")


def _print_record(record: PeriodRecord) -> None:
    print_line(record.summary)
    for cause in record.causes:
        print_line(f"Cause: {cause.text}")
    if record.moved:
        print("\nWhat has moved. Gases, months and stacks are after abatement.")
        header = ("by", "name", *_IN_TONNES, *_IN_KG)
        print_table(header, map(_moved_row, record.moved))
    for filing in reversed(record.filings):
        _print_filing(filing)


def _tonnes(figure: ClosedPeriod | MovedFigure) -> tuple[float, float]:
    return figure.filed_fluorinated_co2e_kg / 1000, figure.present_fluorinated_co2e_kg / 1000


def _moved_row(moved: MovedFigure) -> tuple[object, ...]:
    masses = moved.masses_kg() if moved.by == "gas" else [""] * len(_IN_KG)
    return moved.by.replace("_", " "), moved.name, *_tonnes(moved), *masses


def _print_filing(filing: Filing) -> None:
    emissions = filing.emissions
    when = local(filing.filed_at, emissions.zone)
    reason = f": {filing.reason}" if filing.reason else ""
    print()
    print_line(
        f"Filing {filing.number}, {when}, by {filing.filed_by} "
        f"with fabtir {filing.software_version}{reason}"
    )
    print(rules_line(emissions))
    print(f"{headline(emissions.total)}, after abatement\n")
    print_totals(emissions)
    print_notes(emissions.notes, recomputing=False)
