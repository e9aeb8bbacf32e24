"""Machines unlike the developers': behind a proxy, on Windows, or with no wheel for a pin."""

import contextlib
import os
import shutil
import subprocess
import sys
import threading
import tomllib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from packaging.requirements import Requirement

from fabtir import Client
from fabtir.errors import FabtirError
from tests.deploy.compose import SERVICES, Compose
from tests.deploy.reader import DEPLOY
from tests.support import require_program

ROOT = DEPLOY.parent


@contextlib.contextmanager
def web_server():
    """Gives its port, and the paths that it was asked for."""
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path.partition("?")[0])
            self.send_response(200)
            self.send_header("Content-Length", "0")
            self.end_headers()

        do_CONNECT = do_GET

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield str(server.server_port), asked
        finally:
            server.shutdown()


@pytest.fixture
def proxied(monkeypatch):
    """What a proxy was asked for. Compose puts the user's proxies into every container."""
    with web_server() as (port, asked):
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            monkeypatch.delenv(name)
        monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{port}")
        yield asked


@pytest.mark.parametrize(
    ("service", "own_port", "path"),
    [("gateway", "8000", "/readyz"), ("grafana", "3000", "/api/health")],
)
def test_a_health_check_asks_no_proxy(proxied, service, own_port, path):
    _, program, *arguments = SERVICES[service]["healthcheck"]["test"]
    start = [sys.executable] if program == "python" else [require_program("busybox"), program]
    with web_server() as (port, asked):
        subprocess.run([*start, *(word.replace(own_port, port) for word in arguments)], check=True)
    assert (asked, proxied) == ([path], [])


def test_a_client_on_loopback_asks_no_proxy(proxied):
    with web_server() as (port, asked), Client(f"http://127.0.0.1:{port}", "key") as client:
        client.request("GET", "/api/v1/points")
        with pytest.raises(FabtirError):  # this server has no WebSocket
            next(client.follow())
    assert (len(asked), proxied) == (2, [])


def test_a_client_reaches_another_machine_through_the_proxy(proxied):
    with Client("http://fab.invalid") as client:
        client.request("GET", "/api/v1/points")
    assert proxied == ["http://fab.invalid/api/v1/points"]


def test_a_checkout_on_windows_has_the_bytes_that_were_committed(tmp_path):
    files = {
        "deploy/nats/health.sh": b"one\ntwo\n",
        "tests/compatibility/releases/0.1.0/table.csv": b"one\r\ntwo\r\n",
        "tests/compact/form1/sample": b"one\r\ntwo\n",
    }
    shutil.copy(ROOT / ".gitattributes", tmp_path)
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_bytes(content)
    git = [require_program("git"), "-c", "core.autocrlf=true"]  # Git for Windows's default
    for command in (["init"], ["add", "."], ["checkout-index", "--all", "--prefix=out/"]):
        subprocess.run([*git, *command], cwd=tmp_path, capture_output=True, check=True)
    assert {name: (tmp_path / "out" / name).read_bytes() for name in files} == files


@pytest.mark.parametrize(
    ("given", "name", "value"),
    [
        ({}, "sync_interval", 2e9),
        ({"NATS_SYNC_INTERVAL": "2m"}, "sync_interval", 120e9),
        ({"NATS_SYNC_INTERVAL": "500ms"}, "sync_interval", 0.5e9),
        ({"NATS_SYNC_INTERVAL": "always"}, "sync_always", True),
    ],
)
def test_nats_syncs_as_often_as_was_meant(tmp_path, given, name, value):
    with Compose(tmp_path, **given) as compose:
        compose.start_nats()
        assert compose.nats_settings()["jetstream"]["config"][name] == value


@pytest.mark.parametrize(("in_ci", "installs"), [("", True), ("true", False)])
def test_make_takes_other_versions_where_a_pin_has_no_wheel(tmp_path, in_ci, installs):
    pip = tmp_path / "bin" / "pip"  # as on Python 3.15, for which the pinned NumPy has none
    pip.parent.mkdir()
    pip.write_text('#!/bin/sh\ncase "$*" in *constraints.txt*) exit 1 ;; esac\n')
    pip.chmod(0o755)
    done = subprocess.run(
        [require_program("make"), "install", f"VENV={tmp_path}"],
        cwd=ROOT,
        env={"PATH": os.environ["PATH"], "CI": in_ci},
        capture_output=True,
        text=True,
        check=False,
    )
    assert (done.returncode == 0) == installs
    assert (tmp_path / ".run").exists() == installs
    assert ("tested versions did not install" in done.stdout) == installs


def test_the_withdrawn_pymodbus_is_not_allowed():
    """It fails on import without pyserial."""
    lines = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    [pymodbus] = [each for each in map(Requirement, lines) if each.name == "pymodbus"]
    assert "3.16.0" not in pymodbus.specifier
