"""`fabtir doctor` names what is wrong; and the probes and settings that the services share."""

import asyncio
import json
import os
import shutil
from datetime import UTC, datetime, timedelta

import httpx
import pytest

from fabtir.bus import Bus
from fabtir.errors import InputError
from fabtir.messages.instrument import Heartbeat
from fabtir.runtime import health
from fabtir.runtime.settings import load_settings
from fabtir_cli.embedded.child import free_port
from fabtir_cli.main import main
from tests.deploy.reader import DEPLOY
from tests.gateway.support import ADMIN_KEY, SITE, result, start_gateway
from tests.support import eventually


@pytest.fixture(autouse=True)
def _no_settings(monkeypatch):
    for name in [
        name for name in os.environ if name.startswith("FABTIR_") and "_TEST_" not in name
    ]:
        monkeypatch.delenv(name)


@pytest.fixture
def doctor(capsys):
    """Gives the status, and each finding that is not `ok` as one line."""

    async def examine(*arguments):
        status = await asyncio.to_thread(main, ["doctor", "--format=json", *map(str, arguments)])
        findings = json.loads(capsys.readouterr().out)
        return status, "\n".join(
            "{level} {subject}: {text}".format(**f) for f in findings if f["level"] != "ok"
        )

    return examine


async def test_it_finds_the_mistakes_in_a_sites_files(doctor, tmp_path, monkeypatch):
    folder = shutil.copytree(DEPLOY / "site", tmp_path / "site")
    site, text = folder / "site.toml", (folder / "site.toml").read_text()
    assert await doctor(site) == (0, f"warning stack: is not running on {folder / 'fabtir-data'}")

    real = (
        text.replace("flow = { slm = 40_000 }", "").rpartition("driver = ")[0]
        + 'driver = {kind="folder", path="in"}'
    )
    site.write_text(real)
    (folder / "stack.toml").unlink()
    (folder / "fabtir-data").mkdir()
    monkeypatch.setattr("fabtir_cli.doctor.files._LOW_DISK_GB", float("inf"))
    status, said = await doctor(site)
    assert status == 1
    for finding in (
        "problem roof: it has no flow",
        "problem method stack",
        "simulated beside real instruments",
        "disk:",
    ):
        assert finding in said

    site.write_text(text.replace('tool = "etch-1"', 'tool = "etch1"'))
    assert "did you mean 'etch-1'" in (await doctor(site))[1]


@pytest.fixture
def _nats_variables(nats_server, monkeypatch):
    for name, value in {
        "URL": nats_server.url,
        "USER": nats_server.user,
        "PASSWORD": nats_server.password,
    }.items():
        monkeypatch.setenv(f"FABTIR_NATS_{name}", value)


@pytest.mark.usefixtures("_nats_variables")
async def test_it_names_a_full_buffer_and_whom_it_waits_for(doctor, bus):
    config = (await bus.jetstream.stream_info("RESULTS")).config
    await bus.jetstream.update_stream(config.evolve(max_bytes=100_000))
    for _ in range(47):
        await bus.jetstream.publish("fabtir.result.a.routine", bytes(2000))
    said = (await doctor())[1]
    assert "RESULTS is 96% full, and waits for gateway; new data waits in the spools" in said
    assert said.count("problem buffer") == 1


@pytest.mark.usefixtures("_nats_variables")
async def test_it_finds_missing_services_and_a_failing_instrument(
    doctor, settings, database_url, monkeypatch
):
    monkeypatch.setenv("FABTIR_DATABASE_URL", database_url)
    async with start_gateway(settings, SITE.replace('"simulator"', '"folder", path = "in"')) as api:
        await api.store(result(0, origin="simulated"))
        late = datetime.now(UTC) - timedelta(minutes=5)
        beat = Heartbeat(
            instrument="ftir",
            at=late,
            boot_id="b",
            state="fault",
            last_error="no laser",
            spool_full=True,
        )

        async def heard():
            await api.gateway.bus.broadcast(beat)
            return (await api.get("instruments/ftir"))["online"]

        await eventually(heard)
        status, said = await doctor("--url", api.url, "--key", ADMIN_KEY)
        assert "the key is wrong" in (await doctor("--url", api.url, "--key", "wrong"))[1]

    assert status == 1
    for finding in (
        "problem analyzer: is not taking messages",
        "problem calibrator",
        "warning database: schema 'calibrator' is at revision none",
        "problem ftir: has a fault: no laser",
        "problem ftir: its spool is full",
        "s behind the gateway's",
        "problem totals: they hold simulated readings",
    ):
        assert finding in said
    assert "problem gateway" not in said


async def test_it_names_servers_that_are_away_and_shows_no_password(doctor, monkeypatch):
    monkeypatch.setattr("fabtir_cli.doctor.servers._CONNECT_S", 0.2)
    port = free_port()
    monkeypatch.setenv("FABTIR_NATS_URL", f"nats://127.0.0.1:{port}")
    monkeypatch.setenv(
        "FABTIR_DATABASE_URL", f"postgresql://fabtir:hunter2@127.0.0.1:{port}/fabtir"
    )
    status, said = await doctor("--url", f"http://127.0.0.1:{port}")
    assert (status, [line.partition(":")[0] for line in said.splitlines()]) == (
        1,
        ["problem database", "problem NATS", "problem API"],
    )
    assert "hunter2" not in said


async def test_the_probes_follow_nats_and_the_event_loop(nats_server, nats_settings, monkeypatch):
    monkeypatch.setattr(health, "needs", {})
    port = free_port()

    def get(path):
        return httpx.get(
            f"http://127.0.0.1:{port}/{path}", trust_env=False, verify=False, timeout=30
        )

    async def gives(path, text):
        return text in (await asyncio.to_thread(get, path)).text

    with health.serving("127.0.0.1", port):
        async with Bus(nats_settings, "test"):
            await eventually(lambda: gives("readyz", "ok"))
            nats_server.child.kill()
            await eventually(lambda: gives("readyz", "waiting for NATS"))
            assert await gives("healthz", "ok")
            monkeypatch.setattr(health, "_STUCK_S", 0.05)
            assert get("healthz").status_code == 503  # asked from the loop, which so cannot turn


def test_a_secret_can_come_from_a_file(tmp_path, monkeypatch):
    monkeypatch.setenv("FABTIR_ADMIN_KEY_FILE", str(tmp_path / "key"))
    with pytest.raises(InputError, match=r"FABTIR_ADMIN_KEY_FILE=.*cannot be read"):
        load_settings()
    (tmp_path / "key").write_text("\n")
    with pytest.raises(InputError, match="is empty"):
        load_settings()
    (tmp_path / "key").write_bytes(b"\xef\xbb\xbffrom-notepad\r\n")
    assert load_settings().admin_key.get_secret_value() == "from-notepad"
    monkeypatch.setenv("FABTIR_ADMIN_KEY", "another")
    with pytest.raises(InputError, match="both set"):
        load_settings()
