"""The site that one service works by, and the copy of it that outlasts the process.

A service that was stopped on purpose takes the site file when it starts, if that has been saved
since it last took it. One that crashed always carries on from its copy, since the file may be in
the middle of an edit that nobody has applied.
"""

import asyncio
import contextlib
import hashlib
import logging
import os
from pathlib import Path
from typing import Any, NamedTuple, Self

import filelock
from pydantic import BaseModel, ValidationError

from fabtir.config import tomlfile
from fabtir.errors import FabtirError, InputError
from fabtir.runtime.settings import Settings
from fabtir.site.fingerprints import fingerprint
from fabtir.site.model import ServerTable, Site, parse_site
from fabtir.site.sharing import completed

log = logging.getLogger(__name__)

_FOLDER = "in-force"  # in the data folder
_RUNNING = ".running"  # the suffix of a file that a stop on purpose removes


class Edition(NamedTuple):
    """A site, and what it was made of."""

    site: Site
    data: bytes  # a site file's
    received: dict[str, Any] | None = None  # if set, that file gives only the secrets
    file_stamp: str | None = None  # if it is the service's own file as it stands

    def with_received(self, received: dict[str, Any]) -> "Edition":
        """The site that another service has sent, with this edition's secrets."""
        own = parse_site(self.data, self.site.path) if self.received is not None else self.site
        return Edition(completed(received, own), self.data, received)


class _Copy(BaseModel, ser_json_bytes="base64", val_json_bytes="base64"):
    """What is kept on disk. One that cannot be read counts as none, so it needs no version."""

    data: bytes
    received: dict[str, Any] | None
    file_stamp: str | None
    follows: bool
    server: ServerTable


class SiteInForce:
    """`with SiteInForce(settings, "gateway") as in_force:` goes round a service's whole life.

    Attributes:
        resumed: It carries on after a crash, and so must not take any edit by itself.
        follows: Its file has agreed with an accepted site. Until then, that file may differ on
            purpose, and what the gateway sends does not take its place.
        server: `[server]`, as it was at the last start on purpose.
    """

    def __init__(self, settings: Settings, service: str) -> None:
        self.service = service
        self._settings = settings
        owner = fingerprint([settings.site.absolute(), settings.instruments])
        self._path = settings.data_dir / _FOLDER / f"{service}-{owner}.json"
        self._lock = filelock.FileLock(self._path.with_suffix(".lock"), thread_local=False)
        self._last_read: Edition | None = None
        self._file_stamp: str | None = None  # of the file when it was last taken as it stood
        self.follows = False

    @property
    def site(self) -> Site:
        return self.edition.site

    def __enter__(self) -> Self:
        self._claim()
        try:
            self._start()
        except BaseException:
            self._lock.release()
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        # After a refusal, someone mends the file and starts the service again.
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        on_purpose = error is None or isinstance(error, asyncio.CancelledError | FabtirError)
        if on_purpose and self._lock.is_locked and not self._settings.supervised:
            with contextlib.suppress(OSError):
                self._path.with_suffix(_RUNNING).unlink()
        self._lock.release()

    def read(self) -> Edition:
        """The site file as it is now, or `InputError`. It is parsed only if it has changed."""
        path = self._settings.site
        data = tomlfile.read_bytes(path)
        last = self._last_read
        site = last.site if last and last.data == data else parse_site(data, path)
        self._last_read = Edition(site, data, file_stamp=_stamp(path, data))
        return self._last_read

    def take(self, edition: Edition) -> None:
        """Work by this edition from now on, also after a restart."""
        self.edition = edition
        self._file_stamp = edition.file_stamp or self._file_stamp
        if not self._lock.is_locked:
            return
        copy = _Copy(
            data=edition.data,
            received=edition.received,
            file_stamp=self._file_stamp,
            follows=self.follows,
            server=self.server,
        )
        try:
            _write_privately(self._path, copy.model_dump_json())
            self._path.with_suffix(_RUNNING).touch()
        except OSError as error:
            log.warning("at its next start, the site file will be read as it is then: %s", error)
            with contextlib.suppress(OSError):
                self._path.unlink()

    def _claim(self) -> None:
        """Of several like services on one data folder, the first keeps the copy."""
        settings = self._settings
        if "data_dir" in settings.model_fields_set or settings.data_dir.is_dir():
            with contextlib.suppress(OSError):  # which includes the lock's being held
                self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                self._lock.acquire(blocking=False)

    def _start(self) -> None:
        copy, kept = self._read_copy()
        self.resumed = copy is not None and self._path.with_suffix(_RUNNING).exists()
        if copy and self.resumed:
            self.server = copy.server
            self._warn_of_edit(copy)
        else:
            file = self.read()
            self.server = file.site.server
            if copy is None or copy.file_stamp != file.file_stamp:
                copy, kept = None, file
        assert kept is not None
        self.follows = copy.follows if copy else False
        self._file_stamp = copy.file_stamp if copy else None
        self.take(kept)

    def _read_copy(self) -> tuple[_Copy, Edition] | tuple[None, None]:
        if not (self._lock.is_locked or self._settings.supervised):
            return None, None
        try:
            copy = _Copy.model_validate_json(self._path.read_bytes())
            kept = Edition(parse_site(copy.data, self._settings.site), copy.data)
            return copy, kept if copy.received is None else kept.with_received(copy.received)
        except (OSError, InputError, ValidationError):
            return None, None

    def _warn_of_edit(self, copy: _Copy) -> None:
        with contextlib.suppress(InputError):
            if self.read().data == copy.data:
                return
        log.warning(
            "carrying on with the site that was in force, and not with %s as it is now; "
            "`fabtir site apply` takes an edit, and so does a start without %s",
            self._settings.site,
            self._path,
        )


def start_on_purpose(data_dir: Path) -> None:
    """Have the services of this folder start as after a stop on purpose, however they ended."""
    for marker in (data_dir / _FOLDER).glob(f"*{_RUNNING}"):
        marker.unlink()


def _stamp(path: Path, data: bytes) -> str:
    """What changes when a file is saved, even with the same content."""
    saved_ns = 0
    with contextlib.suppress(OSError):
        saved_ns = path.stat().st_mtime_ns
    return f"{saved_ns}-{hashlib.sha256(data).hexdigest()}"


def _write_privately(path: Path, text: str) -> None:
    """Replace the file in one step, readable by its owner alone: a site file may hold secrets."""
    draft = path.with_suffix(".new")
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(text.encode())
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
