"""Runs over REST, against closed forms and the simulator's recipes."""

import pytest
from pytest import approx

from fabtir.flow import Flow
from fabtir.runtime.clock import VirtualClock
from fabtir_acquirer.outbox import Direct
from fabtir_acquirer.simulator import Fab
from fabtir_acquirer.station import Station
from tests.gateway.support import KG_PER_PPM_S, T0, at, result
from tests.gateway.test_simulated import analysed, instrument, pipeline

HOUR = {"start": T0, "end": at(3600)}


def run(id_, start, end, tool="etch", **fields):
    times = {"start": at(start).isoformat(), "end": at(end).isoformat()}
    return {"id": id_, "tool": tool, **times, **fields}


async def post(api, *runs, **params):
    return await api.http.post("/api/v1/runs", json={"runs": runs}, params=params)


FIRST = run("a", 0, 60, feed_kg={"PFC-14": 0.1 + 0.2})
SECOND = run("'); DROP TABLE runs; --", 60, 120)


async def test_storing_is_idempotent_and_all_or_nothing(api):
    assert (await post(api, FIRST, SECOND, FIRST)).json()["added"] == 2
    again = (await post(api, FIRST, SECOND)).json()
    assert again == {"added": 0, "unchanged": 2, "replaced": 0, "ignored_columns": []}

    fine = run("fine", 600, 660)
    for mistake, status, words in (
        (run("a", 0, 50), 409, "runs.1: run 'a' of etch is stored with another end and feed_kg"),
        (run("b", 30, 40), 409, "overlaps the stored run 'a'"),
        (run("b", 610, 700), 422, "runs.1: run 'b' overlaps run 'fine' at runs.0"),
        (run("fine", 700, 710), 422, "another start and end at runs.0"),
        (run("b", 0, 9, tool="ecth"), 422, "runs.1: there is no tool 'ecth'"),
        (run("b", 900, 800), 422, "must be after start"),
        (run("b", 800, 900, feed_kg={"stuff": 1}), 422, "unknown gas 'stuff'"),
    ):
        refusal = await post(api, fine, mistake)
        assert refusal.status_code == status, refusal.text
        assert words in refusal.json()["detail"]
    page = await api.get("runs", limit=1)
    rest = await api.get("runs", cursor=page["next_cursor"])
    assert [each["id"] for each in page["items"] + rest["items"]] == ["a", SECOND["id"]]
    assert page["items"][0]["feed_kg"] == {"CF4": 0.1 + 0.2}


async def test_runs_that_are_replaced_or_withdrawn_are_kept(api):
    await post(api, FIRST, SECOND)

    replacement = await post(api, run("a", 0, 50), replace="the log was late")
    withdrawal = {"tool": "etch", "id": SECOND["id"], "reason": "a test wafer"}
    once = await api.http.delete("/api/v1/runs", params=withdrawal)
    twice = await api.http.delete("/api/v1/runs", params=withdrawal)

    assert replacement.json()["replaced"] == 1
    assert (once.status_code, twice.status_code) == (204, 404)
    assert [each["end"] for each in (await api.get("runs"))["items"]] == ["2025-03-01T00:00:50Z"]
    async with api.gateway.engine.connect() as connection:
        kept = await connection.exec_driver_sql(
            "SELECT retired_reason FROM gateway.runs ORDER BY number"
        )
    assert list(kept.scalars()) == ["the log was late", "a test wafer", None]


async def test_a_key_to_read_cannot_change_runs(api):
    key = (await api.new_key("read"))["key"]
    reader = {"Authorization": f"Bearer {key}"}

    for method, path in (("POST", "runs"), ("POST", "runs/import"), ("DELETE", "runs")):
        response = await api.http.request(method, f"/api/v1/{path}", headers=reader)
        assert response.status_code == 403


@pytest.fixture
async def etched(api):
    """A gateway with five runs: two watched, one half watched, and two unwatched."""
    gases = {"CF4": 600, "C2F6": 50, "H2O": 10}
    flow = Flow(slm=1000, relative_uncertainty=0.04)
    watched = [result(start, 10, gases, "etch-out", flow=flow) for start in range(0, 300, 10)]
    await api.store(*watched)
    await api.store(result(900, 10, gases, "etch-out", flow=flow))

    feed = {"CF4": 1000 * 100 * KG_PER_PPM_S, "Ar": 1}  # 1000 ppm's worth for 100 s
    for name, start in {"a": 5, "b": 115, "half-seen": 250, "unseen": 500}.items():
        await post(api, run(name, start, start + 100, recipe="oxide", feed_kg=feed))
    await post(api, run("elsewhere", 0, 100, tool="lab", feed_kg=feed))
    return api


async def test_factors_are_the_mass_ratios(etched):
    answer = await etched.get("runs/factors", **HOUR, feed_relative_uncertainty=0.03)

    etch, _ = answer["rows"]
    found = {gas["gas"]: gas for gas in etch["gases"]}
    assert found["CF4"]["utilization"] == approx(0.4)
    # The errors of the flow and the feed are 5 % together. Two runs do not average them down.
    assert found["CF4"]["sigma_utilization"] == approx(0.6 * 0.05)
    assert found["C2F6"]["by_product_factor"] == approx(0.05 * 138.012 / 88.005, rel=1e-4)
    assert found["H2O"]["by_product_factor"] is None
    assert found["Ar"]["utilization"] is None
    assert found["Ar"]["mass_kg"] is None
    assert etch["fluorine_balance"] == approx((600 * 4 + 50 * 6) / 4000)
    assert etch["sigma_fluorine_balance"] == approx(0.675 * 0.05)


async def test_factors_need_coverage(etched):
    answer = await etched.get("runs/factors", **HOUR)

    etch, lab = answer["rows"]
    assert (etch["runs"], etch["runs_used"], etch["coverage"]) == (4, 2, approx(1))
    assert lab["runs_used"] == 0
    assert lab["fluorine_balance"] is None
    assert lab["gases"][1]["utilization"] is None
    assert "tools alone: lab" in answer["notes"][1]
    assert "3 of 5 runs" in answer["notes"][2]


async def test_factors_by_run_take_a_tail_and_estimate_what_was_unwatched(etched):
    answer = await etched.get(
        "runs/factors", **HOUR, group_by="run", tool="etch", gas="CF4", tail_s=30
    )

    rows = {row["run"]: row["gases"][0] for row in answer["rows"]}
    # The tail stops where the next run starts.
    assert rows["a"]["mass_kg"] == approx(600 * 110 * KG_PER_PPM_S)
    assert rows["b"]["mass_kg"] == approx(600 * 130 * KG_PER_PPM_S)
    assert (rows["unseen"]["measured_kg"], rows["unseen"]["utilization"]) == (0, None)
    assert rows["half-seen"]["estimated_kg"] == approx(600 * 80 * KG_PER_PPM_S)


async def test_totals_by_run_split_readings_and_add_up(api):
    for point in ("etch-out", "cvd-out", "roof"):
        await api.store(*(result(start, 10, {"CF4": 100}, point) for start in range(0, 100, 10)))
    assert (await api.emissions(group_by="run"))["rows"] == []
    await post(api, run("a", 5, 25), run("b", 25, 95), run("a", 0, 40, tool="cvd"))

    answer = await api.emissions(group_by="run,gas")

    seconds = {
        (row["tool"], row["run"], row["gas"]): row["mass_kg"] / 100 / KG_PER_PPM_S
        for row in answer["rows"]
    }
    assert seconds == approx(
        {("cvd", "a", "CF4"): 40, ("etch", "a", "CF4"): 20, ("etch", "b", "CF4"): 70}
    )
    assert answer["boundary"] == "tool"
    assert answer["total"]["mass_kg"] == approx(100 * 130 * KG_PER_PPM_S)

    adjoining = await api.emissions(group_by="run", tool="etch")
    whole = await api.emissions(5, 95, tool="etch")
    assert adjoining["total"]["sigma_kg"] == approx(whole["total"]["sigma_kg"])
    times = {name: time.isoformat() for name, time in HOUR.items()}
    for mistake in ({"group_by": "run,day"}, {"group_by": "run", "boundary": "fab"}):
        assert (await api.http.get("/api/v1/emissions", params=times | mistake)).status_code == 422


async def test_a_csv_import_names_the_line_of_a_mistake_and_stores_nothing(api):
    good = "run,tool,start,end,CF4 (g),lot\nr1,etch,2025-03-01 08:00,2025-03-01 08:01,0.5,L1\n"
    mistake = "r2,nope,2025-03-01 09:00,2025-03-01 09:01,1,L1\n"
    bad = await api.http.post("/api/v1/runs/import", content=good + mistake)
    assert bad.json()["detail"].startswith("line 3: there is no tool 'nope'")
    assert (await api.get("runs"))["items"] == []
    no_code_page = await api.http.post("/api/v1/runs/import?encoding=hex", content=good)
    assert no_code_page.status_code == 422

    once = (await api.http.post("/api/v1/runs/import", content=good)).json()
    twice = (await api.http.post("/api/v1/runs/import", content=good)).json()
    assert (once["added"], once["unchanged"], once["ignored_columns"]) == (1, 0, ["lot"])
    assert (twice["added"], twice["unchanged"], twice["ignored_columns"]) == (0, 1, ["lot"])
    (stored,) = (await api.get("runs"))["items"]
    assert stored["start"] == "2025-03-01T07:00:00Z"  # the site is in Berlin


async def test_the_simulated_etch_recipes_utilization_is_recovered(settings, bus):
    async with pipeline(settings, instrument(["etch"], 1, 0.01)) as (api, site):
        station = Station(site, site.instruments[0], VirtualClock(T0), Direct(bus.publish))
        await station.run_until(at(300))
        await analysed(api)
        runs = [
            run(each.id, each.start, each.end, feed_kg=each.feed_kg)
            for each in Fab.of(site).runs("etch", T0, at(290))
            if each.start > at(25)
        ]
        await post(api, *runs)
        (row,) = (await api.get("runs/factors", **HOUR, tail_s=8))["rows"]

    # The recipe in sccm: 5 s without plasma, then 50 s and 15 s with it.
    found = {gas["gas"]: gas for gas in row["gases"]}
    expected = {
        "CF4": 1 - (5 * 80 + 50 * 56 + 15 * 64) / (70 * 80),
        "CHF3": 1 - (5 * 40 + 50 * 16 + 15 * 20) / (70 * 40),
    }
    utilization = {gas: found[gas]["utilization"] for gas in expected}
    print(f"utilization {utilization}, true {expected}, balance {row['fluorine_balance']}")
    assert utilization == approx(expected, abs=0.01)
    c2f6 = (50 * 3 + 15 * 5) * 138.012 / (70 * (80 * 88.005 + 40 * 70.014))
    assert found["C2F6"]["by_product_factor"] == approx(c2f6, rel=0.03)
    # This method does not measure HF.
    fluorine = 5 * 440 + 50 * (224 + 48 + 18 + 72 + 28) + 15 * (256 + 60 + 30 + 20 + 32)
    assert row["fluorine_balance"] == approx(fluorine / (70 * 440), abs=0.015)
    assert {"modelled", "simulated"} <= set(row["marks"])
