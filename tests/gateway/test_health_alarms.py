"""Alarms on instruments and on the pipeline, and their webhooks."""

import asyncio
import contextlib
import hashlib
import hmac
import json
import time
from datetime import UTC, datetime, timedelta

import numpy as np
from nats.js.api import ConsumerConfig
from sqlalchemy import text

from fabtir.bus import Bus, ensure_streams
from fabtir.messages.dead import DeadLetter
from fabtir.messages.events import CheckState
from fabtir.messages.instrument import Heartbeat
from fabtir.messages.scans import Scan
from fabtir.runtime.clock import VirtualClock
from fabtir.spectroscopy.data import Interferogram
from tests.gateway.alarms import active, cleared, judged, raised
from tests.gateway.support import SITE, T0, at, result, start_gateway
from tests.support import eventually


async def beat(api, seconds=0, **fields):
    """Move the clock on, with a heartbeat at the new time, and give the alarms that are then active."""
    now = api.gateway.clock.now() + timedelta(seconds=seconds)
    heartbeat = Heartbeat(instrument="ftir", at=now, boot_id="b", **{"state": "sampling"} | fields)
    upsert = """INSERT INTO gateway.heartbeats VALUES ('ftir', :now, CAST(:beat AS jsonb))
        ON CONFLICT (instrument) DO UPDATE SET received_at = :now, heartbeat = excluded.heartbeat"""
    async with api.gateway.engine.begin() as connection:
        await connection.execute(text(upsert), {"now": now, "beat": heartbeat.model_dump_json()})
    return await later(api, seconds)


async def later(api, seconds):
    await api.gateway.clock.sleep(seconds)
    return sorted(f"{alarm['kind']} {alarm['rule']}".strip() for alarm in await judged(api))


async def losses(api):
    return {
        (loss["cause"], loss["subject"]): loss["count"]
        for loss in (await api.get("pipeline"))["losses"]
    }


async def test_an_instrument_that_is_silent_faulty_or_late(settings):
    async with start_gateway(settings, SITE, VirtualClock(T0)) as api:
        await eventually(lambda: _stages(api))
        assert await beat(api, 1) == []
        assert await later(api, 50) == []
        assert await later(api, 20) == ["silent heartbeat"]
        assert await beat(api, 11, state="fault", last_error="the laser is off") == ["fault"]
        assert "the laser is off" in (await raised(api, "fault"))["message"]
        assert await beat(api, 1000, state="paused") == []

        await api.store(result(0))  # as from an instrument whose clock is far behind
        assert await beat(api, 400) == ["silent readings"]
        await api.store(result(api.gateway.clock.now()))
        assert await beat(api, 11) == []


async def test_a_full_spool_and_dead_letters_are_counted_and_alarmed(settings):
    async with start_gateway(settings, SITE, VirtualClock(T0)) as api:
        await eventually(lambda: _stages(api))
        assert await beat(api, 1, spool_full=True, dropped=7) == ["dropped", "spool_full"]
        assert await beat(api, 11, dropped=9) == ["dropped"]
        letter = DeadLetter.of(
            b"x", stage="analyzer", source="s", cause="{no} good", instrument="ftir"
        )
        await api.publish(letter, letter)
        assert await beat(api, 1, dropped=2) == [
            "dead_letters",
            "dropped",
        ]  # a new spool counts from nothing
        assert await losses(api) == {("dropped", "ftir"): 11, ("dead_letters", "ftir"): 1}
        assert await beat(api, 301, state="paused", dropped=2) == []


async def test_the_latest_word_on_a_check_holds(settings):
    def state(seconds, verdict):
        return CheckState(
            instrument="ftir",
            check="cts",
            at=at(seconds),
            verdict=verdict,
            summary="path 8 % short",
        )

    async with start_gateway(settings, SITE + "[alarms.check]\nclear_delay_s = 0") as api:
        await api.publish(state(10, "fail"), state(5, "pass"))
        assert (await raised(api, "check"))[
            "message"
        ] == "the cts check of ftir failed: path 8 % short"
        await api.publish(state(20, "pass"), state(15, "overdue"))
        await cleared(api, "check")


async def _stages(api):
    return {stage["stage"]: stage for stage in (await api.get("pipeline"))["stages"]}


async def test_what_a_full_stream_discards_is_counted_once_even_while_the_gateway_is_away(settings):
    settings = settings.model_copy(update={"scan_buffer_mb": 8})
    signal, numbers = Interferogram(np.zeros(2**16, np.float32)), iter(range(1000))
    site = SITE + "[alarms.lag]\nafter_s = 3\nclear_delay_s = 0"

    async def send(count):
        for _ in range(count):
            names = {
                "instrument": "ftir",
                "point": "roof",
                "method": "pfc",
                "scan_id": f"s{next(numbers)}",
            }
            await bus.publish(Scan.of(signal, start=T0, end=at(1), **names))

    async def counted(api, expected):
        async def equal():
            return await losses(api) == {("discarded", "scans"): expected}

        await eventually(equal)

    async with Bus(settings, "test") as bus:
        await bus.wait_connected()
        await ensure_streams(bus)
        config = ConsumerConfig(filter_subject="fabtir.scan.>", ack_wait=600)
        analyzer = await bus.jetstream.pull_subscribe("fabtir.scan.>", "analyzer", "SCANS", config)
        async with start_gateway(settings, site) as api:
            await eventually(lambda: _stages(api))
            await send(10)
            taken = await analyzer.fetch(5)
            await asyncio.gather(
                *(message.ack_sync() for message in taken[:3])
            )  # two stay unfinished
            await send(40)
            kept = (await bus.jetstream.stream_info("SCANS")).state.messages
            await counted(api, 50 - 3 - kept)
            assert (await raised(api, "discarded"))["subject"] == "scans"
            assert (await raised(api, "lag"))["subject"] == "scans"
            assert (await _stages(api))["scans"]["waiting"] == kept

        await send(20)
        await asyncio.gather(*(message.ack_sync() for message in await analyzer.fetch(kept)))
        async with start_gateway(settings, site) as api:
            await counted(api, 70 - 3 - kept)
            await cleared(api, "lag")
            metric = f'fabtir_lost{{cause="discarded",subject="scans"}} {70 - 3 - kept}'

            async def exported():
                return metric in (await api.http.get("/metrics")).text

            await eventually(exported)


@contextlib.asynccontextmanager
async def receiver(*answers):
    """A loopback mock that gives these answers in turn, and then 204. Gives its address and what it was sent."""
    script, seen = list(answers), []

    async def serve(reader, writer):
        lines = (await reader.readuntil(b"\r\n\r\n")).decode().split("\r\n")[1:-2]
        headers = {name.lower(): value for name, value in (line.split(": ", 1) for line in lines)}
        seen.append((headers, await reader.readexactly(int(headers["content-length"]))))
        answer = script.pop(0) if script else 204
        if answer == "hang":
            await reader.read()
        else:
            writer.write(
                f"HTTP/1.1 {answer} X\r\nLocation: /moved\r\nConnection: close\r\n\r\n".encode()
            )
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/hook", seen


async def test_webhooks_are_signed_retried_in_order_and_sent_once_by_two_gateways(
    settings, monkeypatch
):
    monkeypatch.setenv("HOOK_SECRET", "hush")
    async with (
        receiver(500, "hang") as (flaky, tried),
        receiver() as (good, got),
        receiver(302) as (moved, once),
    ):
        site = f"""{SITE}[alarms]
            concentration = [{{ gas = "CF4", above_ppm = 50, delay_s = 0, clear_delay_s = 0 }}]
            webhook = [
                {{ id = "flaky", url = "{flaky}", secret = "hush", timeout_s = 1.5 }},
                {{ id = "good", url = "{good}", secret_env = "HOOK_SECRET" }},
                {{ id = "moved", url = "{moved}", secret = "hush", retry_for_s = 0, events = ["raised"] }},
            ]"""
        now = datetime.now(UTC)
        async with start_gateway(settings, site) as first:
            async with start_gateway(settings, site):
                (alarm,) = await judged(first, result(now, 1))
                await first.http.post(f"/api/v1/alarms/{alarm['id']}/acknowledge")
                await judged(first, result(now + timedelta(seconds=1), 1, {"CF4": 1}))

                async def settled():
                    found = (await first.get(f"alarms/{alarm['id']}/deliveries"))["items"]
                    return all(each["state"] != "pending" for each in found) and found

                deliveries = await eventually(settled)
            assert not await active(first)

    assert [json.loads(body)["event"] for _, body in got] == ["raised", "acknowledged", "cleared"]
    assert [json.loads(body)["event"] for _, body in tried] == ["raised"] * 3 + [
        "acknowledged",
        "cleared",
    ]
    assert len({headers["fabtir-delivery"] for headers, _ in tried}) == 3
    assert json.loads(got[0][1])["alarm"] == alarm
    for headers, body in got + tried:
        signed = headers["fabtir-timestamp"].encode() + b"." + body
        assert (
            headers["fabtir-signature"]
            == "sha256=" + hmac.new(b"hush", signed, hashlib.sha256).hexdigest()
        )
        assert abs(int(headers["fabtir-timestamp"]) - time.time()) < 120
    (abandoned,) = (each for each in deliveries if each["state"] != "delivered")
    assert (abandoned["webhook"], abandoned["error"], len(once)) == (
        "moved",
        "the receiver answered 302",
        1,
    )
