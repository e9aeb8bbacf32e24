"""Limits on how often and how much a caller may send. `docs/api.md` lists them."""

import math
import time

from fastapi import HTTPException
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fabtir_gateway.problems import problem

MAX_JSON_BYTES = 4 * 2**20
MAX_UPLOAD_BYTES = 64 * 2**20
_MAX_CALLERS = 10_000


class RateLimiter:
    """A token bucket for each caller."""

    def __init__(self, per_s: float = 100, burst: float = 500) -> None:
        self._per_s, self._burst = per_s, burst
        self._buckets: dict[
            str, tuple[float, float]
        ] = {}  # tokens, and when; the least recently used comes first

    def spend(self, caller: str) -> None:
        now = time.monotonic()
        tokens, then = self._buckets.pop(caller, (self._burst, now))
        tokens = min(tokens + (now - then) * self._per_s, self._burst)
        self._buckets[caller] = (tokens - 1 if tokens >= 1 else tokens, now)
        if len(self._buckets) > _MAX_CALLERS:
            del self._buckets[next(iter(self._buckets))]
        if tokens < 1:
            detail = f"too many requests: the limit is {self._per_s:g} a second, after a burst of {self._burst:g}"
            raise HTTPException(
                429, detail, {"Retry-After": str(math.ceil((1 - tokens) / self._per_s))}
            )


class BodyLimit:
    """Refuses a body by its stated length before reading any of it, or else as soon as it passes the limit."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        headers = Headers(scope=scope)
        limit = (
            MAX_JSON_BYTES
            if "json" in headers.get("content-type", "").lower()
            else MAX_UPLOAD_BYTES
        )
        detail = f"the body is larger than the limit of {limit // 2**20} MiB"
        stated = headers.get("content-length", "")
        if stated.isdecimal() and int(stated) > limit:
            return await problem(413, detail)(scope, receive, send)
        received = 0

        async def counting() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > limit:
                raise HTTPException(413, detail)
            return message

        return await self._app(scope, counting, send)
