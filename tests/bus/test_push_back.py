"""A full stream refuses new messages and discards none, on one NATS server and on three."""

import asyncio
import contextlib
import json
from functools import partial
from unittest import mock

import numpy as np
import pytest
from nats.js.api import StreamConfig

from fabtir.bus import Bus, consume, consumer, ensure_streams, stuck
from fabtir.bus.client import FullError, unavailable
from fabtir.bus.last_scan import last_scan
from fabtir.bus.streams import QUEUES, STREAMS, reader_config, remove_idle_strangers
from fabtir.errors import InputError, UnavailableError
from fabtir.messages.dead import DeadLetter
from fabtir.messages.results import Result
from fabtir.messages.scans import CheckTag, Scan
from fabtir.runtime.settings import Settings
from fabtir.spectroscopy.data import Interferogram
from fabtir_acquirer.spool import Spool
from fabtir_cli.embedded.child import Child, free_port
from fabtir_cli.embedded.nats import nats_server_path
from tests.bus.test_bus import collector, scan
from tests.gateway.support import result
from tests.support import eventually, running

BUFFER_MB = 8
FITTING = 31  # of the scans below, in that buffer
SIGNAL = Interferogram(np.zeros(2**16, np.float32))


@contextlib.asynccontextmanager
async def connected(settings, **changes):
    async with Bus(settings.model_copy(update=changes), "test") as bus:
        await bus.wait_connected()
        yield bus


@pytest.fixture
async def small(nats_settings):
    """A bus with the least buffer, and no streams yet."""
    async with connected(nats_settings, scan_buffer_mb=BUFFER_MB) as bus:
        yield bus


async def persist(action):
    """Do it until NATS has gone through with it, as a cluster that is electing may not."""

    async def done():
        with contextlib.suppress(UnavailableError), unavailable("testing"):
            await action()
            return True

    await eventually(done)


async def fill(bus, prefix="s"):
    """Send scans until the stream refuses one. Gives the ids of those that it took."""
    taken = []

    async def send():
        with contextlib.suppress(FullError):
            while len(taken) < 10 * FITTING:
                await bus.publish(scan(f"{prefix}{len(taken)}", SIGNAL))
                taken.append(f"{prefix}{len(taken)}")

    await persist(send)
    return taken


def holding(bus, stream, count):
    async def holds():
        with contextlib.suppress(TimeoutError):
            return (await bus.jetstream.stream_info(stream)).state.messages == count

    return eventually(holds)


def ids(messages):
    return [message.scan_id for message in messages]


async def test_a_refused_scan_gets_in_once_there_is_room(small):
    await ensure_streams(small)
    taken = await fill(small)
    assert len(taken) == FITTING
    received = []
    async with running(consume(small, Scan, "analyzer", collector(received))):
        # Under the id that was refused, which NATS must not take for a repeat.
        await small.publish_when_room(scan(f"s{FITTING}", SIGNAL))
        await holding(small, "SCANS", 0)
    assert ids(received) == [*taken, f"s{FITTING}"]
    assert (await last_scan(small, "a")).scan_id == f"s{FITTING}"


async def test_an_absent_reader_holds_back_only_what_it_reads(small):
    await ensure_streams(small)
    check = result(0, purpose="cts", check=CheckTag(id="c", step="tank", index=0))
    stored = []
    checks = []
    for message in (check, result(10), result(20)):
        await small.publish(message)
    async with running(consume(small, Result, "gateway", collector(stored))):
        await holding(small, "RESULTS", 1)
    calibrator = consume(small, Result, "calibrator-checks", collector(checks), subjects="*.check")
    async with running(calibrator):
        await holding(small, "RESULTS", 0)
    assert (len(stored), checks) == (3, [check])


async def test_a_consumer_that_another_program_left_is_removed_before_it_stops_the_site(small):
    await ensure_streams(small)
    await small.jetstream.add_consumer("SCANS", reader_config("left", "fabtir.scan.>"))
    await fill(small)
    await remove_idle_strangers(small)  # it is no further behind than the analyzers
    assert len(await small.jetstream.consumers_info("SCANS")) == 2

    async def removed():
        await remove_idle_strangers(small)
        return len(await small.jetstream.consumers_info("SCANS")) == 1

    received = []
    async with running(consume(small, Scan, "analyzer", collector(received))):
        await eventually(removed)
        await holding(small, "SCANS", 0)
    assert len(received) == FITTING


@pytest.mark.parametrize(("stuck_count", "gives_way"), [(3, False), (FITTING - 2, True)])
async def test_scans_that_keep_failing_give_way_only_if_they_crowd_out_others(
    small, monkeypatch, stuck_count, gives_way
):
    monkeypatch.setattr(stuck, "_PATIENCE_S", 0)
    await ensure_streams(small)
    tries = []
    letters = []

    async def analyse(scans):
        tries.extend(ids(scans))
        return [UnavailableError("no method") if s.instrument == "a" else None for s in scans]

    async def send_good_scans():
        while True:
            await small.publish(scan(f"good{len(tries)}", instrument="b"))
            await asyncio.sleep(0.05)

    for number in range(stuck_count):
        await small.publish(scan(f"s{number}", SIGNAL))
    async with running(
        consume(small, Scan, "analyzer", analyse),
        consume(small, DeadLetter, "gateway-dead", collector(letters)),
    ):
        await eventually(lambda: tries.count("s0") > 1)
        assert not letters  # while nothing goes through, the fault may be everybody's
        async with running(send_good_scans()):
            await eventually(lambda: letters or tries.count("s0") > 4)
            await eventually(lambda: letters or not gives_way)
        if gives_way:
            assert letters[0].cause.endswith("while others went through: no method")
            assert Scan.decode(letters[0].payload).payload == SIGNAL.samples.tobytes()
        else:
            assert not letters
            await holding(small, "SCANS", stuck_count)


async def test_bad_scans_wait_for_room_among_the_dead_letters_and_hold_up_nothing(small):
    await ensure_streams(small)
    bad = await fill(small)
    good = []
    letters = []

    async def analyse(scans):
        good.extend(s for s in scans if s.scan_id == "good")
        return [None if s.scan_id == "good" else InputError("NaN") for s in scans]

    async with running(consume(small, Scan, "analyzer", analyse)):
        await small.publish_when_room(scan("good", SIGNAL))
        await eventually(lambda: good)
        assert (await small.jetstream.stream_info("DEAD")).state.messages < len(bad)
        async with running(consume(small, DeadLetter, "gateway-dead", collector(letters))):
            await eventually(lambda: len(letters) == len(bad))
    assert set(ids(letters)) == set(bad)


async def test_scans_that_travel_in_parts_wait_in_the_spool_too(nats_settings, tmp_path, caplog):
    large = [scan(f"s{n}", Interferogram(np.full(600_000, n, np.float32))) for n in range(8)]
    received = []
    async with connected(nats_settings, scan_buffer_mb=24) as bus:  # with room for five in parts
        await ensure_streams(bus)
        with contextlib.closing(Spool(tmp_path / "spool", "a", 2**30, bus)) as spool:
            await spool.put(large, {})
            async with running(spool.forward()):
                await eventually(lambda: "is full" in caplog.text)
                async with running(consume(bus, Scan, "analyzer", collector(received))):
                    await eventually(lambda: len(received) == len(large))
    assert received == large


async def make_streams_of_0_1_0(bus):
    """As that release did: each drops its oldest, and a consumer exists once its service ran."""
    shares = {"scan": 1, "result": 0.5, "archive": 0.25, "blob": 0.5, "event": 0.125, "dead": 0.125}
    for word, share in shares.items():
        config = StreamConfig(
            name=STREAMS[word].name,
            subjects=[f"fabtir.{word}.>"],
            retention="limits",
            discard="old",
            storage="file",
            max_bytes=int(share * BUFFER_MB * 2**20),
            max_age=14 * 86400,
            max_msgs_per_subject=1 if word == "blob" else -1,
            allow_direct=word == "blob",
            num_replicas=bus.settings.stream_replicas,
        )
        await bus.jetstream.add_stream(config)
    await bus.jetstream.add_consumer("SCANS", reader_config("analyzer", "fabtir.scan.>"))


async def upgrade_and_fill(bus):
    """Upgrade streams that are full of old messages, of which some wait. Gives those ids."""
    waiting = ["old9", *(f"old{number}" for number in range(FITTING + 4, FITTING + 9))]
    for number in range(FITTING + 9):
        await persist(partial(bus.publish, scan(f"old{number}", SIGNAL)))
    await persist(partial(bus.publish, result(0)))  # for a gateway that has never run

    async def analyse(scans):
        """The oldest, and the last five, are left to wait."""
        return [UnavailableError("not yet") if each in waiting else None for each in ids(scans)]

    async def has_analysed():
        with contextlib.suppress(TimeoutError):
            info = await bus.jetstream.consumer_info("SCANS", "analyzer")
            return (info.num_pending, info.num_ack_pending) == (0, len(waiting))

    with mock.patch.object(consumer, "ensure_streams", mock.AsyncMock()):
        async with running(consume(bus, Scan, "analyzer", analyse)):
            await eventually(has_analysed)

    await persist(lambda: ensure_streams(bus))

    await holding(bus, "SCANS", len(waiting))
    await holding(bus, "RESULTS", 1)

    async def check_queues():
        for plan in QUEUES:
            config = (await bus.jetstream.stream_info(plan.name)).config
            assert (config.retention, config.discard, config.max_age) == ("interest", "new", 0)

    await persist(check_queues)
    waiting += await fill(bus)
    assert len(waiting) == FITTING
    return waiting


async def test_an_upgrade_keeps_what_waits_and_frees_the_rest(small):
    await make_streams_of_0_1_0(small)
    waiting = await upgrade_and_fill(small)
    received = []
    async with running(consume(small, Scan, "analyzer", collector(received))):
        await holding(small, "SCANS", 0)
    assert set(ids(received)) == set(waiting)


async def test_a_smaller_buffer_waits_until_what_is_queued_fits(nats_settings, small):
    async with connected(nats_settings, scan_buffer_mb=2 * BUFFER_MB) as bus:
        await ensure_streams(bus)
        taken = await fill(bus)
    received = []
    async with running(consume(small, Scan, "analyzer", collector(received))):
        await holding(small, "SCANS", 0)
    assert ids(received) == taken
    await ensure_streams(small)
    assert len(await fill(small, "later")) == FITTING


@pytest.fixture
def nodes(tmp_path):
    """Three NATS servers in a cluster, by name, and their URLs."""
    ports = [free_port() for _ in range(3)]
    routes = [f"127.0.0.1:{free_port()}" for _ in range(3)]
    children = {}
    with contextlib.ExitStack() as started:
        for name, port, route in zip("abc", ports, routes, strict=True):
            others = [f"nats-route://{other}" for other in routes]
            config = {
                "server_name": name,
                "listen": f"127.0.0.1:{port}",
                "jetstream": {"store_dir": str(tmp_path / name)},
                "cluster": {"name": "test", "listen": route, "routes": others},
            }
            path = tmp_path / f"{name}.conf"
            path.write_text(json.dumps(config))
            command = [nats_server_path(), "--config", path]
            children[name] = Child(name, command, tmp_path / f"{name}.log")
            children[name].start()
            started.callback(children[name].kill)
        yield children, ",".join(f"nats://127.0.0.1:{port}" for port in ports)


async def test_a_cluster_upgrades_fills_and_loses_its_leader_and_no_scan(nodes):
    children, urls = nodes
    received = []
    async with connected(
        Settings(nats_url=urls), scan_buffer_mb=BUFFER_MB, stream_replicas=3
    ) as bus:
        await persist(lambda: make_streams_of_0_1_0(bus))
        waiting = await upgrade_and_fill(bus)
        refused = scan(f"s{FITTING - 6}", SIGNAL)

        async def kill_leader():
            stream = await bus.jetstream.stream_info("SCANS")
            await asyncio.to_thread(children[stream.cluster.leader or "a"].kill)

        await persist(kill_leader)
        async with running(consume(bus, Scan, "analyzer", collector(received))):
            await persist(lambda: bus.publish(refused))
            await eventually(lambda: set(ids(received)) >= {*waiting, refused.scan_id})
