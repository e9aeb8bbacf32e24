"""The rules of accounting, each against a figure that can be checked by eye."""

import asyncio
import math
from datetime import UTC, datetime, timedelta

import pytest
from pytest import approx

from fabtir.api.emissions import EmissionsQuery
from fabtir.flow import Flow
from fabtir.messages.events import Calibration, Validity, ValidityPeriod
from fabtir.runtime.clock import VirtualClock
from fabtir_gateway.accounting.ledger import open_ledger
from fabtir_gateway.accounting.totals import emissions_in
from fabtir_gateway.calendar import Calendar
from tests.gateway.support import KG_PER_PPM_S, SITE, at, ppm_s, result, start_gateway
from tests.support import eventually

DAY = 86400


def by(answer, key):
    return {row[key]: row for row in answer["rows"]}


def invalid(revision, start, end, state="invalid"):
    end = None if end is None else at(end)
    period = ValidityPeriod(start=at(start), end=end, state=state, reason="the CTS check failed")
    return Validity(instrument="ftir", revision=revision, periods=[period])


@pytest.fixture
async def gapped(settings):
    """A gateway with four readings over a day, which have been silent for the day since."""
    async with start_gateway(settings, clock=VirtualClock(at(2 * DAY))) as api:
        await api.store(
            result(100, 100, {"CF4": 10}),  # then 100 s at this hour's mean of 20
            result(300, 100, {"CF4": 30}),  # then 6800 s at this day's mean of 40
            result(7200, 100, {"CF4": 80}),  # then the rest of the day at the month's mean of 50
            result(DAY, 100, {"CF4": 80}),
            result(200, 100, {"CF4": 9999}, purpose="purge"),
        )
        yield api


async def test_each_rule_estimates_the_gaps_between_readings(gapped):
    local_mean = (await gapped.emissions(gaps="local_mean"))["total"]
    month_mean = (await gapped.emissions(gaps="month_mean"))["total"]
    none = (await gapped.emissions(gaps="none"))["total"]

    assert ppm_s(local_mean, "measured_kg") == approx(20_000)
    assert ppm_s(local_mean, "estimated_kg") == approx(100 * 20 + 6800 * 40 + (DAY - 7300) * 50)
    assert ppm_s(month_mean, "estimated_kg") == approx((DAY - 400) * 50)
    assert none["estimated_kg"] == 0
    # 400 s say little about a day.
    assert local_mean["sigma_parts_kg"]["estimate"] > 0.5 * local_mean["estimated_kg"]


async def test_time_is_measured_a_gap_or_silent(gapped):
    total = (await gapped.emissions(gaps="local_mean"))["total"]

    assert total["measured_s"] == approx(400)
    assert total["gap_s"] == approx(DAY - 400)
    assert total["silent_s"] == approx(DAY - 100)
    assert total["coverage"] == approx(400 / (2 * DAY - 100))


async def test_nothing_is_estimated_before_the_first_reading_or_after_the_last(gapped):
    before = await gapped.emissions(-DAY, 100)
    after = await gapped.emissions(DAY + 100, 9 * DAY)
    future = await gapped.emissions(5 * DAY, 9 * DAY)

    assert [answer["total"]["mass_kg"] for answer in (before, after, future)] == [0, 0, 0]
    assert after["total"]["coverage"] == 0
    assert any("Readings have stopped" in note for note in after["notes"])


async def test_an_empty_month_takes_the_mean_of_its_neighbours(api):
    await api.store(result(0, 60, {"CF4": 10}), result(70 * DAY, 60, {"CF4": 30}))

    april = (await api.emissions(group_by="month", max_gap_days=70))["rows"][1]

    assert (april["measured_kg"], ppm_s(april)) == (0, approx(30 * DAY * 20))


async def test_the_fab_counts_each_molecule_once_where_it_leaves(api):
    await api.store(
        result(0, 100, {"CF4": 1000, "NF3": 50, "SF6": 40}, "etch-out"),
        result(0, 100, {"CF4": 900, "NF3": 50}, "scrubber-in"),
        result(50, 10, {"CF4": 100, "NF3": 2}, "scrubber-out"),
        result(0, 100, {"CF4": 200, "HFC-23": 5}, "cvd-out"),
        result(0, 100, {"CF4": 7}, "lab-out"),
        result(0, 100, {"CF4": 300, "CHF3": 5}, "roof"),
        result(0, 100, {"CF4": 5000}, "not-in-the-site"),
    )

    fab = await api.emissions(group_by="gas,point", boundary="fab")
    tools = await api.emissions(group_by="tool", gas="CF4")
    points = await api.emissions(group_by="point", gas="CF4")
    stacks = await api.emissions(group_by="stack", gas="CF4")

    counted = {(row["gas"], row["point"]): row["marks"] for row in fab["rows"]}
    assert counted == {
        ("CF4", "roof"): [],
        ("CF4", "lab-out"): [],
        ("CHF3", "roof"): [],
        ("NF3", "scrubber-out"): [],  # the stack's method lacks it
        ("SF6", "etch-out"): ["unabated"],
    }
    assert any("not-in-the-site" in note for note in fab["notes"])
    absent = await api.emissions(gas="NF3", point="roof")
    assert "never been a reading of these gases at: roof" in str(absent["notes"])
    ppm_by_tool = {tool: ppm_s(row) / 100 for tool, row in by(tools, "tool").items()}
    assert ppm_by_tool == approx({"etch": 1000, "cvd": 200, "lab": 7})
    ppm_by_stack = {stack: ppm_s(row) / 100 for stack, row in by(stacks, "stack").items()}
    assert ppm_by_stack == approx({"roof": 300, None: 7})
    assert len(points["rows"]) == 7
    assert ppm_s(points["total"]) == approx(30_700)


async def test_a_tool_counts_until_its_stack_is_first_watched(api):
    await api.store(*(result(day * DAY, DAY, {"CF4": 10}, "cvd-out") for day in range(5)))
    await api.store(result(3 * DAY, DAY, {"CF4": 12}, "roof"))

    rows = (await api.emissions(0, 4 * DAY, group_by="day"))["rows"]

    assert [ppm_s(row) / DAY for row in rows] == approx([10, 10, 10, 12])


async def test_noise_averages_down_and_other_errors_do_not(api):
    gas = {"ppm": 100, "sigma_ppm": 10, "reference_sigma_ppm": 3, "path_sigma_ppm": 2}
    for point in ("roof", "lab-out"):
        await api.store(*(result(36 * i, 36, {"CF4": gas}, point) for i in range(200)))

    total = (await api.emissions())["total"]

    relative = {cause: part / total["mass_kg"] for cause, part in total["sigma_parts_kg"].items()}
    # 400 readings; one reference and one cell; two flow meters.
    assert relative == approx(
        {
            "noise": 0.1 / 20,
            "reference": 0.03,
            "path": 0.02,
            "flow": 0.05 / 2**0.5,
            "background": 0,
            "estimate": 0,
            "model": 0,
        }
    )
    assert total["sigma_kg"] == approx(math.hypot(*total["sigma_parts_kg"].values()))
    assert total["sigma_co2e_kg"] == approx(6630 * total["sigma_kg"])


async def test_the_backgrounds_noise_does_not_average_down_for_a_gas_that_is_absent(api):
    # One background reads 0.3 ppm high in every scan, which is its one standard deviation.
    gas = {"ppm": 0.3, "sigma_ppm": 0.5, "background_sigma_ppm": 0.3}
    await api.store(*(result(20 * i, 10, {"CF4": gas}) for i in range(400)))

    total = (await api.emissions())["total"]
    series = await api.get("series", point="roof", start=at(0), end=at(20))

    assert ppm_s(total["sigma_parts_kg"], "noise") == approx(0.4 * 10 * 400**0.5)
    # The gaps' estimates share it.
    assert ppm_s(total["sigma_parts_kg"], "background") == approx(0.3 * 7990)
    assert total["mass_kg"] < total["sigma_kg"]
    assert series["gases"]["CF4"]["sigma_ppm"] == approx([0.5])


async def test_non_detects_are_chosen_at_query_time(settings):
    def gases(**ppm):
        return {
            gas: {"ppm": value, "sigma_ppm": 1, "detection_limit_ppm": 4}
            for gas, value in ppm.items()
        }

    async with start_gateway(settings, f'[accounting]\nconsumed_gases = ["SF6"]\n{SITE}') as api:
        await api.store(
            result(0, 10, gases(CF4=1, SF6=1, C3F8=1, C4F6=1)),
            result(10, 10, gases(CF4=-3, SF6=1, C3F8=1, C4F6=9)),
        )
        answers = {
            rule: await api.emissions(non_detects=rule)
            for rule in ("as_measured", "zero", "half_limit", "subpart_i")
        }

    m3_per_ppm = 1e-6 * 10 / 60
    found = {}
    for rule, answer in answers.items():
        found[rule] = {row["gas"]: row["volume_m3"] / m3_per_ppm for row in answer["rows"]}
    assert found["as_measured"] == approx({"CF4": -2, "SF6": 2, "C3F8": 2, "C4F6": 10})
    assert found["zero"] == approx({"CF4": 0, "SF6": 0, "C3F8": 0, "C4F6": 9})
    assert found["half_limit"] == approx({"CF4": 4, "SF6": 4, "C3F8": 4, "C4F6": 11})
    assert found["subpart_i"] == approx({"CF4": 4, "SF6": 4, "C3F8": 0, "C4F6": 11})


async def test_gwp_sets_overrides_and_gases_that_have_none(settings):
    site = f'[accounting]\ngwp = {{ "HFC-23" = 10000 }}\n{SITE}'
    async with start_gateway(settings, site) as api:
        await api.store(result(0, 10, {"CF4": 1, "CHF3": 1, "CO2": 1, "HF": 1, "Mystery mix": 1}))
        answers = {name: await api.emissions(gwp_set=name) for name in ("AR4", "AR5", "AR6")}

    assert [by(answer, "gas")["CF4"]["gwp"] for answer in answers.values()] == [7390, 6630, 7380]
    rows = by(answers["AR6"], "gas")
    assert rows["CHF3"]["gwp"] == 10000
    assert rows["CO2"]["gwp"] == 1
    assert rows["HF"]["gwp"] is None
    assert rows["HF"]["co2e_kg"] is None
    assert answers["AR6"]["gases_without_gwp"] == ["HF"]
    assert any("Mystery mix" in note for note in answers["AR6"]["notes"])


async def test_a_gwp_from_outside_the_set_is_counted_and_named(api):
    await api.store(result(0, 10, {"c-C4F8O": 1, "c-C5F8": 1, "CH3F": 1}))

    answers = {name: await api.emissions(gwp_set=name) for name in ("AR4", "AR5", "AR6")}

    rows = [by(answer, "gas") for answer in answers.values()]
    assert [row["c-C5F8"]["gwp"] for row in rows] == [2, 2, 78.1]
    assert [row["CH3F"]["gwp"] for row in rows] == [92, 116, 135]
    assert [bool(row["CH3F"]["gwp_source"]) for row in rows] == [True, False, False]
    assert rows[1]["c-C4F8O"]["co2e_kg"] == approx(13_900 * rows[1]["c-C4F8O"]["mass_kg"])
    assert answers["AR5"]["notes"][-1] == (
        "These GWPs are from outside the AR5 set: "
        "c-C4F8O 13,900 (40 CFR 98 Table A-1 from 2025); c-C5F8 2 (40 CFR 98 Table A-1 from 2025)."
    )
    assert not any("GWP" in note for note in answers["AR6"]["notes"])


async def test_readings_from_before_their_gas_was_listed(settings, monkeypatch):
    async with start_gateway(settings, f"[accounting]\ngwp = {{ SF5CF3 = 9 }}\n{SITE}") as api:
        with monkeypatch.context() as unlisted:
            unlisted.setattr("fabtir_gateway.storage.rows.gas_name", str)
            await api.store(result(0, 10, {"SF5CF3": 1}))
        await api.store(result(10, 10, {"SF5CF3": 1}))
        answer = await api.emissions(gas="SF5CF3")
        readings = await api.get("readings", gas="SF5CF3")

    rows = by(answer, "gas")
    assert {gas: row["gwp"] for gas, row in rows.items()} == {"SF5CF3": 9, "CF3SF5": 9}
    assert any(note.endswith("one gas, to be added: CF3SF5 + SF5CF3.") for note in answer["notes"])
    assert sorted(gas for item in readings["items"] for gas in item["gases"]) == sorted(rows)


async def test_basis_flags_and_marks(api):
    cases = [  # the result's fields, its other gases, and the mass and marks to expect
        ({"flow": Flow(slm=1000, standard_temperature_k=293.15)}, {}, 1 / 1.07322, []),
        ({"flow": Flow(slm=1000, basis="dry")}, {"H2O": 200_000}, 1.25, []),
        ({"basis": "dry"}, {"H2O": 200_000}, 0.8, []),
        ({"basis": "dry"}, {}, 1, ["suspect", "basis_mismatch"]),
        ({"flags": ["residual"], "origin": "simulated"}, {}, 1, ["suspect", "simulated"]),
        ({"flags": ["saturated"]}, {"SF6": {"ppm": 1, "flags": ["saturated"]}}, 1, []),
        (
            {"engine": "vendor"},
            {"CF4": {"ppm": 100, "modelled": True}},
            1,
            ["modelled", "vendor", "no_uncertainty"],
        ),
        ({"flags": ["clipped"]}, {}, 0, []),
        ({"flow": None}, {}, 0, []),
    ]
    for index, (fields, gases, _, _) in enumerate(cases):
        await api.store(result(10 * index, 10, {"CF4": 100} | gases, **fields))

    for index, (_, _, factor, marks) in enumerate(cases):
        total = (await api.emissions(10 * index, 10 * index + 10, gas="CF4", gaps="none"))["total"]
        assert (ppm_s(total), total["marks"]) == (approx(1000 * factor, rel=1e-5), marks)
    estimate = (await api.emissions(70, 80, gas="CF4"))["total"]
    assert "simulated" in estimate["marks"]  # inherited from the readings that it rests on


async def test_days_follow_daylight_saving(settings):
    async with start_gateway(settings, f'timezone = "America/Phoenix"\n{SITE}') as api:
        await api.store(*(result(datetime(2025, 3, day, tzinfo=UTC), DAY) for day in range(8, 12)))
        # The zone may change.
        edit = {"start": at(0).isoformat(), "reason": "the zone was wrong"}
        edit["toml"] = f'timezone = "America/New_York"\n{SITE}'
        await api.http.post("/api/v1/site/versions", json=edit)
        days = (await api.emissions(group_by="day"))["rows"]
        hours = (await api.emissions(group_by="hour"))["rows"]

    assert [ppm_s(row) / 360_000 for row in days] == approx([5, 24, 23, 24, 20])
    assert (days[2]["start"], days[2]["end"]) == ("2025-03-09T05:00:00Z", "2025-03-10T04:00:00Z")
    assert len(hours) == 96


@pytest.mark.parametrize(
    "zone", ["Australia/Lord_Howe", "America/Havana", "America/Santiago", "Asia/Kathmandu"]
)
def test_days_are_made_of_whole_hours_in_awkward_zones(zone):
    calendar = Calendar(zone)
    year = (datetime(2024, 1, 2, tzinfo=UTC), datetime(2025, 1, 1, tzinfo=UTC))
    hours = list(calendar.split("hour", *year))[1:]
    days = list(calendar.split("day", *year))[1:]

    assert all(calendar.floor("hour", end - timedelta(seconds=1)) == start for start, end in hours)
    assert {start for start, _ in days} <= {start for start, _ in hours}


async def test_validity_and_calibration_reach_totals_and_readings(api):
    await api.store(*(result(10 * i) for i in range(10)))
    span = {"instrument": "ftir", "gas": "CF4", "revision": 1}
    never_closed = Calibration(id="old", start=at(50), start_scale=2, end_scale=2, **span)
    following = Calibration(id="new", start=at(80), start_scale=3, end_scale=3, **span)

    await api.publish(invalid(1, 25, 40), never_closed, following)
    total = (await api.emissions(0, 100))["total"]
    readings = (await api.get("readings"))["items"]

    assert ppm_s(total, "measured_kg") == approx(15_000)
    assert (total["invalid_s"], total["coverage"]) == approx((20, 0.8))
    ppm = [reading["gases"]["CF4"]["ppm"] for reading in readings]
    assert ppm == [100, 100, 100, 100, 100, 200, 200, 200, 300, 300]
    voided = [index for index, reading in enumerate(readings) if reading["validity"] == "invalid"]
    assert voided == [2, 3]
    assert readings[2]["validity_reason"] == "the CTS check failed"

    await api.publish(invalid(2, 0, None, "suspect"))
    total = (await api.emissions(0, 100))["total"]
    assert (ppm_s(total, "measured_kg"), total["suspect_s"]) == approx((17_000, 100))


async def test_two_gateways_storing_through_changes_of_validity(api, settings):
    results = [result(50 * i, 50, point=point) for i in range(120) for point in ("roof", "lab-out")]

    async def store(gateway, order):
        for index in range(0, len(order), 12):
            await gateway.store(*order[index : index + 12])

    async def change():
        for revision in range(1, 9):
            await api.publish(invalid(revision, 500 * revision, 500 * revision + 1000))

    async with start_gateway(settings) as second:
        await asyncio.gather(store(api, results), store(second, results[::-1]), change())
        rows = (await second.emissions(group_by="point"))["rows"]

    assert [ppm_s(row, "measured_kg") for row in rows] == approx([500_000, 500_000])


async def test_retention_drops_readings_and_a_later_invalidation_still_counts(api, settings):
    await api.store(*(result(30 * i, 30) for i in range(240)))

    async with start_gateway(settings, f"[accounting]\nkeep_readings_days = 30\n{SITE}"):

        async def dropped():
            return not (await api.get("readings"))["items"]

        await eventually(dropped)
    await api.publish(invalid(1, 600, 1200), result(0, 30, scan_id="replayed"))

    async def letters():
        return (await api.get("dead-letters"))["items"]

    assert ppm_s((await api.emissions())["total"], "measured_kg") == approx(660_000)
    assert "have been dropped" in (await eventually(letters))[0]["cause"]


async def test_dre_with_dilution_error_and_uptime(api):
    errors = {"sigma_ppm": 0, "reference_sigma_ppm": 0, "path_sigma_ppm": 0}
    inlet = {
        "CF4": errors | {"ppm": 1000, "reference_sigma_ppm": 100},
        "C2F6": {"ppm": 0.1, "sigma_ppm": 1},
    }
    outlet = {"CF4": errors | {"ppm": 10, "reference_sigma_ppm": 1}, "C2F6": 1}
    await api.store(*(result(10 * i, 10, inlet, "scrubber-in") for i in range(-5, 10)))
    diluted = Flow(slm=8000)
    at_outlet = [
        result(10 * i, 10, outlet, "scrubber-out", flow=diluted, abatement_up=i < 9)
        for i in range(10)
    ]
    await api.store(*at_outlet)

    (unit,) = (await api.get("abatement", start=at(-DAY), end=at(DAY)))["units"]

    c2f6, cf4 = unit["gases"]
    # 1 − 8 × 10 / 1000. The reference cancels, and two flows, each good to 5 %, are left.
    assert (cf4["dre"], cf4["dilution"]) == approx((0.92, 8))
    assert cf4["sigma_dre"] == approx(0.08 * 0.05 * 2**0.5)
    assert c2f6["dre"] is None
    made = 138.012 * 11100 / (88.005 * 6630)  # the CO2e of a mole of C2F6, in moles of CF4
    assert unit["co2e_dre"] == approx(1 - (80 + 8 * made) / (1000 + 0.1 * made), rel=1e-4)
    assert unit["uptime"] == approx(0.9)


async def test_the_airs_own_gases_are_kept_apart_from_the_pfc_figure(api):
    at_the_roof = {
        "CF4": {"ppm": 0.1, "sigma_ppm": 0.01},
        "CO2": {"ppm": 420, "sigma_ppm": 50},
        "N2O": 0.34,
    }
    await api.store(
        result(0, 100, {"CF4": 1000, "CO2": 0}, "scrubber-in"),
        result(0, 100, {"CF4": 100, "CO2": 50_000}, "scrubber-out"),
        result(0, 100, at_the_roof),
    )

    answer = await api.emissions()
    only_cf4 = await api.emissions(gas="CF4")
    (unit,) = (await api.get("abatement", start=at(0), end=at(100)))["units"]

    total = answer["total"]
    cf4 = only_cf4["total"]
    assert total["fluorinated_co2e_kg"] == approx(10 * KG_PER_PPM_S * 6630, rel=1e-4)
    assert total["sigma_fluorinated_co2e_kg"] == approx(cf4["sigma_co2e_kg"])
    assert total["sigma_fluorinated_co2e_kg"] != approx(total["sigma_co2e_kg"])
    assert total["co2e_kg"] == approx(sum(row["co2e_kg"] for row in answer["rows"]))
    # CF4 weighs twice as much as the others: 2 × 0.1 × 6630 beside 420 + 0.34 × 265.
    assert any("CO2, N2O" in note and "72.2 % of it" in note for note in answer["notes"])
    assert not any("the air" in note for note in only_cf4["notes"])
    assert unit["co2e_dre"] == approx(0.9)


async def test_a_saturated_gas_is_named_and_is_never_a_non_detect(api):
    black = {"ppm": 5000, "sigma_ppm": 1e6, "detection_limit_ppm": 3e6, "flags": ["saturated"]}
    await api.store(
        result(0, 10, {"CF4": black, "SF6": 1}, flags=["saturated"]),
        result(10, 30, {"CF4": 0, "SF6": 1}),
    )

    for rule in ("as_measured", "zero", "half_limit"):
        answer = await api.emissions(non_detects=rule)
        rows = by(answer, "gas")
        assert ppm_s(rows["CF4"]) == approx(50_000, rel=1e-4)
        assert (rows["CF4"]["marks"], rows["SF6"]["marks"]) == (["suspect", "saturated"], [])
    assert any("much greater" in note and note.endswith(": CF4.") for note in answer["notes"])
    assert any("Suspect" in note and note.endswith(": CF4 25 %.") for note in answer["notes"])


async def test_an_unmeasured_gas_among_measured_ones_is_named(api):
    await api.store(result(0))

    answer = await api.emissions(gas=["cf4", "C2F6"])

    assert "Asked for, but never measured here: C2F6." in answer["notes"]


async def test_ranges_as_people_write_them(api):
    await api.store(result(0, 10, {"CF4": 1}))
    day = "2025-03-01T"
    seconds = {
        f"start={day}00:00:00+00:00&end={day}00:00:01+00:00": 1,
        f"start={day}08:00:00.25%2B08:00&end={day}08:00:00.750000000+08:00": 0.5,
        f"start={day}08:00+08:00&end=2025-02-28T19:00:02-05:00": 2,
        f"start={day}00:00:05Z&end={day}00:00:05Z": 0,
        "start=1900-01-01T00:00:00Z&end=3000-01-01T00:00:00Z": 10,
    }
    for query, expected in seconds.items():
        for group_by in ("gas", "hour", "year"):
            response = await api.http.get(f"/api/v1/emissions?{query}&group_by={group_by}")
            assert response.status_code == 200, response.text
            assert ppm_s(response.json()["total"]) == approx(expected, rel=1e-4)
    for query in (
        f"start={day}00:00:05Z&end={day}00:00:04Z",
        f"start=0001-01-01T00:00:00+08:00&end={day}00:00:04Z",
    ):
        assert (await api.http.get(f"/api/v1/emissions?{query}")).status_code == 422


async def test_ragged_ends_read_on_a_second_connection_see_the_same_snapshot(api, monkeypatch):
    monkeypatch.setattr("fabtir_gateway.accounting.gaps._MANY_RAW_SUMS", 1)
    await api.store(result(0, 10), result(20, 200))
    query = EmissionsQuery(start=at(5), end=at(130), gaps="none")

    async with open_ledger(api.gateway, query) as ledger:
        await api.store(result(10, 10))
        answer = await emissions_in(ledger, query)

    assert ppm_s(answer.total.model_dump()) == approx(100 * 115, rel=1e-4)
    assert ppm_s((await api.emissions(5, 130, gaps="none"))["total"]) == approx(100 * 125, rel=1e-4)
