"""What every service process does alike: JSON logs, health and metrics, and a clean stop."""

import asyncio
import contextlib
import gc
import json
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Coroutine
from datetime import UTC, datetime
from typing import Any

from fabtir.errors import FabtirError
from fabtir.runtime import health
from fabtir.runtime.settings import Settings, load_settings
from fabtir.runtime.tasks import wait_for_uninterrupted

log = logging.getLogger(__name__)

_STOP_S = 12.0  # from the signal; supervisors kill a service after 15 s or more
_SAME_STOP_S = 2.0  # a terminal and a supervisor may each signal the same stop
_EXIT_S = 3.0  # after a clean stop, for threads that may be blocked for good

# What any log record has. Other fields came through `extra`, and go into the entry. uvicorn adds
# "color_message", which repeats the message.
_RECORD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "color_message"}


class _JsonFormatter(logging.Formatter):
    def __init__(self, service: str) -> None:
        super().__init__()
        self._service = service

    def format(self, record: logging.LogRecord) -> str:
        extras = {key: value for key, value in vars(record).items() if key not in _RECORD_FIELDS}
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname,
            "service": self._service,
            "logger": record.name,
            "message": record.getMessage(),
            **extras,
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry, default=str)


def run_service(
    name: str, main: Callable[[Settings], Coroutine[Any, Any, None]], *, serve_metrics: bool = True
) -> None:
    """Run `main` until SIGINT or SIGTERM cancels it."""
    settings = load_settings()
    _log_as_json(name, settings.log_level)

    # Each message makes many short-lived objects. By default the collector would keep walking the
    # imported modules.
    gc.freeze()
    gc.set_threshold(20_000)

    async def run() -> None:
        with contextlib.ExitStack() as stack:
            if serve_metrics and settings.port is not None:
                stack.enter_context(health.serving(settings.host, settings.port))
            await main(settings)

    try:
        with asyncio.Runner(loop_factory=new_event_loop) as runner:
            runner.run(_until_signal(run()))
    except* FabtirError as group:
        raise _first_leaf(group) from None


def new_event_loop() -> asyncio.AbstractEventLoop:
    """The fastest event loop that this platform has."""
    try:
        import uvloop
    except ImportError:  # it has no Windows build
        return asyncio.new_event_loop()
    return uvloop.new_event_loop()


def _log_as_json(service: str, level: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_JsonFormatter(service))
    logging.basicConfig(level=level, handlers=[handler], force=True)
    logging.captureWarnings(True)
    # httpx logs each URL, and a webhook's may hold a token.
    logging.getLogger("httpx").setLevel(logging.WARNING)
    # At DEBUG, uvicorn logs a WebSocket's headers and messages, with its key or cookie.
    logging.getLogger("uvicorn").setLevel(max(logging.INFO, logging.getLogger().level))


def _first_leaf(error: BaseException) -> BaseException:
    """The first error in a group, however deeply task groups have nested it."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error


async def _until_signal(main: Coroutine[Any, Any, None]) -> None:
    task = asyncio.create_task(main)
    loop = asyncio.get_running_loop()
    signalled = asyncio.Event()

    def note_signal(*_: object) -> None:
        if not loop.is_closed():
            loop.call_soon_threadsafe(signalled.set)

    # Windows has no loop.add_signal_handler, and its service wrappers may send Ctrl-Break.
    for number in (signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGBREAK", signal.SIGINT)):
        signal.signal(number, note_signal)
    stopper = asyncio.create_task(_stop(task, signalled))
    try:
        await task
    except asyncio.CancelledError:
        last_resort = threading.Timer(_EXIT_S, os._exit, [0])
        last_resort.daemon = True
        last_resort.start()
    finally:
        stopper.cancel()


async def _stop(task: asyncio.Task[None], signalled: asyncio.Event) -> None:
    """Cancel the task at a signal. If it goes on, end the process in time, or at a second signal.

    Neither cuts short the clean-up that puts valves in their safe state.
    """
    await signalled.wait()
    task.cancel()
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_STOP_S):
            await asyncio.sleep(_SAME_STOP_S)
            signalled.clear()
            await signalled.wait()
    await wait_for_uninterrupted()
    log.warning("ending without waiting for the work that has not stopped")
    os._exit(0)
