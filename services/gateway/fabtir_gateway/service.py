"""The gateway service: the API, and the background jobs behind it."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from pathlib import Path
from typing import Any

import uvicorn

from fabtir.bus import Bus
from fabtir.runtime import database
from fabtir.runtime.clock import Clock, SystemClock
from fabtir.runtime.retry import cause_of, is_passing
from fabtir.runtime.settings import Settings
from fabtir.site.in_force import SiteInForce
from fabtir.site.secrets import is_loopback
from fabtir_gateway import editing, jobs
from fabtir_gateway.alarms import evaluator, health, outages, pipeline, queue, reminders
from fabtir_gateway.app import create_app
from fabtir_gateway.context import Gateway
from fabtir_gateway.corrections import retaking
from fabtir_gateway.following import SiteFollowing
from fabtir_gateway.periods import comparison
from fabtir_gateway.scada.service import serve_scada
from fabtir_gateway.sockets import listen_on
from fabtir_gateway.tls import RenewingContext
from fabtir_gateway.trace import archive, reprocess

log = logging.getLogger(__name__)

DEFAULT_PORT = 8000

_DATABASE_PAUSE_S = 1  # between attempts to start
_MAX_WEBSOCKET_MESSAGE_BYTES = 4096  # a subscriber sends nothing but a key
# Longer than httpx (5 s) and common proxies (60 s) reuse an idle connection, or a request that
# is sent just as we close it would fail.
_KEEP_ALIVE_S = 75
_SHUTDOWN_S = 2  # for open requests to end; a download or a WebSocket would hold it up for ever
_SITE_PAUSE_S = 0.2  # how late the jobs may notice that the site has been swapped

_Job = Callable[[Gateway], Coroutine[Any, Any, None]]

# Each starts once the database is ready, and must outlive NATS or the database being away.
# These look at `gateway.site` afresh each time that they need it.
JOBS: list[_Job] = [
    jobs.store_results,
    jobs.store_validity,
    jobs.store_calibrations,
    jobs.store_dead_letters,
    jobs.store_heartbeats,
    jobs.feed_subscribers,
    jobs.rebuild_stale_hours,
    jobs.seal_days,
    jobs.tend_chunks,
    comparison.keep_comparing,
    jobs.publish_audit_entries,
    jobs.keep_streams_moving,
    retaking.keep_telling,
    archive.keep_scans,
    reprocess.run_reprocessings,
    health.store_check_states,
    pipeline.watch_pipeline,
    serve_scada,
    queue.send_deliveries,
    reminders.queue_reminders,
]
# These read `gateway.site` when they start. When it is swapped, they are stopped and started again.
SITE_JOBS: list[_Job] = [
    jobs.drop_old_readings,
    evaluator.evaluate_alarms,
]


async def run(settings: Settings, clock: Clock | None = None) -> None:
    """Run the gateway until it is cancelled."""
    async with open_gateway(settings, clock) as gateway:
        with listen(settings) as listener:
            await serve(gateway, listener)


@contextlib.asynccontextmanager
async def open_gateway(settings: Settings, clock: Clock | None = None) -> AsyncIterator[Gateway]:
    """Load the site file, and hold the connections to NATS and the database. Nothing runs yet."""
    with SiteInForce(settings, "gateway") as in_force:
        engine = database.create_engine(settings)
        try:
            async with Bus(settings, "gateway") as bus:
                gateway = Gateway(settings, in_force.site, engine, bus, clock or SystemClock())
                gateway.following = SiteFollowing(gateway, in_force)
                yield gateway
        finally:
            await engine.dispose()


def listen(settings: Settings) -> socket.socket:
    """Open the API's socket. Port 0 takes a free one."""
    port = DEFAULT_PORT if settings.port is None else settings.port
    return listen_on(settings.host, port)


async def prepare(gateway: Gateway) -> None:
    """Wait for the database, update its schema and its copy of the site, and set `ready`."""
    while not gateway.ready:
        try:
            await database.migrate(gateway.engine, Path(__file__).parent / "migrations", "gateway")
            if password := gateway.settings.reader_password:
                await database.let_reader_in(gateway.engine, password.get_secret_value())
            in_force = gateway.following.in_force
            is_kept = in_force.resumed or in_force.edition.received is not None
            await editing.start_with(gateway, gateway.site, is_kept=is_kept)
            gateway.ready = True
        except Exception as error:
            if not is_passing(error):
                raise
            log.warning("lost the database while starting: %s", cause_of(error))
            await asyncio.sleep(_DATABASE_PAUSE_S)


async def serve(gateway: Gateway, listener: socket.socket) -> None:
    """Serve HTTP and run the jobs, for ever.

    `/healthz` and the watch for outages start at once; the API and the jobs wait for the database.
    """
    if gateway.settings.anonymous_reads and not is_loopback(gateway.settings.host):
        log.warning(
            "FABTIR_ANONYMOUS_READS is ignored, as %s is not a loopback address",
            gateway.settings.host,
        )
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(_serve_http(gateway, listener))
        tasks.create_task(outages.watch_database(gateway))
        await prepare(gateway)
        for job in JOBS:
            tasks.create_task(job(gateway))
        tasks.create_task(_run_site_jobs(gateway))
        tasks.create_task(gateway.following.run())


async def _run_site_jobs(gateway: Gateway) -> None:
    """Run `SITE_JOBS` for each site in turn. The old ones have ended before the new ones start."""
    while True:
        started_on = gateway.site
        async with asyncio.TaskGroup() as tasks:
            running = [tasks.create_task(job(gateway)) for job in SITE_JOBS]
            while gateway.site is started_on:
                await asyncio.sleep(_SITE_PAUSE_S)
            for task in running:
                task.cancel()


class _Server(uvicorn.Server):
    """Uvicorn's server, without its signal handlers."""

    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # signals belong to whoever runs the service, and reach this as cancellation


async def _serve_http(gateway: Gateway, listener: socket.socket) -> None:
    tls_files = gateway.settings.tls_files
    tls = RenewingContext(*tls_files) if tls_files else None
    config = uvicorn.Config(
        create_app(gateway),
        ssl_context_factory=(lambda *_: tls.context) if tls else None,
        log_config=None,
        access_log=False,
        lifespan="off",
        server_header=False,
        ws_max_size=_MAX_WEBSOCKET_MESSAGE_BYTES,
        ws_per_message_deflate=False,
        timeout_keep_alive=_KEEP_ALIVE_S,
        timeout_graceful_shutdown=_SHUTDOWN_S,
    )
    server = _Server(config)
    serving = asyncio.create_task(server.serve([listener]))
    try:
        await asyncio.shield(serving)  # on cancellation, it is asked to stop and then waited for
    finally:
        server.should_exit = True
        await asyncio.wait([serving])
