"""`fabtir doctor`: what is wrong with a site, and what to do about it."""

import argparse
import asyncio
import contextlib
import json
import logging
import os
import shutil
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from fabtir.client import Client
from fabtir.client.trust import Trust
from fabtir.errors import InputError
from fabtir.runtime.settings import Settings, load_settings
from fabtir.site import load_site
from fabtir_cli.arguments.remote import (
    add_server_arguments,
    given_trust,
    own_trust,
    running_stack,
    url_beside,
)
from fabtir_cli.doctor import Diagnosis, files, gateway, servers
from fabtir_cli.embedded.state import DEMO_DIR, SITE_DIR, StackFile
from fabtir_cli.operations.credentials import INSTRUMENT_USER_PREFIX
from fabtir_cli.operations.target import settings_of
from fabtir_cli.output.terminal import print_line

_TIMEOUT_S = 20.0  # a gateway that takes longer is itself a finding
_LEVEL_WIDTH = len("PROBLEM")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "site", type=Path, nargs="?", metavar="SITE.toml", help="also finds the stack that runs it"
    )
    parser.add_argument(
        "--format", choices=("table", "json"), default="table", help="how to print it"
    )
    add_server_arguments(parser)
    parser.epilog = (
        "Beside a service, it uses that service's FABTIR_* variables. "
        "The status is 1 if there is a problem."
    )


def run(args: argparse.Namespace) -> int:
    logging.getLogger("fabtir").setLevel(logging.ERROR)  # the findings say what the warnings would
    findings = list(_examine(args))
    if args.format == "json":
        print(json.dumps([finding._asdict() for finding in findings]))
    else:
        _print(findings)
    return 1 if _count(findings, "problem") else 0


def _count(findings: list[Diagnosis], level: str) -> int:
    return sum(finding.level == level for finding in findings)


def _print(findings: list[Diagnosis]) -> None:
    """Print a line for each finding, with its fix below its text."""
    subject_width = max(len(finding.subject) for finding in findings)
    for finding in findings:
        level = "ok" if finding.level == "ok" else finding.level.upper()
        label = f"{level:{_LEVEL_WIDTH}}  {finding.subject:{subject_width}}"
        print_line(f"{label}  {finding.text}")
        if finding.fix:
            print_line(f"{'':{len(label)}}  -> {finding.fix}")
    print(f"\nProblems: {_count(findings, 'problem')}. Warnings: {_count(findings, 'warning')}.")


def _examine(args: argparse.Namespace) -> Iterator[Diagnosis]:
    """Examine what the flags and the environment point to; with no server named, a stack here."""
    settings = load_settings()
    given = settings.model_fields_set
    url = args.url or os.environ.get("FABTIR_URL")
    key = args.key or os.environ.get("FABTIR_KEY")
    names_a_server = url or "nats_url" in given or "database_url" in given
    if args.data_dir or not names_a_server:
        yield from _embedded(args.site, args.data_dir, key)
        return
    if args.site or "site" in given:
        site_path = args.site or settings.site
        yield from files.site_file(site_path, with_methods=not _is_instrument(settings))
    if "data_dir" in given and settings.data_dir.is_dir():
        yield from files.data_folder(settings.data_dir)
    if settings.admin_key and not url:
        url = url_beside(settings)
    if settings.tls_files:
        yield files.certificate(*settings.tls_files)
    trust = partial(given_trust, args, url or "")
    yield from _live(settings, url, key, trust, with_nats="nats_url" in given)


def _embedded(
    site_path: Path | None, data_dir: Path | None, key: str | None
) -> Iterator[Diagnosis]:
    """Examine an embedded stack. Its site file and its folder each lead to the other."""
    if not site_path and not data_dir:
        data_dir = _default_folder()
        if data_dir is None:
            site_path = _default_site_file()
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
    if data_dir:
        yield from _stack(data_dir, state, key)


def _default_folder() -> Path | None:
    """Of the default folders, the one with a running stack, or else one where a stack has run."""
    used = [folder for folder in (SITE_DIR, DEMO_DIR) if StackFile.read(folder)]
    for folder in used:
        if running_stack(folder):
            return folder
    return used[0] if used else None


def _default_site_file() -> Path:
    path = Path("site.toml")
    if not path.exists():
        raise InputError(
            "no site found here; give its site file, or --data-dir, or --url and --key"
        )
    return path


def _stack(data_dir: Path, state: StackFile | None, key: str | None) -> Iterator[Diagnosis]:
    """Examine a data folder and its stack. `state` is None if none has ever run there."""
    if data_dir.is_dir():
        yield from files.data_folder(data_dir)
    if state is None or not state.supervisor.find():
        text = f"is not running on {data_dir}"
        yield Diagnosis("problem" if state else "warning", "stack", text, "`fabtir up` starts it")
        return
    settings = settings_of(state)
    yield from files.buffers(data_dir, settings.scan_buffer_mb)
    yield from files.processes(state, data_dir)
    free_gb = shutil.disk_usage(data_dir).free / 1e9
    trust = partial(own_trust, state)
    yield from _live(settings, state.url, key, trust, with_nats=True, free_gb=free_gb)


def _live(
    settings: Settings,
    url: str | None,
    key: str | None,
    trust: Callable[[], Trust],
    *,
    with_nats: bool,
    free_gb: float | None = None,
) -> Iterator[Diagnosis]:
    """Examine the database, NATS and the gateway, as far as each can be reached from here."""
    if settings.database_url:
        yield from asyncio.run(servers.postgres(settings))
    if with_nats:
        with_streams = not _is_instrument(settings)
        yield from asyncio.run(servers.nats_server(settings, with_streams=with_streams))
    if url:
        if not key:
            key = settings.admin_key.get_secret_value() if settings.admin_key else None
        try:
            client = Client(url, key, timeout_s=_TIMEOUT_S, trust=trust())
        except InputError as error:
            yield Diagnosis("problem", "API", str(error))
            return
        with client:
            yield from gateway.examine(client, free_gb)


def _is_instrument(settings: Settings) -> bool:
    return (settings.nats_user or "").startswith(INSTRUMENT_USER_PREFIX)
