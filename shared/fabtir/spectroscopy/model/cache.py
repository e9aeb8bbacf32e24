"""One bounded cache of arrays for the whole process, however many methods are in use."""

import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

from fabtir.spectroscopy.data import Floats

# A choice between a process's memory, and the seconds that dropped tables take to build again.
MAX_BYTES = 180 * 2**20
_MAX_STEPPING_STONE_BYTES = 24 * 2**20  # their share of it


class _Store:
    """Arrays by owner and key. When it is full, the least recently used are dropped."""

    def __init__(self, max_bytes: int) -> None:
        self.max_bytes = max_bytes
        self.entries: OrderedDict[tuple[int, Hashable], Floats] = OrderedDict()
        self.bytes = 0

    def add(self, key: tuple[int, Hashable], values: Floats) -> None:
        self.bytes += values.nbytes
        while self.bytes > self.max_bytes and self.entries:
            _, oldest = self.entries.popitem(last=False)
            self.bytes -= oldest.nbytes
        self.entries[key] = values


_TABLES = _Store(MAX_BYTES - _MAX_STEPPING_STONE_BYTES)
_STEPPING_STONES = _Store(_MAX_STEPPING_STONE_BYTES)
_LOCK = threading.Lock()
_OWNERS = itertools.count()


class ArrayCache:
    """One owner's share of the cache. Safe to use from several threads."""

    def __init__(self) -> None:
        self._owner = next(_OWNERS)

    def get(
        self, key: Hashable, build: Callable[[], Floats], *, stepping_stone: bool = False
    ) -> Floats:
        """The array kept under `key`, from `build` if there is none. Do not change it.

        A `stepping_stone` only serves to build other arrays, and never pushes them out.
        """
        store = _STEPPING_STONES if stepping_stone else _TABLES
        owned = (self._owner, key)
        with _LOCK:
            found = store.entries.get(owned)
            if found is not None:
                store.entries.move_to_end(owned)
                return found
        built = build()  # outside the lock, so that other threads' scans go on
        with _LOCK:
            if owned not in store.entries:
                store.add(owned, built)
        return built
