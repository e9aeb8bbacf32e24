"""Heavy work that someone has asked for, in a process of its own and within limits.

In a thread it could be neither stopped nor bounded, and would hold up the service's live work.
"""

import asyncio
import atexit
import contextlib
import logging
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import psutil

from fabtir.errors import FabtirError, InputError
from fabtir.runtime import workbench
from fabtir.runtime.workbench import Note

MEMORY_LIMIT_MIB = 2048

_LOOK_EVERY_S = 0.05  # memory can pass its limit by what is filled in this time
_IDLE_S = 300.0  # a start costs a second or two, and an idle process a hundred megabytes or more
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
_ADVICE = "narrower regions, fewer gases, a lower resolution or a smaller file need less"

_Value = TypeVar("_Value")
Supply = Callable[[Any], Awaitable[object]]


class Workshop:
    """Runs functions in other processes, `places` at a time, each for at most `limit_s`.

    That is CPU time, so a busy machine is never taken for a fault of the input.

    A process starts at the first need, and is used again, so a function may keep caches.
    """

    def __init__(self, limit_s: float, places: int = 1) -> None:
        self._limit_s = limit_s
        self._places = asyncio.Semaphore(places)

    async def run(
        self, function: Callable[..., _Value], *arguments: object, supply: Supply | None = None
    ) -> _Value:
        """Give what the function gives or raises. It and its arguments must be fit to pickle.

        `supply` answers the function's `workbench.ask_parent`. Work past a limit raises
        `InputError`. Then, and when this is cancelled, its process is ended.
        """
        async with self._places:
            process = _take_idle() or _Process()
            try:
                last = await self._watch(process, partial(function, *arguments), supply)
            except BaseException:
                process.end()
                raise
            process.rest()
        if isinstance(last.content, MemoryError):
            raise InputError(_past(f"{MEMORY_LIMIT_MIB} MiB of memory"))
        value: _Value = last.outcome()
        return value

    async def _watch(self, process: "_Process", call: object, supply: Supply | None) -> Note:
        """Wait for the call's last note, and hold it to the limits meanwhile."""
        began_cpu_s, _ = process.use()
        talk = asyncio.create_task(_talk(process, call, supply))
        try:
            while not (await asyncio.wait([talk], timeout=_LOOK_EVERY_S))[0]:
                cpu_s, memory_mib = process.use()
                if memory_mib > MEMORY_LIMIT_MIB:
                    raise InputError(_past(f"{MEMORY_LIMIT_MIB} MiB of memory"))
                if cpu_s - began_cpu_s > self._limit_s:
                    raise InputError(_past(f"{self._limit_s:g} s of CPU time"))
            return talk.result()
        finally:
            talk.cancel()


def _past(limit: str) -> str:
    return f"the work was stopped at its limit of {limit}; {_ADVICE}"


async def _talk(process: "_Process", call: object, supply: Supply | None) -> Note:
    """Hand over a call, and answer the process's questions until it has an outcome."""
    note = Note("call", call)
    while True:
        heard = await asyncio.to_thread(process.exchange, note)
        if heard is None:
            # Not a fault that passes: another try might end the same way, for ever.
            raise RuntimeError("the process for this work ended before it had an answer")
        if heard.kind != "question":
            return heard
        assert supply
        try:
            note = Note("value", await supply(heard.content))
        except FabtirError as error:
            note = Note("error", error)


class _Process:
    """One child, which runs `workbench.main`. It belongs to no event loop."""

    def __init__(self) -> None:
        # -P keeps the working folder off the path.
        command = [sys.executable, "-P", "-c", f"from {workbench.__name__} import main; main()"]
        pipe = subprocess.PIPE
        self._child = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, env=os.environ | _ONE_THREAD
        )
        self._handle = psutil.Process(self._child.pid)
        self._timer: threading.Timer | None = None
        with contextlib.suppress(OSError):  # short of memory, Linux then ends this one first
            Path(f"/proc/{self._child.pid}/oom_score_adj").write_text("1000")

    def exchange(self, note: Note) -> Note | None:
        """Send a note, and block until the answer comes. `None` if the process has ended."""
        assert self._child.stdin and self._child.stdout
        with contextlib.suppress(OSError, ValueError):  # a broken pipe, or a closed one
            workbench.write_note(self._child.stdin, note)
            while data := workbench.read_pickle(self._child.stdout):
                heard: Note = pickle.loads(data)
                if heard.kind != "log":
                    return heard
                name, level, message = heard.content
                logging.getLogger(name).log(level, "%s", message)
        return None

    def use(self) -> tuple[float, float]:
        """Its CPU time so far in seconds, and its memory in MiB. Zeros once it has ended."""
        try:
            worker = self._interpreter()
            times = worker.cpu_times()
            return times.user + times.system, worker.memory_info().rss / 2**20
        except psutil.Error:
            return 0.0, 0.0

    def _interpreter(self) -> psutil.Process:
        """On Windows, a virtual environment's Python only launches the real one."""
        launched = self._handle.children() if sys.platform == "win32" else []
        return launched[-1] if launched else self._handle

    def rest(self) -> None:
        """Wait for more work, unless so much memory is held that the next would be blamed."""
        _, memory_mib = self.use()
        if memory_mib > MEMORY_LIMIT_MIB / 2:
            self.end()
            return
        self._timer = threading.Timer(_IDLE_S, self._retire)
        self._timer.daemon = True
        with _idle_lock:
            _idle.append(self)
            self._timer.start()

    def wake(self) -> bool:
        """End its rest, and say whether it still runs."""
        if self._timer:
            self._timer.cancel()
        return self._child.poll() is None

    def _retire(self) -> None:
        with _idle_lock:
            if self in _idle:
                _idle.remove(self)
                self.end()

    def end(self) -> None:
        self._child.kill()
        self._child.wait()
        for pipe in filter(None, (self._child.stdin, self._child.stdout)):
            with contextlib.suppress(OSError):  # what was half written has nowhere to go
                pipe.close()


# Every workshop of this program draws on these. The last has the freshest caches.
_idle: list[_Process] = []
_idle_lock = threading.Lock()


def _take_idle() -> _Process | None:
    with _idle_lock:
        while _idle:
            process = _idle.pop()
            if process.wake():
                return process
            process.end()
    return None


@atexit.register
def end_idle() -> None:
    """End the processes that wait for work."""
    while process := _take_idle():
        process.end()
