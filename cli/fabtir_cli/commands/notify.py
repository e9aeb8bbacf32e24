"""`fabtir notify`: send a test message on the channels that alarms go out by."""

import argparse
import asyncio
from datetime import UTC, datetime
from pathlib import Path

from fabtir.api import ChannelTest
from fabtir.site import load_site
from fabtir_cli.arguments.remote import add_server_arguments, connect
from fabtir_cli.arguments.subcommands import add_commands, identifier, show
from fabtir_cli.output.terminal import print_table


def configure(parser: argparse.ArgumentParser) -> None:
    summary = "have the gateway send a test message, and say what came of it"
    test = add_commands(parser).add_parser("test", help=summary, description=summary)
    test.add_argument(
        "channel", nargs="?", type=identifier, help="its id (default: all but the webhooks)"
    )
    test.add_argument(
        "--site", type=Path, help="send from here by this site file, with no running site"
    )
    test.add_argument(
        "--format", choices=("table", "json"), default="table", help="how to print it"
    )
    add_server_arguments(test)
    test.epilog = "The status is 1 if any message was not taken."


def run(args: argparse.Namespace) -> int:
    if args.site:
        outcomes = _send_from_here(args.site, args.channel)
    else:
        with connect(args) as client:
            outcomes = client.test_channels(args.channel)
    show(args, outcomes, _print)
    return 1 if any(outcome.error for outcome in outcomes) else 0


def _send_from_here(path: Path, channel: str | None) -> list[ChannelTest]:
    from fabtir_gateway.alarms.sending import send_tests  # only this way needs the gateway's code

    return asyncio.run(send_tests(load_site(path), channel, "the command line", datetime.now(UTC)))


def _print(outcomes: list[ChannelTest]) -> None:
    rows = [(each.channel, each.kind, each.recipient, each.error or "sent") for each in outcomes]
    print_table(("channel", "kind", "to", "outcome"), rows)
