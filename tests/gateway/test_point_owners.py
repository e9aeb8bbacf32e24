"""Which instrument may send a point's samples."""

import json

from websockets.asyncio.client import connect

from fabtir_gateway import jobs
from tests.gateway.support import ADMIN_KEY, SITE, result, start_gateway

SECOND = """
[[instrument]]
id = "second"
method = "pfc"
points = ["lab-out"]
driver = { kind = "simulator" }
"""
LAB_MOVED_TO_SECOND = SITE.replace('"lab-out", "scrubber-in"', '"scrubber-in"') + SECOND


async def test_an_instrument_cannot_feed_another_s_point_unless_it_was_once_its_own(settings):
    async with start_gateway(settings) as api:
        await api.store(result(0, point="lab-out"))
    late = result(10, point="lab-out")
    stranger = result(0, point="roof", instrument="second")

    async with start_gateway(settings, LAB_MOVED_TO_SECOND) as api:
        accepted, refused = await jobs.store_batch(api.gateway, [late, stranger])
        rows = (await api.emissions(group_by="point"))["rows"]

    assert accepted is None
    reason = "second sent a sample of point roof, which the gateway's site file gives to ftir"
    assert reason in str(refused)
    assert [row["point"] for row in rows] == ["lab-out"]


async def test_the_websocket_shows_no_sample_that_is_refused(settings):
    async with start_gateway(settings, LAB_MOVED_TO_SECOND) as api:
        url = f"{api.url.replace('http', 'ws', 1)}/api/v1/live"
        headers = {"Authorization": f"Bearer {ADMIN_KEY}"}
        async with connect(url, additional_headers=headers, proxy=None) as websocket:
            await websocket.recv()  # ready
            await api.publish(result(0, instrument="second"), result(10, instrument="ftir"))
            first = json.loads(await websocket.recv())

    assert first["reading"]["instrument"] == "ftir"
