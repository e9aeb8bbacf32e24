import os
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from fabtir_cli.embedded import supervisor
from fabtir_cli.embedded.child import free_port
from fabtir_cli.embedded.nats import buffer_shortage
from tests.stack.process import until
from tests.support import eventually, require_program

SCRIPT = Path(__file__).parents[2] / "deploy" / "nats" / "health.sh"


@pytest.fixture
def check(nats_server, tmp_path):
    """Runs the container's health check, with BusyBox's tools alone, and behind a dead proxy."""
    if sys.platform != "linux":
        pytest.skip("the health check runs in a Linux container")
    tools = tmp_path / "bin"
    tools.mkdir()
    subprocess.run([require_program("busybox"), "--install", "-s", tools], check=True)
    environment = {"PATH": str(tools), "http_proxy": f"http://127.0.0.1:{free_port()}"}
    pid_file = tmp_path / "nats.pid"
    pid_file.write_text(str(nats_server.child.process.pid))
    os.utime(pid_file, (0, 0))  # the shell compares files' times in whole seconds
    url = f"http://{nats_server.monitor}/healthz"
    command = ["sh", SCRIPT, url, pid_file, tmp_path / "was-well"]
    return lambda: subprocess.run(command, env=environment, check=False).returncode == 0


@pytest.fixture
async def well(bus, check):
    """The same, once it has seen the server well."""
    await eventually(check)
    return check


@pytest.mark.parametrize("seen_well", [True, False])
async def test_the_health_check_ends_a_server_that_a_failed_write_has_blocked(
    bus, nats_server, check, seen_well
):
    """One that starts on a full disk is blocked before any check has seen it well."""
    if seen_well:
        await eventually(check)
    await bus.jetstream.publish("fabtir.scan.a", b"stored")
    server = psutil.Process(nats_server.child.process.pid)
    server.rlimit(psutil.RLIMIT_FSIZE, (0, psutil.RLIM_INFINITY))
    with pytest.raises(TimeoutError):
        await bus.jetstream.publish("fabtir.scan.a", b"refused", timeout=1)
    await eventually(lambda: not check())
    await eventually(lambda: not (check() or nats_server.child.running))


def half_made_stream(nats_server):
    """A stream's folder with no stream, as there is while NATS creates one."""
    config = Path(nats_server.child.command[-1])
    folder = config.parent / "jetstream" / "$G" / "streams" / "NEW"
    folder.mkdir()
    assert "could not be recovered" in until(nats_server.child.complaint)
    return folder


async def test_the_health_check_spares_a_server_that_is_creating_a_stream(bus, nats_server, well):
    folder = half_made_stream(nats_server)
    assert not well()
    folder.rmdir()
    await eventually(well)
    assert (await bus.jetstream.publish("fabtir.scan.a", b"stored")).stream == "SCANS"


async def test_the_health_check_ends_a_server_that_stays_unwell(bus, nats_server, well):
    half_made_stream(nats_server)
    await eventually(lambda: not (well() or nats_server.child.running))


async def test_the_supervisor_stops_nats_only_if_it_stays_unwell(bus, nats_server, monkeypatch):
    monkeypatch.setattr(supervisor, "_EXAMINE_EVERY_S", 0)
    watched = supervisor.Watched(nats_server.child)
    folder = half_made_stream(nats_server)
    watched.tend()
    folder.rmdir()
    watched.tend()
    assert nats_server.child.running

    half_made_stream(nats_server)
    until(lambda: watched.tend() or not nats_server.child.running)


async def test_the_store_is_not_limited_by_the_disk_that_was_free_at_the_start(bus, tmp_path):
    """Or a restart on a full disk would leave a limit of zero."""
    await bus.jetstream.add_stream(name="LARGE", max_bytes=2 * shutil.disk_usage(tmp_path).total)
    assert (await bus.jetstream.publish("LARGE", b"stored")).seq == 1


def test_buffers_that_would_outgrow_the_disk_are_named(tmp_path):
    free_mb = shutil.disk_usage(tmp_path).free // 2**20
    assert buffer_shortage(tmp_path, free_mb // 10) is None
    assert "buffers can grow to" in buffer_shortage(tmp_path, free_mb)
    with (tmp_path / "1.blk").open("wb") as held:
        held.truncate(3 * free_mb * 2**20)  # sparse
    assert buffer_shortage(tmp_path, free_mb) is None
