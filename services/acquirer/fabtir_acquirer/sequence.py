"""The sampling sequence: sets the valves, waits out the purge, and takes one scan a step."""

import asyncio
import contextlib
import logging
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from prometheus_client import Counter

from fabtir.errors import FabtirError, UnavailableError
from fabtir.messages.instrument import InstrumentState
from fabtir.runtime.tasks import stop_if_cancelled
from fabtir_acquirer.agenda import Agenda, PlannedScan
from fabtir_acquirer.driver import Batch, Capture, Concentrations, Driver
from fabtir_acquirer.outbox import Outbox
from fabtir_acquirer.plant import Plant, Route, Signals
from fabtir_acquirer.recorder import Label, Recorder
from fabtir_acquirer.switching import CellChooser

log = logging.getLogger(__name__)

# A step with nothing to do waits this long, which is also how late a command may take effect.
_IDLE_S = 1.0
# The wait after a fault doubles up to this. Longer is quieter, but slower to notice a repair.
_MAX_RETRY_S = 30.0
_CLOSE_S = 5.0  # a driver that hangs as it disconnects must not hold up a stop
# A pause between two scans that is this short, such as for a download, is not a gap.
_DEAD_TIME = timedelta(seconds=5)
# A gauge that is read now says nothing about a file older than this.
_SIGNAL_LIFE = timedelta(seconds=60)
# After a longer step back of the clock, it was the earlier time that was wrong.
_MAX_CLOCK_STEP = timedelta(hours=1)
# All instruments share one event loop, so a long batch lets the others in after this many items.
_ITEMS_PER_TURN = 100
# With this many messages in the spool, the gateway has work for longer than `_IDLE_S`.
_AMPLE_DEPTH = 10_000
_AMPLE_SCANS = 1000  # likewise for the analyzers
_LONG_BYTES = 2**20  # more than a table grows by between two looks at it
# Every other purpose is a check's.
_STATE_OF_PURPOSE: dict[str, InstrumentState] = {"sample": "sampling", "background": "background"}

_FAULTS = Counter(
    "fabtir_instrument_faults", "Failed steps of the sampling sequence", ["instrument"]
)


class Sequence:
    """One instrument's state machine. The agenda plans each scan, and the recorder sends it."""

    def __init__(self, driver: Driver[Any], plant: Plant, outbox: Outbox) -> None:
        self._driver = driver
        self._plant = plant
        self._outbox = outbox
        self._instrument = driver.context.instrument
        self._clock = driver.context.clock
        self._chooser = CellChooser(self._instrument.cells, self._instrument.switching)
        self.agenda = Agenda(self._instrument, plant, triggered=driver.TRIGGERED)
        self.recorder = Recorder(driver.context, outbox, driver.ORIGIN)
        self.state: InstrumentState = "starting"
        self.paused = False
        self.route: Route | None = None  # None: the valves are safe, or not known
        self.signals = Signals()
        self.last_error: str | None = None
        self._routed_at = self._clock.now()
        self._last_end: datetime | None = None
        self._unbroken = False  # nothing has come between the last scan and the next
        self._is_open = False
        self._is_safe = False
        self._retry_s = _IDLE_S

    async def step(self) -> None:
        """Take at most one scan.

        No fault escapes: the valves go to their safe state, and a later step tries again.
        """
        try:
            # With no valves, a person pauses, fills the cell with zero gas, and asks for a
            # background.
            manual_background = self.agenda.background_wanted and not self._plant.has_valves
            if self.paused and not manual_background:
                await self._rest()
            else:
                await self._work()
        except Exception as error:
            self._note_fault(error)
            await self._shut_down()
            await self._clock.sleep(self._retry_s)
            self._retry_s = min(2 * self._retry_s, _MAX_RETRY_S)

    async def stop(self) -> None:
        """Fail every check, make the valves safe, and disconnect."""
        self.agenda.fail_checks(queued_too=True)
        # The stop may have broken off a request, and spoiled the connection for the next. No later
        # step will try again, so this one does.
        with contextlib.suppress(Exception):
            await self._make_safe()
        await self._shut_down()
        self.state = "stopped"

    def take_flows(self) -> None:
        """Give later scans the flows of the site that the driver's context has now."""
        earlier = self.recorder
        self.recorder = Recorder(self._driver.context, self._outbox, self._driver.ORIGIN)
        self.recorder.acquired = earlier.acquired
        self.recorder.latest = earlier.latest

    async def _work(self) -> None:
        await self._open()
        planned = self.agenda.next(self._clock.now())
        if planned.route != self.route:
            await self._set_route(planned.route)
        if self._driver.TRIGGERED:
            await self._trigger(planned)
        else:
            await self._follow(planned)

    async def _set_route(self, route: Route) -> None:
        stop_if_cancelled()  # a step that outlives its stop must not open a valve again
        # Should this fail part way, the valves are neither safe nor on any route.
        self.route = None
        self._is_safe = False
        self._unbroken = False
        await self._plant.set_route(route)
        self.route = route
        self._routed_at = self._clock.now()

    async def _rest(self) -> None:
        await self._make_safe()
        if self._driver.TRIGGERED:
            await self._close()
            self.state = "paused"
            await self._clock.sleep(_IDLE_S)
        else:
            # The vendor's software goes on. Left for later, what it writes now would count.
            await self._open()
            first_point = self._instrument.points[0]
            cell = self.agenda.cell_at[first_point]
            point = None if self._plant.has_valves else first_point
            await self._follow(PlannedScan(Route(cell, point), "purge", 0))

    async def _trigger(self, planned: PlannedScan) -> None:
        """Have the driver measure. During the purge, that scan gets the purpose `purge`.

        No scan is taken while purging for a background, or with no background to analyse it by.
        """
        is_background = planned.purpose == "background"
        wait_s = (self._purged_at(planned) - self._clock.now()).total_seconds()
        purging = wait_s > 0
        self._show(planned, purging=purging)
        if purging and (is_background or self.recorder.background(planned.route.cell) is None):
            self._unbroken = False
            # Only a part of the wait, so that a command need not sit out all of it.
            part_s = max(_IDLE_S, wait_s / 4)
            await self._clock.sleep(min(wait_s, part_s))
            return

        sweeps = self._instrument.background_sweeps if is_background else self._instrument.coadd
        batch = await self._driver.acquire(sweeps)
        captures = [item for item in batch.items if isinstance(item, Capture)]
        if any(self._is_purging(planned, capture.start) for capture in captures):
            planned = replace(planned, purpose="purge")
        items = [self._joined(item) if isinstance(item, Capture) else item for item in batch.items]
        self._unbroken = len(captures) == len(items)
        await self._record(replace(batch, items=items), planned)

    async def _follow(self, planned: PlannedScan) -> None:
        """Take whatever the vendor's software has written."""
        self._show(planned, purging=self._is_purging(planned, self._clock.now()))
        if self._outbox.backlog.full:  # its files can wait where they are
            await self._clock.sleep(_IDLE_S)
            return
        if self._is_far_ahead():
            await self._clock.sleep(_IDLE_S)
        batch = await self._driver.acquire(self._instrument.coadd)
        await self._record(batch, planned)

    def _is_far_ahead(self) -> bool:
        """Whether a backlog is being read faster than it is stored, and would fill the spool."""
        ample_depth = _AMPLE_DEPTH if self._driver.ORIGIN == "vendor" else _AMPLE_SCANS
        return self._driver.unread_bytes > _LONG_BYTES and self._outbox.backlog.depth > ample_depth

    async def _record(self, batch: Batch, planned: PlannedScan) -> None:
        if batch.items:
            self.signals = await self._plant.read(planned.route)
        signals_at = {planned.route: self.signals}
        for count, item in enumerate(batch.items, start=1):
            if count % _ITEMS_PER_TURN == 0:
                await asyncio.sleep(0)
            if not isinstance(item, Capture):
                self.recorder.note(item, planned.route)
                continue
            if item.point and item.point != planned.route.point:
                planned = replace(planned, route=replace(planned.route, point=item.point))
                if planned.route not in signals_at:
                    signals_at[planned.route] = await self._plant.read(planned.route)
                self.signals = signals_at[planned.route]
            label = self._label(item, planned)
            self.recorder.add(item, label)
            if label.purpose != "purge":
                planned = await self._advance(planned, item)
        await self.recorder.commit(batch.remember, droppable=self._driver.TRIGGERED)
        if batch.items and "valves" in self.signals.stale:
            raise UnavailableError("the valves cannot be read, or are not as they were set")
        self.last_error = None
        self._retry_s = _IDLE_S

    async def _advance(self, planned: PlannedScan, capture: Capture) -> PlannedScan:
        """Move the agenda on, and return the plan for any further capture of the same batch."""
        self.agenda.done(planned, capture.start, capture.end)
        if planned.purpose == "sample" and len(self._instrument.cells) > 1:
            await self._choose_cell(planned.route, capture)
        if self._driver.TRIGGERED or not self._plant.has_valves:
            return planned
        following = self.agenda.next(self._clock.now())
        if following.route != planned.route:  # and the valves have not moved yet
            return replace(planned, purpose="purge")
        return following

    def _label(self, capture: Capture, planned: PlannedScan) -> Label:
        """Say what a capture is of. In any doubt its purpose is `purge`, which adds no mass."""
        if capture.replaces:  # the gateway keeps what was known of its own time
            counts = capture.counts and planned.route.point is not None
            return Label(planned.route, "sample" if counts else "purge", Signals())
        signals = self.signals
        too_early = False
        if not self._driver.TRIGGERED:
            if self._clock.now() - capture.end > _SIGNAL_LIFE:
                signals = _all_stale(signals)
            too_early = self._is_purging(planned, capture.start)
        in_doubt = too_early or not capture.counts or "valves" in signals.stale
        if planned.purpose == "purge" or in_doubt:
            flags = ("paused",) if self.state == "paused" else ()
            return Label(planned.route, "purge", signals, flags=flags)
        return Label(planned.route, planned.purpose, signals, planned.tag)

    def _joined(self, capture: Capture) -> Capture:
        """Fit a triggered scan's interval to that of the scan before it.

        - If it ends no later, the clock was set back. It does not count, or time would count twice.
        - If it overlaps, or follows after a short pause and nothing else, it starts where the last
          one ended.
        - Otherwise it stays as it is, and the time between them is a gap.
        """
        last_end = self._last_end
        if last_end and timedelta(0) <= last_end - capture.end < _MAX_CLOCK_STEP:
            return replace(capture, counts=False, flags=(*capture.flags, "clock_stepped_back"))
        self._last_end = capture.end
        longest_pause = timedelta(0)
        if self._unbroken:
            longest_pause = max(_DEAD_TIME, capture.end - capture.start)
        if last_end and last_end < capture.end and capture.start - last_end <= longest_pause:
            return replace(capture, start=last_end)
        return capture

    def _is_purging(self, planned: PlannedScan, at: datetime) -> bool:
        return self._plant.has_valves and at < self._purged_at(planned)

    def _purged_at(self, planned: PlannedScan) -> datetime:
        # A clock that was set back must not prolong the wait.
        self._routed_at = min(self._routed_at, self._clock.now())
        for cell in self._instrument.cells:
            if self._plant.has_valves and cell.id == planned.route.cell:
                purge_s = planned.purge_volumes * self._instrument.exchange_s(cell)
                return self._routed_at + timedelta(seconds=purge_s)
        return self._routed_at

    async def _choose_cell(self, route: Route, capture: Capture) -> None:
        if not route.point or not route.cell or isinstance(capture.measurement, Concentrations):
            return
        latest = self.recorder.background(route.cell)
        background = capture.background
        if background is None and latest:
            background = latest.measurement()
        self.agenda.cell_at[route.point] = await asyncio.to_thread(
            self._chooser.choose, route.point, route.cell, capture.measurement, background
        )

    def _show(self, planned: PlannedScan, *, purging: bool) -> None:
        """Set the state that the heartbeat shows. A fault stays until a step has gone through."""
        if self.route is None:
            self.state = "paused"
        elif self.last_error is None:
            working = _STATE_OF_PURPOSE.get(planned.purpose, "checking")
            self.state = "purging" if purging else working

    def _note_fault(self, error: Exception) -> None:
        expected = isinstance(error, FabtirError)
        text = str(error) if expected else f"{type(error).__name__}: {error}"
        if text != self.last_error:
            log.error("%s: %s", self._instrument.id, text, exc_info=not expected)
        _FAULTS.labels(self._instrument.id).inc()
        self.state = "fault"
        self.last_error = text
        self.agenda.fail_checks(queued_too=False)
        self.recorder.discard()

    async def _open(self) -> None:
        if not self._is_open:
            await self._make_safe()  # a crash may have left any valve open
            await self._driver.open()
            self._is_open = True

    async def _close(self) -> None:
        self._is_open = False
        async with asyncio.timeout(_CLOSE_S):
            await self._driver.close()

    async def _make_safe(self) -> None:
        self.route = None
        self._unbroken = False
        if not self._is_safe:
            await self._plant.set_route(None)
            self._is_safe = True

    async def _shut_down(self) -> None:
        for action in (self._make_safe, self._close, self._plant.close):
            try:
                await action()
            except Exception as error:
                log.error("%s: could not be shut down in full: %r", self._instrument.id, error)


def _all_stale(signals: Signals) -> Signals:
    """Drop every value, and name it as stale."""
    values = {
        "temperature": signals.cell.temperature_k,
        "pressure": signals.cell.pressure_kpa,
        "flow": signals.flow_slm,
        "abatement": signals.abatement_up,
    }
    dropped = [name for name, value in values.items() if value is not None]
    return Signals(stale=(*signals.stale, *dropped)) if dropped else signals
