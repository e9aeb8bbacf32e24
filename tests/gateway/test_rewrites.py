"""Readings whose file was written again, and those whose time was taken."""

from itertools import permutations

from pytest import approx

from fabtir.flow import Flow
from fabtir.runtime.clock import VirtualClock
from tests.gateway.alarms import raised
from tests.gateway.support import SITE, T0, at, ppm_s, result, start_gateway
from tests.gateway.test_health_alarms import beat


def rewritten(earlier, ppm, **fields):
    ids = {"scan_id": f"{earlier.scan_id}x", "replaces": earlier.scan_id}
    return result(earlier.start, gases={"CF4": ppm}, **ids | fields)


async def measured_ppm_s(api, start=0, end=10):
    return ppm_s((await api.emissions(start, end))["total"], "measured_kg")


async def test_the_last_revision_counts_in_any_order_and_with_repeats(api):
    for number, order in enumerate(permutations(range(3))):
        first = result(60 * number)
        second = rewritten(first, 300)
        versions = [first, second, rewritten(second, 200)]
        for index in (*order, *order):
            await api.store(versions[index])
        assert await measured_ppm_s(api, 60 * number, 60 * number + 10) == approx(2000)
    stored = (await api.get("readings", end=at(10), revisions="all"))["items"]
    assert [(each["revision"], each["superseded"]) for each in stored] == [
        (1, True),
        (2, True),
        (3, False),
    ]
    assert stored[-1]["revision_reason"] == "its file was written again"


async def test_a_revision_keeps_the_flow_and_the_pause_of_its_own_time(api):
    counted = result(0)
    paused = result(10, purpose="purge", flags=("paused",))
    today = {"flow": Flow(slm=5), "point": "cvd-out"}
    await api.store(counted, paused, rewritten(counted, 300, **today), rewritten(paused, 300))
    answer = await api.emissions(0, 20, group_by="point")
    assert [(row["point"], ppm_s(row, "measured_kg")) for row in answer["rows"]] == [
        ("roof", approx(3000))
    ]


async def test_a_status_that_is_changed_to_an_error_and_back_changes_the_total(api):
    good = result(0)
    failed = rewritten(good, 100, purpose="purge", flags=("vendor_status",))
    await api.store(good, result(10))
    await api.store(failed)
    assert await measured_ppm_s(api, 0, 20) == approx(1000)
    await api.store(rewritten(failed, 100))
    assert await measured_ppm_s(api, 0, 20) == approx(2000)


async def test_readings_whose_time_was_taken_are_alarmed_and_noted(settings):
    async with start_gateway(settings, SITE, VirtualClock(at(60))) as api:
        late = [result(n, 0.001, purpose="purge", flags=("overlap",)) for n in (3, 6)]
        await api.store(result(0), result(50), *late, *late)
        assert "fault overlap" in await beat(api, 11)
        assert "its clock was set back" in (await raised(api, "fault"))["message"]
        (note,) = [note for note in (await api.emissions(0, 60))["notes"] if "set back" in note]
        assert note.endswith("roof (2).")
        assert "set back" not in str((await api.emissions(10, 60))["notes"])
        assert "fault overlap" not in await beat(api, 400)


async def test_input_that_is_held_back_is_alarmed(settings):
    async with start_gateway(settings, SITE, VirtualClock(T0)) as api:
        assert await beat(api, 11, clock_problem="a.csv is held back") == ["fault clock"]
        assert (await raised(api, "fault"))["message"] == "ftir: a.csv is held back"
        assert await beat(api, 31) == []


async def test_an_instrument_that_works_through_a_backlog_is_not_silent(settings):
    async with start_gateway(settings, SITE, VirtualClock(T0)) as api:
        for unread_mb in (9, 8, 7):
            assert await beat(api, 200, unread_bytes=unread_mb * 10**6) == []
        assert await beat(api, 400, unread_bytes=7 * 10**6) == ["silent readings"]
