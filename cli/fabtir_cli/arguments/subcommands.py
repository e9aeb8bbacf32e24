"""What the commands that have subcommands for a running site share."""

import argparse
import json
import re
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from pydantic_core import to_jsonable_python

from fabtir.api import Check
from fabtir.client import Client
from fabtir.client.connection import PAGE_SIZE
from fabtir.text.names import ID_PATTERN
from fabtir.text.times import in_zone
from fabtir_cli.arguments.remote import add_server_arguments, connect
from fabtir_cli.output.checks import print_check

if TYPE_CHECKING:
    # argparse's class is generic only for type checkers.
    Commands: TypeAlias = argparse._SubParsersAction[argparse.ArgumentParser]

_Answer = TypeVar("_Answer")

TIME_HELP = "such as 2026-03-01T14:30, in the site's time zone, or 2026-03-01T06:30Z"


def add_commands(parser: argparse.ArgumentParser) -> "Commands":
    """Give a command its list of subcommands, one of which must be chosen."""
    return parser.add_subparsers(title="commands", metavar="COMMAND", required=True)


def add_command(
    commands: "Commands",
    name: str,
    summary: str,
    run: Callable[[Client, argparse.Namespace], int | None],
) -> argparse.ArgumentParser:
    """Add a subcommand that takes `--format` and the server's flags, and is run with a client."""

    def connected(args: argparse.Namespace) -> int | None:
        with connect(args) as client:
            _resolve_times(client, args)
            return run(client, args)

    parser = commands.add_parser(name, help=summary, description=summary)
    parser.add_argument(
        "--format", choices=("table", "json"), default="table", help="how to print it"
    )
    add_server_arguments(parser)
    parser.set_defaults(command=connected)
    return parser


def run_subcommand(args: argparse.Namespace) -> int | None:
    """Run the one that was chosen from those that `add_command` added."""
    status: int | None = args.command(args)
    return status


def _resolve_times(client: Client, args: argparse.Namespace) -> None:
    """Give each time its offset from UTC. An empty one is refused, not taken as left out."""
    for key in ("start", "end", "at"):
        given = getattr(args, key, None)
        if given is not None:
            zone = client.site().zone
            setattr(args, key, in_zone(given, zone).isoformat())


def identifier(text: str) -> str:
    """An argument's type, for what goes into a route's path."""
    if not re.fullmatch(ID_PATTERN, text):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not an id: those have only letters, digits, '-' and '_'"
        )
    return text


def first(limit: int, listing: Callable[..., Iterator[_Answer]], **filters: Any) -> list[_Answer]:
    """As many of a client's listing as `--limit` asks for, where 0 asks for all."""
    if limit == 0:
        return list(listing(**filters))
    items = listing(limit=min(limit, PAGE_SIZE), **filters)
    return [item for _, item in zip(range(limit), items, strict=False)]


def show(args: argparse.Namespace, answer: _Answer, readable: Callable[[_Answer], None]) -> None:
    """Print an answer as JSON or with `readable`, as `--format` says."""
    if args.format == "json":
        print(json.dumps(to_jsonable_python(answer)))
    else:
        readable(answer)


def follow_check(client: Client, args: argparse.Namespace, queued: Check) -> int:
    """Show a check's verdict, and return 0 only if it passed. `--no-wait` shows it as queued."""
    if args.no_wait:
        show(args, queued, print_check)
        return 0
    print(f"Waiting for {queued.id}; it goes on if you stop waiting.", file=sys.stderr)
    check = client.wait_for_check(queued.id)
    show(args, check, print_check)
    return 0 if check.verdict == "pass" else 1
