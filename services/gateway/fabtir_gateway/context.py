"""What every route and background job is given."""

import asyncio
from collections.abc import Sequence
from typing import Annotated

from fastapi import Depends
from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncEngine
from starlette.requests import HTTPConnection

from fabtir.api.site import PointInfo
from fabtir.bus import Bus
from fabtir.errors import NotFoundError, UnavailableError
from fabtir.runtime.clock import Clock
from fabtir.runtime.settings import Settings
from fabtir.site import Site
from fabtir.text.wording import one_of
from fabtir_gateway.calendar import Calendar
from fabtir_gateway.gases import Gases
from fabtir_gateway.limits import RateLimiter
from fabtir_gateway.live import Hub

_MAX_IDS_SHOWN = 30


class Gateway:
    """`calendar` (the rollups') and `points` (past ones too) are read from the database before `ready` is set."""

    def __init__(
        self, settings: Settings, site: Site, engine: AsyncEngine, bus: Bus, clock: Clock
    ) -> None:
        self.settings = settings
        self.site = site
        self.engine = engine
        self.bus = bus
        self.clock = clock
        self.gases = Gases(site.accounting)
        self.instrument_of = {
            point: instrument.id for instrument in site.instruments for point in instrument.points
        }
        self.hub = Hub()
        self.rate_limiter = RateLimiter()
        self.query_slots = asyncio.Semaphore(4)  # long queries must leave connections for ingest
        self.ready = False
        self.calendar = Calendar(site.timezone)
        self.points: dict[str, PointInfo] = {}

    async def check_ids(self, **wanted: Sequence[str]) -> None:
        """Raise `NotFoundError` for a point, tool, stack, abatement or instrument that the site has never had."""
        site, points = self.site, self.points.values()
        known: dict[str, set[str | None]] = {
            "point": {*self.points},
            "tool": {*(tool.id for tool in site.tools), *(point.tool for point in points)},
            "stack": {*(stack.id for stack in site.stacks), *(point.stack for point in points)},
            "abatement": {unit.id for unit in site.abatements},
            "instrument": {instrument.id for instrument in site.instruments},
        }
        for kind, ids in wanted.items():
            if kind == "point" and not known[kind].issuperset(ids):
                # An acquirer's site file may be newer than this gateway's.
                async with self.engine.connect() as connection:
                    known[kind].update(
                        await connection.scalars(text("SELECT point FROM gateway.feeds"))
                    )
            if unknown := next((id_ for id_ in ids if id_ not in known[kind]), None):
                allowed = sorted(filter(None, known[kind]))
                hint = f"; {one_of(unknown, allowed)}" if len(allowed) <= _MAX_IDS_SHOWN else ""
                raise NotFoundError(f"there is no {kind} {unknown!r}{hint}")


def gateway_of(connection: HTTPConnection) -> Gateway:
    gateway: Gateway = connection.app.state.gateway
    return gateway


async def _when_ready(connection: HTTPConnection) -> Gateway:
    gateway = gateway_of(connection)
    if not gateway.ready:
        raise UnavailableError("the gateway is starting, or waiting for its database")
    return gateway


GatewayDep = Annotated[Gateway, Depends(_when_ready)]
