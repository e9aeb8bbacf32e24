"""Publishing, consuming and requests, against a real NATS server."""

import asyncio
import contextlib
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from fabtir.bus import Bus, ask, consume, serve
from fabtir.errors import InputError, NotFoundError, UnavailableError
from fabtir.messages.dead import DeadLetter
from fabtir.messages.methods import Catalog, GetMethodBundle, MethodBundle
from fabtir.messages.scans import Scan
from fabtir.spectroscopy.data import Interferogram, Optics, Spectrum
from tests.support import eventually, running

START = datetime(2026, 1, 1, tzinfo=UTC)


def scan(scan_id, measurement=None, **fields):
    measurement = measurement or Interferogram(
        np.arange(64, dtype=np.float32), Optics(max_opd_cm=2.0)
    )
    defaults = {
        "instrument": "a",
        "point": "p",
        "method": "m",
        "start": START,
        "end": START + timedelta(seconds=1),
    }
    return Scan.of(measurement, scan_id=scan_id, **defaults | fields)


def collector(into):
    async def handle(messages):
        into.extend(messages)

    return handle


async def answered(bus, request):
    with contextlib.suppress(UnavailableError):
        return await ask(bus, request)
    return None


def test_a_spectrum_survives_the_wire_bit_for_bit():
    spectrum = Spectrum(
        np.linspace(600, 4000, 11), np.float32(np.sin(np.arange(11))), "transmittance"
    )
    back = Scan.decode(scan("s", spectrum, source="line\nbreak").encode()).measurement()
    assert back.quantity == "transmittance"
    assert np.array_equal(back.values, spectrum.values)
    assert np.array_equal(back.wavenumber_per_cm, spectrum.wavenumber_per_cm)


def test_a_newer_schema_is_refused_with_the_fix():
    with pytest.raises(InputError, match="upgrade fabtir"):
        Scan.decode(scan("s").encode().replace(b'"schema_version":1', b'"schema_version":2'))


async def test_bad_messages_are_set_aside_and_hold_up_nothing(bus):
    good = []
    dead = []

    async def handle(scans):
        if any(s.scan_id == "bad" for s in scans):
            raise InputError("it has NaNs")
        good.extend(s.scan_id for s in scans)

    await bus.publish(scan("first"))
    await bus.publish(scan("bad"))
    await bus.jetstream.publish("fabtir.scan.a", b"\xff\x00 not a scan")
    await bus.jetstream.publish("fabtir.scan.b", scan("forged").encode())
    await bus.publish(scan("last"))
    async with running(
        consume(bus, Scan, "worker", handle), consume(bus, DeadLetter, "dead", collector(dead))
    ):
        await eventually(lambda: len(dead) == 3 and len(good) == 2)
    assert good == ["first", "last"]
    causes = {letter.scan_id or letter.instrument: letter for letter in dead}
    assert causes["bad"].cause == "it has NaNs"
    assert causes["bad"].payload == scan("bad").encode()
    assert "not a valid Scan" in causes["a"].cause
    assert "belongs on fabtir.scan.a" in causes["b"].cause


async def test_a_passing_fault_is_retried_while_later_messages_go_ahead(bus):
    done = []

    async def handle(scans):
        early_must_wait = not done
        outcomes = []
        for received in scans:
            if received.scan_id == "early" and early_must_wait:
                outcomes.append(UnavailableError("wait"))
            else:
                done.append(received.scan_id)
                outcomes.append(None)
        return outcomes

    await bus.publish(scan("early"))
    await bus.publish(scan("late"))
    async with running(consume(bus, Scan, "worker", handle)):
        await eventually(lambda: len(done) == 2)
    assert done == ["late", "early"]


async def test_pacing_gathers_a_trickle_and_does_not_hold_up_a_backlog(bus):
    batches = []

    async def handle(scans):
        batches.append([s.scan_id for s in scans])

    for number in range(7):
        await bus.publish(scan(f"{number}"))
    async with running(consume(bus, Scan, "worker", handle, batch=3, pace_s=3600)):
        await eventually(lambda: len(batches) == 3)
        await bus.publish(scan("late"))

        async def left_in_nats():
            info = await bus.jetstream.consumer_info("SCANS", "worker")
            return (info.num_pending, info.num_ack_pending, info.num_waiting) == (1, 0, 0)

        await eventually(left_in_nats)  # where another worker can take it
    assert batches == [["0", "1", "2"], ["3", "4", "5"], ["6"]]


async def test_repeats_are_dropped_but_not_across_instruments(bus):
    for instrument in "aab":
        await bus.publish(scan("1", instrument=instrument))
    assert (await bus.jetstream.stream_info("SCANS")).state.messages == 2


@pytest.mark.parametrize("spare_bytes", [-2000, -600, 0, 3_000_000])
async def test_a_scan_near_or_past_the_payload_limit_gets_through(bus, spare_bytes):
    envelope_bytes = len(scan("big").encode()) - 64 * 4  # less its 64 samples of float32
    count = (bus.client.max_payload - envelope_bytes + spare_bytes) // 4
    samples = np.random.default_rng(0).random(count, dtype=np.float32)
    received = []
    await bus.publish(scan("big", Interferogram(samples)))
    async with running(consume(bus, Scan, "worker", collector(received))):
        await eventually(lambda: received)
    assert np.array_equal(received[0].measurement().samples, samples)


async def test_a_background_can_be_fetched_by_its_id(bus):
    background = scan("b1", purpose="background")
    await bus.publish(background)
    assert await bus.get_blob("a", "b1") == background.encode()
    assert await bus.get_blob("a", "b2") is None


async def test_requests_carry_large_replies_and_errors(bus):
    async def answer(request):
        if request.version != "v1":
            raise NotFoundError(f"no version {request.version}")
        return MethodBundle(payload=b"x" * 5_000_000)

    with pytest.raises(UnavailableError, match="not running"):
        await ask(bus, GetMethodBundle(version="v1"))
    async with running(serve(bus, GetMethodBundle, answer)):
        bundle = await eventually(lambda: answered(bus, GetMethodBundle(version="v1")))
        assert len(bundle.payload) == 5_000_000
        with pytest.raises(NotFoundError, match="no version v2"):
            await ask(bus, GetMethodBundle(version="v2"))


async def test_everything_resumes_after_nats_is_killed(bus, nats_server):
    scans = []
    catalogs = []

    async def note(catalog):
        catalogs.append(catalog)

    async def heard():
        await bus.broadcast(Catalog(activations={}))
        return catalogs

    await bus.publish(scan("before"))
    nats_server.child.kill()
    late = Bus(bus.settings, "late")
    async with (
        late,
        running(consume(late, Scan, "worker", collector(scans)), late.watch(Catalog, note)),
    ):
        await eventually(lambda: not bus.connected)
        with pytest.raises(UnavailableError):
            await bus.publish(scan("during"))
        nats_server.child.start()
        await asyncio.wait_for(bus.wait_connected(), 60)
        await bus.publish(scan("after"))
        await eventually(lambda: len(scans) == 2)
        await eventually(heard)
    assert [s.scan_id for s in scans] == ["before", "after"]


async def test_a_scan_too_large_for_the_buffers_is_refused_with_the_fix(nats_settings):
    large = scan("large", Interferogram(np.zeros(2**20 + 2**17, np.float32)), purpose="background")
    async with Bus(nats_settings.model_copy(update={"scan_buffer_mb": 8}), "test") as bus:
        await bus.wait_connected()
        with pytest.raises(InputError, match="FABTIR_SCAN_BUFFER_MB to 19 or more"):
            await bus.publish(large)


def test_only_a_repeat_of_a_dead_letter_has_its_id():
    def id_of(instrument, cause):
        return DeadLetter.of(
            b"", stage="acquirer", source="a.csv, line 2", cause=cause, instrument=instrument
        ).id

    assert id_of("a", "no unit") == id_of("a", "no unit")
    assert len({id_of("a", "no unit"), id_of("a", "unknown gas"), id_of("b", "no unit")}) == 3
