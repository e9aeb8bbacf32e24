"""Which block of Modbus registers is whose. Once given, a block is never given again."""

from collections.abc import Sequence

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

Owner = tuple[str, str | None]  # a point, and a gas unless it is the point's own

_LOCK = text("LOCK TABLE gateway.register_blocks IN EXCLUSIVE MODE")
# Not by a sequence, which would leave holes that a reader's range cannot span.
_GIVE = text("""
    INSERT INTO gateway.register_blocks
    SELECT (SELECT coalesce(max(number), 0) FROM gateway.register_blocks)
        + row_number() OVER (ORDER BY rank), point, gas
    FROM unnest(CAST(:points AS text[]), CAST(:gases AS text[])) WITH ORDINALITY
        AS new(point, gas, rank)
    WHERE NOT EXISTS (
        SELECT FROM gateway.register_blocks b WHERE b.point = new.point AND b.gas = new.gas
    )
""")
_ALL = text("SELECT number, point, nullif(gas, '') FROM gateway.register_blocks ORDER BY number")


async def give(connection: AsyncConnection, owners: Sequence[Owner]) -> None:
    """Give the next blocks to those of the owners that have none, in their order."""
    await connection.execute(_LOCK)
    points = [point for point, _ in owners]
    await connection.execute(_GIVE, {"points": points, "gases": [gas or "" for _, gas in owners]})


async def load(connection: AsyncConnection) -> dict[int, Owner]:
    """Every block's owner, by its number."""
    return {number: (point, gas) for number, point, gas in await connection.execute(_ALL)}
