"""What the scan archive keeps, by age and by size."""

import numpy as np
import pytest
from sqlalchemy import text

from fabtir.bus import ask
from fabtir.errors import NotFoundError
from fabtir.messages.scans import ArchivedScan, GetArchivedScan
from fabtir.runtime.clock import VirtualClock
from fabtir.spectroscopy.data import Interferogram
from fabtir_gateway.trace import archive
from tests.gateway.support import SITE, at, result, start_gateway

DAY_S = 86400


def scan(scan_id, second, purpose="sample", background=None, instrument="ftir"):
    """A scan of about 100 kB."""
    return ArchivedScan.of(
        Interferogram(np.zeros(25_000, np.float32)),
        scan_id=scan_id,
        instrument=instrument,
        method="pfc",
        point="roof",
        start=at(second),
        end=at(second + 10),
        purpose=purpose,
        background_id=background,
    )


async def kept(gateway):
    """Apply the retention, and give the ids of the scans that are left."""
    await archive.drop_old(gateway, gateway.clock.now())
    async with gateway.engine.connect() as connection:
        return set(await connection.scalars(text("SELECT scan_id FROM gateway.archive")))


async def test_retention_keeps_every_background_that_is_needed(settings):
    clock = VirtualClock(at(1000))
    site = SITE + "[archive]\nkeep_days = 10\nmax_gb = 0.00085"
    async with start_gateway(settings, site, clock) as api:
        gateway = api.gateway
        backgrounds = [scan(f"b{i}", i, "background") for i in range(4)]
        their_users = [scan("old", 10, background="b0"), scan("cts", 20, "cts", background="b1")]
        await archive.store(gateway, backgrounds + their_users)
        await api.store(
            result(10, scan_id="old", archived=True), result(30, scan_id="late", archived=True)
        )
        await clock.sleep(9 * DAY_S)
        await archive.store(gateway, [scan("late", 30, background="b2")] * 2)
        assert len(await kept(gateway)) == 7

        await clock.sleep(2 * DAY_S)
        # b3 is the newest, which live scans may use.
        assert await kept(gateway) == {"cts", "b1", "late", "b2", "b3"}
        readings = (await api.get("readings"))["items"]
        assert [reading["archived"] for reading in readings] == [False, True]
        answer = await ask(gateway.bus, GetArchivedScan(of_instrument="ftir", scan_id="b2"))
        assert answer.start == at(2)
        with pytest.raises(NotFoundError):
            await ask(gateway.bus, GetArchivedScan(of_instrument="ftir", scan_id="b0"))

        past_max_gb = [scan(f"s{i}", 40 + i, background="b3") for i in range(4)]
        await archive.store(gateway, past_max_gb)
        assert await kept(gateway) == {"cts", "b1", "b3", "s0", "s1", "s2", "s3"}


async def test_an_instrument_that_flags_every_scan_does_not_push_out_the_others(settings):
    clock = VirtualClock(at(1000))
    async with start_gateway(settings, SITE + "[archive]\nmax_gb = 0.00055", clock) as api:
        for second, instrument in enumerate(["good"] * 2 + ["flagged"] * 8):
            await archive.store(api.gateway, [scan(f"s{second}", second, instrument=instrument)])
            await clock.sleep(1)
        assert await kept(api.gateway) == {"s0", "s1", "s7", "s8", "s9"}
