"""Remembers what was fetched, and for a moment what could not be."""

import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Hashable
from typing import Generic, NamedTuple, TypeVar

from fabtir.errors import FabtirError

_Value = TypeVar("_Value")

# After a failure a key rests, and is not fetched. The slower the failure, the longer the rest, so
# that waiting scans cannot hold up the others: one key takes at most about a tenth of the time.
_MIN_REST_S = 0.2
_REST_PER_FETCH = 10


class _Entry(NamedTuple, Generic[_Value]):
    used_at: float
    value: _Value


class _Failure(NamedTuple):
    rests_until: float
    error: FabtirError


class IdleCache(Generic[_Value]):
    """A cache that drops what has been idle for `idle_s`, and the least recent past `size`."""

    def __init__(self, size: int, idle_s: float) -> None:
        self._size = size
        self._idle_s = idle_s
        self._entries: OrderedDict[Hashable, _Entry[_Value]] = OrderedDict()  # least recent first
        self._failures: dict[Hashable, _Failure] = {}

    async def get(self, key: Hashable, fetch: Callable[[], Awaitable[_Value]]) -> _Value:
        """The key's value, fetched if need be. A recent failure to fetch it is raised again."""
        if key in self._entries:
            value = self._entries.pop(key).value
        else:
            value = await self._fetch(key, fetch)
        now = time.monotonic()
        self._entries[key] = _Entry(now, value)
        while len(self._entries) > self._size or self._oldest_is_idle(now):
            self._entries.popitem(last=False)
        return value

    def _oldest_is_idle(self, now: float) -> bool:
        oldest = next(iter(self._entries.values()))
        return oldest.used_at < now - self._idle_s

    async def _fetch(self, key: Hashable, fetch: Callable[[], Awaitable[_Value]]) -> _Value:
        began = time.monotonic()
        self._failures = {
            other: failure
            for other, failure in self._failures.items()
            if failure.rests_until > began
        }
        if key in self._failures:
            # Without this, the traceback would grow with each raise.
            raise self._failures[key].error.with_traceback(None)
        try:
            return await fetch()
        except FabtirError as error:
            now = time.monotonic()
            rest_s = _MIN_REST_S + _REST_PER_FETCH * (now - began)
            self._failures[key] = _Failure(now + rest_s, error)
            raise
