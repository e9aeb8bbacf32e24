"""The FastAPI application."""

from fastapi import APIRouter, Depends, FastAPI

import fabtir
from fabtir_gateway import auth, problems
from fabtir_gateway.context import Gateway
from fabtir_gateway.limits import BodyLimit
from fabtir_gateway.routes import (
    alarms,
    bundle,
    characterizations,
    checks,
    console,
    corrections,
    dead_letters,
    emissions,
    health,
    instruments,
    keys,
    library,
    live,
    methods,
    periods,
    readings,
    reports,
    reprocessings,
    runs,
    scada,
    scans,
    sign_in,
    site,
    validity,
)

PREFIX = "/api/v1"

# Served under PREFIX. Every route needs the read scope at least; one that needs more takes an
# Operator or an Admin.
ROUTERS: list[APIRouter] = [
    site.router,
    instruments.router,
    readings.router,
    emissions.router,
    periods.router,
    runs.router,
    reports.router,
    dead_letters.router,
    keys.router,
    library.router,
    methods.router,
    checks.router,
    characterizations.router,
    validity.router,
    corrections.router,
    reprocessings.router,
    bundle.router,
    alarms.router,
    scans.router,
    scada.router,
]
# Served as they are: these hold no data of the site's, or check the key themselves.
OPEN_ROUTERS: list[APIRouter] = [
    health.router,
    live.router,
    console.router,
    sign_in.router,
]


def create_app(gateway: Gateway) -> FastAPI:
    """The API and the console, with their limits, keys and error handlers."""
    app = FastAPI(
        title="fabtir",
        summary="Readings and emission totals from FTIR analysers in a fab's exhaust.",
        version=fabtir.__version__,
        docs_url=None,  # FastAPI's own pages load their scripts from the internet
        redoc_url=None,
    )
    app.state.gateway = gateway
    app.add_middleware(BodyLimit)
    problems.add_handlers(app)
    for router in ROUTERS:
        app.include_router(
            router, prefix=PREFIX, dependencies=[Depends(auth.reader)], responses=problems.RESPONSES
        )
    for router in OPEN_ROUTERS:
        app.include_router(router)
    return app
