"""`fabtir instrument`: pause or resume an instrument, or have it take a background."""

import argparse
from functools import partial

from fabtir_cli.arguments.subcommands import Remote, add_command, identifier
from fabtir_cli.output.terminal import say

_COMMANDS = {
    "pause": ("stop measuring, and put the valves in their safe state", "pause"),
    "resume": ("measure again after a pause", "resume"),
    "background": (
        "take a background; with no valves, pause and let in zero gas first",
        "take a background",
    ),
}


def configure(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, (summary, effect) in _COMMANDS.items():
        command = add_command(commands, name, summary, partial(_send, name, effect))
        command.add_argument("instrument", type=identifier, help="its id in the site file")


def run(args: argparse.Namespace) -> None:
    args.command(args)


def _send(name: str, effect: str, remote: Remote, args: argparse.Namespace) -> None:
    accepted = remote.post(f"instruments/{args.instrument}/{name}")
    remote.show(
        accepted, lambda _: say(f"{args.instrument} will {effect} once the scan under way ends.")
    )
