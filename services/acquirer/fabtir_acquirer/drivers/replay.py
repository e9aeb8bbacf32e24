"""Plays recorded files back as if they were being measured now."""

import asyncio
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple, Self

from pydantic import Field

from fabtir.config.tomlfile import Table
from fabtir.errors import InputError
from fabtir.formats import Hints, read
from fabtir.messages.scans import Scan
from fabtir.spectroscopy.data import Measurement
from fabtir_acquirer.driver import Background, Batch, Capture, Context, Driver, Item, Rejected
from fabtir_acquirer.drivers.files import folder_and_pattern, listing, read_background

_POSITION_KEY = "replay:position"
_SCAN_MESSAGE = b'{"schema_version"'  # how one of fabtir's own encoded scans begins
_MAX_LAG = timedelta(seconds=30)  # a busy machine catches up on this much; more is a gap
_LEAST_REST_S = 1  # with nothing to play, so that a short `interval_s` does not spin


class ReplayOptions(Table):
    """The keys of `[instrument.driver]` for a replay."""

    path: Path = Field(
        description=(
            "A file, a folder, or a pattern such as `run7/*.0`. The files are played in the order "
            "of their names, at the present time."
        )
    )
    interval_s: float = Field(
        default=1.0, ge=0.001, le=43_200, description="The time that each scan stands for."
    )
    loop: bool = Field(default=False, description="Whether to start again at the end.")
    background: Path | None = Field(
        default=None, description="A background file, in place of each file's own."
    )
    hints: Hints = Field(default=Hints(), description="What the files leave open.")


class _Position(NamedTuple):
    """The next item to play: the index of its file, and its index in that file."""

    file: int = 0
    item: int = 0

    @classmethod
    def decode(cls, stored: bytes) -> Self:
        file, item = stored.split()
        return cls(int(file), int(item))

    def encode(self) -> bytes:
        return b"%d %d" % (self.file, self.item)


class Replay(Driver[ReplayOptions]):
    """Plays one scan every `interval_s`. After a restart it carries on where it stopped."""

    OPTIONS = ReplayOptions
    TRIGGERED = False
    ORIGIN = "replayed"

    def __init__(self, options: ReplayOptions, context: Context) -> None:
        super().__init__(options, context)
        path = context.site.resolve(options.path)
        if path.is_dir():
            path /= "*"
        self._folder, self._pattern = folder_and_pattern(path)
        self._background_path: Path | None = None
        if options.background:
            self._background_path = context.site.resolve(options.background)
        self._background: Measurement | None = None
        self._last_end = context.clock.now()
        self._played = False  # any scan in this round; without one, looping must not spin

    async def open(self) -> None:
        if self._background_path:
            self._background = await asyncio.to_thread(
                read_background, self._background_path, self.options.hints
            )
        paths = sorted(self._folder / name for name, _ in listing(self._folder, self._pattern))
        self._paths = [path for path in paths if path != self._background_path]
        if not self._paths:
            raise InputError(
                f"there is nothing to replay: no file in {self._folder} matches {self._pattern!r}"
            )
        stored = self.context.recall(_POSITION_KEY)
        self._items = self._items_from(_Position.decode(stored) if stored else _Position())

    async def acquire(self, sweeps: int) -> Batch:
        clock = self.context.clock
        keeping_up = abs(clock.now() - self._last_end) < _MAX_LAG
        start = self._last_end if keeping_up else clock.now()
        end = start + timedelta(seconds=self.options.interval_s)
        following = await asyncio.to_thread(next, self._items, None)
        if following is None:
            await self._end_round()
            return Batch()
        position, item = following
        if isinstance(item, Capture):
            await clock.sleep((end - clock.now()).total_seconds())
            item = replace(item, start=start, end=end)
            self._last_end = end
            self._played = True
        return Batch([item], {_POSITION_KEY: position.encode()})

    async def _end_round(self) -> None:
        goes_straight_on = self.options.loop and self._played
        if not goes_straight_on:
            await self.context.clock.sleep(max(self.options.interval_s, _LEAST_REST_S))
        if self.options.loop:
            self._items = self._items_from(_Position())
            self._played = False

    def _items_from(self, first: _Position) -> Iterator[tuple[_Position, Item]]:
        """Give each item from `first` on, with the position after it."""
        for file_index, path in enumerate(self._paths[first.file :], first.file):
            try:
                for item_index, item in enumerate(self._contents(path)):
                    if _Position(file_index, item_index) >= first:
                        yield _Position(file_index, item_index + 1), item
            except (InputError, OSError) as error:
                yield _Position(file_index + 1, 0), Rejected(path.name, str(error))

    def _contents(self, path: Path) -> Iterator[Item]:
        """Give a file's items. Captures get their times only when they are played."""
        with path.open("rb") as file:
            is_message = file.read(len(_SCAN_MESSAGE)) == _SCAN_MESSAGE
        if is_message:
            yield self._item_of(Scan.decode(path.read_bytes()), path.name)
            return
        document = read(path, self.options.hints)
        if not document.scans and document.background is not None:
            yield Background(document.background, path.name)
        for measurement in document.scans:
            yield Capture(
                measurement,
                self._last_end,
                self._last_end,
                background=self._background or document.background,
                cell=document.cell,
                source=path.name,
            )

    def _item_of(self, scan: Scan, source: str) -> Item:
        if scan.purpose == "background":
            return Background(scan.measurement(), source)
        return Capture(
            scan.measurement(),
            scan.start,
            scan.end,
            background=self._background,
            cell=scan.cell,
            source=source,
            counts=scan.purpose == "sample",
        )
