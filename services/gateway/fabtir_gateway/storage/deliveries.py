"""Reading what has become of an alarm's deliveries."""

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.alarms import Delivery

_OF_ALARM = text("SELECT * FROM gateway.deliveries WHERE alarm = :alarm ORDER BY number")


async def of_alarm(connection: AsyncConnection, alarm_id: int) -> list[Delivery]:
    """An alarm's deliveries, in the order in which they were queued."""
    rows = await connection.execute(_OF_ALARM, {"alarm": alarm_id})
    return [Delivery.model_validate(dict(row)) for row in rows.mappings()]
