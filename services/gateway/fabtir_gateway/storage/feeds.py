"""Which points have had readings, whatever the site file says."""

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection


async def points_with_readings(connection: AsyncConnection) -> list[str]:
    return list(await connection.scalars(text("SELECT DISTINCT point FROM gateway.feeds")))
