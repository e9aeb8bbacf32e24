"""Follows the tables of concentrations that a vendor's software writes, for a site that has no spectra."""

import asyncio
import hashlib
import time
from pathlib import Path

from pydantic import Field

from fabtir.errors import InputError
from fabtir.flow import Basis
from fabtir.formats import Hints
from fabtir.formats.results import Position, Row, read_results
from fabtir_acquirer.driver import Batch, Capture, Concentrations, Context, Driver, Item, Rejected
from fabtir_acquirer.drivers.files import listing
from fabtir_acquirer.drivers.timeline import MEMORY_KEY, Cadence, Timeline

_FINISHED_AFTER_S = 600.0  # a last line that has stood this long without a line end is whole


class ResultsOptions(Cadence):
    path: Path  # its last part may hold * and ?, for software that starts a new table each day
    basis: Basis = "wet"  # where the table does not say
    poll_s: float = Field(default=1.0, ge=0.01, le=60)
    hints: Hints = Hints()


class ResultsTable(Driver[ResultsOptions]):
    OPTIONS = ResultsOptions
    TRIGGERED = False
    ORIGIN = "vendor"

    def __init__(self, options: ResultsOptions, context: Context) -> None:
        super().__init__(options, context)
        self._path = context.site.resolve(options.path)
        if self._path.is_dir():
            raise InputError(
                f'driver.path = {str(options.path)!r} is a folder; name the table, or end with "/*.txt"'
            )

    async def open(self) -> None:
        self._timeline = Timeline(
            self.options, self.context.site.timezone, self.context.recall(MEMORY_KEY)
        )
        self._read_at: dict[str, tuple[int, int, bool]] = {}
        self._unchanged_since_s: dict[str, tuple[int, float]] = {}

    async def acquire(self, sweeps: int) -> Batch:
        batch = await asyncio.to_thread(self._next)
        if not batch.items:
            await self.context.clock.sleep(self.options.poll_s)
        return batch

    def _next(self) -> Batch:
        tables = listing(self._path.parent, self._path.name.replace("[", "[[]"))
        for name, status in sorted(tables, key=lambda table: (table[1].st_mtime_ns, table[0])):
            state = status.st_size, status.st_mtime_ns, self._is_finished(name, status.st_size)
            if status.st_size and self._read_at.get(name) != state:
                self._read_at[name] = state
                batch = self._read(name, final=state[2])
                if batch.items or batch.remember:
                    return batch
        return Batch()

    def _is_finished(self, name: str, size: int) -> bool:
        now_s = time.monotonic()
        if self._unchanged_since_s.get(name, (-1,))[0] != size:
            self._unchanged_since_s[name] = size, now_s
        return now_s - self._unchanged_since_s[name][1] > _FINISHED_AFTER_S

    def _read(self, name: str, *, final: bool) -> Batch:
        stored = self.context.recall(f"position:{name}")
        position = Position.model_validate_json(stored) if stored else Position()
        try:
            found = read_results(
                self._path.parent / name, position, self.options.hints, final=final
            )
        except InputError as error:
            return self._unreadable(name, error)
        if found.more:
            del self._read_at[name]
        if found.position == position:
            return Batch()
        remember = {f"position:{name}": found.position.model_dump_json().encode()}
        items: list[Item] = [Rejected(f"{name}, line {p.line}", p.message) for p in found.problems]
        for row in found.rows:
            try:
                items += self._captures(name, row, remember)
            except (InputError, OverflowError) as error:
                items.append(
                    Rejected(f"{name}, line {row.line}", f"{name}, line {row.line}: {error}")
                )
        return Batch(items, remember | self._timeline.dump())

    def _unreadable(self, name: str, error: InputError) -> Batch:
        """The position stays, so nothing is lost; the cause is reported once, and other tables go on."""
        if isinstance(error.__cause__, OSError):
            del self._read_at[name]
        cause = str(error).encode(errors="replace")
        if self.context.recall(f"problem:{name}") == cause:
            return Batch()
        return Batch([Rejected(name, str(error))], {f"problem:{name}": cause})

    def _captures(self, name: str, row: Row, remember: dict[str, bytes]) -> list[Capture]:
        # A table that is replaced is read from its top, and may repeat what the old one held.
        digest = hashlib.sha256(repr((row.time, sorted(row.ppm.items()))).encode()).hexdigest()[:32]
        if f"taken:{digest}" in remember or self.context.recall(f"taken:{digest}"):
            return []
        concentrations = self._on_one_basis(row)
        (slot,) = self._timeline.place(self._timeline.in_utc(row.time))
        remember[f"taken:{digest}"] = b"1"
        flags = (*(() if row.ok else ("vendor_status",)), *(() if slot.free else ("overlap",)))
        return [
            Capture(
                concentrations,
                slot.start,
                slot.end,
                digest,
                None,
                row.cell,
                name,
                flags,
                counts=not flags,
            )
        ]

    def _on_one_basis(self, row: Row) -> Concentrations:
        dry = {
            gas
            for gas in row.ppm
            if gas != "H2O" and row.basis.get(gas, self.options.basis) == "dry"
        }
        if not dry:
            return Concentrations(row.ppm)
        if "H2O" in row.ppm:
            water = 1e-6 * row.ppm["H2O"]
            water_is_dry = row.basis.get("H2O") == "dry"
            dry_share = 1 / (1 + abs(water)) if water_is_dry else 1 - water
            dry |= {"H2O"} if water_is_dry else set()
            return Concentrations(
                {gas: ppm * (dry_share if gas in dry else 1) for gas, ppm in row.ppm.items()}
            )
        if dry != set(row.ppm):
            raise InputError(
                "some gases are dry and some wet, and there is no H2O column to bring them to one basis"
            )
        return Concentrations(row.ppm, "dry")
