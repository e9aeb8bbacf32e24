"""The demo's own process. It fills in the history, and posts process runs as tools would."""

import asyncio
import contextlib
import os
from datetime import UTC, datetime

from fabtir.api.runs import Run
from fabtir.bus import Bus
from fabtir.client import Client
from fabtir.errors import ConflictError, UnavailableError
from fabtir.runtime.service import run_service
from fabtir.runtime.settings import Settings
from fabtir.site import Site, load_site
from fabtir_cli.arguments.remote import own_trust
from fabtir_cli.demo.progress import HistoryProgress
from fabtir_cli.embedded.state import StackFile

_POST_EVERY_S = 5.0  # so that a run shows in the console soon after it ends
_RUNS_AT_ONCE = 2000  # keeps a request small, however long the history
_NICENESS = 10  # the live services come first


async def _run(settings: Settings) -> None:
    """Once live readings arrive, send the history, and meanwhile post each run as it ends."""
    site = load_site(settings.site)
    state = StackFile.read(settings.data_dir)
    assert state and settings.admin_key, "only `fabtir demo` starts this"
    started = datetime.now(UTC)
    key = settings.admin_key.get_secret_value()
    with Client(state.url, key, timeout_s=10, trust=own_trust(state)) as client:
        while not await asyncio.to_thread(_has_live_readings, client, started):
            await asyncio.sleep(1)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(_fill_history(site, settings, client))
            posted_until = started
            while True:
                now = datetime.now(UTC)
                await _post_runs(site, client, posted_until, now)
                posted_until = now
                await asyncio.sleep(_POST_EVERY_S)


def _has_live_readings(client: Client, since: datetime) -> bool:
    with contextlib.suppress(UnavailableError):
        query = {"start": since.isoformat(), "limit": 1}
        response = client.request("GET", "/api/v1/readings", params=query)
        return bool(response.json()["items"])
    return False


async def _fill_history(site: Site, settings: Settings, client: Client) -> None:
    progress = HistoryProgress.read(settings.data_dir)
    if progress is None or progress.done:
        return
    # The simulator is slow to import, and until the first totals the services need the processor.
    from fabtir_cli.demo.history import send_history

    await _post_runs(site, client, progress.start, datetime.now(UTC))
    async with Bus(settings, "demo") as bus:
        await send_history(site, bus, progress.start, progress.end)
    progress.model_copy(update={"done": True}).write(settings.data_dir)


async def _post_runs(site: Site, client: Client, start: datetime, end: datetime) -> None:
    """Post the runs that end in a period. The gateway takes one that it has as unchanged."""
    from fabtir_acquirer.simulator import Fab

    fab = Fab.of(site)
    runs = [
        Run(**vars(run)).model_dump(mode="json")
        for tool in site.tools
        for run in fab.runs(tool.id, start, end)
    ]
    while runs:
        body = {"runs": runs[:_RUNS_AT_ONCE]}
        try:
            await asyncio.to_thread(client.request, "POST", "/api/v1/runs", json=body)
        except UnavailableError:
            await asyncio.sleep(_POST_EVERY_S)
            continue
        except ConflictError:  # a visitor has imported runs of their own for that time
            pass
        del runs[:_RUNS_AT_ONCE]


if __name__ == "__main__":
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    run_service("demo", _run)
