"""A long fault run on this machine. Every scan must be accounted for, and the totals unharmed.

Run from the project's root:
    python -m benchmarks.faults [--faults 100] [--seed 0]
        [--cluster | --containers | --small-disk DIR]
"""

import argparse
import asyncio
import itertools
import random
import shutil
import tempfile
import time
from collections import Counter
from pathlib import Path

from tests.containers import engine
from tests.containers import faults as containers
from tests.faults.harness import BAD_INPUT, MAX_DISK_BYTES, Run, process_faults
from tests.faults.rigs import Cluster, Embedded
from tests.faults.traffic import Traffic


def plan(rig, count, seed, small_disk):
    """Every kind of fault in turn, shuffled anew each round.

    A cluster loses its leader for good near the end.
    """
    kinds = [*process_faults(rig), *((name,) for name in BAD_INPUT)]
    generator = random.Random(seed)
    if isinstance(rig, Embedded):
        kinds.append(("kill_everything",))
    if small_disk:
        kinds += [("fill_disk",)] * 3
    rounds = (generator.sample(kinds, len(kinds)) for _ in itertools.count())
    ending = (
        [("lose_leader",), ("reorder",), ("kill", "gateway")] if isinstance(rig, Cluster) else []
    )
    return [*itertools.islice(itertools.chain.from_iterable(rounds), count - len(ending)), *ending]


def small_disk(text):
    folder = Path(text).resolve()
    if not folder.is_mount() or shutil.disk_usage(folder).total > MAX_DISK_BYTES:
        raise argparse.ArgumentTypeError(
            f"{folder} must be a mount of at most {MAX_DISK_BYTES // 2**30} GiB"
        )
    return folder


async def as_processes(folder, args, say):
    traffic = Traffic(folder)
    if args.small_disk:
        (folder / "fabtir-data").symlink_to(tempfile.mkdtemp(dir=args.small_disk))
    async with (Cluster if args.cluster else Embedded)(folder) as rig:
        faults = plan(rig, args.faults, args.seed, args.small_disk)
        return faults, await Run(rig, traffic, args.seed, args.fault_s, say).play(faults)


async def in_containers(folder, args, say):
    if reason := engine.obstacle():
        raise SystemExit(reason)
    faults = containers.plan(args.faults, args.seed)
    return faults, await containers.play(folder, faults, args.seed, args.fault_s, say)


async def main(args):
    began = time.monotonic()
    folder = Path(tempfile.mkdtemp(prefix="fabtir-faults-"))
    print(f"data and logs are in {folder}", flush=True)

    def say(line):
        print(f"{time.strftime('%H:%M:%S')} {line}", flush=True)

    faults, outcome = await (in_containers if args.containers else as_processes)(folder, args, say)
    counts = dict(Counter(fault[0] for fault in faults))
    print(f"{len(faults)} faults in {time.monotonic() - began:.0f} s: {counts}")
    print(
        f"{outcome['scans']} scans stored once each, "
        f"{outcome['refused']} bad inputs refused and alarmed; totals equal"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--fault-s",
        type=float,
        default=3.0,
        help="a pause or a quota lasts once to twice this long",
    )
    rigs = parser.add_mutually_exclusive_group()
    rigs.add_argument(
        "--cluster", action="store_true", help="three NATS nodes in place of the embedded stack"
    )
    rigs.add_argument(
        "--containers", action="store_true", help="the compose stack, with three NATS nodes"
    )
    rigs.add_argument(
        "--small-disk", type=small_disk, help="an empty filesystem to keep the data on, and to fill"
    )
    asyncio.run(main(parser.parse_args()))
