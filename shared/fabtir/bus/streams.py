"""The JetStream streams. Each is a capped buffer that drops its oldest messages when full."""

from datetime import UTC, datetime

import nats.js.errors
from nats.js.api import DiscardPolicy, RetentionPolicy, StorageType, StreamConfig

from fabtir.bus.client import Bus, unavailable
from fabtir.messages.base import Message

_MAX_AGE_S = 14 * 86400

# The first word of a message's KIND -> its stream, and that stream's size as a share of the scan buffer.
STREAMS = {
    "scan": ("SCANS", 1.0),
    "result": ("RESULTS", 0.5),
    "archive": ("ARCHIVE", 0.25),
    "blob": ("BLOBS", 0.5),
    "event": ("EVENTS", 0.125),
    "dead": ("DEAD", 0.125),
}


def stream_of(kind: type[Message]) -> str:
    return STREAMS[kind.KIND.partition(".")[0]][0]


async def age_s(bus: Bus, stream: str, sequence: int) -> float | None:
    """Of the stream's first message at or after `sequence`. `None` if there is none."""
    try:
        message = await bus.jetstream.get_msg(stream, sequence, subject="fabtir.>", next=True)
    except nats.js.errors.NotFoundError:
        return None
    return max((datetime.now(UTC) - message.time).total_seconds(), 0.0) if message.time else None


async def ensure_streams(bus: Bus) -> None:
    """Create the streams, or bring their limits in line with the settings. Consumers do this; acquirers may not."""
    with unavailable("creating the streams"):
        for word, (name, share) in STREAMS.items():
            config = StreamConfig(
                name=name,
                subjects=[f"fabtir.{word}.>"],
                retention=RetentionPolicy.LIMITS,
                discard=DiscardPolicy.OLD,
                storage=StorageType.FILE,
                max_bytes=int(share * bus.settings.scan_buffer_mb * 2**20),
                max_age=_MAX_AGE_S,
                max_msgs_per_subject=1 if word == "blob" else -1,
                allow_direct=word == "blob",
                num_replicas=bus.settings.stream_replicas,
            )
            try:
                await bus.jetstream.add_stream(config)
            except nats.js.errors.BadRequestError:
                await bus.jetstream.update_stream(config)
