"""Measures how far behind each stream's reader is, and counts what a full stream discarded before it was dealt with."""

import contextlib
from typing import Any, NamedTuple

import nats.js.errors
from nats.js.api import StreamConfig
from prometheus_client import Gauge
from sqlalchemy import Row, text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.bus import Bus
from fabtir.bus.client import unavailable
from fabtir.bus.streams import age_s
from fabtir.runtime.retry import every
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage.leases import Lease
from fabtir_gateway.trace import archive

# Stage -> its stream, and the consumer that must see all of it.
STAGES = {
    "scans": ("SCANS", "analyzer"),
    "results": ("RESULTS", "gateway"),
    "archive": ("ARCHIVE", archive.CONSUMER),
}
_PAUSE_S = 2.0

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

_STORE = text("""
    WITH state AS (
        INSERT INTO gateway.pipeline VALUES (:stage, now(), :waiting, :lag_s, :passed, :deliveries, :terminated)
        ON CONFLICT (stage) DO UPDATE SET (checked_at, waiting, lag_s, passed, deliveries, terminated)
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
    """The first four count from the stream's beginning."""

    gone: int  # have left the stream
    delivered: int  # the sequence number of the newest that the consumer was given
    deliveries: int  # repeats included
    terminated: int  # left the stream after a delivery, and before an acknowledgement
    waiting: int
    lag_s: float

    @property
    def passed(self) -> int:
        return max(self.gone, self.delivered)

    def discarded_since(self, last: Row[Any] | None) -> int:
        """The consumer moves past a message by being given it, or else because it was discarded."""
        passed, deliveries, terminated = (
            (last.passed, last.deliveries, last.terminated) if last else (0, 0, 0)
        )
        skipped = (self.passed - passed) - max(self.deliveries - deliveries, 0)
        # Repeated deliveries hide some of what was skipped, but not what is gone and still ahead of the consumer.
        unread = max(min(skipped, self.gone - passed), self.gone - max(self.delivered, passed), 0)
        return unread + (
            self.terminated - terminated if self.terminated >= terminated else self.terminated
        )


async def watch_pipeline(gateway: Gateway) -> None:
    async def measure() -> None:
        await _set_metrics(gateway)
        if not await lease.renew():
            return
        await gateway.bus.wait_connected()
        term, found = lease.term, {}
        with unavailable("measuring the pipeline"):
            for stage, (stream, consumer) in STAGES.items():
                with contextlib.suppress(
                    nats.js.errors.NotFoundError
                ):  # the stream is yet to be made
                    found[stage] = await _counters(gateway.bus, stream, consumer)
        async with lease.held() as connection:
            if connection is not None and lease.term == term:
                await _store(connection, found)

    async with Lease(gateway.engine, "pipeline") as lease:
        await every(_PAUSE_S, measure)


async def _counters(bus: Bus, stream: str, consumer: str) -> Counters:
    terminated = await _terminated(bus, stream, consumer)
    # The stream first: what had left it by then, and is later found undelivered, is certainly lost.
    state = (await bus.jetstream.stream_info(stream)).state
    gone = max(state.first_seq - 1, 0)
    delivered = deliveries = done = 0
    waiting, lag_s = state.messages, 0.0
    with contextlib.suppress(nats.js.errors.NotFoundError):  # its service has never run
        info = await bus.jetstream.consumer_info(stream, consumer)
        if info.delivered and info.ack_floor:
            delivered, deliveries = info.delivered.stream_seq, info.delivered.consumer_seq
            done = info.ack_floor.stream_seq if info.num_ack_pending else delivered
        waiting = (info.num_pending or 0) + (info.num_ack_pending or 0)
    if waiting:
        lag_s = await age_s(bus, stream, max(done, gone) + 1) or 0.0
    return Counters(gone, delivered, deliveries, terminated, waiting, lag_s)


async def _terminated(bus: Bus, stream: str, consumer: str) -> int:
    """NATS announces each such loss. A stream that keeps one announcement counts them all, even while we are away."""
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


async def _store(connection: AsyncConnection, found: dict[str, Counters]) -> None:
    last = {
        row.stage: row for row in await connection.execute(text("SELECT * FROM gateway.pipeline"))
    }
    for stage, counters in found.items():
        values = {
            "stage": stage,
            "passed": counters.passed,
            "discarded": counters.discarded_since(last.get(stage)),
        }
        await connection.execute(_STORE, counters._asdict() | values)


async def _set_metrics(gateway: Gateway) -> None:
    """From the tables, so that every gateway gives the same figures."""
    async with gateway.engine.connect() as connection:
        for row in await connection.execute(
            text("SELECT stage, waiting, lag_s FROM gateway.pipeline")
        ):
            _WAITING.labels(row.stage).set(row.waiting)
            _LAG.labels(row.stage).set(row.lag_s)
        for cause, subject, count in await connection.execute(
            text("SELECT cause, subject, count FROM gateway.losses")
        ):
            _LOST.labels(cause, subject).set(count)
        _ACTIVE.set(
            await connection.scalar(
                text("SELECT count(*) FROM gateway.alarms WHERE cleared_at IS NULL")
            )
            or 0
        )
