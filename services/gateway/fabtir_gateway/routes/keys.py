"""API keys and sessions. Managing them needs the admin scope, and goes in the audit log."""

from fastapi import APIRouter

from fabtir.api.keys import Caller, CreatedKey, Key, NewKey, Session
from fabtir.bodies import Page
from fabtir.text.names import Id
from fabtir_gateway.auth import Admin, Reader
from fabtir_gateway.context import GatewayDep
from fabtir_gateway.storage import keys, sessions

router = APIRouter(tags=["keys"])


@router.get("/whoami")
async def whoami(caller: Reader) -> Caller:
    """The name and scope of the key that was sent, or of the person who is signed in."""
    return caller


@router.get("/keys")
async def list_keys(gateway: GatewayDep, _: Admin) -> Page[Key]:
    """Every key, revoked ones too, in one page. Needs the admin scope."""
    async with gateway.engine.connect() as connection:
        return Page(items=await keys.list_all(connection))


@router.post("/keys", status_code=201)
async def create_key(gateway: GatewayDep, caller: Admin, new: NewKey) -> CreatedKey:
    """Make a key, which is shown only in this answer. Needs the admin scope."""
    async with gateway.engine.begin() as connection:
        return await keys.create(connection, new, caller.name)


@router.delete("/keys/{key_id}", status_code=204)
async def revoke_key(gateway: GatewayDep, caller: Admin, key_id: Id) -> None:
    """Revoke a key. It stops working at once, on every gateway. Needs the admin scope."""
    async with gateway.engine.begin() as connection:
        await keys.revoke(connection, key_id, caller.name)


@router.get("/sessions")
async def list_sessions(gateway: GatewayDep, _: Admin) -> Page[Session]:
    """Who is signed in, in one page. Needs the admin scope."""
    async with gateway.engine.connect() as connection:
        return Page(items=await sessions.list_current(connection))


@router.delete("/sessions/{session_id}", status_code=204)
async def end_session(gateway: GatewayDep, caller: Admin, session_id: Id) -> None:
    """Sign someone out at once, on every gateway. Needs the admin scope."""
    async with gateway.engine.begin() as connection:
        await sessions.end(connection, session_id, caller.name)
