"""Alarms on instruments and on the pipeline, and their webhooks."""

import asyncio
import contextlib
import hashlib
import hmac
import json
import time
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np
from sqlalchemy import text

from fabtir.bus import consume
from fabtir.bus.client import FullError
from fabtir.messages.dead import DeadLetter
from fabtir.messages.events import CheckState
from fabtir.messages.instrument import Heartbeat
from fabtir.messages.scans import Scan
from fabtir.runtime.clock import VirtualClock
from fabtir.spectroscopy.data import Interferogram
from tests.gateway.alarms import active, cleared, judged, raised
from tests.gateway.support import SITE, T0, at, result, start_gateway
from tests.support import eventually, running


async def beat(api, seconds=0, **fields):
    """As `later`, with a heartbeat at the new time."""
    now = api.gateway.clock.now() + timedelta(seconds=seconds)
    heartbeat = Heartbeat(instrument="ftir", at=now, boot_id="b", **{"state": "sampling"} | fields)
    upsert = """
        INSERT INTO gateway.heartbeats VALUES ('ftir', :now, CAST(:beat AS jsonb))
        ON CONFLICT (instrument) DO UPDATE SET received_at = :now, heartbeat = excluded.heartbeat
    """
    async with api.gateway.engine.begin() as connection:
        await connection.execute(text(upsert), {"now": now, "beat": heartbeat.model_dump_json()})
    return await later(api, seconds)


async def later(api, seconds):
    """Move the clock on, and give the kind and rule of each alarm that is then active."""
    await api.gateway.clock.sleep(seconds)
    return sorted(f"{alarm['kind']} {alarm['rule']}".strip() for alarm in await judged(api))


async def losses(api):
    pipeline = await api.get("pipeline")
    return {(loss["cause"], loss["subject"]): loss["count"] for loss in pipeline["losses"]}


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
        # A new spool counts from nothing.
        assert await beat(api, 1, dropped=2) == ["dead_letters", "dropped"]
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
        alarm = await raised(api, "check")
        assert alarm["message"] == "the cts check of ftir failed: path 8 % short"
        await api.publish(state(20, "pass"), state(15, "overdue"))
        await cleared(api, "check")


async def _stages(api):
    return {stage["stage"]: stage for stage in (await api.get("pipeline"))["stages"]}


async def test_a_full_buffer_raises_lag_and_loses_nothing(settings):
    settings = settings.model_copy(update={"scan_buffer_mb": 8})
    signal = Interferogram(np.zeros(2**16, np.float32))
    names = {"instrument": "ftir", "point": "roof", "method": "pfc"}
    site = SITE + "[alarms.lag]\nafter_s = 3\nclear_delay_s = 0"
    analysed = []

    async def analyse(scans):
        analysed.extend(scans)

    async with start_gateway(settings, site) as api:
        bus = api.gateway.bus
        sent = 0
        with contextlib.suppress(FullError):
            while sent < 100:
                await bus.publish(Scan.of(signal, start=T0, end=at(1), scan_id=f"s{sent}", **names))
                sent += 1
        assert (await raised(api, "lag"))["subject"] == "scans"
        assert (await _stages(api))["scans"]["waiting"] == sent == 31

        async with running(consume(bus, Scan, "analyzer", analyse)):
            await cleared(api, "lag")
        assert len(analysed) == sent
        assert await losses(api) == {}
        assert 'fabtir_pipeline_waiting{stage="scans"}' in (await api.http.get("/metrics")).text


class Post(NamedTuple):
    headers: dict[str, str]
    body: bytes


class Receiver(NamedTuple):
    url: str
    posts: list[Post]

    @property
    def events(self):
        return [json.loads(post.body)["event"] for post in self.posts]


@contextlib.asynccontextmanager
async def receiver(*answers):
    """A loopback mock that gives these answers in turn, and then 204."""
    script = list(answers)
    posts = []

    async def serve(reader, writer):
        head = (await reader.readuntil(b"\r\n\r\n")).decode()
        headers = {}
        for line in head.strip().splitlines()[1:]:
            name, value = line.split(": ", 1)
            headers[name.lower()] = value
        body = await reader.readexactly(int(headers["content-length"]))
        posts.append(Post(headers, body))
        answer = script.pop(0) if script else 204
        if answer == "hang":
            await reader.read()
        else:
            response = f"HTTP/1.1 {answer} X\r\nLocation: /moved\r\nConnection: close\r\n\r\n"
            writer.write(response.encode())
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        port = server.sockets[0].getsockname()[1]
        yield Receiver(f"http://127.0.0.1:{port}/hook", posts)


def assert_signed(post, secret):
    timestamp = post.headers["fabtir-timestamp"]
    signature = hmac.new(secret, timestamp.encode() + b"." + post.body, hashlib.sha256)
    assert post.headers["fabtir-signature"] == f"sha256={signature.hexdigest()}"
    assert abs(int(timestamp) - time.time()) < 120


async def test_webhooks_are_signed_retried_in_order_and_sent_once_by_two_gateways(
    settings, monkeypatch
):
    monkeypatch.setenv("HOOK_SECRET", "hush")
    async with receiver(500, "hang") as flaky, receiver() as good, receiver(302) as moved:
        site = f"""{SITE}[alarms]
            concentration = [{{ gas = "CF4", above_ppm = 50, delay_s = 0, clear_delay_s = 0 }}]
            undelivered.enabled = false

            [[alarms.webhook]]
            id = "flaky"
            url = "{flaky.url}"
            secret = "hush"
            timeout_s = 5  # only the answer that hangs may miss it, even on a busy machine

            [[alarms.webhook]]
            id = "good"
            url = "{good.url}"
            secret_env = "HOOK_SECRET"

            [[alarms.webhook]]
            id = "moved"
            url = "{moved.url}"
            secret = "hush"
            retry_for_s = 0
            events = ["raised"]
        """
        now = datetime.now(UTC)
        async with start_gateway(settings, site) as first:
            async with start_gateway(settings, site):
                (alarm,) = await judged(first, result(now, 1))
                await first.http.post(f"/api/v1/alarms/{alarm['id']}/acknowledge")
                await judged(first, result(now + timedelta(seconds=1), 1, {"CF4": 1}))

                async def settled():
                    found = (await first.get(f"alarms/{alarm['id']}/deliveries"))["items"]
                    return None if any(each["state"] == "pending" for each in found) else found

                deliveries = await eventually(settled)
            assert not await active(first)

    assert good.events == ["raised", "acknowledged", "cleared"]
    assert flaky.events == ["raised", "raised", "raised", "acknowledged", "cleared"]
    assert len({post.headers["fabtir-delivery"] for post in flaky.posts}) == 3
    assert json.loads(good.posts[0].body)["alarm"] == alarm
    for post in good.posts + flaky.posts:
        assert_signed(post, b"hush")
    (abandoned,) = (each for each in deliveries if each["state"] != "delivered")
    assert (abandoned["webhook"], abandoned["error"]) == ("moved", "the receiver answered 302")
    assert len(moved.posts) == 1
