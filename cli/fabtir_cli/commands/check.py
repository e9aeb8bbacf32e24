"""`fabtir check`: run quality checks, and read their history, schedule and control charts."""

import argparse
from typing import get_args

from fabtir.api import Chart, Check, CheckDetail, QualityCheck, SeriesState
from fabtir.client import Client
from fabtir_cli.arguments.subcommands import (
    TIME_HELP,
    add_command,
    add_commands,
    first,
    follow_check,
    identifier,
    run_subcommand,
    show,
)
from fabtir_cli.output.checks import print_check, utc
from fabtir_cli.output.terminal import print_table

_KINDS = get_args(QualityCheck)


def configure(parser: argparse.ArgumentParser) -> None:
    commands = add_commands(parser)

    command = add_command(
        commands,
        "run",
        "run a check and wait for its verdict; the status is 1 unless it passes",
        _run,
    )
    _add_subject(command)
    command.add_argument(
        "--cylinder", help="the cylinder to use; default: the first of the right role"
    )
    command.add_argument("--cell", help="the cell to use; default: the first")
    command.add_argument(
        "--cycles",
        type=int,
        help="for spike: 1 gives 4 spiked scans and 4 unspiked, and 3 gives 12 of each",
    )
    command.add_argument("--no-wait", action="store_true", help="return once it is queued")

    command = add_command(
        commands, "enter", "enter the verdict of a check that was made outside fabtir", _enter
    )
    _add_subject(command)
    command.add_argument("verdict", choices=("pass", "fail"), help="how it came out")
    command.add_argument("--note", required=True, help="what was done and found")
    command.add_argument("--at", help=f"{TIME_HELP}; default: now")

    command = add_command(commands, "list", "the checks that have been made, newest first", _list)
    command.add_argument("instrument", nargs="?", help="only this instrument; default: all")
    command.add_argument("--kind", choices=(*_KINDS, "reference"), help="only this kind of check")
    command.add_argument(
        "--verdict",
        choices=("pending", "pass", "fail", "inconclusive", "overdue"),
        help="only checks with this verdict",
    )
    command.add_argument(
        "--limit", type=int, default=30, help="the most to list; default: 30; 0 for all"
    )

    command = add_command(commands, "show", "one check's figures, limits and scans", _show)
    command.add_argument("id", type=identifier, help="as `fabtir check list` shows it")

    command = add_command(
        commands, "schedule", "how each check stands, and when it is due", _schedule
    )
    command.add_argument("instrument", nargs="?", help="only this instrument; default: all")

    command = add_command(
        commands, "charts", "which figures are drifting, by their control charts", _charts
    )
    command.add_argument("instrument", help="its id in the site file")
    command.add_argument("--kind", choices=_KINDS, help="only this kind of check")
    command.add_argument("--start", help="where the baseline begins; default: 90 days back")


def run(args: argparse.Namespace) -> int | None:
    return run_subcommand(args)


def _add_subject(command: argparse.ArgumentParser) -> None:
    command.add_argument("instrument", help="its id in the site file")
    command.add_argument("kind", choices=_KINDS, help="which check")
    command.add_argument(
        "--point", help="the point, for response, leak and spike; default: the first"
    )


def _run(client: Client, args: argparse.Namespace) -> int:
    queued = client.start_check(
        args.instrument,
        args.kind,
        point=args.point,
        cylinder=args.cylinder,
        cell=args.cell,
        cycles=args.cycles,
    )
    return follow_check(client, args, queued)


def _enter(client: Client, args: argparse.Namespace) -> None:
    check = client.enter_check(
        args.instrument, args.kind, args.verdict, note=args.note, at=args.at, point=args.point
    )
    show(args, check, print_check)


def _list(client: Client, args: argparse.Namespace) -> None:
    checks = first(
        args.limit, client.checks, instrument=args.instrument, kind=args.kind, verdict=args.verdict
    )
    show(args, checks, _print_checks)


def _print_checks(checks: list[Check]) -> None:
    rows = []
    for check in checks:
        time = utc(check.end or check.requested_at)
        rows.append((check.id, time, check.instrument, check.series, check.verdict, check.summary))
    print_table(("id", "time (UTC)", "instrument", "check", "verdict", "summary"), rows)


def _show(client: Client, args: argparse.Namespace) -> None:
    show(args, client.check(args.id), _print_with_scans)


def _print_with_scans(check: CheckDetail) -> None:
    print_check(check)
    if not check.scans:
        return
    print(f"\n{len(check.scans)} of {check.scans_expected} scans, in ppm")
    gases = list(check.scans[0].ppm)
    rows = []
    for scan in check.scans:
        levels_ppm = [scan.ppm.get(gas) for gas in gases]
        rows.append((scan.step, scan.scan_id, utc(scan.start), *levels_ppm, " ".join(scan.flags)))
    print_table(("step", "scan", "start (UTC)", *gases, "flags"), rows)


def _schedule(client: Client, args: argparse.Namespace) -> None:
    show(args, client.check_schedule(instrument=args.instrument), _print_schedule)


def _print_schedule(states: list[SeriesState]) -> None:
    header = ("instrument", "check", "state", "last (UTC)", "due (UTC)", "overdue from (UTC)")
    rows = []
    for state in states:
        times = (utc(state.checked_at), utc(state.due_at), utc(state.overdue_at))
        rows.append((state.instrument, state.series, state.verdict, *times))
    print_table(header, rows)


def _charts(client: Client, args: argparse.Namespace) -> None:
    show(args, client.control_charts(args.instrument, args.start, kind=args.kind), _print_charts)


def _print_charts(charts: list[Chart]) -> None:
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
    print_table(header, map(_chart_row, charts))


def _chart_row(chart: Chart) -> tuple[object, ...]:
    last = chart.points[-1]
    return (
        chart.series,
        chart.figure,
        chart.gas,
        chart.unit,
        len(chart.points),
        last.value,
        chart.centre,
        last.average,
        _chart_state(chart),
        utc(chart.limit_expected_at),
    )


def _chart_state(chart: Chart) -> str:
    if chart.points[-1].passed is False:
        return "FAILED"
    if chart.centre is None:
        return "no baseline yet"
    return "DRIFTING" if chart.drifting else "in control"
