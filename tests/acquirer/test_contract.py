"""What every driver must do, a third party's included."""

import asyncio
import contextlib
import sys
from datetime import timedelta

import pytest

from fabtir.errors import InputError
from fabtir.messages.instrument import Pause, Resume
from fabtir.messages.scans import Scan
from fabtir.runtime.clock import SystemClock
from fabtir_acquirer.service import check_site
from tests.acquirer.mocks import BrukerWebMock, OpusMock
from tests.acquirer.rig import (
    SIMULATOR,
    START,
    Rig,
    assert_no_overlap,
    instrument,
    opus_file,
    spectrum_file,
    until,
    write_site,
)
from tests.docs.pages import examples

ORIGINS = {"simulator": "simulated", "results": "vendor", "replay": "replayed"}


def install_the_manuals_example(folder, monkeypatch):
    (code,) = examples("contributing.md", "python")
    (folder / "acme_ftir.py").write_text(code)
    (folder / "acme_sdk.py").write_text(
        "import time, numpy\n"
        "def measure(port, sweeps):\n    time.sleep(0.002)\n    return numpy.full(512, time.perf_counter())\n"
    )
    info = folder / "acme_ftir-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: acme-ftir\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[fabtir.drivers]\nacme = acme_ftir:Acme\n")
    monkeypatch.syspath_prepend(folder)
    monkeypatch.delitem(sys.modules, "acme_ftir", raising=False)


@pytest.fixture(
    params=["simulator", "folder", "results", "replay", "bruker-web", "opus-http", "acme"]
)
async def driver(request, tmp_path, monkeypatch):
    """Options for a driver that has at least twelve measurements to give."""
    kind, folder = request.param, tmp_path / "in"
    folder.mkdir()
    times = [START + timedelta(seconds=20 * n) for n in range(12)]
    async with contextlib.AsyncExitStack() as stack:
        if kind in ("bruker-web", "opus-http"):
            mock = await stack.enter_async_context(
                BrukerWebMock() if kind == "bruker-web" else OpusMock(folder)
            )
            yield mock.options()
            return
        for n, time in enumerate(times):
            if kind == "results":
                (folder / f"{n:02}.csv").write_text(
                    f"Time,CF4 (ppm)\n{time:%Y-%m-%d %H:%M:%S},{n}\n"
                )
            else:
                (folder / f"{n:02}").write_bytes(
                    opus_file(n, 50) if kind == "replay" else spectrum_file(n, time)
                )
        if kind == "acme":
            install_the_manuals_example(tmp_path, monkeypatch)
        yield {
            "simulator": SIMULATOR | {"sweep_s": 0.01},
            "folder": {"kind": kind, "path": "in", "settle_s": 0.01, "poll_s": 0.01},
            "results": {"kind": kind, "path": "in/*.csv", "poll_s": 0.01},
            "replay": {"kind": kind, "path": "in", "interval_s": 0.01},
            "acme": {"kind": kind, "port": "COM3"},
        }[kind]


@pytest.fixture
async def rig(driver, tmp_path):
    rig = Rig.of(tmp_path, driver, SystemClock(), purge_volumes=0, flush_volumes=0)
    yield rig
    await rig.station.stop()


async def test_scans_stand_alone(rig, driver):
    await until(rig, lambda: len(rig.samples) >= 4)
    backgrounds = set()
    for message in rig.sent:
        assert type(message).decode(message.encode()) == message
        assert (message.instrument, message.origin) == (
            "ftir",
            ORIGINS.get(driver["kind"], "measured"),
        )
        if message.purpose == "background":
            backgrounds.add(message.scan_id)
            continue
        assert (message.point, message.flow.slm) == ("etch-out", 50)
        assert message.background_id in (None, *backgrounds)
        assert message.measurement() if isinstance(message, Scan) else message.gases
    heartbeat = rig.station.heartbeat()
    assert (heartbeat.state, heartbeat.last_error, heartbeat.driver) == (
        "sampling",
        None,
        driver["kind"],
    )
    assert heartbeat.scans_acquired >= 4


async def test_nothing_comes_twice_across_restarts(rig):
    for count in (2, 4, 6):
        await until(rig, lambda count=count: len(rig.samples) >= count)
        await rig.station.stop()
        await rig.station.stop()
        rig.restart()
    assert len({sample.scan_id for sample in rig.samples}) == len(rig.samples)
    assert len({sample.payload or str(sample.gases) for sample in rig.samples}) == len(rig.samples)
    assert_no_overlap(rig.samples)


async def test_nothing_counts_during_a_pause(rig):
    await until(rig, lambda: rig.samples)
    await rig.ask(Pause)
    before = len(rig.samples)
    await rig.station.step()
    assert (rig.station.heartbeat().state, len(rig.samples)) == ("paused", before)
    await rig.ask(Resume)
    await until(rig, lambda: len(rig.samples) > before)


async def test_it_stops_when_cancelled(rig):
    task = asyncio.create_task(rig.station.run())
    while not rig.samples:
        await asyncio.sleep(0.002)
    task.cancel()
    await asyncio.wait([task], timeout=20)
    assert task.cancelled()
    assert rig.station.heartbeat().state == "stopped"


async def test_a_mistake_in_its_options_is_named(driver, tmp_path):
    site = write_site(tmp_path, instrument(driver | {"colour": "red"}))
    with pytest.raises(
        InputError,
        match=r"site\.toml: instrument\[1\]\.driver\.colour = 'red': unknown key; .*allowed",
    ):
        check_site(site)
