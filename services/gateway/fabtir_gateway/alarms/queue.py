"""The queue of deliveries: each is sent in its alarm's order, and again until it is taken.

In the table, `webhook` holds the id of any kind of channel.
"""

import asyncio
import logging
import uuid
from functools import partial
from typing import NamedTuple

from prometheus_client import Counter
from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.alarms import Alarm, Notification
from fabtir.runtime.retry import every, insist
from fabtir.site.channels import AlarmEvent, Channel
from fabtir_gateway.alarms import sending
from fabtir_gateway.context import Gateway

log = logging.getLogger(__name__)

_PAUSE_S = 0.25  # between looks at the queue; it adds to the time to every delivery
_MAX_RETRY_DELAY_S = 300  # the longest that a receiver waits once it is back
_MAX_DOUBLINGS = 20  # far past that delay; it only keeps the power small
_CLAIM_SPARE_S = 20  # beyond the channel's timeout, in which to store the outcome

_ATTEMPTS = Counter("fabtir_webhook_attempts", "Attempts to send a webhook", ["webhook", "outcome"])

_ADD = text("""
    INSERT INTO gateway.deliveries (id, alarm, webhook, recipient, event, reminder, body)
    VALUES (:id, :alarm, :channel, :recipient, :event, :reminder, :body)
""")
# It is due, and no earlier one of its alarm is pending for the same recipient.
_IS_NEXT = """
    state = 'pending' AND due_at <= now() AND NOT EXISTS (
        SELECT FROM gateway.deliveries earlier
        WHERE earlier.alarm = d.alarm AND earlier.webhook = d.webhook
            AND earlier.recipient IS NOT DISTINCT FROM d.recipient
            AND earlier.state = 'pending' AND earlier.number < d.number
    )
"""
_WAITING = text(f"SELECT DISTINCT webhook FROM gateway.deliveries d WHERE {_IS_NEXT}")
# Moving a delivery into the future keeps other gateways off it, and brings it back if this one
# dies. First attempts go first, so that a recipient who fails does not hold up the others.
_CLAIM = text(f"""
    UPDATE gateway.deliveries
    SET attempts = attempts + 1, due_at = now() + make_interval(secs => :claim_s)
    WHERE number = (
        SELECT number FROM gateway.deliveries d WHERE webhook = :channel AND {_IS_NEXT}
        ORDER BY attempts > 0, due_at, number LIMIT 1 FOR UPDATE SKIP LOCKED
    )
    RETURNING number, alarm, recipient, body, attempts
""")
_SETTLE = text("""
    UPDATE gateway.deliveries
    SET error = :error, due_at = now() + make_interval(secs => :delay_s), state = CASE
        WHEN CAST(:error AS text) IS NULL THEN 'delivered'
        WHEN now() >= created_at + make_interval(secs => :retry_for_s) THEN 'abandoned'
        ELSE 'pending'
    END
    WHERE number = :number AND state = 'pending'
    RETURNING state
""")
# The wait is for another gateway, whose site file may be newer than this one's.
_ABANDON = text("""
    UPDATE gateway.deliveries
    SET state = 'abandoned', error = 'the channel has left the site file'
    WHERE webhook = :channel AND state = 'pending' AND due_at < now() - interval '10 min'
""")


class _Claimed(NamedTuple):
    """A delivery that is this gateway's to attempt."""

    number: int  # its place in the queue
    alarm: int
    recipient: str | None
    body: str
    attempts: int  # this one included


async def announce(
    gateway: Gateway, connection: AsyncConnection, event: AlarmEvent, alarm: Alarm
) -> None:
    """Queue an event for all who want it. Call it in the transaction that changes the alarm."""
    for channel in sending.channels_for(gateway.site, gateway.points.values(), alarm):
        if event in channel.events:
            for recipient in channel.recipients:
                await add(gateway, connection, channel, recipient, event, alarm)


async def add(
    gateway: Gateway,
    connection: AsyncConnection,
    channel: Channel,
    recipient: str | None,
    event: AlarmEvent,
    alarm: Alarm,
    reminder: int = 0,
) -> None:
    """Queue one delivery."""
    notification = Notification(
        id=uuid.uuid4().hex, event=event, site=gateway.site.name, alarm=alarm, reminder=reminder
    )
    values = {
        "id": notification.id,
        "alarm": alarm.id,
        "channel": channel.id,
        "recipient": recipient,
        "event": event,
        "reminder": reminder,
        "body": notification.model_dump_json(),
    }
    await connection.execute(_ADD, values)


async def send_deliveries(gateway: Gateway) -> None:
    """Send for ever, with a task for each busy channel, so that a dead one holds up no other."""
    draining: dict[str, asyncio.Task[None]] = {}

    async def dispatch() -> None:
        async with gateway.engine.connect() as connection:
            waiting = await connection.scalars(_WAITING)
        for channel_id in waiting:
            if channel_id not in draining or draining[channel_id].done():
                drain = partial(_drain, gateway, channel_id)
                draining[channel_id] = tasks.create_task(insist(drain, _PAUSE_S))

    async with asyncio.TaskGroup() as tasks:
        await every(_PAUSE_S, dispatch)


async def _drain(gateway: Gateway, channel_id: str) -> None:
    """Attempt a channel's deliveries until none is due, each by the site file as it is then."""
    while channel := _find(gateway, channel_id):
        delivery = await _claim(gateway, channel)
        if delivery is None:
            return
        await _attempt(gateway, channel, delivery)
    async with gateway.engine.begin() as connection:
        await connection.execute(_ABANDON, {"channel": channel_id})


def _find(gateway: Gateway, channel_id: str) -> Channel | None:
    return next((each for each in gateway.site.alarms.channels if each.id == channel_id), None)


async def _claim(gateway: Gateway, channel: Channel) -> _Claimed | None:
    values = {"channel": channel.id, "claim_s": channel.timeout_s + _CLAIM_SPARE_S}
    async with gateway.engine.begin() as connection:
        row = (await connection.execute(_CLAIM, values)).first()
    return None if row is None else _Claimed(*row)


async def _attempt(gateway: Gateway, channel: Channel, delivery: _Claimed) -> None:
    if delivery.recipient in channel.recipients:
        notification = Notification.model_validate_json(delivery.body)
        error = await sending.send(gateway.site, channel, delivery.recipient, notification)
        state = await _settle(gateway, delivery, error, channel.retry_for_s)
    else:
        error = "the recipient has left the site file"
        state = await _settle(gateway, delivery, error, retry_for_s=0)
    outcome = state or "delivered"
    _ATTEMPTS.labels(channel.id, "retried" if outcome == "pending" else outcome).inc()
    if error and (delivery.attempts == 1 or state == "abandoned"):
        log.warning(
            "%s %s for alarm %d is %s: %s", channel.TABLE, channel.id, delivery.alarm, state, error
        )


def retry_delay_s(attempts: int) -> float:
    """The pause after this many attempts have failed."""
    doublings = min(attempts - 1, _MAX_DOUBLINGS)
    return min(2.0**doublings, _MAX_RETRY_DELAY_S)


async def _settle(
    gateway: Gateway, delivery: _Claimed, error: str | None, retry_for_s: float
) -> str | None:
    """Store an attempt's outcome. Gives the new state, or `None` if it was settled meanwhile."""
    values = {
        "number": delivery.number,
        "error": error,
        "delay_s": retry_delay_s(delivery.attempts) if error else 0,
        "retry_for_s": retry_for_s,
    }
    async with gateway.engine.begin() as connection:
        state: str | None = await connection.scalar(_SETTLE, values)
    return state
