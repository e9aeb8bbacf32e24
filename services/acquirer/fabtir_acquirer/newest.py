"""Remembers which of a spool's messages are the newest, so that they can overtake its backlog."""

import time
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from fabtir.bus.live import is_live
from fabtir.messages.base import Message
from fabtir.messages.scans import Scan

# Of the live messages, only those of the last moments overtake. If all did, there would be no gain.
_RECENT_S = 5.0
_MOST_RECENT = 100
_MOST_BACKGROUNDS = 16  # as many as a recorder takes to be on their way


class _Live(NamedTuple):
    id: int
    queued_at: float
    background_id: str | None


class Newest:
    """The spool's ids of the last live messages, and of the backgrounds that they may need."""

    def __init__(self) -> None:
        self._live: deque[_Live] = deque(maxlen=_MOST_RECENT)
        self._backgrounds: dict[str, int] = {}  # by scan id, oldest first

    def note(self, ids: Sequence[int], messages: Sequence[Message]) -> None:
        """Take note of messages that have just been queued under these ids."""
        now = time.monotonic()
        for id_, message in zip(ids, messages, strict=True):
            if isinstance(message, Scan) and message.purpose == "background":
                self._backgrounds.pop(message.scan_id, None)
                self._backgrounds[message.scan_id] = id_
            elif is_live(message):
                self._live.append(_Live(id_, now, getattr(message, "background_id", None)))
        while self._live and self._live[0].queued_at < self._live[-1].queued_at - _RECENT_S:
            self._live.popleft()
        for scan_id in list(self._backgrounds)[:-_MOST_BACKGROUNDS]:
            del self._backgrounds[scan_id]

    def ids(self) -> list[int]:
        """What should overtake now, in order: each scan behind its background."""
        needed = {live.background_id for live in self._live}
        backgrounds = [id_ for scan_id, id_ in self._backgrounds.items() if scan_id in needed]
        return backgrounds + [live.id for live in self._live]

    def forget(self, ids: range) -> None:
        """These have been sent."""
        self._live = deque((live for live in self._live if live.id not in ids), _MOST_RECENT)
        self._backgrounds = {key: id_ for key, id_ in self._backgrounds.items() if id_ not in ids}
