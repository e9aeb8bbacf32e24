"""Follows the tables of concentrations that a vendor's software writes, for want of spectra.

It remembers these keys in the spool, besides the timeline's:

- `position:NAME`: how far the table has been read.
- `problem:NAME`: why it could not be read, as last reported.
- `taken:DIGEST`: that this row was taken, from whatever table.
"""

import asyncio
import time
from pathlib import Path
from typing import NamedTuple

from pydantic import Field

from fabtir.errors import InputError
from fabtir.flow import Basis
from fabtir.formats import Hints
from fabtir.formats.results import Position, Row, read_results
from fabtir_acquirer.driver import Batch, Capture, Concentrations, Context, Driver, Item, Rejected
from fabtir_acquirer.drivers.files import folder_and_pattern, listing
from fabtir_acquirer.drivers.timeline import MEMORY_KEY, Cadence, Timeline
from fabtir_acquirer.recorder import digest_id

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
        stored = self.context.recall(MEMORY_KEY)
        self._timeline = Timeline(self.options, self.context.site.timezone, stored)
        self._state_when_read: dict[str, _TableState] = {}
        self._sizes: dict[str, _Size] = {}

    async def acquire(self, sweeps: int) -> Batch:
        batch = await asyncio.to_thread(self._next)
        if not batch.items:
            await self.context.clock.sleep(self.options.poll_s)
        return batch

    def _next(self) -> Batch:
        tables = listing(self._folder, self._pattern)
        oldest_first = sorted(tables, key=lambda table: (table.status.st_mtime_ns, table.name))
        for name, status in oldest_first:
            is_finished = self._is_finished(name, status.st_size)
            state = _TableState(status.st_size, status.st_mtime_ns, is_finished)
            if not status.st_size or self._state_when_read.get(name) == state:
                continue
            self._state_when_read[name] = state
            batch = self._read(name, final=is_finished)
            if batch.items or batch.remember:
                return batch
        return Batch()

    def _is_finished(self, name: str, size_bytes: int) -> bool:
        now_s = time.monotonic()
        known = self._sizes.get(name)
        if known is None or known.size_bytes != size_bytes:
            self._sizes[name] = _Size(size_bytes, now_s)
        return now_s - self._sizes[name].since_s > _FINISHED_AFTER_S

    def _read(self, name: str, *, final: bool) -> Batch:
        position_key = f"position:{name}"
        stored = self.context.recall(position_key)
        position = Position.model_validate_json(stored) if stored else Position()
        try:
            found = read_results(self._folder / name, position, self.options.hints, final=final)
        except InputError as error:
            return self._unreadable(name, error)
        if found.more:  # so read on, though the table may not change
            del self._state_when_read[name]
        if found.position == position:
            return Batch()

        remember = {position_key: found.position.model_dump_json().encode()}
        items: list[Item] = [
            Rejected(f"{name}, line {problem.line}", problem.message) for problem in found.problems
        ]
        for row in found.rows:
            try:
                capture = self._capture(name, row, remember)
            except (InputError, OverflowError) as error:
                source = f"{name}, line {row.line}"
                items.append(Rejected(source, f"{source}: {error}"))
                continue
            if capture:
                items.append(capture)
        return Batch(items, remember | self._timeline.dump())

    def _unreadable(self, name: str, error: InputError) -> Batch:
        """Report a cause once. The position stays, so nothing is lost, and other tables go on."""
        if isinstance(error.__cause__, OSError):  # which may pass, with no change to the table
            del self._state_when_read[name]
        problem_key = f"problem:{name}"
        cause = str(error).encode(errors="replace")
        if self.context.recall(problem_key) == cause:
            return Batch()
        return Batch([Rejected(name, str(error))], {problem_key: cause})

    def _capture(self, name: str, row: Row, remember: dict[str, bytes]) -> Capture | None:
        """Turn a row into a capture, and note it in `remember`. `None` if it was taken before."""
        # A table that is replaced is read from its top, and may repeat what the old one held.
        identity = (row.time, sorted(row.ppm.items()))
        digest = digest_id(repr(identity).encode())
        taken_key = f"taken:{digest}"
        if taken_key in remember or self.context.recall(taken_key):
            return None
        concentrations = self._on_one_basis(row)
        (slot,) = self._timeline.place(self._timeline.in_utc(row.time))
        remember[taken_key] = b"1"
        flags = []
        if not row.ok:
            flags.append("vendor_status")
        if not slot.free:
            flags.append("overlap")
        return Capture(
            concentrations,
            slot.start,
            slot.end,
            id=digest,
            cell=row.cell,
            source=name,
            flags=tuple(flags),
            counts=not flags,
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
