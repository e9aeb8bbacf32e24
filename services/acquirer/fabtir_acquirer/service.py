"""The acquirer service. Each instrument runs in a task of its own."""

import asyncio
import contextlib
import logging

from fabtir.bus import Bus
from fabtir.errors import FabtirError, InputError
from fabtir.runtime.clock import Clock, SystemClock
from fabtir.runtime.settings import Settings
from fabtir.site import Site, load_site
from fabtir.site.instrument import Instrument
from fabtir.text.wording import one_of
from fabtir_acquirer.assembly import assemble
from fabtir_acquirer.driver import Context
from fabtir_acquirer.spool import Spool
from fabtir_acquirer.station import Station

log = logging.getLogger(__name__)

_RESTART_S = 5.0  # each failed start is logged, so sooner would be louder


def check_site(site: Site, instruments: list[Instrument] | None = None) -> None:
    """Raise `InputError` with every mistake in the instruments' drivers and valves.

    It checks all of the site's instruments, unless some are given. It touches no hardware.
    """
    if instruments is None:
        instruments = list(site.instruments)
    mistakes = []
    for instrument in instruments:
        try:
            assemble(Context(site, instrument, SystemClock(), recall=lambda _: None))
        except InputError as error:
            mistakes.append(str(error))
    if mistakes:
        raise InputError("\n".join(dict.fromkeys(mistakes)))


async def run(settings: Settings, clock: Clock | None = None) -> None:
    """Until cancelled, run every instrument of the site, or those that the settings name."""
    site = load_site(settings.site)
    instruments = _chosen(site, settings)
    check_site(site, instruments)
    async with Bus(settings, "acquirer") as bus, asyncio.TaskGroup() as tasks:
        for instrument in instruments:
            tasks.create_task(_keep_running(site, instrument, clock or SystemClock(), bus))
        await asyncio.Event().wait()


def _chosen(site: Site, settings: Settings) -> list[Instrument]:
    known = {instrument.id: instrument for instrument in site.instruments}
    names = [name.strip() for name in settings.instruments.split(",") if name.strip()]
    wanted = list(dict.fromkeys(names or known))
    for name in wanted:
        if name not in known:
            allowed = one_of(name, list(known))
            raise InputError(
                f"FABTIR_INSTRUMENTS names {name!r}, which is not in {site.path}; {allowed}"
            )
    return [known[name] for name in wanted]


async def _keep_running(site: Site, instrument: Instrument, clock: Clock, bus: Bus) -> None:
    while True:
        try:
            await _run_instrument(site, instrument, clock, bus)
        except Exception as error:
            expected = isinstance(error, FabtirError)
            log.error("%s is not running: %s", instrument.id, error, exc_info=not expected)
            # An error in the clean-up takes the place of the cancellation that began it.
            task = asyncio.current_task()
            if task and task.cancelling():
                raise asyncio.CancelledError from error
            await asyncio.sleep(_RESTART_S)


async def _run_instrument(site: Site, instrument: Instrument, clock: Clock, bus: Bus) -> None:
    """Measure, answer commands and empty the spool, until one of the three fails."""
    path = bus.settings.data_dir / "spool" / f"{instrument.id}.sqlite"
    limit_bytes = int(instrument.spool_mb * 2**20)
    with contextlib.closing(Spool(path, instrument.id, limit_bytes, bus)) as spool:
        station = Station(site, instrument, clock, spool)
        jobs = [
            asyncio.create_task(station.run()),
            asyncio.create_task(station.serve(bus)),
            asyncio.create_task(spool.forward(can_wait=not station.driver.TRIGGERED)),
        ]
        try:
            ended, _ = await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED)
            for job in ended:
                job.result()  # raises what ended it
        finally:
            for job in jobs:
                job.cancel()
            await asyncio.wait(jobs)
            await bus.broadcast(station.heartbeat())
