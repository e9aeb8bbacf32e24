"""Waiting on something that a site does in the background."""

import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from fabtir.errors import UnavailableError

_Answer = TypeVar("_Answer")

# A shorter interval shows the end sooner, and costs the gateway more requests.
_INTERVAL_S = 0.5
# A longer patience outlasts a slower restart, and is slower to report a site that has gone.
_PATIENCE_S = 60.0


def poll(ask: Callable[[], _Answer]) -> Iterator[_Answer]:
    """Ask again and again, and yield each answer. Raises once the site has been away too long."""
    heard_at = time.monotonic()
    while True:
        try:
            answer = ask()
        except UnavailableError:
            if time.monotonic() - heard_at > _PATIENCE_S:
                raise
        else:
            heard_at = time.monotonic()
            yield answer
        time.sleep(_INTERVAL_S)
