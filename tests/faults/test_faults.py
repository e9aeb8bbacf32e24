"""The short fault runs. `python -m benchmarks.faults` is the long one."""

import random

from tests.faults.harness import BAD_INPUT, Run, process_faults
from tests.faults.rigs import Cluster, Embedded
from tests.faults.traffic import Traffic


async def test_the_embedded_stack_loses_nothing(tmp_path):
    traffic = Traffic(tmp_path)
    async with Embedded(tmp_path) as rig:
        faults = [*process_faults(rig), *((name,) for name in BAD_INPUT), ("kill_everything",)]
        random.Random(1).shuffle(faults)
        outcome = await Run(rig, traffic, seed=1, fault_s=1).play(faults)
    assert outcome["scans"] > 100


async def test_a_cluster_that_loses_a_node_loses_nothing(tmp_path):
    traffic = Traffic(tmp_path)
    faults = [
        ("kill", "nats-0"),
        ("repeat",),
        ("pause", "nats-1"),
        ("poison",),
        ("reorder",),
        ("lose_leader",),
    ]
    faults += [("kill", "analyzer"), ("oversized",), ("skew",), ("reorder",)]
    async with Cluster(tmp_path) as rig:
        outcome = await Run(rig, traffic, seed=2, fault_s=1).play(faults)
    assert outcome["scans"] > 50
