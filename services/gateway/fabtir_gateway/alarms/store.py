"""Alarms in the database. Each change queues its webhooks in the same transaction, so none is lost or sent twice."""

import uuid
from datetime import datetime
from typing import Any

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.alarms import Alarm, Notification
from fabtir.errors import NotFoundError
from fabtir.site.alarms import AlarmEvent
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage import audit

_CONDITIONS = {
    "id": "id = :id",
    "before": "id < :before",
    "start": "coalesce(cleared_at, 'infinity') > :start",
    "end": "raised_at < :end",
    "active": "(cleared_at IS NULL) = :active",
    "acknowledged": "(acknowledged_at IS NOT NULL) = :acknowledged",
    "kind": "kind = :kind",
    "subject": "subject = :subject",
}
_QUEUE = text("""
    INSERT INTO gateway.deliveries (id, alarm, webhook, event, body) VALUES (:id, :alarm, :webhook, :event, :body)
""")


async def find(
    connection: AsyncConnection, limit: int | None = None, **filters: object
) -> list[Alarm]:
    """The newest first. `start` and `end` choose those that were active at some time in that range."""
    values = {name: value for name, value in filters.items() if value is not None}
    conditions = " AND ".join(["true", *(_CONDITIONS[name] for name in values)])
    select = text(f"SELECT * FROM gateway.alarms WHERE {conditions} ORDER BY id DESC LIMIT :limit")
    rows = await connection.execute(select, values | {"limit": limit})
    return [Alarm.model_validate(dict(row)) for row in rows.mappings()]


async def get(connection: AsyncConnection, alarm_id: int) -> Alarm:
    if found := await find(connection, id=alarm_id):
        return found[0]
    raise NotFoundError(f"there is no alarm {alarm_id}")


async def add(gateway: Gateway, connection: AsyncConnection, fields: dict[str, Any]) -> Alarm:
    insert = f"INSERT INTO gateway.alarms ({', '.join(fields)}) VALUES ({', '.join(f':{name}' for name in fields)})"
    (alarm,) = await _change(gateway, connection, "raised", insert, fields)
    return alarm


async def clear(
    gateway: Gateway, connection: AsyncConnection, alarm_id: int, now: datetime
) -> None:
    update = "UPDATE gateway.alarms SET cleared_at = greatest(:now, raised_at) WHERE id = :id AND cleared_at IS NULL"
    await _change(gateway, connection, "cleared", update, {"id": alarm_id, "now": now})


async def acknowledge(
    gateway: Gateway, connection: AsyncConnection, alarm_id: int, actor: str, note: str
) -> Alarm:
    """The first acknowledgement stands; another changes nothing."""
    update = """
        UPDATE gateway.alarms SET acknowledged_at = :now, acknowledged_by = :actor, note = nullif(:note, '')
        WHERE id = :id AND acknowledged_at IS NULL
    """
    values = {"id": alarm_id, "now": gateway.clock.now(), "actor": actor, "note": note}
    for alarm in await _change(gateway, connection, "acknowledged", update, values):
        detail = f"alarm {alarm.id} ({alarm.kind}){': ' if note else ''}{note}"[:4000]
        await audit.record(connection, actor, "alarm.acknowledge", alarm.subject, detail)
    return await get(connection, alarm_id)


async def _change(
    gateway: Gateway,
    connection: AsyncConnection,
    event: AlarmEvent,
    statement: str,
    values: dict[str, Any],
) -> list[Alarm]:
    rows = await connection.execute(text(f"{statement} RETURNING *"), values)
    alarms = [Alarm.model_validate(dict(row)) for row in rows.mappings()]
    for alarm in alarms:
        for webhook in gateway.site.alarms.webhooks:
            if event in webhook.events and alarm.severity in webhook.severities:
                news = Notification(
                    id=uuid.uuid4().hex, event=event, site=gateway.site.name, alarm=alarm
                )
                delivery = {"id": news.id, "alarm": alarm.id, "webhook": webhook.id, "event": event}
                await connection.execute(_QUEUE, delivery | {"body": news.model_dump_json()})
    return alarms
