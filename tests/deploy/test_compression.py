"""Old readings can still change.

Where the server's edition compresses, their chunks are compressed at each step.
"""

from datetime import timedelta

import pytest
from sqlalchemy import text

from fabtir.messages.events import Validity
from fabtir_gateway.storage import retention
from tests.gateway.support import KG_PER_PPM_S, at, result, start_gateway

DAY = 86400


async def compress(api):
    async with api.gateway.engine.begin() as connection:
        if (
            await connection.scalar(text("SELECT current_setting('timescaledb.license', true)"))
            == "timescale"
        ):
            for table in ("readings", "minutes", "condensed"):
                await connection.execute(
                    text(f"SELECT compress_chunk(c, true) FROM show_chunks('gateway.{table}') c")
                )
            assert await connection.scalar(
                text("SELECT bool_and(is_compressed) FROM timescaledb_information.chunks")
            )


async def test_repeats_late_readings_validity_and_retention_on_old_chunks(settings):
    async with start_gateway(settings) as api:

        async def expect(seconds):
            await api.emissions()
            await compress(api)
            total = (await api.emissions(30, 9 * DAY + 150))["total"]
            assert total["measured_kg"] == pytest.approx(100 * seconds * KG_PER_PPM_S, rel=1e-4)

        first = [result(day * DAY + 60 + 20 * i) for day in (0, 9) for i in range(4)]
        await api.store(*first)
        await expect(80)
        await api.store(*first, result(70))
        await expect(90)
        period = {"start": at(120), "end": at(180), "state": "invalid", "reason": "a leak"}
        await api.publish(Validity(instrument="ftir", revision=1, periods=[period]))
        await expect(80)
        await retention.drop_readings(
            api.gateway.engine, api.gateway.calendar, at(0) + timedelta(days=5)
        )
        await expect(80)
        await api.publish(Validity(instrument="ftir", revision=2, periods=[]))
        await expect(90)
