"""`fabtir instrument`: pause or resume an instrument, or have it take a background."""

import argparse

from fabtir.api import Accepted
from fabtir.client import Client
from fabtir_cli.arguments.subcommands import (
    add_command,
    add_commands,
    identifier,
    run_subcommand,
    show,
)
from fabtir_cli.output.terminal import print_line


def configure(parser: argparse.ArgumentParser) -> None:
    commands = add_commands(parser)
    for name, summary, send in (
        ("pause", "stop measuring, and put the valves in their safe state", _pause),
        ("resume", "measure again after a pause", _resume),
        (
            "background",
            "take a background; with no valves, pause and let in zero gas first",
            _take_background,
        ),
    ):
        command = add_command(commands, name, summary, send)
        command.add_argument("instrument", type=identifier, help="its id in the site file")


def run(args: argparse.Namespace) -> int | None:
    return run_subcommand(args)


def _pause(client: Client, args: argparse.Namespace) -> None:
    _show(args, client.pause(args.instrument), "pause")


def _resume(client: Client, args: argparse.Namespace) -> None:
    _show(args, client.resume(args.instrument), "resume")


def _take_background(client: Client, args: argparse.Namespace) -> None:
    _show(args, client.take_background(args.instrument), "take a background")


def _show(args: argparse.Namespace, accepted: Accepted, effect: str) -> None:
    promise = f"{args.instrument} will {effect} once the scan under way ends."
    show(args, accepted, lambda _: print_line(promise))
