"""The acquirer service: every instrument of the site, or those named in the settings, each in a task of its own."""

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

_RESTART_S = 5.0


def check_site(site: Site, instruments: list[Instrument] | None = None) -> None:
    """Raise `InputError` with every mistake in the instruments' drivers and valves. Touches no hardware."""
    mistakes = []
    for instrument in site.instruments if instruments is None else instruments:
        try:
            assemble(Context(site, instrument, SystemClock(), lambda _: None))
        except InputError as error:
            mistakes.append(str(error))
    if mistakes:
        raise InputError("\n".join(dict.fromkeys(mistakes)))


async def run(settings: Settings, clock: Clock | None = None) -> None:
    site = load_site(settings.site)
    instruments = _chosen(site, settings)
    check_site(site, instruments)
    async with Bus(settings, "acquirer") as bus, asyncio.TaskGroup() as tasks:
        for instrument in instruments:
            tasks.create_task(_keep_running(site, instrument, clock or SystemClock(), bus))
        await asyncio.Event().wait()


def _chosen(site: Site, settings: Settings) -> list[Instrument]:
    known = {instrument.id: instrument for instrument in site.instruments}
    wanted = dict.fromkeys(filter(None, map(str.strip, settings.instruments.split(",")))) or known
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
            log.error(
                "%s is not running: %s",
                instrument.id,
                error,
                exc_info=not isinstance(error, FabtirError),
            )
            task = asyncio.current_task()
            if task and task.cancelling():
                raise asyncio.CancelledError from error
            await asyncio.sleep(_RESTART_S)


async def _run_instrument(site: Site, instrument: Instrument, clock: Clock, bus: Bus) -> None:
    path = bus.settings.data_dir / "spool" / f"{instrument.id}.sqlite"
    with contextlib.closing(
        Spool(path, instrument.id, int(instrument.spool_mb * 2**20), bus)
    ) as spool:
        station = Station(site, instrument, clock, spool)
        jobs = [
            asyncio.create_task(job) for job in (station.run(), station.serve(bus), spool.forward())
        ]
        try:
            for ended in (await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED))[0]:
                ended.result()
        finally:
            for job in jobs:
                job.cancel()
            await asyncio.wait(jobs)
            await bus.broadcast(station.heartbeat())
