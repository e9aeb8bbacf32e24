"""A watched folder: takes each file that a vendor's software writes, once it is complete, and only once."""

import asyncio
import bisect
import hashlib
import logging
import os
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from pydantic import ConfigDict, Field, TypeAdapter

from fabtir.errors import InputError
from fabtir.formats import Document, Hints, parse
from fabtir.formats.document import MAX_BYTES
from fabtir.formats.results import is_results_table
from fabtir.spectroscopy.data import Measurement
from fabtir_acquirer.driver import Background, Batch, Capture, Context, Driver, Item, Rejected
from fabtir_acquirer.drivers.files import listing, read_background
from fabtir_acquirer.drivers.timeline import MEMORY_KEY, Cadence, Timeline
from fabtir_acquirer.recorder import content_id

log = logging.getLogger(__name__)

_PATIENCE = (
    10  # times `settle_s`, for a file that is empty or locked, or a copy that is still going on
)
_MANY_FILES = 8
_COPY_FILES_PER_S = 10  # more than any spectrometer writes
_LONGEST_COPY_S = 1800
_BACKGROUNDS_KEY, _MOST_BACKGROUNDS = "backgrounds", 1000
_BACKGROUNDS = TypeAdapter(
    list[tuple[datetime, bytes]], config=ConfigDict(ser_json_bytes="hex", val_json_bytes="hex")
)
_PLAUSIBLE_YEARS = range(1980, 2200)
_LATEST_S = 2**32


class FolderOptions(Cadence):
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
    signature: bytes  # size and modification time
    modified: datetime
    since_s: float  # on this machine's monotonic clock, as a file server's may be wrong
    reported: bool = False


class Folder(Driver[FolderOptions]):
    OPTIONS = FolderOptions
    TRIGGERED = False

    def __init__(self, options: FolderOptions, context: Context) -> None:
        super().__init__(options, context)
        self._folder = context.site.resolve(options.path)
        self._background_path = (
            context.site.resolve(options.background) if options.background else None
        )
        if self._folder.is_file():
            raise InputError(
                f"driver.path = {str(options.path)!r} is a file; it must be the folder that holds them"
            )

    async def open(self) -> None:
        self._timeline = Timeline(
            self.options, self.context.site.timezone, self.context.recall(MEMORY_KEY)
        )
        self._taken: dict[str, bytes] = {}
        self._waiting: dict[str, _Sighting] = {}
        self._ready: list[str] = []
        self._busy_since_s: float | None = None
        self._background: tuple[bytes, Measurement] | None = None
        # The files that hold only a background, by their times.
        self._background_files = _BACKGROUNDS.validate_json(
            self.context.recall(_BACKGROUNDS_KEY) or b"[]"
        )
        await asyncio.to_thread(self._named_background)

    async def acquire(self, sweeps: int) -> Batch:
        if not self._ready:
            started_s = time.monotonic()
            self._ready = await asyncio.to_thread(self._look)
            if not self._ready:
                # A large folder is listed less often.
                await self.context.clock.sleep(
                    max(self.options.poll_s, min(5 * (time.monotonic() - started_s), 10))
                )
                return Batch()
        return await asyncio.to_thread(self._take, self._ready.pop())

    def _look(self) -> list[str]:
        """The files that are complete, the latest first."""
        now_s, changed, waiting = time.monotonic(), 0, {}
        files = dict(
            listing(self._folder, self.options.pattern, subfolders=self.options.subfolders)
        )
        self._taken = {
            name: self._taken.get(name) or self.context.recall(f"file:{name}") or b""
            for name in files
        }
        for name, status in files.items():
            signature = _signature(status)
            if self._taken[name] == signature or self._folder / name == self._background_path:
                continue
            sighting = self._waiting.get(name)
            if sighting is None or sighting.signature != signature:
                modified = datetime.fromtimestamp(min(max(status.st_mtime, 0), _LATEST_S), UTC)
                sighting = _Sighting(signature, modified, now_s)
            waiting[name] = sighting
            changed += now_s - sighting.since_s < self.options.settle_s
        self._waiting = waiting
        complete = [
            name for name, sighting in waiting.items() if self._is_complete(name, sighting, now_s)
        ]
        # Files that are copied in together come in any order, so let the rest of them arrive.
        if complete and changed and changed + len(complete) > _MANY_FILES:
            self._busy_since_s = self._busy_since_s or now_s
            copying = changed > max(_MANY_FILES, _COPY_FILES_PER_S * self.options.settle_s)
            if now_s - self._busy_since_s < max(
                _PATIENCE * self.options.settle_s, copying * _LONGEST_COPY_S
            ):
                return []
        self._busy_since_s = None
        return complete if len(complete) < 2 else sorted(complete, key=self._order, reverse=True)

    def _is_complete(self, name: str, sighting: _Sighting, now_s: float) -> bool:
        settled = (now_s - sighting.since_s) / self.options.settle_s
        if settled < 1 or sighting.signature.startswith(b"0:"):
            return settled >= _PATIENCE
        try:
            (self._folder / name).open("rb").close()
        except OSError:  # on Windows, its writer still holds it
            return settled >= _PATIENCE and not sighting.reported
        return True

    def _order(self, name: str) -> tuple[datetime, str]:
        try:
            return self._time(
                parse(self._read(name), name, self.options.hints), self._waiting[name]
            ), name
        except Exception:  # reported when it is taken
            return self._waiting[name].modified, name

    def _read(self, name: str) -> bytes:
        with (self._folder / name).open("rb") as file:
            return file.read(min(os.fstat(file.fileno()).st_size, MAX_BYTES) + 1)

    def _time(self, document: Document, sighting: _Sighting) -> datetime:
        stated = document.acquired_at if self.options.time == "file" else None
        if stated and stated.year in _PLAUSIBLE_YEARS:
            return self._timeline.in_utc(stated, near=sighting.modified)
        return sighting.modified

    def _take(self, name: str) -> Batch:
        sighting = self._waiting[name]
        try:
            data = self._read(name)
            if _signature((self._folder / name).stat()) != sighting.signature:
                return Batch()
        except FileNotFoundError:
            return Batch()
        except OSError as error:
            sighting.reported = True
            return Batch(
                [
                    Rejected(
                        name,
                        f"{name}: cannot be read: {error.strerror}; it is taken once it can be",
                    )
                ]
            )
        remember = {f"file:{name}": sighting.signature}
        items = self._items(name, data, sighting, remember)
        self._taken[name] = sighting.signature
        return Batch(items, remember | self._timeline.dump())

    def _items(
        self, name: str, data: bytes, sighting: _Sighting, remember: dict[str, bytes]
    ) -> list[Item]:
        try:
            if is_results_table(data):
                if not self._taken[name]:
                    log.info(
                        "%s: passed over %s, a table for the `results` driver",
                        self.context.instrument.id,
                        name,
                    )
                return []
            document = parse(data, name, self.options.hints)
            scans = list(document.scans)
        except (
            Exception
        ) as error:  # whatever one file does to a reader, it must not hold up the next
            cause = (
                str(error)
                if isinstance(error, InputError)
                else f"{name}: cannot be read: {error!r}"
            )
            return [Rejected(name, cause, data)]
        measured_at = self._time(document, sighting)
        if not scans:
            if document.background is None:
                return [
                    Rejected(
                        name, f"{name} ({document.format}): holds no scan and no background", data
                    )
                ]
            entry = measured_at, os.fsencode(name)
            others = (other for other in self._background_files if other[1] != entry[1])
            self._background_files = sorted([*others, entry])[-_MOST_BACKGROUNDS:]
            remember[_BACKGROUNDS_KEY] = _BACKGROUNDS.dump_json(self._background_files)
            return (
                [Background(document.background, name)]
                if self._background_files[-1] == entry
                else []
            )
        # By what was measured, so that a file that is renamed, copied or saved again is still the same one.
        digest = hashlib.sha256(
            repr((document.acquired_at, *map(content_id, scans))).encode()
        ).hexdigest()[:32]
        if self.context.recall(f"taken:{digest}"):
            log.info(
                "%s: passed over %s, whose measurement was taken before",
                self.context.instrument.id,
                name,
            )
            return []
        remember[f"taken:{digest}"] = b"1"
        background = (
            self._named_background() or document.background or self._earlier_background(measured_at)
        )
        slots = self._timeline.place(measured_at, len(scans))
        return [
            Capture(
                scan,
                slot.start,
                slot.end,
                f"{digest}-{index}",
                background,
                document.cell,
                name,
                flags=() if slot.free else ("overlap",),
                counts=slot.free,
            )
            for index, (scan, slot) in enumerate(zip(scans, slots, strict=True))
        ]

    def _earlier_background(self, measured_at: datetime) -> Measurement | None:
        """For a file that comes late, the background of its own time. `None` stands for the latest."""
        files = self._background_files
        index = max(bisect.bisect_right(files, measured_at, key=lambda file: file[0]) - 1, 0)
        if index >= len(files) - 1:
            return None
        try:
            return read_background(self._folder / os.fsdecode(files[index][1]), self.options.hints)
        except InputError:  # it has been cleared away
            return None

    def _named_background(self) -> Measurement | None:
        """Read again whenever it changes. While it cannot be read, the instrument is at fault and the files wait."""
        path = self._background_path
        if path is None:
            return None
        signature = _signature(path.stat()) if path.exists() else b""
        if self._background is None or self._background[0] != signature:
            self._background = signature, read_background(path, self.options.hints)
        return self._background[1]


def _signature(status: os.stat_result) -> bytes:
    return b"%d:%d" % (status.st_size, status.st_mtime_ns)
