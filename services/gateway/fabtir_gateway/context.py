"""What every route and background job is given."""

import asyncio
import copy
from collections import OrderedDict
from collections.abc import Hashable, Iterable, Sequence
from datetime import datetime
from typing import Annotated, Self

from fastapi import Depends
from sqlalchemy.ext.asyncio import AsyncEngine
from starlette.requests import HTTPConnection

from fabtir.bus import Bus
from fabtir.errors import InputError, NotFoundError, UnavailableError
from fabtir.gases import could_be_gas
from fabtir.runtime.clock import Clock
from fabtir.runtime.settings import Settings
from fabtir.runtime.workshop import Workshop
from fabtir.site import Site
from fabtir.text.wording import one_of
from fabtir_gateway.board import Board
from fabtir_gateway.calendar import Calendar
from fabtir_gateway.following import SiteFollowing
from fabtir_gateway.gases import Gases, no_such_gas
from fabtir_gateway.history.facts import facts_of
from fabtir_gateway.history.model import History, Version
from fabtir_gateway.limits import RateLimiter
from fabtir_gateway.live import Hub
from fabtir_gateway.storage import feeds, site_versions
from fabtir_gateway.storage.site import Stored

_MAX_IDS_SHOWN = 30  # a refusal lists the known ids only if they are few enough to read
_LONG_QUERIES_AT_ONCE = 4  # they must leave connections for ingest
_READING_LIMIT_S = 40.0  # for an uploaded file; with its fit, under what clients wait


class Gateway:
    """The settings, the site and the connections of one running gateway.

    `calendar` (the rollups'), `points` (past ones too) and `history` are read from the database
    before `ready` is set. A long query holds one of the `query_slots`.
    """

    following: SiteFollowing  # set by `service.open_gateway`

    def __init__(
        self, settings: Settings, site: Site, engine: AsyncEngine, bus: Bus, clock: Clock
    ) -> None:
        self.settings = settings
        self.engine = engine
        self.bus = bus
        self.clock = clock
        self.hub = Hub()
        self.board = Board(clock)
        self.rate_limiter = RateLimiter()
        self.sign_in_limiter = RateLimiter(per_s=2, burst=200)  # each step calls the provider
        self.query_slots = asyncio.Semaphore(_LONG_QUERIES_AT_ONCE)
        self.workshop = Workshop(_READING_LIMIT_S)
        self.settled_sums: OrderedDict[Hashable, bytes] = OrderedDict()  # see `accounting.settled`
        self.ready = False
        unstored = History([Version(0, None, facts_of(site), {})])
        self.use_site(site, Stored(Calendar(site.timezone), {}, unstored))

    def use_site(self, site: Site, stored: Stored) -> None:
        """Run by this site from now on. `storage.site.sync` and `load` give `stored`."""
        self.site = site
        self.gases = Gases(site.accounting)
        self.instrument_of = {
            point: instrument.id for instrument in site.instruments for point in instrument.points
        }
        self.calendar = stored.calendar
        self.points = stored.points
        self.history = stored.history

    def as_of(self, time: datetime) -> Self:
        """A copy with the rules and points that held at this time, for a document about it."""
        then = copy.copy(self)
        then.site = self.site.model_copy(update={"accounting": self.history.rules.at(time)})
        then.gases = self.history.gases.at(time)
        then.points = {}
        for id_, point in self.points.items():
            if place := self.history.placement(id_, time):
                keys = {key: getattr(place, key) for key in ("kind", "tool", "abatement", "stack")}
                then.points[id_] = point.model_copy(update=keys | {"active": place.active})
        return then

    async def latest_history(self) -> History:
        """`history`, with any version that another gateway has stored since."""
        async with self.engine.connect() as connection:
            self.history = await site_versions.load_history(connection, self.history)
        return self.history

    def require_ready(self) -> None:
        if not self.ready:
            raise UnavailableError("the gateway is starting, or waiting for its database")

    async def check_ids(self, **wanted: Sequence[str]) -> None:
        """Raise `NotFoundError` for an id that the site has never had.

        The keywords are `point`, `tool`, `stack`, `abatement` and `instrument`.
        """
        if not any(wanted.values()):
            return
        await self.latest_history()
        known_by_kind = self._known_ids()
        for kind, ids in wanted.items():
            known = known_by_kind[kind]
            if kind == "point" and not known.issuperset(ids):
                # An acquirer's site file may be newer than this gateway's.
                async with self.engine.connect() as connection:
                    known.update(await feeds.points_with_readings(connection))
            unknown = next((id_ for id_ in ids if id_ not in known), None)
            if unknown:
                message = f"there is no {kind} {unknown!r}"
                if len(known) <= _MAX_IDS_SHOWN:
                    message += f"; {one_of(unknown, sorted(known))}"
                raise NotFoundError(message)

    async def check_gases(self, names: Iterable[str]) -> None:
        """Refuse a name that is no gas, since a total of it would be a zero that looks right."""
        doubted = [name for name in names if not could_be_gas(name)]
        doubted = [name for name in doubted if name not in self.gases.known]
        if not doubted:
            return
        async with self.engine.connect() as connection:
            measured = await feeds.gases_with_readings(connection)
        for name in doubted:
            if name not in measured:
                raise InputError(no_such_gas(name, measured))

    def _known_ids(self) -> dict[str, set[str]]:
        """The site file's ids by kind, with the points, tools, units and stacks of its past."""
        site = self.site
        history = self.history
        past = [point for each in history.points.values() for point in each.values if point]

        def of_past(key: str) -> set[str]:
            return {id_ for point in past if (id_ := getattr(point, key))}

        return {
            "point": {*self.points, *history.points},
            "tool": set(history.tools) | of_past("tool"),
            "stack": {stack.id for stack in site.stacks} | of_past("stack"),
            "abatement": {unit.id for unit in site.abatements} | of_past("abatement"),
            "instrument": {instrument.id for instrument in site.instruments},
        }


def gateway_of(connection: HTTPConnection) -> Gateway:
    """The gateway behind a request, ready or not. Routes take a `GatewayDep`, which is ready."""
    gateway: Gateway = connection.app.state.gateway
    return gateway


async def _when_ready(connection: HTTPConnection) -> Gateway:
    gateway = gateway_of(connection)
    gateway.require_ready()
    return gateway


GatewayDep = Annotated[Gateway, Depends(_when_ready)]
