"""Keeps loops that run for ever stoppable."""

import asyncio


def stop_if_cancelled() -> None:
    """Raise `CancelledError` if this task has been cancelled. Call it in each round of a loop.

    A cancellation is delivered once, and a library can lose it. `asyncio.wait_for` before Python
    3.12 does if the reply comes at the same moment, and so does a clean-up that fails.
    """
    task = asyncio.current_task()
    if task and task.cancelling():
        raise asyncio.CancelledError
