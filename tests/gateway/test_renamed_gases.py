"""What was stored under a spelling that has since become another name for a known gas."""

from pathlib import Path

import pytest
from pytest import approx
from sqlalchemy import text

import fabtir_gateway
from fabtir.runtime import database
from tests.gateway.support import at, result, start_gateway

SCRIPTS = Path(fabtir_gateway.__file__).parent / "migrations"
DOUBLING = text("""
    INSERT INTO gateway.calibrations
    VALUES (:instrument, 'IPA', 'span', 1, :start, NULL, :until, 2, 0, 0, 0)
""")


@pytest.mark.parametrize("database_template", ["template0"])
async def test_a_span_stored_under_the_old_spelling_reaches_new_readings(settings):
    reading = result(0, 10, {"IPA": 100})
    engine = database.create_engine(settings)
    async with engine.begin() as connection:
        await database.upgrade(connection, SCRIPTS, "gateway", "0004")
        span = {"instrument": reading.instrument, "start": at(-100), "until": at(10**6)}
        await connection.execute(DOUBLING, span)
    await engine.dispose()

    async with start_gateway(settings) as api:
        await api.store(reading, result(10, 10, {"CF4": 100}))
        rows = (await api.emissions(group_by="gas", gaps="none"))["rows"]

    kg = {row["gas"]: row["measured_kg"] for row in rows}
    assert kg["isopropanol"] / kg["CF4"] == approx(2 * 60.096 / 88.005, rel=1e-3)
