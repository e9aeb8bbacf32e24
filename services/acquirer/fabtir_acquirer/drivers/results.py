"""Follows the tables of concentrations that a vendor's software writes, for want of spectra.

It remembers these keys in the spool, besides the row book's:

- `position:NAME`: how far the table has been read.
- `problem:NAME`: why it could not be read, as last reported.
"""

import asyncio
import time
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from pydantic import Field

from fabtir.errors import InputError
from fabtir.flow import Basis
from fabtir.formats import Hints
from fabtir.formats.results import Position, Row, read_results
from fabtir_acquirer.driver import Batch, Capture, Concentrations, Context, Driver, Item, Rejected
from fabtir_acquirer.drivers.bookings import Booking
from fabtir_acquirer.drivers.cadence import Cadence
from fabtir_acquirer.drivers.files import folder_and_pattern, listing, modified_at
from fabtir_acquirer.drivers.row_book import RowBook

_FINISHED_AFTER_S = 600.0  # a last line that has stood this long without a line end is whole


class ResultsOptions(Cadence):
    """The keys of `[instrument.driver]` for a results table."""

    path: Path  # its last part may hold * and ?, for software that starts a new table each day
    basis: Basis = "wet"  # where the table does not say
    poll_s: float = Field(default=1.0, ge=0.01, le=60)
    hints: Hints = Hints()


class _TableState(NamedTuple):
    """A table is read again when any of this changes."""

    size_bytes: int
    modified_ns: int
    is_finished: bool


class _Size(NamedTuple):
    """A table's size, and since when it has had it, on the monotonic clock."""

    size_bytes: int
    since_s: float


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

    async def open(self) -> None:
        self._book = RowBook(self.options, self.context)
        self._read_bytes: dict[str, int] = {}
        self._state_when_read: dict[str, _TableState] = {}
        self._sizes: dict[str, _Size] = {}

    async def acquire(self, sweeps: int) -> Batch:
        batch = await asyncio.to_thread(self._next)
        self.clock_problem = self._book.problem
        if not batch.items:
            await self.context.clock.sleep(self.options.poll_s)
        return batch

    def _next(self) -> Batch:
        tables = listing(self._folder, self._pattern)
        oldest_first = sorted(tables, key=lambda table: (table.status.st_mtime_ns, table.name))
        unread = [status.st_size - self._read_bytes.get(name, 0) for name, status in oldest_first]
        self.unread_files = sum(size > 0 for size in unread)
        self.unread_bytes = sum(size for size in unread if size > 0)
        for name, status in oldest_first:
            is_finished = self._is_finished(name, status.st_size)
            state = _TableState(status.st_size, status.st_mtime_ns, is_finished)
            is_unchanged = self._state_when_read.get(name) == state
            if not status.st_size or (is_unchanged and not self._book.is_due(name)):
                continue
            self._state_when_read[name] = state
            batch = self._read(name, modified_at(status), final=is_finished)
            if batch.items or batch.remember:
                return batch
        return Batch()

    def _is_finished(self, name: str, size_bytes: int) -> bool:
        now_s = time.monotonic()
        known = self._sizes.get(name)
        if known is None or known.size_bytes != size_bytes:
            self._sizes[name] = _Size(size_bytes, now_s)
        return now_s - self._sizes[name].since_s > _FINISHED_AFTER_S

    def _read(self, name: str, written: datetime, *, final: bool) -> Batch:
        position_key = f"position:{name}"
        stored = self.context.recall(position_key)
        position = Position.model_validate_json(stored) if stored else Position()
        try:
            found = read_results(self._folder / name, position, self.options.hints, final=final)
        except InputError as error:
            return self._unreadable(name, error)
        if self._book.holds_back(name, found.rows, written):
            return Batch()
        self._read_bytes[name] = found.position.offset
        if found.more:  # so read on, though the table may not change
            del self._state_when_read[name]
        if found.position == position and not self._book.is_due(name):
            return Batch()

        remember = {position_key: found.position.model_dump_json().encode()}
        items: list[Item] = [
            Rejected(f"{name}, line {problem.line}", problem.message) for problem in found.problems
        ]
        booked = self._book.book(name, found.rows, restarted=found.restarted, more=found.more)
        for row, booking in booked:
            try:
                items.append(self._capture(name, row, booking))
            except InputError as error:
                source = f"{name}, line {row.line}"
                items.append(Rejected(source, f"{source}: {error}"))
        return Batch(items, remember | self._book.remember())

    def _unreadable(self, name: str, error: InputError) -> Batch:
        """Report a cause once. The position stays, so nothing is lost, and other tables go on."""
        if isinstance(error.__cause__, OSError):  # which may pass, with no change to the table
            del self._state_when_read[name]
        problem_key = f"problem:{name}"
        cause = str(error).encode(errors="replace")
        if self.context.recall(problem_key) == cause:
            return Batch()
        return Batch([Rejected(name, str(error))], {problem_key: cause})

    def _capture(self, name: str, row: Row, booking: Booking) -> Capture:
        flags = booking.flags if row.ok else ("vendor_status", *booking.flags)
        return Capture(
            self._on_one_basis(row),
            booking.start,
            booking.end,
            id=booking.id,
            cell=row.cell,
            source=name,
            flags=flags,
            counts=not flags,
            replaces=booking.replaces,
        )

    def _on_one_basis(self, row: Row) -> Concentrations:
        """Make a row's values all wet, if it says how much water there is; else all must be alike.

        Water is a share of the wet gas unless the table itself says that it is dry.
        """
        dry_gases = {
            gas
            for gas in row.ppm
            if gas != "H2O" and row.basis.get(gas, self.options.basis) == "dry"
        }
        if not dry_gases:
            return Concentrations(row.ppm)
        if "H2O" not in row.ppm:
            if dry_gases != set(row.ppm):
                raise InputError(
                    "some gases are dry and some wet, "
                    "and there is no H2O column to bring them to one basis"
                )
            return Concentrations(row.ppm, "dry")

        water = 1e-6 * row.ppm["H2O"]
        if row.basis.get("H2O") == "dry":
            dry_gases.add("H2O")
            dry_share = 1 / (1 + abs(water))
        else:
            dry_share = 1 - water
        wet_ppm = dict(row.ppm)
        for gas in dry_gases:
            wet_ppm[gas] *= dry_share
        return Concentrations(wet_ppm)
