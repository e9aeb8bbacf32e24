"""One instrument is cut off for a day, and then its spool drains while it measures on.

Run from the project's root:
    python -m benchmarks.outage [--hours 24] [--scan-s 1]
The outage passes on a virtual clock, in which a simulated instrument fills a real spool with small
scans. An embedded stack with the least buffer then starts on that spool, in real time.
"""

import argparse
import asyncio
import contextlib
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from benchmarks.unit import unit_seconds

# isort: split

import asyncpg

from benchmarks.sites import site_text
from fabtir.bus import Bus
from fabtir.runtime.clock import VirtualClock
from fabtir.runtime.settings import Settings
from fabtir.site import load_site
from fabtir_acquirer.spool import Spool
from fabtir_acquirer.station import Station
from tests.faults.rigs import Embedded

BUFFER_MB = 8
POLL_S = 2
STALLED_S = 120  # with nothing stored for this long, the rest is taken as lost
DRIVER = 'kind = "simulator", max_opd_cm = 0.125, sweep_s = {scan_s}'
KEYS = "cell = [{ path_m = 0.01, volume_l = 0.02 }]\nbackground_every_s = 3600\n"
METHOD = """
name = "m"
cell = { temperature_k = 298.15, pressure_kpa = 101.325 }
analysis = { regions = [[1080, 1420]] }
gas = [{ name = "CF4" }, { name = "CHF3" }, { name = "C2F6" }, { name = "COF2" }]
"""
STORED = "SELECT count(*) FROM gateway.readings WHERE start_at < $1"
STORED_IDS = "SELECT scan_id FROM gateway.readings WHERE start_at < $1"
NEW = """
    SELECT count(*),
        percentile_cont(ARRAY[0.5, 0.99, 1])
            WITHIN GROUP (ORDER BY date_part('epoch', stored_at - end_at)) AS delays_s
    FROM gateway.readings WHERE end_at > $1
"""
FIRST_STORED_AT = "SELECT min(stored_at) FROM gateway.readings"
MEASURED_S = """
    SELECT (SELECT sum(measured_s) FROM gateway.hours WHERE gas = 'CF4'),
        date_part('epoch', sum(end_at - start_at))
    FROM gateway.readings WHERE purpose = 'sample'
"""


class NotingSpool(Spool):
    """Remembers which scans should become readings."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.scan_ids = []

    async def put(self, messages, remember, *, droppable=False):
        self.scan_ids += [scan.scan_id for scan in messages if scan.purpose != "background"]
        return await super().put(messages, remember, droppable=droppable)


async def cut_off(folder, hours):
    """Measure up to now with no NATS. Gives the scans' ids, and a time after the last."""
    site = load_site(folder / "site.toml")
    (instrument,) = site.instruments
    back_at = datetime.now(UTC)
    clock = VirtualClock(back_at - timedelta(hours=hours))
    path = folder / "fabtir-data" / "spool" / f"{instrument.id}.sqlite"
    limit_bytes = int(instrument.spool_mb * 2**20)
    away = Bus(Settings(), "away")  # never connected
    with contextlib.closing(NotingSpool(path, instrument.id, limit_bytes, away)) as spool:
        await Station(site, instrument, clock, spool).run_until(back_at)
        backlog = spool.backlog
    print(
        f"{hours:g} h: {backlog.depth} scans in {backlog.size_bytes / 2**20:.0f} MiB of spool, "
        f"{backlog.dropped} dropped; the buffer is {BUFFER_MB} MiB",
        flush=True,
    )
    await asyncio.sleep((clock.now() - datetime.now(UTC)).total_seconds())
    return spool.scan_ids, clock.now()


async def drain(database, count, back_at):
    """Return once all of the past is stored, or nothing more comes."""
    stored = 0
    gained_at = time.monotonic()
    while stored < count and time.monotonic() - gained_at < STALLED_S:
        await asyncio.sleep(POLL_S)
        before = stored
        stored = await database.fetchval(STORED, back_at)
        if stored > before:
            gained_at = time.monotonic()


async def run(folder, hours):
    scan_ids, back_at = await cut_off(folder, hours)
    async with Embedded(folder) as rig:
        database = await asyncpg.connect(rig.environment["FABTIR_DATABASE_URL"])
        await drain(database, len(scan_ids), back_at)
        began_at = await database.fetchval(FIRST_STORED_AT)
        took_s = (datetime.now(UTC) - began_at).total_seconds()
        stored_ids = [row["scan_id"] for row in await database.fetch(STORED_IDS, back_at)]
        new = await database.fetchrow(NEW, began_at)
        in_sums_s, in_readings_s = await database.fetchrow(MEASURED_S)
        await database.close()

    lost = len(set(scan_ids) - set(stored_ids))
    repeated = len(stored_ids) - len(set(stored_ids))
    print(f"{len(stored_ids)} stored in {took_s:.0f} s: {lost} lost, {repeated} repeated")
    print(f"  the sums hold {in_sums_s:.1f} s of the readings' {in_readings_s:.1f} s")
    if new["count"]:
        delays = ", ".join(f"{delay_s:.2f}" for delay_s in new["delays_s"])
        print(
            f"  {new['count']} new scans meanwhile; s to the gateway (median, 99 %, all): {delays}"
        )
    print(f"  the unit, which shows how busy the machine is: {1e6 * unit_seconds():.0f} µs")
    return not lost and not repeated


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--scan-s", type=float, default=1)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="fabtir-outage-") as scratch:
        folder = Path(scratch)
        (folder / "m.toml").write_text(METHOD)
        drivers = {"cut-off": DRIVER.format(scan_s=args.scan_s)}
        (folder / "site.toml").write_text(site_text(drivers, BUFFER_MB) + KEYS)
        is_whole = asyncio.run(run(folder, args.hours))
    raise SystemExit(0 if is_whole else 1)


if __name__ == "__main__":
    main()
