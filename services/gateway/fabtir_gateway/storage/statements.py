"""Statements about the connection itself, which read no table."""

import asyncio

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

_pings: set[asyncio.Task[Exception | None]] = set()  # the loop itself holds a task only weakly


async def ping(engine: AsyncEngine, patience_s: float) -> None:
    """Raise the driver's error, or `TimeoutError`, if the database does not answer.

    The attempt is not waited out: once cancelled, the driver waits for a frozen server to agree.
    """
    attempt = asyncio.create_task(_try_a_statement(engine))
    _pings.add(attempt)
    attempt.add_done_callback(_pings.discard)
    try:
        await asyncio.wait([attempt], timeout=patience_s)
    except asyncio.CancelledError:
        await asyncio.wait([attempt], timeout=patience_s)  # so that no connection is left open
        attempt.cancel()
        raise
    if not attempt.done():
        attempt.cancel()
        raise TimeoutError(f"no answer within {patience_s:g} s")
    if error := attempt.result():
        raise error


async def _try_a_statement(engine: AsyncEngine) -> Exception | None:
    try:
        async with engine.connect() as connection:
            await connection.execute(text("SELECT 1"))
    except Exception as error:
        return error
    return None


async def limit_statements(connection: AsyncConnection, timeout_s: float) -> None:
    """Have the database cancel any later statement of this transaction that takes longer."""
    await connection.execute(text(f"SET LOCAL statement_timeout = '{timeout_s}s'"))
