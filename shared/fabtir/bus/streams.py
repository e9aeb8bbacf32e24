"""The JetStream streams, and who reads them.

A queue keeps a message until each of its readers has dealt with it, and refuses new ones when it is
full. A stream with no reader is a cache, and drops its oldest.
"""

import contextlib
import logging
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import NamedTuple

import nats.js.errors
from nats.js.api import (
    AckPolicy,
    ConsumerConfig,
    DeliverPolicy,
    DiscardPolicy,
    RePublish,
    RetentionPolicy,
    StorageType,
    StreamConfig,
    StreamInfo,
)

from fabtir.bus.client import MAX_BODY_BYTES, Bus, unavailable
from fabtir.messages.base import Message
from fabtir.runtime.settings import Settings

log = logging.getLogger(__name__)

ACK_WAIT_S = 10.0  # how long the messages of a process that has died wait before another gets them
_CACHE_AGE_S = 14 * 86400
_LEAST_BYTES = 2 * MAX_BODY_BYTES  # a queue that one message cannot fit would refuse it for ever
_STRANGER_SHARE = 0.5  # of a queue: the most that another program's consumer may hold back
# What an upgrade or a new setting can change in a stream.
_SETTLED = ("retention", "discard", "max_bytes", "max_age", "num_replicas", "republish")


class StreamPlan(NamedTuple):
    """A stream's name, its size as a share of the scan buffer, and each reader's subjects."""

    name: str
    buffer_share: float
    readers: Mapping[str, str] = {}


# By the first word of a message's KIND.
STREAMS = {
    "scan": StreamPlan("SCANS", 1.0, {"analyzer": ">"}),
    "result": StreamPlan("RESULTS", 0.5, {"gateway": ">", "calibrator-checks": "*.check"}),
    "archive": StreamPlan("ARCHIVE", 0.25, {"gateway-archive": ">"}),
    "compact": StreamPlan("COMPACT", 0.5, {"gateway-compact": ">"}),
    "event": StreamPlan(
        "EVENTS",
        0.0625,
        {
            "gateway-validity": "validity.>",
            "gateway-calibration": "calibration.>",
            "gateway-checks": "check.>",
            "calibrator-audit": "audit.>",
        },
    ),
    "dead": StreamPlan("DEAD", 0.125, {"gateway-dead": ">"}),
    "blob": StreamPlan("BLOBS", 0.5),
    "last": StreamPlan("LAST", 0.0625),  # NATS copies each instrument's last scan here
}
QUEUES = [plan for plan in STREAMS.values() if plan.readers]


def plan_of(kind: type[Message]) -> StreamPlan:
    """The plan of the stream that stores messages of this kind."""
    first_word = kind.KIND.partition(".")[0]
    return STREAMS[first_word]


def stream_of(kind: type[Message]) -> str:
    """The name of the stream that stores messages of this kind."""
    return plan_of(kind).name


def stream_config(word: str, settings: Settings) -> StreamConfig:
    """How the stream for this first word of a KIND should be."""
    plan = STREAMS[word]
    share_bytes = int(plan.buffer_share * settings.scan_buffer_mb * 2**20)
    cache = StreamConfig(
        name=plan.name,
        subjects=[f"fabtir.{word}.>"],
        retention=RetentionPolicy.LIMITS,
        discard=DiscardPolicy.OLD,
        storage=StorageType.FILE,
        max_bytes=max(share_bytes, _LEAST_BYTES),
        num_replicas=settings.stream_replicas,
    )
    if not plan.readers:
        # Its messages are looked up by subject, and one that is sent again replaces itself.
        return cache.evolve(max_age=_CACHE_AGE_S, max_msgs_per_subject=1, allow_direct=True)
    queue = cache.evolve(retention=RetentionPolicy.INTEREST, discard=DiscardPolicy.NEW, max_age=0)
    if word == "scan":
        return queue.evolve(republish=RePublish(src="fabtir.scan.>", dest="fabtir.last.>"))
    return queue


def reader_config(durable: str, subject: str) -> ConsumerConfig:
    """A consumer that is given every message on `subject`, until it acknowledges it."""
    return ConsumerConfig(
        durable_name=durable,
        filter_subject=subject,
        deliver_policy=DeliverPolicy.ALL,
        ack_policy=AckPolicy.EXPLICIT,
        ack_wait=ACK_WAIT_S,
        max_deliver=-1,
        # Messages that wait for a retry count as pending. With a limit, they would block all the
        # others.
        max_ack_pending=-1,
    )


async def ensure_streams(bus: Bus) -> None:
    """Create the streams, or bring them in line with this release and the settings.

    Consumers do this. Acquirers have no permission to.
    """
    with unavailable("creating the streams"):
        for word in STREAMS:
            await _ensure_stream(bus, word)


async def _ensure_stream(bus: Bus, word: str) -> None:
    plan = STREAMS[word]
    wanted = stream_config(word, bus.settings)
    found = await _find_or_create(bus, wanted)
    # NATS would drop the oldest to fit a lower cap, so that waits for a start with little queued.
    if plan.readers and found.state.bytes > (wanted.max_bytes or 0) / 2:
        wanted.max_bytes = max(wanted.max_bytes or 0, found.config.max_bytes or 0)
    if all(getattr(found.config, name) == getattr(wanted, name) for name in _SETTLED):
        return
    # The readers come first, since a queue forgets what none of its readers is waiting for.
    for durable, subjects in plan.readers.items():
        config = reader_config(durable, f"fabtir.{word}.{subjects}")
        await bus.jetstream.add_consumer(plan.name, config)
    await bus.jetstream.update_stream(wanted)


async def _find_or_create(bus: Bus, wanted: StreamConfig) -> StreamInfo:
    """The stream as it is. A new one keeps every message, as it has no readers yet."""
    with contextlib.suppress(nats.js.errors.NotFoundError):
        return await bus.jetstream.stream_info(wanted.name or "")
    with contextlib.suppress(nats.js.errors.BadRequestError):  # another service was quicker
        return await bus.jetstream.add_stream(wanted.evolve(retention=RetentionPolicy.LIMITS))
    return await bus.jetstream.stream_info(wanted.name or "")


def filled_share(stream: StreamInfo) -> float:
    """How full a stream is, from 0 to 1."""
    return stream.state.bytes / (stream.config.max_bytes or 1)


async def remove_idle_strangers(bus: Bus) -> None:
    """Remove any other program's consumer that is so far behind that it would stop the site."""
    with unavailable("looking for consumers that hold up a stream"):
        for plan in QUEUES:
            stream = await bus.jetstream.stream_info(plan.name)
            if filled_share(stream) <= _STRANGER_SHARE:
                continue
            waiting = {
                info.name: (info.num_pending or 0) + (info.num_ack_pending or 0)
                for info in await bus.jetstream.consumers_info(plan.name)
            }
            for_readers = sum(waiting.pop(durable, 0) for durable in plan.readers)
            share_each = filled_share(stream) / stream.state.messages
            for name, count in waiting.items():
                if (count - for_readers) * share_each > _STRANGER_SHARE:
                    log.warning("removing %r, a consumer that left %d messages unread", name, count)
                    await bus.jetstream.delete_consumer(plan.name, name)


async def age_s(bus: Bus, stream: str, sequence: int = 1) -> float | None:
    """The age of the stream's first message at or after `sequence`. `None` if there is none."""
    try:
        message = await bus.jetstream.get_msg(stream, sequence, subject="fabtir.>", next=True)
    except nats.js.errors.NotFoundError:
        return None
    if not message.time:
        return None
    age = datetime.now(UTC) - message.time
    return max(age.total_seconds(), 0.0)  # the server's clock may be ahead of ours
