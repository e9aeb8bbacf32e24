"""`fabtir keys`: create, list and revoke API keys."""

import argparse
import sys
from datetime import datetime
from typing import get_args
from urllib.parse import quote

from fabtir.api import CreatedKey, Key, Page
from fabtir.api.keys import Scope
from fabtir.client import Client
from fabtir_cli.arguments.remote import add_server_arguments, connect
from fabtir_cli.output.terminal import print_table

_ROUTE = "/api/v1/keys"


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(title="actions", metavar="ACTION", required=True)
    create = actions.add_parser("create", help="make a key, and print it this once")
    create.add_argument("name", help="who or what will use it; the audit log shows this")
    create.add_argument(
        "--scope",
        type=str.lower,
        choices=get_args(Scope),
        default="read",
        help="each includes those before it",
    )
    listing = actions.add_parser("list", help="show every key, but not its secret")
    revoke = actions.add_parser("revoke", help="stop a key from working")
    revoke.add_argument("id", help="as `fabtir keys list` shows it")
    for action, function in ((create, _create), (listing, _list), (revoke, _revoke)):
        add_server_arguments(action)
        action.set_defaults(action=function)


def run(args: argparse.Namespace) -> None:
    with connect(args) as client:
        args.action(client, args)


def _create(client: Client, args: argparse.Namespace) -> None:
    response = client.request("POST", _ROUTE, json={"name": args.name, "scope": args.scope})
    created = CreatedKey.model_validate_json(response.content)
    print(
        f"Created key {created.id} with scope {created.scope}. It cannot be shown again:",
        file=sys.stderr,
    )
    print(created.key)


def _list(client: Client, _: argparse.Namespace) -> None:
    response = client.request("GET", _ROUTE)
    rows = []
    for key in Page[Key].model_validate_json(response.content).items:
        created = _minute(key.created_at)
        revoked = _minute(key.revoked_at)
        rows.append((key.id, key.name, key.scope, created, key.created_by, revoked))
    print_table(("id", "name", "scope", "created", "by", "revoked"), rows)


def _minute(utc_time: datetime | None) -> str | None:
    return None if utc_time is None else f"{utc_time:%F %RZ}"


def _revoke(client: Client, args: argparse.Namespace) -> None:
    client.request("DELETE", f"{_ROUTE}/{quote(args.id, safe='')}")
    print(f"Revoked key {args.id}.")
