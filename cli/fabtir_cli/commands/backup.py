"""`fabtir backup`: everything in a site's database, with its site and method files, in one file."""

import argparse
import asyncio
import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from fabtir.errors import InputError
from fabtir.runtime.settings import Settings
from fabtir.site import load_site
from fabtir_cli.embedded.state import DEMO_DIR, SITE_DIR, StackFile
from fabtir_cli.operations import backups, target


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="the backup to write, such as fab.zip; - for standard output")
    target.add_database_arguments(parser)
    parser.add_argument(
        "--site", type=Path, help="the site file to include (default: the stack's, or FABTIR_SITE)"
    )
    parser.epilog = (
        f"With no database named, that of ./{SITE_DIR} or ./{DEMO_DIR}. The site may be running."
    )


def run(args: argparse.Namespace) -> None:
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(_output(args.file))
        settings = target.settings_by_url(args.database_url)
        site_path = settings.site if "site" in settings.model_fields_set else None
        if args.data_dir or settings.database_url is None:
            data_dir = _stack_folder(args.data_dir)
            state = StackFile.read(data_dir)
            site_path = target.settings_of(state).site if state else data_dir / "site.toml"
            settings = stack.enter_context(target.embedded(data_dir))
        files = _site_files(args.site) if args.site else _site_files_if_any(site_path)
        manifest = asyncio.run(_write(settings, file, files))
    with_site = "with" if files else "without"
    # Standard output may be the backup itself.
    print(f"Saved {manifest.summary()}, {with_site} the site file.", file=sys.stderr)


async def _write(
    settings: Settings, file: IO[bytes], site_files: dict[str, bytes]
) -> backups.BackupManifest:
    async with target.transaction(settings, "REPEATABLE READ") as connection:
        return await backups.write(connection, file, site_files)


def _stack_folder(given: Path | None) -> Path:
    folders = [given] if given else [SITE_DIR, DEMO_DIR]
    for folder in folders:
        if (folder / "postgres").is_dir():
            return folder
    raise InputError(
        f"no site's data in {' or '.join(map(str, folders))}; give --data-dir or --database-url"
    )


def _site_files_if_any(path: Path | None) -> dict[str, bytes]:
    """The site's files, or none: one that is gone or half edited must not stop a nightly backup."""
    try:
        return _site_files(path) if path else {}
    except (InputError, OSError) as error:
        print(f"The site file is left out: {error}", file=sys.stderr)
        return {}


def _site_files(path: Path) -> dict[str, bytes]:
    """The site file, and those of its method files that lie in or below its folder."""
    site = load_site(path)
    files = {}
    for method in site.methods:
        is_inside = not method.file.anchor and ".." not in method.file.parts
        method_path = site.resolve(method.file)
        if is_inside and method_path.is_file():
            files[method.file.as_posix()] = method_path.read_bytes()
    files["site.toml"] = path.read_bytes()
    return files


@contextlib.contextmanager
def _output(name: str) -> Iterator[IO[bytes]]:
    """Open the backup to write. It appears whole or not at all, and only its owner can read it."""
    if name == "-":
        if sys.stdout.isatty():
            raise InputError(
                "standard output is a terminal; "
                "redirect it to a file (with docker compose exec, add -T)"
            )
        yield sys.stdout.buffer
        return
    path = Path(name)
    if path.exists():
        raise InputError(f"{path} exists already; remove it, or choose another name")
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent} to write the backup in")
    descriptor, draft = tempfile.mkstemp(prefix=f"{path.name}.", suffix=".part", dir=path.parent)
    try:
        with os.fdopen(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        Path(draft).replace(path)
    finally:
        Path(draft).unlink(missing_ok=True)
