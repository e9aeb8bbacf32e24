"""Requests and replies. An error raised by the answering service is raised again at the asking one."""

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
_ERRORS = {"not-found": NotFoundError, "conflict": ConflictError, "input": InputError}

_Request = TypeVar("_Request", bound=Request[Any])


async def ask(bus: Bus, request: Request[Reply], timeout_s: float = 10.0) -> Reply:
    """Raises `UnavailableError` if nobody answers in time; the request may still have been carried out."""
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
    if kind := (raw.headers or {}).get(_ERROR_HEADER):
        raise _ERRORS.get(kind, UnavailableError)(raw.data.decode(errors="replace"))
    return request.reply_type().decode(await bus.unpack(raw))


async def serve(
    bus: Bus,
    kind: type[_Request],
    handler: Callable[[_Request], Awaitable[Message]],
    *,
    owner: str = "*",
    concurrency: int = 8,
) -> None:
    """Until cancelled, answer requests of this kind. Of several processes that serve it, one gets each request."""
    slots = asyncio.Semaphore(concurrency)
    async with asyncio.TaskGroup() as answers:
        async for raw in bus.subscribe(f"fabtir.{kind.KIND}.{owner}", queue="fabtir"):
            await slots.acquire()
            answer = answers.create_task(
                _answer(bus, kind, handler, raw, SITE if owner == "*" else owner)
            )
            answer.add_done_callback(lambda _: slots.release())


async def _answer(
    bus: Bus,
    kind: type[_Request],
    handler: Callable[[_Request], Awaitable[Message]],
    raw: Msg,
    owner: str,
) -> None:
    try:
        reply = await handler(decode(kind, raw.subject, await bus.unpack(raw)))
        body, headers = await bus.pack(owner, reply.encode())
    except Exception as error:
        text = str(error)
        if not isinstance(error, InputError | UnavailableError):
            log.exception("failed to answer %s", raw.subject)
            text = f"the {bus.name} could not answer ({type(error).__name__}); see its log"
        name = next(
            (name for name, known in _ERRORS.items() if isinstance(error, known)), "unavailable"
        )
        body, headers = text[:8000].encode(errors="replace"), {_ERROR_HEADER: name}
    with contextlib.suppress(UnavailableError), unavailable("answering"):
        await bus.client.publish(raw.reply, body, headers=headers or None)
