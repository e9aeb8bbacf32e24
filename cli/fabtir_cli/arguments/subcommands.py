"""What the commands that talk to the calibrator have in common."""

import argparse
import json
import re
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

from fabtir.client import Client
from fabtir.errors import UnavailableError
from fabtir.text.names import ID_PATTERN
from fabtir.text.times import in_zone
from fabtir_cli.arguments.remote import add_server_arguments, connect
from fabtir_cli.output.checks import Json, print_check

if TYPE_CHECKING:
    Commands = argparse._SubParsersAction[argparse.ArgumentParser]

TIME_HELP = "such as 2026-03-01T14:30, in the site's time zone, or 2026-03-01T06:30Z"

_POLL_S = 0.5
_PATIENCE_S = 60.0


class Remote:
    """The routes under /api/v1."""

    def __init__(self, client: Client, as_json: bool) -> None:
        self.client, self.as_json = client, as_json

    def get(self, path: str, **params: Any) -> Json:
        return self.call("GET", path, params=params)

    def post(self, path: str, **body: Any) -> Json:
        return self.call(
            "POST", path, json={key: value for key, value in body.items() if value is not None}
        )

    def call(self, method: str, path: str, **options: Any) -> Json:
        answer: Json = self.client.request(method, f"/api/v1/{path}", **options).json()
        return answer

    def pages(self, path: str, most: int | None = None, **params: Any) -> Iterator[Json]:
        cursor, left = None, most or sys.maxsize
        while left > 0:
            page = self.get(path, **params, cursor=cursor, limit=min(left, 500))
            yield from page["items"]
            cursor, left = page["next_cursor"], left - len(page["items"])
            if cursor is None:
                return

    def show(self, value: Any, readable: Callable[[Any], None]) -> None:
        if self.as_json:
            print(json.dumps(value))
        else:
            readable(value)

    def follow(self, check: Json) -> int:
        """Wait for a check's verdict and show it. The status is 0 only if it passed."""
        print(f"Waiting for {check['id']}; it goes on if you stop waiting.", file=sys.stderr)
        heard = time.monotonic()
        while check["verdict"] == "pending":
            time.sleep(_POLL_S)
            try:
                check, heard = self.get(f"checks/{check['id']}"), time.monotonic()
            except UnavailableError:
                if time.monotonic() - heard > _PATIENCE_S:
                    raise
        self.show(check, print_check)
        return int(check["verdict"] != "pass")


def add_command(
    commands: "Commands",
    name: str,
    summary: str,
    run: Callable[[Remote, argparse.Namespace], int | None],
) -> argparse.ArgumentParser:
    def connected(args: argparse.Namespace) -> int | None:
        with connect(args) as client:
            remote = Remote(client, args.format == "json")
            for key in (
                key for key in ("start", "end", "at") if getattr(args, key, None) is not None
            ):
                setattr(
                    args,
                    key,
                    in_zone(
                        getattr(args, key), ZoneInfo(remote.get("site")["timezone"])
                    ).isoformat(),
                )
            return run(remote, args)

    parser = commands.add_parser(name, help=summary, description=summary)
    parser.add_argument("--format", choices=("table", "json"), default="table")
    add_server_arguments(parser)
    parser.set_defaults(command=connected)
    return parser


def identifier(text: str) -> str:
    """An argument's type, for what goes into a route's path."""
    if not re.fullmatch(ID_PATTERN, text):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not an id: those have only letters, digits, '-' and '_'"
        )
    return text
