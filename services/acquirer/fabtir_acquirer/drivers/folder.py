"""A watched folder: takes each file that a vendor's software writes, when complete, and once.

It remembers these keys in the spool, besides the timeline's:

- `file:NAME`: the signature that the file had when it was taken.
- `taken:DIGEST`: that this measurement was taken, under whatever name.
- `backgrounds`: the files that hold only a background.
"""

import asyncio
import bisect
import logging
import os
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import ConfigDict, Field, TypeAdapter

from fabtir.errors import InputError
from fabtir.formats import Document, Hints, parse
from fabtir.formats.results import is_results_table
from fabtir.spectroscopy.data import Measurement
from fabtir.timing.order import LocalClock
from fabtir_acquirer.driver import Background, Batch, Capture, Context, Driver, Item, Rejected
from fabtir_acquirer.drivers.cadence import TIMELINE_KEY, Cadence, recall_timeline
from fabtir_acquirer.drivers.files import listing, read_background, read_bounded
from fabtir_acquirer.recorder import content_id, digest_id

log = logging.getLogger(__name__)

# Times `settle_s`: the wait for a file that is empty or locked, or for the rest of a few files.
_PATIENCE = 10
_MANY_FILES = 8  # more new files than this at once may be a copy
_COPY_FILES_PER_S = 10  # more than any spectrometer writes
_LONGEST_COPY_S = 1800  # live files are held up too, so the wait for a copy must end

# A large folder is listed less often: the rest is this many times as long as the listing took.
_REST_PER_LISTING = 5
_LONGEST_REST_S = 10

_PLAUSIBLE_YEARS = range(1980, 2200)  # a time outside them is from a clock that was never set
_LATEST_S = 2**32  # the year 2106; a wild modification time must still make a datetime

_BACKGROUNDS_KEY = "backgrounds"
_MOST_BACKGROUNDS = 1000  # the whole list is stored again with each new one
_BACKGROUNDS = TypeAdapter(
    list[tuple[datetime, bytes]], config=ConfigDict(ser_json_bytes="hex", val_json_bytes="hex")
)


class FolderOptions(Cadence):
    """The keys of `[instrument.driver]` for a watched folder."""

    path: Path
    pattern: str = "*"
    subfolders: bool = False
    time: Literal["file", "modified"] = "file"
    background: Path | None = None
    settle_s: float = Field(default=2.0, ge=0.01, le=3600)
    poll_s: float = Field(default=0.5, ge=0.01, le=60)
    hints: Hints = Hints()


@dataclass
class _Sighting:
    """A file that has not been taken, and since when it has been as it is."""

    signature: bytes
    is_empty: bool
    modified: datetime
    since_s: float  # on this machine's monotonic clock, as a file server's may be wrong
    reported: bool = False  # as unreadable


class _BackgroundFile(NamedTuple):
    """A file that holds only a background."""

    measured_at: datetime
    name: bytes  # as the file system has it, since it need not be valid Unicode


class Folder(Driver[FolderOptions]):
    """Follows a folder. Each call of `acquire` takes one file, the earliest that is complete."""

    OPTIONS = FolderOptions
    TRIGGERED = False

    def __init__(self, options: FolderOptions, context: Context) -> None:
        super().__init__(options, context)
        self._folder = context.site.resolve(options.path)
        self._background_path: Path | None = None
        if options.background:
            self._background_path = context.site.resolve(options.background)
        if self._folder.is_file():
            raise InputError(
                f"driver.path = {str(options.path)!r} is a file; "
                "it must be the folder that holds them"
            )

    async def open(self) -> None:
        recall = self.context.recall
        self._timeline = recall_timeline(self.options, self.context)
        self._taken: dict[str, bytes] = {}  # each file's signature when it was taken, or b""
        self._waiting: dict[str, _Sighting] = {}
        self._ready: list[str] = []
        self._busy_since_s: float | None = None
        self._background: Measurement | None = None
        self._background_signature = b""
        stored = _BACKGROUNDS.validate_json(recall(_BACKGROUNDS_KEY) or b"[]")
        self._background_files = [_BackgroundFile(*entry) for entry in stored]  # earliest first
        await asyncio.to_thread(self._named_background)

    async def acquire(self, sweeps: int) -> Batch:
        if not self._ready:
            started_s = time.monotonic()
            self._ready = await asyncio.to_thread(self._look)
            if not self._ready:
                listing_s = time.monotonic() - started_s
                rest_s = min(_REST_PER_LISTING * listing_s, _LONGEST_REST_S)
                await self.context.clock.sleep(max(self.options.poll_s, rest_s))
                return Batch()
        return await asyncio.to_thread(self._take, self._ready.pop())

    def _look(self) -> list[str]:
        """List the files that are complete, the latest first."""
        now_s = time.monotonic()
        self._note_files(now_s)
        complete = []
        changing = 0
        for name, sighting in self._waiting.items():
            if now_s - sighting.since_s < self.options.settle_s:
                changing += 1
            if self._is_complete(name, sighting, now_s):
                complete.append(name)
        if self._waits_for_a_copy(len(complete), changing, now_s):
            return []
        self._busy_since_s = None
        if len(complete) > 1:  # each must be read for its time, which a single file is spared
            complete.sort(key=self._order, reverse=True)
        return complete

    def _note_files(self, now_s: float) -> None:
        """List the folder, and bring `_taken` and `_waiting` up to date."""
        options = self.options
        files = dict(listing(self._folder, options.pattern, subfolders=options.subfolders))
        self._taken = {name: self._signature_when_taken(name) for name in files}
        waiting = {}
        for name, status in files.items():
            signature = _signature(status)
            if self._taken[name] == signature or self._folder / name == self._background_path:
                continue
            sighting = self._waiting.get(name)
            if sighting is None or sighting.signature != signature:
                modified = datetime.fromtimestamp(min(max(status.st_mtime, 0), _LATEST_S), UTC)
                sighting = _Sighting(signature, status.st_size == 0, modified, now_s)
            waiting[name] = sighting
        self._waiting = waiting

    def _signature_when_taken(self, name: str) -> bytes:
        return self._taken.get(name) or self.context.recall(f"file:{name}") or b""

    def _waits_for_a_copy(self, complete: int, changing: int, now_s: float) -> bool:
        """Whether to let more files arrive first: those copied in together come in any order."""
        if not complete or not changing or complete + changing <= _MANY_FILES:
            return False
        self._busy_since_s = self._busy_since_s or now_s
        settle_s = self.options.settle_s
        longest_s = _PATIENCE * settle_s
        if changing > max(_MANY_FILES, _COPY_FILES_PER_S * settle_s):
            longest_s = max(longest_s, _LONGEST_COPY_S)
        return now_s - self._busy_since_s < longest_s

    def _is_complete(self, name: str, sighting: _Sighting, now_s: float) -> bool:
        """Whether to take a file: once it has settled, or much later if it is empty or locked."""
        settlings = (now_s - sighting.since_s) / self.options.settle_s
        if settlings < 1:
            return False
        out_of_patience = settlings >= _PATIENCE
        if sighting.is_empty:
            return out_of_patience
        try:
            (self._folder / name).open("rb").close()
        except OSError:  # on Windows, its writer still holds it
            return out_of_patience and not sighting.reported
        return True

    def _order(self, name: str) -> tuple[datetime, str]:
        sighting = self._waiting[name]
        try:
            document = parse(read_bounded(self._folder / name), name, self.options.hints)
            return self._measured_at(document, sighting), name
        except Exception:  # reported when it is taken
            return sighting.modified, name

    def _measured_at(self, document: Document, sighting: _Sighting) -> datetime:
        stated = document.acquired_at if self.options.time == "file" else None
        if stated and stated.year in _PLAUSIBLE_YEARS:
            previous = self._timeline.previous
            clock = LocalClock(self.context.site.timezone, [previous] if previous else [])
            return clock.in_utc(stated, near=sighting.modified)
        return sighting.modified

    def _take(self, name: str) -> Batch:
        """Read a file. One that has changed or gone since the listing is left for the next."""
        sighting = self._waiting[name]
        path = self._folder / name
        try:
            data = read_bounded(path)
            if _signature(path.stat()) != sighting.signature:
                return Batch()
        except FileNotFoundError:
            return Batch()
        except OSError as error:
            sighting.reported = True
            cause = f"{name}: cannot be read: {error.strerror}; it is taken once it can be"
            return Batch([Rejected(name, cause)])
        remember = {f"file:{name}": sighting.signature}
        items = self._items(name, data, sighting, remember)
        self._taken[name] = sighting.signature
        return Batch(items, remember | {TIMELINE_KEY: self._timeline.dump()})

    def _items(
        self, name: str, data: bytes, sighting: _Sighting, remember: dict[str, bytes]
    ) -> list[Item]:
        """Turn a file into items, and add to `remember` what must be stored with them."""
        try:
            if is_results_table(data):
                if not self._taken[name]:
                    self._log_passed_over(name, "a table for the `results` driver")
                return []
            document = parse(data, name, self.options.hints)
            scans = list(document.scans)
        except InputError as error:
            return [Rejected(name, str(error), data)]
        except Exception as error:  # whatever a file does to a reader, it must not hold up the next
            return [Rejected(name, f"{name}: cannot be read: {error!r}", data)]

        measured_at = self._measured_at(document, sighting)
        if scans:
            return self._captures(name, document, scans, measured_at, remember)
        if document.background is None:
            cause = f"{name} ({document.format}): holds no scan and no background"
            return [Rejected(name, cause, data)]
        file = _BackgroundFile(measured_at, os.fsencode(name))
        self._note_background(file, remember)
        if file != self._background_files[-1]:  # it came late, and live files keep theirs
            return []
        return [Background(document.background, name)]

    def _captures(
        self,
        name: str,
        document: Document,
        scans: list[Measurement],
        measured_at: datetime,
        remember: dict[str, bytes],
    ) -> list[Item]:
        # By what was measured, so that a file that is renamed, copied or saved again is the same.
        identity = (document.acquired_at, *map(content_id, scans))
        digest = digest_id(repr(identity).encode())
        taken_key = f"taken:{digest}"
        if self.context.recall(taken_key):
            self._log_passed_over(name, "whose measurement was taken before")
            return []
        remember[taken_key] = b"1"
        background = (
            self._named_background() or document.background or self._earlier_background(measured_at)
        )
        slots = self._timeline.place([measured_at])[0].split(len(scans))
        return [
            Capture(
                scan,
                slot.start,
                slot.end,
                id=f"{digest}-{index}",
                background=background,
                cell=document.cell,
                source=name,
                flags=() if slot.free else ("overlap",),
                counts=slot.free,
            )
            for index, (scan, slot) in enumerate(zip(scans, slots, strict=True))
        ]

    def _log_passed_over(self, name: str, reason: str) -> None:
        log.info("%s: passed over %s, %s", self.context.instrument.id, name, reason)

    def _note_background(self, file: _BackgroundFile, remember: dict[str, bytes]) -> None:
        others = [other for other in self._background_files if other.name != file.name]
        self._background_files = sorted([*others, file])[-_MOST_BACKGROUNDS:]
        remember[_BACKGROUNDS_KEY] = _BACKGROUNDS.dump_json(list(self._background_files))

    def _earlier_background(self, measured_at: datetime) -> Measurement | None:
        """Find the background of a late file's own time. `None` stands for the latest."""
        files = self._background_files
        count_before = bisect.bisect_right(files, measured_at, key=lambda file: file.measured_at)
        index = max(count_before - 1, 0)
        if index >= len(files) - 1:
            return None
        path = self._folder / os.fsdecode(files[index].name)
        try:
            return read_background(path, self.options.hints)
        except InputError:  # it has been cleared away
            return None

    def _named_background(self) -> Measurement | None:
        """Give the background that the options name, which is read again whenever it changes.

        While it cannot be read, the instrument is at fault and the files wait.
        """
        path = self._background_path
        if path is None:
            return None
        signature = _signature(path.stat()) if path.exists() else b""
        if self._background is None or self._background_signature != signature:
            self._background = read_background(path, self.options.hints)
            self._background_signature = signature
        return self._background


def _signature(status: os.stat_result) -> bytes:
    """A file's size and modification time, by which a change shows."""
    return b"%d:%d" % (status.st_size, status.st_mtime_ns)
