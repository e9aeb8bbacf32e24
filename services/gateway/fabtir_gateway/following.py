"""Keeps this gateway on the site's latest version, and tells the other services of it."""

import asyncio
import contextlib
import logging
import uuid
from typing import Any, NamedTuple, Protocol

from sqlalchemy.ext.asyncio import AsyncEngine

from fabtir.bus import Bus
from fabtir.errors import InputError
from fabtir.following import host_name
from fabtir.messages.site import Presence, RollCall, ServiceState, SiteNotice
from fabtir.runtime.retry import every
from fabtir.site import Site
from fabtir.site.differences import without_secrets
from fabtir.site.in_force import Edition, SiteInForce
from fabtir_gateway.history.model import History
from fabtir_gateway.roll import CALL_EVERY_S, Attendance, Roll
from fabtir_gateway.storage import site as site_tables
from fabtir_gateway.storage import site_versions

log = logging.getLogger(__name__)

_LACKS_SECRETS = (
    "a secret or an address has changed, and those are not stored; copy the site file to {} there"
)


class _Gateway(Protocol):
    """What is needed of `context.Gateway`, which holds this module's object."""

    site: Site
    history: History
    engine: AsyncEngine
    bus: Bus

    def use_site(self, site: Site, stored: site_tables.Stored) -> None: ...


class _Held(NamedTuple):
    """What is worked out once for each site that this gateway runs by."""

    site: Site
    content: dict[str, Any]  # as a version stores it
    notice: SiteNotice


class SiteFollowing:
    """A gateway's part in following the accepted site. `lock` is held while that is swapped."""

    def __init__(self, gateway: _Gateway, in_force: SiteInForce) -> None:
        self.in_force = in_force
        self._roll = Roll(gateway.bus)
        self.lock = asyncio.Lock()
        self._gateway = gateway
        self._process = uuid.uuid4().hex
        self._held: _Held | None = None
        self._accepted: dict[str, Any] = {}  # the latest version's content
        self._version = 0

    async def run(self) -> None:
        """Until cancelled, call the roll, and answer any gateway's."""
        gateway = self._gateway

        async def call() -> None:
            await gateway.bus.wait_connected()
            await self.call(wait_s=0, with_content=self._roll.has_laggards())

        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._roll.listen())
            tasks.create_task(gateway.bus.watch(RollCall, self._answer))
            tasks.create_task(every(CALL_EVERY_S, self.catch_up))  # also while NATS is away
            await every(CALL_EVERY_S, call)

    async def call(
        self, *, wait_s: float, with_content: bool = True, proposed: SiteNotice | None = None
    ) -> Attendance:
        """Tell the services which site is accepted, and gather their answers."""
        await self.catch_up()
        accepted = None  # with the wrong secrets, its fingerprints would be wrong too
        if self._is_current():
            accepted = self._hold().notice
            if not with_content:
                accepted = SiteNotice(fingerprints=accepted.fingerprints)
        call = RollCall(
            id=uuid.uuid4().hex, version=self._version, accepted=accepted, proposed=proposed
        )
        return await self._roll.call(call, wait_s)

    def is_accepted(self, site: Site) -> bool:
        """Whether the site is the latest version, as far as this gateway has heard."""
        return without_secrets(site) == self._accepted

    async def catch_up(self) -> None:
        """Take a version that another gateway has stored, with this one's own secrets."""
        gateway = self._gateway
        async with self.lock, gateway.engine.connect() as connection:
            history = await site_versions.load_history(connection, gateway.history)
            if history.number == self._version and self._is_current():
                return
            last = await site_versions.latest(connection)
            assert last is not None  # the gateway stores the first before it is ready
            is_news = last.version.number != self._version
            self._version, self._accepted = last.version.number, last.content
            if self._is_current() and self._version == gateway.history.number:
                return
            edition = await asyncio.to_thread(self._nearest_edition)
            is_whole = self.is_accepted(edition.site)
            if is_news or is_whole:
                gateway.use_site(edition.site, await site_tables.load(connection))
                await asyncio.to_thread(self.in_force.take, edition)
            if is_news and not is_whole:
                log.warning(_LACKS_SECRETS.format(gateway.site.path))

    def _nearest_edition(self) -> Edition:
        """The accepted site, with the secrets of the file or of the site that was in force."""
        kept = self.in_force.edition.with_received(self._accepted)
        with contextlib.suppress(InputError):
            file = self.in_force.read()
            for edition in (file, file.with_received(self._accepted)):
                if self.is_accepted(edition.site):
                    return edition
        return kept

    async def _answer(self, call: RollCall) -> None:
        if call.version != self._version:
            await self.catch_up()
        standing = ServiceState(service="gateway", host=host_name(), state="taken")
        if not self._is_current():
            detail = _LACKS_SECRETS.format(self._gateway.site.path)
            standing = standing.model_copy(update={"state": "behind", "detail": detail})
        presence = Presence(call=call.id, process=self._process, standing=standing)
        await self._gateway.bus.broadcast(presence)

    def _is_current(self) -> bool:
        return self._hold().content == self._accepted

    def _hold(self) -> _Held:
        site = self._gateway.site
        if self._held is None or self._held.site is not site:
            self._held = _Held(site, without_secrets(site), SiteNotice.of(site))
        return self._held
