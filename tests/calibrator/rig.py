"""A simulated instrument with the real analyzer, calibrator and gateway.

They run on a clock that the test moves.
"""

import asyncio
import contextlib
from datetime import UTC, datetime, timedelta
from time import monotonic
from typing import get_args
from unittest import mock

from sqlalchemy import select

from fabtir.messages.instrument import RunCheck
from fabtir.runtime.clock import VirtualClock
from fabtir.site import load_site
from fabtir.site.quality import QualityCheck
from fabtir_acquirer.outbox import Direct
from fabtir_acquirer.station import Station
from fabtir_analyzer import service as analyzer
from fabtir_calibrator import service
from fabtir_calibrator.storage.tables import announcement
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
driver.kind = "simulator"
driver.seed = SEED
driver.sweep_s = 4
driver.max_opd_cm = 0.5
driver.range_per_cm = [600, 1600]
cell = [{ path_m = 0.01, volume_l = 0.02, temperature_k = 298.15, pressure_kpa = 101.325 }]
cylinder = [
    { id = "ethylene", role = "cts", ppm = { C2H4 = 50000 } },
    { id = "wet", role = "interferent", ppm = { H2O = 10000, CO2 = 1000 } },
    { id = "ammonia", role = "spike", ppm = { NH3 = 20000, C2H4 = 50000 } },
    { id = "low", role = "span", ppm = { CF4 = 300 } },
    { id = "high", role = "span", ppm = { CF4 = 1500 } },
]
"""

ON_DEMAND = "".join(f"{kind}.every_h = 0\n" for kind in (*get_args(QualityCheck), "characterize"))
DAILY_CTS = ON_DEMAND.replace("cts.every_h = 0\n", "")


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
    """The running services. `station` is the acquirer of the site's first instrument."""

    def __init__(self, api, station, clock, calibrator):
        self.api = api
        self.station = station
        self.clock = clock
        self.calibrator = calibrator
        self.get = api.get

    async def items(self, path, **params):
        page = await self.get(path, **params)
        return page["items"]

    async def skip(self, seconds):
        """Move the clock on, and spare the wait until the calibrator would next read it."""
        await self.clock.sleep(seconds)
        self.calibrator.wake()

    async def settle(self):
        """Wait until the gateway has had all that the calibrator has announced so far."""

        async def all_sent():
            async with self.calibrator.transaction() as db:
                return not await db.scalar(select(announcement.c.key).where(~announcement.c.sent))

        await patiently(all_sent)
        await patiently(self.api.caught_up)

    async def post(self, path, status=None, **body):
        """Give the JSON of a POST that must have this status, or else succeed."""
        body = {
            key: value.isoformat() if isinstance(value, datetime) else value
            for key, value in body.items()
        }
        response = await self.api.http.post(f"/api/v1/{path}", json=body)
        if status:
            assert response.status_code == status, response.text
        else:
            assert response.is_success, response.text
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
            return None if check["verdict"] == "pending" else check

        return await patiently(judged)

    async def sample(self, seconds=24):
        """Sample until the gateway has this much, and return the period, less the purge."""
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
            answer = await self.api.emissions(*period, gas="CF4")
            return answer["total"] if condition(answer["total"]) else None

        return await patiently(probe)

    async def periods(self):
        """The state, start and end of each period that is not valid."""
        (validity,) = await self.items("validity", instrument="ftir")
        return [
            (period["state"], time(period["start"]), time(period["end"]))
            for period in validity["periods"]
        ]


def time(text):
    return datetime.fromisoformat(text) if text else None


def figures(check):
    """A check's values, by name, or by name and gas for those that have one."""
    values = {}
    for figure in check["figures"]:
        key = (figure["name"], figure["gas"]) if figure["gas"] else figure["name"]
        values[key] = figure["value"]
    return values


def failures(check):
    return {figure["name"] for figure in check["figures"] if figure["passed"] is False}


def write_site(settings, quality=ON_DEMAND, site=SITE, seed=0):
    (settings.site.parent / "method.toml").write_text(METHOD)
    seeded = site.replace("SEED", str(seed))
    settings.site.write_text(f"{seeded}[quality]\nresponse.scans = 16\n{quality}")


@contextlib.asynccontextmanager
async def start_rig(settings, quality=ON_DEMAND, site=SITE, seed=0):
    """Run the services on `site`, with the lines of `quality` as its `[quality]` table."""
    write_site(settings, quality, site, seed)
    clock = VirtualClock(START)
    loaded = load_site(settings.site)
    async with start_gateway(settings, None, clock) as api:
        bus = api.gateway.bus
        station = Listening(loaded, loaded.instruments[0], clock, Direct(bus.publish))
        # Only watched, to get at the `Calibrator` that the service makes.
        with mock.patch.object(service, "_jobs", wraps=service._jobs) as jobs:
            async with running(
                service.run(settings, clock), analyzer.run(settings), station.serve(bus)
            ):
                await patiently(lambda: serving(api))
                (calibrator,) = jobs.call_args.args
                yield Rig(api, station, clock, calibrator)


async def patiently(probe):
    """Like `eventually`, but asks less often as it waits: the services share this one process."""
    began = monotonic()

    async def later():
        await asyncio.sleep((monotonic() - began) / 4)
        return await probe()

    return await eventually(later, 120)


async def serving(api):
    response = await api.http.get("/api/v1/methods")
    if not response.is_success:
        return False
    return all(method["active_version"] for method in response.json()["items"])
