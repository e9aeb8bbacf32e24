"""Tells when to give up on a message that keeps failing while others go through.

A scan whose method is never activated is one. It is retried for as long as it harms nobody. But a
queue discards nothing, so one instrument's would in time fill it and stop every other's.
"""

import math
import time
from datetime import UTC, datetime, timedelta

from nats.aio.msg import Msg

from fabtir.bus.client import Bus, unavailable
from fabtir.bus.streams import filled_share

_PATIENCE_S = 300.0  # ten of the longest waits between tries: no passing fault lasts through them
_FLOW_BREAKS_S = 120.0  # with no success for this long, the fault is taken to be everybody's
_CROWDED_SHARE = 0.8  # of a queue; the rest keeps the others going for the time of `_PATIENCE_S`
_LONGEST_WAIT = timedelta(days=14)
_LOOK_EVERY_S = 5.0


class StuckMessages:
    """Follows one consumer's successes and failures."""

    def __init__(self, bus: Bus, stream: str) -> None:
        self._bus = bus
        self._stream = stream
        self._succeeded_at = -math.inf
        self._looked_at = -math.inf
        self._is_crowded = False
        self._in_the_way_since: dict[int, float] = {}  # by sequence number

    def note_success(self) -> None:
        now = time.monotonic()
        if now - self._succeeded_at > _FLOW_BREAKS_S:
            self._in_the_way_since.clear()
        self._succeeded_at = now

    async def must_give_way(self, raw: Msg) -> bool:
        """Whether this message, which has just failed again, should become a dead letter."""
        now = time.monotonic()
        if now - self._succeeded_at > _FLOW_BREAKS_S:
            return False
        is_ancient = datetime.now(UTC) - raw.metadata.timestamp > _LONGEST_WAIT
        if not is_ancient and not await self._crowded(now):
            return False
        sequence = raw.metadata.sequence.stream
        since = self._in_the_way_since.setdefault(sequence, now)
        # Counted up to the last success, so that the start of an outage condemns nothing.
        if self._succeeded_at - since < _PATIENCE_S:
            return False
        del self._in_the_way_since[sequence]
        return True

    async def _crowded(self, now: float) -> bool:
        if now - self._looked_at > _LOOK_EVERY_S:
            with unavailable("asking how full a stream is"):
                stream = await self._bus.jetstream.stream_info(self._stream)
            self._looked_at = now
            self._is_crowded = filled_share(stream) > _CROWDED_SHARE
        return self._is_crowded
