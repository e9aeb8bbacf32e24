"""Follows the tables of concentrations that a vendor's software writes, for want of spectra.

It remembers these keys in the spool, besides the row book's:

- `position:NAME`: how far the table has been read.
- `problem:NAME`: why it could not be read, as last reported.
- `retaken:NAME`: the requests to take withdrawn rows again, for which it has been read anew.
"""

import asyncio
import time
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from pydantic import Field

from fabtir.config.spelling import fold
from fabtir.errors import InputError
from fabtir.flow import Basis
from fabtir.formats import Hints
from fabtir.formats.results import (
    Position,
    Problem,
    Row,
    outermost_rows,
    read_results,
    was_rewritten,
)
from fabtir.formats.results_keys import IGNORE, TableKeys
from fabtir.text.wording import one_of
from fabtir_acquirer.driver import Batch, Capture, Concentrations, Context, Driver, Item, Rejected
from fabtir_acquirer.drivers.bookings import Booking
from fabtir_acquirer.drivers.cadence import Cadence
from fabtir_acquirer.drivers.files import ListedFile, folder_and_pattern, listing, modified_at
from fabtir_acquirer.drivers.row_book import RowBook

_FINISHED_AFTER_S = 600.0  # a last line that has stood this long without a line end is whole
# Of a table at a time. With more, the first reading and the other instruments would wait longer.
_STEP_BYTES = 2**17
# To find a changed row, a table must be read whole. A large one is so only at this mean rate.
_RECHECK_BYTES_PER_S = 2**20
_MOST_LETTERS = 40  # of one step: enough for each column, too few to flood the stream


class ResultsOptions(Cadence, TableKeys):
    """The keys of `[instrument.driver]` for a results table."""

    path: Path = Field(
        description=(
            "The table. With `*` or `?` in its name, as in `results/*.txt`, all that match are "
            "followed."
        )
    )
    basis: Basis = Field(
        default="wet",
        description=(
            "Whether values are shares of the wet or the dry gas, where the table does not say. "
            "Dry values are made wet if the row has H2O."
        ),
    )
    poll_s: float = Field(
        default=1.0, ge=0.01, le=60, description="How often the table is looked at."
    )
    hints: Hints = Field(default=Hints(), description="What the table leaves open.")


class _TableState(NamedTuple):
    """A table is read again when any of this changes."""

    size_bytes: int
    modified_ns: int
    is_finished: bool


class _Size(NamedTuple):
    """A table's size, and since when it has had it, on the monotonic clock."""

    size_bytes: int
    since_s: float


class _Check(NamedTuple):
    """A table's state when its old rows were last compared, and when that may next be done."""

    state: _TableState
    next_s: float  # on the monotonic clock


class ResultsTable(Driver[ResultsOptions]):
    """Each call of `acquire` takes new rows from one table, the oldest that has any."""

    OPTIONS = ResultsOptions
    TRIGGERED = False
    ORIGIN = "vendor"

    def __init__(self, options: ResultsOptions, context: Context) -> None:
        super().__init__(options, context)
        path = context.site.resolve(options.path)
        if path.is_dir():
            raise InputError(
                f"driver.path = {str(options.path)!r} is a folder; "
                'name the table, or end with "/*.txt"'
            )
        self._folder, self._pattern = folder_and_pattern(path)
        _check_lines(options.lines, context.instrument.points)
        self.names_points = bool(options.lines)

    async def open(self) -> None:
        self._book = RowBook(self.options, self.context)
        self._read_bytes: dict[str, int] = {}
        self._state_when_read: dict[str, _TableState] = {}
        self._sizes: dict[str, _Size] = {}
        self._checks: dict[str, _Check] = {}
        self._last_found_sound: ListedFile | None = None

    async def acquire(self, sweeps: int) -> Batch:
        batch = await asyncio.to_thread(self._next)
        self.clock_problem = self._book.problem
        if not batch.items and not batch.remember:
            await self.context.clock.sleep(self.options.poll_s)
        return batch

    def _next(self) -> Batch:
        tables = listing(self._folder, self._pattern)
        if news := self._book.withdrawn.refresh():
            return Batch((), news | self._rewind_for_retakes(tables))
        oldest_first = sorted(tables, key=lambda table: (table.status.st_mtime_ns, table.name))
        unread = [status.st_size - self._read_bytes.get(name, 0) for name, status in oldest_first]
        self.unread_files = sum(size > 0 for size in unread)
        self.unread_bytes = sum(size for size in unread if size > 0)
        is_backlog = self.unread_files > 1 or self.unread_bytes > _STEP_BYTES
        if is_backlog and self._ends_in_the_future(oldest_first[-1]):
            return Batch()
        for name, status in oldest_first:
            is_finished = self._is_finished(name, status.st_size)
            state = _TableState(status.st_size, status.st_mtime_ns, is_finished)
            is_unchanged = self._state_when_read.get(name) == state
            recheck = self._wants_recheck(name, state)
            is_due = recheck or self._book.is_due(name)
            if not status.st_size or (is_unchanged and not is_due):
                continue
            self._state_when_read[name] = state
            batch = self._read(name, modified_at(status), final=is_finished, recheck=recheck)
            if batch.items or batch.remember:
                return batch
        return Batch()

    def _rewind_for_retakes(self, tables: Iterable[ListedFile]) -> dict[str, bytes]:
        """What to remember, so that each table is read from its top once for each request."""
        requests = self._book.withdrawn.requests
        remember = {}
        for name, _ in tables if requests else ():
            if self.context.recall(f"retaken:{name}") != requests:
                remember[f"retaken:{name}"] = requests
                remember |= self._rewind(name, self._position(name))
        return remember

    def _position(self, name: str) -> Position:
        stored = self.context.recall(f"position:{name}")
        return Position.model_validate_json(stored) if stored else Position()

    def _rewind(self, name: str, position: Position) -> dict[str, bytes]:
        # With no fingerprint it counts as replaced, until it has been read from its top.
        void = position.model_copy(update={"fingerprint": ""})
        self._state_when_read.pop(name, None)
        return {f"position:{name}": void.model_dump_json().encode()}

    def _ends_in_the_future(self, newest: ListedFile) -> bool:
        """Whether to hold a backlog back: with a wrong zone, its older rows are wrong too."""
        if newest == self._last_found_sound:
            return False
        zone = self.context.site.timezone
        try:
            rows = outermost_rows(
                self._folder / newest.name, self.options.hints, self.options, zone
            )
        except InputError:  # reported when it is read
            rows = []
        if self._book.holds_back(newest.name, rows, modified_at(newest.status)):
            return True
        self._last_found_sound = newest
        return False

    def _is_finished(self, name: str, size_bytes: int) -> bool:
        now_s = time.monotonic()
        known = self._sizes.get(name)
        if known is None or known.size_bytes != size_bytes:
            self._sizes[name] = _Size(size_bytes, now_s)
        return now_s - self._sizes[name].since_s > _FINISHED_AFTER_S

    def _wants_recheck(self, name: str, state: _TableState) -> bool:
        """Whether to look now for changes among the rows that were read. It notes a yes."""
        now_s = time.monotonic()
        last = self._checks.get(name)
        if last and (last.state == state or now_s < last.next_s):
            return False
        self._checks[name] = _Check(state, now_s + state.size_bytes // _RECHECK_BYTES_PER_S)
        return True

    def _read(self, name: str, written: datetime, *, final: bool, recheck: bool) -> Batch:
        position = self._position(name)
        path = self._folder / name
        try:
            if recheck and position.fingerprint and was_rewritten(path, position):
                return Batch((), self._rewind(name, position))
            found = read_results(
                path,
                position,
                self.options.hints,
                final=final,
                keys=self.options,
                site_zone=self.context.site.timezone,
                most_bytes=_STEP_BYTES,
            )
        except InputError as error:
            return self._unreadable(name, error)
        rows = found.dated_rows
        if self._book.holds_back(name, rows, written):
            return Batch()
        self._read_bytes[name] = found.position.offset
        if found.more:  # so read on, though the table may not change
            del self._state_when_read[name]
        if found.position == position and not self._book.is_due(name):
            return Batch()

        remember = {f"position:{name}": found.position.model_dump_json().encode()}
        items = _rejections(name, found.problems)
        booked = self._book.book(name, rows, restarted=found.restarted, more=found.more)
        for row, booking in booked:
            if capture := self._capture(name, row, booking):
                items.append(capture)
        return Batch(items, remember | self._book.remember())

    def _unreadable(self, name: str, error: InputError) -> Batch:
        """Report a cause once. The position stays, so nothing is lost, and other tables go on."""
        if isinstance(error.__cause__, OSError):  # which may pass, with no change to the table
            del self._state_when_read[name]
            self._checks.pop(name, None)
        problem_key = f"problem:{name}"
        cause = str(error).encode(errors="replace")
        if self.context.recall(problem_key) == cause:
            return Batch()
        return Batch([Rejected(name, str(error))], {problem_key: cause})

    def _capture(self, name: str, row: Row, booking: Booking) -> Capture | None:
        """The row's capture. One with no gas or no point has none, unless it undoes another."""
        point = self.options.point_of(row.sample_line)
        is_ignored = point is not None and point not in self.context.instrument.points
        if (is_ignored or not row.ppm) and not booking.replaces:
            return None
        row, basis = row.on_one_basis(self.options.basis)
        ppm = {} if is_ignored else row.ppm
        flags = booking.flags if row.ok else ("vendor_status", *booking.flags)
        return Capture(
            Concentrations(ppm, basis, row.detection_limit_ppm, row.gas_flags),
            booking.start,
            booking.end,
            id=booking.id,
            cell=row.cell,
            source=name,
            flags=flags,
            counts=not flags,
            replaces=booking.replaces,
            retakes=booking.retakes,
            point=None if is_ignored else point,
        )


def _check_lines(lines: dict[str, str], points: tuple[str, ...]) -> None:
    """Refuse a line at no point of the instrument, and a point that no line feeds."""
    for line, point in lines.items():
        if point not in points and fold(point) != IGNORE:
            allowed = one_of(point, [*points, IGNORE])
            raise InputError(f"driver.lines.{line} = {point!r} is not among its points; {allowed}")
    for point in points:
        if lines and point not in lines.values():
            raise InputError(f"driver.lines gives no sample line to its point {point!r}")


def _rejections(name: str, problems: list[Problem]) -> list[Item]:
    """A dead letter for each of the first problems, and one for all the rest."""
    items: list[Item] = [
        Rejected(f"{name}, line {problem.line}", problem.message)
        for problem in problems[:_MOST_LETTERS]
    ]
    if rest := problems[_MOST_LETTERS:]:
        source = f"{name}, lines {rest[0].line} to {rest[-1].line}"
        cause = f"{source}: {len(rest)} more problems, which this letter's data lists"
        listed = "\n".join(problem.message for problem in rest)
        items.append(Rejected(source, cause, listed.encode(errors="replace")))
    return items
