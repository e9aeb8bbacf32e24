"""Dead letters: the messages that a service refused.

Every cause is kept, but only the newest payloads, so that a broken instrument cannot fill the disk.
"""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.dead_letters import DeadLetterInfo
from fabtir.errors import NotFoundError
from fabtir.messages.dead import DeadLetter

MAX_PAYLOADS_BYTES = 2**30  # trades disk against how far back a fault can be looked into


async def store(connection: AsyncConnection, letters: Sequence[DeadLetter]) -> None:
    """Store each letter that is not a repeat."""
    insert = text("""
        INSERT INTO gateway.dead_letters
        VALUES (:id, :at, :stage, :source, :cause, :instrument, :scan_id, :size_bytes, :payload)
        ON CONFLICT DO NOTHING
    """)
    rows = [dict(letter, size_bytes=len(letter.payload)) for letter in letters]
    await connection.execute(insert, rows)


async def newest(
    connection: AsyncConnection,
    instrument: str | None,
    limit: int,
    before: tuple[datetime, str] | None,
) -> list[DeadLetterInfo]:
    """A page of letters, newest first. `before` is the time and id that ended the last page."""
    before_at, before_id = before or (None, None)
    select = text("""
        SELECT id, at, stage, source, cause, instrument, scan_id, size_bytes
        FROM gateway.dead_letters
        WHERE (CAST(:instrument AS text) IS NULL OR instrument = :instrument)
            AND (CAST(:at AS timestamptz) IS NULL OR (at, id) < (:at, :id))
        ORDER BY at DESC, id DESC LIMIT :limit
    """)
    values = {"instrument": instrument, "at": before_at, "id": before_id, "limit": limit}
    rows = await connection.execute(select, values)
    return [DeadLetterInfo.model_validate(dict(row)) for row in rows.mappings()]


async def payload(connection: AsyncConnection, letter_id: str) -> bytes:
    """The message that was refused. Raises `NotFoundError` if it is unknown or was dropped."""
    select = text("SELECT payload FROM gateway.dead_letters WHERE id = :id")
    row = (await connection.execute(select, {"id": letter_id})).first()
    if row is None:
        raise NotFoundError(f"there is no dead letter {letter_id!r}")
    if row.payload is None:
        kept_mib = MAX_PAYLOADS_BYTES // 2**20
        raise NotFoundError(
            f"this payload has been dropped: only the newest {kept_mib} MiB are kept"
        )
    return bytes(row.payload)


async def drop_old_payloads(connection: AsyncConnection) -> None:
    """Keep only the newest payloads, as many as fit in `MAX_PAYLOADS_BYTES`."""
    update = text("""
        UPDATE gateway.dead_letters SET payload = NULL WHERE id IN (
            SELECT id FROM (
                SELECT id, sum(size_bytes) OVER (ORDER BY at DESC, id DESC) AS bytes_so_far
                FROM gateway.dead_letters WHERE payload IS NOT NULL
            ) kept WHERE bytes_so_far > :most
        )
    """)
    await connection.execute(update, {"most": MAX_PAYLOADS_BYTES})
