"""Properties of totals on a real database, against a sum that shares nothing with their SQL."""

from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pytest
from hypothesis import HealthCheck, Phase, given
from hypothesis import settings as tuned
from hypothesis import strategies as st
from sqlalchemy import text

from fabtir.api.emissions import EmissionsQuery
from fabtir.messages.events import Calibration, Validity, ValidityPeriod
from fabtir_gateway import jobs, service
from fabtir_gateway.accounting.totals import emissions
from fabtir_gateway.storage import ingest, overlay, retention, rollups
from fabtir_gateway.storage.rows import to_row
from tests.gateway.support import ALL_TIME, FLOW, KG_PER_PPM_S, SITE, result

# Midnight at the turn of a month in St John's. Two hours later its clocks go back, from 2.5 to
# 3.5 hours behind UTC.
TURN = datetime(2020, 11, 1, 2, 30, tzinfo=UTC)
ADDITIVE = ("mass_kg", "measured_kg", "estimated_kg", "co2e_kg", "volume_m3", "measured_s", "gap_s")
TABLES = (
    "readings",
    "feeds",
    "horizons",
    "condensed",
    "validity",
    "validity_revisions",
    "calibrations",
    "minutes",
    "hours",
    "days",
    "months",
)

few = tuned(
    max_examples=12,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
    phases=[Phase.generate],
)
# Clustered, so that readings overlap and straddle minutes, hours, days and months.
times = st.builds(
    lambda hours, ms: TURN + timedelta(hours=hours, milliseconds=ms),
    st.sampled_from([0, 0, 1, 2, 25, -30, 24 * 70]),
    st.integers(-200_000, 200_000),
)
ranges = st.lists(times, min_size=2, max_size=2, unique=True).map(sorted)
rules = st.fixed_dictionaries(
    {
        "gaps": st.sampled_from(["local_mean", "local_mean", "month_mean", "none"]),
        "non_detects": st.sampled_from(["as_measured", "zero", "half_limit"]),
    }
)


@st.composite
def results(draw):
    drawn = []
    for index in range(draw(st.integers(6, 16))):
        start = draw(times)
        seconds = draw(st.sampled_from([0.7, 20, 60, 130, 4000]))
        ppm = draw(st.integers(-5, 900))
        instrument = draw(st.sampled_from(["ftir", "ftir", "spare"]))
        flow = draw(st.sampled_from([FLOW, FLOW, FLOW, None]))
        cf4 = {"ppm": ppm, "sigma_ppm": 3, "background_sigma_ppm": 1, "detection_limit_ppm": 200}
        fields = {"scan_id": f"scan-{index}", "instrument": instrument, "flow": flow}
        drawn.append(result(start, seconds, {"CF4": cf4}, **fields))
    return drawn


@pytest.fixture
async def gateway(settings):
    """The storage alone, with no jobs running."""
    settings.site.write_text(f'timezone = "America/St_Johns"\n{SITE}')
    async with service.open_gateway(settings) as opened:
        await service.prepare(opened)
        yield opened


async def load(gateway, *batches):
    """Empty the database, and store these batches of results."""
    async with gateway.engine.begin() as connection:
        for table in TABLES:
            await connection.execute(text(f"DELETE FROM gateway.{table}"))
    for batch in batches:
        assert not any(await jobs.store_batch(gateway, batch))


async def apply(gateway, store, event):
    """Store a validity or a calibration, and bring the rollups in line with it."""
    async with gateway.engine.begin() as connection:
        await store(connection, event)
    while await rollups.rebuild_stale_hour(gateway.engine, gateway.calendar):
        pass


async def total(gateway, start=ALL_TIME[0], end=ALL_TIME[1], **rule):
    answer = await emissions(gateway, EmissionsQuery(start=start, end=end, **rule))
    return answer.total.model_dump(include={*ADDITIVE, "sigma_kg"})


def close(expected):
    return pytest.approx(expected, rel=1e-8, abs=1e-11)


def raw_kg(readings, start, end, invalid=(), correct=lambda reading, ppm: ppm):
    """Sweep through time, giving each instant to the reading that began first."""
    ppm_s = 0.0
    taken_until = start
    for each in sorted(readings, key=lambda r: (r.start, r.end, r.instrument, r.scan_id)):
        seconds = (min(each.end, end) - max(each.start, taken_until)).total_seconds()
        taken_until = max(taken_until, each.end)
        touches_invalid = any(each.start < high and each.end > low for low, high in invalid)
        void = each.instrument == "ftir" and touches_invalid
        if seconds > 0 and each.flow and not void:
            ppm_s += correct(each, each.gases["CF4"].ppm) * seconds
    return ppm_s * KG_PER_PPM_S


def invalidation(revision, *periods):
    listed = [
        ValidityPeriod(start=start, end=end, state="invalid", reason="a test")
        for start, end in periods
    ]
    return Validity(instrument="ftir", revision=revision, periods=listed)


@few
@given(results(), st.lists(times, min_size=1, max_size=3), rules)
async def test_adjoining_ranges_add_up(gateway, readings, cuts, rule):
    await load(gateway, readings)
    whole = await total(gateway, **rule)

    parts = [
        await total(gateway, *part, **rule)
        for part in pairwise([ALL_TIME[0], *sorted(cuts), ALL_TIME[1]])
    ]
    query = EmissionsQuery(start=ALL_TIME[0], end=ALL_TIME[1], **rule)
    grouped = [
        await emissions(gateway, query.model_copy(update={"group_by": [unit]}))
        for unit in ("day", "month")
    ]

    for name in ADDITIVE:
        assert sum(part[name] for part in parts) == close(whole[name])
        for answer in grouped:
            assert sum(getattr(row, name) for row in answer.rows) == close(whole[name])


@few
@given(results(), st.randoms(use_true_random=False), ranges)
async def test_order_repeats_and_late_arrival_change_nothing(gateway, readings, random, wanted):
    await load(gateway, readings)
    expected = [await total(gateway), await total(gateway, *wanted)]

    shuffled = readings + random.sample(readings, 4)
    random.shuffle(shuffled)
    await load(gateway, shuffled[:3])
    await total(gateway)  # seals the days, so that the rest come late
    for index in range(3, len(shuffled), 2):
        await jobs.store_batch(gateway, shuffled[index : index + 2])

    assert await total(gateway) == close(expected[0])
    assert await total(gateway, *wanted) == close(expected[1])
    assert expected[1]["measured_kg"] == close(raw_kg(readings, *wanted))


@few
@given(results(), ranges, ranges, ranges, ranges)
async def test_rollups_equal_the_raw_sum_after_any_correction(
    gateway, readings, first, second, span, wanted
):
    async def check(**corrections):
        for bounds in (ALL_TIME, wanted):
            expected_kg = raw_kg(readings, *bounds, **corrections)
            assert (await total(gateway, *bounds))["measured_kg"] == close(expected_kg)

    def calibrated(reading, ppm):
        middle = reading.start + (reading.end - reading.start) / 2
        share = (middle - span[0]) / (span[1] - span[0])
        # A span calibration belongs to the method version that read the cylinder.
        applies = (reading.instrument, reading.method_version) == ("ftir", "v1") and 0 <= share < 1
        return (1.1 + 0.2 * share) * ppm + 4 * share if applies else ppm

    await load(gateway, readings[:-2])
    await apply(gateway, overlay.store_validity, invalidation(1, first))
    await jobs.store_batch(gateway, readings[-2:])
    await check(invalid=[first])

    await apply(gateway, overlay.store_validity, invalidation(3, second))
    out_of_date = invalidation(2, ALL_TIME)
    await apply(gateway, overlay.store_validity, out_of_date)
    known = {"id": "span", "instrument": "ftir", "gas": "CF4", "start": span[0], "start_scale": 1.1}
    await apply(gateway, overlay.store_calibration, Calibration(revision=1, end_scale=1.1, **known))
    closed = Calibration(revision=2, end=span[1], end_scale=1.3, end_offset_ppm=4, **known)
    await apply(gateway, overlay.store_calibration, closed)
    await check(invalid=[second], correct=calibrated)

    again = {"gases": result(0, gases={"CF4": 77}).gases, "method_version": "v2"}
    readings[::2] = [reading.model_copy(update=again) for reading in readings[::2]]
    now = gateway.clock.now()
    rows = [to_row(reading, gateway.site.accounting, now) for reading in readings[::2]]
    for expected in (True, False):  # repeating the work revises nothing more
        async with gateway.engine.begin() as connection:
            revised = await ingest.revise(connection, gateway.calendar, rows, "a new method")
        assert revised == [expected] * len(rows)
    await check(invalid=[second], correct=calibrated)


@few
@given(results(), ranges, times, rules)
async def test_dropping_readings_leaves_totals_whole_and_open_to_correction(
    gateway, readings, period, before, rule
):
    await load(gateway, readings)
    all_valid = await total(gateway, **rule)
    await apply(gateway, overlay.store_validity, invalidation(1, period))
    partly_valid = await total(gateway, **rule)

    await retention.drop_readings(gateway.engine, gateway.calendar, before + timedelta(hours=3))
    assert await total(gateway, **rule) == close(partly_valid)
    await apply(gateway, overlay.store_validity, invalidation(2))
    assert await total(gateway, **rule) == close(all_valid)
    await apply(gateway, overlay.store_validity, invalidation(3, period))
    assert await total(gateway, **rule) == close(partly_valid)
