"""Which files of a folder are new and complete, and in which order they were written."""

import os
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from fabtir.timing import files, names
from fabtir_acquirer.driver import Context
from fabtir_acquirer.drivers.files import ListedFile, from_nanoseconds

# Times `settle_s`: the wait for a file that is empty or locked, or for the rest of a few files.
_PATIENCE = 10
_MANY_FILES = 8  # more new files than this at once may be a copy
_COPY_FILES_PER_S = 10  # more than any spectrometer writes
_LONGEST_COPY_S = 1800  # live files are held up too, so the wait for a copy must end


class Hold(NamedTuple):
    """Why a file is left in the folder. It is looked at again when it changes, or at `until`."""

    reason: str
    until: datetime | None = None


@dataclass(slots=True)
class Sighting:
    """A file that has not been taken, and since when it has been as it is."""

    name: str
    size_bytes: int
    modified_ns: int
    since_s: float  # on this machine's monotonic clock, as a file server's may be wrong
    put_ns: int = 0  # its ctime: when it was put there, whatever modification time it was given
    is_copied: bool = False  # its modification time is that of a copy
    reported: bool = False  # as unreadable
    hold: Hold | None = None

    @property
    def signature(self) -> bytes:
        return b"%d:%d" % (self.size_bytes, self.modified_ns)

    @property
    def modified(self) -> datetime:
        return from_nanoseconds(self.modified_ns)

    @property
    def put_at(self) -> datetime:
        return from_nanoseconds(self.put_ns)


def signature(status: os.stat_result) -> bytes:
    """A file's size and modification time, by which a change shows."""
    return b"%d:%d" % (status.st_size, status.st_mtime_ns)


def signature_key(name: str) -> str:
    """Where the spool keeps the signature that a file had when it was taken."""
    return f"file:{name}"


def is_one_run(sightings: list[Sighting]) -> bool:
    """Whether the names differ only in their numbers, which then tell their order."""
    return len({names.stem(sighting.name) for sighting in sightings}) <= 1


class FolderWatch:
    """Follows a folder's listing. It keeps a number for each file, and more only until it is read.

    Attributes:
        unread: The files that have not been read, by name.
    """

    def __init__(
        self, context: Context, settle_s: float, is_wanted_again: Callable[[str, datetime], bool]
    ) -> None:
        """`is_wanted_again` is asked of a file that was taken, by its name and its `put_at`."""
        self._context = context
        self._is_wanted_again = is_wanted_again
        self._settle_s = settle_s
        self._read: set[int] = set()  # the `_mark` of each file that needs no reading
        self._busy_since_s: float | None = None
        self.unread: dict[str, Sighting] = {}

    def look(self, listed: Iterable[ListedFile], period_s: float | None) -> list[Sighting]:
        """Note a listing, and give the files that are complete, in their likeliest order."""
        now_s = time.monotonic()
        self._note(listed, now_s)
        now = self._context.clock.now()
        complete = []
        changing = 0
        for sighting in self.unread.values():
            if sighting.hold and sighting.hold.until and sighting.hold.until <= now:
                sighting.hold = None
            if now_s - sighting.since_s < self._settle_s:
                changing += 1
            elif not sighting.hold and (sighting.size_bytes or self.is_overdue(sighting)):
                complete.append(sighting)
        if not complete or self._waits_for_a_copy(len(complete), changing, now_s):
            return []
        self._busy_since_s = None
        self._mark_copies(period_s)
        complete.sort(key=lambda sighting: names.sort_key(sighting.name))
        if not is_one_run(complete):
            complete.sort(key=lambda sighting: sighting.modified_ns)
        return complete

    def is_overdue(self, sighting: Sighting) -> bool:
        """Whether a file that is empty or locked has been waited for long enough."""
        return time.monotonic() - sighting.since_s >= _PATIENCE * self._settle_s

    def note_read(self, sighting: Sighting) -> None:
        """Give this file no more, unless it changes."""
        self._read.add(_mark(sighting.name, sighting.signature, sighting.put_ns))
        self.unread.pop(sighting.name, None)

    def look_afresh(self) -> None:
        """Ask again, of each file that was taken, whether it is wanted."""
        self._read = set()

    def _note(self, listed: Iterable[ListedFile], now_s: float) -> None:
        read = set()
        unread = {}
        for name, status in listed:
            present = signature(status)
            mark = _mark(name, present, status.st_ctime_ns)
            sighting = self.unread.get(name)
            if sighting and sighting.signature == present:
                sighting.put_ns = status.st_ctime_ns
                unread[name] = sighting
            elif mark in self._read or self._is_taken(name, status):
                read.add(mark)
            else:
                unread[name] = Sighting(
                    name, status.st_size, status.st_mtime_ns, now_s, status.st_ctime_ns
                )
        self._read = read
        self.unread = unread

    def _is_taken(self, name: str, status: os.stat_result) -> bool:
        if self._context.recall(signature_key(name)) != signature(status):
            return False
        return not self._is_wanted_again(name, from_nanoseconds(status.st_ctime_ns))

    def _waits_for_a_copy(self, complete: int, changing: int, now_s: float) -> bool:
        """Whether to let more files arrive first: those copied in together come in any order."""
        if not changing or complete + changing <= _MANY_FILES:
            return False
        self._busy_since_s = self._busy_since_s or now_s
        longest_s = _PATIENCE * self._settle_s
        if changing > max(_MANY_FILES, _COPY_FILES_PER_S * self._settle_s):
            longest_s = max(longest_s, _LONGEST_COPY_S)
        return now_s - self._busy_since_s < longest_s

    def _mark_copies(self, period_s: float | None) -> None:
        sightings = self.unread.values()
        verdicts = files.copied([1e-9 * sighting.modified_ns for sighting in sightings], period_s)
        for sighting, is_copied in zip(sightings, verdicts, strict=True):
            sighting.is_copied |= is_copied


def _mark(name: str, file_signature: bytes, put_ns: int) -> int:
    """Stands for a file as it is, in little memory. Its 64 bits do not collide by chance."""
    return hash((name, file_signature, put_ns))
