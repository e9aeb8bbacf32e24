"""The whole embedded stack under load on one machine. This process stands for the instruments.

Run from the project's root:
    python -m benchmarks.load [--instruments 200 ...] [--seconds 600] [--outage-s 0]
Each instrument sends one prepared 32,768-point interferogram a second, and a heartbeat every other
second. Each number of instruments gets a new stack.
"""

import argparse
import asyncio
import contextlib
import gc
import itertools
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

from benchmarks.meter import Meter
from benchmarks.sites import site_text
from fabtir.analysis import Analyzer
from fabtir.bus import Bus
from fabtir.messages.instrument import Heartbeat
from fabtir.messages.scans import Scan
from fabtir.runtime.service import new_event_loop
from fabtir.spectroscopy.data import Cell, Interferogram, Optics
from fabtir_acquirer.spool import Spool
from tests.analysis.bench import Bench, noisy
from tests.faults.rigs import Embedded, settings_of
from tests.support import eventually, running

GASES = ("CF4", "C2F6", "SF6", "NF3", "CHF3", "H2O")
BENCH = Bench(
    spacing_cm=1 / 15798,
    max_opd_cm=2.0,
    short_side=1171,
    path_m=0.01,
    points=2**20,
    lit=(0.08, 0.56),
)
WARM_UP_S = 20  # the method is loaded, and each background prepared
IDLE_S = 10
END = re.compile(r'"end":"([^"]+)"')
IDLE_DRIVER = 'kind = "folder", path = "idle", poll_s = 60'


class Load:
    def __init__(self, instruments, folder):
        self.instruments, self.folder, self.random = instruments, folder, random.Random(0)
        self.method = BENCH.analyzer(GASES, [(850, 1420)]).method
        # As in tool exhaust: from 100 ppm to 5 %, where the main bands are black.
        mixtures = [
            {gas: 10 ** self.random.uniform(2, 4.7) for gas in GASES} | {"H2O": 400}
            for _ in range(24)
        ]
        self.samples = [single(noisy(BENCH.scan(**mixture), 3e-6)) for mixture in mixtures]
        self.background = single(BENCH.scan())
        self.sent, self.latencies, self.sending = 0, [], True

    @property
    def waiting(self):
        return self.sent - len(self.latencies)

    def write_site(self, outage_s):
        (self.folder / "idle").mkdir()
        (self.folder / "m.toml").write_text(self.method.to_toml())
        buffer_mb = 1024 + int(0.14 * self.instruments * outage_s)
        drivers = {f"i{number}": IDLE_DRIVER for number in range(self.instruments)}
        (self.folder / "site.toml").write_text(site_text(drivers, buffer_mb=buffer_mb))

    def cell(self):
        base = self.method.definition.cell
        wander = self.random.uniform
        return Cell(
            base.path_m, base.temperature_k + wander(-1, 1), base.pressure_kpa + wander(-1, 1)
        )

    def print_bare_cost(self):
        analyzer = Analyzer(self.method)
        background = analyzer.prepare_background(self.background)

        def work():
            for sample in self.samples:
                analyzer.analyze(sample, background, self.cell())

        costs_s = [cpu_seconds(work) / len(self.samples) for _ in range(40)]
        best_s, unit_s = min(costs_s), unit_seconds()
        print(
            f"bare analysis, ms a scan: median {1e3 * np.median(costs_s):.2f}, "
            f"best {1e3 * best_s:.2f} "
            f"({best_s / unit_s:.1f} units of {1e6 * unit_s:.0f} µs)",
            flush=True,
        )

    async def instrument(self, bus, number, spooled):
        if not spooled:
            await self._send(bus, bus.publish, number)
            return
        with contextlib.closing(
            Spool(self.folder / f"spool-{number}", f"i{number}", 2**30, bus)
        ) as spool:
            async with running(spool.forward()):
                await self._send(bus, lambda scan: spool.put([scan], {}), number)
                await eventually(lambda: not spool.backlog.depth)

    async def _send(self, bus, publish, number):
        name, period = f"i{number}", timedelta(seconds=1)
        end = datetime.now(UTC) + period * number / self.instruments
        known = {"instrument": name, "method": "m", "origin": "simulated"}
        await publish(
            Scan.of(
                self.background,
                scan_id="b",
                purpose="background",
                start=end - period,
                end=end,
                **known,
            )
        )
        known |= {"point": name, "background_id": "b", "flow": {"slm": 50}}
        for count in itertools.count():
            end += period
            await asyncio.sleep((end - datetime.now(UTC)).total_seconds())
            if not self.sending:
                return
            sample = self.random.choice(self.samples)
            await publish(
                Scan.of(
                    sample,
                    scan_id=f"s{count}",
                    start=end - period,
                    end=end,
                    cell=self.cell(),
                    **known,
                )
            )
            self.sent += 1
            if count % 2:
                beat = {"boot_id": "b", "state": "sampling", "simulated": True}
                await bus.broadcast(
                    Heartbeat(
                        instrument=name, at=end, last_scan_at=end, scans_acquired=count, **beat
                    )
                )

    async def listen(self, rig):
        headers = {"Authorization": f"Bearer {rig.environment['FABTIR_ADMIN_KEY']}"}
        async with websockets.connect(
            f"ws{rig.url[4:]}/api/v1/live", additional_headers=headers
        ) as socket:
            async for text in socket:
                # Parsing it all would take CPU from the stack that is being measured.
                assert not text.startswith('{"type":"error"'), text
                if text.startswith('{"type":"reading"'):
                    # From when the scan was due, so that a late sender counts against us.
                    self.latencies.append(
                        time.time() - datetime.fromisoformat(END.search(text)[1]).timestamp()
                    )


def single(scan):
    return Interferogram(
        scan.samples.astype(np.float32), Optics(BENCH.spacing_cm, BENCH.max_opd_cm)
    )


async def outage(analyzers, load, meter, seconds):
    """Every analyzer stands still while the instruments carry on."""
    with contextlib.ExitStack() as paused:
        for analyzer in analyzers:
            analyzer.suspend()
            paused.callback(analyzer.resume)
        await asyncio.sleep(seconds)
    backlog, began = load.waiting, time.monotonic()
    print(f"a backlog of {backlog} scans from a {seconds} s outage:")
    await meter.follow(10 * seconds, done=lambda: load.waiting < load.instruments)
    print(f"{load.waiting} wait after {time.monotonic() - began:.0f} s")


async def stored(rig, load):
    connection = await asyncpg.connect(rig.environment["FABTIR_DATABASE_URL"])
    count = "SELECT count(*) FROM gateway.readings"

    async def complete():
        return await connection.fetchval(count) >= load.sent

    await eventually(complete, 120)
    stored_count = await connection.fetchval(count)
    print(f"sent {load.sent}, on the WebSocket {len(load.latencies)}, stored {stored_count}")
    for table in ("readings", "minutes", "archive"):
        size, rows = await connection.fetchrow(
            f"SELECT pg_total_relation_size('gateway.{table}'), count(*) FROM gateway.{table}"
        )
        print(f"gateway.{table}: {rows} rows, {size / max(rows, 1):.0f} bytes each")
    await connection.close()


async def run(args, load):
    load.write_site(args.outage_s)
    load.print_bare_cost()
    gc.freeze()
    async with Embedded(load.folder) as rig, Bus(settings_of(rig), "load") as bus:
        await bus.wait_connected()
        analyzers = [rig.process(name) for name in rig.names if name.startswith("analyzer")]
        others = {
            name: [rig.process(name)] for name in ("gateway", "nats", "postgres", "calibrator")
        }
        meter = Meter({"analyzers": analyzers} | others, load)
        points = load.samples[0].samples.size
        print(f"{len(analyzers)} analyzers, {points} points, {psutil.cpu_count()} cores")
        # The real acquirers would run on other PCs. This one is idle, and its heartbeats mislead.
        acquirer = rig.process("acquirer")
        acquirer.suspend()
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(acquirer.kill)
            async with running(load.listen(rig)):
                await asyncio.sleep(IDLE_S)
                await meter.measure_idle(IDLE_S)
                async with asyncio.TaskGroup() as senders:
                    for number in range(load.instruments):
                        senders.create_task(load.instrument(bus, number, args.spool))
                    await asyncio.sleep(WARM_UP_S)
                    await meter.follow(args.seconds)
                    if args.outage_s:
                        await outage(analyzers, load, meter, args.outage_s)
                    load.sending = False
                await stored(rig, load)
        load.print_bare_cost()  # again, as the machine's speed wanders


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instruments", type=int, nargs="+", default=[200])
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument(
        "--outage-s", type=int, default=0, help="afterwards, stop the analyzers for this long"
    )
    parser.add_argument(
        "--spool", action="store_true", help="send through the acquirer's disk spool"
    )
    args = parser.parse_args()
    for instruments in args.instruments:
        print(f"== {instruments} instruments")
        with (
            tempfile.TemporaryDirectory(prefix="fabtir-load-") as scratch,
            asyncio.Runner(loop_factory=new_event_loop) as loop,
        ):
            loop.run(run(args, Load(instruments, Path(scratch))))


if __name__ == "__main__":
    main()
