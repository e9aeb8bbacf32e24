"""Keeps loops that run for ever stoppable, and keeps a stop from cutting short a clean-up."""

import asyncio
from collections.abc import Collection, Coroutine
from typing import Any

_CANCEL_AGAIN_S = 1.0  # sooner would cut short the task's own clean-up

_uninterrupted: set[asyncio.Task[None]] = set()


def stop_if_cancelled() -> None:
    """Raise `CancelledError` if this task has been cancelled. Call it in each round of a loop.

    A cancellation is delivered once, and a library can lose it. `asyncio.wait_for` before Python
    3.12 does if the reply comes at the same moment, and so does a clean-up that fails.
    """
    task = asyncio.current_task()
    if task and task.cancelling():
        raise asyncio.CancelledError


async def end_tasks(tasks: Collection[asyncio.Task[Any]]) -> None:
    """Cancel the tasks, and again for as long as any goes on, in case that it was lost."""
    while running := [task for task in tasks if not task.done()]:
        for task in running:
            task.cancel()
        await asyncio.wait(running, timeout=_CANCEL_AGAIN_S)


async def uninterrupted(work: Coroutine[Any, Any, None]) -> None:
    """Do `work` to its end. A cancellation that comes meanwhile takes effect after it."""
    task = asyncio.create_task(work)
    _uninterrupted.add(task)
    task.add_done_callback(_uninterrupted.discard)
    cancellation = None
    while not task.done():
        try:
            await asyncio.wait([task])
        except asyncio.CancelledError as error:
            cancellation = error
    task.result()
    if cancellation:
        raise cancellation


async def wait_for_uninterrupted() -> None:
    """Return once no `uninterrupted` work is under way in this process."""
    while _uninterrupted:
        await asyncio.wait(_uninterrupted)
