"""The times that a watched folder's files are booked at, and those that it holds back."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from fabtir.runtime.clock import VirtualClock
from tests.acquirer.rig import (
    START,
    Rig,
    for_a_while,
    having,
    instrument,
    spectrum_file,
    until,
    write_site,
)
from tests.acquirer.vendor_files import csv, lab, level_of, save, spc, values

FOLDER = {"kind": "folder", "path": "in", "settle_s": 0.01, "poll_s": 0.01}
DAY_S = 86400


class HandClock(VirtualClock):
    """Moves only when a test sets it."""

    def __init__(self, time):
        super().__init__(time)
        self.time = time

    def now(self):
        return self.time

    async def sleep(self, seconds):
        pass


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


def at(seconds):
    return START + timedelta(seconds=seconds)


def local(seconds, zone="UTC"):
    return at(seconds).astimezone(ZoneInfo(zone)).replace(tzinfo=None)


def watch(folder, now_s=DAY_S, timezone="UTC", **options):
    site = write_site(folder.parent, instrument(FOLDER | options), timezone=timezone)
    return Rig(site, HandClock(at(now_s)))


def booked(scans):
    """Each scan's level, start and end, in seconds from START."""
    return [
        (
            round(level_of(scan)),
            *((time - START).total_seconds() for time in (scan.start, scan.end)),
        )
        for scan in scans
    ]


def problem(rig):
    return rig.station.heartbeat().clock_problem


async def take(rig, count):
    await until(rig, lambda: len(rig.sent) >= count)


@pytest.mark.parametrize("options", [{}, {"interval_s": 10}])
async def test_files_without_seconds_share_their_minute_in_the_order_of_their_counter(
    folder, options
):
    for number in range(4, 250):  # more than a batch, and part of a minute at each end
        save(folder / f"run_{number}.spc", spc([number], local(10 * number)))
    rig = watch(folder, **options)
    await take(rig, 246)
    assert booked(rig.samples) == [(n, 10 * n, 10 * n + 10) for n in range(4, 250)]


@pytest.mark.parametrize("run", ["run", "20260302_080001"])
async def test_a_live_minute_waits_for_its_files_and_outlasts_a_restart(folder, run):
    rig = watch(folder, now_s=0)
    for number in range(18):
        rig.clock.time = at(10 * number + 1)
        save(folder / f"{run}_{number:03}.spc", spc([number], local(10 * number)), rig.clock.time)
        await until(rig, lambda: rig.station.heartbeat().unread_files)
        await until(rig, lambda: not rig.station.heartbeat().unread_files)
        if number == 8:
            rig.restart()
    assert len(rig.sent) == 12
    rig.clock.time = at(300)
    await take(rig, 18)
    assert booked(rig.samples) == [(n, 10 * n, 10 * n + 10) for n in range(18)]


@pytest.mark.parametrize(
    "name",
    ["{:%Y-%m-%d_%H-%M-%S}.spc", "a 191C {:%Y%m%d%H%M%S}000.spc", "{:%d.%m.%y %H.%M.%S}.spc"],
)
async def test_seconds_come_from_the_name(folder, name):
    for number in range(6):
        time = local(7 + 25 * number)
        save(folder / name.format(time), spc([number], time))
    rig = watch(folder)
    await take(rig, 6)
    assert booked(rig.samples) == [(n, 25 * n - 18, 25 * n + 7) for n in range(6)]


@pytest.mark.parametrize(
    ("name", "first"),
    [("20260302_080003_{:04}", 0), ("run_{:06}", 80_000), ("20260302_{:06}", 80_000)],
)
async def test_a_runs_start_or_a_counter_in_the_name_is_not_a_files_time(folder, name, first):
    for number in range(18):
        save(folder / f"{name.format(first + number)}.spc", spc([number], local(10 * number)))
    rig = watch(folder)
    await take(rig, 18)
    assert booked(rig.samples) == [(n, 10 * n, 10 * n + 10) for n in range(18)]


async def test_a_series_keeps_its_times_as_it_grows(folder):
    rig = watch(folder)
    for count in (5, 8):
        offsets_s = [10 * number + 10 for number in range(count)]
        save(folder / "series.spc", spc(range(count), local(0), offsets_s))
        await take(rig, count)
    assert booked(rig.sent) == [(n, 10 * n, 10 * n + 10) for n in range(8)]


async def test_names_in_no_order_are_put_in_the_order_of_their_times(folder):
    for number in range(230):
        save(folder / f"{number * 37 % 230}.jdx", spectrum_file(number, at(20 * number)))
    rig = watch(folder)
    await until(rig, lambda: rig.station.heartbeat().unread_files == 230)
    await take(rig, 230)
    assert booked(rig.samples) == [(n, 20 * n - 20, 20 * n) for n in range(230)]
    assert rig.station.heartbeat().unread_files == 0


async def test_a_copy_that_lost_its_times_is_held_back_until_they_are_restored(folder):
    for number in range(12):
        save(folder / f"{number}.csv", csv(number), at(DAY_S + number / 500))
    rig = watch(folder)
    await until(rig, lambda: problem(rig))
    assert problem(rig).startswith("0.csv and 11 more are held back: the only time is that of a")
    assert not rig.sent
    for number in range(12):
        save(folder / f"{number}.csv", csv(number), at(20 * number))
    await take(rig, 12)
    assert booked(rig.samples) == [(n, 20 * n - 20, 20 * n) for n in range(12)]
    assert problem(rig) is None


async def test_a_copy_that_lost_its_times_has_those_in_its_names(folder):
    for number in range(12):
        save(folder / f"{local(20 * number):%Y%m%d_%H%M%S}.csv", csv(number), at(DAY_S))
    rig = watch(folder)
    await take(rig, 12)
    assert booked(rig.samples) == [(n, 20 * n - 20, 20 * n) for n in range(12)]


async def test_a_wrong_zone_is_named_and_costs_nothing(folder):
    for hour in range(10):  # of which two seem to lie in the past
        seconds = 3600 * hour
        save(
            folder / f"{hour}.jdx", spectrum_file(hour, local(seconds, "Asia/Taipei")), at(seconds)
        )
    rig = watch(folder, now_s=9 * 3600 + 5)
    await until(rig, lambda: problem(rig))
    assert "8 h ahead" in problem(rig)
    assert "UTC+08:00" in problem(rig)
    assert not rig.sent
    rig.site = rig.site.model_copy(update={"timezone": "Asia/Taipei"})
    rig.restart()
    await take(rig, 10)
    assert booked(rig.samples) == [(n, 3600 * n - 3600, 3600 * n) for n in range(10)]


async def test_live_files_that_are_whole_hours_behind_are_reported(folder):
    rig = watch(folder)
    for number in range(3):
        assert problem(rig) is None
        rig.clock.time = at(20 * number + 1)
        data = spectrum_file(number, local(20 * number, "America/Chicago"))
        save(folder / f"{number}.jdx", data, rig.clock.time)
        await take(rig, number + 1)
    assert "6 h behind" in problem(rig)
    assert "UTC-06:00" in problem(rig)


async def test_one_file_from_the_future_holds_up_no_other(folder):
    for number, seconds in enumerate([0, 20, 40, 5000]):
        save(folder / f"{number}.jdx", spectrum_file(number, at(seconds)), at(20 * number))
    rig = watch(folder, now_s=100)
    await take(rig, 3)
    assert problem(rig).startswith("3.jdx is held back: its times run to 2026-03-02 09:23")
    rig.clock.time = at(5000)
    await take(rig, 4)
    assert problem(rig) is None


async def test_the_hour_that_comes_twice_keeps_its_files_after_a_copy(folder):
    first = datetime(2025, 10, 25, 23, 30, tzinfo=UTC)
    times = [first + timedelta(minutes=10 * number) for number in range(18)]
    for number, time in enumerate(times):
        stated = time.astimezone(ZoneInfo("Europe/Berlin")).replace(tzinfo=None)
        save(folder / f"{number}.jdx", spectrum_file(number, stated), START)
    rig = watch(folder, timezone="Europe/Berlin")
    await take(rig, 18)
    assert [(round(level_of(scan)), scan.end) for scan in rig.samples] == list(enumerate(times))


async def test_files_after_a_clock_step_are_not_mixed_in_with_those_before(folder):
    seconds = [*range(0, 1500, 10), *range(1203, 1700, 10)]
    for number, second in enumerate(seconds):
        save(folder / f"{number}.jdx", spectrum_file(number, at(second)), at(second))
    rig = watch(folder)
    await take(rig, 200)
    overlapped = having(rig.sent, "purge")
    assert [round(level_of(scan)) for scan in overlapped] == list(range(150, 179))
    assert {scan.flags for scan in overlapped} == {("overlap",)}


async def test_a_rewritten_file_is_a_revision_for_the_same_interval(folder):
    for number in range(6):
        save(folder / f"{number}.spc", spc([number], local(10 * number)))
    rig = watch(folder)
    await take(rig, 6)
    rig.clock = VirtualClock(at(DAY_S))  # for the wait for more files of that minute
    for count, level in enumerate([30, 2], start=7):
        rig.restart()
        save(folder / "2.spc", spc([level], local(20)), at(DAY_S + count))
        await take(rig, count)
    save(folder / "2.spc", spc([2], local(20)))  # saved again, with no change
    await for_a_while(rig)
    original, changed, changed_back = rig.sent[2], *rig.sent[6:]
    assert booked([changed, changed_back]) == [(30, 20, 30), (2, 20, 30)]
    assert (changed.replaces, changed_back.replaces) == (original.scan_id, changed.scan_id)
    assert len({scan.scan_id for scan in rig.sent}) == 8


async def test_one_name_for_every_live_file_of_a_minute_makes_no_revision(folder):
    rig = watch(folder, now_s=0, interval_s=20)
    for number in range(6):
        rig.clock.time = at(20 * number + 1)
        save(folder / "latest.spc", spc([number], local(20 * number)), rig.clock.time)
        await until(rig, lambda: rig.station.heartbeat().unread_files)
        await until(rig, lambda: not rig.station.heartbeat().unread_files)
    rig.clock.time = at(300)
    await take(rig, 6)
    assert booked(rig.samples) == [(n, 20 * n, 20 * n + 20) for n in range(6)]


@pytest.mark.parametrize("keeps_modified", [True, False])
@pytest.mark.parametrize("zone", ["UTC", "Asia/Taipei"], ids=["right zone", "wrong zone"])
async def test_exports_beside_their_originals_are_held_back(folder, keeps_modified, zone):
    for number in range(120):  # more than a batch
        time_s = 10 * number + 5
        modified = at(time_s) if keeps_modified else None
        save(folder / f"run_{number:03}.lab", lab(values(number / 100), at(time_s)), modified)
        save(folder / f"run_{number:03}.spc", spc([number / 100], local(time_s, zone)), modified)
    rig = watch(folder, hints={"quantity": "absorbance"})
    for _ in range(2):
        await until(rig, lambda: "119 more are held back" in (problem(rig) or ""))
        assert "pattern" in problem(rig)
        rig.restart()
    await take(rig, 120)
    assert [scan.end for scan in rig.sent] == [at(10 * number + 5) for number in range(120)]
    assert rig.samples == rig.sent


async def test_a_few_copies_with_no_time_take_that_of_their_names(folder):
    for number in range(4):
        save(folder / f"{local(10 * number):%Y%m%d_%H%M%S}.csv", csv(number), at(9 * DAY_S))
    rig = watch(folder, now_s=9 * DAY_S, hints={"quantity": "absorbance"})
    await take(rig, 4)
    assert booked(rig.samples) == [(n, 10 * n - 10, 10 * n) for n in range(4)]


@pytest.mark.parametrize("later_s", [600, 9 * DAY_S])
async def test_a_file_with_a_time_only_in_its_name_is_revised(folder, later_s):
    paths = [folder / f"{local(10 * number):%Y%m%d_%H%M%S}.csv" for number in range(6)]
    for number, path in enumerate(paths):
        save(path, csv(number), at(10 * number + 1))
    rig = watch(folder, now_s=later_s, hints={"quantity": "absorbance"})
    await take(rig, 6)
    save(paths[2], csv(9), at(later_s))
    await take(rig, 7)
    assert booked(rig.sent[6:]) == [(9, 11, 21)]
    assert rig.sent[6].replaces == rig.sent[2].scan_id


async def test_one_file_that_is_written_over_for_days_is_new_each_time(folder):
    rig = watch(folder, now_s=3 * DAY_S, hints={"quantity": "absorbance"})
    for day in range(3):
        save(folder / f"{local(0):%Y%m%d_%H%M%S}.csv", csv(day), at(day * DAY_S))
        await take(rig, day + 1)
    assert [scan.end for scan in rig.samples] == [at(day * DAY_S) for day in range(3)]
