"""The demo's past: simulated scans, sent through the real pipeline whenever it is idle."""

import asyncio
import contextlib
import math
from datetime import datetime, timedelta
from functools import partial

from fabtir.bus import Bus
from fabtir.bus.client import unavailable
from fabtir.bus.streams import stream_of
from fabtir.errors import UnavailableError
from fabtir.messages.base import Message
from fabtir.messages.results import Result
from fabtir.messages.scans import Scan
from fabtir.runtime.clock import VirtualClock
from fabtir.site import Site
from fabtir.site.instrument import Instrument
from fabtir_acquirer.outbox import Direct
from fabtir_acquirer.station import Station

# The last minutes show each step of a recipe. Before them, a scan is the mean of several runs.
_RECENT = timedelta(minutes=10)
_RECENT_SCAN = timedelta(seconds=6)
_EARLIER_SCAN = timedelta(minutes=20)
_FLUSH = timedelta(seconds=2)  # an instrument's wait before its first background
_BURST = 8  # scans sent at once, and only while fewer than this are waiting


async def send_history(site: Site, bus: Bus, start: datetime, end: datetime) -> None:
    """Send every instrument's scans of a period, of which none ends after `end`.

    Ids follow from the times, so sending it all again stores nothing twice.
    """
    recent_start = await _send_period(site, bus, max(start, end - _RECENT), end, _RECENT_SCAN)
    if start < recent_start:
        await _send_period(site, bus, start, recent_start, _EARLIER_SCAN)


async def _send_period(
    site: Site, bus: Bus, start: datetime, end: datetime, scan: timedelta
) -> datetime:
    """Send a period in scans of one length, and return when the instruments began.

    That is before `start`: each needs a background and a purge before its first sample.
    """
    background_scans = max(
        instrument.background_sweeps / instrument.coadd for instrument in site.instruments
    )
    lead_in_scans = 1 + background_scans  # and one for the purge
    scans = math.ceil((end - start) / scan + lead_in_scans)
    first = end - scans * scan - _FLUSH
    stations = []
    for instrument in site.instruments:
        clock = VirtualClock(first)
        outbox = Direct(partial(_publish, bus, end))
        station = Station(site, _slowed(instrument, scan), clock, outbox)
        stations.append((station, clock))
    steps = 0
    # In turns, so that the fab's totals agree with its tools' all along.
    while True:
        unfinished = [station for station, clock in stations if clock.now() + scan <= end]
        if not unfinished:
            return first
        for station in unfinished:
            if steps % _BURST == 0:
                await _wait_for_quiet(bus)
            await station.step()
            steps += 1


def _slowed(instrument: Instrument, scan: timedelta) -> Instrument:
    """The instrument with scans of this length, and no background after its first."""
    driver = {**instrument.driver, "sweep_s": scan.total_seconds() / instrument.coadd}
    return instrument.model_copy(update={"driver": driver, "background_every_s": 0})


async def _publish(bus: Bus, end: datetime, message: Message) -> None:
    """Publish a message, however long NATS is away. A scan that ends after `end` is dropped."""
    if isinstance(message, Scan) and message.end > end:
        return
    while True:
        with contextlib.suppress(UnavailableError):
            await bus.publish(message)
            return
        await asyncio.sleep(1)


async def _wait_for_quiet(bus: Bus) -> None:
    while True:
        with contextlib.suppress(UnavailableError):
            scans = await _backlog(bus, Scan, "analyzer")
            results = await _backlog(bus, Result, "gateway")
            if scans + results < _BURST:
                return
        await asyncio.sleep(0.05)


async def _backlog(bus: Bus, kind: type[Message], consumer: str) -> int:
    with unavailable("reading the backlog"):
        info = await bus.jetstream.consumer_info(stream_of(kind), consumer)
    return (info.num_pending or 0) + (info.num_ack_pending or 0)
