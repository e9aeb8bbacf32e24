"""The acquirer service. Each instrument runs in a task of its own."""

import asyncio

from fabtir.bus import Bus
from fabtir.errors import InputError
from fabtir.following import Follower
from fabtir.runtime.clock import Clock, SystemClock
from fabtir.runtime.settings import Settings
from fabtir.site import Site
from fabtir.site.fingerprints import Fingerprints
from fabtir.site.in_force import SiteInForce
from fabtir.site.instrument import Instrument
from fabtir.text.wording import one_of
from fabtir_acquirer.assembly import assemble
from fabtir_acquirer.driver import Context
from fabtir_acquirer.post import Post

_LOOK_S = 0.05  # between looks at an instrument that is finishing its last scan


def check_site(site: Site, instruments: list[Instrument] | None = None) -> None:
    """Raise `InputError` with every mistake in the instruments' drivers and valves.

    It checks all of the site's instruments, unless some are given. It touches no hardware.
    """
    if instruments is None:
        instruments = list(site.instruments)
    mistakes = []
    for instrument in instruments:
        try:
            assemble(Context(site, instrument, SystemClock(), recall=lambda _: None))
        except InputError as error:
            mistakes.append(str(error))
    if mistakes:
        raise InputError("\n".join(dict.fromkeys(mistakes)))


async def run(settings: Settings, clock: Clock | None = None) -> None:
    """Until cancelled, run every instrument of the site, or those that the settings name."""
    with SiteInForce(settings, "acquirer") as in_force:
        site = in_force.site
        if not in_force.follows:  # or else one of them may have been removed while it ran
            _check_names(site, settings)
        check_site(site, _chosen(site, settings))
        async with Bus(settings, "acquirer") as bus, asyncio.TaskGroup() as tasks:
            posts = _Posts(in_force, bus, clock or SystemClock(), tasks)
            posts.take(site)
            await posts.follow()


def _named(settings: Settings) -> list[str]:
    names = (name.strip() for name in settings.instruments.split(","))
    return list(dict.fromkeys(filter(None, names)))


def _check_names(site: Site, settings: Settings) -> None:
    known = [instrument.id for instrument in site.instruments]
    for name in _named(settings):
        if name not in known:
            allowed = one_of(name, known)
            raise InputError(
                f"FABTIR_INSTRUMENTS names {name!r}, which is not in {site.path}; {allowed}"
            )


def _chosen(site: Site, settings: Settings) -> list[Instrument]:
    names = _named(settings)
    return [instrument for instrument in site.instruments if instrument.id in names or not names]


class _Posts(Follower):
    """This acquirer's instruments, which come, change and go with the site file."""

    def __init__(
        self, in_force: SiteInForce, bus: Bus, clock: Clock, tasks: asyncio.TaskGroup
    ) -> None:
        super().__init__(in_force, bus)
        self._clock = clock
        self._tasks = tasks
        self._posts: dict[str, Post] = {}
        self._names = _named(bus.settings)
        if len(self._names) == 1:
            self.sole_instrument = self._names[0]

    def share(self, of_site: Fingerprints) -> object:
        return {id_: of_site.instruments.get(id_) for id_ in self._names or of_site.instruments}

    def check(self, site: Site) -> None:
        check_site(site, _chosen(site, self.bus.settings))

    def take(self, site: Site) -> None:
        for post in self._posts.values():
            post.site = site
        for instrument in _chosen(site, self.bus.settings):
            if instrument.id not in self._posts:
                post = Post(instrument.id, site, self._clock, self.bus)
                self._posts[post.id] = post
                self._tasks.create_task(self._run(post))

    def unfinished(self) -> str:
        return "; ".join(filter(None, (post.unfinished() for post in self._posts.values())))

    def instruments(self) -> tuple[str, ...]:
        if self._names:  # also one that its copy of the file lacks, so that it is known where it is
            return tuple(self._names)
        return tuple(instrument.id for instrument in self.in_force.site.instruments)

    async def _run(self, post: Post) -> None:
        # It may take over the spectrometer and the valves of one that was removed.
        while any(other.is_leaving for other in self._posts.values()):
            await asyncio.sleep(_LOOK_S)
        await post.run()
        del self._posts[post.id]
