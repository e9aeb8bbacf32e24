"""Where the bytes of a stored reading of six gases go.

    python -m benchmarks.sizes

The readings are copies of a real result, each figure with noise of its own. With
FABTIR_TEST_DATABASE_URL it uses that database, which must be empty. If that is TimescaleDB's full
edition, it also gives the size once compressed.
"""

import asyncio
import itertools
import os
import random
from datetime import UTC, datetime

from sqlalchemy import text

from benchmarks.gateway import SECOND, gateway
from benchmarks.years import POINTS, SITE
from fabtir.messages.results import GasReading, Result
from fabtir_gateway.storage import chunks
from tests.compatibility.stored.sets import RELEASES
from tests.gateway.support import T0

MESSAGE = RELEASES / "0.1.0" / "stored" / "messages" / "result-sample-forward.bin"
SECONDS = 1000  # as many rows as TimescaleDB compresses together
SAMPLED = POINTS[:4]
BATCH = 500
FIGURES = ("", "sigma_", "background_", "limit_", "reference_", "path_", "model_")
PARTS = {
    "The gases' seven figures": [f"{figure}ppm" for figure in FIGURES],
    "Their names and marks": ["gases", "marks"],
    "details": ["details"],
}
TABLE_AND_INDEXES = """
    SELECT sum(pg_table_size(oid)), sum(pg_indexes_size(oid)) FROM pg_class
    WHERE oid = 'gateway.readings'::regclass
        OR oid IN (SELECT inhrelid FROM pg_inherits WHERE inhparent = 'gateway.readings'::regclass)
"""
EDITION = "SELECT current_setting('timescaledb.license', true)"


def results():
    real = Result.decode(MESSAGE.read_bytes())
    chance = random.Random(0)

    def noisy(values):
        return {
            name: value * chance.gauss(1, 0.01) if isinstance(value, float) else value
            for name, value in values.items()
        }

    six = {
        name: dict(gas) | {"model_sigma_ppm": gas.sigma_ppm}
        for name, gas in itertools.islice(real.gases.items(), 6)
    }
    for second, point in itertools.product(range(SECONDS), SAMPLED):
        start = T0 + (second + chance.random() / 100) * SECOND
        own = {
            "instrument": "ftir",
            "point": point,
            "scan_id": f"{start:%Y%m%dT%H%M%S%f}",
            "start": start,
            "end": start + 0.98 * SECOND,
            "gases": {name: GasReading(**noisy(gas)) for name, gas in six.items()},
            "diagnostics": noisy(real.diagnostics),
            "scan_flags": (),
        }
        residuals = {"residual_rms": real.residual_rms, "residual_ratio": real.residual_ratio}
        yield real.model_copy(update=own | noisy(residuals))


async def measure(engine):
    """Bytes, by what they hold."""

    async def ask(query):
        async with engine.connect() as connection:
            return (await connection.execute(text(query))).one()

    sizes = {}
    for part, columns in PARTS.items():
        total = " + ".join(f"pg_column_size({column})" for column in columns)
        (sizes[part],) = await ask(f"SELECT sum({total}) FROM gateway.readings")
    table, indexes = await ask(TABLE_AND_INDEXES)
    sizes["Times, ids, flows, and room in pages"] = table - sum(sizes.values())
    sizes |= {"Indexes": indexes, "All": table + indexes}
    if await ask(EDITION) == ("timescale",):
        await chunks.tend(engine, datetime.now(UTC))
        (sizes["Compressed"],) = await ask("SELECT hypertable_size('gateway.readings')")
    return sizes


async def main():
    async with gateway(SITE, os.environ.get("FABTIR_TEST_DATABASE_URL")) as (api, _):
        pending = results()
        while batch := list(itertools.islice(pending, BATCH)):
            await api.store(*batch)
        sizes = await measure(api.gateway.engine)
    for part, size in sizes.items():
        print(f"{part:40}{size / (SECONDS * len(SAMPLED)):6.0f} bytes")


if __name__ == "__main__":
    asyncio.run(main())
