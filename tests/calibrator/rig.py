"""A simulated instrument with the real analyzer, calibrator and gateway, on a clock that the test moves."""

import asyncio
import contextlib
from datetime import UTC, datetime, timedelta
from time import monotonic
from typing import get_args
from unittest import mock

from fabtir.messages.instrument import RunCheck
from fabtir.runtime.clock import VirtualClock
from fabtir.site import load_site
from fabtir.site.quality import QualityCheck
from fabtir_acquirer.outbox import Direct
from fabtir_acquirer.station import Station
from fabtir_analyzer import service as analyzer
from fabtir_calibrator import service as calibrator
from tests.gateway.support import start_gateway
from tests.support import eventually, running

START = datetime(2025, 3, 1, tzinfo=UTC)

METHOD = """
name = "etch"
analysis = { regions = [[850, 1350]] }
gas = [
    { name = "CF4" }, { name = "CHF3" }, { name = "C2F6" }, { name = "SiF4" }, { name = "COF2" },
    { name = "C2H4" }, { name = "NH3" },
]
"""

SITE = """
method = [{ id = "etch", file = "method.toml" }]
tool = [{ id = "etcher" }]
point = [{ id = "duct", tool = "etcher", flow = { slm = 50 } }]

[[instrument]]
id = "ftir"
method = "etch"
points = ["duct"]
background_coadd = 4
driver = { kind = "simulator", seed = SEED, sweep_s = 4, max_opd_cm = 0.5, range_per_cm = [600, 1600] }
cell = [{ path_m = 0.01, volume_l = 0.02, temperature_k = 298.15, pressure_kpa = 101.325 }]
cylinder = [
    { id = "ethylene", role = "cts", ppm = { C2H4 = 50000 } },
    { id = "wet", role = "interferent", ppm = { H2O = 10000, CO2 = 1000 } },
    { id = "ammonia", role = "spike", ppm = { NH3 = 20000, C2H4 = 50000 } },
    { id = "low", role = "span", ppm = { CF4 = 300 } },
    { id = "high", role = "span", ppm = { CF4 = 1500 } },
]
"""

ON_DEMAND = "".join(f"{kind}.every_h = 0\n" for kind in get_args(QualityCheck))


class Listening(Station):
    """Keeps the checks that it is asked for, so that a test can run exactly their scans."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.asked = asyncio.Queue()

    async def handle(self, command):
        accepted = await super().handle(command)
        if isinstance(command, RunCheck):
            self.asked.put_nowait(command)
        return accepted

    async def run_check(self, command):
        while (await super().handle(command)).progress in ("queued", "running"):
            await self.step()


class Rig:
    def __init__(self, api, station, clock, calibrating):
        self.api, self.station, self.clock, self.get = api, station, clock, api.get
        self._calibrating = calibrating

    async def skip(self, seconds):
        """Move the clock on, and spare the wait until the calibrator would next read it."""
        await self.clock.sleep(seconds)
        self._calibrating.wake()

    async def post(self, path, status=None, **body):
        body = {
            key: value.isoformat() if isinstance(value, datetime) else value
            for key, value in body.items()
        }
        response = await self.api.http.post(f"/api/v1/{path}", json=body)
        assert response.status_code == status if status else response.is_success, response.text
        return response.json()

    async def check(self, kind, **order):
        """Run a check on demand, and return it with its verdict."""
        asked = await self.post("checks", instrument="ftir", kind=kind, **order)
        judged = await self.run_next_check()
        assert judged["id"] == asked["id"]
        return judged

    async def run_next_check(self):
        command = await asyncio.wait_for(self.station.asked.get(), 60)
        await self.station.run_check(command)
        return await self.verdict(command.check_id)

    async def verdict(self, id_):
        async def judged():
            check = await self.get(f"checks/{id_}")
            return check["verdict"] != "pending" and check

        return await patiently(judged)

    async def sample(self, seconds=24):
        """Sample for a while, wait until the gateway has it all, and return the period, less the purge."""
        while True:
            await self.station.step()
            if self.station.heartbeat().state == "sampling":
                break
        start = self.clock.now()
        await self.station.run_until(start + timedelta(seconds=seconds))
        period = start, self.clock.now()
        await self.total(
            period, lambda total: total["measured_s"] + total["invalid_s"] > seconds - 1e-3
        )
        return period

    async def total(self, period, condition=lambda total: True):
        """The period's CF4, once it meets the condition."""

        async def probe():
            total = (await self.api.emissions(*period, gas="CF4"))["total"]
            return condition(total) and total

        return await patiently(probe)

    async def periods(self):
        found = (await self.get("validity", instrument="ftir"))["items"][0]["periods"]
        return [(period["state"], time(period["start"]), time(period["end"])) for period in found]


def time(text):
    return text and datetime.fromisoformat(text)


def figures(check):
    return {
        (one["name"], one["gas"]) if one["gas"] else one["name"]: one["value"]
        for one in check["figures"]
    }


def failures(check):
    return {one["name"] for one in check["figures"] if one["passed"] is False}


def write_site(settings, quality=ON_DEMAND, site=SITE, seed=0):
    (settings.site.parent / "method.toml").write_text(METHOD)
    settings.site.write_text(
        site.replace("SEED", str(seed)) + f"[quality]\nresponse.scans = 16\n{quality}"
    )


@contextlib.asynccontextmanager
async def start_rig(settings, quality=ON_DEMAND, site=SITE, seed=0):
    write_site(settings, quality, site, seed)
    clock, loaded = VirtualClock(START), load_site(settings.site)
    async with start_gateway(settings, None, clock) as api:
        bus = api.gateway.bus
        station = Listening(loaded, loaded.instruments[0], clock, Direct(bus.publish))
        with mock.patch.object(calibrator, "_jobs", wraps=calibrator._jobs) as started:
            async with running(
                calibrator.run(settings, clock), analyzer.run(settings), station.serve(bus)
            ):
                await patiently(lambda: serving(api))
                yield Rig(api, station, clock, *started.call_args.args)


async def patiently(probe):
    """Like `eventually`, but asks less often as it waits: the services share this process and its one core."""
    began = monotonic()

    async def later():
        await asyncio.sleep((monotonic() - began) / 4)
        return await probe()

    return await eventually(later, 120)


async def serving(api):
    response = await api.http.get("/api/v1/methods")
    return response.is_success and all(
        method["active_version"] for method in response.json()["items"]
    )
