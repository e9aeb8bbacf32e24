"""The times that a table's rows are booked at, and those that are held back."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from fabtir.runtime.clock import VirtualClock
from fabtir.timing.order import LocalClock
from tests.acquirer.rig import START, Rig, having, instrument, write_site
from tests.acquirer.vendor_files import save

TO_THE_MINUTE = "%Y-%m-%d %H:%M"


def at(seconds):
    return START + timedelta(seconds=seconds)


def table(rows, zone="UTC", form="%Y-%m-%d %H:%M:%S"):
    """Each row is a time and a concentration."""
    lines = (f"{time.astimezone(ZoneInfo(zone)):{form}},{ppm}\n" for time, ppm in rows)
    return "Time,CF4 (ppm)\n" + "".join(lines)


def follow(folder, now, timezone="UTC", **options):
    driver = {"kind": "results", "path": "table.csv"} | options
    return Rig(write_site(folder, instrument(driver), timezone=timezone), VirtualClock(now))


def booked(results):
    return [(result.gases["CF4"].ppm, result.start, result.end) for result in results]


async def test_a_growing_table_without_seconds_shares_each_minute(tmp_path):
    rows = [(at(10 * number), 100 * (number % 6 == 0)) for number in range(30)]
    rig = follow(tmp_path, at(11))
    for count in range(2, 31):
        save(tmp_path / "table.csv", table(rows[:count], form=TO_THE_MINUTE), rig.clock.now())
        await rig.run(10)
        if count % 7 == 0:
            rig.restart()
    await rig.run(30)
    assert booked(rig.sent) == [(ppm, time, time + timedelta(seconds=10)) for time, ppm in rows]


@pytest.mark.parametrize("step_s", [60, 3600])
@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
async def test_the_hour_that_comes_twice_keeps_all_its_rows(tmp_path, step_s, order):
    step = timedelta(seconds=step_s)
    first = datetime(2025, 11, 2, 3, tzinfo=UTC)
    rows = [(first + number * step, 0) for number in range(6 * 3600 // step_s)]
    save(tmp_path / "table.csv", table(rows[::order], "America/Chicago"))
    rig = follow(tmp_path, START, "America/Chicago")
    await rig.run(5)
    assert booked(rig.samples) == [(0, time - step, time) for time, _ in rows]
    assert len({result.scan_id for result in rig.sent}) == len(rows)


@pytest.mark.parametrize("count", [540, 7000], ids=["short", "read in steps"])
async def test_a_wrong_zone_is_named_and_costs_nothing(tmp_path, count):
    rows = [(at(60 * number), number) for number in range(count)]
    now = at(60 * count - 58)
    save(tmp_path / "table.csv", table(rows, "Asia/Taipei"), now)
    rig = follow(tmp_path, now)
    assert not await rig.run(5)
    assert "seems to be at UTC+08:00" in rig.station.heartbeat().clock_problem
    rig.site = rig.site.model_copy(update={"timezone": "Asia/Taipei"})
    rig.restart()
    await rig.run(5)
    assert [(result.gases["CF4"].ppm, result.end) for result in rig.samples] == [
        (ppm, time) for time, ppm in rows
    ]
    assert rig.station.heartbeat().clock_problem is None


async def test_time_that_the_first_release_kept_for_refused_rows_is_free(tmp_path):
    rig = follow(tmp_path, at(0))
    start_us, end_us = (round(1e6 * at(seconds).timestamp()) for seconds in (-600, 8 * 3600))
    await rig.outbox.put((), {"timeline": b'{"spans":[[%d,%d]]}' % (start_us, end_us)})
    await rig.run(1000)
    save(tmp_path / "table.csv", table([(at(900), 5)]))
    await rig.run(5)
    assert len(rig.samples) == 1


async def test_rows_after_a_clock_step_are_flagged_and_revise_nothing(tmp_path):
    before = [(at(10 * number), 1) for number in range(100)]
    after = [(at(10 * number), 2) for number in range(70, 120)]
    save(tmp_path / "table.csv", table(before + after))
    rig = follow(tmp_path, at(9000))
    await rig.run(5)
    assert [result.flags for result in having(rig.sent, "purge")] == [("overlap",)] * 30
    assert len(rig.samples) == 120
    save(tmp_path / "table.csv", table([(at(0), 30), *before[1:], *after]))
    (revision,) = await rig.run(5)
    assert (revision.replaces, revision.end) == (rig.sent[0].scan_id, at(0))


async def test_a_zone_in_the_heading_keeps_the_hour_that_comes_twice(tmp_path):
    step = timedelta(minutes=1)
    times = [datetime(2025, 10, 25, 23, 30, tzinfo=UTC) + number * step for number in range(180)]
    text = table([(time, 0) for time in times], "Europe/Berlin")
    save(tmp_path / "table.csv", text.replace("Time", "Time (Europe/Berlin)"))
    rig = follow(tmp_path, START)
    await rig.run(5)
    assert booked(rig.samples) == [(0, time - step, time) for time in times]
    assert len({result.scan_id for result in rig.sent}) == len(times)


async def test_a_table_that_drops_its_oldest_rows_revises_none_of_their_minute(tmp_path):
    rows = [(at(10 * number), 100 * (number % 6 == 0)) for number in range(36)]
    rig = follow(tmp_path, at(171))
    for count in range(18, 37):
        kept = rows[count - 18 : count]
        save(tmp_path / "table.csv", table(kept, form=TO_THE_MINUTE), rig.clock.now())
        await rig.run(10)
    await rig.run(30)
    assert booked(rig.sent) == [(ppm, time, time + timedelta(seconds=10)) for time, ppm in rows]


@pytest.mark.parametrize("heading", ["Valve", "Valve position", "Measuring point", "採樣點"])
async def test_sample_lines_under_other_headings_are_not_mixed(tmp_path, heading):
    rows = [f"{at(10 * number):%F %T},{number % 2},5\n" for number in range(6)]
    save(tmp_path / "table.csv", f"Time,{heading},CF4 (ppm)\n" + "".join(rows))
    rig = follow(tmp_path, at(3600))
    await rig.run(5)
    assert ["several sample lines" in letter.cause for letter in rig.sent] == [True]


def test_hourly_rows_of_several_lines_keep_to_their_pass_of_the_autumn_hour():
    first = datetime(2025, 11, 2, 3, tzinfo=UTC)
    times = [first + timedelta(hours=hour) for hour in range(6) for _line in range(3)]
    clock = LocalClock("America/Chicago")
    stated = [time.astimezone(ZoneInfo("America/Chicago")) for time in times]
    assert [clock.in_utc(time.replace(tzinfo=None, fold=0)) for time in stated] == times


async def test_rows_that_move_up_in_their_minute_are_not_counted_twice(tmp_path):
    rows = [(at(10 * number), 900 * (number % 6 == 5)) for number in range(18)]
    save(tmp_path / "table.csv", table(rows, form=TO_THE_MINUTE))
    rig = follow(tmp_path, at(3600))
    await rig.run(120)
    del rows[6]  # an idle row
    rows[9] = (rows[9][0], 50)
    save(tmp_path / "table.csv", table(rows, form=TO_THE_MINUTE))
    await rig.run(120)
    replaced = {result.replaces for result in rig.sent}
    current = [result for result in rig.samples if result.scan_id not in replaced]
    assert sum(result.gases["CF4"].ppm for result in current) == 3 * 900 + 50
