"""Simulated recipes through real NATS and PostgreSQL, with all four services."""

from datetime import UTC, datetime, timedelta

import pytest

from fabtir.messages.results import Result
from fabtir.methods.ready import ready_method
from fabtir.runtime.clock import VirtualClock
from fabtir.site import load_site
from fabtir_acquirer.outbox import Direct
from fabtir_acquirer.simulator import Fab
from fabtir_acquirer.station import Station
from fabtir_analyzer import service as analyzer
from fabtir_calibrator import service as calibrator
from tests.gateway.support import start_gateway
from tests.support import eventually, running

START = datetime(2026, 3, 1, tzinfo=UTC)
RANGE = (START + timedelta(minutes=1), START + timedelta(minutes=11))
MAIN_GASES = {
    "etch-in": ("CF4", "CHF3", "C2F6", "SiF4", "COF2", "HF"),
    "clean-in": ("NF3", "SiF4", "HF", "CF4"),
    "clean-out": ("NF3", "CF4"),
}
SITE = """
method = [{ id = "m", file = "m.toml" }]
abatement = [{ id = "burner" }]
tool = [{ id = "etch" }, { id = "clean", abatement = "burner" }]
point = [
    { id = "etch-in", tool = "etch", flow = { slm = 50 } },
    { id = "clean-in", tool = "clean", flow = { slm = 80, standard_temperature_k = 293.15 } },
    { id = "clean-out", abatement = "burner", side = "outlet", flow = { slm = 500 } },
]
""" + "".join(
    f"""
[[instrument]]
id = "{point}"
method = "m"
points = ["{point}"]
background_coadd = 16
driver.kind = "simulator"
driver.sweep_s = 2
driver.recipes = {{ etch = "oxide-etch", clean = "nf3-clean" }}
cell = [{{ path_m = {path_m}, volume_l = 0.02 }}]
"""
    for point, path_m in (("etch-in", 0.01), ("clean-in", 0.01), ("clean-out", 0.5))
)


async def test_totals_are_within_one_percent_of_the_truth_and_repeats_change_none(settings, bus):
    settings.site.with_name("m.toml").write_text(ready_method("tool-exhaust"))
    scans = []
    results = []

    async def note(result):
        results.append(result)

    async def send(scan):
        scans.append(scan)
        await bus.publish(scan)

    async def drained():
        for stream in ("SCANS", "RESULTS"):
            consumers = await bus.jetstream.consumers_info(stream)
            if not consumers or any(c.num_pending or c.num_ack_pending for c in consumers):
                return False
        return True

    async def totals():
        await eventually(drained, 240)
        start, end = (time.isoformat() for time in RANGE)
        answer = await api.http.get(
            "/api/v1/emissions", params={"start": start, "end": end, "group_by": "point,gas"}
        )
        return {(row["point"], row["gas"]): row for row in answer.json()["rows"]}

    async with (
        start_gateway(settings, site=SITE) as api,
        running(bus.watch(Result, note), analyzer.run(settings), calibrator.run(settings)),
    ):
        site = load_site(settings.site)
        for instrument in site.instruments:
            await Station(site, instrument, VirtualClock(START), Direct(send)).run_until(RANGE[1])
        once = await totals()
        for point, gases in MAIN_GASES.items():
            true_kg = Fab.of(site).true_mass_kg(point, *RANGE)
            for gas in gases:
                assert once[point, gas]["measured_kg"] == pytest.approx(true_kg[gas], rel=0.01), (
                    point,
                    gas,
                )
                assert once[point, gas]["coverage"] == 1

        # Without their ids NATS cannot drop the repeats, so the database has to.
        assert len(results) >= len(scans) - len(site.instruments)  # a background gives none
        for message in (*results, *scans):
            await bus.jetstream.publish(message.subject, message.encode())
        assert (await bus.jetstream.stream_info("SCANS")).state.last_seq == 2 * len(scans)
        assert await totals() == once
