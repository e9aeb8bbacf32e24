"""Looking at TimescaleDB's chunks, and acting in the middle of another's work."""

import asyncpg
from sqlalchemy import text

from fabtir_gateway.storage import chunks
from tests.support import eventually

DAY = 86400


async def sql(api, statement):
    async with api.gateway.engine.begin() as connection:
        found = await connection.execute(text(statement))
        return found.scalars().all() if found.returns_rows else None


async def edition(database_url):
    """`timescale` for the full edition, `apache`, or `None` for plain PostgreSQL."""
    connection = await asyncpg.connect(database_url)
    found = await connection.fetchval("SELECT current_setting('timescaledb.license', true)")
    await connection.close()
    return found


async def chunks_of(api, table="readings"):
    """Their names, oldest first."""
    return await sql(
        api,
        f"""
        SELECT chunk_schema || '.' || chunk_name FROM timescaledb_information.chunks
        WHERE hypertable_name = '{table}' ORDER BY range_start
        """,
    )


async def tend(api):
    """One round of the gateway's job. False if it put something off."""
    return await chunks.tend(api.gateway.engine, api.gateway.clock.now())


async def tend_all(api):
    await eventually(lambda: tend(api))


def before_first_call(monkeypatch, module, name, act):
    """Await `act` just before the module's function first runs. Gives a list for its outcome."""
    original = getattr(module, name)
    outcomes = []

    async def preceded(*arguments, **keywords):
        if not outcomes:
            outcomes.append(await act())
        return await original(*arguments, **keywords)

    monkeypatch.setattr(module, name, preceded)
    return outcomes
