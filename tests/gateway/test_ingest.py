"""Results in through NATS, totals out over REST."""

import json
from datetime import UTC, datetime, timedelta

import pytest
from websockets.asyncio.client import connect

from fabtir.flow import Flow
from fabtir_gateway.storage import dead_letters
from tests.gateway.support import ADMIN_KEY, at, result, start_gateway
from tests.support import eventually


async def test_ppm_becomes_the_kilograms_of_a_separate_calculation(api):
    # 500 ppm of 1000 L/min for an hour is 30 L of CF4. At 0 °C and 1 atm a mole fills 22.414 L
    # (CODATA), so that is 1.33845 mol, and at 88.004 g/mol 117.789 g. AR5 gives CF4 a GWP of 6630:
    # 780.94 kg CO2e.
    await api.publish(*(result(60 * minute, 60, {"CF4": 500}) for minute in range(60)))

    answer = await api.emissions(group_by="gas")

    (row,) = answer["rows"]
    assert (row["gas"], row["gwp"], answer["gwp_set"]) == ("CF4", 6630, "AR5")
    assert row["mass_kg"] == row["measured_kg"] == pytest.approx(0.117789, rel=2e-5)
    assert row["estimated_kg"] == 0
    assert row["co2e_kg"] == pytest.approx(780.94, rel=2e-5)
    assert row["volume_m3"] == pytest.approx(0.030)


async def test_the_printed_example_of_40_cfr_1065_650(api):
    # (c)(3)(ii): 144.0 µg/mol in 57.692 mol/s for 1200 s is 9.9692 g.
    # As CO, 28.010 g/mol, that is 5.1410 ppm.
    flow = Flow(slm=57.692 * 60 * 24.055, standard_temperature_k=293.15)
    await api.store(result(0, 1200, {"CO": 144.0 / 28.010}, flow=flow))

    assert (await api.emissions())["total"]["mass_kg"] == pytest.approx(9.9692e-3, rel=2e-5)


async def test_every_message_twice_changes_no_total(api):
    results = [result(7 * index, 7, {"CF4": 100 + index, "SF6": 3}) for index in range(40)]
    await api.publish(*results)
    once = await api.emissions()

    for each in results:  # with no id, so that NATS lets the repeats through to the database
        await api.gateway.bus.jetstream.publish(each.subject, each.encode())
    await eventually(api.caught_up)

    assert (await api.gateway.bus.jetstream.stream_info("RESULTS")).state.last_seq == 80
    twice = await api.emissions()
    assert [row["mass_kg"] for row in twice["rows"]] == [row["mass_kg"] for row in once["rows"]]
    assert len((await api.get("readings"))["items"]) == 40


async def test_bad_results_become_dead_letters_and_hold_up_nothing(api, monkeypatch):
    await api.gateway.bus.jetstream.publish("fabtir.result.ftir.routine", b"not a result")
    await api.publish(
        result(datetime.now(UTC) + timedelta(days=400)),
        result(datetime(1970, 1, 2, tzinfo=UTC)),
        result(50, gases={"CHF3": 1, "HFC-23": 2}),
        result(0, source="scan_001.spe", gases={"CF4": 100, "SF6": 1e-300}),
    )

    async def letters():
        found = (await api.get("dead-letters"))["items"]
        return found if len(found) == 4 else None

    causes = {letter["cause"]: letter for letter in await eventually(letters)}
    for expected in ("not a valid Result", "in the future", "before 1990", "stand for one gas"):
        assert any(expected in cause for cause in causes)
    garbage = next(letter for cause, letter in causes.items() if "not a valid" in cause)
    payload_path = f"/api/v1/dead-letters/{garbage['id']}/payload"
    assert (await api.http.get(payload_path)).content == b"not a result"

    monkeypatch.setattr(dead_letters, "MAX_PAYLOADS_BYTES", 100)
    async with api.gateway.engine.begin() as connection:
        await dead_letters.drop_old_payloads(connection)
    assert "dropped" in (await api.http.get(payload_path)).json()["detail"]

    (reading,) = (await api.get("readings"))["items"]
    assert reading["source"] == "scan_001.spe"
    assert reading["method_version"] == "v1"
    assert reading["archived"] is False


def live(api, **options):
    """A connection to the live readings of CF4 at the roof."""
    url = f"ws{api.url.removeprefix('http')}/api/v1/live?point=roof&gas=CF4"
    return connect(url, proxy=None, open_timeout=120, **options)


async def test_two_gateways_share_the_storing_and_both_stream_everything(api, settings):
    await api.store(result(-10, gases={"CF4": 7, "SF6": 1}))
    async with start_gateway(settings) as second:
        headers = {"Authorization": f"Bearer {ADMIN_KEY}"}
        async with live(api, additional_headers=headers) as script, live(second) as browser:
            await browser.send(json.dumps({"key": ADMIN_KEY}))
            for socket in (script, browser):
                latest = json.loads(await socket.recv())
                assert (latest["type"], list(latest["reading"]["gases"])) == ("latest", ["CF4"])
                assert json.loads(await socket.recv())["type"] == "ready"

            at_the_roof = [result(10 * i, gases={"CF4": i}) for i in range(20)]
            await api.publish(result(0, point="lab-out"), *at_the_roof)

            for socket in (script, browser):
                received = [json.loads(await socket.recv())["reading"] for _ in range(20)]
                assert [reading["gases"]["CF4"]["ppm"] for reading in received] == list(range(20))
        assert (await second.emissions(0, at(200), point="roof"))["total"]["measured_s"] == 200
