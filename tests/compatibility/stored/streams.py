"""Opens a NATS store with no service running, to read its messages and to keep them from expiring.

The streams drop a message after 14 days, and a set is opened years later. So the writer lifts that
limit, which the services restore at their next start, and a test first sends each waiting message
again, byte for byte, so that it bears today's date.
"""

import asyncio
import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import nats

from fabtir_cli.embedded.nats import Nats

_TIMEOUT_S = 60
_BACKGROUNDS = "BLOBS"  # looked up by name, so it has no consumer


class Stored(NamedTuple):
    """One message in a stream."""

    sequence: int
    subject: str
    data: bytes
    headers: dict[str, str]


class Streams:
    """The streams of a running server."""

    def __init__(self, server: Nats) -> None:
        self._server = server
        self.settings = {
            "nats_url": server.url,
            "nats_user": server.user,
            "nats_password": server.password,
        }

    def catch(self, *subjects: str) -> None:
        """Make one stream for these subjects, on a server that has none."""
        self._do(lambda jetstream: jetstream.add_stream(name="CAUGHT", subjects=list(subjects)))

    def messages(self) -> list[Stored]:
        """Read every message of every stream."""

        async def read_all(jetstream) -> list[Stored]:
            streams = await jetstream.streams_info()
            return [message for stream in streams for message in await _read(jetstream, stream)]

        return self._do(read_all)

    def lift_age_limits(self) -> None:
        async def lift(jetstream) -> None:
            for stream in await jetstream.streams_info():
                await jetstream.update_stream(stream.config, max_age=0)

        self._do(lift)

    def renew_waiting(self) -> dict[str, int]:
        """Empty the streams as time would, and put back what waited. Gives each stream's count."""

        async def renew(jetstream) -> dict[str, int]:
            counts = {}
            for stream in await jetstream.streams_info():
                waiting = await _waiting(jetstream, stream)
                await jetstream.purge_stream(stream.config.name)
                for message in waiting:
                    headers = dict(message.headers)
                    headers.pop("Nats-Msg-Id", None)  # or NATS may drop it as a repeat
                    await jetstream.publish(message.subject, message.data, headers=headers or None)
                counts[stream.config.name] = len(waiting)
            return counts

        return self._do(renew)

    def _do(self, work):
        async def connected():
            login = {"user": self._server.user, "password": self._server.password}
            async with await nats.connect(self._server.url, **login) as client:
                return await work(client.jetstream(timeout=_TIMEOUT_S))

        return asyncio.run(connected())


@contextlib.contextmanager
def serve(store: Path) -> Iterator[Streams]:
    """Run a NATS server on a store, which may be new, and stop it cleanly."""
    logs = store.parent / "logs"
    logs.mkdir(parents=True, exist_ok=True)
    server = Nats(store, logs / "nats.log")
    server.child.start()
    try:
        server.child.wait_until(server.ready)
        yield Streams(server)
    finally:
        server.child.stop()


async def _read(jetstream, stream) -> list[Stored]:
    messages = []
    sequence = 0
    for _ in range(stream.state.messages):
        raw = await jetstream.get_msg(stream.config.name, sequence + 1, subject=">", next=True)
        sequence = raw.seq
        messages.append(Stored(sequence, raw.subject, raw.data, raw.headers or {}))
    return messages


async def _waiting(jetstream, stream) -> list[Stored]:
    messages = await _read(jetstream, stream)
    if stream.config.name == _BACKGROUNDS:
        return messages
    consumers = await jetstream.consumers_info(stream.config.name)
    behind = [consumer for consumer in consumers if consumer.num_pending]
    # A consumer that filters its subjects lags far behind, with nothing left to take.
    done = min((consumer.ack_floor.stream_seq for consumer in behind), default=None)
    return [message for message in messages if done is not None and message.sequence > done]
