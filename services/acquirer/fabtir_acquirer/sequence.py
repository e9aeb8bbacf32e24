"""The sampling sequence: a state machine that sets the valves, waits out the purge, and takes one scan a step."""

import asyncio
import logging
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from prometheus_client import Counter

from fabtir.errors import FabtirError, UnavailableError
from fabtir.messages.instrument import InstrumentState
from fabtir.spectroscopy.data import Cell
from fabtir_acquirer.agenda import Agenda, PlannedScan
from fabtir_acquirer.driver import Batch, Capture, Concentrations, Driver
from fabtir_acquirer.outbox import Outbox
from fabtir_acquirer.plant import Plant, Route, Signals
from fabtir_acquirer.recorder import Label, Recorder
from fabtir_acquirer.switching import CellChooser

log = logging.getLogger(__name__)

_IDLE_S = 1.0
_MAX_RETRY_S = 30.0
_DEAD_TIME = timedelta(
    seconds=5
)  # between two scans, such as for a download; the later scan stands for it
_SIGNAL_LIFE = timedelta(seconds=60)  # a gauge read now says nothing about a file older than this
_MAX_CLOCK_STEP = timedelta(
    hours=1
)  # after a longer step back, it was the earlier time that was wrong
_STATES: dict[str, InstrumentState] = {"sample": "sampling", "background": "background"}

_FAULTS = Counter(
    "fabtir_instrument_faults", "Failed steps of the sampling sequence", ["instrument"]
)


class Sequence:
    def __init__(self, driver: Driver[Any], plant: Plant, outbox: Outbox) -> None:
        self._driver, self._plant, self._outbox = driver, plant, outbox
        self._instrument, self._clock = driver.context.instrument, driver.context.clock
        self._chooser = CellChooser(self._instrument.cells, self._instrument.switching)
        self.agenda = Agenda(self._instrument, plant, triggered=driver.TRIGGERED)
        self.recorder = Recorder(driver.context, outbox, driver.ORIGIN)
        self.state: InstrumentState = "starting"
        self.paused = False
        self.route: Route | None = None
        self.signals = Signals()
        self.last_error: str | None = None
        self._routed_at = self._clock.now()
        self._last_end: datetime | None = None
        self._unbroken = False  # nothing has come between the last scan and the next
        self._is_open = False
        self._is_safe = False
        self._retry_s = _IDLE_S

    async def step(self) -> None:
        """Take at most one scan. No fault escapes: the valves go to their safe state and a later step tries again."""
        try:
            # With no valves, a person pauses, fills the cell with zero gas, and asks for the background.
            by_hand = self.agenda.background_wanted and not self._plant.has_valves
            await (self._rest() if self.paused and not by_hand else self._work())
        except Exception as error:
            self._note_fault(error)
            await self._shut_down()
            await self._clock.sleep(self._retry_s)
            self._retry_s = min(2 * self._retry_s, _MAX_RETRY_S)

    async def stop(self) -> None:
        self.agenda.fail_checks(queued_too=True)
        await self._shut_down()
        self.state = "stopped"

    async def _work(self) -> None:
        await self._open()
        stage = self.agenda.next(self._clock.now())
        if stage.route != self.route:
            self.route, self._is_safe, self._unbroken = None, False, False
            await self._plant.set_route(stage.route)
            self.route, self._routed_at = stage.route, self._clock.now()
        await (self._trigger(stage) if self._driver.TRIGGERED else self._follow(stage))

    async def _rest(self) -> None:
        await self._make_safe()
        if self._driver.TRIGGERED:
            await self._close()
            self.state = "paused"
            await self._clock.sleep(_IDLE_S)
        else:
            # The vendor's software goes on. Left for later, what it writes now would count after all.
            await self._open()
            cell = self.agenda.cell_at[self._instrument.points[0]]
            point = None if self._plant.has_valves else self._instrument.points[0]
            await self._follow(PlannedScan(Route(cell, point), "purge", 0))

    async def _trigger(self, stage: PlannedScan) -> None:
        wait_s = (self._purged_at(stage) - self._clock.now()).total_seconds()
        self._show(stage, purging=wait_s > 0)
        if wait_s > 0 and (
            stage.purpose == "background" or self.recorder.background(stage.route.cell) is None
        ):
            self._unbroken = False
            await self._clock.sleep(min(wait_s, max(_IDLE_S, wait_s / 4)))
            return
        sweeps = (
            self._instrument.background_sweeps
            if stage.purpose == "background"
            else self._instrument.coadd
        )
        batch = await self._driver.acquire(sweeps)
        starts = (item.start for item in batch.items if isinstance(item, Capture))
        early = self._plant.has_valves and any(start < self._purged_at(stage) for start in starts)
        items = [self._joined(item) if isinstance(item, Capture) else item for item in batch.items]
        self._unbroken = all(isinstance(item, Capture) for item in items)
        await self._record(
            replace(batch, items=items), replace(stage, purpose="purge") if early else stage
        )

    async def _follow(self, stage: PlannedScan) -> None:
        self._show(
            stage, purging=self._plant.has_valves and self._clock.now() < self._purged_at(stage)
        )
        if self._outbox.backlog.full:  # its files can wait where they are
            await self._clock.sleep(_IDLE_S)
        else:
            await self._record(await self._driver.acquire(self._instrument.coadd), stage)

    async def _record(self, batch: Batch, stage: PlannedScan) -> None:
        if batch.items:
            self.signals = await self._plant.read(stage.route)
        for item in batch.items:
            if not isinstance(item, Capture):
                self.recorder.note(item, stage.route)
                continue
            label = self._label(item, stage)
            self.recorder.add(item, label)
            if label.purpose != "purge":
                stage = await self._advance(stage, item)
        await self.recorder.commit(batch.remember, droppable=self._driver.TRIGGERED)
        if batch.items and "valves" in self.signals.stale:
            raise UnavailableError("the valves cannot be read, or are not as they were set")
        self.last_error, self._retry_s = None, _IDLE_S

    async def _advance(self, stage: PlannedScan, capture: Capture) -> PlannedScan:
        """The stage that any further capture of the same batch belongs to."""
        self.agenda.done(stage, capture.start, capture.end)
        if stage.purpose == "sample" and len(self._instrument.cells) > 1:
            await self._choose_cell(stage.route, capture)
        if self._driver.TRIGGERED or not self._plant.has_valves:
            return stage
        following = self.agenda.next(self._clock.now())
        return following if following.route == stage.route else replace(stage, purpose="purge")

    def _label(self, capture: Capture, stage: PlannedScan) -> Label:
        signals, followed = self.signals, not self._driver.TRIGGERED
        if followed and self._clock.now() - capture.end > _SIGNAL_LIFE:
            signals = _too_late(signals)
        too_early = followed and self._plant.has_valves and capture.start < self._purged_at(stage)
        if stage.purpose == "purge" or too_early or not capture.counts or "valves" in signals.stale:
            return Label(
                stage.route, "purge", signals, flags=("paused",) if self.state == "paused" else ()
            )
        return Label(stage.route, stage.purpose, signals, stage.tag)

    def _joined(self, capture: Capture) -> Capture:
        """Make a triggered scan start where the last one ended, unless something came between them."""
        last = self._last_end
        if last and timedelta(0) <= last - capture.end < _MAX_CLOCK_STEP:
            return replace(capture, counts=False, flags=(*capture.flags, "clock_stepped_back"))
        self._last_end = capture.end
        allowed = max(_DEAD_TIME, capture.end - capture.start) if self._unbroken else timedelta(0)
        if last and last < capture.end and capture.start - last <= allowed:
            return replace(capture, start=last)
        return capture

    def _purged_at(self, stage: PlannedScan) -> datetime:
        cell = next((cell for cell in self._instrument.cells if cell.id == stage.route.cell), None)
        # A clock that was set back must not prolong the wait.
        self._routed_at = min(self._routed_at, self._clock.now())
        wait_s = (
            stage.purge_volumes * self._instrument.exchange_s(cell)
            if cell and self._plant.has_valves
            else 0.0
        )
        return self._routed_at + timedelta(seconds=wait_s)

    async def _choose_cell(self, route: Route, capture: Capture) -> None:
        if route.point and route.cell and not isinstance(capture.measurement, Concentrations):
            latest = self.recorder.background(route.cell)
            background = capture.background or (latest.measurement() if latest else None)
            self.agenda.cell_at[route.point] = await asyncio.to_thread(
                self._chooser.choose, route.point, route.cell, capture.measurement, background
            )

    def _show(self, stage: PlannedScan, *, purging: bool) -> None:
        if self.route is None:
            self.state = "paused"
        elif self.last_error is None:
            self.state = "purging" if purging else _STATES.get(stage.purpose, "checking")

    def _note_fault(self, error: Exception) -> None:
        expected = isinstance(error, FabtirError)
        text = str(error) if expected else f"{type(error).__name__}: {error}"
        if text != self.last_error:
            log.error("%s: %s", self._instrument.id, text, exc_info=not expected)
        _FAULTS.labels(self._instrument.id).inc()
        self.state, self.last_error = "fault", text
        self.agenda.fail_checks(queued_too=False)
        self.recorder.discard()

    async def _open(self) -> None:
        if not self._is_open:
            await self._make_safe()  # a crash may have left any valve open
            await self._driver.open()
            self._is_open = True

    async def _close(self) -> None:
        self._is_open = False
        await self._driver.close()

    async def _make_safe(self) -> None:
        self.route, self._unbroken = None, False
        if not self._is_safe:
            await self._plant.set_route(None)
            self._is_safe = True

    async def _shut_down(self) -> None:
        for action in (self._make_safe, self._close, self._plant.close):
            try:
                await action()
            except Exception as error:
                log.error("%s: could not be shut down in full: %s", self._instrument.id, error)


def _too_late(signals: Signals) -> Signals:
    values = {
        "temperature": signals.cell.temperature_k,
        "pressure": signals.cell.pressure_kpa,
        "flow": signals.flow_slm,
        "abatement": signals.abatement_up,
    }
    return Signals(
        Cell(),
        stale=(*signals.stale, *(name for name, value in values.items() if value is not None)),
    )
