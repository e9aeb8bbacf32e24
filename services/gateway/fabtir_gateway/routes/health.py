"""For supervisors and Prometheus. These need no key."""

import logging

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from fabtir.errors import UnavailableError
from fabtir.runtime.retry import DATABASE_ERRORS, cause_of
from fabtir_gateway import problems
from fabtir_gateway.context import GatewayDep
from fabtir_gateway.storage.statements import ping

log = logging.getLogger(__name__)

router = APIRouter(tags=["health"])

_PATIENCE_S = 3  # a probe is better answered "not ready" than left waiting for the database


@router.get("/healthz")
async def alive() -> dict[str, str]:
    """The process is running."""
    return {"status": "ok"}


@router.get("/readyz", responses=problems.RESPONSES)
async def ready(gateway: GatewayDep) -> dict[str, str]:
    """The database and NATS both answer."""
    try:
        await ping(gateway.engine, _PATIENCE_S)
    except DATABASE_ERRORS as error:
        # This route needs no key, and the driver's own words may name hosts and users.
        cause = str(error) if isinstance(error, TimeoutError) else "see the gateway's log"
        log.warning("could not answer /readyz: the database is away (%s)", cause_of(error))
        raise UnavailableError(f"the database is away ({cause})") from None
    if not gateway.bus.connected:
        raise UnavailableError("not connected to NATS")
    return {"status": "ready"}


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def metrics() -> Response:
    """Counters and gauges in Prometheus's format. They hold no readings."""
    return Response(generate_latest(), media_type=CONTENT_TYPE_LATEST)
