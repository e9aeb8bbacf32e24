"""Runs scans through a whole stack while things break, then accounts for every one.

A run is seeded and bounded, and stays on this machine.
"""

import asyncio
import contextlib
import os
import random
import shutil
import subprocess
import time
from collections import Counter
from datetime import timedelta

import asyncpg
import httpx
import numpy as np
import psutil
import pytest

from fabtir.formats.document import MAX_BYTES
from tests.faults.rigs import SERVICES
from tests.faults.traffic import Sender, of
from tests.stack.process import EVER
from tests.support import eventually, running

BAD_INPUT = ("poison", "oversized", "repeat", "reorder", "skew")
MAX_DISK_BYTES = 8 * 2**30  # nothing larger is ever filled
RECOVERY_S = 240


def process_faults(rig):
    names = (*SERVICES, *rig.servers)
    quotas = (
        [("quota", name) for name in ("acquirer", *rig.servers)] if shutil.which("prlimit") else []
    )
    return [*((action, name) for action in ("kill", "pause") for name in names), *quotas]


class Run:
    """`faults` are pairs of a method of this class and what it is given."""

    scans_per_s = 4

    def __init__(self, rig, traffic, seed, fault_s=1.5, say=print):
        self._rig, self._traffic, self._fault_s, self._say = rig, traffic, fault_s, say
        self._random = random.Random(seed)
        self._sender = Sender(rig)
        self._held = None  # scans that are being kept back, to be sent out of order
        self._refused = []  # a piece of the cause of each dead letter that is due
        self._overlaps = 0
        self._measuring = asyncio.Lock()

    async def play(self, faults):
        async with contextlib.aclosing(self._sender):
            if not self._traffic.scans:
                await self._traffic.next_scan()
            self._queue = asyncio.Queue()
            async with running(self._forward()):
                self._send(self._traffic.scans[0])
                self._queue.put_nowait(
                    of("messages", self._traffic.background)
                )  # after a scan that needs it
                await self._recovered()
                async with running(self._measure()):
                    await self._inflict_all(faults)
                await self._recovered()
            await self._play_twins()
            return await self._account()

    async def _inflict_all(self, faults):
        for number, fault in enumerate(faults, 1):
            await self._inflict(number, *fault)

    async def _inflict(self, number, action, *arguments):
        self._say(f"fault {number}: {action} {' '.join(arguments)}")
        await getattr(self, action)(*arguments)
        await asyncio.sleep(self._random.uniform(0.2, self._fault_s))

    async def kill(self, name):
        process = await self._process(name)
        with contextlib.suppress(psutil.NoSuchProcess):  # a health check may have been quicker
            process.kill()

    async def pause(self, name):
        await self._meanwhile(name, psutil.Process.suspend, psutil.Process.resume)

    async def quota(self, name):
        """Every write to a file fails for a while, as on a full disk."""
        await self._meanwhile(
            name, *(lambda p, size=size: limit_file_size(p, size) for size in (0, "unlimited"))
        )

    async def fill_disk(self):
        """Fill the filesystem under the stack's data, which must be a small one of its own."""
        ballast = self._rig.data_dir / "ballast"
        assert shutil.disk_usage(ballast.parent).total <= MAX_DISK_BYTES
        try:
            with ballast.open("wb", buffering=0) as file:
                os.posix_fallocate(
                    file.fileno(), 0, max(shutil.disk_usage(ballast.parent).free - 2**26, 1)
                )
                file.seek(0, os.SEEK_END)
                end = time.monotonic() + self._random.uniform(2 * self._fault_s, 4 * self._fault_s)
                while time.monotonic() < end:
                    with contextlib.suppress(OSError):
                        while True:  # also takes whatever the stack frees
                            file.write(bytes(4096))
                    await asyncio.sleep(0.05)
        finally:
            ballast.unlink()

    async def kill_everything(self):
        await self._rig.kill_everything()

    async def lose_leader(self):
        info = await self._sender.persist(lambda bus: bus.jetstream.stream_info("SCANS"))
        self._rig.lose(info.cluster.leader or self._rig.servers[0])

    async def poison(self):
        scan = self._any_scan()
        spoiled = np.full(len(scan.payload) // 4, np.nan, "<f4").tobytes()
        await self._refuse("NaN", of("messages", scan, payload=spoiled, dtype="<f4"))
        for subject in ("fabtir.scan.messages", "fabtir.result.messages.routine"):
            await self._sender.send_raw(subject, self._random.randbytes(500))
            self._refused.append("not a valid")
        self._traffic.drop_raw(f"garbage-{len(self._refused)}.jdx", 1000)
        self._refused.append("garbage")

    async def oversized(self):
        scan = self._any_scan()
        await self._refuse(
            "does not fit",
            of("messages", scan, payload=scan.payload * (3 * 2**20 // len(scan.payload))),
        )
        self._traffic.drop_raw(f"huge-{len(self._refused)}.jdx", MAX_BYTES + 1)
        self._refused.append("huge")

    async def repeat(self):
        for _ in range(10):
            scan = of("messages", self._any_scan())
            await self._sender.send_raw(scan.subject, scan.encode())
        last = await self._sender.persist(_next_result)
        await self._sender.send_raw(last.subject, last.data)

    async def reorder(self):
        self._held = []
        await asyncio.sleep(2 * self._fault_s)
        held, self._held = self._held, None
        for scan in self._random.sample(held, len(held)):
            self._queue.put_nowait(scan)

    async def skew(self):
        """The clock jumps years ahead, and then falls back into time that was already measured."""
        await self._refuse("clock", of("messages", self._any_scan(), later=timedelta(days=36500)))
        if len(self._traffic.scans) > 2:
            self._overlaps += 1
            early = self._random.choice(self._traffic.scans[:-2])
            half = timedelta(seconds=1)
            # Within one scan's time, so that the scan that began first keeps all of it.
            times = {"start": early.start + half, "end": early.end - half}
            await self._sender.send(
                of("messages", early, scan_id=f"overlap-{self._overlaps}", **times)
            )

    async def _process(self, name):
        return await eventually(lambda: self._rig.process(name), RECOVERY_S)

    async def _meanwhile(self, name, do, undo):
        process = await self._process(name)
        try:
            _each(process, do)
            await asyncio.sleep(self._random.uniform(self._fault_s, 2 * self._fault_s))
        finally:
            _each(process, undo)

    async def _refuse(self, cause, scan):
        self._refused.append(cause)
        await self._sender.send(scan.model_copy(update={"scan_id": f"bad-{len(self._refused)}"}))

    def _any_scan(self):
        return self._traffic.scans[int(self._random.random() * len(self._traffic.scans))]

    async def _measure(self):
        while True:
            await self._measure_one()
            await asyncio.sleep(1 / self.scans_per_s)

    async def _measure_one(self):
        async with self._measuring:
            self._send(await self._traffic.next_scan())

    def _send(self, scan):
        for instrument in self._traffic.watched:
            self._traffic.drop(scan, instrument)
        (self._queue.put_nowait if self._held is None else self._held.append)(of("messages", scan))

    async def _forward(self):
        while True:
            await self._sender.send(await self._queue.get())

    async def _play_twins(self):
        await self._sender.send(of("messages-twin", self._traffic.background))
        for scan in self._traffic.scans:
            self._traffic.drop(scan, "files-twin")
            await self._sender.send(of("messages-twin", scan))
        await self._stored(
            {"files-twin": len(self._traffic.scans), "messages-twin": len(self._traffic.scans)}
        )

    async def _recovered(self):
        count = len(self._traffic.scans)
        files = dict.fromkeys(self._traffic.watched, count)
        await self._stored(files | {"messages": count + self._overlaps})

    async def _stored(self, expected):
        counts = Counter()

        async def complete():
            counts.clear()
            query = "SELECT instrument, count(*) FROM gateway.readings GROUP BY 1"
            counts.update(dict(map(tuple, await self._rows(query))))
            await asyncio.sleep(0.3)
            return all(counts[instrument] >= count for instrument, count in expected.items())

        with contextlib.suppress(AssertionError):
            await eventually(complete, RECOVERY_S)
        assert {instrument: counts[instrument] for instrument in expected} == expected

    async def _account(self):
        async def refusals():
            letters = await self._rows(
                "SELECT source || ' ' || cause AS text FROM gateway.dead_letters"
            )
            return len(letters) >= len(self._refused) and [letter["text"] for letter in letters]

        async def counted():
            losses = (await self._get("pipeline") or {}).get("losses", [])
            return sum(loss["count"] for loss in losses) >= len(self._refused) and losses

        if self._refused:
            letters = await eventually(refusals, RECOVERY_S)
            assert Counter(
                next((c for c in self._refused if c in text), text) for text in letters
            ) == Counter(self._refused)
            assert {loss["cause"] for loss in await eventually(counted)} == {"dead_letters"}
            await eventually(lambda: self._alarms("dead_letters"))
        rows = (await eventually(lambda: self._get("emissions", **EVER, group_by="point,gas")))[
            "rows"
        ]
        totals = {
            (row["point"], row["gas"]): (row["measured_kg"], row["estimated_kg"], row["measured_s"])
            for row in rows
        }
        assert totals["files", "CF4"][0] > 0
        for (point, gas), total in totals.items():
            assert total == pytest.approx(
                totals[point.partition("-")[0] + "-twin", gas], rel=1e-9, abs=1e-15
            ), point
        return {
            "scans": (len(self._traffic.watched) + 1) * len(self._traffic.scans) + self._overlaps,
            "refused": len(self._refused),
        }

    async def _alarms(self, kind):
        return (await self._get("alarms", kind=kind) or {}).get("items")

    async def _get(self, path, **params):
        headers = {"Authorization": f"Bearer {self._rig.environment['FABTIR_ADMIN_KEY']}"}
        async with httpx.AsyncClient(headers=headers, timeout=30) as http:
            with contextlib.suppress(httpx.HTTPError):
                return (
                    (await http.get(f"{self._rig.url}/api/v1/{path}", params=params))
                    .raise_for_status()
                    .json()
                )
        return None

    async def _rows(self, query):
        with contextlib.suppress(OSError, asyncpg.PostgresError):
            connection = await asyncpg.connect(self._rig.environment["FABTIR_DATABASE_URL"])
            async with contextlib.AsyncExitStack() as stack:
                stack.push_async_callback(connection.close)
                return await connection.fetch(query)
        return []


async def _next_result(bus):
    """Overheard on its way, since a stream forgets what has been stored."""
    subscription = await bus.client.subscribe("fabtir.result.files.*", max_msgs=1)
    return await subscription.next_msg(timeout=5)


def _each(process, action):
    """The process first, so that it starts no child meanwhile that would be missed."""
    with contextlib.suppress(psutil.NoSuchProcess):
        action(process)
        for child in process.children(recursive=True):
            with contextlib.suppress(psutil.NoSuchProcess):
                action(child)


def limit_file_size(process, size):
    # As the process's own user: when the tests run as root, the stack starts PostgreSQL as another.
    owner = {"user": process.uids().real, "group": process.gids().real}
    subprocess.run(
        ["prlimit", f"--pid={process.pid}", f"--fsize={size}:"],
        check=False,
        capture_output=True,
        **owner,
    )
