"""One child process, with its log file."""

import contextlib
import ctypes
import http.client
import itertools
import os
import random
import signal
import socket
import ssl
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

from fabtir.errors import FabtirError

_PR_SET_PDEATHSIG = 1  # from Linux's <sys/prctl.h>
_STOP_WAIT_S = 15.0  # longer lets a slow child finish; shorter frees the terminal sooner
_POLL_S = 0.05  # short, since every start waits on it
_TAIL_BYTES = 4096  # enough for the few lines that say why a child ended
_PORTS_TRIED = 100  # then the system chooses
# Below the ports that systems give to outgoing connections, one of which could take ours before
# the child binds it.
_CANDIDATE_PORTS = itertools.cycle(random.SystemRandom().sample(range(12_000, 32_000), 2_000))


@dataclass
class Child:
    """A program that can be started, stopped and started again. All it prints goes to its log."""

    name: str
    command: Sequence[str | Path]
    log_path: Path
    options: dict[str, Any] = field(default_factory=dict)  # for Popen
    stop_signal: signal.Signals = signal.SIGTERM
    before_start: Callable[[], None] | None = None
    complaint: Callable[[], str | None] | None = None  # why it needs a restart although it runs
    process: subprocess.Popen[bytes] | None = None

    @property
    def running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def start(self) -> None:
        if self.before_start:
            self.before_start()
        self.log_path.parent.mkdir(parents=True, exist_ok=True)
        with self.log_path.open("ab") as log:
            # Its own session keeps Ctrl-C from it: the parent stops children in order.
            self.process = subprocess.Popen(
                self.command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                preexec_fn=self._end_with_parent if sys.platform == "linux" else None,
                **self.options,
            )

    def wait_until(self, ready: Callable[[], bool], timeout_s: float = 120.0) -> None:
        """Wait for `ready`. If the child ends or time runs out, raise with the end of its log."""
        deadline = time.monotonic() + timeout_s
        while not ready():
            if not self.running or time.monotonic() > deadline:
                raise FabtirError(
                    f"{self.name} did not start. The end of {self.log_path}:\n{self.log_tail()}"
                )
            time.sleep(_POLL_S)

    def ask_to_stop(self) -> None:
        if self.process is not None and self.running:
            self.process.send_signal(self.stop_signal)

    def stop(self, wait_s: float = _STOP_WAIT_S) -> None:
        """Ask the child to stop and wait for it; kill it if it takes too long."""
        if self.process is None:
            return
        self.ask_to_stop()
        try:
            self.process.wait(wait_s)
        except subprocess.TimeoutExpired:
            self.kill()

    def kill(self) -> None:
        if self.process is not None and self.running:
            kill_tree(psutil.Process(self.process.pid))
            self.process.wait()

    def log_tail(self, lines: int = 8) -> str:
        with self.log_path.open("rb") as log:
            size_bytes = log.seek(0, os.SEEK_END)
            log.seek(max(0, size_bytes - _TAIL_BYTES))
            tail = log.read().decode(errors="replace")
        return "\n".join(tail.splitlines()[-lines:])

    def _end_with_parent(self) -> None:
        """Run in the child: have Linux send it the stop signal if the parent is killed."""
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(self.stop_signal))


def kill_tree(process: psutil.Process) -> None:
    """Kill a process and all that descend from it."""
    try:
        family = [process, *process.children(recursive=True)]
    except psutil.NoSuchProcess:
        return
    for member in family:
        try:
            member.kill()
        except psutil.NoSuchProcess:
            continue


def free_port(host: str = "127.0.0.1", wanted: int = 0) -> int:
    """Return `wanted` if it can be bound, or any free port for 0. Otherwise raise `OSError`."""
    if not wanted:
        for port in itertools.islice(_CANDIDATE_PORTS, _PORTS_TRIED):
            with contextlib.suppress(OSError):
                return _probe(host, port)
    return _probe(host, wanted)


def _probe(host: str, port: int) -> int:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with socket.create_server((host, port), family=family) as probe:
        return int(probe.getsockname()[1])


def http_get(address: str, path: str, *, tls: bool = False) -> tuple[int, str] | None:
    """Get a page's status and the start of its body, or None for no answer.

    Unlike a full client, this loads quickly and ignores proxy settings. It sends no secret, so
    with `tls` it takes any certificate.
    """
    connection = http.client.HTTPConnection(address, timeout=2)
    if tls:
        unverified = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        unverified.check_hostname = False
        unverified.verify_mode = ssl.CERT_NONE
        connection = http.client.HTTPSConnection(address, timeout=2, context=unverified)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read(1000).decode(errors="replace")
    except (OSError, http.client.HTTPException):
        return None
    finally:
        connection.close()
