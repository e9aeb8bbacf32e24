"""Entries for the audit log.

Each waits in a table until NATS has it, so that none is lost while NATS is away.
"""

import uuid
from datetime import UTC, datetime

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

from fabtir.bus import Bus
from fabtir.messages.events import AuditEntry


async def record(
    connection: AsyncConnection, actor: str, action: str, target: str, detail: str = ""
) -> None:
    """Queue an entry. Call it in the transaction that makes the change."""
    entry = AuditEntry(
        id=uuid.uuid4().hex,
        at=datetime.now(UTC),
        actor=actor,
        action=action,
        target=target,
        detail=detail,
    )
    insert = text("INSERT INTO gateway.audit_outbox VALUES (:id, :entry)")
    await connection.execute(insert, {"id": entry.id, "entry": entry.encode()})


async def publish(engine: AsyncEngine, bus: Bus) -> None:
    """Send every waiting entry to NATS. If one fails, all of them stay in the table."""
    take = text("DELETE FROM gateway.audit_outbox RETURNING entry")
    async with engine.begin() as connection:
        for entry in await connection.scalars(take):
            await bus.publish(AuditEntry.decode(entry))
