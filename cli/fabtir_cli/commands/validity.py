"""`fabtir validity`: which data counts, overruling that, and the audit log."""

import argparse

from fabtir.api import AuditRecord, InstrumentValidity
from fabtir.client import Client
from fabtir_cli.arguments.subcommands import (
    TIME_HELP,
    add_command,
    add_commands,
    first,
    run_subcommand,
    show,
)
from fabtir_cli.output.checks import utc
from fabtir_cli.output.terminal import print_table

# Each subcommand that rules on a period, the state that it gives, and its help.
_RULINGS = (
    ("invalidate", "invalid", "take a period out of the measured totals"),
    ("suspect", "suspect", "mark a period as doubtful; it still counts"),
    ("restore", "valid", "make a period valid again, whatever had marked it"),
)


def configure(parser: argparse.ArgumentParser) -> None:
    commands = add_commands(parser)

    command = add_command(commands, "list", "the periods that are invalid or suspect", _list)
    command.add_argument("instrument", nargs="?", help="only this instrument; default: all")

    for name, state, summary in _RULINGS:
        command = add_command(commands, name, summary, _rule)
        command.set_defaults(state=state)
        command.add_argument("instrument", help="its id in the site file")
        command.add_argument("--start", required=True, help=TIME_HELP)
        command.add_argument("--end", help="exclusive; default: until further notice")
        command.add_argument("--reason", required=True, help="why, for the audit log")

    command = add_command(commands, "log", "the audit log, newest first", _log)
    command.add_argument("--actor", help="a key's name, or schedule, calibrator or 'site file'")
    command.add_argument("--action", help="such as check.fail or validity.restore")
    command.add_argument("--target", help="an instrument, a method or a reference")
    command.add_argument("--start", help=TIME_HELP)
    command.add_argument("--end", help="the end, which is not included")
    command.add_argument(
        "--limit", type=int, default=50, help="the most to list; default: 50; 0 for all"
    )


def run(args: argparse.Namespace) -> int | None:
    return run_subcommand(args)


def _list(client: Client, args: argparse.Namespace) -> None:
    show(args, client.validity(instrument=args.instrument), _print_periods)


def _rule(client: Client, args: argparse.Namespace) -> None:
    validity = client.set_validity(
        args.instrument, args.state, args.start, args.end, reason=args.reason
    )
    show(args, validity, lambda _: _print_periods([validity]))


def _print_periods(validities: list[InstrumentValidity]) -> None:
    rows = []
    for validity in validities:
        for period in validity.periods:
            end = utc(period.end) or "now"
            rows.append((validity.instrument, period.state, utc(period.start), end, period.reason))
    if rows:
        print_table(("instrument", "state", "from (UTC)", "to (UTC)", "reason"), rows)
    else:
        print("No period is invalid or suspect.")


def _log(client: Client, args: argparse.Namespace) -> None:
    records = first(
        args.limit,
        client.audit_log,
        start=args.start,
        end=args.end,
        actor=args.actor,
        action=args.action,
        target=args.target,
    )
    show(args, records, _print_log)


def _print_log(records: list[AuditRecord]) -> None:
    rows = (
        (record.number, utc(record.at), record.actor, record.action, record.target, record.detail)
        for record in records
    )
    print_table(("entry", "time (UTC)", "actor", "action", "target", "detail"), rows)
