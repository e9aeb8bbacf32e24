"""API keys.

A key holds 256 random bits, so a plain SHA-256 of it is as safe to store as a slow hash.
"""

import hashlib
import secrets

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.keys import Caller, CreatedKey, Key, NewKey
from fabtir.errors import NotFoundError
from fabtir_gateway.storage.audit import record

_ID_BYTES = 6  # the id is no secret, and need only differ from the other keys'
_SECRET_BYTES = 32


def digest(key: str) -> bytes:
    """What is stored in place of a key."""
    return hashlib.sha256(key.encode(errors="replace")).digest()


async def create(connection: AsyncConnection, new: NewKey, actor: str) -> CreatedKey:
    """Make a key. Only this answer holds it in full."""
    key_id = secrets.token_hex(_ID_BYTES)
    key = f"fabtir_{key_id}_{secrets.token_urlsafe(_SECRET_BYTES)}"
    insert = text(
        "INSERT INTO gateway.keys VALUES (:id, :name, :scope, :sha256, now(), :actor) RETURNING *"
    )
    values = {"id": key_id, "sha256": digest(key), "actor": actor, **new.model_dump()}
    stored = await connection.execute(insert, values)
    await record(connection, actor, "key.create", key_id, f"{new.name}, with scope {new.scope}")
    return CreatedKey.model_validate({**stored.mappings().one(), "key": key})


async def revoke(connection: AsyncConnection, key_id: str, actor: str) -> None:
    """Make a key useless. Revoking it again changes nothing."""
    query = text("SELECT name, revoked_at FROM gateway.keys WHERE id = :id FOR UPDATE")
    key = (await connection.execute(query, {"id": key_id})).first()
    if key is None:
        raise NotFoundError(f"no key has the id {key_id!r}; `fabtir keys list` shows them")
    if key.revoked_at is None:
        update = text("UPDATE gateway.keys SET revoked_at = now() WHERE id = :id")
        await connection.execute(update, {"id": key_id})
        await record(connection, actor, "key.revoke", key_id, key.name)


async def list_all(connection: AsyncConnection) -> list[Key]:
    """Every key, revoked ones too, oldest first."""
    rows = await connection.execute(text("SELECT * FROM gateway.keys ORDER BY created_at, id"))
    return [Key.model_validate(dict(row)) for row in rows.mappings()]


async def holder(connection: AsyncConnection, key: str) -> Caller | None:
    """Whose key this is. `None` if it is unknown or revoked."""
    query = text("""
        SELECT name, scope, id AS key_id FROM gateway.keys
        WHERE sha256 = :sha256 AND revoked_at IS NULL
    """)
    row = (await connection.execute(query, {"sha256": digest(key)})).mappings().first()
    return Caller.model_validate(dict(row)) if row else None
