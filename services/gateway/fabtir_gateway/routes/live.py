"""The WebSocket of live readings. `docs/api.md` describes its messages."""

import asyncio
import contextlib
from typing import NoReturn

from fastapi import APIRouter, HTTPException, WebSocket, WebSocketDisconnect
from fastapi.security.utils import get_authorization_scheme_param
from pydantic import BaseModel, Field, ValidationError

from fabtir.api.readings import LiveMessage
from fabtir.bodies import Question
from fabtir.errors import InputError, UnavailableError
from fabtir.runtime.retry import is_passing
from fabtir.text.names import Id, Name
from fabtir_gateway import auth
from fabtir_gateway.context import Gateway, gateway_of
from fabtir_gateway.gases import gas_name
from fabtir_gateway.live import MAX_BACKLOG, MAX_SUBSCRIBERS, Subscription
from fabtir_gateway.storage import readings

router = APIRouter()

_SIGN_IN_S = 5.0
_RECHECK_S = 2.0
_FAREWELL_S = 20.0
_REFUSED, _TRY_AGAIN = 1008, 1013  # close codes


class _Wanted(Question):
    point: list[Id] = Field(default=[], max_length=1000)
    gas: list[Name] = Field(default=[], max_length=200)


class _SignIn(BaseModel):
    key: str


@router.websocket("/api/v1/live")
async def live(socket: WebSocket) -> None:
    # Accepted before any check, because a browser shows its script nothing of a refused handshake.
    await socket.accept()
    try:
        await _serve(gateway_of(socket), socket)
    except* WebSocketDisconnect:
        pass
    except* Exception as errors:
        await _farewell(socket, errors.exceptions[0])


async def _serve(gateway: Gateway, socket: WebSocket) -> None:
    if not gateway.ready:
        raise UnavailableError("the gateway is starting, or waiting for its database")
    try:
        wanted = _Wanted.model_validate(
            {name: socket.query_params.getlist(name) for name in socket.query_params}
        )
    except ValidationError:
        raise InputError(
            "the query may hold only `point` ids and `gas` names; a key does not go in the URL"
        ) from None
    key = await _key(gateway, socket)
    await auth.admit(gateway, socket, key)
    await gateway.check_ids(point=wanted.point)
    if len(gateway.hub.subscriptions) >= MAX_SUBSCRIBERS:
        raise UnavailableError(
            f"this gateway has reached its limit of {MAX_SUBSCRIBERS} subscribers"
        )
    with gateway.hub.subscribe(wanted.point, [gas_name(gas) for gas in wanted.gas]) as subscription:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(_send(gateway, socket, subscription))
            tasks.create_task(_listen(socket))
            tasks.create_task(_recheck(gateway, socket, key))
            await subscription.dropped.wait()
            raise UnavailableError(
                f"too slow: {MAX_BACKLOG} readings behind; connect again for fewer points or gases"
            )


async def _key(gateway: Gateway, socket: WebSocket) -> str | None:
    """From the header, or else from a first message, since a browser cannot set headers on a WebSocket."""
    scheme, key = get_authorization_scheme_param(socket.headers.get("authorization"))
    if scheme.lower() == "bearer":
        return key
    if await auth.identify(gateway, socket, None):
        return None
    try:
        return _SignIn.model_validate_json(
            await asyncio.wait_for(socket.receive_text(), _SIGN_IN_S)
        ).key
    except (TimeoutError, KeyError, ValidationError):
        raise InputError(
            'this needs a key: send `Authorization: Bearer KEY`, or {"key": "KEY"} first'
        ) from None


async def _send(gateway: Gateway, socket: WebSocket, subscription: Subscription) -> NoReturn:
    points = sorted(
        subscription.points or (point.id for point in gateway.points.values() if point.active)
    )
    async with gateway.engine.connect() as connection:
        latest = await readings.latest(connection, gateway.gases, points, list(subscription.gases))
    for reading in latest:
        if reading.gases:
            await socket.send_text(LiveMessage(type="latest", reading=reading).model_dump_json())
    await socket.send_text(LiveMessage(type="ready").model_dump_json())
    while True:
        await socket.send_text(await subscription.messages.get())


async def _listen(socket: WebSocket) -> NoReturn:
    while (await socket.receive())["type"] != "websocket.disconnect":
        pass
    raise WebSocketDisconnect


async def _recheck(gateway: Gateway, socket: WebSocket, key: str | None) -> NoReturn:
    while await auth.identify(gateway, socket, key):
        await asyncio.sleep(_RECHECK_S)
    raise InputError("the key has been revoked")


async def _farewell(socket: WebSocket, error: BaseException) -> None:
    if isinstance(error, HTTPException):
        detail, code = str(error.detail), _TRY_AGAIN if error.status_code == 429 else _REFUSED
    elif isinstance(error, InputError | UnavailableError):
        detail, code = str(error), _REFUSED if isinstance(error, InputError) else _TRY_AGAIN
    elif is_passing(error):
        detail, code = "the database is not available; connect again shortly", _TRY_AGAIN
    else:
        raise error
    with contextlib.suppress(TimeoutError, WebSocketDisconnect, RuntimeError):
        async with asyncio.timeout(_FAREWELL_S):
            await socket.send_text(LiveMessage(type="error", detail=detail).model_dump_json())
            await socket.close(code)
