"""Durable consuming: acknowledge after the work, retry passing faults for ever, and set bad input aside."""

import asyncio
import contextlib
import json
import logging
import re
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

import nats.errors
from nats.aio.msg import Msg
from nats.js.api import AckPolicy, ConsumerConfig, DeliverPolicy
from prometheus_client import Counter

from fabtir.bus.client import Bus, decode, unavailable
from fabtir.bus.streams import ensure_streams, stream_of
from fabtir.errors import InputError, UnavailableError
from fabtir.messages.base import SITE, Message
from fabtir.messages.dead import DeadLetter
from fabtir.runtime.tasks import stop_if_cancelled
from fabtir.text.names import ID_PATTERN

log = logging.getLogger(__name__)

_ACK_WAIT_S = 10.0
_PULL_S = 2.0
_PULL_ENDED = ("404", "408")  # no more messages, or none in time
_MAX_RETRY_DELAY_S = 30.0
_QUIET_TRIES = 7  # about ten seconds
_NOTE_EVERY_S = 300.0

_MESSAGES = Counter("fabtir_messages", "Messages taken from a stream", ["consumer", "outcome"])

_Message = TypeVar("_Message", bound=Message)
BatchHandler = Callable[[list[_Message]], Awaitable[Sequence[Exception | None] | None]]


async def consume(
    bus: Bus,
    kind: type[_Message],
    durable: str,
    handler: BatchHandler[_Message],
    *,
    batch: int = 16,
    pace_s: float = 0.0,
    subjects: str = ">",
) -> None:
    """Until cancelled, feed `handler` what has arrived, up to `batch` at a time, without waiting for more.

    Processes that give the same `durable` share the work. Messages may repeat and come in any order. The handler
    returns `None` if all went well, or one outcome a message, or raises for the whole batch. `InputError` sends a
    message to the dead-letter stream; any other error brings it back later. `subjects` filters what follows the KIND.
    After a batch that was not full, the next starts no sooner than `pace_s` after it, so that messages gather.
    """
    await _Consumer(bus, kind, durable, handler, f"fabtir.{kind.KIND}.{subjects}").run(
        batch, pace_s
    )


class _Consumer(Generic[_Message]):
    def __init__(
        self,
        bus: Bus,
        kind: type[_Message],
        durable: str,
        handler: BatchHandler[_Message],
        subject: str,
    ) -> None:
        self._bus, self._kind, self._durable, self._handler = bus, kind, durable, handler
        self._stream = stream_of(kind)
        self._config = ConsumerConfig(
            durable_name=durable,
            filter_subject=subject,
            deliver_policy=DeliverPolicy.ALL,
            ack_policy=AckPolicy.EXPLICIT,
            ack_wait=_ACK_WAIT_S,
            max_deliver=-1,
            # Messages that wait for a retry count as pending; with a limit they would block all the others.
            max_ack_pending=-1,
        )
        self._noted_at: dict[str, float] = {}

    async def run(self, batch: int, pace_s: float) -> None:
        while True:
            stop_if_cancelled()
            await self._bus.wait_connected()
            try:
                await ensure_streams(self._bus)
                with unavailable(f"consuming as {self._durable}"):
                    await self._bus.jetstream.add_consumer(self._stream, self._config)
                    await self._pull(batch, pace_s)
            except UnavailableError as error:
                self._note(error)
                await asyncio.sleep(0.5)

    async def _pull(self, batch: int, pace_s: float) -> None:
        client = self._bus.client
        inbox: asyncio.Queue[Msg] = asyncio.Queue()
        subscription = await client.subscribe(client.new_inbox(), cb=inbox.put)
        # With both no_wait and expires, NATS waits for one message, adds all others that it has, and ends the pull.
        # nats-py's fetch() waits to fill its batch, which would add its timeout to every result's latency.
        request = json.dumps(
            {"batch": batch, "no_wait": True, "expires": int(_PULL_S * 1e9)}
        ).encode()
        try:
            while True:
                stop_if_cancelled()
                await client.publish(
                    f"$JS.API.CONSUMER.MSG.NEXT.{self._stream}.{self._durable}",
                    request,
                    subscription.subject,
                )
                if messages := await _collect(inbox, batch):
                    began = time.monotonic()
                    await self._work(messages)
                    if len(messages) < batch:
                        await asyncio.sleep(pace_s - (time.monotonic() - began))
        finally:
            with contextlib.suppress(nats.errors.Error):
                await subscription.unsubscribe()
                while not inbox.empty():
                    if (raw := inbox.get_nowait()).reply:
                        await raw.nak()

    async def _work(self, messages: list[Msg]) -> None:
        keeper = asyncio.create_task(_keep_alive(messages))
        try:
            readable: list[tuple[Msg, _Message]] = []
            for raw in messages:
                try:
                    raw.data = await self._bus.unpack(raw)
                    readable.append((raw, decode(self._kind, raw.subject, raw.data)))
                except (InputError, UnavailableError) as error:
                    await self._settle(raw, None, error)
            if readable:
                outcomes = await self._outcomes([message for _, message in readable])
                for (raw, message), outcome in zip(readable, outcomes, strict=True):
                    await self._settle(raw, message, outcome)
        finally:
            keeper.cancel()

    async def _outcomes(self, messages: list[_Message]) -> Sequence[Exception | None]:
        try:
            return await self._handler(messages) or [None] * len(messages)
        except Exception as error:
            if len(messages) == 1 or isinstance(error, UnavailableError | OSError):
                return [error] * len(messages)
        # One message may have spoiled the batch, so find out which.
        return [outcome for message in messages for outcome in await self._outcomes([message])]

    async def _settle(self, raw: Msg, message: _Message | None, error: Exception | None) -> None:
        if error is None:
            await raw.ack()
            outcome = "done"
        elif isinstance(error, InputError):
            log.warning("refused a message on %s: %s", raw.subject, error)
            if self._kind is not DeadLetter:
                await self._bus.publish(self._dead_letter(raw, message, error))
            await (
                raw.ack()
            )  # not term(): the gateway counts terminations as losses to a full stream
            outcome = "dead"
        else:
            # A short wait is normal while the services start.
            if raw.metadata.num_delivered >= _QUIET_TRIES or not isinstance(
                error, UnavailableError
            ):
                self._note(error)
            await raw.nak(delay=min(0.25 * raw.metadata.num_delivered**1.5, _MAX_RETRY_DELAY_S))
            outcome = "retried"
        _MESSAGES.labels(self._durable, outcome).inc()

    def _dead_letter(self, raw: Msg, message: _Message | None, error: InputError) -> DeadLetter:
        owner = raw.subject.removeprefix(f"fabtir.{self._kind.KIND}.").partition(".")[0]
        return DeadLetter.of(
            raw.data,
            stage=self._durable,
            source=raw.subject,
            cause=str(error),
            instrument=owner if owner != SITE and re.fullmatch(ID_PATTERN, owner) else None,
            scan_id=getattr(message, "scan_id", None),
        )

    def _note(self, error: Exception) -> None:
        now, text = time.monotonic(), str(getattr(error, "orig", error))
        self._noted_at = {
            other: at for other, at in self._noted_at.items() if at > now - _NOTE_EVERY_S
        }
        if text not in self._noted_at:
            self._noted_at[text] = now
            # A database error carries the driver's as `orig`; its traceback would say nothing new.
            expected = isinstance(error, UnavailableError | OSError) or hasattr(error, "orig")
            log.warning(
                "%s will try again: %s", self._durable, text, exc_info=None if expected else error
            )


async def _collect(inbox: asyncio.Queue[Msg], batch: int) -> list[Msg]:
    """The answer to one pull. If it breaks off, what has come is delivered again after the wait for its ack."""
    messages: list[Msg] = []
    while len(messages) < batch:
        async with asyncio.timeout(_PULL_S + 3):
            raw = await inbox.get()
        if not raw.reply:
            status = raw.headers or {}
            if status.get("Status") in _PULL_ENDED:
                break
            raise UnavailableError(
                f"NATS ended the pull: {status.get('Description', status.get('Status'))}"
            )
        messages.append(raw)
    return messages


async def _keep_alive(messages: list[Msg]) -> None:
    with contextlib.suppress(nats.errors.Error):
        while True:
            await asyncio.sleep(_ACK_WAIT_S / 3)
            for raw in messages:
                await raw.in_progress()
