"""How late live readings are stored while the heaviest legal requests run, on `fabtir up`.

python -m benchmarks.on_request
"""

import asyncio
import contextlib
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

import asyncpg
import httpx
import numpy as np
import psutil

from benchmarks.backlog import WORST_DELAY_S
from benchmarks.sites import site_text
from fabtir.formats import Document, jcamp
from fabtir.spectroscopy.data import Optics, Spectrum
from tests.faults.rigs import Embedded
from tests.support import eventually

QUIET_S = 15
METHOD = """
name = "m"
cell = { path_m = 0.01, temperature_k = 298.15, pressure_kpa = 101.325 }
analysis = { regions = [[700, 1420]] }
gas = [{ name = "CF4" }, { name = "SF6" }]
"""
HUGE_METHOD = METHOD.replace("[[700, 1420]]", "[[1, 20000]]")


def huge_file():
    """The most points that an upload may have, at the finest resolution."""
    axis = np.linspace(500, 5000, 2**20)
    noise = np.random.default_rng(0).normal(0, 1e-3, axis.size)
    optics = Optics(max_opd_cm=100, apodization="boxcar")
    return jcamp.write({"huge": Spectrum(axis, noise, "absorbance", optics)}, Document("made up"))


async def quiet(http):
    await asyncio.sleep(QUIET_S)
    return "nothing"


async def upload(http, file):
    query = {"method": "m", "pressure_kpa": 0.01, "identify": True}
    return outcome(await http.post("analyses", params=query, content=file))


async def validate(http):
    draft = await http.post("methods/m/versions", json={"toml": HUGE_METHOD})
    path = f"methods/m/versions/{draft.raise_for_status().json()['version']}/validation"
    return outcome(await http.post(path, json={"max_opd_cm": 100}))


def outcome(response):
    return f"{response.status_code} {'' if response.is_success else response.json()['detail']}"


async def caught_up(database):
    """Wait until a scan that is yet to end has been stored, and so any that was held up."""
    now = datetime.now(UTC)
    await eventually(lambda: database.fetchval(WORST_DELAY_S, now))


async def follow(name, request, rig, database):
    began_at = datetime.now(UTC)
    began_s = time.monotonic()
    services = [rig.process(name) for name in ("gateway", "analyzer", "calibrator")]
    work_bytes = 0
    analyzer_bytes = 0
    asking = asyncio.create_task(request)
    while not asking.done():
        with contextlib.suppress(psutil.Error):
            for child in (child for service in services for child in service.children()):
                work_bytes = max(work_bytes, child.memory_info().rss)
        analyzer_bytes = max(analyzer_bytes, services[1].memory_info().rss)
        await asyncio.sleep(0.2)
    took_s = time.monotonic() - began_s
    await caught_up(database)
    delay_s = await database.fetchval(WORST_DELAY_S, began_at)
    print(f"{name}: {asking.result()}, after {took_s:.0f} s")
    print(f"  worst time from a live scan's end to its being stored: {delay_s:.2f} s")
    print(
        f"  peak MB: analyzer {analyzer_bytes / 1e6:.0f}, work {work_bytes / 1e6:.0f}", flush=True
    )


async def main(folder):
    file = huge_file()
    (folder / "m.toml").write_text(METHOD)
    site = site_text({"live": 'kind = "simulator", sweep_s = 1, recipes = { live = "idle" }'})
    site += "cell = [{ path_m = 0.01, volume_l = 0.001 }]\n"
    (folder / "site.toml").write_text(site)
    async with Embedded(folder) as rig:
        database = await asyncpg.connect(rig.environment["FABTIR_DATABASE_URL"])
        headers = {"Authorization": f"Bearer {rig.environment['FABTIR_ADMIN_KEY']}"}
        async with httpx.AsyncClient(
            base_url=f"{rig.url}/api/v1/", headers=headers, timeout=120, trust_env=False
        ) as http:
            await caught_up(database)
            await asyncio.sleep(QUIET_S)  # the first scans build the tables
            await follow("At rest", quiet(http), rig, database)
            await follow(
                f"Upload of {len(file) / 2**20:.0f} MiB", upload(http, file), rig, database
            )
            await follow("Validation", validate(http), rig, database)
        await database.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        Path(temporary).chmod(0o755)
        asyncio.run(main(Path(temporary)))
