"""Runs fabtir's commands and services as a user would, and talks to their gateway."""

import contextlib
import socket
import subprocess
from collections.abc import Iterator
from pathlib import Path

from fabtir import Client, UnavailableError
from tests.stack.process import FABTIR, fabtir, launch, until, user_environment

DATA_DIR = "fabtir-data"
_STOP_S = 90


class Api(Client):
    """A client that also gives any route's answer as plain JSON."""

    def get(self, route: str, **parameters):
        return self.request("GET", f"/api/v1/{route}", params=parameters).json()

    def items(self, route: str, **parameters) -> list:
        return self.get(route, **parameters)["items"]

    def download(self, route: str) -> bytes:
        return self.request("GET", f"/api/v1/{route}").content

    def post(self, route: str, **body):
        return self.request("POST", f"/api/v1/{route}", json=body or None).json()

    def wait_for(self, route: str) -> None:
        """Wait until the service behind a route has started."""

        def answers() -> bool:
            with contextlib.suppress(UnavailableError):
                return bool(self.get(route))
            return False

        until(answers)

    def wait_for_state(self, instrument: str, state: str) -> None:
        """Wait until an instrument is in this state, and its spool is empty."""

        def reached() -> bool:
            heartbeat = self.get(f"instruments/{instrument}")["heartbeat"]
            return bool(heartbeat) and heartbeat["state"] == state and not heartbeat["spool_depth"]

        until(reached)


def run(*arguments) -> str:
    """Run a command that must succeed, and give what it printed."""
    done = fabtir(*arguments)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextlib.contextmanager
def refusing_port() -> Iterator[int]:
    """Hold a port on which nothing listens, to stand for a server that is away."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


@contextlib.contextmanager
def up(folder: Path) -> Iterator[Api]:
    """Run `fabtir up` on the site in a folder, and stop it cleanly."""
    # Left to itself, every copy of one data folder would ask for the same port.
    arguments = ("up", folder / "site.toml", "--port", free_port())
    with launch(folder / DATA_DIR, *arguments) as stack:
        with Api(stack.state.url, stack.key) as api:
            api.wait_for("methods")
            yield api
        assert stack.stop() == 0, stack.output


@contextlib.contextmanager
def service(name: str, folder: Path, **settings) -> Iterator[None]:
    """Run one service on the site in a folder. Each keyword is a `FABTIR_*` variable."""
    settings |= {"site": folder / "site.toml", "data_dir": folder / DATA_DIR}
    variables = {f"FABTIR_{key.upper()}": str(value) for key, value in settings.items()}
    with subprocess.Popen([*FABTIR, name], env=user_environment() | variables) as process:
        try:
            yield
        finally:
            process.terminate()
            try:
                process.wait(_STOP_S)
            finally:
                process.kill()
