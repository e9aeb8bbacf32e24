"""Plays recorded files back as if they were being measured now."""

import asyncio
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

from pydantic import Field

from fabtir.config.tomlfile import Table
from fabtir.errors import InputError
from fabtir.formats import Hints, read
from fabtir.messages.scans import Scan
from fabtir.spectroscopy.data import Measurement
from fabtir_acquirer.driver import Background, Batch, Capture, Context, Driver, Item, Rejected
from fabtir_acquirer.drivers.files import listing, read_background

_POSITION_KEY = "replay:position"
_SCAN_MESSAGE = b'{"schema_version"'
_MAX_LAG = timedelta(seconds=30)


class ReplayOptions(Table):
    path: Path  # its last part may hold * and ?; the files play in the order of their names
    interval_s: float = Field(default=1.0, ge=0.001, le=43_200)
    loop: bool = False
    background: Path | None = None
    hints: Hints = Hints()


class Replay(Driver[ReplayOptions]):
    OPTIONS = ReplayOptions
    TRIGGERED = False
    ORIGIN = "replayed"

    def __init__(self, options: ReplayOptions, context: Context) -> None:
        super().__init__(options, context)
        path = context.site.resolve(options.path)
        self._folder, self._pattern = (
            (path, "*") if path.is_dir() else (path.parent, path.name.replace("[", "[[]"))
        )
        self._background_path = (
            context.site.resolve(options.background) if options.background else None
        )
        self._background: Measurement | None = None
        self._end = context.clock.now()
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
        file, item = map(int, (self.context.recall(_POSITION_KEY) or b"0 0").split())
        self._items = self._from(file, item)

    async def acquire(self, sweeps: int) -> Batch:
        clock = self.context.clock
        start = self._end if abs(clock.now() - self._end) < _MAX_LAG else clock.now()
        end = start + timedelta(seconds=self.options.interval_s)
        following = await asyncio.to_thread(next, self._items, None)
        if following is None:
            if not (self.options.loop and self._played):
                await clock.sleep(max(self.options.interval_s, 1))
            if self.options.loop:
                self._items, self._played = self._from(0, 0), False
            return Batch()
        position, item = following
        if isinstance(item, Capture):
            await clock.sleep((end - clock.now()).total_seconds())
            item, self._end, self._played = replace(item, start=start, end=end), end, True
        return Batch([item], {_POSITION_KEY: position})

    def _from(self, first_file: int, first_item: int) -> Iterator[tuple[bytes, Item]]:
        """Each item, with the position after it."""
        for number, path in enumerate(self._paths[first_file:], first_file):
            try:
                for index, item in enumerate(self._contents(path)):
                    if (number, index) >= (first_file, first_item):
                        yield b"%d %d" % (number, index + 1), item
            except (InputError, OSError) as error:
                yield b"%d 0" % (number + 1), Rejected(path.name, str(error))

    def _contents(self, path: Path) -> Iterator[Item]:
        with path.open("rb") as file:
            is_message = file.read(len(_SCAN_MESSAGE)) == _SCAN_MESSAGE
        if is_message:
            scan = Scan.decode(path.read_bytes())
            if scan.purpose == "background":
                yield Background(scan.measurement(), path.name)
            else:
                capture = Capture(
                    scan.measurement(),
                    scan.start,
                    scan.end,
                    None,
                    self._background,
                    scan.cell,
                    path.name,
                )
                yield replace(capture, counts=scan.purpose == "sample")
            return
        document = read(path, self.options.hints)
        if not document.scans and document.background is not None:
            yield Background(document.background, path.name)
        for measurement in document.scans:
            background = self._background or document.background
            yield Capture(
                measurement, self._end, self._end, None, background, document.cell, path.name
            )
