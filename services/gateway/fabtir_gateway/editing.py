"""Putting an edited site file in force: when a gateway starts with one, or is sent one."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from sqlalchemy.ext.asyncio import AsyncConnection

from fabtir.api.site import SiteChange, SiteEffect
from fabtir.errors import InputError
from fabtir.site import Site
from fabtir.site.model import MAX_SUM_OF_SHARES
from fabtir_gateway.accounting.effects import effects_of
from fabtir_gateway.context import Gateway
from fabtir_gateway.history.facts import ZONE
from fabtir_gateway.history.model import History, State
from fabtir_gateway.storage import site as site_tables
from fabtir_gateway.storage import site_before_history, site_versions
from fabtir_gateway.storage.site_versions import Draft, Latest

log = logging.getLogger(__name__)

_AT_START = "the site file"  # the author of what a gateway finds when it starts


async def start_with(gateway: Gateway, site: Site, *, is_kept: bool = False) -> None:
    """Take the site that a gateway starts with. A change is a version from now on.

    One that `is_kept` from before a restart is nobody's edit, and gives way to the latest version.
    """
    async with gateway.engine.begin() as connection:
        await site_versions.lock(connection)
        last = await site_versions.latest(connection)
        if last is None:
            earlier, retired = await site_before_history.read(connection, site)
            first = site_versions.first_draft(earlier, _AT_START, retired)
            await site_versions.store(connection, first)
        new = await site_versions.draft(connection, site, _AT_START, gateway.clock.now())
        if new and last and is_kept:
            site = _as_stored(site, last)
        elif new and last and await _is_outdated(connection, site, last):
            log.warning(
                "%s is an earlier version of the site, so version %d stays in force; "
                "to go back to this file, apply it or save it again",
                site.path,
                last.version.number,
            )
            site = _as_stored(site, last)
        elif new:
            await site_versions.store(connection, new)
            lines = "; ".join(new.shown.differences)
            log.info("version %d of the site acts from now: %s", new.shown.number, lines)
        stored = await site_tables.sync(connection, site)
    gateway.use_site(site, stored)


async def edit(
    gateway: Gateway,
    site: Site,
    author: str,
    *,
    dry_run: bool = False,
    start: datetime | None = None,
    reason: str | None = None,
) -> SiteChange:
    """Store a site as a new version and run by it, or with `dry_run` only say what that does."""
    now = gateway.clock.now()
    if start and start > now:
        raise InputError(
            f"start = {start.isoformat()} is in the future; apply the edit when it is made"
        )

    async def draft(connection: AsyncConnection) -> Draft | None:
        acts_from = start or gateway.clock.now()
        return await site_versions.draft(
            connection, site, author, acts_from, reason, dated=start is not None
        )

    async with gateway.engine.connect() as connection:
        new = await draft(connection)
        history = await site_versions.load_history(connection, gateway.history)
    effects = []
    if new and start:
        _check_shares(History([*history.versions, new.version]), start)
        # An edit that is given a later start changes the time from its earlier one.
        earlier = history.versions[-1].start if new.version.replaces else None
        effects = await effects_of(gateway, new.version, min(start, earlier or start))
    if not dry_run:
        async with gateway.engine.begin() as connection:
            await site_versions.lock(connection)
            new = await draft(connection)  # another gateway may have stored one meanwhile
            if new:
                await site_versions.store(connection, new)
            stored = await site_tables.sync(connection, site)
        gateway.use_site(site, stored)
    return SiteChange(
        stored=new is not None and not dry_run,
        version=new.shown if new else None,
        differences=new.shown.differences if new else [],
        effects=effects,
        notes=list(_notes(new, effects)) if start else [],
    )


def _notes(new: Draft | None, effects: Sequence[SiteEffect]) -> Iterator[str]:
    """What someone who gives an edit a start must know."""
    if new is None:
        yield "This file is in force, and its latest version has no edit to give that start."
        return
    if new.version.replaces:
        yield f"This file is in force, so the start is given to version {new.version.replaces}."
    if not effects:
        yield "No total from then until now changes."
    if ZONE in new.version.edits:
        yield "Days, months and years are cut in the new zone from then on. No reading moves."
    if any(" flow" in line for line in new.shown.differences):
        yield "Stored readings keep the flow that they came with; `fabtir correct flow` mends it."


def _check_shares(history: History, since: datetime) -> None:
    """Refuse shares that come to more than 1 with those that other tools had at some time."""
    changes = {time for routes in history.tools.values() for time in routes.starts if time > since}
    for time in sorted({since, *changes}):
        sums: dict[str, float] = defaultdict(float)
        for routes in history.tools.values():
            route = routes.at(time)
            if route and route.state is State.ACTIVE:
                sums[f"outlet_share of {route.abatement}"] += route.outlet_share or 0
                sums[f"stack_share of {route.stack}"] += route.stack_share or 0
        for shares, total in sums.items():
            if total > MAX_SUM_OF_SHARES:
                raise InputError(
                    f"at {time.isoformat(timespec='seconds')} the tools' {shares} would add up to "
                    f"{total:.6g}, which is more than 1; give a later start"
                )


async def _is_outdated(connection: AsyncConnection, site: Site, last: Latest) -> bool:
    """Whether this file was in force once, and nobody has touched it since another took over."""
    try:
        status = site.path.stat()
    except OSError:
        return False
    # A file that is moved back into place keeps the first of these times, but not the second.
    touched_at = datetime.fromtimestamp(max(status.st_mtime, status.st_ctime), UTC)
    return touched_at < last.stored_at and await site_versions.was_in_force(connection, site)


def _as_stored(file: Site, last: Latest) -> Site:
    """The site in force, with the file's channels and client secret, as those are not stored."""
    stored = Site.model_validate(last.content)
    tables = ("webhooks", "emails", "teams", "slack")
    alarms = stored.alarms.model_copy(update={name: getattr(file.alarms, name) for name in tables})
    sign_in = stored.sign_in
    if sign_in and sign_in.client_secret and file.sign_in and file.sign_in.client_secret:
        sign_in = sign_in.model_copy(update={"client_secret": file.sign_in.client_secret})
    return file.model_copy(update=dict(stored) | {"alarms": alarms, "sign_in": sign_in})
