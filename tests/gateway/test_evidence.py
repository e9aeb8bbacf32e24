"""Outages that are filled from upstream, and stacks that disagree with it, against closed forms."""

import random
from itertools import pairwise

import pytest
from pytest import approx
from sqlalchemy import text

from fabtir.api.abatement import AbatementQuery
from fabtir.api.emissions import EmissionsQuery
from fabtir.runtime.clock import VirtualClock
from fabtir_gateway import jobs, service
from fabtir_gateway.accounting.abatement import performance
from fabtir_gateway.accounting.totals import emissions
from tests.gateway.support import ALL_TIME, KG_PER_PPM_S, SITE, at, result
from tests.gateway.test_corrections import correct

HOUR = 3600
TABLES = ("readings", "feeds", "minutes", "hours", "days", "months")
INLET, OUTLET, CVD, STACK = "scrubber-in", "scrubber-out", "cvd-out", "roof"


class Fab:
    """The storage alone. Times are in hours, and masses in ppm × hours of the one flow."""

    def __init__(self, gateway):
        self.gateway = gateway

    async def load(self, *streams):
        async with self.gateway.engine.begin() as connection:
            for table in TABLES:
                await connection.execute(text(f"DELETE FROM gateway.{table}"))
        readings = [reading for stream in streams for reading in stream]
        assert not any(await jobs.store_batch(self.gateway, readings))

    async def ask(self, start=None, end=None, **query):
        start = ALL_TIME[0] if start is None else at(start * HOUR)
        end = ALL_TIME[1] if end is None else at(end * HOUR)
        return await emissions(self.gateway, EmissionsQuery(start=start, end=end, **query))

    async def mass(self, *times, **query):
        return ppm_h((await self.ask(*times, **query)).total.mass_kg)


def ppm_h(kg):
    return kg / KG_PER_PPM_S / HOUR


def near(expected):
    return approx(expected, rel=1e-4, abs=1e-6)


def steady(point, start, end, ppm, **fields):
    return [result(start * HOUR, (end - start) * HOUR, {"CF4": ppm}, point, **fields)]


def disagreeing(answer):
    return [note for note in answer.notes if note.startswith("POINTS DISAGREE")]


@pytest.fixture
async def fab(settings):
    settings.site.write_text(SITE)
    async with service.open_gateway(settings, VirtualClock(at(2000 * HOUR))) as gateway:
        await service.prepare(gateway)
        yield Fab(gateway)


async def test_a_failure_that_only_the_outlet_saw(fab):
    outlet = steady(OUTLET, 0, 2, 10) + steady(OUTLET, 2, 8, 1000) + steady(OUTLET, 8, 10, 10)
    before, after = steady(STACK, 0, 2, 10), steady(STACK, 8, 10, 10)
    invalid = steady(STACK, 2, 8, 5, flags=["clipped"])

    for stack in (before + after, before + invalid + after, before, before + invalid, after):
        await fab.load(outlet, stack)
        answer = await fab.ask(0, 10)

        total = answer.total
        out_h = 6 if stack[0] in before and stack[-1] in after else 8
        assert ppm_h(total.mass_kg) == near(6040)
        assert ppm_h(total.measured_kg) == near(10 * (10 - out_h))
        assert (total.upstream_s, total.unaccounted_s) == (out_h * HOUR, 0)
        assert total.coverage == approx(1 - out_h / 10)
        # A tenth of the estimate, and a twentieth for the flow.
        assert total.sigma_kg / total.mass_kg == approx((0.1**2 + 0.05**2) ** 0.5, rel=0.02)
        assert answer.notes[0].endswith(f"kept measuring, at: roof ({out_h} h).")

    hours = await fab.ask(group_by=["hour"])
    assert [ppm_h(row.mass_kg) for row in hours.rows] == near([10] * 2 + [1000] * 6 + [10] * 2)
    assert await fab.mass(point=[STACK]) == near(6040)
    assert await fab.mass(gaps="none") == near(20)


async def test_what_no_point_upstream_explains_is_kept(fab):
    """The tool on the same stack has no readings. For an hour, the outlet is out as well."""
    outlet = steady(OUTLET, 0, 2, 10) + steady(OUTLET, 2, 4, 1000) + steady(OUTLET, 5, 8, 10)
    await fab.load(outlet, steady(STACK, 0, 2, 50), steady(STACK, 6, 8, 50))

    answer = await fab.ask(0, 8, group_by=["hour"])

    assert [ppm_h(row.mass_kg) for row in answer.rows] == near([50, 50, 1040, 1040, 50, 50, 50, 50])
    assert [row.upstream_s for row in answer.rows[2:6]] == [HOUR, HOUR, 0, HOUR]
    assert not disagreeing(answer)


async def test_a_source_that_dies_with_the_stack_keeps_its_rate(fab):
    await fab.load(steady(OUTLET, 0, 6, 10), steady(CVD, 0, 2, 40), steady(STACK, 0, 2, 50))

    total = (await fab.ask(2, 6)).total

    assert ppm_h(total.mass_kg) == near(4 * 50)
    assert ppm_h(total.sigma_kg) > 4 * 40


async def test_an_outlet_takes_its_units_transmission_unless_the_unit_is_down(fab):
    up, down = {"abatement_up": True}, {"abatement_up": False}
    inlet = steady(INLET, 0, 1, 1000, **down) + steady(INLET, 1, 3, 1000, **up)
    inlet += steady(INLET, 3, 5.5, 3000, **up) + steady(INLET, 5.5, 6, 3000, **down)
    inlet += steady(INLET, 6, 7, 1000, **up)
    outlet = steady(OUTLET, 0, 1, 1000) + steady(OUTLET, 1, 3, 50) + steady(OUTLET, 6, 7, 50)
    stack = steady(STACK, 0, 1, 1000) + steady(STACK, 1, 3, 50)
    in_outage = 2.5 * 3000 * 0.05 + 0.5 * 3000

    for downstream in (outlet, outlet + stack, stack):
        await fab.load(inlet, downstream)
        total = (await fab.ask(3, 6)).total
        assert ppm_h(total.estimated_kg) == near(in_outage)
        assert 0.3 < total.sigma_kg / total.mass_kg < 0.35

    # The DRE takes nothing from the inlet, or it would only find what it had assumed.
    await fab.load(inlet, outlet)
    query = AbatementQuery(start=at(0), end=at(7 * HOUR))
    (unit,) = (await performance(fab.gateway, query)).units
    assert ppm_h(unit.gases[0].outlet_kg) == near(1150 / 4 * 7)


async def test_a_long_outage_takes_what_upstream_measured_and_no_mean(fab):
    outlet = steady(OUTLET, 0, 2, 10) + steady(OUTLET, 20, 30, 500)

    for stack_ppm, missing_h in ((10, 0), (50, 10)):
        stack = steady(STACK, 0, 2, stack_ppm) + steady(STACK, 400, 401, stack_ppm)
        await fab.load(outlet, stack)
        total = (await fab.ask(2, 400)).total

        assert ppm_h(total.mass_kg) == near(5000)
        assert total.unaccounted_s / HOUR == approx(398 - 10 + missing_h)


async def test_a_shared_instruments_turns_are_no_outage(fab):
    """Each point has two minutes in ten. The stack misses its turns for 38 minutes of one hour."""
    turns = [number / 6 for number in range(18)]
    failing = [1.1 < turn < 1.6 for turn in turns]
    outlet, stack = [], []
    for turn, is_failing in zip(turns, failing, strict=True):
        outlet += steady(OUTLET, turn + 1 / 30, turn + 2 / 30, 1000 if is_failing else 10)
        stack += [] if is_failing else steady(STACK, turn, turn + 1 / 30, 10)
    await fab.load(outlet, stack)

    answer = await fab.ask(0, 3)

    assert answer.total.upstream_s == approx(38 * 60)
    assert await fab.mass(62 / 60, 100 / 60) == near(
        await fab.mass(62 / 60, 100 / 60, point=[OUTLET])
    )
    assert ppm_h(answer.total.mass_kg) == approx(500 + 25, abs=2 * ppm_h(answer.total.sigma_kg))


async def test_an_outage_is_found_among_weeks_of_routine_gaps(fab):
    """The stack is checked for 20 minutes a day. On the ninth it is also out for half an hour."""
    stack, outlet = [], []
    for midnight in range(0, 240, 24):
        resumes = midnight + (1.5 if midnight == 192 else 1)
        stack += steady(STACK, midnight, midnight + 2 / 3, 10)
        stack += steady(STACK, resumes, midnight + 24, 10)
        outlet += steady(OUTLET, midnight + 0.5, midnight + 2, 10)
    await fab.load(outlet, stack)

    days = (await fab.ask(144, 240, group_by=["day"])).rows

    assert [row.upstream_s for row in days] == approx([0, 0, 50 * 60, 0])


async def test_a_withdrawn_time_is_an_outage_and_an_idle_source_gives_nothing(api):
    stack = steady(STACK, 0, 2, 50) + steady(STACK, 2, 6, 9999) + steady(STACK, 6, 7, 50)
    outlet = steady(OUTLET, 0, 2, 10) + steady(OUTLET, 2, 7, 300)
    await api.store(*stack, *outlet, *steady(CVD, 0, 2, 40))

    await correct(api, "withdraw", 2 * HOUR, 6 * HOUR, point=STACK)
    held = await api.emissions(2 * HOUR, 6 * HOUR)
    await correct(api, "idle", 3 * HOUR, 6 * HOUR, point=CVD)
    idle = await api.emissions(2 * HOUR, 6 * HOUR)

    assert ppm_h(held["total"]["estimated_kg"]) == near(4 * 300 + 4 * 40)
    assert ppm_h(idle["total"]["estimated_kg"]) == near(4 * 300 + 40)


@pytest.mark.parametrize(("ppm", "is_doubted"), [(300, True), (0.001, False)])
async def test_idle_time_is_doubted_if_gas_was_measured_upstream(api, ppm, is_doubted):
    outlet = steady(OUTLET, 0, 2, 10) + steady(OUTLET, 2, 6, ppm) + steady(OUTLET, 6, 7, 10)
    await api.store(*steady(STACK, 0, 2, 10), *steady(STACK, 6, 7, 10), *outlet)

    effect = await correct(api, "idle", HOUR, 6 * HOUR, point=STACK)
    answer = await api.emissions(0, 7 * HOUR)

    assert ppm_h(answer["total"]["mass_kg"]) == near(30)
    named = f"CF4 at roof ({4 * ppm * HOUR * KG_PER_PPM_S:.3g} kg upstream)."
    for first in (effect["notes"][0], answer["notes"][0]):
        assert first.startswith("IDLE TIME IN DOUBT") == is_doubted
        assert first.endswith(named) == is_doubted


async def test_a_total_names_the_corrections_upstream_that_its_estimate_rests_on(api):
    await api.store(*steady(STACK, 0, 2, 10), *steady(STACK, 6, 7, 10), *steady(OUTLET, 0, 7, 10))

    await correct(api, "scale", HOUR, 6 * HOUR, point=OUTLET, factor=2)
    with_outage = await api.emissions(0, 7 * HOUR)
    without = await api.emissions(0, 2 * HOUR)

    assert f"scale at {OUTLET}" in " ".join(with_outage["notes"])
    assert f"scale at {OUTLET}" not in " ".join(without["notes"])


async def test_non_detects_upstream_count_by_the_rule(fab):
    def faint(ppm, limit_ppm):
        return {"ppm": ppm, "sigma_ppm": 1, "detection_limit_ppm": limit_ppm}

    outlet = steady(OUTLET, 0, 2, faint(1, 4)) + steady(OUTLET, 2, 3, faint(3, 4))
    await fab.load(outlet, steady(STACK, 0, 2, faint(1, 40)))

    masses = [
        await fab.mass(2, 3, non_detects=rule) for rule in ("as_measured", "zero", "half_limit")
    ]

    assert masses == near([3, 0, 20])


async def test_a_stack_is_compared_with_what_feeds_it(fab):
    async def notes(stack_ppm, *upstream):
        await fab.load(*upstream, steady(STACK, 0, 4, stack_ppm))
        return disagreeing(await fab.ask())

    outlet, cvd = steady(OUTLET, 0, 4, 60), steady(CVD, 0, 4, 40)
    (lower,) = await notes(50, outlet, cvd)
    (higher,) = await notes(200, outlet, cvd)

    kg = 4 * HOUR * KG_PER_PPM_S
    assert "reads less" in lower
    assert lower.endswith(f"CF4 at roof in 2025-03 ({50 * kg:.3g} kg against {100 * kg:.3g} kg).")
    assert "sources that the site file does not list" in higher
    assert not await notes(112, outlet, cvd)  # three flows, each good to 5 %
    assert not await notes(200, outlet)
    assert not await notes(100, outlet, steady(CVD, 0, 1, 40))
    assert not await notes({"ppm": 0, "detection_limit_ppm": 150}, outlet, cvd)


@pytest.mark.parametrize("seed", range(4))
async def test_adjoining_ranges_add_up_through_random_outages(fab, seed):
    draw = random.Random(seed)
    streams = []
    for point in (INLET, OUTLET, CVD, STACK):
        # Around the end of March, and again after a long gap.
        hour = draw.uniform(734, 738)
        for number in range(9):
            length = draw.choice([0.02, 0.4, 1.7])
            gas = {"ppm": draw.uniform(-5, 900), "sigma_ppm": 3, "detection_limit_ppm": 200}
            fields = {"abatement_up": draw.random() < 0.7}
            fields["flags"] = draw.choice([[], [], [], ["clipped"]])
            streams.append(steady(point, hour, hour + length, gas, **fields))
            hour += length + (400 if number == 6 else draw.choice([0, 0.1, 0.6, 3]))
    await fab.load(*streams)
    rule = {
        "gaps": ["local_mean", "month_mean"][seed % 2],
        "non_detects": draw.choice(["as_measured", "zero", "half_limit"]),
    }
    cuts = [draw.uniform(736, 752), draw.uniform(736, 752), draw.uniform(1145, 1160)]

    whole = (await fab.ask(**rule)).total
    parts = [(await fab.ask(*part, **rule)).total for part in pairwise([None, *sorted(cuts), None])]
    days = (await fab.ask(group_by=["day"], **rule)).rows

    assert whole.upstream_s > 0
    for name in ("mass_kg", "measured_kg", "estimated_kg"):
        for totals in (parts, days):
            found = sum(getattr(total, name) for total in totals)
            assert found == approx(getattr(whole, name), rel=1e-8)
