"""One instrument at work: its sequence, the commands that it answers, and its heartbeat."""

import asyncio
import uuid
from datetime import datetime
from typing import Any

from fabtir.bus import Bus, serve
from fabtir.errors import ConflictError, InputError
from fabtir.messages.instrument import (
    Accepted,
    ClearFault,
    Command,
    Heartbeat,
    Pause,
    Resume,
    RunCheck,
    SetFault,
    TakeBackground,
)
from fabtir.messages.scans import Scan
from fabtir.runtime.clock import Clock
from fabtir.site import Site
from fabtir.site.instrument import Instrument
from fabtir.spectroscopy.data import Cell, Interferogram
from fabtir_acquirer.assembly import assemble
from fabtir_acquirer.driver import Context
from fabtir_acquirer.health import Vitals, vitals
from fabtir_acquirer.outbox import Outbox
from fabtir_acquirer.sequence import Sequence
from fabtir_acquirer.simulator import Simulator

_COMMANDS: tuple[type[Command], ...] = (
    Pause,
    Resume,
    TakeBackground,
    RunCheck,
    SetFault,
    ClearFault,
)
_PAUSED_KEY = "station:paused"


class Station:
    """On simulated time: `Station(site, instrument, VirtualClock(start), Direct(bus.publish)).run_until(end)`."""

    def __init__(self, site: Site, instrument: Instrument, clock: Clock, outbox: Outbox) -> None:
        self._instrument, self._clock, self._outbox = instrument, clock, outbox
        self.driver, self._plant = assemble(Context(site, instrument, clock, outbox.recall))
        self._sequence = Sequence(self.driver, self._plant, outbox)
        # Someone may have the sample lines apart, so a restart must not open the valves.
        self._sequence.paused = bool(outbox.recall(_PAUSED_KEY))
        self._boot_id = uuid.uuid4().hex

    async def run(self) -> None:
        """Measure until cancelled, then put the valves in their safe state."""
        try:
            while True:
                await self.step()
        finally:
            await self.stop()

    async def run_until(self, time: datetime) -> None:
        """Take whole scans until the clock has reached `time`. A later call carries on from there."""
        while self._clock.now() < time:
            await self.step()

    async def step(self) -> None:
        await self._sequence.step()
        await asyncio.sleep(0)  # a driver that never waits must not starve the other instruments

    async def stop(self) -> None:
        await self._sequence.stop()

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
        sequence, agenda = self._sequence, self._sequence.agenda
        match command:
            case Pause() | Resume():
                sequence.paused = isinstance(command, Pause)
                if sequence.paused:
                    agenda.fail_checks(queued_too=True)
                await self._outbox.put((), {_PAUSED_KEY: b"1" if sequence.paused else b""})
            case TakeBackground():
                agenda.want_background()
            case RunCheck():
                if agenda.progress(command.check_id) is None:
                    if sequence.paused:
                        raise ConflictError(f"{self._instrument.id} is paused; resume it first")
                    agenda.add(command)
                return Accepted(state=sequence.state, progress=agenda.progress(command.check_id))
            case SetFault():
                self._simulator().set_fault(command.fault)
            case ClearFault():
                self._simulator().clear_fault(command.kind)
        waits = sequence.paused and self._plant.has_valves and isinstance(command, TakeBackground)
        return Accepted(
            state=sequence.state, detail="it is taken once the instrument resumes" if waits else ""
        )

    def heartbeat(self) -> Heartbeat:
        sequence, backlog = self._sequence, self._outbox.backlog
        latest, route = sequence.recorder.latest, sequence.route
        measurement = latest.measurement() if isinstance(latest, Scan) and latest.payload else None
        figures: dict[str, Any] = (
            vitals(measurement) if isinstance(measurement, Interferogram) else Vitals()
        )._asdict()
        error = sequence.last_error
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
            last_error=error and error.encode(errors="replace").decode().replace("\0", "?")[:1000],
            faults=self.driver.faults_in_force() if isinstance(self.driver, Simulator) else (),
            **figures,
        )

    def _simulator(self) -> Simulator:
        if not isinstance(self.driver, Simulator):
            raise InputError(
                f"{self._instrument.id} is not simulated; faults can be set on a simulator only"
            )
        return self.driver
