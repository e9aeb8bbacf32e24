"""A watched folder: takes each file that a vendor's software writes, when complete, and once."""

import asyncio
import time
from datetime import datetime
from pathlib import Path
from typing import Literal

from pydantic import Field

from fabtir.errors import InputError
from fabtir.formats import Hints
from fabtir.timing import clocks
from fabtir.timing.files import FileClock
from fabtir.timing.order import is_in_order, sharing_the_last
from fabtir_acquirer.driver import Background, Batch, Capture, Context, Driver, Item
from fabtir_acquirer.drivers.cadence import Cadence, horizon, recall_timeline
from fabtir_acquirer.drivers.file_book import FileBook, ReadFile
from fabtir_acquirer.drivers.files import listing
from fabtir_acquirer.drivers.folder_backgrounds import Backgrounds
from fabtir_acquirer.drivers.folder_queue import FileQueue
from fabtir_acquirer.drivers.folder_watch import (
    FolderWatch,
    Hold,
    Sighting,
    signature_key,
)
from fabtir_acquirer.drivers.withdrawn import Withdrawn
from fabtir_acquirer.drivers.zone_watch import ZoneWatch

# A large folder is listed less often: the rest is this many times as long as the listing took.
_REST_PER_LISTING = 5
_LONGEST_REST_S = 10

_MOST_WAITING_BYTES = 128 * 2**20  # of files that bear one stamp, which are kept in memory

_COPIED = Hold(
    "the only time is that of a copy; copy again so that modification times are kept "
    "(cp -p, robocopy), or put the date and time in the names, as in 20250313_080005"
)
_EXPORTED = Hold(
    "files of another format stand for the same time, so it seems to be their export; "
    'choose one format with the driver\'s `pattern`, such as "*.lab"'
)


class FolderOptions(Cadence):
    """The keys of `[instrument.driver]` for a watched folder."""

    path: Path = Field(
        description=(
            "The folder. Files that are there already are taken too, and none is ever changed, "
            "moved or deleted."
        )
    )
    pattern: str = Field(
        default="*",
        description=(
            "Which files to take, in any letter case. Hidden and temporary files and results "
            "tables are passed over."
        ),
    )
    subfolders: bool = Field(default=False, description="Whether to look in subfolders too.")
    time: Literal["file", "modified"] = Field(
        default="file",
        description=(
            "`file`: the time that a file states, in the site's zone unless it names one, or with "
            "none its modification time. `modified`: always the modification time."
        ),
    )
    background: Path | None = Field(
        default=None,
        description=(
            "A background file, in place of each file's own. It is read again when it changes."
        ),
    )
    settle_s: float = Field(
        default=2.0,
        ge=0.01,
        le=3600,
        description=(
            "A file is complete once its size and time have stood this long. Raise it if the "
            "software stalls in mid-file."
        ),
    )
    poll_s: float = Field(
        default=0.5, ge=0.01, le=60, description="How often the folder is listed."
    )
    hints: Hints = Field(default=Hints(), description="What the files leave open.")


class Folder(Driver[FolderOptions]):
    """Follows a folder. Each call of `acquire` takes the earliest files that are complete."""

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
        context = self.context
        options = self.options
        self._timeline = recall_timeline(options, context)
        self._withdrawn = Withdrawn(context, self._timeline)
        self._book = FileBook(context, self._timeline, self._withdrawn)
        self._watch = FolderWatch(context, options.settle_s, self._book.is_wanted_again)
        self._zone_watch = ZoneWatch(context)
        self._queue = FileQueue(self._folder, options.hints, self._watch, self._new_clock)
        self._clock = self._new_clock()
        self._waiting: list[ReadFile] = []  # while more may come that bear their stamp
        self._waiting_until = context.clock.now()
        self._backgrounds = Backgrounds(context, self._folder, self._background_path, options.hints)
        await asyncio.to_thread(self._backgrounds.named)

    async def acquire(self, sweeps: int) -> Batch:
        started_s = time.monotonic()
        batch = await asyncio.to_thread(self._next)
        if not batch.remember and not self._queue:
            rest_s = min(_REST_PER_LISTING * (time.monotonic() - started_s), _LONGEST_REST_S)
            await self.context.clock.sleep(max(self.options.poll_s, min(rest_s, self._rest_s())))
        return batch

    def _rest_s(self) -> float:
        """The longest rest. New files are looked at again as soon as they may have settled."""
        return self.options.settle_s if self.unread_files else _LONGEST_REST_S

    def _new_clock(self) -> FileClock:
        by_modified = self.options.time == "modified"
        zone = self.context.site.timezone
        return FileClock(zone, self._timeline.previous, by_modified=by_modified)

    def _next(self) -> Batch:
        if news := self._withdrawn.refresh():
            self._watch.look_afresh()
            return Batch((), news)
        if not self._queue:
            self._look()
        files, items, remember = self._queue.read_next()
        fresh = self._with_times(files, remember)
        ready = self._ready(fresh)
        if ready:
            items += self._items(ready, remember)
        if self._queue:
            self.unread_files = len(self._queue)
            self.unread_bytes = self._queue.size_bytes
        else:
            self._show_what_is_left()
        return Batch(items, remember)

    def _look(self) -> None:
        """List the folder, and queue the files that are complete, unless the zone seems wrong."""
        options = self.options
        listed = listing(self._folder, options.pattern, subfolders=options.subfolders)
        if self._background_path:
            listed = (file for file in listed if self._folder / file.name != self._background_path)
        complete = self._watch.look(listed, self._timeline.period_s)
        if hold := self._hold_for_the_zone(complete[-2:]):
            for sighting in complete:
                sighting.hold = hold
        else:
            self._queue.fill(complete)

    def _hold_for_the_zone(self, newest: list[Sighting]) -> Hold | None:
        """A hold for all files, if the newest are in the future: the others are then wrong too."""
        stamps = [stamp for stamp in map(self._queue.peek, newest) if stamp]
        limit = horizon(self.context)
        ahead = [
            (times[-1], stamp.modified)
            for stamp, times in zip(stamps, self._new_clock().times(stamps, limit), strict=True)
            if times and limit < times[-1] <= limit + clocks.WIDEST_ZONE_GAP
        ]
        is_a_stray = len(ahead) == 1 and not clocks.zone_error(*ahead[0])
        return None if not ahead or is_a_stray else self._hold_until_past(*ahead[-1])

    def _hold_until_past(self, measured_at: datetime, modified: datetime) -> Hold:
        reason = clocks.in_the_future(measured_at, modified, self.context.site.timezone)
        return Hold(reason, self.context.clock.now() + (measured_at - horizon(self.context)))

    def _with_times(self, files: list[ReadFile], remember: dict[str, bytes]) -> list[ReadFile]:
        """Give the files their times, and hold back those whose time is unusable."""
        timed = []
        limit = horizon(self.context)
        stamps = [file.stamp for file in files]
        for file, times in zip(files, self._clock.times(stamps, limit), strict=True):
            file.times = times or [file.stamp.modified]
            if file.scans and not times:
                file.sighting.hold = _COPIED
            elif max(file.times) > limit:
                file.sighting.hold = self._hold_until_past(max(file.times), file.stamp.modified)
            else:
                timed.append(file)
        exports = self._book.exports(timed, remember)
        for file in timed:
            if file.stamp.name in exports:
                file.sighting.hold = _EXPORTED
            else:
                self._watch.note_read(file.sighting)
        timed = [file for file in timed if file.stamp.name not in exports]
        if not is_in_order([file.times[0] for file in timed]):
            timed.sort(key=lambda file: file.times[0])
        if timed:
            last = timed[-1]
            self._zone_watch.note(last.stamp.name, last.times[-1], last.stamp.modified)
        return timed

    def _ready(self, fresh: list[ReadFile]) -> list[ReadFile]:
        """The files to book now. The last ones wait, if more may come that bear their stamp."""
        now = self.context.clock.now()
        files = self._waiting + fresh
        times = [file.times[-1] for file in files]
        if fresh:
            lacks_seconds = files[-1].stamp.lacks_seconds
            patience = self._timeline.patience(times, now, len(fresh), lacks_seconds=lacks_seconds)
            self._waiting_until = now + patience
        count = sharing_the_last(times) if self._queue or now < self._waiting_until else 0
        self._waiting = files[len(files) - count :]
        if sum(file.sighting.size_bytes for file in self._waiting) > _MOST_WAITING_BYTES:
            self._waiting = []
        return files[: len(files) - len(self._waiting)]

    def _items(self, files: list[ReadFile], remember: dict[str, bytes]) -> list[Item]:
        """Turn files into items, and add to `remember` what must be stored with them."""
        ahead = [file.times[0] for file in self._waiting]
        self._book.book([file for file in files if file.scans], ahead, remember)
        items: list[Item] = []
        for file in files:
            name = file.stamp.name
            remember[signature_key(name)] = file.sighting.signature
            background = file.document.background
            if file.booked:
                items += self._captures(file)
            elif background and not file.scans:
                # One that came late is only noted, and live files keep theirs.
                is_latest = self._backgrounds.note(name, file.times[0], remember)
                items += [Background(background, name)] if is_latest else []
        return items

    def _captures(self, file: ReadFile) -> list[Capture]:
        background = self._backgrounds.of(file.document, file.times[0])
        return [
            Capture(
                file.scans[index],
                booking.start,
                booking.end,
                id=booking.id,
                background=background,
                cell=file.document.cell,
                source=file.stamp.name,
                flags=booking.flags,
                counts=booking.free,
                replaces=booking.replaces,
                retakes=booking.retakes,
            )
            for index, booking in sorted(file.booked.items())
        ]

    def _show_what_is_left(self) -> None:
        """Tell the heartbeat of the files that are not yet complete, and of those held back."""
        unread = self._watch.unread.values()
        due = [sighting for sighting in unread if not sighting.hold and not sighting.reported]
        self.unread_files = len(due)
        self.unread_bytes = sum(sighting.size_bytes for sighting in due)
        held = [(sighting.name, sighting.hold.reason) for sighting in unread if sighting.hold]
        self.clock_problem = self._zone_watch.problem
        if held:
            name, reason = min(held)
            others = f" and {len(held) - 1:,} more are" if len(held) > 1 else " is"
            self.clock_problem = f"{name}{others} held back: {reason}"
