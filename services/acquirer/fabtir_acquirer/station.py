"""One instrument at work: its sequence, the commands that it answers, and its heartbeat."""

import asyncio
import logging
import uuid
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

from fabtir.bus import Bus, serve
from fabtir.errors import ConflictError, InputError
from fabtir.messages.base import storable
from fabtir.messages.instrument import (
    Accepted,
    ClearFault,
    Command,
    Heartbeat,
    Pause,
    Resume,
    RunCheck,
    SetFault,
    SetWithdrawals,
    TakeBackground,
)
from fabtir.messages.scans import Scan
from fabtir.runtime.clock import Clock
from fabtir.runtime.tasks import end_tasks, stop_if_cancelled, uninterrupted
from fabtir.site import Site
from fabtir.site.instrument import Instrument
from fabtir.spectroscopy.data import Cell, Interferogram
from fabtir_acquirer.assembly import assemble
from fabtir_acquirer.driver import Context
from fabtir_acquirer.health import Vitals, vitals
from fabtir_acquirer.outbox import WITHDRAWALS_KEY, Outbox
from fabtir_acquirer.sequence import Sequence
from fabtir_acquirer.simulator import Simulator

log = logging.getLogger(__name__)

_COMMANDS: tuple[type[Command], ...] = (
    Pause,
    Resume,
    TakeBackground,
    RunCheck,
    SetFault,
    ClearFault,
    SetWithdrawals,
)
_PAUSED_KEY = "station:paused"
_STEP_ENDS_S = 2.5  # the valves wait no longer for a step that has been cancelled
_ERROR_CHARACTERS = 1000  # every heartbeat repeats the last error, so a long one is cut


class Station:
    """Joins an instrument's driver, plant and outbox, and takes one scan a step.

    On simulated time it goes as fast as the machine does:

        station = Station(site, instrument, VirtualClock(start), Direct(bus.publish))
        await station.run_until(end)
    """

    def __init__(self, site: Site, instrument: Instrument, clock: Clock, outbox: Outbox) -> None:
        self._instrument = instrument
        self._clock = clock
        self._outbox = outbox
        self.driver, self._plant = assemble(Context(site, instrument, clock, outbox.recall))
        self._sequence = Sequence(self.driver, self._plant, outbox)
        # Someone may have the sample lines apart, so a restart must not open the valves.
        self._sequence.paused = bool(outbox.recall(_PAUSED_KEY))
        self._boot_id = uuid.uuid4().hex

    async def run(self, carry_on: Callable[[], bool] = lambda: True) -> None:
        """Measure until cancelled, then put the valves in their safe state.

        `carry_on` is asked between two scans, and can end it too.
        """
        # In a task of its own, so that no driver or library can swallow this one's cancellation.
        steps = asyncio.create_task(self._take_steps(carry_on))
        try:
            await asyncio.wait([steps])
            steps.result()
        finally:
            await uninterrupted(self._end(steps))

    async def _take_steps(self, carry_on: Callable[[], bool]) -> None:
        while carry_on():
            stop_if_cancelled()
            await self.step()

    async def _end(self, steps: asyncio.Task[None]) -> None:
        try:
            async with asyncio.timeout(_STEP_ENDS_S):
                await end_tasks([steps])
        except TimeoutError:
            log.error("%s: its driver does not stop, and is left behind", self._instrument.id)
        await self.stop()

    async def run_until(self, time: datetime) -> None:
        """Take whole scans until the clock has reached `time`. A later call carries on."""
        while self._clock.now() < time:
            await self.step()

    async def step(self) -> None:
        """Take at most one scan."""
        await self._sequence.step()
        await asyncio.sleep(0)  # a driver that never waits must not starve the other instruments

    async def stop(self) -> None:
        """Put the valves in their safe state, and disconnect."""
        await self._sequence.stop()

    def take_ducting(self, site: Site) -> None:
        """Between two steps, take the flows of a site in which this instrument's setup is the same.

        The driver and the valves carry on, so it costs no scan, purge or background.
        """
        self.driver.context = replace(self.driver.context, site=site)
        self._sequence.take_flows()
        if isinstance(self.driver, Simulator):
            self.driver.take_fab()

    async def serve(self, bus: Bus) -> None:
        """Until cancelled, answer commands and broadcast the heartbeat. Both go by real time."""
        async with asyncio.TaskGroup() as tasks:
            for kind in _COMMANDS:
                tasks.create_task(
                    serve(bus, kind, self.handle, owner=self._instrument.id, concurrency=1)
                )
            while True:
                await bus.wait_connected()
                await bus.broadcast(self.heartbeat())
                await asyncio.sleep(self._instrument.heartbeat_every_s)

    async def handle(self, command: Command) -> Accepted:
        """Carry out a command. It takes effect when the scan under way ends."""
        detail = ""
        match command:
            case Pause():
                await self._set_paused(True)
            case Resume():
                await self._set_paused(False)
            case TakeBackground():
                self._sequence.agenda.want_background()
                if self._sequence.paused and self._plant.has_valves:
                    detail = "it is taken once the instrument resumes"
            case RunCheck():
                return self._run_check(command)
            case SetFault():
                self._simulator().set_fault(command.fault)
            case ClearFault():
                self._simulator().clear_fault(command.kind)
            case SetWithdrawals() if command.encode() != self._outbox.recall(WITHDRAWALS_KEY):
                await self._outbox.put((), {WITHDRAWALS_KEY: command.encode()})
        return Accepted(state=self._sequence.state, detail=detail)

    def heartbeat(self) -> Heartbeat:
        """Describe the instrument's present state, and its latest scan."""
        sequence = self._sequence
        backlog = self._outbox.backlog
        latest = sequence.recorder.latest
        route = sequence.route
        figures = self._latest_vitals()
        return Heartbeat(
            instrument=self._instrument.id,
            at=self._clock.now(),
            boot_id=self._boot_id,
            state=sequence.state,
            driver=self._instrument.driver["kind"],
            simulated=self._instrument.simulated,
            has_valves=self._plant.has_valves,
            point=route.point if route else None,
            check_id=sequence.agenda.running_check,
            last_scan_at=latest.end if latest else None,
            cell_id=route.cell if route else None,
            cell=latest.cell if latest else Cell(),
            stale_signals=sequence.signals.stale,
            scans_acquired=sequence.recorder.acquired,
            spool_depth=backlog.depth,
            spool_bytes=backlog.size_bytes,
            spool_full=backlog.full,
            dropped=backlog.dropped,
            last_error=_brief(sequence.last_error),
            unread_files=self.driver.unread_files,
            unread_bytes=self.driver.unread_bytes,
            clock_problem=_brief(self.driver.clock_problem),
            faults=self.driver.faults_in_force() if isinstance(self.driver, Simulator) else (),
            peak_signal=figures.peak_signal,
            centre_burst=figures.centre_burst,
            noise=figures.noise,
        )

    async def _set_paused(self, paused: bool) -> None:
        self._sequence.paused = paused
        if paused:
            self._sequence.agenda.fail_checks(queued_too=True)
        await self._outbox.put((), {_PAUSED_KEY: b"1" if paused else b""})

    def _run_check(self, command: RunCheck) -> Accepted:
        """Queue a check that is new. Asking again only reports how far it has come."""
        agenda = self._sequence.agenda
        if agenda.progress(command.check_id) is None:
            if self._sequence.paused:
                raise ConflictError(f"{self._instrument.id} is paused; resume it first")
            agenda.add(command)
        return Accepted(state=self._sequence.state, progress=agenda.progress(command.check_id))

    def _latest_vitals(self) -> Vitals:
        latest = self._sequence.recorder.latest
        if not isinstance(latest, Scan) or not latest.payload:
            return Vitals()
        measurement = latest.measurement()
        return vitals(measurement) if isinstance(measurement, Interferogram) else Vitals()

    def _simulator(self) -> Simulator:
        if not isinstance(self.driver, Simulator):
            raise InputError(
                f"{self._instrument.id} is not simulated; faults can be set on a simulator only"
            )
        return self.driver


def _brief(text: str | None) -> str | None:
    return None if text is None else storable(text)[:_ERROR_CHARACTERS]
