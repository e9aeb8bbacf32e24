"""The views give the REST API's figures, and the read-only role can do nothing else."""

import asyncpg
import pytest

from fabtir.messages.events import Calibration, Validity
from fabtir_gateway import jobs
from tests.deploy.reader import DASHBOARDS, expand, panel_sql, reader
from tests.gateway.support import SITE, at, result, start_gateway

HOUR, DAY = 3600, 86400
TRACE = {"ppm": 0.2, "sigma_ppm": 0.3, "detection_limit_ppm": 1}
RULES = """\
timezone = "Asia/Kolkata"
{site}
[accounting]
gwp_set = "AR6"
non_detects = "{rule}"
gwp = {{SF6 = 20000}}"""


async def fill(api):
    """Four hours with holes at each point, and a stack whose analyser comes two days later."""
    gases = {
        "etch-out": {"CF4": 1000, "SF6": 50, "C2F6": TRACE, "C3F8": TRACE},
        "scrubber-in": {"CF4": 990, "SF6": 48, "NF3": 300},
        "scrubber-out": {"CF4": 100, "NF3": 3},
        "cvd-out": {"NF3": 70, "HF": 500},
        "lab-out": {"CF4": 5, "C7F16": 20},
    }
    starts = [600 * i + 7 for i in range(24) if i % 7 != 3]
    await api.store(
        *(result(start, 600, ppm, point) for start in starts for point, ppm in gases.items())
    )
    await api.store(
        *(result(2 * DAY, 900, ppm, point) for point, ppm in (gases | {"roof": {"CF4": 9}}).items())
    )
    periods = [
        {"start": at(1300), "end": at(1400), "state": "invalid", "reason": "a leak"},
        {"start": at(HOUR), "end": at(2 * HOUR), "state": "suspect", "reason": "overdue"},
    ]
    drift = {
        "start": at(0),
        "end": at(3 * HOUR),
        "start_scale": 1.02,
        "end_scale": 1.1,
        "end_offset_ppm": 2,
    }
    await api.publish(
        Validity(instrument="ftir", revision=1, periods=periods),
        Calibration(instrument="ftir", id="span", revision=1, gas="CF4", **drift),
    )
    await api.emissions()
    await jobs.seal(api.gateway)


def by_gas(rows, column):
    return {row["gas"]: row[column] for row in rows if row[column]}


@pytest.mark.parametrize("rule", ["as_measured", "zero", "half_limit", "subpart_i"])
async def test_the_dashboards_totals_are_the_apis_measured_totals(settings, database_url, rule):
    async with (
        start_gateway(settings, RULES.format(site=SITE, rule=rule)) as api,
        reader(database_url) as grafana,
    ):
        await fill(api)

        async def shown(dashboard, title, start, end):
            return await grafana.fetch(
                expand(panel_sql(dashboard, title), {"tool": ["etch"]}, at(start), at(end))
            )

        for period in ((-DAY, 3 * DAY), (17 * 60, 3 * HOUR + 41 * 60), (300, 900)):
            fab = await api.emissions(*period, group_by="gas")
            tool = await api.emissions(*period, group_by="gas", tool="etch")
            for answer, rows in (
                (fab, await shown("fab", "Measured mass leaving the fab", *period)),
                (tool, await shown("tool", "Measured mass leaving the tool", *period)),
            ):
                assert by_gas(rows, "kg") == pytest.approx(
                    by_gas(answer["rows"], "measured_kg"), rel=1e-9
                )
                assert by_gas(rows, "kg CO2e") == pytest.approx(
                    by_gas(answer["rows"], "measured_co2e_kg"), rel=1e-9
                )
            [(fluorinated_kg, co2e_kg)] = await shown("fab", "Measured CO2e", *period)
            assert co2e_kg == pytest.approx(fab["total"]["measured_co2e_kg"], rel=1e-9)
            in_air = sum(
                row["measured_co2e_kg"]
                for row in fab["rows"]
                if row["gas"] in ("CO2", "N2O", "CH4")
            )
            assert fluorinated_kg == pytest.approx(co2e_kg - in_air, rel=1e-9)
            assert co2e_kg > 0


async def test_whole_days_give_the_same_totals_across_a_takeover_and_a_late_reading(
    settings, database_url
):
    async with (
        start_gateway(settings, RULES.format(site=SITE, rule="zero")) as api,
        reader(database_url) as grafana,
    ):
        # Kolkata's hours begin at half past. The stack's analyser comes midway through day four.
        starts = [HOUR * (number + 0.5) for number in range(6 * 24)]
        late = starts.pop(30)
        await api.store(
            *(result(start, HOUR, {"CF4": 100 + start / HOUR}, "scrubber-out") for start in starts)
        )
        await api.store(
            *(result(start, HOUR, {"CF4": 7}, "roof") for start in starts if start > 3.3 * DAY)
        )
        await jobs.seal(api.gateway)
        period = at(5 * HOUR + 600), at(5.5 * DAY)

        async def agree():
            total = "SELECT sum(measured_kg) FROM views.sums($1, $2) WHERE leaves_fab"
            mass_kg = await grafana.fetchval(total, *period)  # first, as the API seals the days
            assert mass_kg == pytest.approx(
                (await api.emissions(*period))["total"]["measured_kg"], rel=1e-9
            )

        whole_days = "SELECT count(*) FROM views.sums($1, $2) WHERE measured_s > 3600"
        await agree()
        assert (
            await grafana.fetchval(whole_days, *period) == 5
        )  # the outlet's four but the split one, the stack's two
        await api.store(result(late, HOUR, {"CF4": 5000}, "scrubber-out"))
        await agree()

        rates = await grafana.fetch(
            expand(panel_sql("fab", "CO2e leaving the fab"), {}, at(HOUR / 2), at(6 * DAY + 1800))
        )
        in_all_kg = (await api.emissions())["total"]["measured_co2e_kg"]
        assert sum(row["rate"] or 0 for row in rates) == pytest.approx(
            in_all_kg, rel=1e-9
        )  # each for an hour


async def test_removal_and_readings_are_the_apis(settings, database_url):
    async with start_gateway(settings) as api, reader(database_url) as grafana:
        await fill(api)

        [unit] = (await api.get("abatement", start=at(60), end=at(1200)))["units"]
        removal = await grafana.fetch("SELECT * FROM views.removal($1, $2)", at(60), at(1200))
        assert by_gas(removal, "dre") == pytest.approx(by_gas(unit["gases"], "dre"))
        assert by_gas(removal, "dre") == pytest.approx(
            {"CF4": 1 - 100 / 990, "NF3": 0.99}, abs=1e-3
        )

        readings = (await api.get("readings", point="etch-out", start=at(0), end=at(3 * DAY)))[
            "items"
        ]
        rows = await grafana.fetch(
            "SELECT * FROM views.readings WHERE point = 'etch-out' AND gas = 'CF4'"
        )
        expected = {
            r["scan_id"]: (pytest.approx(r["gases"]["CF4"]["ppm"]), r["validity"]) for r in readings
        }
        assert {row["scan_id"]: (row["ppm"], row["validity"]) for row in rows} == expected
        assert {row["validity"] for row in rows} == {"valid", "suspect", "invalid"}


async def test_the_role_reads_the_views_and_nothing_else(settings, database_url):
    async with start_gateway(settings), reader(database_url) as grafana:
        assert await grafana.fetchval("SELECT count(*) FROM views.points") == 6
        for statement in (
            "SELECT * FROM gateway.keys",
            "DELETE FROM views.alarms",
            "UPDATE views.site SET gwp_set = 'AR4'",
            "CREATE TABLE views.mine ()",
            "CREATE TABLE public.mine ()",
        ):
            with pytest.raises(asyncpg.InsufficientPrivilegeError):
                await grafana.execute(statement)


async def test_panels_that_choose_gases_are_empty_where_there_are_none(settings, database_url):
    """Grafana then writes "All" as nothing."""
    chosen = {"tool": ["etch"], "abatement": [""], "gas": []}
    panels = [panel for dashboard in DASHBOARDS.values() for panel in dashboard["panels"]]
    queries = [target["rawSql"] for panel in panels for target in panel["targets"]]
    async with start_gateway(settings), reader(database_url) as grafana:
        shown = [await grafana.fetch(expand(sql, chosen)) for sql in queries if "${gas" in sql]
    assert shown
    assert not any(shown)


async def test_an_outage_breaks_the_line_of_the_fabs_emissions(settings, database_url):
    async with start_gateway(settings) as api, reader(database_url) as grafana:
        await api.store(result(0, 120), result(HOUR, 60))
        await api.emissions()
        await jobs.seal(api.gateway)
        sql = expand(panel_sql("fab", "CO2e leaving the fab"), {}, at(0), at(2 * HOUR))
        drawn = [(row["time"], row["rate"] is not None) for row in await grafana.fetch(sql)]
    assert drawn == [(at(0), True), (at(60), True), (at(120), False), (at(HOUR), True)]


def test_every_other_line_asks_grafana_to_break_it_at_an_outage():
    """Grafana joins rows however far apart, unless a null lies between them."""
    joined = []
    for dashboard in DASHBOARDS.values():
        for panel in dashboard["panels"]:
            if panel["type"] != "timeseries":
                continue
            sql = panel["targets"][0]["rawSql"]
            is_occasional = "views.traits" in sql or "views.check_figures" in sql
            style = panel.get("fieldConfig", {}).get("defaults", {}).get("custom", {})
            if not (is_occasional or "$__interval, NULL)" in sql or "insertNulls" in style):
                joined.append(panel["title"])
    assert joined == ["CO2e leaving the fab, after abatement"]  # its SQL gives the nulls
