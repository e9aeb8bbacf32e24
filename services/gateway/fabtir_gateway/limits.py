"""Limits on how often and how much a caller may send. `docs/api.md` lists them."""

import math
import time
from datetime import datetime, timedelta
from typing import NamedTuple

from fastapi import HTTPException
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fabtir.errors import InputError
from fabtir_gateway.problems import problem

# A body is held in memory whole, and JSON takes many times its size once it is parsed.
MAX_JSON_BYTES = 4 * 2**20
MAX_UPLOAD_BYTES = 64 * 2**20
MAX_PERIOD_DAYS = 366  # any calendar year, for a route that goes through every reading
_MAX_CALLERS = 10_000  # bounds the limiter's memory; one who is forgotten gets a full bucket


def check_period(start: datetime, end: datetime) -> None:
    """Refuse a period that is empty, or too long to go through reading by reading."""
    if not timedelta() < end - start <= timedelta(days=MAX_PERIOD_DAYS):
        raise InputError(
            f"end = {end.isoformat()} must be after start, by at most {MAX_PERIOD_DAYS} days"
        )


class _Bucket(NamedTuple):
    """The requests that a caller had left at their last one."""

    tokens: float
    counted_at: float  # by `time.monotonic`


class RateLimiter:
    """A token bucket for each caller, which holds `burst` requests and refills at `per_s`."""

    def __init__(self, per_s: float = 100, burst: float = 500) -> None:
        self._per_s = per_s
        self._burst = burst
        self._buckets: dict[str, _Bucket] = {}  # the least recently used comes first

    def spend(self, caller: str) -> None:
        """Count one request, or refuse it with 429 and say when to try again."""
        now = time.monotonic()
        bucket = self._buckets.pop(caller, None) or _Bucket(self._burst, now)
        refilled = (now - bucket.counted_at) * self._per_s
        tokens = min(bucket.tokens + refilled, self._burst)
        allowed = tokens >= 1
        self._buckets[caller] = _Bucket(tokens - 1 if allowed else tokens, now)
        if len(self._buckets) > _MAX_CALLERS:
            least_recent = next(iter(self._buckets))
            del self._buckets[least_recent]
        if not allowed:
            detail = (
                f"too many requests: the limit is {self._per_s:g} a second, "
                f"after a burst of {self._burst:g}"
            )
            wait_s = math.ceil((1 - tokens) / self._per_s)
            raise HTTPException(429, detail, {"Retry-After": str(wait_s)})


class BodyLimit:
    """Middleware that refuses a body that is too large.

    It goes by the stated length before reading any of it, or else stops as soon as the limit is
    passed.
    """

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        headers = Headers(scope=scope)
        is_json = "json" in headers.get("content-type", "").lower()
        limit = MAX_JSON_BYTES if is_json else MAX_UPLOAD_BYTES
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
