"""Runs `fabtir demo` or `fabtir up` as a user would."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import httpx

from fabtir_cli.embedded.state import StackFile

FABTIR = (sys.executable, "-m", "fabtir_cli")
EVER = {"start": "2000-01-01T00:00:00Z", "end": "2100-01-01T00:00:00Z"}
PATIENCE_S = 60.0  # for what takes a moment on a quiet machine


def user_environment():
    return {name: value for name, value in os.environ.items() if not name.startswith("FABTIR_")}


def fabtir(*arguments, cwd=None):
    command = [*FABTIR, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, cwd=cwd, env=user_environment(), check=False
    )


def until(probe, timeout_s=300.0):
    deadline = time.monotonic() + timeout_s
    while not (value := probe()):
        assert time.monotonic() < deadline, f"still {value!r} after {timeout_s} s"
        time.sleep(0.2)
    return value


class Launched:
    def __init__(self, process, data_dir, output):
        self.process, self.data_dir, self._output = process, data_dir, output

    @property
    def output(self):
        return self._output.read_text()

    @property
    def state(self):
        return StackFile.read(self.data_dir)

    @property
    def key(self):
        return self.output.partition("Admin key")[2].split()[0]

    def get(self, path, **params):
        """The answer's JSON, or None while the gateway is away."""
        headers = {"Authorization": f"Bearer {self.key}"}
        with contextlib.suppress(httpx.TransportError):
            response = httpx.get(
                f"{self.state.url}/api/v1/{path}",
                params=params,
                headers=headers,
                timeout=PATIENCE_S,
            )
            return None if response.status_code == 503 else response.raise_for_status().json()
        return None

    def readings(self, **params):
        return until(lambda: self.get("readings", **params))["items"]

    def measured_s(self, **params):
        answer = self.get("emissions", **EVER | params)
        return answer["total"]["measured_s"] if answer else 0

    def stop(self, number=signal.SIGINT):
        self.process.send_signal(number)
        return self.process.wait(90)


@contextlib.contextmanager
def launch(data_dir: Path, *arguments, cwd=None, program=FABTIR):
    output = data_dir.with_name(f"output-{time.monotonic_ns()}.txt")
    with output.open("w") as file:
        command = [*program, *map(str, arguments)]
        process = subprocess.Popen(
            command, stdout=file, stderr=file, cwd=cwd, env=user_environment()
        )
    stack = Launched(process, data_dir, output)
    try:
        until(lambda: "Ctrl-C" in stack.output or process.poll() is not None)
        assert process.poll() is None, stack.output
        yield stack
    finally:
        if process.poll() is None:
            stack.stop(signal.SIGTERM)
