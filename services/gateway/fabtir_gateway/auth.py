"""Who is asking, and whether they may.

A route names its scope by taking a `Reader`, an `Operator` or an `Admin`. That is the holder of
a key, or a person who has signed in. Either way, `name` is the author of what the route does.
"""

import hmac
import typing
from collections.abc import Awaitable, Callable
from typing import Annotated
from urllib.parse import urlsplit

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from starlette.requests import HTTPConnection

from fabtir.api.keys import Caller, Scope
from fabtir.site.secrets import is_loopback
from fabtir_gateway.context import Gateway, GatewayDep
from fabtir_gateway.sign_in import cookies
from fabtir_gateway.storage import keys, sessions

_SCOPES: tuple[Scope, ...] = typing.get_args(Scope)  # each allows what those before it do
_BEARER = HTTPBearer(auto_error=False, description="A key from `fabtir keys create`.")


async def identify(gateway: Gateway, connection: HTTPConnection, key: str | None) -> Caller | None:
    """Find who holds a key, or with no key, who is signed in.

    Gives `None` for a key that is wrong or revoked, and for nobody unless anonymous reading is
    allowed.
    """
    if not key:
        if person := await _signed_in(gateway, connection):
            return person
        if _anonymous_allowed(gateway, connection):
            return Caller(name="anonymous", scope="read")
        return None
    if _is_bootstrap_key(gateway, key):
        return Caller(name="admin", scope="admin", key_id="bootstrap")
    async with gateway.engine.connect() as database:
        return await keys.holder(database, key)


async def _signed_in(gateway: Gateway, connection: HTTPConnection) -> Caller | None:
    site = gateway.site
    secret = cookies.read(site, connection, "session")
    if not (site.sign_in and secret and cookies.is_from_console(site, connection)):
        return None
    async with gateway.engine.connect() as database:
        return await sessions.holder(database, site.sign_in, secret)


def _credential(caller: Caller | None) -> str | None:
    """The id of a caller's key or session. An anonymous reader has neither."""
    return (caller.key_id or caller.session_id) if caller else None


def _is_bootstrap_key(gateway: Gateway, key: str) -> bool:
    """Whether it is the admin key from the settings. The time taken tells nothing of that key."""
    bootstrap = gateway.settings.admin_key
    if not bootstrap:
        return False
    return hmac.compare_digest(keys.digest(key), keys.digest(bootstrap.get_secret_value()))


async def admit(gateway: Gateway, connection: HTTPConnection, key: str | None) -> Caller:
    """Let in a caller who may read, and count the request against their rate."""
    caller = await identify(gateway, connection, key)
    if credential := _credential(caller):
        gateway.rate_limiter.spend(credential)
    else:  # a wrong key counts too, which slows guessing
        address = connection.client.host if connection.client else ""
        gateway.rate_limiter.spend(f"address {address}")
    if caller is None:
        raise _unauthorized("the key is wrong or has been revoked" if key else "this needs a key")
    return caller


def _unauthorized(cause: str) -> HTTPException:
    return HTTPException(
        401, f"{cause}; send it as `Authorization: Bearer KEY`", {"WWW-Authenticate": "Bearer"}
    )


def _anonymous_allowed(gateway: Gateway, connection: HTTPConnection) -> bool:
    if not (gateway.settings.anonymous_reads and is_loopback(gateway.settings.host)):
        return False
    # A page from elsewhere can make a local browser ask, but it cannot hide its own name.
    host_url = f"//{connection.headers.get('host', '')}"
    origin_url = connection.headers.get("origin", "//localhost")
    try:
        return all(is_loopback(urlsplit(url).hostname) for url in (host_url, origin_url))
    except ValueError:
        return False


async def reader(
    request: Request,
    gateway: GatewayDep,
    bearer: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)],
) -> Caller:
    """The dependency that admits every request under the API's prefix."""
    return await admit(gateway, request, bearer.credentials if bearer else None)


Reader = Annotated[Caller, Depends(reader)]


def _requiring(scope: Scope) -> Callable[[Caller], Awaitable[Caller]]:
    """A dependency that refuses a reader who has a lesser scope."""

    async def checked(caller: Reader) -> Caller:
        if _credential(caller) is None:
            raise _unauthorized(f"this needs a key with the scope {scope}")
        if _SCOPES.index(caller.scope) < _SCOPES.index(scope):
            holder = "a key" if caller.key_id else "a group"
            raise HTTPException(
                403, f"this needs {holder} with the scope {scope}, and yours has {caller.scope}"
            )
        return caller

    return checked


Operator = Annotated[Caller, Depends(_requiring("operate"))]
Admin = Annotated[Caller, Depends(_requiring("admin"))]
