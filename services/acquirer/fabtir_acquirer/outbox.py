"""Where an instrument puts its messages, and what it remembers."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from fabtir.messages.base import Message

WITHDRAWALS_KEY = "station:withdrawals"  # the last `SetWithdrawals`, for the drivers of files


@dataclass(frozen=True)
class Backlog:
    """The messages that wait in an outbox, and how many it has lost."""

    depth: int = 0
    size_bytes: int = 0
    full: bool = False
    dropped: int = 0


class Outbox(Protocol):
    """Takes an instrument's messages, together with what it must remember of them."""

    @property
    def backlog(self) -> Backlog: ...

    async def put(
        self, messages: Sequence[Message], remember: Mapping[str, bytes], *, droppable: bool = False
    ) -> bool:
        """Take all of it or none, and say whether it was taken.

        With no room, a `droppable` scan is counted as lost and the answer is False.
        """

    def recall(self, key: str) -> bytes | None:
        """What `put` was last asked to remember under this key."""


class Direct:
    """An `Outbox` for simulated time, which remembers in memory only.

    It hands each message straight to `send`, which may be `Bus.publish`.
    """

    backlog = Backlog()

    def __init__(self, send: Callable[[Message], Awaitable[None]]) -> None:
        self._send = send
        self._memory: dict[str, bytes] = {}

    async def put(
        self, messages: Sequence[Message], remember: Mapping[str, bytes], *, droppable: bool = False
    ) -> bool:
        for message in messages:
            await self._send(message)
        self._memory.update(remember)
        return True

    def recall(self, key: str) -> bytes | None:
        return self._memory.get(key)
