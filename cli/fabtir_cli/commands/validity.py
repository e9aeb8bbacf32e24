"""`fabtir validity`: which data counts, overruling that, and the audit log."""

import argparse

from fabtir_cli.arguments.subcommands import TIME_HELP, Remote, add_command
from fabtir_cli.output.checks import Json, utc
from fabtir_cli.output.terminal import print_table

_RULINGS = {
    "invalidate": ("invalid", "take a period out of the measured totals"),
    "suspect": ("suspect", "mark a period as doubtful; it still counts"),
    "restore": ("valid", "make a period valid again, whatever had marked it"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    command = add_command(commands, "list", "the periods that are invalid or suspect", _list)
    command.add_argument("instrument", nargs="?", help="default: all")

    for name, (state, summary) in _RULINGS.items():
        command = add_command(commands, name, summary, _rule)
        command.set_defaults(state=state)
        command.add_argument("instrument", help="its id in the site file")
        command.add_argument("--start", required=True, help=TIME_HELP)
        command.add_argument("--end", help="exclusive; default: until further notice")
        command.add_argument("--reason", required=True, help="for the audit log")

    command = add_command(commands, "log", "the audit log, newest first", _log)
    command.add_argument("--actor", help="a key's name, or schedule, calibrator or 'site file'")
    command.add_argument("--action", help="such as check.fail or validity.restore")
    command.add_argument("--target", help="an instrument, a method or a reference")
    command.add_argument("--start", help=TIME_HELP)
    command.add_argument("--end", help="exclusive")
    command.add_argument("--limit", type=int, default=50, help="default: 50; 0 for all")


def run(args: argparse.Namespace) -> int | None:
    status: int | None = args.command(args)
    return status


def _list(remote: Remote, args: argparse.Namespace) -> None:
    remote.show(remote.get("validity", instrument=args.instrument)["items"], _print_periods)


def _rule(remote: Remote, args: argparse.Namespace) -> None:
    ruling = {key: getattr(args, key) for key in ("instrument", "state", "start", "end", "reason")}
    remote.show(remote.post("validity", **ruling), lambda answer: _print_periods([answer]))


def _print_periods(instruments: list[Json]) -> None:
    rows = [
        (
            one["instrument"],
            period["state"],
            utc(period["start"]),
            utc(period["end"]) or "now",
            period["reason"],
        )
        for one in instruments
        for period in one["periods"]
    ]
    if rows:
        print_table(("instrument", "state", "from (UTC)", "to (UTC)", "reason"), rows)
    else:
        print("No period is invalid or suspect.")


def _log(remote: Remote, args: argparse.Namespace) -> None:
    def table(entries: list[Json]) -> None:
        rows = (
            (e["number"], utc(e["at"]), e["actor"], e["action"], e["target"], e["detail"])
            for e in entries
        )
        print_table(("entry", "time (UTC)", "actor", "action", "target", "detail"), rows)

    filters = {key: getattr(args, key) for key in ("actor", "action", "target", "start", "end")}
    remote.show(list(remote.pages("audit-log", args.limit, **filters)), table)
