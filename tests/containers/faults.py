"""The faults that only containers can suffer, and a way to inflict several at once."""

import asyncio
import contextlib
import itertools
import random
from collections import defaultdict

from tests.containers.cluster import ACQUIRERS, CENTRAL, NODES, Containers
from tests.faults.harness import RECOVERY_S, Run, limit_file_size
from tests.faults.traffic import Traffic
from tests.support import eventually

EVERYONE = (*ACQUIRERS, *CENTRAL, *Containers.servers)
LINKS = (
    *((name, "clients") for name in (*ACQUIRERS, *CENTRAL, *NODES)),
    *((name, "routes") for name in NODES),
    *((name, "database") for name in ("calibrator", "gateway")),
)
# These run with no other fault, and all must have recovered before and after each.
ALONE = ("outlast", "block", "lose")

_AT_ONCE = 3
_LONG_CUT_S = 25  # a client gives up a silent server after 20 s at most
_LONG_CUT_SHARE = 0.15
_FULL_SHARE = 0.95
_BURST = 20  # scans for each instrument
_MOST_BURSTS = 200
_BURSTS_PAST_FULL = 3


def plan(count, seed):
    """Every brief fault in turn, shuffled anew each round. After each round comes a long one."""
    brief = [
        *itertools.product(("kill", "pause", "restart"), EVERYONE),
        *((action, *link) for action in ("cut", "deafen") for link in LINKS),
        *itertools.product(["unplug"], ACQUIRERS),
        *itertools.product(["quota"], (*ACQUIRERS, *Containers.servers)),
        *((name,) for name in ("poison", "repeat", "reorder", "skew")),
    ]
    long = [
        ("outlast", "analyzer"),
        ("block", "nats-b"),
        ("outlast", "gateway"),
        ("lose", "leader"),
        ("block", "nats", "nats-c"),
        ("outlast", "timescaledb"),
    ]
    generator = random.Random(seed)
    rounds = ([*generator.sample(brief, len(brief)), each] for each in itertools.cycle(long))
    return list(itertools.islice(itertools.chain.from_iterable(rounds), count))


async def play(folder, faults, seed, fault_s=3.0, say=print):
    (folder / "site").mkdir()
    traffic = Traffic(folder / "site", tuple(ACQUIRERS.values()), poll_s=1)
    await traffic.next_scan()  # which writes the background, before any acquirer looks for it
    async with Containers(folder) as rig:
        return await ContainerRun(rig, traffic, seed, fault_s, say).play(faults)


class ContainerRun(Run):
    scans_per_s = 1

    async def _inflict_all(self, faults):
        numbered = enumerate(faults, 1)
        for alone, group in itertools.groupby(numbered, lambda each: each[1][0] in ALONE):
            # A container has one fault at a time, since a restart would end its others.
            turns = defaultdict(asyncio.Lock)
            lanes = range(1 if alone else _AT_ONCE)
            await asyncio.gather(*(self._lane(group, turns) for _ in lanes))
            await self._all_well()

    async def _lane(self, faults, turns):
        for number, fault in faults:
            async with turns[fault[1:2] or fault]:
                await self._inflict(number, *fault)

    async def _all_well(self):
        """With no help, every container is healthy again, and all that was measured is stored."""
        health = {}

        async def healthy():
            await asyncio.sleep(1)
            health.update(await asyncio.to_thread(self._rig.project.health))
            return set(health.values()) == {"healthy"}

        with contextlib.suppress(AssertionError):
            await eventually(healthy, RECOVERY_S)
        assert set(health.values()) == {"healthy"}, health
        await self._recovered()
        self._say(f"all is well, after {len(self._traffic.scans)} scans of each instrument")

    async def restart(self, name):
        await self._rig.command("restart", name=name)

    async def cut(self, name, link):
        await self._drop(name, link, ("input", "output"))

    async def deafen(self, name, link):
        """What it sends arrives, but it hears no answer, and so it must send that again."""
        await self._drop(name, link, ("input",))

    async def unplug(self, name):
        """The interface itself goes, and may come back with another address."""
        network = f"{self._rig.project.name}_plant"
        await self._rig.command("network", "disconnect", network, name=name)
        await asyncio.sleep(self._cut_s())
        await self._rig.command("network", "connect", network, name=name)

    async def lose(self, _):
        """The node that leads the scans goes, and all carries on. It comes back with no data."""
        info = await self._sender.persist(lambda bus: bus.jetstream.stream_info("SCANS"))
        name = info.cluster.leader or NODES[0]
        await self._rig.command("kill", name=name)
        await self._burst()
        await self._recovered()
        await self._rig.replace(name)

    async def block(self, *names):
        """Every write of these nodes fails, for as long as their processes live."""
        processes = [await self._process(name) for name in names]
        for process in processes:
            limit_file_size(process, 0)
        await eventually(lambda: not any(each.is_running() for each in processes), RECOVERY_S)

    async def outlast(self, name):
        """A service stays down until the buffer before it is full, and then that of the scans."""
        await self._rig.command("stop", name=name)
        if name != "analyzer":
            await self._fill("RESULTS", "COMPACT", "ARCHIVE")
        await self._fill("SCANS")
        for _ in range(_BURSTS_PAST_FULL):
            await self._burst()
        await self._rig.command("start", name=name)

    async def _fill(self, *streams):
        for _ in range(_MOST_BURSTS):
            for stream in streams:
                info = await self._sender.persist(
                    lambda bus, stream=stream: bus.jetstream.stream_info(stream)
                )
                if info.state.bytes > _FULL_SHARE * info.config.max_bytes:
                    return self._say(f"{stream} is full, with {info.state.messages} messages")
            await self._burst()
        raise AssertionError(f"none of {streams} became full")

    async def _burst(self):
        for _ in range(_BURST):
            await self._measure_one()
            await asyncio.sleep(0.1)

    async def _drop(self, name, link, directions):
        async with self._rig.dropping(name, link, directions):
            await asyncio.sleep(self._cut_s())

    def _cut_s(self):
        is_long = self._random.random() < _LONG_CUT_SHARE
        return _LONG_CUT_S if is_long else self._random.uniform(1, 2) * self._fault_s
