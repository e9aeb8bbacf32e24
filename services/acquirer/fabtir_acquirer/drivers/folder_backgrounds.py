"""Which background a watched folder's file is ratioed against."""

import bisect
import os
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from pydantic import ConfigDict, TypeAdapter

from fabtir.errors import InputError
from fabtir.formats import Document, Hints
from fabtir.spectroscopy.data import Measurement
from fabtir_acquirer.driver import Context
from fabtir_acquirer.drivers.files import read_background
from fabtir_acquirer.drivers.folder_watch import signature

_KEY = "backgrounds"
_MOST_FILES = 1000  # the whole list is stored again with each new one
_FILES = TypeAdapter(
    list[tuple[datetime, bytes]], config=ConfigDict(ser_json_bytes="hex", val_json_bytes="hex")
)


class _BackgroundFile(NamedTuple):
    """A file that holds only a background."""

    measured_at: datetime
    name: bytes  # as the file system has it, since it need not be valid Unicode


class Backgrounds:
    """The background that the options name, and the folder's files that hold only one."""

    def __init__(self, context: Context, folder: Path, named: Path | None, hints: Hints) -> None:
        self._folder = folder
        self._named_path = named
        self._hints = hints
        self._last_read: tuple[Path, bytes, Measurement] | None = None
        stored = _FILES.validate_json(context.recall(_KEY) or b"[]")
        self._files = [_BackgroundFile(*entry) for entry in stored]  # earliest first

    def note(self, name: str, measured_at: datetime, remember: dict[str, bytes]) -> bool:
        """Note a file that holds only a background, and say whether it is the latest."""
        file = _BackgroundFile(measured_at, os.fsencode(name))
        others = [other for other in self._files if other.name != file.name]
        self._files = sorted([*others, file])[-_MOST_FILES:]
        remember[_KEY] = _FILES.dump_json(list(self._files))
        return file == self._files[-1]

    def of(self, document: Document, measured_at: datetime) -> Measurement | None:
        """The background for a file's scans. `None` stands for the instrument's latest."""
        return self.named() or document.background or self._earlier(measured_at)

    def named(self) -> Measurement | None:
        """Give the background that the options name, which is read again whenever it changes.

        While it cannot be read, the instrument is at fault and the files wait.
        """
        return self._read(self._named_path) if self._named_path else None

    def _earlier(self, measured_at: datetime) -> Measurement | None:
        """Find the background of a late file's own time."""
        files = self._files
        count_before = bisect.bisect_right(files, measured_at, key=lambda file: file.measured_at)
        index = max(count_before - 1, 0)
        if index >= len(files) - 1:
            return None
        try:
            return self._read(self._folder / os.fsdecode(files[index].name))
        except InputError:  # it has been cleared away
            return None

    def _read(self, path: Path) -> Measurement:
        present = signature(path.stat()) if path.exists() else b""
        if self._last_read is None or self._last_read[:2] != (path, present):
            self._last_read = (path, present, read_background(path, self._hints))
        return self._last_read[2]
