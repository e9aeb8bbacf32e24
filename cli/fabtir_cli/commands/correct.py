"""`fabtir correct`: mend the past, on purpose and on the record."""

import argparse
import functools
import sys
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fabtir.api import CorrectionEffect
from fabtir.client import Client
from fabtir.config.tomlfile import validate
from fabtir.errors import InputError
from fabtir.flow import FlowConditions, StatedFlow
from fabtir.formats.flow_table import MAX_BYTES
from fabtir_cli.arguments.subcommands import (
    TIME_HELP,
    add_command,
    add_commands,
    first,
    identifier,
    run_subcommand,
    show,
)
from fabtir_cli.output.corrections import print_corrections, print_effect

if TYPE_CHECKING:
    from fabtir_cli.arguments.subcommands import Commands

_LONG = timedelta(days=31)  # more than this may keep the caller waiting
_FIGURES = ("slm", "scfm", "actual_m3_per_h")
_TABLE_OPTIONS = ("decimal", "date_order", "encoding")


def configure(parser: argparse.ArgumentParser) -> None:
    commands = add_commands(parser)

    _add_flow_arguments(_add_kind(commands, "flow", "give the flow that a point really had"))

    command = _add_kind(commands, "scale", "multiply concentrations, as for a wrong path")
    command.add_argument(
        "--factor", type=float, required=True, help="the true concentration over the present one"
    )
    command.add_argument("--gas", help="only this gas; default: every gas")

    _add_kind(commands, "withdraw", "take out readings that should never have come")
    _add_kind(commands, "idle", "say that nothing ran, so that gaps count as zero")

    command = add_command(commands, "list", "the corrections, newest first", _list)
    command.add_argument("--point", type=identifier, help="only this point; default: all")
    command.add_argument("--start", help=TIME_HELP)
    command.add_argument("--end", help="the end, which is not included")
    command.add_argument(
        "--limit", type=int, default=50, help="the most to list; default: 50; 0 for all"
    )

    command = add_command(commands, "undo", "take a correction out of force", _undo)
    command.add_argument("id", type=int, help="as `fabtir correct list` shows it")
    _add_reason(command)

    command = add_command(commands, "retake", "read a withdrawal's files or rows again", _retake)
    command.add_argument(
        "id", type=int, help="the withdrawal's id, as `fabtir correct list` shows it"
    )
    command.add_argument("--reason", required=True, help="why, for the audit log")


def run(args: argparse.Namespace) -> int | None:
    return run_subcommand(args)


def _add_kind(commands: "Commands", kind: str, summary: str) -> argparse.ArgumentParser:
    command = add_command(commands, kind, summary, _correct)
    command.set_defaults(kind=kind)
    command.add_argument("--point", type=identifier, required=True, help="its id in the site file")
    command.add_argument("--start", required=True, help=TIME_HELP)
    command.add_argument("--end", required=True, help="the end, which is not included")
    _add_reason(command)
    return command


def _add_reason(command: argparse.ArgumentParser) -> None:
    command.add_argument("--reason", required=True, help="why, for the audit log")
    command.add_argument("--dry-run", action="store_true", help="only print the effect")


def _add_flow_arguments(command: argparse.ArgumentParser) -> None:
    figure = command.add_mutually_exclusive_group(required=True)
    figure.add_argument("--slm", type=float, help="standard litres a minute")
    figure.add_argument("--scfm", type=float, help="standard cubic feet a minute")
    figure.add_argument(
        "--actual-m3-per-h",
        type=float,
        help="cubic metres an hour; needs the duct's temperature and pressure",
    )
    figure.add_argument("--table", type=Path, help="a CSV file of times and measured flows")

    add = command.add_argument_group("conditions", "A table's own columns go first.").add_argument
    add("--basis", choices=("wet", "dry"), help="dry if the flow leaves out water; default: wet")
    add(
        "--standard-temperature-k",
        type=float,
        help="the flow's standard; default: 273.15; for scfm, 293.15",
    )
    add("--standard-pressure-kpa", type=float, help="the flow's standard; default: 101.325")
    add("--duct-temperature-k", type=float, help="for actual m3/h")
    add("--duct-pressure-kpa", type=float, help="for actual m3/h; absolute")
    add("--relative-uncertainty", type=float, help="one standard deviation; default: 0.05")

    add = command.add_argument_group("table", "Only where the file leaves it open.").add_argument
    add("--decimal", choices=(".", ","), help="the decimal mark, where --table leaves it open")
    add(
        "--date-order",
        choices=("dmy", "mdy", "ymd"),
        help="the order of day, month and year, where --table leaves it open",
    )
    add("--encoding", help="the code page of text that is not Unicode, such as cp1251")


def _correct(client: Client, args: argparse.Namespace) -> None:
    place = (args.point, args.start, args.end)
    options = _given(args, "reason", "dry_run", "factor", "gas")
    conditions = _given(args, *FlowConditions.model_fields)
    if figure := _given(args, *_FIGURES):
        options["flow"] = validate(StatedFlow, figure | conditions, "the flow")
    if datetime.fromisoformat(args.end) - datetime.fromisoformat(args.start) > _LONG:
        print("Summing the range again. A year of readings takes minutes.", file=sys.stderr)
    if getattr(args, "table", None):
        options |= conditions | _given(args, *_TABLE_OPTIONS)
        effect = client.correct_flows(_read(args.table), *place, **options)
    else:
        effect = client.correct(args.kind, *place, **options)
    _show(client, args, effect)


def _undo(client: Client, args: argparse.Namespace) -> None:
    _show(client, args, client.undo_correction(args.id, reason=args.reason, dry_run=args.dry_run))


def _retake(client: Client, args: argparse.Namespace) -> None:
    done = (
        "Its files or rows are being read again, if they are still there, with today's site file."
    )
    show(args, client.retake(args.id, reason=args.reason), lambda _: print(done))


def _list(client: Client, args: argparse.Namespace) -> None:
    found = first(args.limit, client.corrections, **_given(args, "point", "start", "end"))
    zone = client.site().zone
    show(args, found, functools.partial(print_corrections, zone=zone))


def _show(client: Client, args: argparse.Namespace, effect: CorrectionEffect) -> None:
    zone = client.site().zone
    show(args, effect, functools.partial(print_effect, zone=zone))


def _given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    values = {name: getattr(args, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(MAX_BYTES + 1)  # enough for the gateway to refuse a larger one
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
