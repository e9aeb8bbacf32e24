"""Hands each live reading to its subscribers, without ever waiting for one."""

import asyncio
import contextlib
from collections.abc import Collection, Iterator

from prometheus_client import Counter, Gauge

from fabtir.api.readings import LiveMessage, Reading

MAX_BACKLOG = 2000
MAX_SUBSCRIBERS = 200

_SUBSCRIBERS = Gauge("fabtir_live_subscribers", "WebSocket subscribers")
_DROPPED = Counter("fabtir_live_dropped", "WebSocket subscribers dropped for being slow")


class Subscription:
    """`messages` holds JSON text. `dropped` is set once the subscriber has fallen too far behind."""

    def __init__(self, points: Collection[str], gases: Collection[str]) -> None:
        self.points, self.gases = frozenset(points), frozenset(gases)
        self.messages: asyncio.Queue[str] = asyncio.Queue(MAX_BACKLOG)
        self.dropped = asyncio.Event()

    def follows(self, point: str | None) -> bool:
        return not self.points or point in self.points


class Hub:
    def __init__(self) -> None:
        self.subscriptions: set[Subscription] = set()

    @contextlib.contextmanager
    def subscribe(self, points: Collection[str], gases: Collection[str]) -> Iterator[Subscription]:
        """With no points or no gases named, all of them."""
        subscription = Subscription(points, gases)
        self.subscriptions.add(subscription)
        try:
            with _SUBSCRIBERS.track_inprogress():
                yield subscription
        finally:
            self.subscriptions.discard(subscription)

    def wants(self, point: str | None) -> bool:
        return any(each.follows(point) for each in self.subscriptions)

    def publish(self, reading: Reading) -> None:
        encoded: dict[frozenset[str], str] = {}
        for each in list(self.subscriptions):
            if not each.follows(reading.point) or (
                each.gases and each.gases.isdisjoint(reading.gases)
            ):
                continue
            if each.gases not in encoded:
                gases = {
                    gas: value
                    for gas, value in reading.gases.items()
                    if not each.gases or gas in each.gases
                }
                shown = reading.model_copy(update={"gases": gases})
                encoded[each.gases] = LiveMessage(type="reading", reading=shown).model_dump_json()
            try:
                each.messages.put_nowait(encoded[each.gases])
            except asyncio.QueueFull:
                self.subscriptions.discard(each)
                each.dropped.set()
                _DROPPED.inc()
