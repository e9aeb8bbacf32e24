"""Sends the queued webhooks: signed, in order for each alarm, and again until the receiver takes them."""

import asyncio
import hashlib
import hmac
import logging
import os
import ssl
import time
from functools import partial
from typing import Any

import httpx
from prometheus_client import Counter
from sqlalchemy import Row, text

from fabtir.runtime.retry import every
from fabtir.site.alarms import Webhook
from fabtir_gateway.context import Gateway

log = logging.getLogger(__name__)

_PAUSE_S = 0.25
_MAX_RETRY_DELAY_S = 300
_CLAIM_SPARE_S = 20

_ATTEMPTS = Counter("fabtir_webhook_attempts", "Attempts to send a webhook", ["webhook", "outcome"])

# Moving it into the future keeps other gateways off it, and brings it back if this one dies.
_CLAIM = text("""
    UPDATE gateway.deliveries SET attempts = attempts + 1, due_at = now() + make_interval(secs => :claim_s)
    WHERE number = (
        SELECT number FROM gateway.deliveries d
        WHERE webhook = :webhook AND state = 'pending' AND due_at <= now() AND NOT EXISTS (
            SELECT FROM gateway.deliveries e
            WHERE e.alarm = d.alarm AND e.webhook = d.webhook AND e.state = 'pending' AND e.number < d.number
        ) ORDER BY due_at LIMIT 1 FOR UPDATE SKIP LOCKED
    ) RETURNING *
""")
_SETTLE = text("""
    UPDATE gateway.deliveries SET error = :error, due_at = now() + make_interval(secs => :delay_s), state = CASE
        WHEN CAST(:error AS text) IS NULL THEN 'delivered'
        WHEN now() >= created_at + make_interval(secs => :retry_for_s) THEN 'abandoned' ELSE 'pending' END
    WHERE number = :number AND state = 'pending' RETURNING state
""")


async def send_webhooks(gateway: Gateway) -> None:
    """A loop for each webhook, so that a dead receiver holds up no other."""
    if webhooks := gateway.site.alarms.webhooks:
        async with httpx.AsyncClient(
            verify=ssl.create_default_context(), trust_env=False, timeout=None
        ) as http:
            await asyncio.gather(
                *(every(_PAUSE_S, partial(_drain, gateway, http, each)) for each in webhooks)
            )


async def _drain(gateway: Gateway, http: httpx.AsyncClient, webhook: Webhook) -> None:
    claim = {"webhook": webhook.id, "claim_s": webhook.timeout_s + _CLAIM_SPARE_S}
    while True:
        async with gateway.engine.begin() as connection:
            delivery = (await connection.execute(_CLAIM, claim)).first()
        if delivery is None:
            return
        error = await _post(http, webhook, delivery)
        delay_s = min(2 ** min(delivery.attempts - 1, 20), _MAX_RETRY_DELAY_S)
        outcome = {
            "number": delivery.number,
            "error": error,
            "delay_s": delay_s,
            "retry_for_s": webhook.retry_for_s,
        }
        async with gateway.engine.begin() as connection:
            state = await connection.scalar(_SETTLE, outcome)
        _ATTEMPTS.labels(
            webhook.id, "retried" if state == "pending" else state or "delivered"
        ).inc()
        if error and (delivery.attempts == 1 or state == "abandoned"):
            log.warning(
                "webhook %s for alarm %d is %s: %s", webhook.id, delivery.alarm, state, error
            )


async def _post(http: httpx.AsyncClient, webhook: Webhook, delivery: Row[Any]) -> str | None:
    """Gives what went wrong, without the address, which may hold a token."""
    secret = (
        webhook.secret.get_secret_value()
        if webhook.secret
        else os.environ.get(webhook.secret_env or "")
    )
    if not secret:
        return f"the gateway's environment has no {webhook.secret_env} to sign with"
    body, timestamp = delivery.body.encode(), str(int(time.time()))
    signature = hmac.new(
        secret.encode(), f"{timestamp}.".encode() + body, hashlib.sha256
    ).hexdigest()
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
