"""Which points and gases have had readings, whatever the site file says."""

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

# The sums of months may trail those of hours, and a gas that only checks see is in neither.
_GASES = text("""
    SELECT gas FROM gateway.months
    UNION SELECT gas FROM (SELECT DISTINCT point, day FROM gateway.stale_days) s
        JOIN gateway.hours h ON h.point = s.point
            AND h.bucket >= s.day AND h.bucket < s.day + interval '25 hours'
    UNION SELECT unnest(gases)
        FROM (SELECT gases FROM gateway.readings ORDER BY start_at DESC LIMIT 1000) latest
""")


async def gases_with_readings(connection: AsyncConnection) -> list[str]:
    return list(await connection.scalars(_GASES))


async def points_with_readings(connection: AsyncConnection) -> list[str]:
    return list(await connection.scalars(text("SELECT DISTINCT point FROM gateway.feeds")))
