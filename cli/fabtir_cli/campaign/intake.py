"""From a source's files to scans with their intervals, by the acquirer's own drivers."""

import asyncio
import bisect
import functools
import statistics
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path, PurePosixPath

from fabtir.config.spelling import fold
from fabtir.errors import InputError
from fabtir.formats import Document, read
from fabtir.formats.results_keys import IGNORE
from fabtir.messages.base import Message
from fabtir.messages.dead import DeadLetter
from fabtir.messages.results import Result
from fabtir.messages.scans import Origin, Scan
from fabtir.runtime.clock import VirtualClock
from fabtir.site import Site
from fabtir.site.ducting import Point
from fabtir.site.instrument import Instrument
from fabtir.spectroscopy.data import Interferogram, Measurement
from fabtir.text.times import in_zone
from fabtir.timing import names
from fabtir.timing.files import FileStamp
from fabtir_acquirer.driver import Background, Batch, Capture, Context, Rejected
from fabtir_acquirer.drivers.cadence import recall_timeline
from fabtir_acquirer.drivers.files import read_background
from fabtir_acquirer.drivers.finished import FinishedFolder, FinishedTable
from fabtir_acquirer.drivers.folder import FolderOptions
from fabtir_acquirer.drivers.results import ResultsOptions
from fabtir_acquirer.outbox import Direct
from fabtir_acquirer.plant import Route, Signals
from fabtir_acquirer.recorder import Label, Recorder, content_id
from fabtir_cli.arguments.times import times_of_scans
from fabtir_cli.campaign.inventory import A_COPY, BACKGROUND, SAMPLE, Inventory, some
from fabtir_cli.campaign.plan import EXHAUST, OUTLET, Campaign, Source

# The drivers hold back what lies in the future. Mass does not depend on a clock's being right.
LONG_AFTER = datetime(2200, 1, 1, tzinfo=UTC)

_DAY_S = 86_400
_ITEMS_AT_ONCE = 100
_LEAST_WRITING_GAP_S = 1.0  # files that were written faster are taken for a copy
_INTERVAL_TOLERANCE = 0.25
_GIVE_INTERVAL = "give the time from one scan to the next with --interval-s (interval_s)"


class Intake:
    """Reads one source once, a few scans at a time.

    Attributes:
        notes: What a reader must know of how it was read. They are complete after `messages`.
    """

    def __init__(self, campaign: Campaign, place: str) -> None:
        self._campaign = campaign
        self._place = place
        self._source: Source = campaign.sources[place]
        self.inventory = Inventory(campaign, self._source)
        self.notes: list[str] = []
        self._sent: list[Message] = []
        self._outbox = Direct(self._keep)
        instrument = Instrument(id=place, method="campaign", points=(place,), driver={})
        site = Site(timezone=campaign.timezone, point=(Point(id=place, tool="tool"),))
        self._context = Context(site, instrument, VirtualClock(LONG_AFTER), self._outbox.recall)
        self._used: set[str] = set()
        self._minutes: set[int] = set()  # since the epoch, of each scan's middle
        self._bad_rows: list[str] = []
        self._read_background = functools.lru_cache(maxsize=2)(read_background)
        self._probe = self.inventory.typical_sample()
        self.is_table = self._probe is None

    def messages(self) -> Iterator[Scan | Result]:
        """Each scan after its background; or else each row's result."""
        origin: Origin = "simulated" if self._campaign.simulated else "measured"
        recorder = Recorder(self._context, self._outbox, "vendor" if self.is_table else origin)
        with asyncio.Runner() as runner:
            batches = self._scans(runner, *self._probe) if self._probe else self._rows(runner)
            for batch in batches:
                for first in range(0, len(batch.items) + 1, _ITEMS_AT_ONCE):
                    for item in batch.items[first : first + _ITEMS_AT_ONCE]:
                        self._record(recorder, item)
                    runner.run(recorder.commit(batch.remember, droppable=False))
                    yield from self._take_sent()
        self._account_for_the_rest()

    def background_at(self, time: datetime) -> Measurement | None:
        """The one that is given, or else of those named so the last before this time."""
        found = self._backgrounds
        if not found:
            return None
        index = max(bisect.bisect_right(found, time, key=lambda each: each[0]) - 1, 0)
        return self._read_background(found[index][1], self._source.hints)

    @functools.cached_property
    def _backgrounds(self) -> list[tuple[datetime, Path]]:
        source = self._source
        if source.background:
            return [(LONG_AFTER, self._campaign.resolve(source.background))]
        found = []
        for name in self.inventory.named(BACKGROUND):
            path = self.inventory.folder / name
            try:
                is_raw = _is_raw(read_background(path, source.hints))
                times = times_of_scans(read(path, source.hints), path, self._campaign.timezone)
            except InputError as error:
                self.inventory.leave_out(name, _cause(str(error), str(path)))
                continue
            if is_raw:
                found.append((times[0] or self._modified(name), path))
            else:
                self.inventory.leave_out(name, "named as a background, so no sample")
        if len(found) > 1:
            used = some([path.name for _, path in sorted(found)])
            self.notes.append(f"Each of these backgrounds serves the scans after it: {used}.")
        return sorted(found)

    async def _keep(self, message: Message) -> None:
        self._sent.append(message)

    def _take_sent(self) -> Iterator[Scan | Result]:
        sent, self._sent = self._sent, []
        for message in sent:
            if isinstance(message, DeadLetter):
                self._reject(message.source, message.cause)
            elif isinstance(message, Scan | Result):
                yield message

    def _record(self, recorder: Recorder, item: Capture | Background | Rejected) -> None:
        route = Route(point=self._place)
        if isinstance(item, Rejected):
            self._reject(item.source, item.cause)
        elif isinstance(item, Background):
            recorder.note(item, route)
        else:
            self._used.add(item.source or "")
            middle = item.start + (item.end - item.start) / 2
            self._minutes.add(int(middle.timestamp() // 60))
            if not self.is_table and (self._source.background or item.background is None):
                item = replace(item, background=self.background_at(item.end))
            recorder.add(item, Label(route, "sample" if item.counts else "purge", Signals()))

    def _reject(self, source: str, cause: str) -> None:
        if source in self.inventory.uses:
            self.inventory.leave_out(source, _cause(cause, source))
        else:
            self._bad_rows.append(cause)

    def _scans(self, runner: asyncio.Runner, name: str, document: Document) -> Iterator[Batch]:
        """Time the files as the server would. If that cannot be done, go by their order."""
        source = self._source
        stamp = FileStamp.of(document, name, self._modified(name), is_copied=False)
        own_times = source.time == "file" and bool(stamp.stated or names.is_only_timed(name))
        is_bare_series = len(document.scans) > 1 and not document.times
        if source.start or (is_bare_series and source.interval_s):
            yield from self._in_order(stamp)
        elif own_times or self._is_timed_by_writing() or document.times:
            yield from self._by_time(runner, own_times=own_times)
            if not own_times:
                self.notes.append("Each file's time is taken to be that of its last modification.")
            elif stamp.lacks_seconds and not document.times and not names.is_only_timed(name):
                self.notes += self._on_minutes()
        else:
            yield from self._in_order(stamp)

    def _on_minutes(self) -> Iterator[str]:
        yield (
            "The files state their times to the minute, so each minute's scans are "
            "spread evenly over it."
        )
        minutes = self._minutes
        has_whole = any({minute - 1, minute + 1} <= minutes for minute in minutes)
        if not has_whole and not self._source.interval_s:
            yield (
                "No minute is sure to be full of scans, so their spacing and every mass may be "
                f"much too great; {_GIVE_INTERVAL}."
            )

    def _is_timed_by_writing(self) -> bool:
        written_s = sorted(self.inventory.modified_s[name] for name in self.inventory.named(SAMPLE))
        gaps_s = [later - earlier for earlier, later in pairwise(written_s)]
        usual_s = statistics.median_low(gaps_s or [0.0])
        if interval_s := self._source.interval_s:
            return abs(usual_s - interval_s) <= _INTERVAL_TOLERANCE * interval_s
        return usual_s >= _LEAST_WRITING_GAP_S

    def _by_time(self, runner: asyncio.Runner, *, own_times: bool) -> Iterator[Batch]:
        keys = self._source.model_dump(include={"subfolders", "time", "interval_s", "hints"})
        options = FolderOptions(path=self.inventory.folder, poll_s=60, **keys)
        chosen = self.inventory.named(SAMPLE)
        driver = FinishedFolder(options, self._context, chosen, own_times=own_times)
        runner.run(driver.open())
        while not driver.is_done:
            yield runner.run(driver.acquire(1))
        for name, reason in driver.held.items():
            self.inventory.leave_out(name, reason)
        self._require_period()

    def _in_order(self, stamp: FileStamp) -> Iterator[Batch]:
        """One scan after another, by the files' names. A file that cannot be read is a gap."""
        source = self._source
        if not source.interval_s:
            raise InputError(
                f"{source.path}: the files state no time for each scan, and their "
                "modification times are no guide, as after a copy; "
                f"{_GIVE_INTERVAL}, or copy them again with their times kept (cp -p)"
            )
        interval = timedelta(seconds=source.interval_s)
        given = source.start or next(iter(stamp.stated), stamp.modified)
        start = in_zone(given, self._campaign.zone).astimezone(UTC)
        self.notes.append(
            f"The scans are taken to follow each other every {source.interval_s:g} s with no "
            f"pause, in the order of their names, from {self._campaign.local(start)}"
            + ("." if source.start else "; `start` in a campaign file sets that time.")
        )
        seen: set[str] = set()
        for name in self.inventory.named(SAMPLE):
            try:
                document = read(self.inventory.folder / name, source.hints)
            except InputError as error:
                self._reject(name, str(error).replace(str(self.inventory.folder / name), name))
                start += interval if names.stem(name) == names.stem(stamp.name) else timedelta()
                continue
            if document.background is not None and not document.scans:
                yield Batch([Background(document.background, name)])
            for index, scan in enumerate(document.scans):
                if not index and content_id(scan) in seen:
                    break
                seen.add(content_id(scan))
                timed = Capture(scan, start, start + interval, cell=document.cell, source=name)
                yield Batch([replace(timed, background=document.background)])
                start += interval

    def _rows(self, runner: asyncio.Runner) -> Iterator[Batch]:
        source = self._source
        other_place = OUTLET if self._place == EXHAUST else EXHAUST
        lines = {
            line: IGNORE if fold(place) == other_place else place
            for line, place in source.lines.items()
        }
        keys = {key: getattr(source, key) for key in ("interval_s", "columns", "missing", "basis")}
        for name in self._tables():
            path = self.inventory.folder / name
            options = ResultsOptions(path=path, lines=lines, hints=source.hints, **keys)
            driver = FinishedTable(options, self._context)
            runner.run(driver.open())
            idle_turns = 0
            while idle_turns < 2:  # after the first, rows that waited for more are due
                batch = runner.run(driver.acquire(1))
                idle_turns = 0 if batch.items or batch.remember else idle_turns + 1
                runner.run(self._context.clock.sleep(_DAY_S if idle_turns else 0))
                yield batch
        self._require_period()

    def _tables(self) -> list[str]:
        """The results tables. Every other file is left out, with why it is no spectrum."""
        is_described = bool(self._source.columns)
        tables = []
        for name in self.inventory.named(SAMPLE):
            path = self.inventory.folder / name
            try:
                read(path, self._source.hints)
                self.inventory.leave_out(name, "holds no sample scan")
            except InputError as error:
                if is_described or self.inventory.is_table(name):
                    tables.append(name)
                else:
                    self.inventory.leave_out(name, _cause(str(error), str(path)))
        return tables

    def _require_period(self) -> None:
        if self._used and not recall_timeline(self._source, self._context).period_s:
            raise InputError(
                f"{self._source.path}: has too few different times to tell how long each "
                f"measurement stands for; {_GIVE_INTERVAL}"
            )

    def _account_for_the_rest(self) -> None:
        """The drivers pass over copies and tables without a word."""
        inventory = self.inventory
        for name in inventory.named(SAMPLE):
            if name in self._used:
                continue
            if self.is_table:
                inventory.leave_out(name, "has no row that could be counted")
            elif inventory.first_sample([name]):
                inventory.leave_out(name, A_COPY)
            elif inventory.is_table(name):
                inventory.leave_out(name, "a results table; name it in place of the folder")
            else:
                inventory.uses[name] = BACKGROUND
        if self._bad_rows:
            self.notes.append(f"Not all of the table could be read: {some(self._bad_rows)}.")

    def _modified(self, name: str) -> datetime:
        return datetime.fromtimestamp(self.inventory.modified_s[name], UTC)


def _is_raw(measurement: Measurement) -> bool:
    return isinstance(measurement, Interferogram) or measurement.quantity == "single_beam"


def _cause(message: str, name: str) -> str:
    """A reader's message without the file's name, so that files with one cause go together."""
    return message.removeprefix(name).lstrip(": ").replace(name, PurePosixPath(name).name)
