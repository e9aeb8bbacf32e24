"""What every driver must do, a third party's included."""

import asyncio
import sys
from datetime import timedelta
from pathlib import Path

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


MEASUREMENT_COUNT = 12
# The example in the manual of release 0.1.0, as it stood. Drivers were written from it.
RELEASED_EXAMPLE = Path(__file__).with_name("driver_of_0.1.0.txt")
ACME_SDK = """
import time, numpy

def measure(port, sweeps):
    time.sleep(0.002)
    return numpy.full(512, time.perf_counter())
"""


def install_acme(code, folder, monkeypatch):
    """Make `code` an installed package, whose entry point offers the driver "acme"."""
    (folder / "acme_ftir.py").write_text(code)
    (folder / "acme_sdk.py").write_text(ACME_SDK)
    info = folder / "acme_ftir-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: acme-ftir\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[fabtir.drivers]\nacme = acme_ftir:Acme\n")
    monkeypatch.syspath_prepend(folder)
    monkeypatch.delitem(sys.modules, "acme_ftir", raising=False)


def write_measurements(kind, folder, count=MEASUREMENT_COUNT):
    """Fill `folder` with the files that a driver of this kind reads."""
    for number in range(count):
        time = START + timedelta(seconds=20 * number)
        if kind == "results":
            table = f"Time,CF4 (ppm)\n{time:%Y-%m-%d %H:%M:%S},{number}\n"
            (folder / f"{number:02}.csv").write_text(table)
        elif kind == "replay":
            (folder / f"{number:02}").write_bytes(opus_file(number, background=50))
        else:
            (folder / f"{number:02}").write_bytes(spectrum_file(number, time))


FILE_DRIVERS = {
    "folder": {"path": "in", "settle_s": 0.01, "poll_s": 0.01},
    "results": {"path": "in/*.csv", "poll_s": 0.01},
    "replay": {"path": "in", "interval_s": 0.01},
}


@pytest.fixture(
    params=["simulator", *FILE_DRIVERS, "bruker-web", "opus-http", "acme", "acme-as-released"]
)
async def driver(request, tmp_path, monkeypatch):
    """Options for a driver that has at least `MEASUREMENT_COUNT` measurements to give."""
    folder = tmp_path / "in"
    folder.mkdir()
    match request.param:
        case "simulator":
            yield SIMULATOR | {"sweep_s": 0.01}
        case "bruker-web":
            async with BrukerWebMock() as mock:
                yield mock.options()
        case "opus-http":
            async with OpusMock(folder) as mock:
                yield mock.options()
        case "acme":
            (code,) = examples("contributing.md", "python")
            install_acme(code, tmp_path, monkeypatch)
            yield {"kind": "acme", "port": "COM3"}
        case "acme-as-released":
            install_acme(RELEASED_EXAMPLE.read_text(), tmp_path, monkeypatch)
            yield {"kind": "acme", "port": "COM3"}
        case kind:
            write_measurements(kind, folder)
            yield {"kind": kind} | FILE_DRIVERS[kind]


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
        assert message.instrument == "ftir"
        assert message.origin == ORIGINS.get(driver["kind"], "measured")
        if message.purpose == "background":
            backgrounds.add(message.scan_id)
            continue
        assert (message.point, message.flow.slm) == ("etch-out", 50)
        assert message.background_id in (None, *backgrounds)
        assert message.measurement() if isinstance(message, Scan) else message.gases
    heartbeat = rig.station.heartbeat()
    assert heartbeat.state == "sampling"
    assert heartbeat.last_error is None
    assert heartbeat.driver == driver["kind"]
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


async def test_nothing_counts_during_a_pause(rig, driver, tmp_path):
    await until(rig, lambda: rig.samples)
    await rig.ask(Pause)
    before = len(rig.samples)
    await rig.station.step()
    assert (rig.station.heartbeat().state, len(rig.samples)) == ("paused", before)
    await rig.ask(Resume)
    if driver["kind"] == "folder":  # which has taken all that there was
        write_measurements("folder", tmp_path / "in", MEASUREMENT_COUNT + 1)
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
