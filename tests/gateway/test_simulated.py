"""Simulated interferograms through the real analyzer, NATS and PostgreSQL, against their truth."""

import contextlib

from fabtir.runtime.clock import VirtualClock
from fabtir.site import load_site
from fabtir_acquirer.outbox import Direct
from fabtir_acquirer.simulator import Fab
from fabtir_acquirer.simulator.recipes import DESTRUCTION
from fabtir_acquirer.station import Station
from fabtir_analyzer import service as analyzer
from fabtir_calibrator import service as calibrator
from tests.gateway.support import T0, at, start_gateway
from tests.support import eventually, running

HOUR = 3600
METHOD = """
name = "m"
analysis = { regions = [[880, 1320]] }
gas = [
    { name = "CF4" }, { name = "CHF3" }, { name = "C2F6" }, { name = "NF3" },
    { name = "SiF4" }, { name = "COF2" }, { name = "N2O" }, { name = "H2O" },
]
"""
DUCTING = """
method = [{ id = "m", file = "m.toml" }]
abatement = [{ id = "burner" }]
tool = [{ id = "etch", abatement = "burner" }, { id = "clean", abatement = "burner" }]
point = [
    { id = "etch", tool = "etch", flow = { slm = 50, relative_uncertainty = 0 } },
    { id = "clean", tool = "clean", flow = { slm = 50, relative_uncertainty = 0 } },
    { id = "inlet", abatement = "burner", side = "inlet", flow = { slm = 100 } },
    { id = "outlet", abatement = "burner", side = "outlet", flow = { slm = 800 } },
]
"""


def instrument(points, sweep_s, path_m):
    return f"""
        [[instrument]]
        id = "{points[0]}"
        method = "m"
        points = {points}
        cell = [{{ path_m = {path_m}, volume_l = 0.02 }}]
        driver = {{ kind = "simulator", sweep_s = {sweep_s}, range_per_cm = [600, 1700] }}
    """


@contextlib.asynccontextmanager
async def pipeline(settings, *instruments):
    """The gateway, the analyzer and the calibrator, for a site with these instruments."""
    settings.site.with_name("m.toml").write_text(METHOD)
    async with (
        start_gateway(settings, DUCTING + "".join(instruments)) as api,
        running(analyzer.run(settings), calibrator.run(settings)),
    ):
        yield api, load_site(settings.site)


async def analysed(api):
    """Wait until every scan has been analysed, and its result stored."""

    async def drained():
        consumers = await api.gateway.bus.jetstream.consumers_info("SCANS")
        if not consumers or any(each.num_pending or each.num_ack_pending for each in consumers):
            return False
        return await api.caught_up()

    await eventually(drained, 600)


async def test_a_day_with_two_points_in_turn_and_an_outage_has_its_true_mass_in_the_interval(
    settings, bus
):
    async with pipeline(settings, instrument(["etch", "clean"], 60, 0.01)) as (api, site):
        (ftir,) = site.instruments
        clock = VirtualClock(at(-HOUR))
        await Station(site, ftir, clock, Direct(bus.publish)).run_until(at(9 * HOUR))
        await clock.sleep(6 * HOUR)
        await Station(site, ftir, clock, Direct(bus.publish)).run_until(at(25 * HOUR))
        await analysed(api)
        answer = await api.emissions(0, 24 * HOUR, group_by="point,gas")

    rows = {(row["point"], row["gas"]): row for row in answer["rows"]}
    for point, gas in (
        ("etch", "CF4"),
        ("etch", "CHF3"),
        ("etch", "C2F6"),
        ("clean", "NF3"),
        ("clean", "CF4"),
    ):
        row = rows[point, gas]
        true_kg = Fab.of(site).true_mass_kg(point, T0, at(24 * HOUR))[gas]
        # The estimate's own uncertainty must cover it, with no help from the references'.
        sigma_kg = row["sigma_parts_kg"]["estimate"]
        error = row["mass_kg"] / true_kg - 1
        print(f"{point} {gas}: error {error:+.1%}, sigma {sigma_kg / true_kg:.1%}")
        assert abs(row["mass_kg"] - true_kg) < 2 * sigma_kg < true_kg
        assert row["coverage"] < 0.4
        assert {"modelled", "simulated"} <= set(row["marks"])


async def test_the_simulators_dre_is_recovered_within_one_point(settings, bus):
    inlet = instrument(["inlet"], 3, 0.01)
    outlet = instrument(["outlet"], 3, 0.5)
    async with pipeline(settings, inlet, outlet) as (api, site):
        for each in site.instruments:
            await Station(site, each, VirtualClock(T0), Direct(bus.publish)).run_until(at(500))
        await analysed(api)
        (unit,) = (await api.get("abatement", start=T0, end=at(HOUR)))["units"]

    removals = {removal["gas"]: removal for removal in unit["gases"]}
    for gas in ("CF4", "CHF3", "C2F6", "NF3"):
        found = removals[gas]
        print(f"{gas}: DRE {found['dre']:.4f} ± {found['sigma_dre']:.4f}, true {DESTRUCTION[gas]}")
        assert abs(found["dre"] - DESTRUCTION[gas]) < 0.01
        assert round(found["dilution"], 6) == 8
    assert unit["uptime"] == 1
