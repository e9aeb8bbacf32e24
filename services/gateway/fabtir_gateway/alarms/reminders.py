"""Repeats each active alarm that nobody has acknowledged, on the channels that ask for that."""

from functools import partial

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.alarms import Alarm
from fabtir.runtime.retry import every
from fabtir.site.channels import Channel
from fabtir_gateway.alarms import queue, sending
from fabtir_gateway.context import Gateway

_PAUSE_S = 5.0  # small beside the shortest `repeat_s`

# The lock keeps out a second gateway, and puts a reminder before any acknowledgement or clearing.
_UNANSWERED = text("""
    SELECT * FROM gateway.alarms WHERE cleared_at IS NULL AND acknowledged_at IS NULL
    ORDER BY id FOR NO KEY UPDATE SKIP LOCKED
""")
# Once a delivery is settled, `due_at` is when that happened. None piles up behind a pending one.
_SO_FAR = text("""
    SELECT recipient, max(reminder) AS reminders,
        bool_or(state = 'pending' OR due_at > now() - make_interval(secs => :repeat_s)) AS is_recent
    FROM gateway.deliveries WHERE alarm = :alarm AND webhook = :channel GROUP BY recipient
""")


async def queue_reminders(gateway: Gateway) -> None:
    """Queue reminders as they fall due, for ever."""
    await every(_PAUSE_S, partial(remind, gateway))


async def remind(gateway: Gateway) -> None:
    """Queue the reminders that are due now."""
    if not any(channel.repeat_s for channel in gateway.site.alarms.channels):
        return
    async with gateway.engine.begin() as connection:
        for row in (await connection.execute(_UNANSWERED)).mappings():
            alarm = Alarm.model_validate(dict(row))
            age_s = (gateway.clock.now() - alarm.raised_at).total_seconds()
            for channel in sending.channels_for(gateway.site, gateway.points.values(), alarm):
                if channel.repeat_s and age_s >= channel.repeat_s:
                    await _remind_on(gateway, connection, channel, alarm)


async def _remind_on(
    gateway: Gateway, connection: AsyncConnection, channel: Channel, alarm: Alarm
) -> None:
    values = {"alarm": alarm.id, "channel": channel.id, "repeat_s": channel.repeat_s}
    so_far = {row.recipient: row for row in await connection.execute(_SO_FAR, values)}
    for recipient in channel.recipients:
        past = so_far.get(recipient)
        if past is None or not past.is_recent:
            number = past.reminders + 1 if past else 1
            await queue.add(gateway, connection, channel, recipient, "raised", alarm, number)
