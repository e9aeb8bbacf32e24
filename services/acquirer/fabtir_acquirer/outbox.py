"""Where an instrument puts its messages, and what it remembers."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from fabtir.messages.base import Message


@dataclass(frozen=True)
class Backlog:
    depth: int = 0
    size_bytes: int = 0
    full: bool = False
    dropped: int = 0


class Outbox(Protocol):
    @property
    def backlog(self) -> Backlog: ...

    async def put(
        self, messages: Sequence[Message], remember: Mapping[str, bytes], *, droppable: bool = False
    ) -> bool:
        """Take all of it or none. With no room, a `droppable` scan is counted as lost and the answer is False."""

    def recall(self, key: str) -> bytes | None: ...


class Direct:
    """Hands each message straight on, such as to `Bus.publish`, and remembers in memory: for simulated time."""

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
