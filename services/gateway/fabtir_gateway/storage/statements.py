"""Statements about the connection itself, which read no table."""

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection


async def ping(connection: AsyncConnection) -> None:
    """Raise the driver's error if the database does not answer."""
    await connection.execute(text("SELECT 1"))


async def limit_statements(connection: AsyncConnection, timeout_s: float) -> None:
    """Have the database cancel any later statement of this transaction that takes longer."""
    await connection.execute(text(f"SET LOCAL statement_timeout = '{timeout_s}s'"))
