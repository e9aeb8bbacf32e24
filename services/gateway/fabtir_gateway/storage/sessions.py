"""People's sessions. As with a key, only a hash of the secret is stored."""

import secrets

from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.keys import Caller, Session
from fabtir.errors import NotFoundError
from fabtir.site.sign_in import SignIn
from fabtir_gateway.storage.audit import record
from fabtir_gateway.storage.keys import digest

_ID_BYTES = 6
_SECRET_BYTES = 32

_DROP_EXPIRED = text("DELETE FROM gateway.sessions WHERE expires_at <= now()")
_START = text("""
    INSERT INTO gateway.sessions VALUES (
        :id, :sha256, :name, :issuer, :client_id, :groups, now(),
        now() + make_interval(secs => :life_s)
    )
""")
# Groups mean something only at the provider that gave them. A shorter life acts on old ones too.
_HOLDER = text("""
    SELECT id, name, groups FROM gateway.sessions
    WHERE sha256 = :sha256 AND issuer = :issuer AND client_id = :client_id
        AND now() < least(expires_at, created_at + make_interval(secs => :life_s))
""")
_CURRENT = text("SELECT * FROM gateway.sessions WHERE expires_at > now() ORDER BY created_at, id")
_END = text("DELETE FROM gateway.sessions WHERE id = :id RETURNING name")


async def start(
    connection: AsyncConnection, config: SignIn, name: str, subject: str, groups: list[str]
) -> str:
    """Start a session, and give the secret that stands for it."""
    session_id = secrets.token_hex(_ID_BYTES)
    secret = secrets.token_urlsafe(_SECRET_BYTES)
    await connection.execute(_DROP_EXPIRED)
    person = {"id": session_id, "name": name, "groups": groups}
    await connection.execute(_START, person | _terms(config, secret))
    detail = f"{subject} at {config.issuer}, with scope {config.groups.scope_of(groups)}"
    await record(connection, name, "session.start", session_id, detail)
    return secret


async def holder(connection: AsyncConnection, config: SignIn, secret: str) -> Caller | None:
    """Whose session this is, with the scope that their groups give now, if they give any."""
    row = (await connection.execute(_HOLDER, _terms(config, secret))).first()
    if row is None:
        return None
    scope = config.groups.scope_of(row.groups)
    return Caller(name=row.name, scope=scope, session_id=row.id) if scope else None


async def list_current(connection: AsyncConnection) -> list[Session]:
    """The sessions that have not expired, oldest first."""
    rows = await connection.execute(_CURRENT)
    return [Session.model_validate(dict(row)) for row in rows.mappings()]


async def end(connection: AsyncConnection, session_id: str, actor: str) -> None:
    """End anyone's session."""
    name = await connection.scalar(_END, {"id": session_id})
    if name is None:
        raise NotFoundError(f"no session has the id {session_id!r}")
    await record(connection, actor, "session.end", session_id, name)


async def sign_out(connection: AsyncConnection, secret: str) -> None:
    """End the session that a secret stands for, if there is one."""
    delete = text("DELETE FROM gateway.sessions WHERE sha256 = :sha256 RETURNING id, name")
    for row in (await connection.execute(delete, {"sha256": digest(secret)})).all():
        await record(connection, row.name, "session.end", row.id, row.name)


def _terms(config: SignIn, secret: str) -> dict[str, object]:
    return {
        "sha256": digest(secret),
        "issuer": config.issuer,
        "client_id": config.client_id,
        "life_s": config.session_h * 3600,
    }
