"""What the drivers that command a spectrometer over the network have in common."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from datetime import datetime, timedelta
from typing import NamedTuple

from pydantic import Field

from fabtir.config.tomlfile import Table
from fabtir.errors import InputError, UnavailableError
from fabtir.formats import parse
from fabtir.runtime.clock import Clock
from fabtir_acquirer.driver import Batch, Capture, Rejected
from fabtir_acquirer.drivers.files import raw_signal

HOST_PATTERN = r"^[A-Za-z0-9_.:-]+$"  # a name or an address, and nothing that could alter a request
_SHORTEST_S = 1e-3  # a scan's interval cannot be empty


class RemoteOptions(Table):
    """The keys of `[instrument.driver]` that say where a spectrometer is, and how long to wait."""

    host: str = Field(pattern=HOST_PATTERN, description="The spectrometer's name or address.")
    port: int = Field(default=80, ge=1, le=65535, description="Its HTTP port.")
    timeout_s: float = Field(
        default=10.0, gt=0, le=600, description="The longest wait for one reply or download."
    )
    max_sweep_s: float = Field(
        default=10.0,
        gt=0,
        le=3600,
        description="A measurement has hung after `timeout_s` plus this for each sweep.",
    )

    def limit_s(self, sweeps: int) -> float:
        """The longest that a measurement of this many sweeps may take."""
        return self.timeout_s + sweeps * self.max_sweep_s


class Interval(NamedTuple):
    """When a measurement began and ended."""

    start: datetime
    end: datetime


class Stopwatch:
    """Times a measurement in such a way that setting the clock meanwhile leaves its length true."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._started_s = time.perf_counter()

    def interval(self) -> Interval:
        """From when the stopwatch was made until now."""
        end = self._clock.now()
        elapsed_s = max(time.perf_counter() - self._started_s, _SHORTEST_S)
        return Interval(end - timedelta(seconds=elapsed_s), end)


@contextlib.asynccontextmanager
async def within(seconds: float, waiting_for: str) -> AsyncIterator[None]:
    """Limit a block's time. Past it, `UnavailableError` says what was waited for."""
    try:
        async with asyncio.timeout(seconds):
            yield
    except TimeoutError:
        raise UnavailableError(f"waited {seconds:g} s in vain for {waiting_for}") from None


async def as_batch(data: bytes, source: str, interval: Interval) -> Batch:
    """Turn a measurement's file into a capture, or into a dead letter if it cannot be used."""
    try:
        document = await asyncio.to_thread(parse, data, source)
        interferogram = raw_signal(document, source)
    except InputError as error:
        return Batch([Rejected(source, str(error), data)])
    return Batch([Capture(interferogram, interval.start, interval.end)])
