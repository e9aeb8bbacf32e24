"""A folder of many small files, from the disk to the database, beside an instrument that is live.

Run from the project's root:
    python -m benchmarks.files [--files 2000 20000]
Each size gets a new embedded stack. The files are SPC, of about 200 points and one gas, 10 s apart.
They have no seconds, and their modification times are those of a copy.
"""

import argparse
import asyncio
import struct
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from benchmarks.unit import unit_seconds

# isort: split

import asyncpg
import numpy as np
import psutil

import fabtir
from benchmarks.meter import each, listed
from fabtir.formats import jcamp, spc
from tests.faults.rigs import Embedded
from tests.support import eventually, running

STAGES = ("acquirer", "nats", "analyzer", "gateway", "postgres")
POLL_S = 0.5
PERIOD_S = 10
SPC_TIME_AT = 32  # the header's date and time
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
driver = {{ kind = "folder", path = "{name}"{keys} }}
"""
LIVE_KEYS = ", settle_s = 0.1, poll_s = 0.1, interval_s = 1"
METHOD = """
name = "m"
cell = { path_m = 0.01, temperature_k = 298.15, pressure_kpa = 101.325 }
instrument = { max_opd_cm = 1.0, apodization = "norton-beer-medium" }
analysis = { regions = [[1235, 1325]] }
gas = [{ name = "CF4" }]
"""
# From the sums, since counting the readings would itself load the database.
MEASURED_S = "SELECT coalesce(sum(measured_s), 0) FROM gateway.hours WHERE point = $1"
WORST_DELAY_S = """
    SELECT date_part('epoch', max(stored_at - end_at)) FROM gateway.readings
    WHERE point = 'live' AND end_at > $1
"""


class Source:
    """Spectra of 500 ppm of CF4, each with its own noise."""

    def __init__(self, method):
        scan = fabtir.Analyzer(fabtir.load_method(method)).synthesize({"CF4": 500})
        kept = np.abs(scan.wavenumber_per_cm - 1280) < 50
        self._axis = scan.wavenumber_per_cm[kept]
        self._absorbance = -np.log10(scan.values[kept])
        self._random = np.random.default_rng(0)

    def spectrum(self):
        noise = self._random.normal(0, 2e-4, self._axis.size)
        return fabtir.Spectrum(self._axis, self._absorbance + noise, "absorbance")


def write_inputs(folder, files):
    (folder / "m.toml").write_text(METHOD)
    places = PLACE.format(name="many", keys="") + PLACE.format(name="live", keys=LIVE_KEYS)
    (folder / "site.toml").write_text('method = [{ id = "m", file = "m.toml" }]\n' + places)
    for name in ("many", "ready", "live"):
        (folder / name).mkdir()
    source = Source(folder / "m.toml")
    first = datetime(2025, 3, 13, tzinfo=UTC)
    for number in range(files):
        at = first + timedelta(seconds=PERIOD_S * number)
        data = bytearray(spc.write({"scan": source.spectrum()}, fabtir.Document("scan")))
        packed = at.year << 20 | at.month << 16 | at.day << 11 | at.hour << 6 | at.minute
        struct.pack_into("<I", data, SPC_TIME_AT, packed)
        (folder / "ready" / f"run_{number:06}.spc").write_bytes(data)
    return source


async def write_live(folder, source):
    while True:
        await asyncio.sleep(1.01 - time.time() % 1)
        now = datetime.now(UTC)
        data = jcamp.write({"scan": source.spectrum()}, fabtir.Document("scan", acquired_at=now))
        (folder / f"{now:%H%M%S}.jdx").write_bytes(data)


def cpu_seconds(stages):
    return {
        name: sum(sum(times[:4]) for times in each([process], psutil.Process.cpu_times))
        for name, process in stages.items()
    }


def own_bytes(process):
    return sum(size.rss - size.shared for size in each([process], psutil.Process.memory_info))


async def measure(folder, files, stages, database):
    """Put the folder in its place, and follow it until all its files are in the sums."""
    began_at = datetime.now(UTC)
    began_s = time.monotonic()
    cpu_before_s = cpu_seconds(stages)
    (folder / "ready").rename(folder / "many")
    peaks = dict.fromkeys(stages, 0)
    first_s = None
    stored = 0.0
    while round(stored) < files:
        await asyncio.sleep(POLL_S)
        stored = await database.fetchval(MEASURED_S, "many") / PERIOD_S
        if stored and first_s is None:
            first_s = time.monotonic() - began_s
        peaks = {name: max(peaks[name], own_bytes(stages[name])) for name in stages}
    took_s = time.monotonic() - began_s
    cpu_s = {name: now_s - cpu_before_s[name] for name, now_s in cpu_seconds(stages).items()}
    delay_s = await database.fetchval(WORST_DELAY_S, began_at)
    print(f"{files} files in {took_s:.1f} s: {files / (took_s - first_s):.0f} a second")
    print(f"  after the first, at {first_s:.1f} s; live files reach the gateway in {delay_s:.1f} s")
    print(f"  CPU ms a file: {listed(cpu_s | {'all': sum(cpu_s.values())}, 1e3 / files, 2)}")
    print(f"  the unit, which shows how busy the machine is: {1e6 * unit_seconds():.0f} µs")
    print(f"  peak MB: {listed(peaks, 1e-6, 0)}", flush=True)


async def run(folder, files):
    source = write_inputs(folder, files)
    async with Embedded(folder) as rig, running(write_live(folder / "live", source)):
        database = await asyncpg.connect(rig.environment["FABTIR_DATABASE_URL"])
        await eventually(lambda: database.fetchval(MEASURED_S, "live"), 120)
        await measure(folder, files, {name: rig.process(name) for name in STAGES}, database)
        await database.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, nargs="+", default=[2000, 20_000])
    for files in parser.parse_args().files:
        with tempfile.TemporaryDirectory(prefix="fabtir-files-") as scratch:
            asyncio.run(run(Path(scratch), files))


if __name__ == "__main__":
    main()
