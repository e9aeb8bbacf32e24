"""Alarms in the database.

Each change queues its deliveries in the same transaction, so none is lost or sent twice.
"""

from dataclasses import asdict
from datetime import datetime
from typing import Any

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.alarms import Alarm
from fabtir.errors import NotFoundError
from fabtir.site.channels import AlarmEvent
from fabtir_gateway.alarms import queue
from fabtir_gateway.alarms.watches import AlarmEvidence, Watch, WatchKey
from fabtir_gateway.context import Gateway
from fabtir_gateway.storage import audit

_MAX_AUDIT_DETAIL = 4000  # characters: the most that an audit entry's `Text` holds

# The filters that `find` takes.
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


async def find(
    connection: AsyncConnection, limit: int | None = None, **filters: object
) -> list[Alarm]:
    """The alarms that pass the filters, the newest first. A filter of `None` is left out.

    `start` and `end` choose those that were active at some time in that range.
    """
    values = {name: value for name, value in filters.items() if value is not None}
    conditions = " AND ".join(["true", *(_CONDITIONS[name] for name in values)])
    select = text(f"SELECT * FROM gateway.alarms WHERE {conditions} ORDER BY id DESC LIMIT :limit")
    rows = await connection.execute(select, values | {"limit": limit})
    return [Alarm.model_validate(dict(row)) for row in rows.mappings()]


async def get(connection: AsyncConnection, alarm_id: int) -> Alarm:
    """The alarm with this id. Raises `NotFoundError` if there is none."""
    found = await find(connection, id=alarm_id)
    if not found:
        raise NotFoundError(f"there is no alarm {alarm_id}")
    return found[0]


async def count_active(connection: AsyncConnection) -> int:
    select = text("SELECT count(*) FROM gateway.alarms WHERE cleared_at IS NULL")
    return await connection.scalar(select) or 0


async def add(
    gateway: Gateway,
    connection: AsyncConnection,
    key: WatchKey,
    watch: Watch,
    evidence: AlarmEvidence,
    now: datetime,
) -> Alarm:
    """Raise a watch's alarm, with this evidence in place of the watch's own."""
    values = key._asdict() | asdict(evidence)
    values |= {"severity": watch.severity, "since": watch.since, "raised_at": now}
    (alarm,) = await _change(gateway, connection, "raised", _insert(values), values)
    return alarm


async def add_past(connection: AsyncConnection, alarm: Alarm) -> None:
    """Put on record an alarm that is over, and that the channels have been told of."""
    values = alarm.model_dump(exclude={"id"})
    await connection.execute(text(_insert(values)), values)


def _insert(values: dict[str, Any]) -> str:
    columns = ", ".join(values)
    parameters = ", ".join(f":{name}" for name in values)
    return f"INSERT INTO gateway.alarms ({columns}) VALUES ({parameters})"


async def clear(
    gateway: Gateway, connection: AsyncConnection, alarm_id: int, now: datetime
) -> None:
    """Clear an alarm, never at a time before it was raised, whatever the gateways' clocks say."""
    update = """
        UPDATE gateway.alarms SET cleared_at = greatest(:now, raised_at)
        WHERE id = :id AND cleared_at IS NULL
    """
    await _change(gateway, connection, "cleared", update, {"id": alarm_id, "now": now})


async def acknowledge(
    gateway: Gateway, connection: AsyncConnection, alarm_id: int, actor: str, note: str
) -> Alarm:
    """Note who has seen an alarm. The first acknowledgement stands; another changes nothing."""
    update = """
        UPDATE gateway.alarms
        SET acknowledged_at = :now, acknowledged_by = :actor, note = nullif(:note, '')
        WHERE id = :id AND acknowledged_at IS NULL
    """
    values = {"id": alarm_id, "now": gateway.clock.now(), "actor": actor, "note": note}
    for alarm in await _change(gateway, connection, "acknowledged", update, values):
        detail = f"alarm {alarm.id} ({alarm.kind})"
        if note:
            detail += f": {note}"
        detail = detail[:_MAX_AUDIT_DETAIL]
        await audit.record(connection, actor, "alarm.acknowledge", alarm.subject, detail)
    return await get(connection, alarm_id)


async def _change(
    gateway: Gateway,
    connection: AsyncConnection,
    event: AlarmEvent,
    statement: str,
    values: dict[str, Any],
) -> list[Alarm]:
    """Run a statement, queue the deliveries of each alarm that it changed, and give those."""
    rows = await connection.execute(text(f"{statement} RETURNING *"), values)
    alarms = [Alarm.model_validate(dict(row)) for row in rows.mappings()]
    for alarm in alarms:
        await queue.announce(gateway, connection, event, alarm)
    return alarms
