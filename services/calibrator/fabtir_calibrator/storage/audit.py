"""The audit log. An entry is written in the transaction that makes the change, and the database refuses edits."""

from sqlalchemy import select
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.bodies import Page
from fabtir.messages.events import AuditEntry
from fabtir.messages.validity import AuditRecord, GetAuditLog
from fabtir_calibrator.context import Calibrator, newest_first
from fabtir_calibrator.storage.tables import audit


def storable(text: str) -> str:
    return text.encode(errors="replace").decode().replace("\0", "?")[:4000]


async def record(
    context: Calibrator, db: AsyncConnection, actor: str, action: str, target: str, detail: str
) -> None:
    entry = {"actor": actor, "action": action, "target": target, "detail": storable(detail)}
    await db.execute(insert(audit).values(at=context.clock.now(), **entry))


async def take_entries(context: Calibrator, entries: list[AuditEntry]) -> None:
    values = [{"event_id": e.id, **e.model_dump(exclude={"id", "schema_version"})} for e in entries]
    async with context.transaction() as db:
        await db.execute(insert(audit).on_conflict_do_nothing(), values)


async def read_log(context: Calibrator, request: GetAuditLog) -> Page[AuditRecord]:
    asked = request.query
    query = select(audit).filter_by(
        **asked.model_dump(include={"actor", "action", "target"}, exclude_none=True)
    )
    if asked.start:
        query = query.where(audit.c.at >= asked.start)
    if asked.end:
        query = query.where(audit.c.at < asked.end)
    async with context.transaction() as db:
        page, cursor = await newest_first(db, query, audit.c.number, asked)
    return Page(items=[AuditRecord.model_validate(row) for row in page], next_cursor=cursor)
