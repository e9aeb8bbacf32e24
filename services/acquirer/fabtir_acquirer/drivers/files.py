"""What the drivers that read files have in common."""

import os
from collections.abc import Iterator
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from fabtir.errors import InputError, UnavailableError
from fabtir.formats import Document, Hints, read
from fabtir.formats.document import MAX_BYTES
from fabtir.spectroscopy.data import Measurement

_HIDDEN = (".", "~")
_UNFINISHED = (".tmp", ".part", ".partial", ".crdownload", ".filepart", "~")
_CLUTTER = ("thumbs.db", "desktop.ini")
_LATEST_S = 2**32  # the year 2106; a wild modification time must still make a datetime


class ListedFile(NamedTuple):
    """A file in a listing. Its name runs from the listed folder on, with / after a subfolder."""

    name: str
    status: os.stat_result


def folder_and_pattern(path: Path) -> tuple[Path, str]:
    """Split a path for `listing`. In its last part * and ? are wild, but [ is only a bracket."""
    return path.parent, path.name.replace("[", "[[]")


def listing(folder: Path, pattern: str, *, subfolders: bool = False) -> Iterator[ListedFile]:
    """List the files that match in any letter case, less those that are hidden or temporary."""
    try:
        yield from _entries(folder, "", pattern.casefold(), subfolders)
    except OSError as error:
        raise UnavailableError(
            f"the folder {error.filename or folder} cannot be read: {error.strerror}"
        ) from error


def _entries(folder: Path, prefix: str, pattern: str, subfolders: bool) -> Iterator[ListedFile]:
    with os.scandir(folder) as entries:
        for entry in entries:
            folded = entry.name.casefold()
            if folded.startswith(_HIDDEN) or folded.endswith(_UNFINISHED) or folded in _CLUTTER:
                continue
            name = prefix + entry.name
            try:
                if subfolders and entry.is_dir(follow_symlinks=False):
                    yield from _entries(Path(entry.path), f"{name}/", pattern, subfolders)
                elif fnmatchcase(folded, pattern) and entry.is_file():
                    yield ListedFile(name, entry.stat())
            except (FileNotFoundError, PermissionError):
                continue  # it was renamed meanwhile, or is a system's own folder


def modified_at(status: os.stat_result) -> datetime:
    """When a file was last written."""
    return from_nanoseconds(status.st_mtime_ns)


def from_nanoseconds(modified_ns: int) -> datetime:
    """A modification time as the file system has it, in UTC."""
    return datetime.fromtimestamp(min(max(modified_ns / 1e9, 0), _LATEST_S), UTC)


def read_bounded(path: Path) -> bytes:
    """Read a file. One past `MAX_BYTES` is cut a byte later, so that the parser refuses it."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        return file.read(min(size, MAX_BYTES) + 1)


def read_background(path: Path, hints: Hints) -> Measurement:
    """Read a file's background, or else its one scan, as `fabtir analyze --background` does."""
    document = read(path, hints)
    if document.background is not None:
        return document.background
    if len(document.scans) != 1:
        raise InputError(
            f"{path}: holds {len(document.scans)} scans; a background must be exactly one"
        )
    return document.scans[0]


def raw_signal(document: Document, source: str) -> Measurement:
    """Take the interferogram of a triggered measurement, to be ratioed against our background."""
    if document.interferograms:
        return document.interferograms[0]
    raise InputError(
        f"{source}: holds no sample interferogram; have the experiment save that block"
    )
