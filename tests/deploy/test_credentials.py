"""An instrument's credentials, over TLS, on the real server with the deployment's configuration."""

import asyncio
import contextlib
import json
import os
import shutil
import subprocess
import sys
from functools import partial

import pytest

from fabtir.bus import Bus, ask, consume, ensure_streams
from fabtir.errors import InputError, UnavailableError
from fabtir.messages.dead import DeadLetter
from fabtir.messages.instrument import Heartbeat, Pause
from fabtir.messages.scans import Scan
from fabtir.messages.site import Presence, RollCall, SiteNotice
from fabtir.runtime.settings import Settings
from fabtir.site.model import parse_site
from fabtir_cli.embedded.child import Child
from fabtir_cli.operations import credentials
from tests.acquirer.rig import SIMULATOR, having, instrument, write_site
from tests.deploy.compose import Compose
from tests.gateway.support import result
from tests.stack.process import FABTIR, user_environment
from tests.support import eventually, running

QUICK = {"cell": [{"path_m": 0.01, "volume_l": 0.001}], "heartbeat_every_s": 0.1}

# The acquirer, with what Windows lacks taken away from fabtir's code and from whatever it imports.
WITHOUT_UNIX = """
import asyncio, os, signal, socket, sys

for name in ("fcntl", "grp", "pty", "pwd", "resource", "syslog", "termios", "tty"):
    sys.modules[name] = None
for module, names in {
    os: "fork forkpty getuid geteuid getgid setsid killpg nice chown fchown mkfifo statvfs sync "
    "fdatasync pread pwrite lockf getloadavg O_DIRECTORY O_NONBLOCK",
    signal: "SIGHUP SIGKILL SIGQUIT SIGUSR1 SIGUSR2 SIGALRM SIGPIPE SIGCHLD alarm setitimer "
    "pthread_sigmask",
    socket: "SO_REUSEPORT",
    asyncio: "open_unix_connection start_unix_server",
    asyncio.SelectorEventLoop: "add_signal_handler create_unix_connection create_unix_server",
}.items():
    for name in names.split():
        delattr(module, name)

from fabtir_cli.main import main

sys.exit(main(["acquirer"]))
"""


@pytest.fixture
def compose(tmp_path):
    site = tmp_path / "site"
    site.mkdir()
    write_site(
        site,
        instrument(SIMULATOR | {"sweep_s": 0.05}, **QUICK),
        instrument(id="other", points=["roof"]),
    )
    with Compose(tmp_path, FABTIR_SITE_DIR=site) as started:
        started.nats = started.start_nats()
        yield started


def own_folder(compose):
    return compose.volume("secrets-private") / "instruments" / "ftir"


def pc_environment(compose):
    """What the systemd unit gives it."""
    text = (
        (own_folder(compose) / "acquirer.env").read_text().replace(":4222", f":{compose.nats_port}")
    )
    paths = {
        "FABTIR_SITE": str(compose.folder / "site/site.toml"),
        "FABTIR_DATA_DIR": str(compose.folder / "pc"),
    }
    return user_environment() | dict(line.split("=") for line in text.splitlines()) | paths


def as_user(compose, user, folder, **changes):
    given = {
        "nats_password": (folder / "nats_password").read_text().strip(),
        "nats_ca_file": folder / "ca.pem",
    }
    url = f"nats://127.0.0.1:{compose.nats_port}"
    return Settings(nats_url=url, nats_user=user, scan_buffer_mb=64, **given | changes)


@contextlib.asynccontextmanager
async def connected(settings):
    async with Bus(settings, "test") as bus:
        await asyncio.wait_for(bus.wait_connected(), 60)
        yield bus


@pytest.fixture
async def services(compose):
    async with connected(as_user(compose, "fabtir", compose.volume("secrets-services"))) as bus:
        await ensure_streams(bus)
        yield bus


async def _take_another_flow(compose, services):
    """Call the roll as a gateway does, before and after an edit that the PC's file lacks."""
    text = (compose.folder / "site/site.toml").read_text()
    answers = []

    async def hear(answer):
        answers.append((answer.call, answer.standing.state))

    async def is_taken(call):
        await services.broadcast(call)
        return (call.id, "taken") in answers

    async with running(services.watch(Presence, hear)):
        for version, edited in enumerate((text, text.replace("slm = 50", "slm = 500"))):
            notice = SiteNotice.of(parse_site(edited.encode(), "site.toml"))
            call = RollCall(id=f"call-{version}", version=version, accepted=notice)
            await eventually(partial(is_taken, call))


async def test_its_acquirer_works_and_needs_nothing_of_unix(compose, services):
    scans, beats = [], []

    async def take(batch):
        scans.extend(batch)

    async def hear(beat):
        beats.append(beat)

    options = {"env": pc_environment(compose), "cwd": own_folder(compose)}
    acquirer = Child(
        "acquirer", [sys.executable, "-c", WITHOUT_UNIX], compose.folder / "acquirer.log", options
    )
    async with running(consume(services, Scan, "test", take), services.watch(Heartbeat, hear)):
        acquirer.start()
        try:
            await eventually(lambda: (having(scans, "sample") and beats) or not acquirer.running)
            assert acquirer.running, acquirer.log_tail(20)
            assert await services.get_blob("ftir", having(scans, "background")[0].blob_key)
            await _take_another_flow(compose, services)
            await eventually(lambda: having(scans, "sample")[-1].flow.slm == 500)
            await ask(services, Pause(instrument="ftir"))
            await eventually(lambda: beats[-1].state == "paused")
        finally:
            await asyncio.to_thread(acquirer.stop)
    assert acquirer.process.returncode == 0
    assert "violation" not in acquirer.log_path.read_text().lower()

    doctor = subprocess.run(
        [*FABTIR, "doctor", "--format=json"], capture_output=True, check=False, **options
    )
    assert any(
        f["level"] == "ok" and f["text"].endswith("over TLS") for f in json.loads(doctor.stdout)
    )


async def test_the_server_does_not_limit_its_store_to_the_free_disk(services, tmp_path):
    await services.jetstream.add_stream(
        name="LARGE", max_bytes=2 * shutil.disk_usage(tmp_path).total
    )
    assert (await services.jetstream.publish("LARGE", b"stored")).seq == 1


async def test_it_speaks_for_its_own_instrument_alone(compose, services):
    async with connected(as_user(compose, "instrument-ftir", own_folder(compose))) as own:
        large = DeadLetter.of(
            b"", stage="acquirer", source="test", cause="large", instrument="ftir"
        )
        await own.publish(large.model_copy(update={"payload": os.urandom(3 * 2**20)}))
        await own.publish(result(0))

        others = [
            "scan.other",
            "result.other.routine",
            "blob.other.x.0",
            "dead.other",
            "heartbeat.other",
            "presence.other",
            "roll-call.site",
        ]
        others += [
            "event.validity.ftir",
            "archive.ftir",
            "compact.ftir",
            "catalog.site",
            "rpc.instrument-pause.other",
        ]
        written = [*(f"fabtir.{subject}" for subject in others), "$JS.API.STREAM.PURGE.RESULTS"]
        read = [
            "fabtir.>",
            "fabtir.result.other.*",
            "fabtir.rpc.instrument-pause.other",
            "_INBOX.fabtir.>",
        ]
        for subject in written:
            await own.client.publish(subject, b"{}")
        for subject in read:
            await own.client.subscribe(subject)
        await own.client.flush(30)

    log = compose.nats.child.log_path.read_text()
    assert (log.count("Publish Violation"), log.count("Subscription Violation")) == (
        len(written),
        len(read),
    )
    held = {
        info.config.name: info.state.messages for info in await services.jetstream.streams_info()
    }
    assert held == {
        "DEAD": 1,
        "BLOBS": 2,
        "RESULTS": 1,
        "SCANS": 0,
        "EVENTS": 0,
        "ARCHIVE": 0,
        "COMPACT": 0,
        "LAST": 0,
    }


async def test_a_wrong_password_or_authority_is_refused(compose, tmp_path):
    credentials.generate(tmp_path / "another-site", [], [])

    async def refused(cause, **changes):
        async with Bus(
            as_user(compose, "instrument-ftir", own_folder(compose), **changes), "test"
        ) as bus:

            def named():
                with pytest.raises(UnavailableError) as raised:
                    bus.client  # noqa: B018
                return cause in str(raised.value).lower()

            await eventually(named)

    await refused("authorization", nats_password="guess")
    await refused("certificate", nats_ca_file=tmp_path / "another-site" / "services" / "ca.pem")


def test_secrets_are_random_and_kept_and_follow_the_site(tmp_path):
    def read(folder):
        return {
            str(path.relative_to(folder)): path.read_text()
            for path in folder.rglob("*")
            if path.is_file()
        }

    one, two = tmp_path / "one", tmp_path / "two"
    for folder in (one, two):
        credentials.generate(folder, ["a", "b"], ["fab.example.com"])
    first = read(one)
    assert all(text != read(two)[name] for name, text in first.items() if not name.endswith(".env"))
    assert not any(path.stat().st_mode & 0o007 for path in one.rglob("*") if path.is_file())
    assert one.stat().st_mode & 0o077 == 0

    credentials.generate(one, ["a", "b"], ["fab.example.com"])
    assert read(one) == first

    credentials.generate(one, ["a"], ["fab.example.com", "192.0.2.7"])
    assert {name for name, text in read(one).items() if text != first[name]} == {
        "nats/server.pem",
        "nats/users.conf",
    }
    assert '"instrument-b"' not in read(one)["nats/users.conf"]


@pytest.mark.parametrize(
    ("instruments", "hosts", "cause"),
    [(["site"], [], "choose another id"), ([], ["fab:4222"], "no scheme or port")],
)
def test_what_would_not_work_is_refused(tmp_path, instruments, hosts, cause):
    with pytest.raises(InputError, match=cause):
        credentials.generate(tmp_path, instruments, hosts)
