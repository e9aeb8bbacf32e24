"""Remembers what was fetched, and for a moment what could not be."""

import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Hashable
from typing import Generic, TypeVar

from fabtir.errors import FabtirError

_Value = TypeVar("_Value")


class IdleCache(Generic[_Value]):
    """Drops what has been idle for `idle_s`, and the least recently used past `size`."""

    def __init__(self, size: int, idle_s: float) -> None:
        self._size, self._idle_s = size, idle_s
        self._values: OrderedDict[Hashable, tuple[float, _Value]] = OrderedDict()
        self._failures: dict[Hashable, tuple[float, FabtirError]] = {}

    async def get(self, key: Hashable, fetch: Callable[[], Awaitable[_Value]]) -> _Value:
        value = self._values.pop(key)[1] if key in self._values else await self._fetch(key, fetch)
        now = time.monotonic()
        self._values[key] = (now, value)
        while (
            len(self._values) > self._size
            or next(iter(self._values.values()))[0] < now - self._idle_s
        ):
            self._values.popitem(last=False)
        return value

    async def _fetch(self, key: Hashable, fetch: Callable[[], Awaitable[_Value]]) -> _Value:
        began = time.monotonic()
        self._failures = {
            other: failure for other, failure in self._failures.items() if failure[0] > began
        }
        if key in self._failures:
            raise self._failures[key][1].with_traceback(None)
        try:
            return await fetch()
        except FabtirError as error:
            # The slower the failure, the longer the rest, so that waiting scans cannot hold up the others.
            now = time.monotonic()
            self._failures[key] = (now + 0.2 + 10 * (now - began), error)
            raise
