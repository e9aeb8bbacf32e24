"""A long results table, from its file to the database, beside an instrument that is live.

Run from the project's root:
    python -m benchmarks.tables [--rows 30000 300000]
Each size gets a new embedded stack. The table has six gases and a row a second.
"""

import argparse
import asyncio
import random
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from benchmarks.unit import unit_seconds

# isort: split

import asyncpg
import psutil

from benchmarks.meter import each, listed
from tests.faults.rigs import Embedded
from tests.support import eventually, running

HEADER = "Time (UTC),CF4 (ppm),C2F6 (ppm),SF6 (ppm),NF3 (ppm),CHF3 (ppm),H2O (ppm)\n"
STAGES = ("acquirer", "nats", "gateway", "postgres")
POLL_S = 0.5
PLACE = """
[[tool]]
id = "{name}"
[[point]]
id = "{name}"
tool = "{name}"
flow = {{ slm = 50 }}
[[instrument]]
id = "{name}"
method = "m"
points = ["{name}"]
driver = {{ kind = "results", path = "{name}.csv", poll_s = 0.1, interval_s = 1 }}
"""
METHOD = """
name = "m"
cell = { path_m = 0.01, temperature_k = 298.15, pressure_kpa = 101.325 }
instrument = { max_opd_cm = 1.0 }
analysis = { regions = [[1235, 1325]] }
gas = [{ name = "CF4" }]
"""
# From the sums, since counting the readings would itself load the database.
STORED = """
    SELECT coalesce(sum(measured_s), 0) FROM gateway.hours WHERE point = $1 AND gas = 'CF4'
"""
WORST_DELAY_S = """
    SELECT date_part('epoch', max(stored_at - end_at)) FROM gateway.readings
    WHERE point = 'live' AND end_at > $1
"""


def row(at):
    values = ",".join(f"{random.uniform(1, 900):.3f}" for _ in range(6))
    return f"{at:%Y-%m-%d %H:%M:%S},{values}\n"


def write_inputs(folder, rows):
    (folder / "m.toml").write_text(METHOD)
    places = "".join(PLACE.format(name=name) for name in ("long", "live"))
    (folder / "site.toml").write_text('method = [{ id = "m", file = "m.toml" }]\n' + places)
    first = datetime.now(UTC) - timedelta(days=1, seconds=rows)
    with (folder / "long.ready").open("w") as table:
        table.write(HEADER)
        table.writelines(row(first + timedelta(seconds=second)) for second in range(rows))


async def write_live(path):
    with path.open("w", buffering=1) as table:
        table.write(HEADER)
        while True:
            await asyncio.sleep(1.01 - time.time() % 1)
            table.write(row(datetime.now(UTC)))


def cpu_seconds(stages):
    return {
        name: sum(sum(times[:4]) for times in each([process], psutil.Process.cpu_times))
        for name, process in stages.items()
    }


def own_bytes(process):
    return sum(size.rss - size.shared for size in each([process], psutil.Process.memory_info))


async def measure(folder, rows, stages, database):
    """Put the table in its place, and follow it until all its rows are in the sums."""
    began_at = datetime.now(UTC)
    began_s = time.monotonic()
    cpu_before_s = cpu_seconds(stages)
    (folder / "long.ready").rename(folder / "long.csv")
    peaks = dict.fromkeys(stages, 0)
    first_s = None
    stored = 0.0
    while round(stored) < rows:
        await asyncio.sleep(POLL_S)
        stored = await database.fetchval(STORED, "long")
        if stored and first_s is None:
            first_s = time.monotonic() - began_s
        peaks = {name: max(peaks[name], own_bytes(stages[name])) for name in stages}
    took_s = time.monotonic() - began_s
    cpu_s = {name: now_s - cpu_before_s[name] for name, now_s in cpu_seconds(stages).items()}
    delay_s = await database.fetchval(WORST_DELAY_S, began_at)
    print(f"{rows} rows in {took_s:.1f} s: {rows / took_s:.0f} a second")
    print(f"  first stored after {first_s:.1f} s; live rows reach the gateway in {delay_s:.1f} s")
    print(f"  CPU µs a row: {listed(cpu_s | {'all': sum(cpu_s.values())}, 1e6 / rows, 0)}")
    print(f"  the unit, which shows how busy the machine is: {1e6 * unit_seconds():.0f} µs")
    print(f"  peak MB: {listed(peaks, 1e-6, 0)}", flush=True)


async def run(folder, rows):
    write_inputs(folder, rows)
    async with Embedded(folder) as rig, running(write_live(folder / "live.csv")):
        database = await asyncpg.connect(rig.environment["FABTIR_DATABASE_URL"])
        await eventually(lambda: database.fetchval(STORED, "live"), 60)
        await measure(folder, rows, {name: rig.process(name) for name in STAGES}, database)
        await database.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[30_000, 300_000])
    for rows in parser.parse_args().rows:
        with tempfile.TemporaryDirectory(prefix="fabtir-tables-") as scratch:
            asyncio.run(run(Path(scratch), rows))


if __name__ == "__main__":
    main()
