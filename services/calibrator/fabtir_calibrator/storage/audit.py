"""The audit log.

An entry is written in the transaction that makes the change, and the database refuses edits.
"""

from sqlalchemy import select
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.bodies import Page
from fabtir.messages.base import storable
from fabtir.messages.events import AuditEntry
from fabtir.messages.validity import AuditRecord, GetAuditLog
from fabtir_calibrator.context import Calibrator, newest_first
from fabtir_calibrator.storage.tables import audit


async def record(
    calibrator: Calibrator, db: AsyncConnection, actor: str, action: str, target: str, detail: str
) -> None:
    """Log a change, in the transaction that makes it."""
    entry = insert(audit).values(
        at=calibrator.clock.now(),
        actor=actor,
        action=action,
        target=target,
        detail=storable(detail),
    )
    await db.execute(entry)


async def take_entries(calibrator: Calibrator, entries: list[AuditEntry]) -> None:
    """Log what other services did. An entry that comes twice is kept once."""
    values = [
        {"event_id": entry.id, **entry.model_dump(exclude={"id", "schema_version"})}
        for entry in entries
    ]
    async with calibrator.transaction() as db:
        await db.execute(insert(audit).on_conflict_do_nothing(), values)


async def read_log(calibrator: Calibrator, request: GetAuditLog) -> Page[AuditRecord]:
    """One page of the log, newest first."""
    asked = request.query
    filters = asked.model_dump(include={"actor", "action", "target"}, exclude_none=True)
    query = select(audit).filter_by(**filters)
    if asked.start:
        query = query.where(audit.c.at >= asked.start)
    if asked.end:
        query = query.where(audit.c.at < asked.end)
    async with calibrator.transaction() as db:
        page, cursor = await newest_first(db, query, audit.c.number, asked)
    return Page(items=[AuditRecord.model_validate(row) for row in page], next_cursor=cursor)
