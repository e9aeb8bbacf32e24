"""How a command finds a running site."""

import argparse
import os
from pathlib import Path

from fabtir.client import Client
from fabtir.client.trust import Trust, pinned
from fabtir.errors import InputError
from fabtir.runtime.settings import Settings, load_settings
from fabtir_cli.embedded.state import DEMO_DIR, SITE_DIR, StackFile


def add_server_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `connect` reads."""
    group = parser.add_argument_group(
        "server",
        f"With none of these, the stack that runs on ./{SITE_DIR} or ./{DEMO_DIR} is used.",
    )
    group.add_argument("--url", help="the gateway's address (or FABTIR_URL)")
    group.add_argument("--key", help="an API key (or FABTIR_KEY)")
    group.add_argument(
        "--ca-file", type=Path, help="the private authority of --url's TLS (or FABTIR_CA_FILE)"
    )
    group.add_argument(
        "--data-dir", type=Path, help="the folder of an embedded stack, which knows both"
    )


def connect(args: argparse.Namespace) -> Client:
    """A client for the first of: `--url`, `--data-dir`, FABTIR_URL, a stack in this folder, and a
    gateway whose variables this command has, as in its container.

    An embedded stack's or that gateway's own admin key is used unless another is given.
    """
    key = args.key or os.environ.get("FABTIR_KEY")
    url = args.url
    if not url and not args.data_dir:
        url = os.environ.get("FABTIR_URL")
    if url:
        return Client(url, key, trust=given_trust(args, url))
    stack = running_stack(args.data_dir)
    if stack:
        key = key or stack.environment["FABTIR_ADMIN_KEY"]
        return Client(stack.url, key, trust=own_trust(stack))
    settings = load_settings()
    if args.data_dir or not settings.admin_key:
        raise InputError(
            "no running site found here; start `fabtir up SITE.toml` or `fabtir demo` in this "
            "folder, or give --url and --key, or --data-dir"
        )
    url = url_beside(settings)
    return Client(url, key or settings.admin_key.get_secret_value(), trust=given_trust(args, url))


def url_beside(settings: Settings) -> str:
    """The address, from its own machine, of the gateway that has these settings."""
    host = "127.0.0.1" if settings.host == "0.0.0.0" else settings.host
    scheme = "https" if settings.tls_files else "http"
    return f"{scheme}://{host}:{settings.port or 8000}"


def given_trust(args: argparse.Namespace, url: str) -> Trust:
    """The authority that the flag or the environment names.

    For a gateway that runs beside the command, as in its container, it is its own certificate.
    """
    given: Trust = args.ca_file or os.environ.get("FABTIR_CA_FILE")
    own = os.environ.get("FABTIR_TLS_CERT_FILE")
    hosts = ("127.0.0.1", "localhost", os.environ.get("FABTIR_HOST"))
    if own and not given and url.startswith(tuple(f"https://{host}:" for host in hosts)):
        return pinned(Path(own))
    return given


def own_trust(stack: StackFile) -> Trust:
    """The certificate that an embedded stack serves, if it does."""
    cert_file = stack.environment.get("FABTIR_TLS_CERT_FILE")
    return pinned(Path(cert_file)) if cert_file else None


def running_stack(data_dir: Path | None) -> StackFile | None:
    """The embedded stack that runs on a folder, or with none given, on a default one."""
    folders = [data_dir] if data_dir else [SITE_DIR, DEMO_DIR]
    for folder in folders:
        stack = StackFile.read(folder)
        if stack and stack.supervisor.find():
            return stack
    return None
