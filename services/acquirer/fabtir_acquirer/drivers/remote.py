"""What the drivers that command a spectrometer over the network have in common."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from datetime import datetime, timedelta

from pydantic import Field

from fabtir.config.tomlfile import Table
from fabtir.errors import InputError, UnavailableError
from fabtir.formats import parse
from fabtir.runtime.clock import Clock
from fabtir_acquirer.driver import Batch, Capture, Rejected
from fabtir_acquirer.drivers.files import raw_signal


class RemoteOptions(Table):
    host: str = Field(pattern=r"^[A-Za-z0-9_.:-]+$")
    port: int = Field(default=80, ge=1, le=65535)
    timeout_s: float = Field(default=10.0, gt=0, le=600)  # for one reply
    max_sweep_s: float = Field(
        default=10.0, gt=0, le=3600
    )  # a measurement that is slower than this has hung

    def limit_s(self, sweeps: int) -> float:
        return self.timeout_s + sweeps * self.max_sweep_s


class Stopwatch:
    """Times a measurement in such a way that setting the clock meanwhile does not stretch it."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._started_s = clock, time.perf_counter()

    def interval(self) -> tuple[datetime, datetime]:
        end = self._clock.now()
        return end - timedelta(seconds=max(time.perf_counter() - self._started_s, 1e-3)), end


@contextlib.asynccontextmanager
async def within(seconds: float, waiting_for: str) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(seconds):
            yield
    except TimeoutError:
        raise UnavailableError(f"waited {seconds:g} s in vain for {waiting_for}") from None


async def as_batch(data: bytes, source: str, interval: tuple[datetime, datetime]) -> Batch:
    try:
        document = await asyncio.to_thread(parse, data, source)
        return Batch([Capture(raw_signal(document, source), *interval)])
    except InputError as error:
        return Batch([Rejected(source, str(error), data)])
