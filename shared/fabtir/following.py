"""Keeps a service on the accepted site.

It takes its own copy of the file if that agrees, and otherwise what the gateway sends.
"""

import asyncio
import contextlib
import logging
import socket
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator

from fabtir.bus import Bus
from fabtir.errors import InputError
from fabtir.messages.base import MAX_NAME_CHARACTERS, storable
from fabtir.messages.site import Presence, RollCall, ServiceState, SiteNotice
from fabtir.site import Site
from fabtir.site.fingerprints import Fingerprints, fingerprints
from fabtir.site.in_force import Edition, SiteInForce

log = logging.getLogger(__name__)

# A call that names an earlier version is from a gateway that was a moment late. If only such calls
# come for this long, the database has been restored.
_LATE_CALL_S = 10.0


class _OutOfReachError(InputError):
    """This service cannot put together the site that the gateway means."""


class Follower(ABC):
    """The base of each service's way to take a changed site. `follow` answers the roll calls."""

    def __init__(self, in_force: SiteInForce, bus: Bus) -> None:
        self.in_force = in_force
        self.bus = bus
        self.sole_instrument: str | None = None
        self._process = uuid.uuid4().hex
        self._known: list[tuple[Site, Fingerprints]] = []  # those of the sites last looked at
        self._version = 0
        self._version_heard = 0.0  # by `time.monotonic`
        self._last_problem = ""

    @abstractmethod
    def share(self, of_site: Fingerprints) -> object:
        """Of a site's fingerprints, those of the parts that this service works by."""

    @abstractmethod
    def take(self, site: Site) -> None:
        """Begin to work by the site. What takes long goes on afterwards, as `unfinished` says."""

    def check(self, site: Site) -> None:
        """Raise `InputError` if this service could not work by the site. It runs in a thread."""
        return

    def unfinished(self) -> str:
        """What is left to do of the last `take`, if anything."""
        return ""

    def instruments(self) -> tuple[str, ...]:
        """The instruments that this service runs."""
        return ()

    async def follow(self) -> None:
        """Until cancelled, take each accepted site, check each proposed one, and say how it is."""
        await self.bus.watch(RollCall, self._answer)

    async def _answer(self, call: RollCall) -> None:
        if call.version < self._version and time.monotonic() - self._version_heard < _LATE_CALL_S:
            return
        self._version = call.version
        self._version_heard = time.monotonic()

        problem = await self._catch_up(call.accepted) if call.accepted else ""
        objection = unchecked = None
        if call.proposed and not self._agrees(self.in_force.site, call.proposed):
            try:
                await asyncio.to_thread(self._checked_edition, call.proposed)
            except _OutOfReachError as error:
                unchecked = storable(str(error))
            except InputError as error:
                objection = storable(str(error))
        unfinished = self.unfinished()
        standing = ServiceState(
            service=self.in_force.service,
            host=host_name(),
            instruments=self.instruments(),
            state="behind" if problem else "taking" if unfinished else "taken",
            detail=storable(problem or unfinished),
        )
        presence = Presence(
            call=call.id,
            process=self._process,
            instrument=self.sole_instrument,
            standing=standing,
            objection=objection,
            unchecked=unchecked,
        )
        await self.bus.broadcast(presence)

    async def _catch_up(self, accepted: SiteNotice) -> str:
        """Take the accepted site. Gives the reason if that cannot be done."""
        in_force = self.in_force
        edition = in_force.edition
        if not self._agrees(edition.site, accepted):
            try:
                edition = await asyncio.to_thread(self._checked_edition, accepted)
            except InputError as error:
                if accepted.content is not None and str(error) != self._last_problem:
                    log.warning("not working by the accepted site: %s", error)
                    self._last_problem = str(error)
                return str(error)
            self.take(edition.site)
            log.info("took the changed site")
        self._last_problem = ""
        if edition is not in_force.edition or not in_force.follows:
            in_force.follows = True
            await asyncio.to_thread(in_force.take, edition)
        return ""

    def _checked_edition(self, wanted: SiteNotice) -> Edition:
        """The first edition within reach that has the wanted fingerprints, if it passes `check`."""
        for edition in self._within_reach(wanted):
            if self._agrees(edition.site, wanted):
                self.check(edition.site)
                return edition
        cause = "it was started with a site file that differs from the one in force"
        if self.in_force.follows:
            cause = "a driver's addresses and passwords are not sent to it, and have changed"
        path = self.in_force.site.path
        raise _OutOfReachError(f"{cause}; copy the site file to {path} on its machine")

    def _within_reach(self, wanted: SiteNotice) -> Iterator[Edition]:
        own = [self.in_force.edition]
        with contextlib.suppress(InputError):
            own.append(self.in_force.read())
        yield from own[1:]
        if wanted.content is not None and self.in_force.follows:
            for edition in own:
                try:
                    yield edition.with_received(wanted.content)
                except InputError as error:  # an old acquirer must not hold up the whole site
                    raise _OutOfReachError(str(error)) from None

    def _agrees(self, site: Site, wanted: SiteNotice) -> bool:
        """Whether this service's share of the site has the wanted fingerprints."""
        found = next((known for one, known in self._known if one is site), None)
        if found is None:
            found = fingerprints(site)
            self._known = [*self._known[-3:], (site, found)]
        return self.share(found) == self.share(wanted.fingerprints)


def host_name() -> str:
    """This machine's name, by which a person finds the service."""
    return storable(socket.gethostname())[:MAX_NAME_CHARACTERS]
