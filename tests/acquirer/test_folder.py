import io
import os
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pytest

from fabtir.formats import read
from fabtir.messages.instrument import Pause
from fabtir.runtime.clock import SystemClock
from tests.acquirer.rig import (
    START,
    Rig,
    assert_no_overlap,
    for_a_while,
    having,
    instrument,
    number_of,
    opus_file,
    spectrum_file,
    until,
    write_site,
)
from tests.formats import samples, test_choice

FOLDER = {"kind": "folder", "path": "in", "settle_s": 0.02, "poll_s": 0.01}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


def watch(folder, timezone="UTC", **options):
    return Rig(
        write_site(folder.parent, instrument(FOLDER | options), timezone=timezone), SystemClock()
    )


def at(seconds):
    return START + timedelta(seconds=seconds)


async def test_a_file_keeps_its_name_values_cell_and_local_time(folder):
    (folder / "plot 1 größe.SPE").write_bytes(samples.gasmet())
    rig = watch(folder, "America/Chicago", pattern="*.spe")
    await until(rig, lambda: rig.samples)
    (scan,), document = rig.sent, read(folder / "plot 1 größe.SPE")
    assert (scan.source, scan.cell, scan.background_id) == ("plot 1 größe.SPE", document.cell, None)
    assert scan.end == datetime(2019, 8, 6, 15, 44, 9, tzinfo=UTC)
    np.testing.assert_array_equal(scan.measurement().values, document.scans[0].values)


async def test_an_mks_file_keeps_its_seconds_and_cell_in_any_zone(folder):
    (folder / "run_0001.LAB").write_bytes(samples.mks_lab(igram=samples.BURST))
    rig = watch(folder, "Asia/Taipei")
    await until(rig, lambda: rig.samples)
    (scan,) = rig.sent
    assert scan.end == datetime(2025, 3, 13, 8, 0, 21, tzinfo=UTC)
    assert scan.cell.temperature_k == pytest.approx(464.15)
    np.testing.assert_allclose(scan.measurement().values, samples.Y, atol=1e-7)


async def test_processing_that_is_passed_over_is_logged(folder, caplog):
    (folder / "scan.0").write_bytes(test_choice.opus(stored=samples.Y))
    rig = watch(folder)
    await until(rig, lambda: rig.samples)
    assert "scan.0: its stored spectrum is not what its interferograms give" in caplog.text


async def test_a_file_is_not_taken_while_it_grows(folder):
    data = spectrum_file(1)
    rig = watch(folder, settle_s=0.3)
    with (folder / "slow.jdx").open("wb", buffering=0) as file:
        for offset in range(0, len(data), 25):
            file.write(data[offset : offset + 25])
            await rig.station.step()
    assert not rig.sent
    await until(rig, lambda: rig.sent)
    assert len(rig.samples) == len(rig.sent) == 1


async def test_the_same_measurement_is_never_taken_twice(folder):
    (folder / "a.jdx").write_bytes(spectrum_file(1, START))
    rig = watch(folder)
    await until(rig, lambda: rig.samples)
    rig.restart()
    (folder / "copy.jdx").write_bytes(spectrum_file(1, START))
    (folder / "a.jdx").rename(folder / "renamed.jdx")
    await for_a_while(rig)
    (folder / "copy.jdx").write_bytes(spectrum_file(2, at(20)))  # some software reuses one name
    await until(rig, lambda: len(rig.sent) > 1)
    assert [number_of(scan) for scan in rig.sent] == [1, 2]


async def test_bad_files_are_dead_letters_and_hold_up_nothing(folder):
    (folder / "a cut.spe").write_bytes(samples.gasmet()[:-40])
    (folder / "b empty.spe").write_bytes(b"")
    (folder / "c good.spe").write_bytes(samples.gasmet())
    (folder / "d results.txt").write_text("Time,CF4 (ppm)\n2026-03-02 08:00:00,5\n")
    for ignored in (".hidden", "copying.tmp", "Thumbs.db"):
        (folder / ignored).write_bytes(b"?")
    rig = watch(folder)
    await until(rig, lambda: len(rig.sent) == 3)
    rig.restart()
    await for_a_while(rig)
    assert [scan.source for scan in rig.samples] == ["c good.spe"]
    cut, empty = sorted(rig.dead, key=lambda letter: letter.source)
    assert cut.payload == samples.gasmet()[:-40]
    assert "a cut.spe" in cut.cause
    assert "empty" in empty.cause
    (folder / "a cut.spe").write_bytes(samples.gasmet(2 * samples.Y))
    await until(rig, lambda: len(rig.samples) == 2)


async def test_files_dropped_at_once_all_count_without_overlap(folder):
    for number in range(30):
        path = folder / f"{number * 7 % 30}.jdx"
        path.write_bytes(spectrum_file(number, at(20 * number)))
        os.utime(path, (1.7e9, 1.7e9))
    rig = watch(folder)
    await until(rig, lambda: len(rig.sent) == 30)
    assert len(rig.samples) == 30
    assert_no_overlap(rig.samples)
    covered_s = sum((scan.end - scan.start).total_seconds() for scan in rig.samples)
    assert covered_s == pytest.approx(30 * 20, abs=0.05)


async def test_a_file_of_several_scans_shares_its_interval(folder):
    buffer = io.BytesIO()
    np.save(buffer, [samples.BURST + number for number in range(4)])
    (folder / "many.npy").write_bytes(buffer.getvalue())
    rig = watch(folder, interval_s=60)
    await until(rig, lambda: rig.samples)
    assert [(number_of(s), (s.end - s.start).total_seconds()) for s in rig.samples] == [
        (n, 15) for n in range(4)
    ]


async def test_a_scan_too_large_to_send_names_the_fix(folder, monkeypatch):
    monkeypatch.setattr("fabtir_acquirer.recorder.MAX_MESSAGE_BYTES", 2**16 + 1000)
    (folder / "large.0").write_bytes(opus_file(1, 50))
    rig = watch(folder)
    await until(rig, lambda: rig.sent)
    (letter,) = rig.sent
    assert (letter.source, "lower the resolution" in letter.cause) == ("large.0", True)


async def test_backgrounds_go_ahead_of_their_scans_once(folder):
    rig = watch(folder, time="modified")
    files = [
        opus_file(1, 50),
        opus_file(2, 50),
        opus_file(None, 60),
        opus_file(3),
        opus_file(4, 70),
        spectrum_file(5),
    ]
    for number, data in enumerate(files):
        (folder / f"{number}.0").write_bytes(data)
        os.utime(folder / f"{number}.0", (1.7e9 + number,) * 2)
    await until(rig, lambda: len(rig.samples) == 5)
    assert [number_of(scan) for scan in rig.sent] == [50, 1, 2, 60, 3, 70, 4, 5]
    level = {scan.scan_id: number_of(scan) for scan in having(rig.sent, "background")}
    assert [level.get(scan.background_id) for scan in rig.samples] == [50, 50, 60, 70, None]


async def test_files_wait_for_a_named_background(folder):
    (folder / "a.0").write_bytes(opus_file(1, 50))
    rig = watch(folder, background="in/zero.0")
    await rig.station.step()
    assert "zero.0: cannot be read" in rig.station.heartbeat().last_error
    (folder / "zero.0").write_bytes(opus_file(80))
    await until(rig, lambda: rig.samples)
    await for_a_while(rig)
    assert [number_of(scan) for scan in rig.sent] == [80, 1]


async def test_subfolders_and_a_folder_that_comes_late(tmp_path):
    rig = watch(tmp_path / "in", subfolders=True)
    await rig.station.step()
    assert "cannot be read" in rig.station.heartbeat().last_error
    (tmp_path / "in" / "monday").mkdir(parents=True)
    (tmp_path / "in" / "monday" / "a.jdx").write_bytes(spectrum_file(1))
    await until(rig, lambda: rig.samples)
    assert rig.samples[0].source == "monday/a.jdx"


async def test_what_is_written_during_a_pause_is_kept_but_does_not_count(folder):
    rig = watch(folder)
    await rig.ask(Pause)
    (folder / "a.jdx").write_bytes(spectrum_file(1))
    await until(rig, lambda: rig.sent)
    assert (rig.sent[0].purpose, rig.sent[0].flags) == ("purge", ("paused",))


async def test_a_backlog_takes_its_own_background_and_leaves_the_live_one_alone(folder):
    rig = watch(folder, time="modified")

    async def drop(*files):
        count = len(rig.samples) + sum(number is not None for _, number, _ in files)
        for second, number, background in files:
            (folder / f"{second}.0").write_bytes(opus_file(number, background))
            os.utime(folder / f"{second}.0", (1.7e9 + second,) * 2)
        await until(rig, lambda: len(rig.samples) == count)

    await drop((5000, None, 70), (5020, 1, None))
    await drop((0, None, 50), (20, 2, None))
    rig.restart()
    await drop((40, 3, None), (5040, 4, None))
    level = {scan.scan_id: number_of(scan) for scan in having(rig.sent, "background")}
    assert {number_of(scan): level[scan.background_id] for scan in rig.samples} == {
        1: 70,
        2: 50,
        3: 50,
        4: 70,
    }


async def test_a_long_copy_in_any_order_is_waited_for(folder, monkeypatch):
    now_s = 0.0
    monkeypatch.setattr(
        "fabtir_acquirer.drivers.folder_watch.time", SimpleNamespace(monotonic=lambda: now_s)
    )
    rig = watch(folder, settle_s=0.5)
    for part in range(16):  # each of them thinly spread over the whole time
        for number in range(part, 160, 16):
            (folder / f"{number}.jdx").write_bytes(spectrum_file(number, at(20 * number)))
        now_s += 0.5
        for _ in range(12):
            await rig.station.step()
    now_s += 1
    await until(rig, lambda: len(rig.sent) == 160)
    assert len(rig.samples) == 160
