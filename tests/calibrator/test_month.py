"""The schedule, over simulated days."""

import os
from collections import Counter
from datetime import timedelta

import pytest

from tests.calibrator.rig import DAILY_CTS, START, start_rig, time
from tests.support import eventually

DAY = timedelta(days=1)


async def next_due(rig):
    schedule = await eventually(lambda: rig.items("checks/schedule"))
    return min(time(series["due_at"]) for series in schedule)


async def scheduled_checks(rig, until):
    """Jump from each due time to the next, with no sampling between."""
    while True:
        due = await next_due(rig)
        if due >= until:
            return
        await rig.skip((due - rig.clock.now()).total_seconds())
        yield await rig.run_next_check()


@pytest.mark.parametrize("seed", range(int(os.environ.get("FABTIR_TEST_MONTHS", 1))))
async def test_a_healthy_month_fails_at_most_one_percent_of_its_checks(settings, seed):
    async with start_rig(settings, quality="", seed=seed) as rig:
        checks = [check async for check in scheduled_checks(rig, START + 30 * DAY)]
        charts = await rig.items("control-charts", instrument="ftir")
        overdue = await rig.items("checks", verdict="overdue")
    assert Counter(check["kind"] for check in checks) == {
        "cts": 30,
        "zero": 30,
        "span": 30,
        "leak": 5,
        "spectrometer": 5,
    }
    failed = [check["summary"] for check in checks if check["verdict"] != "pass"]
    print(f"seed {seed}: {len(failed)} of {len(checks)} checks did not pass {failed}")
    assert len(failed) <= 0.01 * len(checks)
    assert not overdue
    path_chart = next(chart for chart in charts if chart["figure"] == "path")
    assert not path_chart["drifting"]


async def test_a_control_chart_shows_drift_days_before_the_check_fails(settings):
    quality = DAILY_CTS + "cts.scans = 1\ncharts.baseline_checks = 4\n"
    async with start_rig(settings, quality) as rig:
        await rig.post("instruments/ftir/faults", kind="drift", size=0.008, start=START + 3.5 * DAY)
        warned_at = None
        async for check in scheduled_checks(rig, START + 20 * DAY):
            chart = (await rig.items("control-charts", instrument="ftir"))[0]
            if check["verdict"] == "fail":
                break
            if chart["drifting"] and warned_at is None:
                warned_at = time(check["end"])
            expected_at = time(chart["limit_expected_at"])
    assert time(check["end"]) - warned_at > 3 * DAY
    reaches_the_tolerance_at = START + (3.5 + 0.05 / 0.008) * DAY
    assert abs(expected_at - reaches_the_tolerance_at) < DAY / 2


async def test_an_overdue_check_makes_data_suspect_until_one_passes(settings):
    async with start_rig(settings, DAILY_CTS) as rig:
        (first,) = [check async for check in scheduled_checks(rig, START + DAY)]
        await rig.post("instruments/ftir/pause")
        await rig.skip(27 * 3600)
        (refused,) = await eventually(lambda: rig.items("checks", verdict="inconclusive"))
        assert "is paused" in refused["summary"]
        overdue_from = time(first["end"]) + timedelta(hours=26)
        assert await rig.periods() == [("suspect", overdue_from, None)]

        await rig.post("instruments/ftir/resume")
        doubtful = await rig.total(await rig.sample(), lambda total: total["suspect_s"] > 0)
        assert doubtful["suspect_s"] == doubtful["measured_s"]
        (retried,) = [check async for check in scheduled_checks(rig, rig.clock.now() + DAY / 2)]
        assert await rig.periods() == [("suspect", overdue_from, time(retried["end"]))]
