"""Asks a NATS consumer for batches of messages."""

import asyncio
import contextlib
import json
from collections.abc import AsyncIterator

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg

from fabtir.errors import UnavailableError

_PULL_S = 2.0  # how long NATS holds a pull open when there is nothing to give
_PULL_GRACE_S = 3  # a pull that NATS has not ended this much later is taken as lost
_PULL_ENDED = ("404", "408")  # no more messages, or none in time


class Puller:
    """One consumer's deliveries to this process. `pulling` makes one."""

    def __init__(self, client: Client, stream: str, consumer: str) -> None:
        self._client = client
        self._subject = f"$JS.API.CONSUMER.MSG.NEXT.{stream}.{consumer}"
        self.reply_subject = client.new_inbox()
        self.inbox: asyncio.Queue[Msg] = asyncio.Queue()

    async def pull(self, batch: int, *, waits: bool = True) -> list[Msg]:
        """Up to `batch` messages. If it `waits`, that is for the first only.

        If the answer breaks off, what has come is delivered again after the wait for its
        acknowledgement.
        """
        # With both no_wait and expires, NATS waits for one message, adds all others that it has,
        # and ends the pull. nats-py's fetch() waits to fill its batch, which would add its timeout
        # to every result's latency.
        expires_ns = int(_PULL_S * 1e9) if waits else 0
        request = json.dumps({"batch": batch, "no_wait": True, "expires": expires_ns}).encode()
        await self._client.publish(self._subject, request, reply=self.reply_subject)

        messages: list[Msg] = []
        while len(messages) < batch:
            raw = await self._next()
            if _is_status(raw):
                headers = raw.headers or {}
                status = headers.get("Status")
                if status in _PULL_ENDED:
                    break
                raise UnavailableError(f"NATS ended the pull: {headers.get('Description', status)}")
            messages.append(raw)
        return messages

    async def _next(self) -> Msg:
        if not self.inbox.empty():  # which spares a timer for each message of a backlog
            return self.inbox.get_nowait()
        async with asyncio.timeout(_PULL_S + _PULL_GRACE_S):
            return await self.inbox.get()


@contextlib.asynccontextmanager
async def pulling(client: Client, stream: str, consumer: str) -> AsyncIterator[Puller]:
    """A puller, which at the end returns what was not begun, so that another process gets it."""
    puller = Puller(client, stream, consumer)
    subscription = await client.subscribe(puller.reply_subject, cb=puller.inbox.put)
    try:
        yield puller
    finally:
        with contextlib.suppress(nats.errors.Error):
            await subscription.unsubscribe()
            while not puller.inbox.empty():
                raw = puller.inbox.get_nowait()
                if not _is_status(raw):
                    await raw.nak()


def _is_status(raw: Msg) -> bool:
    """Whether this is NATS's own word on a pull. A stored message has a subject for its ack."""
    return not raw.reply
