"""Arrays that are slow to make, kept in the user's cache folder from one command to the next.

No result depends on it. An entry is named by all that it was made from, the code included, so it
cannot be stale. One that is damaged is made again, and a folder that cannot be written is done
without. Processes may share the folder, since an entry appears whole or not at all.
"""

import hashlib
import importlib.util
import json
import math
import os
import platform
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

MAX_BYTES = 256 * 2**20
_SUFFIX = ".arrays"
_LIBRARIES = ("numpy", "scipy", "hapi", "brukeropus")  # which have a hand in what is kept
_CHECK_BYTES = 4


class Entry(NamedTuple):
    """Arrays of numbers, and whatever else JSON can hold. Nothing is pickled."""

    arrays: list[np.ndarray]
    facts: Any = None


class Shelf:
    """The entries in one folder. When it is full, those that were used longest ago go."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._room_bytes = 0  # that this process may write before it looks how full the folder is

    def get(self, key: str, build: Callable[[], Entry]) -> Entry:
        """The entry under `key`, from `build` if there is no sound one."""
        name = hashlib.sha256(f"{_code_digest()} {key}".encode(errors="replace")).hexdigest()
        path = self._folder / f"{name}{_SUFFIX}"
        with suppress(OSError):
            if found := _unpack(name, path.read_bytes()):
                with suppress(OSError):
                    os.utime(path)
                return found
        entry = build()
        with suppress(OSError):
            self._write(path, _pack(name, entry))
        return entry

    def _write(self, path: Path, data: bytes) -> None:
        if len(data) > MAX_BYTES // 4:
            return
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if len(data) > self._room_bytes:
            self._make_room()
        self._room_bytes -= len(data)
        partial = path.with_name(f"{os.urandom(8).hex()}{_SUFFIX}")
        try:
            partial.write_bytes(data)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def _make_room(self) -> None:
        self._room_bytes = MAX_BYTES // 4
        kept_bytes = self._room_bytes
        found = [(path.stat(), path) for path in self._folder.glob(f"*{_SUFFIX}")]
        for status, path in sorted(found, key=lambda each: -each[0].st_mtime):
            kept_bytes += status.st_size
            if kept_bytes > MAX_BYTES:
                path.unlink(missing_ok=True)


_IN_USE: ContextVar[Shelf | None] = ContextVar("shelf", default=None)


def current() -> Shelf | None:
    """The shelf in use. Services, verification and the Python library have none."""
    return _IN_USE.get()


@contextmanager
def in_users_cache() -> Iterator[None]:
    """Use `fabtir` in the user's cache folder: `XDG_CACHE_HOME`, or else `~/.cache`."""
    stated = Path(os.environ.get("XDG_CACHE_HOME", ""))
    found = None
    with suppress(RuntimeError):  # the user has no home
        found = Shelf((stated if stated.is_absolute() else Path.home() / ".cache") / "fabtir")
    token = _IN_USE.set(found)
    try:
        yield
    finally:
        _IN_USE.reset(token)


@cache
def _code_digest() -> str:
    """Of our source, and of which installation of each library it runs with."""
    digest = hashlib.sha256(f"{platform.machine()} {np.__version__}".encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    for name in _LIBRARIES:
        spec = importlib.util.find_spec(name)
        if spec and spec.origin:
            status = Path(spec.origin).stat()
            digest.update(f"{spec.origin} {status.st_size} {status.st_mtime_ns}".encode())
    return digest.hexdigest()


def _pack(name: str, entry: Entry) -> bytes:
    """A checksum, a line of JSON, and then the arrays' bytes."""
    forms = [(array.dtype.str, array.shape) for array in entry.arrays]
    header = json.dumps([forms, entry.facts], default=np.generic.item).encode()
    body = b"".join([header, b"\n", *(array.tobytes() for array in entry.arrays)])
    return _checksum(name, body) + body


def _unpack(name: str, data: bytes) -> Entry | None:
    if data[:_CHECK_BYTES] != _checksum(name, memoryview(data)[_CHECK_BYTES:]):
        return None
    start = data.index(b"\n", _CHECK_BYTES) + 1
    forms, facts = json.loads(data[_CHECK_BYTES:start])
    arrays = []
    for dtype, shape in forms:
        array = np.frombuffer(data, dtype, math.prod(shape), start).reshape(shape).copy()
        arrays.append(array)
        start += array.nbytes
    return Entry(arrays, facts)


def _checksum(name: str, body: bytes | memoryview) -> bytes:
    """It covers the name, so that no entry can stand in for another."""
    return zlib.crc32(body, zlib.crc32(name.encode())).to_bytes(_CHECK_BYTES)
