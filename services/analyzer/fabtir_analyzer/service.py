"""The analyzer: a stateless worker. To analyse more, start another."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from fabtir.bus import Bus, consume, serve
from fabtir.messages.analysis import Analyze
from fabtir.messages.scans import Scan
from fabtir.runtime.settings import Settings
from fabtir.site import load_site
from fabtir_analyzer.inputs import Inputs
from fabtir_analyzer.library import Library
from fabtir_analyzer.requests import answer
from fabtir_analyzer.worker import Worker

_BATCH = 24  # of scans at the payload limit, it stays under the server's 64 MiB for one client
_PACE_S = 0.1  # a scan costs less in a batch, whose tables stay in the CPU's caches


async def run(settings: Settings) -> None:
    """Until cancelled, analyse live scans and answer requests for an analysis."""
    site = load_site(settings.site)
    # One thread and one request at a time: requests take turns with live batches, and cannot
    # crowd them out.
    with ThreadPoolExecutor(1, "numerics") as numerics:
        async with Bus(settings, "analyzer") as bus, asyncio.TaskGroup() as tasks:
            inputs = Inputs(bus)
            worker = Worker(bus, inputs, numerics, site.archive)
            answer_request = partial(answer, inputs, Library(bus), numerics)
            tasks.create_task(inputs.follow_catalog())
            tasks.create_task(
                consume(bus, Scan, "analyzer", worker.handle, batch=_BATCH, pace_s=_PACE_S)
            )
            tasks.create_task(serve(bus, Analyze, answer_request, concurrency=1))
