"""Runs over REST, against closed forms and the simulator's recipes."""

from datetime import timedelta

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
    return {
        "id": id_,
        "tool": tool,
        "start": at(start).isoformat(),
        "end": at(end).isoformat(),
    } | fields


async def post(api, *runs, **params):
    return await api.http.post("/api/v1/runs", json={"runs": runs}, params=params)


async def test_storing_is_idempotent_all_or_nothing_and_keeps_what_it_replaces(api):
    first, second = (
        run("a", 0, 60, feed_kg={"PFC-14": 0.1 + 0.2}),
        run("'); DROP TABLE runs; --", 60, 120),
    )
    assert (await post(api, first, second, first)).json()["added"] == 2
    assert (await post(api, first, second)).json() == {
        "added": 0,
        "unchanged": 2,
        "replaced": 0,
        "ignored_columns": [],
    }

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
        assert (refusal.status_code, words in refusal.json()["detail"]) == (status, True), (
            refusal.text
        )
    page = await api.get("runs", limit=1)
    rest = await api.get("runs", cursor=page["next_cursor"])
    assert [each["id"] for each in page["items"] + rest["items"]] == ["a", second["id"]]
    assert page["items"][0]["feed_kg"] == {"CF4": 0.1 + 0.2}

    assert (await post(api, run("a", 0, 50), replace="the log was late")).json()["replaced"] == 1
    withdrawal = {"tool": "etch", "id": second["id"], "reason": "a test wafer"}
    statuses = [
        (await api.http.delete("/api/v1/runs", params=withdrawal)).status_code for _ in range(2)
    ]
    assert statuses == [204, 404]
    assert [each["end"] for each in (await api.get("runs"))["items"]] == ["2025-03-01T00:00:50Z"]
    async with api.gateway.engine.connect() as connection:
        kept = await connection.exec_driver_sql(
            "SELECT retired_reason FROM gateway.runs ORDER BY number"
        )
    assert list(kept.scalars()) == ["the log was late", "a test wafer", None]

    reader = {"Authorization": f"Bearer {(await api.new_key('read'))['key']}"}
    for method, path in (("POST", "runs"), ("POST", "runs/import"), ("DELETE", "runs")):
        assert (
            await api.http.request(method, f"/api/v1/{path}", headers=reader)
        ).status_code == 403


async def test_factors_are_the_mass_ratios_and_need_coverage(api):
    gases = {"CF4": 600, "C2F6": 50, "H2O": 10}
    flow = Flow(slm=1000, relative_uncertainty=0.04)
    await api.store(
        *(result(start, 10, gases, "etch-out", flow=flow) for start in range(0, 300, 10))
    )
    await api.store(result(900, 10, gases, "etch-out", flow=flow))
    feed = {"CF4": 1000 * 100 * KG_PER_PPM_S, "Ar": 1}  # 1000 ppm's worth for 100 s
    times = {"a": 5, "b": 115, "half-seen": 250, "unseen": 500}
    await post(
        api,
        *(
            run(name, start, start + 100, recipe="oxide", feed_kg=feed)
            for name, start in times.items()
        ),
    )
    await post(api, run("elsewhere", 0, 100, tool="lab", feed_kg=feed))

    answer = await api.get("runs/factors", **HOUR, feed_relative_uncertainty=0.03)

    etch, lab = answer["rows"]
    found = {gas["gas"]: gas for gas in etch["gases"]}
    assert (etch["runs"], etch["runs_used"], etch["coverage"]) == (4, 2, approx(1))
    assert found["CF4"]["utilization"] == approx(0.4)
    assert found["CF4"]["sigma_utilization"] == approx(
        0.6 * 0.05
    )  # two runs do not average it down
    assert found["C2F6"]["by_product_factor"] == approx(0.05 * 138.012 / 88.005, rel=1e-4)
    assert (
        found["H2O"]["by_product_factor"]
        is found["Ar"]["utilization"]
        is found["Ar"]["mass_kg"]
        is None
    )
    assert etch["fluorine_balance"] == approx((600 * 4 + 50 * 6) / 4000)
    assert etch["sigma_fluorine_balance"] == approx(0.675 * 0.05)
    assert (lab["runs_used"], lab["fluorine_balance"], lab["gases"][1]["utilization"]) == (
        0,
        None,
        None,
    )
    assert "tools alone: lab" in answer["notes"][1] and "3 of 5 runs" in answer["notes"][2]

    by_run = await api.get(
        "runs/factors", **HOUR, group_by="run", tool="etch", gas="CF4", tail_s=30
    )
    rows = {row["run"]: row["gases"][0] for row in by_run["rows"]}
    assert rows["a"]["mass_kg"] == approx(
        600 * 110 * KG_PER_PPM_S
    )  # the tail stops where the next run starts
    assert rows["b"]["mass_kg"] == approx(600 * 130 * KG_PER_PPM_S)
    assert (rows["unseen"]["measured_kg"], rows["unseen"]["utilization"]) == (0, None)
    assert rows["half-seen"]["estimated_kg"] == approx(600 * 80 * KG_PER_PPM_S)


async def test_totals_by_run_split_readings_and_add_up(api):
    points = ("etch-out", "cvd-out", "roof")
    await api.store(
        *(result(start, 10, {"CF4": 100}, point) for start in range(0, 100, 10) for point in points)
    )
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
    assert (answer["boundary"], answer["total"]["mass_kg"]) == (
        "tool",
        approx(100 * 130 * KG_PER_PPM_S),
    )
    adjoining, whole = (
        await api.emissions(group_by="run", tool="etch"),
        await api.emissions(5, 95, tool="etch"),
    )
    assert adjoining["total"]["sigma_kg"] == approx(whole["total"]["sigma_kg"])
    times = {name: time.isoformat() for name, time in HOUR.items()}
    for mistake in ({"group_by": "run,day"}, {"group_by": "run", "boundary": "fab"}):
        assert (await api.http.get("/api/v1/emissions", params=times | mistake)).status_code == 422


async def test_a_csv_import_names_the_line_of_a_mistake_and_stores_nothing(api):
    good = "run,tool,start,end,CF4 (g),lot\nr1,etch,2025-03-01 08:00,2025-03-01 08:01,0.5,L1\n"
    bad = await api.http.post(
        "/api/v1/runs/import", content=good + "r2,nope,2025-03-01 09:00,2025-03-01 09:01,1,L1\n"
    )
    assert bad.json()["detail"].startswith("line 3: there is no tool 'nope'")
    assert (await api.get("runs"))["items"] == []
    assert (
        await api.http.post("/api/v1/runs/import?encoding=hex", content=good)
    ).status_code == 422

    answers = [(await api.http.post("/api/v1/runs/import", content=good)).json() for _ in range(2)]
    assert [(each["added"], each["unchanged"], each["ignored_columns"]) for each in answers] == [
        (1, 0, ["lot"]),
        (0, 1, ["lot"]),
    ]
    assert (await api.get("runs"))["items"][0][
        "start"
    ] == "2025-03-01T07:00:00Z"  # the site is in Berlin


async def test_the_simulated_etch_recipes_utilization_is_recovered(settings, bus):
    async with pipeline(settings, instrument(["etch"], 1, 0.01)) as (api, site):
        await Station(site, site.instruments[0], VirtualClock(T0), Direct(bus.publish)).run_until(
            at(300)
        )
        await analysed(api)
        runs = [
            each
            for each in Fab.of(site).runs("etch", T0, at(290))
            if each.start > T0 + timedelta(seconds=25)
        ]
        await post(
            api, *(run(each.id, each.start, each.end, feed_kg=each.feed_kg) for each in runs)
        )
        (row,) = (await api.get("runs/factors", **HOUR, tail_s=8))["rows"]

    # The recipe in sccm: 5 s without plasma, then 50 s and 15 s with it.
    found = {gas["gas"]: gas for gas in row["gases"]}
    expected = {
        "CF4": 1 - (5 * 80 + 50 * 56 + 15 * 64) / (70 * 80),
        "CHF3": 1 - (5 * 40 + 50 * 16 + 15 * 20) / (70 * 40),
    }
    print(
        {gas: (found[gas]["utilization"], true) for gas, true in expected.items()},
        row["fluorine_balance"],
    )
    assert {gas: found[gas]["utilization"] for gas in expected} == approx(expected, abs=0.01)
    c2f6 = (50 * 3 + 15 * 5) * 138.012 / (70 * (80 * 88.005 + 40 * 70.014))
    assert found["C2F6"]["by_product_factor"] == approx(c2f6, rel=0.03)
    # This method does not measure HF.
    fluorine = 5 * 440 + 50 * (224 + 48 + 18 + 72 + 28) + 15 * (256 + 60 + 30 + 20 + 32)
    assert row["fluorine_balance"] == approx(fluorine / (70 * 440), abs=0.015)
    assert {"modelled", "simulated"} <= set(row["marks"])
