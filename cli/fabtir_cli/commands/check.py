"""`fabtir check`: run quality checks, and read their history, schedule and control charts."""

import argparse

from fabtir_cli.arguments.subcommands import TIME_HELP, Remote, add_command, identifier
from fabtir_cli.output.checks import Json, print_check, utc
from fabtir_cli.output.terminal import print_table

_KINDS = ("cts", "zero", "spectrometer", "response", "leak", "spike", "span")


def configure(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    command = add_command(
        commands,
        "run",
        "run a check and wait for its verdict; the status is 1 unless it passes",
        _run,
    )
    _add_subject(command)
    command.add_argument("--cylinder", help="default: the first of the right role")
    command.add_argument("--cell", help="default: the first")
    command.add_argument("--cycles", type=int, help="for spike: 1 gives 4 + 4, and 3 gives 12 + 12")
    command.add_argument("--no-wait", action="store_true", help="return once it is queued")

    command = add_command(
        commands, "enter", "enter the verdict of a check that was made outside fabtir", _enter
    )
    _add_subject(command)
    command.add_argument("verdict", choices=("pass", "fail"))
    command.add_argument("--note", required=True, help="what was done and found")
    command.add_argument("--at", help=f"{TIME_HELP}; default: now")

    command = add_command(commands, "list", "the checks that have been made, newest first", _list)
    command.add_argument("instrument", nargs="?", help="default: all")
    command.add_argument("--kind", choices=(*_KINDS, "reference"))
    command.add_argument(
        "--verdict", choices=("pending", "pass", "fail", "inconclusive", "overdue")
    )
    command.add_argument("--limit", type=int, default=30, help="default: 30; 0 for all")

    command = add_command(commands, "show", "one check's figures, limits and scans", _show)
    command.add_argument("id", type=identifier, help="as `fabtir check list` shows it")

    command = add_command(
        commands, "schedule", "how each check stands, and when it is due", _schedule
    )
    command.add_argument("instrument", nargs="?", help="default: all")

    command = add_command(
        commands, "charts", "which figures are drifting, by their control charts", _charts
    )
    command.add_argument("instrument", help="its id in the site file")
    command.add_argument("--kind", choices=_KINDS)
    command.add_argument("--start", help="where the baseline begins; default: 90 days back")


def run(args: argparse.Namespace) -> int | None:
    status: int | None = args.command(args)
    return status


def _add_subject(command: argparse.ArgumentParser) -> None:
    command.add_argument("instrument", help="its id in the site file")
    command.add_argument("kind", choices=_KINDS)
    command.add_argument("--point", help="for response, leak and spike; default: the first")


def _run(remote: Remote, args: argparse.Namespace) -> int:
    keys = ("instrument", "kind", "point", "cylinder", "cell", "cycles")
    check = remote.post("checks", **{key: getattr(args, key) for key in keys})
    if not args.no_wait:
        return remote.follow(check)
    remote.show(check, print_check)
    return 0


def _enter(remote: Remote, args: argparse.Namespace) -> None:
    keys = ("instrument", "kind", "point", "verdict", "note", "at")
    remote.show(
        remote.post("checks/outside", **{key: getattr(args, key) for key in keys}), print_check
    )


def _list(remote: Remote, args: argparse.Namespace) -> None:
    def table(checks: list[Json]) -> None:
        rows = (
            (
                c["id"],
                utc(c["end"] or c["requested_at"]),
                c["instrument"],
                c["series"],
                c["verdict"],
                c["summary"],
            )
            for c in checks
        )
        print_table(("id", "time (UTC)", "instrument", "check", "verdict", "summary"), rows)

    found = remote.pages(
        "checks", args.limit, instrument=args.instrument, kind=args.kind, verdict=args.verdict
    )
    remote.show(list(found), table)


def _show(remote: Remote, args: argparse.Namespace) -> None:
    def page(check: Json) -> None:
        print_check(check)
        if scans := check["scans"]:
            print(f"\n{len(scans)} of {check['scans_expected']} scans, in ppm")
            gases = list(scans[0]["ppm"])
            rows = (
                (
                    s["step"],
                    s["scan_id"],
                    utc(s["start"]),
                    *map(s["ppm"].get, gases),
                    " ".join(s["flags"]),
                )
                for s in scans
            )
            print_table(("step", "scan", "start (UTC)", *gases, "flags"), rows)

    remote.show(remote.get(f"checks/{args.id}"), page)


def _schedule(remote: Remote, args: argparse.Namespace) -> None:
    def table(states: list[Json]) -> None:
        times = ("checked_at", "due_at", "overdue_at")
        rows = (
            (s["instrument"], s["series"], s["verdict"], *(utc(s[key]) for key in times))
            for s in states
        )
        print_table(
            ("instrument", "check", "state", "last (UTC)", "due (UTC)", "overdue from (UTC)"), rows
        )

    remote.show(remote.get("checks/schedule", instrument=args.instrument)["items"], table)


def _charts(remote: Remote, args: argparse.Namespace) -> None:
    def row(chart: Json) -> list[object]:
        last = chart["points"][-1]
        state = (
            "no baseline yet"
            if chart["centre"] is None
            else "DRIFTING"
            if chart["drifting"]
            else "in control"
        )
        what = [chart[key] for key in ("series", "figure", "gas", "unit")]
        numbers = [len(chart["points"]), last["value"], chart["centre"], last["average"]]
        return [
            *what,
            *numbers,
            "FAILED" if last["passed"] is False else state,
            utc(chart["limit_expected_at"]),
        ]

    header = (
        "check",
        "figure",
        "gas",
        "unit",
        "checks",
        "last",
        "centre",
        "average",
        "state",
        "would fail on (UTC)",
    )
    charts = remote.get(
        "control-charts", instrument=args.instrument, kind=args.kind, start=args.start
    )["items"]
    remote.show(charts, lambda found: print_table(header, map(row, found)))
