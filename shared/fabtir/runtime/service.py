"""What every service process does alike: JSON logs, health and metrics over HTTP, and a clean stop on a signal."""

import asyncio
import contextlib
import gc
import json
import logging
import signal
import sys
from collections.abc import Callable, Coroutine
from datetime import UTC, datetime
from typing import Any

from fabtir.errors import FabtirError
from fabtir.runtime import health
from fabtir.runtime.settings import Settings, load_settings

_RECORD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "color_message"}


class _JsonFormatter(logging.Formatter):
    def __init__(self, service: str) -> None:
        super().__init__()
        self._service = service

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname,
            "service": self._service,
            "logger": record.name,
            "message": record.getMessage(),
            **{key: value for key, value in vars(record).items() if key not in _RECORD_FIELDS},
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry, default=str)


def run_service(
    name: str, main: Callable[[Settings], Coroutine[Any, Any, None]], *, serve_metrics: bool = True
) -> None:
    """Run `main` until SIGINT or SIGTERM cancels it."""
    settings = load_settings()
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_JsonFormatter(name))
    logging.basicConfig(level=settings.log_level, handlers=[handler], force=True)
    logging.captureWarnings(True)
    logging.getLogger("httpx").setLevel(
        logging.WARNING
    )  # it logs each URL, and a webhook's may hold a token

    # Each message makes many short-lived objects; by default the collector would keep walking the imported modules.
    gc.freeze()
    gc.set_threshold(20_000)

    async def run() -> None:
        port = settings.port if serve_metrics else None
        with contextlib.nullcontext() if port is None else health.serving(settings.host, port):
            await main(settings)

    try:
        with asyncio.Runner(loop_factory=new_event_loop) as runner:
            runner.run(_until_signal(run()))
    except* FabtirError as group:
        raise _first(group) from None


def new_event_loop() -> asyncio.AbstractEventLoop:
    try:
        import uvloop
    except ImportError:  # it has no Windows build
        return asyncio.new_event_loop()
    return uvloop.new_event_loop()


def _first(error: BaseException) -> BaseException:
    return _first(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


async def _until_signal(main: Coroutine[Any, Any, None]) -> None:
    task = asyncio.create_task(main)
    loop = asyncio.get_running_loop()

    def stop(*_: object) -> None:
        # A second signal must not cut short the clean-up that puts valves in their safe state.
        if not task.cancelling():
            loop.call_soon_threadsafe(task.cancel)

    # Windows has no loop.add_signal_handler, and its service wrappers may send Ctrl-Break.
    for number in (signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGBREAK", signal.SIGINT)):
        signal.signal(number, stop)
    with contextlib.suppress(asyncio.CancelledError):
        await task
