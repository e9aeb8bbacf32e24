"""Follows a backlog of rows or files into the database, beside an instrument that is live."""

import asyncio
import time
from datetime import UTC, datetime

from benchmarks.unit import unit_seconds

# isort: split

import asyncpg
import psutil

from benchmarks.meter import each, listed
from benchmarks.sites import site_text
from tests.faults.rigs import Embedded
from tests.support import eventually, running

POLL_S = 0.5
# From the sums, since counting the readings would itself load the database.
MEASURED_S = """
    SELECT coalesce(sum(measured_s), 0) FROM gateway.hours WHERE point = $1 AND gas = 'CF4'
"""
WORST_DELAY_S = """
    SELECT date_part('epoch', max(stored_at - end_at)) FROM gateway.readings
    WHERE point = 'live' AND end_at > $1
"""
METHOD = """
name = "m"
cell = { path_m = 0.01, temperature_k = 298.15, pressure_kpa = 101.325 }
instrument = { max_opd_cm = 1.0, apodization = "norton-beer-medium" }
analysis = { regions = [[1235, 1325]] }
gas = [{ name = "CF4" }]
"""


def write_site(folder, backlog_driver, live_driver):
    """A site with the points `backlog` and `live`, given the keys of their drivers."""
    (folder / "m.toml").write_text(METHOD)
    site = site_text({"backlog": backlog_driver, "live": live_driver})
    (folder / "site.toml").write_text(site)


async def run(folder, write_live, place, count, period_s, stage_names):
    """Start the stack, move `ready` to `place`, and follow it until all of it is in the sums."""
    async with Embedded(folder) as rig, running(write_live):
        database = await asyncpg.connect(rig.environment["FABTIR_DATABASE_URL"])
        await eventually(lambda: database.fetchval(MEASURED_S, "live"), 120)
        stages = {name: rig.process(name) for name in stage_names}
        (folder / "ready").rename(folder / place)
        await _follow(database, stages, count, period_s)
        await database.close()


async def _follow(database, stages, count, period_s):
    began_at = datetime.now(UTC)
    began_s = time.monotonic()
    cpu_before_s = _cpu_seconds(stages)
    peaks_by_half = [dict.fromkeys(stages, 0), dict.fromkeys(stages, 0)]
    first_s = None
    stored = 0.0
    while round(stored) < count:
        await asyncio.sleep(POLL_S)
        stored = await database.fetchval(MEASURED_S, "backlog") / period_s
        if stored and first_s is None:
            first_s = time.monotonic() - began_s
        peaks = peaks_by_half[stored > count / 2]
        peaks |= {name: max(peaks[name], _own_bytes(stages[name])) for name in stages}
    took_s = time.monotonic() - began_s
    cpu_s = {name: now_s - cpu_before_s[name] for name, now_s in _cpu_seconds(stages).items()}
    delay_s = await database.fetchval(WORST_DELAY_S, began_at)

    print(f"{count} in {took_s:.1f} s: {count / took_s:.0f} a second")
    print(f"  first stored after {first_s:.1f} s; live ones reach the gateway in {delay_s:.1f} s")
    print(f"  CPU µs each: {listed(cpu_s | {'all': sum(cpu_s.values())}, 1e6 / count, 0)}")
    print(f"  the unit, which shows how busy the machine is: {1e6 * unit_seconds():.0f} µs")
    for half, peaks in zip(("first", "second"), peaks_by_half, strict=True):
        print(f"  peak MB in the {half} half: {listed(peaks, 1e-6, 0)}", flush=True)


def _cpu_seconds(stages):
    return {
        name: sum(sum(times[:4]) for times in each([process], psutil.Process.cpu_times))
        for name, process in stages.items()
    }


def _own_bytes(process):
    return sum(size.rss - size.shared for size in each([process], psutil.Process.memory_info))
