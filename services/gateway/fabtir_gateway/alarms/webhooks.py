"""Sends the queued webhooks: signed, in order for each alarm, and again until they are taken."""

import asyncio
import hashlib
import hmac
import logging
import os
import ssl
import time
from functools import partial
from typing import NamedTuple

import httpx
from prometheus_client import Counter
from sqlalchemy import text

from fabtir.runtime.retry import every
from fabtir.site.alarms import Webhook
from fabtir_gateway.context import Gateway

log = logging.getLogger(__name__)

_PAUSE_S = 0.25  # between looks at an empty queue; it adds to the time to every webhook
_MAX_RETRY_DELAY_S = 300  # the longest that a receiver waits once it is back
_MAX_DOUBLINGS = 20  # far past that delay; it only keeps the power small
_CLAIM_SPARE_S = 20  # beyond the webhook's timeout, in which to store the outcome

_ATTEMPTS = Counter("fabtir_webhook_attempts", "Attempts to send a webhook", ["webhook", "outcome"])

# Takes the next delivery that is due and has no earlier one of its alarm pending. Moving it into
# the future keeps other gateways off it, and brings it back if this one dies.
_CLAIM = text("""
    UPDATE gateway.deliveries
    SET attempts = attempts + 1, due_at = now() + make_interval(secs => :claim_s)
    WHERE number = (
        SELECT number FROM gateway.deliveries d
        WHERE webhook = :webhook AND state = 'pending' AND due_at <= now() AND NOT EXISTS (
            SELECT FROM gateway.deliveries earlier
            WHERE earlier.alarm = d.alarm AND earlier.webhook = d.webhook
                AND earlier.state = 'pending' AND earlier.number < d.number
        )
        ORDER BY due_at LIMIT 1 FOR UPDATE SKIP LOCKED
    )
    RETURNING number, id, alarm, body, attempts
""")
_SETTLE = text("""
    UPDATE gateway.deliveries
    SET error = :error, due_at = now() + make_interval(secs => :delay_s), state = CASE
        WHEN CAST(:error AS text) IS NULL THEN 'delivered'
        WHEN now() >= created_at + make_interval(secs => :retry_for_s) THEN 'abandoned'
        ELSE 'pending'
    END
    WHERE number = :number AND state = 'pending'
    RETURNING state
""")


class _Claimed(NamedTuple):
    """A delivery that is this gateway's to attempt."""

    number: int  # its place in the queue
    id: str  # what the receiver knows it by
    alarm: int
    body: str
    attempts: int  # this one included


async def send_webhooks(gateway: Gateway) -> None:
    """Send for ever, with a loop for each webhook, so that a dead receiver holds up no other."""
    webhooks = gateway.site.alarms.webhooks
    if not webhooks:
        return
    certificates = ssl.create_default_context()
    async with httpx.AsyncClient(verify=certificates, trust_env=False, timeout=None) as http:
        loops = [every(_PAUSE_S, partial(_drain, gateway, http, webhook)) for webhook in webhooks]
        await asyncio.gather(*loops)


async def _drain(gateway: Gateway, http: httpx.AsyncClient, webhook: Webhook) -> None:
    """Attempt a webhook's deliveries until none is due."""
    while True:
        delivery = await _claim(gateway, webhook)
        if delivery is None:
            return
        error = await _post(http, webhook, delivery)
        state = await _settle(gateway, webhook, delivery, error)
        outcome = state or "delivered"
        _ATTEMPTS.labels(webhook.id, "retried" if outcome == "pending" else outcome).inc()
        if error and (delivery.attempts == 1 or state == "abandoned"):
            log.warning(
                "webhook %s for alarm %d is %s: %s", webhook.id, delivery.alarm, state, error
            )


async def _claim(gateway: Gateway, webhook: Webhook) -> _Claimed | None:
    values = {"webhook": webhook.id, "claim_s": webhook.timeout_s + _CLAIM_SPARE_S}
    async with gateway.engine.begin() as connection:
        row = (await connection.execute(_CLAIM, values)).first()
    return None if row is None else _Claimed(*row)


async def _settle(
    gateway: Gateway, webhook: Webhook, delivery: _Claimed, error: str | None
) -> str | None:
    """Store an attempt's outcome. Gives the new state, or `None` if it was settled meanwhile."""
    doublings = min(delivery.attempts - 1, _MAX_DOUBLINGS)
    values = {
        "number": delivery.number,
        "error": error,
        "delay_s": min(2**doublings, _MAX_RETRY_DELAY_S),
        "retry_for_s": webhook.retry_for_s,
    }
    async with gateway.engine.begin() as connection:
        state: str | None = await connection.scalar(_SETTLE, values)
    return state


async def _post(http: httpx.AsyncClient, webhook: Webhook, delivery: _Claimed) -> str | None:
    """Make one attempt. Gives what went wrong, without the address, which may hold a token."""
    secret = _secret(webhook)
    if not secret:
        return f"the gateway's environment has no {webhook.secret_env} to sign with"
    body = delivery.body.encode()
    timestamp = str(int(time.time()))
    signed = f"{timestamp}.".encode() + body
    signature = hmac.new(secret.encode(), signed, hashlib.sha256).hexdigest()
    headers = {
        "Content-Type": "application/json",
        "Fabtir-Delivery": delivery.id,
        "Fabtir-Timestamp": timestamp,
        "Fabtir-Signature": f"sha256={signature}",
    }
    try:
        # Streamed, so that the answer's body is never read, however large or slow it is.
        async with (
            asyncio.timeout(webhook.timeout_s),
            http.stream("POST", str(webhook.url), content=body, headers=headers) as response,
        ):
            return None if response.is_success else f"the receiver answered {response.status_code}"
    except TimeoutError:
        return f"no answer within {webhook.timeout_s:g} s"
    except (httpx.HTTPError, OSError) as error:
        return f"the receiver could not be reached ({type(error).__name__})"


def _secret(webhook: Webhook) -> str | None:
    if webhook.secret:
        return webhook.secret.get_secret_value()
    return os.environ.get(webhook.secret_env or "")
