"""Lets new scans and results overtake a backlog, so that their alarms are not late.

NATS gives a consumer the oldest message first. So while one is behind, a second consumer, the lane,
follows the end of the stream. The lane is only a short cut: what it misses or fails on is still the
first consumer's, so nothing depends on it.
"""

import contextlib
import json
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from datetime import UTC, datetime, timedelta

import nats.js.errors
from nats.aio.msg import Msg
from nats.js.api import AckPolicy, ConsumerConfig, DeliverPolicy

from fabtir.bus.client import Bus
from fabtir.bus.pulls import pulling
from fabtir.bus.streams import StreamPlan
from fabtir.messages.base import Message
from fabtir.messages.scans import Acquisition

_LIVE_AGE = timedelta(minutes=10)  # twice the age up to which alarms judge a reading by default
# A consumer is behind once more than this many batches have waited for this long. Less is a burst.
_BEHIND_BATCHES = 5
_BEHIND_S = 1.0
_LANE_BATCHES = 20  # a lane that has more waiting starts again at the end
_LANE_IDLE_S = 30.0  # NATS removes the lane of processes that have gone

_Work = Callable[[list[Msg]], Awaitable[list[Msg]]]  # gives those that it has dealt with


def is_live(message: Message) -> bool:
    """Whether this tells of the present. A revision never does: it must follow what it revises."""
    if not isinstance(message, Acquisition) or message.replaces or message.retakes:
        return False
    return abs(datetime.now(UTC) - message.end) < _LIVE_AGE


class LiveLane:
    """The lane beside one consumer. All of that consumer's processes share it."""

    def __init__(self, bus: Bus, plan: StreamPlan, consumer: ConsumerConfig, batch: int) -> None:
        self._bus = bus
        self._plan = plan
        self._batch = batch
        self._name = f"{consumer.durable_name}-live"
        self._config = ConsumerConfig(
            name=self._name,
            durable_name=self._name,
            filter_subject=consumer.filter_subject,
            deliver_policy=DeliverPolicy.NEW,
            ack_policy=AckPolicy.NONE,
            inactive_threshold=_LANE_IDLE_S,
        )
        self._behind_since = math.inf
        self._is_open = False

    async def follow(self, delivered: Sequence[Msg], work: _Work) -> None:
        """If the consumer's last batch shows it to be behind, have `work` done on what is new."""
        if not self._is_behind(delivered):
            if self._is_open:
                await self._close()
            return
        waiting = await self._waiting()
        if not waiting:
            return
        async with pulling(self._bus.client, self._plan.name, self._name) as puller:
            for _ in range(math.ceil(waiting / self._batch)):
                for raw in await work(await puller.pull(self._batch, waits=False)):
                    await self._spare_repeat(raw)

    async def _spare_repeat(self, raw: Msg) -> None:
        """Take a message that has been dealt with out of a stream that no other service reads."""
        if len(self._plan.readers) > 1:
            return
        # No answer is awaited, since a failure costs only the repeat.
        request = json.dumps({"seq": raw.metadata.sequence.stream, "no_erase": True}).encode()
        client = self._bus.client
        subject = f"$JS.API.STREAM.MSG.DELETE.{self._plan.name}"
        await client.publish(subject, request, reply=client.new_inbox())

    def _is_behind(self, delivered: Sequence[Msg]) -> bool:
        now = time.monotonic()
        if len(delivered) < self._batch:
            self._behind_since = math.inf
            return False
        last = delivered[-1].metadata
        # Retries come before all else, and are not among the pending.
        if last.num_pending > _BEHIND_BATCHES * self._batch or last.num_delivered > 1:
            self._behind_since = min(self._behind_since, now)
        elif not self._is_open:
            self._behind_since = math.inf
        return now - self._behind_since >= _BEHIND_S

    async def _waiting(self) -> int:
        """How many messages wait in the lane, which is opened if need be."""
        self._is_open = True
        with contextlib.suppress(nats.js.errors.NotFoundError):
            lane = await self._bus.jetstream.consumer_info(self._plan.name, self._name)
            waiting = lane.num_pending or 0
            if waiting <= _LANE_BATCHES * self._batch:
                return waiting
            await self._bus.jetstream.delete_consumer(self._plan.name, self._name)
        await self._bus.jetstream.add_consumer(self._plan.name, self._config)
        return 0

    async def _close(self) -> None:
        self._is_open = False
        with contextlib.suppress(nats.js.errors.NotFoundError):  # another process was quicker
            await self._bus.jetstream.delete_consumer(self._plan.name, self._name)
