"""How a command finds a running site."""

import argparse
import os
from pathlib import Path

from fabtir.client import Client
from fabtir.errors import InputError
from fabtir_cli.embedded.state import DEMO_DIR, SITE_DIR, StackFile


def add_server_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "server",
        f"With none of these, the stack that runs on ./{SITE_DIR} or ./{DEMO_DIR} is used.",
    )
    group.add_argument("--url", help="the gateway's address (or FABTIR_URL)")
    group.add_argument("--key", help="an API key (or FABTIR_KEY)")
    group.add_argument(
        "--data-dir", type=Path, help="the folder of an embedded stack, which knows both"
    )


def connect(args: argparse.Namespace) -> Client:
    key = args.key or os.environ.get("FABTIR_KEY")
    url = args.url or (None if args.data_dir else os.environ.get("FABTIR_URL"))
    if url:
        return Client(url, key)
    state = running_stack(args.data_dir)
    if state is None:
        raise InputError(
            "no running site found here; start `fabtir up SITE.toml` or `fabtir demo` in this folder, "
            "or give --url and --key, or --data-dir"
        )
    return Client(state.url, key or state.environment["FABTIR_ADMIN_KEY"])


def running_stack(data_dir: Path | None) -> StackFile | None:
    states = (
        StackFile.read(folder) for folder in ([data_dir] if data_dir else [SITE_DIR, DEMO_DIR])
    )
    return next((state for state in states if state and state.supervisor.find()), None)
