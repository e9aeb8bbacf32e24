"""Durable consuming: acknowledge after the work, retry passing faults, set bad input aside."""

import asyncio
import contextlib
import logging
import re
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import cache
from typing import Generic, TypeVar

import nats.errors
from nats.aio.msg import Msg
from prometheus_client import Counter

from fabtir.bus.client import Bus, FullError, decode, unavailable
from fabtir.bus.live import LiveLane, is_live
from fabtir.bus.pulls import pulling
from fabtir.bus.streams import ACK_WAIT_S, ensure_streams, plan_of, reader_config, stream_of
from fabtir.bus.stuck import StuckMessages
from fabtir.errors import InputError, UnavailableError
from fabtir.messages.base import SITE, Message
from fabtir.messages.dead import DeadLetter
from fabtir.runtime.tasks import stop_if_cancelled
from fabtir.text.names import ID_PATTERN

log = logging.getLogger(__name__)

_RESTART_PAUSE_S = 0.5

# The wait before a retry is short at first, as what is missing is usually on its way. It then
# grows, so that a long outage costs little.
_FIRST_RETRY_DELAY_S = 0.25
_RETRY_DELAY_EXPONENT = 1.5
_MAX_RETRY_DELAY_S = 30.0
_QUIET_TRIES = 7  # about ten seconds
_NOTE_EVERY_S = 300.0  # a fault that lasts must not fill the log

_MESSAGES = Counter("fabtir_messages", "Messages taken from a stream", ["consumer", "outcome"])
_messages_of = cache(_MESSAGES.labels)  # the look-up costs more than the count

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
    live_first: bool = False,
) -> None:
    """Until cancelled, feed `handler` the stored messages of one kind, as they arrive.

    Messages may repeat and come in any order.

    Args:
        durable: The consumer's name. Processes that give the same one share the work.
        handler: Returns `None` if all went well, or one outcome for each message, or raises for
            the whole batch. `InputError` sends a message to the dead-letter stream; any other
            error brings it back later.
        batch: The most messages in one call. A call never waits for its batch to fill.
        pace_s: After a batch that was not full, the next starts no sooner than this after its
            start, so that messages gather.
        subjects: Filters what follows the KIND in a subject.
        live_first: While there is a backlog, what tells of the present goes ahead of it.
    """
    consumer = _Consumer(bus, kind, durable, handler, f"fabtir.{kind.KIND}.{subjects}")
    await consumer.run(batch, pace_s, live_first)


class _Consumer(Generic[_Message]):
    def __init__(
        self,
        bus: Bus,
        kind: type[_Message],
        durable: str,
        handler: BatchHandler[_Message],
        subject: str,
    ) -> None:
        self._bus = bus
        self._kind = kind
        self._durable = durable
        self._handler = handler
        self._stream = stream_of(kind)
        self._config = reader_config(durable, subject)
        self._stuck = StuckMessages(bus, self._stream)
        self._noted_at: dict[str, float] = {}  # a fault's text -> when it was last logged

    async def run(self, batch: int, pace_s: float, live_first: bool) -> None:
        lane = LiveLane(self._bus, plan_of(self._kind), self._config, batch) if live_first else None
        while True:
            stop_if_cancelled()
            await self._bus.wait_connected()
            try:
                await ensure_streams(self._bus)
                with unavailable(f"consuming as {self._durable}"):
                    await self._bus.jetstream.add_consumer(self._stream, self._config)
                    await self._pull(batch, pace_s, lane)
            except UnavailableError as error:
                self._note(error)
                await asyncio.sleep(_RESTART_PAUSE_S)

    async def _pull(self, batch: int, pace_s: float, lane: LiveLane | None) -> None:
        """Ask for batch after batch and work on each, until the connection fails."""
        async with pulling(self._bus.client, self._stream, self._durable) as puller:
            while True:
                stop_if_cancelled()
                messages = await puller.pull(batch)
                began = time.monotonic()
                if messages:
                    await self._work(messages)
                if lane:
                    await lane.follow(messages, self._work_ahead)
                if 0 < len(messages) < batch:
                    worked_s = time.monotonic() - began
                    await asyncio.sleep(pace_s - worked_s)

    async def _work(self, messages: list[Msg]) -> None:
        """Give the handler those messages that can be read, and settle every one."""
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

    async def _work_ahead(self, messages: list[Msg]) -> list[Msg]:
        """Give the handler those of the lane's messages that are live. Gives those that are done.

        The rest are dealt with when their turn comes.
        """
        live: list[tuple[Msg, _Message]] = []
        for raw in messages:
            with contextlib.suppress(InputError, UnavailableError):
                message = decode(self._kind, raw.subject, await self._bus.unpack(raw))
                if is_live(message):
                    live.append((raw, message))
        if not live:
            return []
        outcomes = await self._outcomes([message for _, message in live])
        done = [raw for (raw, _), error in zip(live, outcomes, strict=True) if error is None]
        _messages_of(self._durable, "ahead").inc(len(done))
        return done

    async def _outcomes(self, messages: list[_Message]) -> Sequence[Exception | None]:
        """Run the handler, and give each message's error, or `None` where it went well."""
        try:
            return await self._handler(messages) or [None] * len(messages)
        except Exception as error:
            if len(messages) == 1 or isinstance(error, UnavailableError | OSError):
                return [error] * len(messages)
        # One message may have spoiled the batch, so find out which.
        outcomes: list[Exception | None] = []
        for message in messages:
            outcomes += await self._outcomes([message])
        return outcomes

    async def _settle(self, raw: Msg, message: _Message | None, error: Exception | None) -> None:
        """Tell NATS what became of a message. `message` is `None` if it could not be read."""
        if error is None:
            await raw.ack()
            self._stuck.note_success()
            outcome = "done"
        elif isinstance(error, InputError):
            outcome = await self._set_aside(raw, message, str(error))
        elif await self._stuck.must_give_way(raw):
            cause = f"it was tried {raw.metadata.num_delivered} times while others went through"
            outcome = await self._set_aside(raw, message, f"{cause}: {_text(error)}")
        else:
            await self._retry_later(raw, error)
            outcome = "retried"
        _messages_of(self._durable, outcome).inc()

    async def _set_aside(self, raw: Msg, message: _Message | None, cause: str) -> str:
        """Make a dead letter of a message, once there is room for one. Gives the outcome."""
        if self._kind is not DeadLetter:  # or it would come back here for ever
            try:
                await self._bus.publish(self._dead_letter(raw, message, cause))
            except FullError as error:
                await self._retry_later(raw, error)
                return "retried"
        log.warning("refused a message on %s: %s", raw.subject, cause)
        await raw.ack()
        return "dead"

    async def _retry_later(self, raw: Msg, error: Exception) -> None:
        tries = raw.metadata.num_delivered
        # A short wait is normal while the services start.
        is_short_wait = isinstance(error, UnavailableError) and tries < _QUIET_TRIES
        if not is_short_wait:
            self._note(error)
        delay_s = _FIRST_RETRY_DELAY_S * tries**_RETRY_DELAY_EXPONENT
        await raw.nak(delay=min(delay_s, _MAX_RETRY_DELAY_S))

    def _dead_letter(self, raw: Msg, message: _Message | None, cause: str) -> DeadLetter:
        # The owner is taken from the subject, as the content may be unreadable.
        after_kind = raw.subject.removeprefix(f"fabtir.{self._kind.KIND}.")
        owner = after_kind.partition(".")[0]
        is_instrument = owner != SITE and re.fullmatch(ID_PATTERN, owner)
        return DeadLetter.of(
            raw.data,
            stage=self._durable,
            source=raw.subject,
            cause=cause,
            instrument=owner if is_instrument else None,
            scan_id=getattr(message, "scan_id", None),
        )

    def _note(self, error: Exception) -> None:
        """Log a fault, unless the same was logged lately."""
        now = time.monotonic()
        self._noted_at = {
            other: at for other, at in self._noted_at.items() if at > now - _NOTE_EVERY_S
        }
        text = _text(error)
        if text in self._noted_at:
            return
        self._noted_at[text] = now
        expected = isinstance(error, UnavailableError | OSError) or hasattr(error, "orig")
        trace = None if expected else error
        log.warning("%s will try again: %s", self._durable, text, exc_info=trace)


def _text(error: Exception) -> str:
    """A database error carries the driver's as `orig`, and adds only the statement to it."""
    return str(getattr(error, "orig", error))


async def _keep_alive(messages: list[Msg]) -> None:
    """Until cancelled, keep NATS from delivering these again while they are worked on."""
    with contextlib.suppress(nats.errors.Error):
        while True:
            await asyncio.sleep(ACK_WAIT_S / 3)  # so that one round may be missed
            for raw in messages:
                await raw.in_progress()
