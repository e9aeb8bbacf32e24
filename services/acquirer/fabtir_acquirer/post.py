"""Keeps one instrument running, through faults and through changes of the site file."""

import asyncio
import contextlib
import logging

from fabtir.bus import Bus
from fabtir.errors import FabtirError
from fabtir.runtime.clock import Clock
from fabtir.runtime.tasks import end_tasks, uninterrupted
from fabtir.site import Site
from fabtir.site.fingerprints import setup
from fabtir.site.instrument import Instrument
from fabtir_acquirer.spool import Spool
from fabtir_acquirer.station import Station

log = logging.getLogger(__name__)

_RESTART_S = 5.0  # each failed start is logged, so sooner would be louder
_LOOK_S = 0.05  # between looks at a spool that is emptying
# A new station waits this long for the old one's last scans to be sent. The rest stay in the spool.
_HANDOVER_S = 1.0


class Post:
    """One instrument's place in the acquirer: its spool, and a station for each setup in turn.

    Set `site`, and it is taken when the scan under way ends. An instrument that is no longer in
    the site stops, and `run` returns once its spool is empty.
    """

    def __init__(self, id_: str, site: Site, clock: Clock, bus: Bus) -> None:
        self.id = id_
        self.site = site
        self._clock = clock
        self._bus = bus
        self._working_by: Site | None = None  # None: no station is measuring
        self._failure = ""

    @property
    def instrument(self) -> Instrument | None:
        """Its entry in `site`."""
        return next((entry for entry in self.site.instruments if entry.id == self.id), None)

    @property
    def is_leaving(self) -> bool:
        """Whether it has been removed, and may still hold its valves."""
        return self._working_by is not None and self.instrument is None

    def unfinished(self) -> str:
        """Why it does not yet work by `site`. Empty if it does."""
        if self._working_by is self.site:
            return ""
        if self._working_by:
            return f"{self.id} is finishing its scan"
        if self.instrument is None:
            return ""
        return f"{self.id} is not running: {self._failure or 'it is about to start'}"

    async def run(self) -> None:
        """Run the instrument for as long as the site has it."""
        while instrument := self.instrument:
            try:
                await self._run_station(self.site, instrument)
            except Exception as error:
                expected = isinstance(error, FabtirError)
                log.error("%s is not running: %s", self.id, error, exc_info=not expected)
                self._failure = str(error)
                # An error in the clean-up takes the place of the cancellation that began it.
                task = asyncio.current_task()
                if task and task.cancelling():
                    raise asyncio.CancelledError from error
                await asyncio.sleep(_RESTART_S)

    async def _run_station(self, site: Site, instrument: Instrument) -> None:
        """Measure, answer commands and empty the spool, until one fails or the setup changes."""
        bus = self._bus
        path = bus.settings.data_dir / "spool" / f"{instrument.id}.sqlite"
        limit_bytes = int(instrument.spool_mb * 2**20)
        with contextlib.closing(Spool(path, instrument.id, limit_bytes, bus)) as spool:
            station = Station(site, instrument, self._clock, spool)
            self._failure = ""
            jobs = [
                asyncio.create_task(self._measure(station, spool, site)),
                asyncio.create_task(station.serve(bus)),
                asyncio.create_task(spool.forward()),
            ]
            try:
                ended, _ = await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED)
                for job in ended:
                    job.result()  # raises what ended it
            finally:
                await uninterrupted(end_tasks(jobs))
                await bus.broadcast(station.heartbeat())

    async def _measure(self, station: Station, spool: Spool, site: Site) -> None:
        """Take whole scans until the setup changes. Then make the valves safe, and hand over."""
        built_from = setup(site, station.driver.context.instrument)

        def keeps_its_setup() -> bool:
            if self.site is not self._working_by:
                instrument = self.instrument
                if instrument is None or setup(self.site, instrument) != built_from:
                    return False
                station.take_ducting(self.site)
                self._working_by = self.site
            return True

        self._working_by = site
        try:
            await station.run(keeps_its_setup)
        finally:
            self._working_by = None
        while spool.backlog.depth and self.instrument is None:  # no later station would send them
            await asyncio.sleep(_LOOK_S)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_HANDOVER_S):
                while spool.backlog.depth:
                    await asyncio.sleep(_LOOK_S)
