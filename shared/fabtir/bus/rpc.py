"""Requests and replies. An error of the answering service is raised again at the asking one."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import nats.errors
from nats.aio.msg import Msg

from fabtir.bus.client import Bus, decode, unavailable
from fabtir.errors import ConflictError, InputError, NotFoundError, UnavailableError
from fabtir.messages.base import SITE, Message, Reply, Request

log = logging.getLogger(__name__)

_ERROR_HEADER = "Fabtir-Error"
# Each error by its name in that header. The first that fits is sent, so the most general is last.
_ERRORS = {"not-found": NotFoundError, "conflict": ConflictError, "input": InputError}
_MAX_ERROR_LENGTH = 8000  # an error may quote its input, and must fit in one message

_Request = TypeVar("_Request", bound=Request[Any])


async def ask(bus: Bus, request: Request[Reply], timeout_s: float = 10.0) -> Reply:
    """Send a request, and return its reply.

    Raises `UnavailableError` if nobody answers in time. The request may still have been carried
    out.
    """
    body, headers = await bus.pack(request.owner, request.encode())
    with unavailable(f"asking {request.subject}"):
        try:
            raw = await bus.client.request(
                request.subject, body, timeout=timeout_s, headers=headers or None
            )
        except nats.errors.NoRespondersError:
            raise UnavailableError(
                f"the service that answers {request.subject} is not running"
            ) from None
    error_name = (raw.headers or {}).get(_ERROR_HEADER)
    if error_name:
        error_type = _ERRORS.get(error_name, UnavailableError)
        raise error_type(raw.data.decode(errors="replace"))
    data = await bus.unpack(raw)
    return request.reply_type().decode(data)


async def serve(
    bus: Bus,
    kind: type[_Request],
    handler: Callable[[_Request], Awaitable[Message]],
    *,
    owner: str = "*",
    concurrency: int = 8,
) -> None:
    """Until cancelled, answer requests of this kind, up to `concurrency` at a time.

    Of several processes that serve it, one gets each request.
    """
    reply_owner = SITE if owner == "*" else owner
    slots = asyncio.Semaphore(concurrency)
    async with asyncio.TaskGroup() as answers:
        async for raw in bus.subscribe(f"fabtir.{kind.KIND}.{owner}", queue="fabtir"):
            await slots.acquire()
            answer = answers.create_task(_answer(bus, kind, handler, raw, reply_owner))
            answer.add_done_callback(lambda _: slots.release())


async def _answer(
    bus: Bus,
    kind: type[_Request],
    handler: Callable[[_Request], Awaitable[Message]],
    raw: Msg,
    owner: str,
) -> None:
    """Answer one request, with the handler's reply or with its error."""
    try:
        data = await bus.unpack(raw)
        reply = await handler(decode(kind, raw.subject, data))
        body, headers = await bus.pack(owner, reply.encode())
    except Exception as error:
        text = str(error)
        if not isinstance(error, InputError | UnavailableError):
            log.exception("failed to answer %s", raw.subject)
            text = f"the {bus.name} could not answer ({type(error).__name__}); see its log"
        body = text[:_MAX_ERROR_LENGTH].encode(errors="replace")
        headers = {_ERROR_HEADER: _error_name(error)}
    with contextlib.suppress(UnavailableError), unavailable("answering"):
        await bus.client.publish(raw.reply, body, headers=headers or None)


def _error_name(error: Exception) -> str:
    for name, error_type in _ERRORS.items():
        if isinstance(error, error_type):
            return name
    return "unavailable"
