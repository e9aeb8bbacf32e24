"""Dead letters. Every cause is kept, but only the newest payloads, so that a broken instrument cannot fill the disk."""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.dead_letters import DeadLetterInfo
from fabtir.errors import NotFoundError
from fabtir.messages.dead import DeadLetter

MAX_PAYLOADS_BYTES = 2**30


async def store(connection: AsyncConnection, letters: Sequence[DeadLetter]) -> None:
    insert = text("""
        INSERT INTO gateway.dead_letters
        VALUES (:id, :at, :stage, :source, :cause, :instrument, :scan_id, :size_bytes, :payload) ON CONFLICT DO NOTHING
    """)
    await connection.execute(
        insert, [dict(letter, size_bytes=len(letter.payload)) for letter in letters]
    )


async def newest(
    connection: AsyncConnection,
    instrument: str | None,
    limit: int,
    before: tuple[datetime, str] | None,
) -> list[DeadLetterInfo]:
    at, id_ = before or (None, None)
    select = text("""
        SELECT id, at, stage, source, cause, instrument, scan_id, size_bytes FROM gateway.dead_letters
        WHERE (CAST(:instrument AS text) IS NULL OR instrument = :instrument)
            AND (CAST(:at AS timestamptz) IS NULL OR (at, id) < (:at, :id))
        ORDER BY at DESC, id DESC LIMIT :limit
    """)
    rows = await connection.execute(
        select, {"instrument": instrument, "at": at, "id": id_, "limit": limit}
    )
    return [DeadLetterInfo.model_validate(dict(row)) for row in rows.mappings()]


async def payload(connection: AsyncConnection, letter_id: str) -> bytes:
    select = text("SELECT payload FROM gateway.dead_letters WHERE id = :id")
    row = (await connection.execute(select, {"id": letter_id})).first()
    if row is None:
        raise NotFoundError(f"there is no dead letter {letter_id!r}")
    if row.payload is None:
        raise NotFoundError(
            f"this payload has been dropped: only the newest {MAX_PAYLOADS_BYTES // 2**20} MiB are kept"
        )
    return bytes(row.payload)


async def drop_old_payloads(connection: AsyncConnection) -> None:
    update = text("""
        UPDATE gateway.dead_letters SET payload = NULL WHERE id IN (
            SELECT id FROM (
                SELECT id, sum(size_bytes) OVER (ORDER BY at DESC, id DESC) AS bytes_so_far
                FROM gateway.dead_letters WHERE payload IS NOT NULL
            ) kept WHERE bytes_so_far > :most
        )
    """)
    await connection.execute(update, {"most": MAX_PAYLOADS_BYTES})
