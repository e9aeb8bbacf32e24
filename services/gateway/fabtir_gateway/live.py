"""Hands each live reading to its subscribers, without ever waiting for one."""

import asyncio
import contextlib
from collections.abc import Collection, Iterator

from prometheus_client import Counter, Gauge

from fabtir.api.readings import LiveMessage, Reading

# Together they bound the memory that subscribers can tie up.
MAX_BACKLOG = 2000
MAX_SUBSCRIBERS = 200

_SUBSCRIBERS = Gauge("fabtir_live_subscribers", "WebSocket subscribers")
_DROPPED = Counter("fabtir_live_dropped", "WebSocket subscribers dropped for being slow")


class Subscription:
    """What one subscriber wants, and the JSON `messages` that wait for them.

    With no points or no gases, they want all. `dropped` is set once they have fallen too far
    behind.
    """

    def __init__(self, points: Collection[str], gases: Collection[str]) -> None:
        self.points = frozenset(points)
        self.gases = frozenset(gases)
        self.messages: asyncio.Queue[str] = asyncio.Queue(MAX_BACKLOG)
        self.dropped = asyncio.Event()

    def follows(self, point: str | None) -> bool:
        return not self.points or point in self.points

    def wants(self, reading: Reading) -> bool:
        if not self.follows(reading.point):
            return False
        return not self.gases or not self.gases.isdisjoint(reading.gases)


class Hub:
    """This gateway's subscribers."""

    def __init__(self) -> None:
        self.subscriptions: set[Subscription] = set()

    @contextlib.contextmanager
    def subscribe(self, points: Collection[str], gases: Collection[str]) -> Iterator[Subscription]:
        """Subscribe for the length of a `with` block."""
        subscription = Subscription(points, gases)
        self.subscriptions.add(subscription)
        try:
            with _SUBSCRIBERS.track_inprogress():
                yield subscription
        finally:
            self.subscriptions.discard(subscription)

    def wants(self, point: str | None) -> bool:
        """Whether anyone follows a point, so that its reading is worth presenting."""
        return any(subscription.follows(point) for subscription in self.subscriptions)

    def publish(self, reading: Reading) -> None:
        """Queue a reading for those who want it, and drop any whose queue is full."""
        encoded: dict[frozenset[str], str] = {}  # once for each choice of gases
        for subscription in list(self.subscriptions):
            if not subscription.wants(reading):
                continue
            if subscription.gases not in encoded:
                encoded[subscription.gases] = _encode(reading, subscription.gases)
            try:
                subscription.messages.put_nowait(encoded[subscription.gases])
            except asyncio.QueueFull:
                self.subscriptions.discard(subscription)
                subscription.dropped.set()
                _DROPPED.inc()


def _encode(reading: Reading, only: frozenset[str]) -> str:
    if only:
        gases = {gas: value for gas, value in reading.gases.items() if gas in only}
        reading = reading.model_copy(update={"gases": gases})
    return LiveMessage(type="reading", reading=reading).model_dump_json()
