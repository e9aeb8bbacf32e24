"""The whole embedded stack under load on one machine, with this process standing in for the instruments' PCs.

Run from the project's root: python -m benchmarks.load [--instruments 200] [--seconds 600] [--outage-s 0]
Each instrument sends one prepared 32,768-point interferogram a second, and a heartbeat every other second.
"""

import argparse
import asyncio
import contextlib
import gc
import random
import re
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from benchmarks.unit import cpu_seconds, unit_seconds

# isort: split

import asyncpg
import numpy as np
import psutil
import websockets

from fabtir.analysis import Analyzer
from fabtir.bus import Bus
from fabtir.messages.instrument import Heartbeat
from fabtir.messages.scans import Scan
from fabtir.service import new_event_loop
from fabtir.spectroscopy.data import Cell, Interferogram, Optics
from tests.analysis.bench import Bench, noisy
from tests.faults.rigs import Embedded, settings_of
from tests.support import eventually, running

GASES = ("CF4", "C2F6", "SF6", "NF3", "CHF3", "H2O")
BENCH = Bench(spacing_cm=1 / 15798, max_opd_cm=2.0, short_side=1171, path_m=0.01, points=2**20, lit=(0.08, 0.56))
WARM_UP_S = 20  # the method is loaded, and each background prepared
REPORT_S = 60
END = re.compile(r'"end":"([^"]+)"')
PLACE = """
[[tool]]
id = "i{n}"
[[point]]
id = "i{n}"
tool = "i{n}"
flow = {{ slm = 50 }}
[[instrument]]
id = "i{n}"
method = "m"
points = ["i{n}"]
driver = {{ kind = "folder", path = "idle", poll_s = 60 }}
"""


class Load:
    def __init__(self, args, folder):
        self.args, self.random = args, random.Random(0)
        self.method = BENCH.analyzer(GASES, [(850, 1420)]).method
        # As in tool exhaust: from 100 ppm to 5 %, where the main bands are black.
        mixtures = [{gas: 10 ** self.random.uniform(2, 4.7) for gas in GASES} | {"H2O": 400} for _ in range(24)]
        self.samples = [single(noisy(BENCH.scan(**mixture), 3e-6)) for mixture in mixtures]
        self.background = single(BENCH.scan())
        self.sent, self.latencies = 0, []
        (folder / "idle").mkdir()
        (folder / "m.toml").write_text(self.method.to_toml())
        buffer_mb = 1024 + int(0.14 * args.instruments * args.outage_s)
        head = f'method = [{{ id = "m", file = "m.toml" }}]\nserver = {{ scan_buffer_mb = {buffer_mb} }}\n'
        (folder / "site.toml").write_text(head + "".join(PLACE.format(n=n) for n in range(args.instruments)))

    def cell(self):
        base = self.method.definition.cell
        wander = self.random.uniform
        return Cell(base.path_m, base.temperature_k + wander(-1, 1), base.pressure_kpa + wander(-1, 1))

    def bare_cost_s(self):
        analyzer = Analyzer(self.method)
        background = analyzer.prepare_background(self.background)

        def work():
            for sample in self.samples:
                analyzer.analyze(sample, background, self.cell())

        return min(cpu_seconds(work) for _ in range(8)) / len(self.samples)

    async def instrument(self, bus, number):
        name, period = f"i{number}", timedelta(seconds=1)
        end = datetime.now(UTC) + period * number / self.args.instruments
        known = {"instrument": name, "method": "m", "origin": "simulated"}
        await bus.publish(
            Scan.of(self.background, scan_id="b", purpose="background", start=end - period, end=end, **known)
        )
        known |= {"point": name, "background_id": "b", "flow": {"slm": 50}}
        for count in range(10**6):
            end += period
            await asyncio.sleep((end - datetime.now(UTC)).total_seconds())
            sample = self.random.choice(self.samples)
            await bus.publish(
                Scan.of(sample, scan_id=f"s{count}", start=end - period, end=end, cell=self.cell(), **known)
            )
            self.sent += 1
            if count % 2:
                beat = {"boot_id": "b", "state": "sampling", "simulated": True}
                await bus.broadcast(Heartbeat(instrument=name, at=end, last_scan_at=end, scans_acquired=count, **beat))

    async def listen(self, rig):
        headers = {"Authorization": f"Bearer {rig.environment['FABTIR_ADMIN_KEY']}"}
        async with websockets.connect(f"ws{rig.url[4:]}/api/v1/live", additional_headers=headers) as socket:
            async for text in socket:
                # Parsing it all would take CPU from the stack that is being measured.
                assert not text.startswith('{"type":"error"'), text
                if text.startswith('{"type":"reading"'):
                    # From when the scan was due, so that a sender that falls behind counts against us.
                    self.latencies.append(time.time() - datetime.fromisoformat(END.search(text)[1]).timestamp())


class Meter:
    """CPU time and private memory of each stage, between one reading and the next."""

    def __init__(self, rig, load):
        self.load = load
        self.stages = {name: rig.process(name) for name in ("nats", "analyzer", "gateway", "postgres", "calibrator")}
        self.start = self.last = self.read()

    def read(self):
        cpu = {name: sum(sum(p.cpu_times()[:4]) for p in family(process)) for name, process in self.stages.items()}
        return time.monotonic(), len(self.load.latencies), cpu | {"senders": time.process_time()}

    def report(self, since=None):
        (began, first, before), self.last = since or self.last, self.read()
        now, count, cpu = self.last
        latencies, done = np.array(self.load.latencies[first:count] or [np.nan]), max(count - first, 1)
        costs = ", ".join(f"{name} {1e3 * (cpu[name] - before[name]) / done:.2f}" for name in cpu)
        memory = {name: sum(p.memory_full_info().uss for p in family(process)) for name, process in self.stages.items()}
        print(
            f"{now - self.start[0]:5.0f} s  {done / (now - began):5.1f}/s  waiting {self.load.sent - count:5}  "
            f"latency p50 {np.median(latencies):.2f} p99 {np.quantile(latencies, 0.99):.2f} s, "
            f"{100 * np.mean(latencies <= 1):.2f} % within 1 s\n"
            f"         CPU ms a scan: {costs}\n"
            f"         MB: {', '.join(f'{name} {size / 1e6:.0f}' for name, size in memory.items())}",
            flush=True,
        )

    async def report_for(self, seconds):
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 1:
            await asyncio.sleep(min(left, REPORT_S))
            self.report()


def single(scan):
    return Interferogram(scan.samples.astype(np.float32), Optics(BENCH.spacing_cm, BENCH.max_opd_cm))


def family(process):
    return [process, *process.children(recursive=True)]


async def outage(rig, load, seconds):
    """The analyzer stands still while the instruments carry on."""
    analyzer = rig.process("analyzer")
    analyzer.suspend()
    try:
        await asyncio.sleep(seconds)
    finally:
        analyzer.resume()
    backlog, began = load.sent - len(load.latencies), time.monotonic()
    await eventually(lambda: load.sent - len(load.latencies) < load.args.instruments, 20 * seconds + 60)
    print(f"a backlog of {backlog} scans from a {seconds} s outage drained in {time.monotonic() - began:.0f} s")


async def stored(rig, load):
    connection = await asyncpg.connect(rig.environment["FABTIR_DATABASE_URL"])
    count = "SELECT count(*) FROM gateway.readings"

    async def complete():
        return await connection.fetchval(count) >= load.sent

    await eventually(complete, 120)
    print(f"sent {load.sent}, stored {await connection.fetchval(count)}")
    for table in ("readings", "minutes", "archive"):
        size, rows = await connection.fetchrow(
            f"SELECT pg_total_relation_size('gateway.{table}'), count(*) FROM gateway.{table}"
        )
        print(f"gateway.{table}: {rows} rows, {size / max(rows, 1):.0f} bytes each")
    await connection.close()


async def main(args, folder):
    load = Load(args, folder)
    bare_s, unit_s = load.bare_cost_s(), unit_seconds()
    print(f"{args.instruments} instruments, {load.samples[0].samples.size} points, {psutil.cpu_count()} cores")
    print(
        f"bare analysis {1e3 * bare_s:.2f} ms a scan, {bare_s / unit_s:.1f} units of {1e6 * unit_s:.0f} µs", flush=True
    )
    gc.freeze()
    async with Embedded(folder) as rig, Bus(settings_of(rig), "load") as bus:
        await bus.wait_connected()
        # The real acquirers would run on other PCs; this one has nothing to do, and its heartbeats would mislead.
        acquirer = rig.process("acquirer")
        acquirer.suspend()
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(acquirer.kill)
            async with running(load.listen(rig), *(load.instrument(bus, n) for n in range(args.instruments))):
                await asyncio.sleep(WARM_UP_S)
                meter = Meter(rig, load)
                await meter.report_for(args.seconds)
                print("in all:")
                meter.report(meter.start)
                if args.outage_s:
                    await outage(rig, load, args.outage_s)
            await stored(rig, load)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instruments", type=int, default=200)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--outage-s", type=int, default=0, help="afterwards, stop the analyzer for this long")
    with (
        tempfile.TemporaryDirectory(prefix="fabtir-load-") as scratch,
        asyncio.Runner(loop_factory=new_event_loop) as loop,
    ):
        loop.run(main(parser.parse_args(), Path(scratch)))
