"""New scans overtake a backlog, in a spool and in NATS, and none is lost or analysed twice."""

import asyncio
import contextlib
from datetime import UTC, datetime, timedelta

import pytest

from fabtir.bus import consume, live
from fabtir.bus.backlog import SCAN_PORTION
from fabtir.errors import UnavailableError
from fabtir.messages.scans import Scan
from fabtir_acquirer.spool import Spool
from tests.bus.test_bus import collector, scan
from tests.bus.test_push_back import holding, ids
from tests.support import eventually, running

OLD = [scan(f"old{number}") for number in range(300)]


def new_scan(scan_id, **fields):
    now = datetime.now(UTC)
    return scan(scan_id, start=now - timedelta(seconds=1), end=now, **fields)


@pytest.fixture
def spool(bus, tmp_path):
    with contextlib.closing(Spool(tmp_path / "spool.sqlite", "a", 2**30, bus)) as opened:
        yield opened


async def test_a_spool_sends_a_new_scan_first_behind_its_background(bus, spool):
    background = scan("b", purpose="background")
    revision = new_scan("revision", replaces="old299")
    new = new_scan("new", background_id="b")
    await spool.put([*OLD[:200], background, *OLD[200:], revision, new], {})
    received = []
    async with running(spool.forward(), consume(bus, Scan, "analyzer", collector(received))):
        await eventually(lambda: received and received[-1] == revision)
        await eventually(lambda: not spool.backlog.depth)
    assert received == [background, new, *OLD, revision]
    assert spool.backlog.size_bytes == 0


async def test_new_scans_go_on_while_the_backlog_waits_for_the_analyzers(bus, spool):
    await spool.put(OLD, {})
    async with running(spool.forward()):
        await holding(bus, "SCANS", 2 * SCAN_PORTION)
        await spool.put([new_scan("new")], {})
        await holding(bus, "SCANS", 2 * SCAN_PORTION + 1)
        await eventually(lambda: spool.backlog.depth == len(OLD) - 2 * SCAN_PORTION)


async def test_a_full_spool_makes_room_though_the_analyzers_are_behind(bus, tmp_path):
    for number in range(2 * SCAN_PORTION):
        await bus.publish(scan(f"{number}", instrument="other"))
    with contextlib.closing(Spool(tmp_path / "spool.sqlite", "a", 1000, bus)) as spool:
        await spool.put(OLD, {})
        async with running(spool.forward()):
            await eventually(lambda: not spool.backlog.full)


@pytest.mark.parametrize("analyzers", [1, 2])
async def test_analyzers_take_new_scans_before_their_backlog(bus, monkeypatch, analyzers):
    monkeypatch.setattr(live, "_BEHIND_S", 0)
    for old in OLD:
        await bus.publish(old)
    tried = []
    done = []

    async def analyse(scans):
        outcomes = []
        for scan_id in ids(scans):
            fails = scan_id == "fails-once" and scan_id not in tried
            tried.append(scan_id)
            done.extend([] if fails else [scan_id])
            outcomes.append(UnavailableError("not yet") if fails else None)
        if "new" not in done:
            await asyncio.sleep(0.3)
        return outcomes

    async def consumers():
        return {info.name for info in await bus.jetstream.consumers_info("SCANS")}

    async def has_lane():
        return "analyzer-live" in await consumers()

    async def has_no_lane():
        return await consumers() == {"analyzer"}

    workers = (
        consume(bus, Scan, "analyzer", analyse, batch=2, live_first=True) for _ in range(analyzers)
    )
    async with running(*workers):
        await eventually(has_lane)
        for late in (new_scan("fails-once"), scan("late"), new_scan("new")):
            await bus.publish(late)
        await holding(bus, "SCANS", 0)
        await eventually(has_no_lane)
    assert done.index("new") < done.index("old200")
    assert min(done.index("late"), done.index("fails-once")) > done.index("old200")
    assert sorted(done) == sorted([*ids(OLD), "fails-once", "late", "new"])
