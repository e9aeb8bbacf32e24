"""What the gateway sends unasked, outside OpenAPI: the WebSocket's messages, and webhooks."""

import asyncio
import hmac

import httpx

from fabtir.api.alarms import Notification
from fabtir.api.readings import LiveMessage
from fabtir.site.channels import Webhook
from fabtir_gateway.alarms.webhooks import post
from fabtir_gateway.routes.live import _REFUSED, _TRY_AGAIN, _SignIn, _Wanted
from tests.compatibility.surface.facts import Facts
from tests.compatibility.surface.schemas import describe_model

_SECRET = "the receiver's shared secret"


def collect() -> Facts:
    facts = Facts()
    describe_model(facts, "live query", _Wanted, "input")
    describe_model(facts, "live sign-in", _SignIn, "input")
    describe_model(facts, "live message", LiveMessage, "output")
    facts.add("live close", "when refused", _REFUSED)
    facts.add("live close", "to try again", _TRY_AGAIN)

    describe_model(facts, "webhook body", Notification, "output")
    request = asyncio.run(_sent_webhook())
    facts.add("webhook", "method", request.method)
    facts.add("webhook", "media type", request.headers["Content-Type"])
    facts.add("webhook", "delivery header", request.headers.get("Fabtir-Delivery"))
    facts.add("webhook", "signed as documented", _is_genuine(request))
    own_headers = [name for name in request.headers if name.startswith("fabtir-")]
    facts.add("webhook headers", "values", sorted(own_headers))
    return facts


async def _sent_webhook() -> httpx.Request:
    """Catch a delivery in a mock transport, which opens no socket."""
    requests = []

    def receive(request: httpx.Request) -> httpx.Response:
        requests.append(request)
        return httpx.Response(200)

    webhook = Webhook(id="hook", url="http://127.0.0.1/hook", secret=_SECRET)
    async with httpx.AsyncClient(transport=httpx.MockTransport(receive)) as http:
        await post(http, webhook, _SECRET, "DELIVERY", "{}")
    return requests[0]


def _is_genuine(request: httpx.Request) -> bool:
    """Check the signature as `docs/alarms.md` tells a receiver to."""
    timestamp = request.headers.get("Fabtir-Timestamp", "")
    signed = f"{timestamp}.".encode() + request.content
    digest = hmac.new(_SECRET.encode(), signed, "sha256").hexdigest()
    return timestamp.isdigit() and request.headers.get("Fabtir-Signature") == f"sha256={digest}"
