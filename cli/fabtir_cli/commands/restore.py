"""`fabtir restore`: load a backup into an empty database, whole or not at all."""

import argparse
import asyncio
import contextlib
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from fabtir.errors import InputError
from fabtir.runtime.settings import Settings
from fabtir_cli.operations import backups, target


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="from `fabtir backup`; - for standard input")
    target.add_database_arguments(parser)
    parser.add_argument(
        "--site-dir", type=Path, help="where to put the site and method files (default: --data-dir)"
    )


def run(args: argparse.Namespace) -> None:
    settings = target.settings_by_url(args.database_url)
    if not args.data_dir and settings.database_url is None:
        raise InputError(
            "say where to restore to: give --data-dir with a new folder, or --database-url"
        )
    try:
        with contextlib.ExitStack() as stack:
            file = stack.enter_context(_input(args.file))
            archive = stack.enter_context(zipfile.ZipFile(file))
            manifest = backups.read_manifest(archive)
            site_files = backups.read_site_files(archive)
            if args.data_dir:
                settings = stack.enter_context(target.embedded(args.data_dir))
            asyncio.run(_load(settings, archive, manifest))
    except backups.DAMAGE as error:
        raise InputError(
            f"{args.file} is damaged, or not a fabtir backup ({error}); nothing was restored"
        ) from None
    print(f"Restored {manifest.summary()}, as they stood at {manifest.created_at:%F %T %Z}.")
    folder = args.site_dir or args.data_dir
    if folder:
        for name, data in site_files.items():
            _place(folder / name, data)


async def _load(
    settings: Settings, archive: zipfile.ZipFile, manifest: backups.BackupManifest
) -> None:
    async with target.transaction(settings) as connection:
        await backups.load(connection, archive, manifest)


@contextlib.contextmanager
def _input(name: str) -> Iterator[IO[bytes]]:
    """Open the backup. Standard input is copied to a file first: a zip is read from its end."""
    if name != "-":
        with Path(name).open("rb") as file:
            yield file
        return
    if sys.stdin.isatty():
        raise InputError(
            "standard input is a terminal; "
            "redirect a backup to it (with docker compose run, add -T)"
        )
    with tempfile.TemporaryFile() as copy:
        shutil.copyfileobj(sys.stdin.buffer, copy)
        yield copy


def _place(path: Path, data: bytes) -> None:
    """Write one of the site's files, unless there is one of that name already."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        print(f"Wrote {path}")
    elif path.read_bytes() == data:
        print(f"Kept  {path}")
    else:
        print(f"Kept  {path}, which differs from the one in the backup")
