"""Short fault runs between containers. `make long-faults` is the long one."""

from tests.containers.cluster import ACQUIRERS, NODES
from tests.containers.faults import EVERYONE, LINKS, play


async def test_cut_links_and_a_restart_of_each_service_lose_nothing(tmp_path):
    faults = [
        *(("cut", *link) for link in LINKS),
        *(("deafen", name, "clients") for name in ACQUIRERS),
        *(("unplug", name) for name in ACQUIRERS),
        *(("restart", name) for name in EVERYONE),
    ]
    assert (await play(tmp_path, faults, seed=1))["scans"] > 100


async def test_nodes_that_are_lost_or_blocked_need_no_operator(tmp_path):
    faults = [("lose", "leader"), ("repeat",), ("block", *NODES[:2])]
    assert (await play(tmp_path, faults, seed=2))["scans"] > 100


async def test_an_outage_longer_than_the_buffers_loses_nothing(tmp_path):
    assert (await play(tmp_path, [("outlast", "gateway")], seed=3))["scans"] > 1000
