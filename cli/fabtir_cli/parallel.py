"""Spreads a long job over the machine's cores, in order and with flat memory."""

import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

from fabtir.errors import FabtirError

_Item = TypeVar("_Item")
_Outcome = TypeVar("_Outcome")

# The CPU time after which workers take over. By then most tables are built, and they inherit them.
_ALONE_S = 0.5
_LEAST_ITEM_S = 3e-4  # a quicker item takes longer to send than to do
_BATCH_S = 0.1  # of work in one message, which then costs next to nothing
_MAX_BATCH = 32  # items
_BATCHES_AHEAD = 2  # for each worker, so that none waits for its next
_MAX_WORKERS = 32  # as many as one process can feed

_work: Callable[[Any], Any]  # in a worker


def in_order(work: Callable[[_Item], _Outcome], items: Iterable[_Item]) -> Iterator[_Outcome]:
    """`map(work, items)`, on all the cores once the job proves long.

    Workers are forked, so `work` may be any function, but what it changes there is lost. Items and
    outcomes are pickled, and only a few batches of them are held at a time.
    """
    workers = min(_cores(), _MAX_WORKERS)
    left = iter(items)
    spent_s = 0.0
    for number, item in enumerate(left):
        start_s = time.thread_time()
        outcome = work(item)
        if number:  # the first builds the tables, and says nothing of the rest
            spent_s += time.thread_time() - start_s
        yield outcome
        if workers > 1 and spent_s > max(_ALONE_S, number * _LEAST_ITEM_S):
            size = min(max(round(_BATCH_S * number / spent_s), 1), _MAX_BATCH)
            yield from _by_workers(work, _batches(left, size), workers)
            return


def _cores() -> int:
    """Those that this process may use. Only on Linux is it safe to fork with NumPy loaded."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else 1


def _batches(items: Iterator[_Item], size: int) -> Iterator[list[_Item]]:
    while batch := list(islice(items, size)):
        yield batch


def _by_workers(
    work: Callable[[_Item], _Outcome], batches: Iterator[list[_Item]], workers: int
) -> Iterator[_Outcome]:
    import multiprocessing  # slow to import, and a short job needs none
    from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor

    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _start, (work,))
    pending: deque[Future[list[_Outcome]]] = deque()
    try:
        for batch in batches:
            pending.append(pool.submit(_do, batch))
            if len(pending) > _BATCHES_AHEAD * workers:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()
    except BrokenExecutor:
        raise FabtirError(
            "a worker process was killed, perhaps for lack of memory, so the results are not "
            "complete; `taskset -c 0 fabtir ...` uses one process"
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _start(work: Callable[[Any], Any]) -> None:
    global _work
    _work = work
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C too, and ends us
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A parent that is killed cannot end its workers, which would wait for ever."""
    import multiprocessing

    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _do(batch: list[Any]) -> list[Any]:
    return [_work(item) for item in batch]
