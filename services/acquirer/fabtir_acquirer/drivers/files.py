"""What the drivers that read files have in common."""

import os
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path

from fabtir.errors import InputError, UnavailableError
from fabtir.formats import Document, Hints, read
from fabtir.spectroscopy.data import Measurement

_UNFINISHED = (".tmp", ".part", ".partial", ".crdownload", ".filepart", "~")
_CLUTTER = ("thumbs.db", "desktop.ini")


def listing(
    folder: Path, pattern: str, *, subfolders: bool = False
) -> Iterator[tuple[str, os.stat_result]]:
    """The files that match in any letter case, by their names from `folder` on. Hidden and temporary ones are not."""
    try:
        yield from _entries(folder, "", pattern.casefold(), subfolders)
    except OSError as error:
        raise UnavailableError(
            f"the folder {error.filename or folder} cannot be read: {error.strerror}"
        ) from error


def _entries(
    folder: Path, prefix: str, pattern: str, subfolders: bool
) -> Iterator[tuple[str, os.stat_result]]:
    with os.scandir(folder) as entries:
        for entry in entries:
            name = entry.name.casefold()
            if name.startswith((".", "~")) or name.endswith(_UNFINISHED) or name in _CLUTTER:
                continue
            try:
                if subfolders and entry.is_dir(follow_symlinks=False):
                    yield from _entries(
                        Path(entry.path), f"{prefix}{entry.name}/", pattern, subfolders
                    )
                elif fnmatchcase(name, pattern) and entry.is_file():
                    yield prefix + entry.name, entry.stat()
            except (
                FileNotFoundError,
                PermissionError,
            ):  # renamed under our hands, or a system's own folder
                continue


def read_background(path: Path, hints: Hints) -> Measurement:
    """The file's background, or else its one scan: the same choice as `fabtir analyze --background` makes."""
    document = read(path, hints)
    if document.background is not None:
        return document.background
    if len(document.scans) != 1:
        raise InputError(
            f"{path}: holds {len(document.scans)} scans; a background must be exactly one"
        )
    return document.scans[0]


def raw_signal(document: Document, source: str) -> Measurement:
    """The interferogram of a measurement that we asked for, since we ratio it against our own backgrounds."""
    if document.interferograms:
        return document.interferograms[0]
    raise InputError(
        f"{source}: holds no sample interferogram; have the experiment save that block"
    )
