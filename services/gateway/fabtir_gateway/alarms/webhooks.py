"""Posts one notification to a webhook, with its signature."""

import hashlib
import hmac
import ssl
import time
from functools import cache

import httpx

from fabtir.errors import UnavailableError
from fabtir.site.channels import Webhook


def new_client() -> httpx.AsyncClient:
    return httpx.AsyncClient(verify=_authorities(), trust_env=False, timeout=None)


@cache
def _authorities() -> ssl.SSLContext:
    return ssl.create_default_context()  # slow, as it reads the system's whole store


async def post(
    http: httpx.AsyncClient, webhook: Webhook, secret: str, delivery_id: str, body: str
) -> None:
    """Make one attempt. An error leaves out the address, which may hold a token."""
    timestamp = str(int(time.time()))
    signed = f"{timestamp}.{body}".encode()
    signature = hmac.new(secret.encode(), signed, hashlib.sha256).hexdigest()
    headers = {
        "Content-Type": "application/json",
        "Fabtir-Delivery": delivery_id,
        "Fabtir-Timestamp": timestamp,
        "Fabtir-Signature": f"sha256={signature}",
    }
    try:
        # Streamed, so that the answer's body is never read, however large or slow it is.
        async with http.stream("POST", str(webhook.url), content=body, headers=headers) as response:
            if not response.is_success:
                raise UnavailableError(f"the receiver answered {response.status_code}")
    except (httpx.HTTPError, OSError) as error:
        cause = type(error).__name__
        raise UnavailableError(f"the receiver could not be reached ({cause})") from None
