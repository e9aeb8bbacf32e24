"""The WebSocket of live readings. `docs/api.md` describes its messages."""

import asyncio
import contextlib
from http import HTTPStatus
from typing import NoReturn

from fastapi import APIRouter, HTTPException, WebSocket, WebSocketDisconnect
from fastapi.security.utils import get_authorization_scheme_param
from pydantic import BaseModel, Field, ValidationError

from fabtir.api.readings import LiveMessage
from fabtir.bodies import Question
from fabtir.errors import InputError, UnavailableError
from fabtir.runtime.retry import is_passing
from fabtir.text.names import GasNames, Ids
from fabtir_gateway import auth
from fabtir_gateway.context import Gateway, gateway_of
from fabtir_gateway.gases import gas_name
from fabtir_gateway.live import MAX_BACKLOG, MAX_SUBSCRIBERS, Subscription
from fabtir_gateway.storage import readings

router = APIRouter()

_SIGN_IN_S = 5.0  # for a key to arrive; until then the socket is open to anyone
_RECHECK_S = 2.0  # the longest that a revoked key or an ended session goes on receiving
_FAREWELL_S = 20.0  # for a slow subscriber to get through to the last message

# Close codes, from the WebSocket registry: "Policy Violation" and "Try Again Later".
_REFUSED = 1008
_TRY_AGAIN = 1013


class _Wanted(Question):
    """The query string. With no points or no gases named, all are sent."""

    point: Ids = Field(default=[])
    gas: GasNames = Field(default=[])


class _SignIn(BaseModel):
    """A first message that holds the key."""

    key: str


@router.websocket("/api/v1/live")
async def live(socket: WebSocket) -> None:
    """Send live readings until the subscriber leaves, or say why not and close."""
    # Accepted before any check, because a browser shows its script nothing of a refused handshake.
    await socket.accept()
    try:
        await _serve(gateway_of(socket), socket)
    except* WebSocketDisconnect:
        pass
    except* Exception as errors:
        await _farewell(socket, errors.exceptions[0])


async def _serve(gateway: Gateway, socket: WebSocket) -> None:
    gateway.require_ready()
    wanted = _wanted(socket)
    key = await _key(gateway, socket)
    await auth.admit(gateway, socket, key)
    await gateway.check_ids(point=wanted.point)
    await gateway.check_gases(wanted.gas)
    if len(gateway.hub.subscriptions) >= MAX_SUBSCRIBERS:
        raise UnavailableError(
            f"this gateway has reached its limit of {MAX_SUBSCRIBERS} subscribers"
        )
    gases = [gas_name(gas) for gas in wanted.gas]
    with gateway.hub.subscribe(wanted.point, gases) as subscription:
        # Whichever of the four raises first ends the others.
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(_send(gateway, socket, subscription))
            tasks.create_task(_listen(socket))
            tasks.create_task(_recheck(gateway, socket, key))
            await subscription.dropped.wait()
            raise UnavailableError(
                f"too slow: {MAX_BACKLOG} readings behind; connect again for fewer points or gases"
            )


def _wanted(socket: WebSocket) -> _Wanted:
    query = {name: socket.query_params.getlist(name) for name in socket.query_params}
    try:
        return _Wanted.model_validate(query)
    except ValidationError:
        raise InputError(
            "the query may hold only `point` ids and `gas` names; a key does not go in the URL"
        ) from None


async def _key(gateway: Gateway, socket: WebSocket) -> str | None:
    """The subscriber's key, or `None` if they are signed in or may read without one.

    It comes in the header, or else in a first message, since a browser cannot set headers on a
    WebSocket.
    """
    scheme, key = get_authorization_scheme_param(socket.headers.get("authorization"))
    if scheme.lower() == "bearer":
        return key
    if await auth.identify(gateway, socket, None):
        return None
    try:
        message = await asyncio.wait_for(socket.receive_text(), _SIGN_IN_S)
        return _SignIn.model_validate_json(message).key
    except (TimeoutError, KeyError, ValidationError):  # KeyError: the message was not text
        raise InputError(
            'this needs a key: send `Authorization: Bearer KEY`, or {"key": "KEY"} first'
        ) from None


async def _send(gateway: Gateway, socket: WebSocket, subscription: Subscription) -> NoReturn:
    """Send each point's latest reading, then `ready`, and then readings as they come."""
    active = [point.id for point in gateway.points.values() if point.active]
    points = sorted(subscription.points or active)
    async with gateway.engine.connect() as connection:
        latest = await readings.latest(connection, gateway.gases, points, list(subscription.gases))
    for reading in latest:
        if reading.gases:
            await socket.send_text(LiveMessage(type="latest", reading=reading).model_dump_json())
    await socket.send_text(LiveMessage(type="ready").model_dump_json())
    while True:
        await socket.send_text(await subscription.messages.get())


async def _listen(socket: WebSocket) -> NoReturn:
    """Ignore what the subscriber sends, and raise when they leave."""
    while (await socket.receive())["type"] != "websocket.disconnect":
        pass
    raise WebSocketDisconnect


async def _recheck(gateway: Gateway, socket: WebSocket, key: str | None) -> NoReturn:
    while await auth.identify(gateway, socket, key):
        await asyncio.sleep(_RECHECK_S)
    raise InputError("the key has been revoked" if key else "the session has ended")


async def _farewell(socket: WebSocket, error: BaseException) -> None:
    """Say why the socket closes. An error that is a bug is raised again, for the server's log."""
    if isinstance(error, HTTPException):
        detail = str(error.detail)
        code = _TRY_AGAIN if error.status_code == HTTPStatus.TOO_MANY_REQUESTS else _REFUSED
    elif isinstance(error, InputError):
        detail = str(error)
        code = _REFUSED
    elif isinstance(error, UnavailableError):
        detail = str(error)
        code = _TRY_AGAIN
    elif is_passing(error):
        detail = "the database is not available; connect again shortly"
        code = _TRY_AGAIN
    else:
        raise error
    with contextlib.suppress(TimeoutError, WebSocketDisconnect, RuntimeError):
        async with asyncio.timeout(_FAREWELL_S):
            await socket.send_text(LiveMessage(type="error", detail=detail).model_dump_json())
            await socket.close(code)
