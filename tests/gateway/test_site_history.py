"""Totals go by the ducting, zone and rules of their time."""

import contextlib
from datetime import UTC, datetime, timedelta

import pytest
from pytest import approx

from fabtir.runtime.clock import VirtualClock
from fabtir.text.zones import zone_of
from fabtir_gateway.calendar import Calendar
from tests.gateway.support import KG_PER_PPM_S, SITE, at, ppm_s, result, start_gateway
from tests.gateway.test_corrections import correct

HOUR = 3600
DAY = 86400
NEW_YEAR = datetime(2026, 1, 1, tzinfo=UTC)
SCRUBBER_ALONE = SITE.replace('id = "scrubber"\nstack = "roof"', 'id = "scrubber"')
NO_ROOF_POINT = SITE.replace('[[point]]\nid = "roof"\nstack = "roof"', "").replace(', "roof"]', "]")
CVD_TO_YARD = (
    SITE.replace('"cvd"\nstack = "roof"', '"cvd"\nstack = "yard"') + '[[stack]]\nid = "yard"'
)
CVD_SCRUBBED = SITE.replace('"cvd"\nstack = "roof"', '"cvd"\nabatement = "scrubber"')


class Clock(VirtualClock):
    """Stands still, wherever it is put."""

    time = at(10 * DAY)

    def now(self):
        return self.time


@contextlib.asynccontextmanager
async def site_at(settings, site=SITE):
    async with start_gateway(settings, site, Clock(Clock.time)) as api:
        yield api


@pytest.fixture
async def fab(settings):
    async with site_at(settings) as api:
        yield api


async def edit(api, toml, *, now=None, start=None, **fields):
    if now is not None:
        api.gateway.clock.time = at(now)
    if start is not None:
        fields |= {"start": at(start).isoformat(), "reason": "it was so since then"}
    response = await api.http.post("/api/v1/site/versions", json={"toml": toml} | fields)
    assert response.status_code == 200, response.text
    return response.json()


def hourly(point, ppm, start_h, end_h, **fields):
    gases = ppm if isinstance(ppm, dict) else {"CF4": ppm}
    return [result(HOUR * hour, HOUR, gases, point, **fields) for hour in range(start_h, end_h)]


async def ppm_h(api, key=None, start_h=0, end_h=240, **query):
    """A total, or its rows by one key, in ppm × hours."""
    answer = await api.emissions(HOUR * start_h, HOUR * end_h, **{"group_by": key or "gas"} | query)
    if key is None:
        return ppm_s(answer["total"]) / HOUR
    return {row[key]: ppm_s(row) / HOUR for row in answer["rows"]}


async def test_new_ducting_leaves_the_past_alone_until_it_is_dated_back(fab):
    await fab.store(*hourly("scrubber-out", 100, 0, 10), *hourly("roof", 100, 0, 10))

    await edit(fab, SCRUBBER_ALONE)
    assert (await fab.emissions())["total"]["mass_kg"] == approx(0.2356, abs=5e-5)

    preview = await edit(fab, SCRUBBER_ALONE, start=6 * HOUR, dry_run=True)
    (effect,) = [each for each in preview["effects"] if each["of"] == "fab"]
    assert (ppm_s(effect, "before_kg"), ppm_s(effect, "after_kg")) == approx(
        (400 * HOUR, 800 * HOUR)
    )
    assert await ppm_h(fab) == approx(1000)

    await edit(fab, SCRUBBER_ALONE, start=6 * HOUR)
    assert await ppm_h(fab, "stack") == approx({"roof": 1000, None: 400})
    assert "2025-03-01 06:00 (version 3)" in str((await fab.emissions())["notes"])
    await edit(fab, SCRUBBER_ALONE, start=9 * HOUR)
    assert await ppm_h(fab) == approx(1100)


async def test_a_dead_stack_analyser_keeps_the_duty_until_its_point_is_removed(fab):
    await fab.store(*hourly("scrubber-out", 100, 0, 10), *hourly("roof", 100, 0, 1))
    before = await fab.emissions(0, DAY, gaps="none")

    await edit(fab, NO_ROOF_POINT, now=DAY)
    after = await fab.emissions(0, DAY, gaps="none")
    fab.gateway.clock.time = at(2 * DAY)
    await fab.store(*hourly("scrubber-out", 100, 24, 26))

    assert after["total"] == before["total"]
    assert after["total"]["mass_kg"] == approx(0.0236, abs=5e-5)
    assert await ppm_h(fab, start_h=24) == approx(200)


async def test_new_ids_that_read_the_same_table_again_do_not_double_it(settings):
    renamed = SITE.replace('"roof"\nstack', '"roof-2"\nstack').replace('"roof"]', '"roof-2"]')
    renamed = renamed.replace('"ftir"', '"ftir-2"')
    relabelled = renamed.replace('"lab"', '"lab-2"').replace('"lab-out"', '"lab-2-out"')
    async with site_at(settings) as api:
        await api.store(*hourly("roof", 100, 0, 10), *hourly("lab-out", {"SF6": 1}, 0, 10))
    async with site_at(settings, relabelled) as api:
        await api.store(*hourly("roof-2", 100, 0, 10, instrument="ftir-2"))
        await api.store(*hourly("lab-2-out", {"SF6": 1}, 0, 10, instrument="ftir-2"))
        answer = await api.emissions(0, DAY, group_by="point", boundary="fab")
        await api.store(*hourly("roof-2", 100, 10, 12, instrument="ftir-2"))

        assert [row["point"] for row in answer["rows"]] == ["lab-out", "roof"]
        assert answer["rows"][1]["mass_kg"] == approx(0.2356, abs=5e-5)
        assert any(note.endswith("earlier start): lab-2-out.") for note in answer["notes"])
        assert await ppm_h(api, gas="CF4") == approx(1200)


async def test_a_total_says_when_new_ids_bring_back_what_was_withdrawn(settings):
    renamed = SITE.replace('"roof"\nstack', '"roof-2"\nstack').replace('"roof"]', '"roof-2"]')
    renamed = renamed.replace('"ftir"', '"ftir-2"')

    async def lacking(api):
        notes = (await api.emissions(0, DAY))["notes"]
        return [note.split(": ")[-1] for note in notes if " lacks correction " in note]

    async with site_at(settings) as api:
        await api.store(*hourly("roof", 100, 0, 10))
        await correct(api, "withdraw", 0, 2 * HOUR)
        await correct(api, "scale", 4 * HOUR, 5 * HOUR, factor=2)
    async with site_at(settings, renamed) as api:
        await api.store(*hourly("roof-2", 100, 0, 10, instrument="ftir-2"))

        # The old point still counts in the time of its scale.
        assert await ppm_h(api, gas="CF4") == approx(1100)
        assert await lacking(api) == ["roof-2 lacks correction 1 (withdraw at roof)."]

        await correct(api, "withdraw", 0, 2 * HOUR, point="roof-2")

        assert await ppm_h(api, gas="CF4") == approx(900)
        assert await lacking(api) == []


async def test_a_tool_that_is_ducted_anew_keeps_its_past_and_so_does_late_data(fab):
    await fab.store(*hourly("cvd-out", 10, 0, 2))
    await edit(fab, CVD_TO_YARD, now=4 * HOUR)
    added = '\n[[tool]]\nid = "new"\nstack = "yard"\n[[point]]\nid = "new-out"\ntool = "new"'
    await edit(fab, CVD_TO_YARD + added, now=7 * HOUR)
    await fab.store(*hourly("cvd-out", 10, 2, 7), *hourly("new-out", 1, 0, 7))

    (row,) = (await fab.emissions(0, 7 * HOUR, tool="cvd"))["rows"]

    assert await ppm_h(fab, "stack") == approx({"roof": 40, "yard": 37})
    assert (ppm_s(row), row["measured_s"]) == approx((70 * HOUR, 7 * HOUR))


async def test_an_edit_that_is_dated_back_leaves_other_edits_at_their_dates(fab):
    await fab.store(*hourly("cvd-out", 10, 0, 10))
    await edit(fab, CVD_TO_YARD, start=8 * HOUR)
    await edit(fab, f"[accounting]\ngwp.CF4 = 7000\n{CVD_TO_YARD}", start=4 * HOUR)

    answer = await fab.emissions(0, 10 * HOUR)
    early, late = [
        (await fab.emissions(*hours))["rows"][0] for hours in ((0, HOUR), (5 * HOUR, DAY))
    ]

    assert await ppm_h(fab, "stack") == approx({"roof": 80, "yard": 20})
    (row,) = answer["rows"]
    assert row["co2e_kg"] == approx(10 * HOUR * KG_PER_PPM_S * (4 * 6630 + 6 * 7000))
    assert (row["measured_s"], row["coverage"]) == approx((10 * HOUR, 1))
    assert row["sigma_parts_kg"]["flow"] == approx(0.05 * row["mass_kg"])
    assert (early["gwp"], row["gwp"], late["gwp"]) == (6630, None, 7000)
    assert "CF4 (6,630 and 7,000)" in str(answer["notes"])


async def test_a_filed_year_keeps_its_zone(fab):
    fab.gateway.clock.time = NEW_YEAR + timedelta(days=9)
    noon = NEW_YEAR - timedelta(hours=12)
    await fab.store(
        *(result(noon + timedelta(hours=hour), HOUR, {"CF4": 500}) for hour in range(24))
    )

    await edit(fab, f'timezone = "Asia/Taipei"\n{SITE}')
    year = await fab.get("emissions", period="2025")
    rows = (await fab.emissions(group_by="year"))["rows"]

    assert year["total"]["mass_kg"] == approx(1.413, abs=5e-4)
    assert year["timezone"] == "UTC"
    assert [row["end"] for row in rows] == ["2026-01-01T00:00:00Z", "2026-12-31T16:00:00Z"]


@pytest.mark.parametrize(
    ("old", "new", "new_year_h"),
    [
        ("UTC", "Asia/Taipei", -4),  # the change skips midnight, and so is the turn of the year
        ("Asia/Taipei", "UTC", -8),  # it repeats midnight, and the year turns only once
        ("UTC", "America/Phoenix", 7),
    ],
)
def test_two_zones_that_meet_near_new_year_make_one_turn_of_the_year(old, new, new_year_h):
    calendar = Calendar(zone_of(new, [(old, NEW_YEAR - timedelta(hours=4))]))
    hours = [NEW_YEAR + timedelta(hours=hour) for hour in range(-40, 40)]
    turn = NEW_YEAR + timedelta(hours=new_year_h)

    for unit in ("month", "year"):
        assert list(calendar.split(unit, hours[0], hours[-1])) == [
            (hours[0], turn),
            (turn, hours[-1]),
        ]
    for time in hours:
        assert calendar.floor("day", time) <= time < calendar.next("day", time)
        assert (calendar.floor("year", time) == turn) == (time >= turn)
        assert time.astimezone(calendar.zone).astimezone(UTC) == time


async def test_dre_and_runs_go_by_the_tools_that_a_unit_had(settings):
    def without_inlet(site):
        inlet = '[[point]]\nid = "scrubber-in"\nabatement = "scrubber"\nside = "inlet"'
        return site.replace(inlet, "").replace('"scrubber-in", ', "")

    async with site_at(settings, without_inlet(SITE)) as api:
        await api.store(*hourly("etch-out", 100, 0, 4), *hourly("cvd-out", 300, 0, 4))
        await api.store(*hourly("scrubber-out", 10, 0, 2), *hourly("scrubber-out", 40, 2, 4))
        rules = "[accounting]\ngwp.CF4 = 7000\n"
        await edit(api, rules + without_inlet(CVD_SCRUBBED), start=2 * HOUR)
        run = {"id": "a", "tool": "cvd", "recipe": "clean", "feed_kg": {"CF4": 1}}
        run |= {"start": at(HOUR).isoformat(), "end": at(3 * HOUR).isoformat()}
        (await api.http.post("/api/v1/runs", json={"runs": [run]})).raise_for_status()
        (unit,) = (await api.get("abatement", start=at(0), end=at(DAY)))["units"]
        (factors,) = (await api.get("runs/factors", start=at(0), end=at(2 * HOUR)))["rows"]

    (cf4,) = unit["gases"]
    assert ppm_s(cf4, "inlet_kg") == approx(1000 * HOUR)
    assert (cf4["dre"], unit["co2e_dre"], cf4["dilution"]) == approx((0.9, 0.9, 4 / 6))
    assert unit["inlet_points"] == ["cvd-out", "etch-out"]
    assert factors["gases"][0]["co2e_kg"] == approx(300 * HOUR * KG_PER_PPM_S * (6630 + 7000))


async def test_a_stated_share_outlasts_the_point_that_it_is_of(fab):
    await fab.store(*hourly("scrubber-out", 40, 0, 4))
    shared = SITE.replace('id = "etch"\n', 'id = "etch"\noutlet_share = 0.75\n')
    await edit(fab, shared, start=0)
    outlet = '[[point]]\nid = "scrubber-out"\nabatement = "scrubber"\nside = "outlet"'
    await edit(fab, shared.replace(outlet, "").replace('"scrubber-out", ', ""), start=2 * HOUR)

    assert await ppm_h(fab, "tool", boundary="fab") == approx({"etch": 120, None: 40})


async def test_tools_after_abatement_add_up_to_the_fab(fab):
    at_tools = {"CF4": 900, "HF": 5}
    await fab.store(*hourly("etch-out", at_tools, 0, 4), *hourly("scrubber-out", 40, 0, 4))
    await fab.store(*hourly("cvd-out", 50, 0, 4), *hourly("roof", 100, 0, 4))
    await fab.store(*hourly("lab-out", 7, 0, 4))
    after = {"boundary": "fab", "gas": "CF4"}

    own_outlet = await ppm_h(fab, "tool", **after)
    await edit(fab, CVD_SCRUBBED, start=0)
    unshared = await fab.emissions(0, DAY, group_by="tool", boundary="fab")
    shares = CVD_SCRUBBED.replace('id = "etch"\n', 'id = "etch"\noutlet_share = 0.75\n')
    await edit(fab, shares.replace('id = "cvd"\n', 'id = "cvd"\nstack_share = 0.2\n'), start=HOUR)
    shared = await ppm_h(fab, "tool", **after)

    assert own_outlet == approx({"etch": 160, "cvd": 200, "lab": 28, None: 40})
    assert [row["tool"] for row in unshared["rows"]] == [None, "lab"]
    assert any(note.endswith("stack_share): cvd, etch.") for note in unshared["notes"])
    assert shared == approx({"etch": 90, "cvd": 60, "lab": 28, None: 250})
    assert await ppm_h(fab, tool="etch", **after) == approx(90)
    assert unshared["stage"] == "after_abatement"
    assert (await fab.emissions(group_by="tool"))["stage"] == "before_abatement"
