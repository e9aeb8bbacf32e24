"""Measures how far behind each stream's reader is."""

import contextlib
from typing import NamedTuple

import nats.js.errors
from prometheus_client import Gauge
from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.bus import Bus
from fabtir.bus.client import unavailable
from fabtir.bus.streams import age_s
from fabtir.runtime.retry import every
from fabtir_gateway.alarms import store
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage import pipeline
from fabtir_gateway.storage.leases import Lease
from fabtir_gateway.trace import archive, compact

# Stage -> its stream, and the consumer that must see all of it.
STAGES = {
    "scans": ("SCANS", "analyzer"),
    "results": ("RESULTS", "gateway"),
    "archive": ("ARCHIVE", archive.CONSUMER),
    "compact": ("COMPACT", compact.CONSUMER),
}
_PAUSE_S = 2.0  # between measurements; it must stay well below a lease's life

_WAITING = Gauge("fabtir_pipeline_waiting", "Messages that wait in NATS", ["stage"])
_LAG = Gauge(
    "fabtir_pipeline_lag_seconds", "The age of the oldest message that waits in NATS", ["stage"]
)
_LOST = Gauge(
    "fabtir_lost",
    "Scans and results that were dropped, discarded or refused, ever",
    ["cause", "subject"],
)
_ACTIVE = Gauge("fabtir_alarms_active", "Alarms that are active")

# One measurement of a stage: its present state, and its minute's worst for dashboards. The zeros
# are counts of what a full stream discarded, which only 0.1.0's did.
_STORE = text("""
    WITH state AS (
        INSERT INTO gateway.pipeline VALUES (:stage, now(), :waiting, :lag_s, 0, 0, 0)
        ON CONFLICT (stage) DO UPDATE SET (checked_at, waiting, lag_s) = (now(), :waiting, :lag_s)
    ), retention AS (
        DELETE FROM gateway.pipeline_minutes WHERE bucket < now() - interval '90 days'
    )
    INSERT INTO gateway.pipeline_minutes AS m
    VALUES (date_trunc('minute', now()), :stage, :waiting, :lag_s, 0)
    ON CONFLICT (bucket, stage) DO UPDATE
    SET (waiting, lag_s) = (greatest(m.waiting, :waiting), greatest(m.lag_s, :lag_s))
""")


class Counters(NamedTuple):
    """How many messages wait at a stage, and for how long the oldest has."""

    waiting: int
    lag_s: float


async def watch_pipeline(gateway: Gateway) -> None:
    """Keep this gateway's metrics fresh, and measure the stages while it holds the lease."""

    async def measure() -> None:
        await _set_metrics(gateway)
        if not await lease.renew():
            return
        await gateway.bus.wait_connected()
        term = lease.term
        by_stage = await _measure_stages(gateway.bus)
        async with lease.held() as connection:
            # If another gateway has had a turn meanwhile, its counters are newer than these.
            if connection is not None and lease.term == term:
                await _store(connection, by_stage)

    async with Lease(gateway.engine, "pipeline") as lease:
        await every(_PAUSE_S, measure)


async def _measure_stages(bus: Bus) -> dict[str, Counters]:
    by_stage = {}
    with unavailable("measuring the pipeline"):
        for stage, (stream, consumer) in STAGES.items():
            with contextlib.suppress(nats.js.errors.NotFoundError):  # the stream is yet to be made
                by_stage[stage] = await _counters(bus, stream, consumer)
    return by_stage


async def _counters(bus: Bus, stream: str, consumer: str) -> Counters:
    info = await bus.jetstream.consumer_info(stream, consumer)
    waiting = (info.num_pending or 0) + (info.num_ack_pending or 0)
    if not waiting or not info.delivered or not info.ack_floor:
        return Counters(waiting, 0.0)
    dealt_with = info.ack_floor if info.num_ack_pending else info.delivered
    lag_s = await age_s(bus, stream, dealt_with.stream_seq + 1)
    return Counters(waiting, lag_s or 0.0)


async def _store(connection: AsyncConnection, by_stage: dict[str, Counters]) -> None:
    for stage, counters in by_stage.items():
        await connection.execute(_STORE, counters._asdict() | {"stage": stage})


async def _set_metrics(gateway: Gateway) -> None:
    """Set the gauges from the tables, so that every gateway gives the same figures."""
    async with gateway.engine.connect() as connection:
        for stage in await pipeline.stages(connection):
            _WAITING.labels(stage.stage).set(stage.waiting)
            _LAG.labels(stage.stage).set(stage.lag_s)
        for loss in await pipeline.losses(connection):
            _LOST.labels(loss.cause, loss.subject).set(loss.count)
        _ACTIVE.set(await store.count_active(connection))
