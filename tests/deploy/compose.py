"""Runs the compose file's services as plain processes, with their commands, variables and mounts.

A container's file system becomes a folder with a link for each mount, and its network address a
loopback port.
"""

import contextlib
import re
import subprocess
import sys
from pathlib import Path

import httpx
import yaml

from fabtir_cli.embedded.child import Child, free_port
from fabtir_cli.embedded.nats import nats_server_path
from tests.deploy.reader import DEPLOY
from tests.stack.process import FABTIR, until, user_environment

COMPOSE = yaml.safe_load((DEPLOY.parent / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]


class Compose:
    """`variables` are those of a `.env` file."""

    def __init__(self, folder, **variables):
        self.folder, self._variables, self._children = folder, variables, []
        self.nats_port, self.database_port = free_port(), None
        self._monitor_port = free_port()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with contextlib.ExitStack() as stack:
            for child in self._children:
                # An analyzer first ends the work in its threads, which is slow on a busy machine.
                stack.callback(child.stop, wait_s=180)

    def volume(self, name):
        return self.folder / "volumes" / name

    def secret(self, volume, name):
        return (self.volume(f"secrets-{volume}") / name).read_text().strip()

    def run(self, name, *command, port=None, **options):
        """As `docker compose run` does, or with a running container's port, `exec`."""
        container = _Container(self, name, port or free_port())
        command = container.translate(command or SERVICES[name]["command"])
        return subprocess.run(
            command, env=container.environment, capture_output=True, check=False, **options
        )

    def start(self, name):
        container = _Container(self, name, free_port())
        log = self.folder / f"{name}-{len(self._children)}.log"
        container.child = Child(
            name,
            container.translate(SERVICES[name]["command"]),
            log,
            {"env": container.environment},
        )
        self._children.append(container.child)
        container.child.start()
        return container

    def start_nats(self):
        done = self.run("secrets")
        assert done.returncode == 0, done.stderr
        nats = self.start("nats")
        nats.child.wait_until(lambda: answers(f"http://127.0.0.1:{self._monitor_port}/healthz"))
        return nats

    def nats_settings(self):
        """What the running server says of itself."""
        return httpx.get(f"http://127.0.0.1:{self._monitor_port}/varz", trust_env=False).json()

    def interpolate(self, text):
        return re.sub(
            r"\$\{(\w+):-([^}]*)\}",
            lambda found: str(self._variables.get(found[1], found[2])),
            text,
        )

    def addresses(self, port):
        return {
            "nats:4222": f"127.0.0.1:{self.nats_port}",
            "0.0.0.0:4222": f"127.0.0.1:{self.nats_port}",
            "127.0.0.1:8222": f"127.0.0.1:{self._monitor_port}",
            "timescaledb:5432": f"127.0.0.1:{self.database_port}",
            "0.0.0.0": "127.0.0.1",
            "8000": str(port),
        }


class _Container:
    def __init__(self, compose, name, port):
        self.name, self.port, self.url, self.child = name, port, f"http://127.0.0.1:{port}", None
        self._compose, self._root = compose, compose.folder / "containers" / f"{name}-{port}"
        for mount in SERVICES[name]["volumes"]:
            self._mount(*compose.interpolate(mount).split(":")[:2])
        given = SERVICES[name].get("environment", {})
        self.environment = user_environment() | {
            key: self._local(value) for key, value in given.items()
        }

    def translate(self, command):
        programs = {
            "fabtir": FABTIR,
            "python": [sys.executable],
            "nats-server": [nats_server_path()],
        }
        return [*programs[command[0]], *map(self._local, command[1:])]

    def wait_healthy(self):
        """By the compose file's own health check."""
        self.child.wait_until(lambda: answers(f"{self.url}/readyz"))
        check = self.translate(SERVICES[self.name]["healthcheck"]["test"][1:])
        until(lambda: subprocess.run(check, capture_output=True, check=False).returncode == 0)

    def _mount(self, source, target):
        inside = self._root / target.lstrip("/")
        inside.parent.mkdir(parents=True, exist_ok=True)
        outside = (
            self._compose.volume(source)
            if source in COMPOSE["volumes"]
            else DEPLOY.parent / Path(source)
        )
        if outside.is_file():
            inside.write_text(self._local(outside.read_text()))
        elif not inside.exists():
            if source in COMPOSE["volumes"]:
                outside.mkdir(parents=True, exist_ok=True)
            inside.symlink_to(outside)

    def _local(self, text):
        addresses = self._compose.addresses(self.port)
        text = re.sub(
            "|".join(map(re.escape, addresses)),
            lambda found: addresses[found[0]],
            self._compose.interpolate(text),
        )
        return re.sub(
            r'(?:^|(?<="))(?=/(?:site|data|secrets|etc)\b)', lambda _: str(self._root), text
        )


def answers(url):
    with contextlib.suppress(httpx.TransportError):
        return httpx.get(url, trust_env=False, verify=False).is_success
    return False
