"""One tool with a simulated instrument, and the real analyzer and calibrator behind a gateway."""

import asyncio
import contextlib
from datetime import timedelta

from fabtir.messages.instrument import SetFault
from fabtir.runtime.clock import VirtualClock
from fabtir.site import load_site
from fabtir_acquirer.outbox import Direct
from fabtir_acquirer.station import Station
from fabtir_analyzer import service as analyzer
from fabtir_calibrator import service as calibrator
from fabtir_cli.main import main
from fabtir_gateway.trace import archive, compact
from tests.gateway.support import ADMIN_KEY
from tests.support import eventually, running

GASES = ("CF4", "CHF3", "C2F6", "SiF4", "COF2")
ONE_TOOL = """
method = [{ id = "m", file = "m.toml" }]
tool = [{ id = "etch" }]
point = [{ id = "etch", tool = "etch" }]
archive = { share = 0.5 }
alarms = { poor_fit = { delay_s = 3 } }

[[instrument]]
id = "ftir"
method = "m"
points = ["etch"]
cell = [{ path_m = 0.01, volume_l = 0.02 }]
driver = { kind = "simulator", sweep_s = 3, range_per_cm = [600, 1700] }
"""
SPAN = {"id": "span", "revision": 1, "instrument": "ftir", "gas": "CF4"}  # of a `Calibration`


def method(gases=GASES):
    tables = "".join(f'[[gas]]\nname = "{gas}"\n' for gas in gases)
    return 'name = "m"\nanalysis = { regions = [[880, 1320]] }\n' + tables


@contextlib.asynccontextmanager
async def services(settings, site=ONE_TOOL, toml=None):
    settings.site.write_text(site)
    settings.site.with_name("m.toml").write_text(toml or method())
    async with running(analyzer.run(settings), calibrator.run(settings)):
        yield


async def all_readings(api):
    return (await api.get("readings", limit=1000))["items"]


async def measure(api, start, seconds, fault=None, edit=lambda scan: scan):
    """Run the simulated instrument. Gives its readings once all is stored, and its scans by id."""
    sent = []

    async def send(scan):
        scan = edit(scan)
        sent.append(scan)
        await api.gateway.bus.publish(scan)

    site = load_site(api.gateway.settings.site)
    station = Station(site, site.instruments[0], VirtualClock(start), Direct(send))
    if fault:
        await station.handle(SetFault(instrument="ftir", fault=fault))
    await station.run_until(start + timedelta(seconds=seconds))
    samples = {scan.scan_id: scan for scan in sent if scan.purpose == "sample"}

    async def stored():
        readings = await all_readings(api)
        for stream, consumer in (("ARCHIVE", archive.CONSUMER), ("COMPACT", compact.CONSUMER)):
            queue = await api.gateway.bus.jetstream.consumer_info(stream, consumer)
            if queue.num_pending or queue.num_ack_pending:
                return None
        return readings if len(readings) == len(samples) else None

    return await eventually(stored), samples


async def fabtir(capsys, *arguments, api=None):
    """Run a command, against this gateway if one is given. Gives its status and all it printed."""
    server = ("--url", api.url, "--key", ADMIN_KEY) if api else ()
    status = await asyncio.to_thread(main, [*map(str, arguments), *server])
    return status, "".join(capsys.readouterr())
