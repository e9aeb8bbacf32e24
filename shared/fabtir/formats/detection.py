"""Finds a file's format from its content, and words every failure with the file's name."""

from functools import partial
from pathlib import Path
from typing import BinaryIO, Protocol

import numpy as np

from fabtir.errors import InputError
from fabtir.formats import gasmet, jcamp, npy, opus
from fabtir.formats.document import MAX_BYTES, Document
from fabtir.formats.hints import Hints


class _Format(Protocol):
    NAME: str

    def detect(self, data: bytes) -> bool: ...
    def parse(self, data: bytes, hints: Hints) -> Document: ...


_FORMATS: tuple[_Format, ...] = (npy, opus, gasmet, jcamp)


def read(path: Path | str, hints: Hints | None = None) -> Document:
    """Read a file of any known format. Raises InputError, which names the file and the cause."""
    path = Path(path)
    try:
        with _open(path) as file:
            data = file.read(2**16)
            if npy.detect(data) and file.seekable():
                return npy.open_lazily(partial(_open, path.absolute()))
            _check_size(path.stat().st_size)
            data += file.read(MAX_BYTES)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return parse(data, str(path), hints)


def parse(data: bytes, name: str, hints: Hints | None = None) -> Document:
    """As `read`, for a file's bytes. `name` is only for messages."""
    try:
        _check_size(len(data))
        reader = _identify(data)
        name = f"{name} ({reader.NAME})"
        # Damaged numbers overflow; what matters is checked where it is used.
        with np.errstate(all="ignore"):
            return reader.parse(data, hints or Hints())
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _open(path: Path) -> BinaryIO:
    return path.open("rb")


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"larger than the limit of {MAX_BYTES // 2**20} MiB; split it")


def _identify(data: bytes) -> _Format:
    if not data:
        raise InputError("the file is empty")
    for reader in _FORMATS:
        if reader.detect(data):
            return reader
    raise InputError(f"not in a known format ({', '.join(reader.NAME for reader in _FORMATS)})")
