"""Alarms on readings: delay, hysteresis, late data, restarts and a second gateway."""

import re

import nats.js.errors
import pytest
from sqlalchemy import text

from fabtir.errors import InputError
from fabtir.flow import Flow
from fabtir.messages.events import AuditEntry
from fabtir.runtime.clock import VirtualClock
from fabtir.site import load_site
from tests.gateway.alarms import active, judged, raised
from tests.gateway.support import KG_PER_PPM_S, SITE, at, result, start_gateway
from tests.support import eventually

LIMITS = f"""
[[alarms.concentration]]
gas = "cf4"
above_ppm = 100
points = ["roof"]
delay_s = 3
clear_delay_s = 2

[[alarms.mass_rate]]
gas = "CF4"
above_kg_per_h = {500 * KG_PER_PPM_S * 3600}
delay_s = 0
severity = "critical"
"""


def series(start, values, point="roof", **fields):
    """A reading of CF4 each second."""
    return [result(start + i, 1, {"CF4": ppm}, point, **fields) for i, ppm in enumerate(values)]


async def test_a_limit_has_delay_and_hysteresis(settings):
    async with start_gateway(settings, SITE + LIMITS, VirtualClock(at(100))) as api:
        assert await judged(api, *series(0, [150, 150, 50, 150, 150, 95, 150, 50])) == []

        (alarm,) = await judged(api, *series(8, [150, 160, 170]))
        assert (alarm["kind"], alarm["subject"]) == ("concentration", "roof")
        assert (alarm["gas"], alarm["value"]) == ("CF4", 170)
        assert alarm["since"] == "2025-03-01T00:00:08Z"
        trace = await api.get(f"scans/ftir/{alarm['scan_id']}")
        assert trace["revisions"][0]["gases"]["CF4"]["ppm"] == 170

        assert await judged(api, *series(11, [95, 95, 95, 95, 50, 95, 50])) == [alarm]
        assert await judged(api, *series(18, [50])) == []
        assert (await api.get(f"alarms/{alarm['id']}"))["cleared_at"]


async def test_a_mass_rate_is_concentration_times_flow(settings):
    async with start_gateway(settings, SITE + LIMITS, VirtualClock(at(100))) as api:
        unusable = [result(1, 1, {"CF4": 9000}, "lab-out", flow=None)]
        unusable += series(2, [9000], "lab-out", flags=("no_convergence",))
        assert await judged(api, *series(0, [490], "lab-out"), *unusable) == []
        (alarm,) = await judged(api, *series(3, [300], "lab-out", flow=Flow(slm=2000)))

    assert (alarm["kind"], alarm["severity"], alarm["unit"]) == ("mass_rate", "critical", "kg/h")
    assert alarm["value"] == pytest.approx(600 * KG_PER_PPM_S * 3600, rel=1e-4)


async def test_old_data_neither_raises_nor_clears(settings):
    async with start_gateway(settings, SITE + LIMITS, VirtualClock(at(1000))) as api:
        assert await judged(api, *series(0, [400] * 10)) == []  # too old
        # A spool drains, and the excursion is over when it is heard of.
        assert await judged(api, *series(800, [400] * 10 + [1] * 5)) == []
        assert await judged(api, *series(750, [400] * 10)) == []  # recent, but not the newest
        (alarm,) = await judged(api, *series(900, [400] * 3))
        assert await judged(api, *series(100, [1] * 10), *series(880, [1] * 10)) == [alarm]
        assert len((await api.get("alarms"))["items"]) == 1


async def test_an_alarm_and_its_acknowledgement_survive_a_restart(settings, bus):
    clock = VirtualClock(at(100))
    async with start_gateway(settings, SITE + LIMITS, clock) as api:
        (alarm,) = await judged(api, *series(0, [1, 1, 1, 400, 400, 400]))
        path = f"/api/v1/alarms/{alarm['id']}/acknowledge"
        key = await api.new_key("read")
        reader = {"Authorization": f"Bearer {key['key']}"}
        assert (await api.http.post(path, headers=reader)).status_code == 403
        acknowledged = (await api.http.post(path, json={"note": "<b>on it</b>"})).json()
        assert acknowledged["acknowledged_by"] == "admin"
        assert acknowledged["note"] == "<b>on it</b>"
        assert acknowledged["cleared_at"] is None
        assert (await api.http.post(path)).json() == acknowledged
        assert (await api.http.post("/api/v1/alarms/99/acknowledge")).status_code == 404

        async def audited():
            try:
                last = await bus.jetstream.get_last_msg("EVENTS", "fabtir.event.audit.site")
            except (nats.js.errors.NotFoundError, TimeoutError):
                return False
            return "on it" in AuditEntry.decode(last.data).detail

        await eventually(audited)

    async with start_gateway(settings, SITE + LIMITS, clock) as api:
        assert await judged(api, *series(6, [400])) == [acknowledged]
        assert (await api.get("alarms", start=at(500), end=at(600)))["items"] == [acknowledged]
        assert (await api.get("alarms", end=at(50)))["items"] == []

    async with start_gateway(settings, SITE, clock) as api:  # the rule is gone
        assert await judged(api) == []


async def test_a_second_gateway_takes_over_and_raises_nothing_twice(settings):
    clock = VirtualClock(at(100))
    async with start_gateway(settings, SITE + LIMITS, clock) as first:
        await judged(first)
        async with start_gateway(settings, None, clock) as second:
            (alarm,) = await judged(second, *series(0, [400] * 3))
            async with second.gateway.engine.begin() as connection:
                # As a killed gateway leaves it: held, and soon to run out.
                await connection.execute(
                    text("UPDATE gateway.leases SET holder = 'dead', until_at = now() + '1 s'")
                )
            await second.store(*series(3, [400] * 3), *series(0, [900], "lab-out"))
            await raised(second, "mass_rate")
            assert [each["id"] for each in await active(first)] == [alarm["id"] + 1, alarm["id"]]


async def test_a_unit_that_reports_itself_down_raises_one_alarm(settings):
    async with start_gateway(settings, SITE, VirtualClock(at(100))) as api:
        two_seconds_thrice = []
        for point in ("etch-out", "scrubber-in", "scrubber-out"):
            two_seconds_thrice += series(0, [0] * 2, point, abatement_up=False)
        assert await judged(api, *two_seconds_thrice) == []
        (alarm,) = await judged(api, *series(2, [0], "scrubber-in", abatement_up=False))

    assert (alarm["kind"], alarm["subject"]) == ("abatement_down", "scrubber")


def through_the_scrubber(start, inlet_ppm, dre, lag_s):
    """Readings of an inlet, and of an outlet that trails it and is diluted tenfold.

    The unit's status says that all is well.
    """
    delayed_ppm = ([0] * lag_s + inlet_ppm)[: len(inlet_ppm)]
    outlet_ppm = [ppm * (1 - dre) / 10 for ppm in delayed_ppm]
    noise_ppm = (0.3, -0.2, 0.4)
    results = []
    for point, values, flow in (
        ("scrubber-in", inlet_ppm, Flow(slm=50)),
        ("scrubber-out", outlet_ppm, Flow(slm=500)),
    ):
        for second, ppm in enumerate(values):
            gases = {"CF4": {"ppm": ppm + noise_ppm[second % 3], "sigma_ppm": 0.2}}
            results.append(result(start + second, 1, gases, point, flow=flow, abatement_up=True))
    return results


async def test_dre_ignores_idle_tools_and_recipe_edges_and_holds_until_it_is_seen_to_be_well(
    settings,
):
    # A burst of unreacted gas, then the plasma.
    run = [0] * 12 + [12_000] * 5 + [400] * 35 + [0] * 12
    site = SITE + "[alarms]\nmax_age_s = 1000\ndre = [{ clear_delay_s = 5 }]"
    async with start_gateway(settings, site, VirtualClock(at(500))) as api:
        sound = through_the_scrubber(0, run, dre=0.9, lag_s=8)
        # In parts, as an alarm that came and went in one would not show.
        for second in range(0, len(run), 16):
            part = [each for each in sound if at(second) <= each.start < at(second + 16)]
            assert await judged(api, *part) == []

        (alarm,) = await judged(api, *through_the_scrubber(64, run, dre=0.3, lag_s=2))
        assert (alarm["kind"], alarm["subject"], alarm["gas"]) == ("dre", "scrubber", "CF4")
        assert alarm["value"] == pytest.approx(0.3, abs=0.01)
        assert alarm["since"] == "2025-03-01T00:01:18Z"

        assert await judged(api, *through_the_scrubber(128, [0] * 64, dre=0.9, lag_s=2)) == [alarm]
        assert await judged(api, *through_the_scrubber(192, run, dre=0.62, lag_s=2)) == [alarm]
        assert await judged(api, *through_the_scrubber(256, run, dre=0.9, lag_s=2)) == []


async def test_dre_alarms_when_a_failure_saturates_the_outlet(settings):
    black = {"ppm": 900, "sigma_ppm": 1e6, "detection_limit_ppm": 30, "flags": ["saturated"]}
    inlet = [result(i, 1, {"CF4": 10_000}, "scrubber-in", flow=Flow(slm=50)) for i in range(100)]
    outlet = [result(i, 1, {"CF4": black}, "scrubber-out", flow=Flow(slm=500)) for i in range(100)]
    site = SITE + "[alarms]\nmax_age_s = 1000\ndre = [{}]"
    async with start_gateway(settings, site, VirtualClock(at(500))) as api:
        assert "dre" in [alarm["kind"] for alarm in await judged(api, *inlet, *outlet)]


@pytest.mark.parametrize(
    ("alarms", "complaint"),
    [
        (
            'concentration = [{ gas = "CF4", above_ppm = 1, points = ["rof"] }]',
            "did you mean 'roof'",
        ),
        ('dre = [{ abatements = ["burner"] }]', "no [[abatement]] has that id"),
        ("dre = [{ below = 90 }]", "less than 1"),
        ("dre = [{}, { delay_s = 5 }]", "an earlier rule has the same limit"),
        (
            'webhook = [{ id = "a", url = "http://127.0.0.1/" }]',
            "exactly one of `secret` and `secret_env`",
        ),
        ('webhook = [{ id = "a", url = "file:///tmp/x", secret = "s" }]', "alarms.webhook[1].url"),
    ],
)
def test_a_rule_that_could_never_work_is_refused(tmp_path, alarms, complaint):
    (tmp_path / "site.toml").write_text(f"{SITE}[alarms]\n{alarms}")
    with pytest.raises(InputError, match=re.escape(complaint)):
        load_site(tmp_path / "site.toml")
