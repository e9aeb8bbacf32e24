"""Requests and replies. An error of the answering service is raised again at the asking one."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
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
# Names a subject on which the caller answers for as long as it waits. However it leaves, by a
# timeout, a cancellation or a crash, NATS then says that nobody is there.
_CALLER_HEADER = "Fabtir-Caller"
_LOOK_FOR_CALLER_S = 1.0  # work that takes less is not worth stopping

_Request = TypeVar("_Request", bound=Request[Any])


async def ask(bus: Bus, request: Request[Reply], timeout_s: float = 10.0) -> Reply:
    """Send a request, and return its reply.

    Raises `UnavailableError` if nobody answers in time. The request may still have been carried
    out.
    """
    body, headers = await bus.pack(request.owner, request.encode())
    with unavailable(f"asking {request.subject}"):
        try:
            async with _waiting(bus) as caller:
                headers |= {_CALLER_HEADER: caller}
                raw = await bus.client.request(request.subject, body, timeout_s, headers=headers)
        except nats.errors.TimeoutError:
            raise UnavailableError(
                f"asking {request.subject} failed: no answer within {timeout_s:g} s"
            ) from None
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


@contextlib.asynccontextmanager
async def _waiting(bus: Bus) -> AsyncIterator[str]:
    """Give a subject that answers for as long as the block lasts."""

    async def answer(look: Msg) -> None:
        await look.respond(b"")

    subject = bus.client.new_inbox()
    subscription = await bus.client.subscribe(subject, cb=answer)
    try:
        yield subject
    finally:
        with contextlib.suppress(nats.errors.Error):
            await subscription.unsubscribe()


async def serve(
    bus: Bus,
    kind: type[_Request],
    handler: Callable[[_Request], Awaitable[Message]],
    *,
    owner: str = "*",
    concurrency: int = 8,
    stoppable: bool = False,
) -> None:
    """Until cancelled, answer requests of this kind, up to `concurrency` at a time.

    Of several processes that serve it, one gets each request. A `stoppable` handler is cancelled
    once its caller has left.
    """
    reply_owner = SITE if owner == "*" else owner
    slots = asyncio.Semaphore(concurrency)
    async with asyncio.TaskGroup() as answers:
        async for raw in bus.subscribe(f"fabtir.{kind.KIND}.{owner}", queue="fabtir"):
            await slots.acquire()
            caller = (raw.headers or {}).get(_CALLER_HEADER) if stoppable else None
            handle = partial(_while_awaited, bus, caller, handler) if caller else handler
            answer = answers.create_task(_answer(bus, kind, handle, raw, reply_owner))
            answer.add_done_callback(lambda _: slots.release())


async def _while_awaited(
    bus: Bus, caller: str, handler: Callable[[_Request], Awaitable[Message]], request: _Request
) -> Message:
    """Run the handler until it is done, or its caller has left."""
    work = asyncio.ensure_future(handler(request))
    try:
        while not (await asyncio.wait([work], timeout=_LOOK_FOR_CALLER_S))[0]:
            if await _has_left(bus, caller) and not work.done():
                # One that was only cut off for a moment gets this, and can ask again.
                raise UnavailableError("the work was stopped, as its caller could not be reached")
        return work.result()
    finally:
        work.cancel()
        await asyncio.gather(work, return_exceptions=True)


async def _has_left(bus: Bus, caller: str) -> bool:
    """Only NATS's word counts. Silence may be a busy caller, or our own connection."""
    with contextlib.suppress(UnavailableError), unavailable("looking for the caller"):
        try:
            await bus.client.request(caller, timeout=_LOOK_FOR_CALLER_S)
        except nats.errors.NoRespondersError:
            return True
    return False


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
