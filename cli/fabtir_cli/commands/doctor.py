"""`fabtir doctor`: what is wrong with a site, and what to do about it."""

import argparse
import asyncio
import contextlib
import json
import logging
import os
from collections.abc import Iterator
from pathlib import Path

from fabtir.client import Client
from fabtir.errors import InputError
from fabtir.runtime.settings import Settings, load_settings
from fabtir.site import load_site
from fabtir_cli.arguments.remote import add_server_arguments, running_stack
from fabtir_cli.doctor import Diagnosis, files, gateway, servers
from fabtir_cli.embedded.state import DEMO_DIR, SITE_DIR, StackFile
from fabtir_cli.operations.credentials import INSTRUMENT_USER_PREFIX
from fabtir_cli.operations.target import settings_of
from fabtir_cli.output.terminal import say

_TIMEOUT_S = 20.0


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "site", type=Path, nargs="?", metavar="SITE.toml", help="also finds the stack that runs it"
    )
    parser.add_argument("--format", choices=("table", "json"), default="table")
    add_server_arguments(parser)
    parser.epilog = (
        "Beside a service, it uses that service's FABTIR_* variables. "
        "The status is 1 if there is a problem."
    )


def run(args: argparse.Namespace) -> int:
    logging.getLogger("fabtir").setLevel(logging.ERROR)  # the findings say what the warnings would
    findings = list(_examine(args))
    problems, warnings = (
        sum(finding.level == level for finding in findings) for level in ("problem", "warning")
    )
    if args.format == "json":
        print(json.dumps([finding._asdict() for finding in findings]))
    else:
        width = max(len(finding.subject) for finding in findings)
        for level, subject, text, fix in findings:
            say(f"{level if level == 'ok' else level.upper():7}  {subject:{width}}  {text}")
            if fix:
                say(f"{'':{width + 9}}  -> {fix}")
        print(f"\nProblems: {problems}. Warnings: {warnings}.")
    return 1 if problems else 0


def _examine(args: argparse.Namespace) -> Iterator[Diagnosis]:
    settings = load_settings()
    url, key = args.url or os.environ.get("FABTIR_URL"), args.key or os.environ.get("FABTIR_KEY")
    if args.data_dir or not (url or {"nats_url", "database_url"} & settings.model_fields_set):
        yield from _embedded(args.site, args.data_dir, key)
        return
    if args.site or "site" in settings.model_fields_set:
        yield from files.site_file(
            args.site or settings.site, with_methods=not _is_instrument(settings)
        )
    if "data_dir" in settings.model_fields_set and settings.data_dir.is_dir():
        yield from files.data_folder(settings.data_dir)
    if settings.admin_key and not url:  # beside a gateway
        host = "127.0.0.1" if settings.host == "0.0.0.0" else settings.host
        url = f"http://{host}:{settings.port or 8000}"
    yield from _live(settings, url, key, with_nats="nats_url" in settings.model_fields_set)


def _embedded(
    site_path: Path | None, data_dir: Path | None, key: str | None
) -> Iterator[Diagnosis]:
    if not (site_path or data_dir):
        known = [folder for folder in (SITE_DIR, DEMO_DIR) if StackFile.read(folder)]
        data_dir = next(
            (folder for folder in known if running_stack(folder)), next(iter(known), None)
        )
        site_path = None if data_dir else Path("site.toml")
        if site_path and not site_path.exists():
            raise InputError(
                "no site found here; give its site file, or --data-dir, or --url and --key"
            )
    if site_path and not data_dir:
        with contextlib.suppress(InputError, OSError):  # reported below
            site = load_site(site_path)
            data_dir = site.resolve(site.server.data_dir)
    state = StackFile.read(data_dir) if data_dir else None
    if site_path is None:
        if state is None:
            raise InputError(f"no stack has run on {data_dir}; check --data-dir")
        site_path = settings_of(state).site
    yield from files.site_file(site_path, with_methods=True)
    if data_dir and data_dir.is_dir():
        yield from files.data_folder(data_dir)
    if data_dir and state and state.supervisor.find():
        settings = settings_of(state)
        yield from files.buffers(data_dir, settings.scan_buffer_mb)
        yield from files.processes(state, data_dir, settings.site)
        yield from _live(settings, state.url, key, with_nats=True)
    elif data_dir:
        yield Diagnosis(
            "problem" if state else "warning",
            "stack",
            f"is not running on {data_dir}",
            "`fabtir up` starts it",
        )


def _live(
    settings: Settings, url: str | None, key: str | None, *, with_nats: bool
) -> Iterator[Diagnosis]:
    if settings.database_url:
        yield from asyncio.run(servers.postgres(settings))
    if with_nats:
        yield from asyncio.run(
            servers.nats_server(settings, with_streams=not _is_instrument(settings))
        )
    if url:
        key = key or (settings.admin_key.get_secret_value() if settings.admin_key else None)
        with Client(url, key, timeout_s=_TIMEOUT_S) as client:
            yield from gateway.examine(client)


def _is_instrument(settings: Settings) -> bool:
    return (settings.nats_user or "").startswith(INSTRUMENT_USER_PREFIX)
