"""The JetStream streams. Each is a capped buffer that drops its oldest messages when full."""

from datetime import UTC, datetime
from typing import NamedTuple

import nats.js.errors
from nats.js.api import DiscardPolicy, RetentionPolicy, StorageType, StreamConfig

from fabtir.bus.client import Bus, unavailable
from fabtir.messages.base import Message

_MAX_AGE_S = 14 * 86400  # two weeks: a stream bridges an outage, and the database keeps the record


class StreamPlan(NamedTuple):
    """A stream's name, and its size as a share of the scan buffer."""

    name: str
    buffer_share: float


# By the first word of a message's KIND.
STREAMS = {
    "scan": StreamPlan("SCANS", 1.0),
    "result": StreamPlan("RESULTS", 0.5),
    "archive": StreamPlan("ARCHIVE", 0.25),
    "compact": StreamPlan("COMPACT", 0.5),
    "blob": StreamPlan("BLOBS", 0.5),
    "event": StreamPlan("EVENTS", 0.125),
    "dead": StreamPlan("DEAD", 0.125),
}


def stream_of(kind: type[Message]) -> str:
    """The name of the stream that stores messages of this kind."""
    first_word = kind.KIND.partition(".")[0]
    return STREAMS[first_word].name


async def age_s(bus: Bus, stream: str, sequence: int) -> float | None:
    """The age of the stream's first message at or after `sequence`. `None` if there is none."""
    try:
        message = await bus.jetstream.get_msg(stream, sequence, subject="fabtir.>", next=True)
    except nats.js.errors.NotFoundError:
        return None
    if not message.time:
        return None
    age = datetime.now(UTC) - message.time
    return max(age.total_seconds(), 0.0)  # the server's clock may be ahead of ours


async def ensure_streams(bus: Bus) -> None:
    """Create the streams, or bring their limits in line with the settings.

    Consumers do this. Acquirers have no permission to.
    """
    with unavailable("creating the streams"):
        for word, plan in STREAMS.items():
            # A blob's parts are looked up by subject, and one that is sent again replaces itself.
            holds_blobs = word == "blob"
            config = StreamConfig(
                name=plan.name,
                subjects=[f"fabtir.{word}.>"],
                retention=RetentionPolicy.LIMITS,
                discard=DiscardPolicy.OLD,
                storage=StorageType.FILE,
                max_bytes=int(plan.buffer_share * bus.settings.scan_buffer_mb * 2**20),
                max_age=_MAX_AGE_S,
                max_msgs_per_subject=1 if holds_blobs else -1,
                allow_direct=holds_blobs,
                num_replicas=bus.settings.stream_replicas,
            )
            try:
                await bus.jetstream.add_stream(config)
            except nats.js.errors.BadRequestError:  # it exists, with other limits
                await bus.jetstream.update_stream(config)
