"""The acquirer with a real NATS server, and its spool on a real disk."""

import asyncio
import contextlib
import io
import os
import sqlite3
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import numpy as np
import pytest

from fabtir.bus import Bus, ask, consume
from fabtir.bus.backlog import SCAN_PORTION
from fabtir.errors import ConflictError, InputError, UnavailableError
from fabtir.messages.instrument import Heartbeat, Pause, Resume, RunCheck, SetFault, TakeBackground
from fabtir.messages.scans import Scan
from fabtir.runtime.clock import VirtualClock
from fabtir.spectroscopy.data import Interferogram
from fabtir_acquirer import service
from fabtir_acquirer.spool import Spool
from fabtir_acquirer.station import Station
from fabtir_acquirer.store import Store
from tests.acquirer.rig import (
    SIMULATOR,
    START,
    having,
    instrument,
    number_of,
    spectrum_file,
    write_site,
)
from tests.support import eventually, running

QUICK = {"cell": [{"path_m": 0.01, "volume_l": 0.001}], "heartbeat_every_s": 0.05}
LIVE = instrument(SIMULATOR | {"sweep_s": 0.05}, **QUICK)
FOLDER = {"kind": "folder", "path": "in", "settle_s": 0.02, "poll_s": 0.01}


class Listener:
    def __init__(self, bus):
        self.scans = []
        self.beats = {}
        self.jobs = consume(bus, Scan, "test", self._scans), bus.watch(Heartbeat, self._beat)

    async def _scans(self, scans):
        self.scans += scans

    async def _beat(self, beat):
        self.beats[beat.instrument] = beat

    def beat(self, condition, instrument="ftir"):
        """Wait for a heartbeat that meets `condition`, and give it."""

        def matching_beat():
            latest = self.beats.get(instrument)
            return latest if latest and condition(latest) else None

        return eventually(matching_beat)


@contextlib.contextmanager
def spooling(folder, bus, limit_bytes):
    site = write_site(folder, instrument())
    with contextlib.closing(Spool(folder / "spool.sqlite", "ftir", limit_bytes, bus)) as spool:
        yield spool, Station(site, site.instruments[0], VirtualClock(START), spool)


async def test_commands_are_answered_and_one_failure_stops_no_other(nats_settings, bus, tmp_path):
    broken = instrument(FOLDER, id="broken", points=["roof"], **QUICK)
    write_site(tmp_path, broken, LIVE, instrument(id="elsewhere", points=["cvd-out"]))
    heard, settings = (
        Listener(bus),
        nats_settings.model_copy(update={"instruments": "broken, ftir"}),
    )
    async with running(*heard.jobs):
        async with running(service.run(settings)):
            beat = await heard.beat(lambda beat: beat.state == "sampling" and beat.peak_signal)
            assert beat.point == "etch-out"
            assert beat.centre_burst == 1024
            assert beat.cell.pressure_kpa == 101.325
            assert 0.5 < beat.peak_signal < 1
            broken = await heard.beat(lambda beat: beat.state == "fault", "broken")
            assert "cannot be read" in broken.last_error
            await ask(bus, SetFault(instrument="ftir", fault={"kind": "light-loss"}))
            await heard.beat(
                lambda beat: beat.peak_signal < 0.11 and beat.faults == ("light-loss",)
            )
            check = RunCheck(
                instrument="ftir", check_id="c", steps=[{"label": "z", "purpose": "zero"}]
            )
            assert (await ask(bus, check)).progress == "queued"
            await ask(bus, TakeBackground(instrument="ftir"))
            await eventually(
                lambda: having(heard.scans, "zero") and len(having(heard.scans, "background")) == 2
            )
            await ask(bus, Pause(instrument="ftir"))
            await heard.beat(lambda beat: beat.state == "paused")
            with pytest.raises(ConflictError, match="paused"):
                await ask(bus, check.model_copy(update={"check_id": "d"}))
            await ask(bus, Resume(instrument="ftir"))
            await heard.beat(lambda beat: beat.state == "sampling")
        await heard.beat(lambda beat: beat.state == "stopped")
    assert set(heard.beats) == {"broken", "ftir"}


async def test_an_unknown_instrument_is_refused(nats_settings, tmp_path):
    write_site(tmp_path, LIVE)
    with pytest.raises(InputError, match=r"FABTIR_INSTRUMENTS names 'ftr'.*did you mean 'ftir'"):
        await service.run(nats_settings.model_copy(update={"instruments": "ftr"}))


async def test_it_measures_on_while_nats_is_away(nats_server, nats_settings, bus, tmp_path):
    write_site(tmp_path, LIVE)

    async def stored():
        return (await bus.jetstream.stream_info("SCANS")).state.messages

    heard = Listener(bus)
    async with running(service.run(nats_settings)):
        await eventually(stored)
        await asyncio.to_thread(nats_server.child.stop)
        await asyncio.sleep(1)
        back_at = datetime.now(UTC)
        nats_server.child.start()
        async with running(*heard.jobs):
            await eventually(lambda: heard.scans and heard.scans[-1].start > back_at)
    assert len(heard.scans) > 15
    assert all(earlier.end == later.start for earlier, later in pairwise(heard.scans[1:]))


async def test_kill_9_loses_no_file_and_repeats_none(nats_settings, bus, tmp_path):
    write_site(tmp_path, instrument(FOLDER, **QUICK))
    (tmp_path / "in").mkdir()
    for number in range(200):
        (tmp_path / "in" / f"{number}.jdx").write_bytes(
            spectrum_file(number, START + timedelta(seconds=number))
        )
    # With the wrong password it cannot reach NATS, so all that it takes stays in the spool.
    variables = {
        "SITE": nats_settings.site,
        "DATA_DIR": nats_settings.data_dir,
        "NATS_URL": nats_settings.nats_url,
    }
    environment = os.environ | {f"FABTIR_{name}": str(value) for name, value in variables.items()}
    log = nats_settings.data_dir / "spool" / "ftir.sqlite-wal"
    with subprocess.Popen(
        [sys.executable, "-m", "fabtir_cli", "acquirer"], env=environment
    ) as process:
        try:
            await eventually(lambda: log.exists() and log.stat().st_size > 300_000)
        finally:
            process.kill()
    with contextlib.closing(Store(log.with_name("ftir.sqlite"))) as store:
        spooled = store.depth
    assert spooled
    heard = Listener(bus)

    async def analyse(scans):
        """A backlog of files waits for an analyzer to take it."""

    analyzer = consume(bus, Scan, "analyzer", analyse)
    async with running(*heard.jobs, analyzer, service.run(nats_settings)):
        await eventually(lambda: len(heard.scans) >= 200)
        await heard.beat(lambda beat: (beat.scans_acquired, beat.spool_depth) == (200 - spooled, 0))
    assert [number_of(scan) for scan in heard.scans] == list(range(200))


async def test_a_scan_past_the_payload_limit_gets_through(nats_settings, bus, tmp_path):
    samples = np.random.default_rng(0).normal(size=600_000)
    buffer = io.BytesIO()
    np.save(buffer, samples)
    assert samples.nbytes > 2 * bus.client.max_payload
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "large.npy").write_bytes(buffer.getvalue())
    write_site(tmp_path, instrument(FOLDER, spool_mb=1))
    heard = Listener(bus)
    async with running(*heard.jobs, service.run(nats_settings)):
        await eventually(lambda: heard.scans)
    np.testing.assert_array_equal(heard.scans[0].measurement().samples, samples)


async def test_a_full_spool_counts_what_it_drops_and_keeps_the_background(bus, tmp_path):
    heard = Listener(bus)
    with spooling(tmp_path, bus, 2**19) as (spool, station):
        await station.run_until(START + timedelta(seconds=40))
        await station.handle(TakeBackground(instrument="ftir"))
        await station.run_until(START + timedelta(seconds=70))
        full = station.heartbeat()
        assert full.spool_full
        assert full.spool_bytes < 2**19 + 70_000
        assert full.dropped == full.scans_acquired - full.spool_depth > 0
        async with running(spool.forward(), *heard.jobs):
            await eventually(lambda: not spool.backlog.depth)
            await station.step()
            await eventually(lambda: len(heard.scans) == full.spool_depth + 2)
        assert not station.heartbeat().spool_full
    assert heard.scans[-1].background_id == heard.scans[-2].scan_id != heard.scans[0].scan_id
    with spooling(tmp_path, bus, 2**19) as (spool, _):
        assert spool.backlog.dropped == full.dropped


async def test_files_wait_where_they_are_while_the_spool_is_full(nats_settings, tmp_path):
    (tmp_path / "scan.jdx").write_bytes(spectrum_file(0))
    site = write_site(tmp_path, instrument({"kind": "replay", "path": "*.jdx", "loop": True}))
    with contextlib.closing(
        Spool(tmp_path / "spool.sqlite", "ftir", 3000, Bus(nats_settings, "away"))
    ) as spool:
        station = Station(site, site.instruments[0], VirtualClock(START), spool)
        await station.run_until(START + timedelta(seconds=60))
        beat = station.heartbeat()
    assert (beat.spool_full, beat.dropped, beat.scans_acquired) == (True, 0, beat.spool_depth)


@pytest.mark.parametrize("nats_is_up", [True, False])
async def test_a_full_disk_costs_scans_only_if_nats_is_away_too(
    nats_settings, bus, tmp_path, nats_is_up
):
    with spooling(tmp_path, bus if nats_is_up else Bus(nats_settings, "away"), 2**30) as (
        spool,
        station,
    ):
        spool._store._db.execute("PRAGMA max_page_count = 10")
        await station.run_until(START + timedelta(seconds=30))
        beat = station.heartbeat()
    stored = (await bus.jetstream.stream_info("SCANS")).state.messages
    expected = (11, 0, False) if nats_is_up else (0, 11, True)
    assert (stored, beat.dropped, beat.spool_full) == expected


def test_a_spool_is_for_one_process_and_one_format(tmp_path):
    path = tmp_path / "spool.sqlite"
    for _ in ("new", "existing"):
        with contextlib.closing(Store(path)), pytest.raises(ConflictError, match="running already"):
            Store(path)
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="has format 2, and this release reads up to 1"):
        Store(path)


@pytest.mark.parametrize("offset", [0, 40_000])
def test_a_damaged_spool_is_set_aside_and_counted(tmp_path, offset):
    path = tmp_path / "spool.sqlite"
    with contextlib.closing(Store(path)) as store:
        store.append([("scan", bytes(50_000))] * 3, {})
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"\xff" * 10_000)
    with contextlib.closing(Store(path)) as store:
        with contextlib.suppress(UnavailableError):
            store.oldest(0, 2**20)
        store.append([("scan", b"next")], {})
        assert [entry.data for entry in store.oldest(0, 2**20)] == [b"next"]
        assert store.lost == (3 if offset else 1)
    assert list(tmp_path.glob("spool.sqlite.damaged-*"))


async def test_a_backlog_of_files_leaves_room_for_live_scans(nats_settings, bus, tmp_path):
    (tmp_path / "in").mkdir()
    for number in range(400):
        time = START + timedelta(seconds=number)
        (tmp_path / "in" / f"{number}.jdx").write_bytes(spectrum_file(number, time))
    write_site(tmp_path, instrument(FOLDER))
    waiting = []
    analysed = []

    async def analyse(scans):
        waiting.append((await bus.jetstream.consumer_info("SCANS", "analyzer")).num_pending)
        analysed.extend(scans)
        await asyncio.sleep(0.03)

    async with running(
        consume(bus, Scan, "analyzer", analyse, batch=10), service.run(nats_settings)
    ):
        await eventually(lambda: len(analysed) == 400)
    assert max(waiting) <= 2 * SCAN_PORTION


@pytest.mark.parametrize(("spool_mb", "warns"), [(1024, True), (11000, False)])
async def test_a_spool_that_cannot_hold_a_day_says_so_once(
    nats_settings, tmp_path, caplog, spool_mb, warns
):
    names = {"scan_id": "s", "instrument": "ftir", "point": "p", "method": "m"}
    signal = Interferogram(np.zeros(2**15, np.float32))
    scan = Scan.of(signal, start=START, end=START + timedelta(seconds=1), **names)
    with spooling(tmp_path, Bus(nats_settings, "away"), spool_mb * 2**20) as (spool, _):
        for _ in range(2):
            await spool.put([scan], {}, droppable=True)
    assert caplog.text.count("an outage of 2.3 h; a day needs spool_mb = 108") == warns
