"""For routes that wait on heavy work, which is to end if the HTTP client hangs up."""

import asyncio
from collections.abc import Awaitable
from typing import TypeVar

from fastapi import Request

from fabtir.errors import UnavailableError

_Value = TypeVar("_Value")


async def while_wanted(request: Request, work: Awaitable[_Value]) -> _Value:
    """Await the work, and cancel it if the client leaves. Read the request's body first."""
    working = asyncio.ensure_future(work)
    leaving = asyncio.create_task(_hang_up(request))
    try:
        await asyncio.wait([working, leaving], return_when=asyncio.FIRST_COMPLETED)
        if not working.done():
            raise UnavailableError("the client has hung up")
        return working.result()
    finally:
        leaving.cancel()
        working.cancel()


async def _hang_up(request: Request) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        pass
