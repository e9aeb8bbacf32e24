from fabtir_gateway import jobs
from tests.gateway.support import SITE, result, start_gateway

SECOND = '\n[[instrument]]\nid = "second"\nmethod = "pfc"\npoints = ["lab-out"]\ndriver = { kind = "simulator" }\n'


async def test_an_instrument_cannot_feed_another_s_point_unless_it_was_once_its_own(settings):
    async with start_gateway(settings) as api:
        await api.store(result(0, point="lab-out"))
    async with start_gateway(
        settings, site=SITE.replace('"lab-out", "scrubber-in"', '"scrubber-in"') + SECOND
    ) as api:
        late, stranger = result(10, point="lab-out"), result(0, point="roof", instrument="second")
        accepted, refused = await jobs.store_batch(api.gateway, [late, stranger])
        assert accepted is None
        assert (
            "second sent a sample of point roof, which the gateway's site file gives to ftir"
            in str(refused)
        )
        assert [row["point"] for row in (await api.emissions(group_by="point"))["rows"]] == [
            "lab-out"
        ]
