"""The analyzer: a stateless worker. To analyse more, start another."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

from fabtir.bus import Bus, consume, serve
from fabtir.following import Follower
from fabtir.messages.analysis import Analyze
from fabtir.messages.scans import Scan
from fabtir.runtime.settings import Settings
from fabtir.site import Site
from fabtir.site.fingerprints import Fingerprints
from fabtir.site.in_force import SiteInForce
from fabtir_analyzer.inputs import Inputs
from fabtir_analyzer.requests import Requests
from fabtir_analyzer.worker import Worker

_BATCH = 24  # of scans at the payload limit, it stays under the server's 64 MiB for one client
_PACE_S = 0.1  # a scan costs less in a batch, whose tables stay in the CPU's caches


class _SiteFollower(Follower):
    """All that an analyzer takes from the site is what to archive."""

    def __init__(self, in_force: SiteInForce, bus: Bus, worker: Worker) -> None:
        super().__init__(in_force, bus)
        self._worker = worker

    def share(self, of_site: Fingerprints) -> object:
        return of_site.archive

    def take(self, site: Site) -> None:
        self._worker.archive = site.archive


async def run(settings: Settings) -> None:
    """Until cancelled, analyse live scans and answer requests for an analysis."""
    with (
        SiteInForce(settings, "analyzer") as in_force,
        ThreadPoolExecutor(1, "numerics") as numerics,
    ):
        async with Bus(settings, "analyzer") as bus, asyncio.TaskGroup() as tasks:
            inputs = Inputs(bus)
            worker = Worker(bus, inputs, numerics, in_force.site.archive)
            requests = Requests(bus, inputs)
            tasks.create_task(_SiteFollower(in_force, bus, worker).follow())
            tasks.create_task(inputs.follow_catalog())
            tasks.create_task(
                consume(
                    bus,
                    Scan,
                    "analyzer",
                    worker.handle,
                    batch=_BATCH,
                    pace_s=_PACE_S,
                    live_first=True,
                )
            )
            tasks.create_task(serve(bus, Analyze, requests.answer, concurrency=1, stoppable=True))
