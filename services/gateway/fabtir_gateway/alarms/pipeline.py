"""Measures how far behind each stream's reader is, and what a full stream discarded unhandled."""

import contextlib
from typing import NamedTuple

import nats.js.errors
from nats.js.api import StreamConfig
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
from fabtir_gateway.storage.pipeline import StageRow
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

# One measurement of a stage: its present state, its minute's worst for dashboards, and its losses.
_STORE = text("""
    WITH state AS (
        INSERT INTO gateway.pipeline
        VALUES (:stage, now(), :waiting, :lag_s, :passed, :deliveries, :terminated)
        ON CONFLICT (stage) DO UPDATE
        SET (checked_at, waiting, lag_s, passed, deliveries, terminated)
            = (now(), :waiting, :lag_s, :passed, :deliveries, :terminated)
    ), history AS (
        INSERT INTO gateway.pipeline_minutes AS m
        VALUES (date_trunc('minute', now()), :stage, :waiting, :lag_s, :discarded)
        ON CONFLICT (bucket, stage) DO UPDATE SET (waiting, lag_s, discarded)
            = (greatest(m.waiting, :waiting), greatest(m.lag_s, :lag_s), m.discarded + :discarded)
    ), retention AS (
        DELETE FROM gateway.pipeline_minutes WHERE bucket < now() - interval '90 days'
    )
    INSERT INTO gateway.losses AS l (cause, subject, count)
    SELECT 'discarded', :stage, :discarded WHERE CAST(:discarded AS bigint) > 0
    ON CONFLICT (cause, subject) DO UPDATE SET count = l.count + excluded.count, last_at = now()
""")


class Counters(NamedTuple):
    """What NATS says of a stage. The first four count from the stream's beginning."""

    gone: int  # have left the stream
    delivered: int  # the sequence number of the newest that the consumer was given
    deliveries: int  # repeats included
    terminated: int  # left the stream after a delivery, and before an acknowledgement
    waiting: int
    lag_s: float

    @property
    def passed(self) -> int:
        """The sequence number up to which the consumer will be given nothing new."""
        return max(self.gone, self.delivered)

    def discarded_since(self, last: StageRow | None) -> int:
        """How many messages were lost since the last measurement, unread or half handled.

        The consumer moves past a message by being given it, or else because it was discarded.
        """
        last_passed = last.passed if last else 0
        last_deliveries = last.deliveries if last else 0
        last_terminated = last.terminated if last else 0

        newly_given = max(self.deliveries - last_deliveries, 0)
        skipped = (self.passed - last_passed) - newly_given
        skipped = min(skipped, self.gone - last_passed)  # only what is gone can have been discarded
        # Repeated deliveries hide some of what was skipped, but not what is gone and still ahead
        # of the consumer.
        gone_ahead = self.gone - max(self.delivered, last_passed)
        unread = max(skipped, gone_ahead, 0)

        if self.terminated < last_terminated:  # the count has started again
            return unread + self.terminated
        return unread + self.terminated - last_terminated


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
    terminated = await _terminated(bus, stream, consumer)
    # The stream first: what had left it by then, and is later found undelivered, is certainly lost.
    state = (await bus.jetstream.stream_info(stream)).state
    gone = max(state.first_seq - 1, 0)
    delivered = 0
    deliveries = 0
    done = 0  # the sequence number up to which every message has been dealt with
    waiting = state.messages
    with contextlib.suppress(nats.js.errors.NotFoundError):  # its service has never run
        info = await bus.jetstream.consumer_info(stream, consumer)
        if info.delivered and info.ack_floor:
            delivered = info.delivered.stream_seq
            deliveries = info.delivered.consumer_seq
            done = info.ack_floor.stream_seq if info.num_ack_pending else delivered
        waiting = (info.num_pending or 0) + (info.num_ack_pending or 0)
    lag_s = 0.0
    if waiting:
        oldest_waiting = max(done, gone) + 1
        lag_s = await age_s(bus, stream, oldest_waiting) or 0.0
    return Counters(gone, delivered, deliveries, terminated, waiting, lag_s)


async def _terminated(bus: Bus, stream: str, consumer: str) -> int:
    """How many messages have left the stream between a delivery and its acknowledgement.

    NATS announces each such loss. A stream that keeps one announcement counts them all in its
    sequence number, even while every gateway is away.
    """
    name = f"{stream}_DISCARDED"
    try:
        info = await bus.jetstream.stream_info(name)
    except nats.js.errors.NotFoundError:
        subjects = [f"$JS.EVENT.ADVISORY.CONSUMER.MSG_TERMINATED.{stream}.{consumer}"]
        config = StreamConfig(
            name=name, subjects=subjects, max_msgs=1, num_replicas=bus.settings.stream_replicas
        )
        info = await bus.jetstream.add_stream(config)
    return info.state.last_seq


async def _store(connection: AsyncConnection, by_stage: dict[str, Counters]) -> None:
    last = {row.stage: row for row in await pipeline.stages(connection)}
    for stage, counters in by_stage.items():
        values = {
            "stage": stage,
            "passed": counters.passed,
            "discarded": counters.discarded_since(last.get(stage)),
        }
        await connection.execute(_STORE, counters._asdict() | values)


async def _set_metrics(gateway: Gateway) -> None:
    """Set the gauges from the tables, so that every gateway gives the same figures."""
    async with gateway.engine.connect() as connection:
        for stage in await pipeline.stages(connection):
            _WAITING.labels(stage.stage).set(stage.waiting)
            _LAG.labels(stage.stage).set(stage.lag_s)
        for loss in await pipeline.losses(connection):
            _LOST.labels(loss.cause, loss.subject).set(loss.count)
        _ACTIVE.set(await store.count_active(connection))
