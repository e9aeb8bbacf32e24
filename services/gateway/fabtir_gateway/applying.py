"""Applies an edit to the whole running site: every service checks it first, and then takes it."""

import asyncio
import contextlib
from collections.abc import Iterator

from fabtir.api.site import SiteChange, SiteEdit, SiteStanding
from fabtir.bus import ask
from fabtir.errors import ConflictError, FabtirError, InputError, UnavailableError
from fabtir.messages.site import (
    ListEditedMethods,
    MethodEdit,
    ReviewMethods,
    ServiceState,
    SiteNotice,
    TakeMethods,
)
from fabtir.site import Site
from fabtir.site.differences import without_secrets
from fabtir.site.fingerprints import fingerprint
from fabtir.site.in_force import Edition
from fabtir.site.model import parse_site
from fabtir.site.secrets import outside_sources
from fabtir_gateway import editing
from fabtir_gateway.context import Gateway
from fabtir_gateway.roll import Attendance

# Together, these three stay within the 120 s that a client waits.
_CHECK_S = 10.0  # for the services to check a site; they may first have to load a driver
_VALIDATE_S = 85.0
_ACTIVATE_S = 20.0
_STANDING_S = 2.0  # someone is waiting for `fabtir status`


async def apply(gateway: Gateway, edit: SiteEdit, by: str) -> SiteChange:
    """Put the site and its edited methods in force. Any objection leaves everything as it was."""
    following = gateway.following
    edition = await asyncio.to_thread(_edition, gateway, edit.toml)
    site = edition.site
    notice = await asyncio.to_thread(SiteNotice.of, site)
    if not gateway.bus.connected:
        raise UnavailableError("NATS is away, so the services can neither check nor take an edit")
    attendance = await following.call(wait_s=_CHECK_S, proposed=notice)
    if objections := [answer.objection for answer in attendance.present if answer.objection]:
        raise InputError("\n".join(dict.fromkeys(objections)))
    notes = list(_unchecked(attendance))

    methods: tuple[MethodEdit, ...] = ()
    if _has_calibrator(attendance):
        methods = (await ask(gateway.bus, ReviewMethods(site=notice), _VALIDATE_S)).edits
    elif site.methods:
        notes.append("no calibrator is running, so no edit of a method file is seen or taken")
    _refuse_bad_methods(methods, force=edit.force)
    token = fingerprint([without_secrets(site), [(one.method, one.version) for one in methods]])
    if edit.token not in (None, token):
        raise ConflictError("the files have been edited again since the change was shown")

    async with contextlib.nullcontext() if edit.dry_run else following.lock:
        change = await editing.edit(
            gateway, site, by, dry_run=edit.dry_run, start=edit.start, reason=edit.reason
        )
        if not edit.dry_run:
            await asyncio.to_thread(following.in_force.take, edition)
    if not edit.dry_run:
        await _take_methods(gateway, notice, methods, edit, by, is_site_stored=change.stored)
        await following.call(wait_s=0)
    if methods and edit.start:
        notes.append("an edited method acts from now; `fabtir reprocess` revises earlier readings")
    if site.server != following.in_force.server and not gateway.settings.supervised:
        notes.append("[server] has no effect here, as only `fabtir up` reads it")
    return change.model_copy(
        update={
            "methods": list(methods),
            "needs_restart": _needs_restart(gateway, site),
            "token": token,
            "notes": [*change.notes, *notes],
        }
    )


async def standing(gateway: Gateway) -> SiteStanding:
    """Ask each service whether it works by the accepted site, and compare the files with that."""
    following = gateway.following
    attendance = await following.call(wait_s=_STANDING_S)
    edited: tuple[MethodEdit, ...] = ()
    if _has_calibrator(attendance):
        with contextlib.suppress(UnavailableError):
            edited = (await ask(gateway.bus, ListEditedMethods())).edits
    try:
        file = await asyncio.to_thread(following.in_force.read)
    except InputError:  # its mistakes may quote a secret, and this needs only a key to read
        state = "unusable"
    else:
        state = "applied" if following.is_accepted(file.site) else "edited"
    return SiteStanding.model_validate(
        {
            "version": gateway.history.number,
            "file": state,
            "edited_methods": [one.method for one in edited],
            "needs_restart": _needs_restart(gateway, gateway.site),
            "services": _services(gateway.site, attendance),
        }
    )


def _edition(gateway: Gateway, toml: str | None) -> Edition:
    if toml is not None:
        data = toml.encode(errors="replace")
        site = parse_site(data, gateway.site.path)
        _refuse_new_sources(gateway, site)
        return Edition(site, data)
    edition = gateway.following.in_force.read()
    if gateway.site.instruments and not edition.site.instruments:  # as when it is half saved
        raise InputError(f"{edition.site.path}: there is no [[instrument]]")
    return edition


def _refuse_new_sources(gateway: Gateway, site: Site) -> None:
    """Or an admin key could have any file or variable of this machine sent out as a password."""
    new = set(outside_sources(site)).difference(outside_sources(gateway.site))
    if new:
        raise InputError(
            f"{min(new)}: a site that is sent as text may not take a secret from a new variable or "
            "file; put it in the gateway's own site file, and apply that"
        )


def _has_calibrator(attendance: Attendance) -> bool:
    answers = (*attendance.present, *attendance.silent)
    return any(answer.standing.service == "calibrator" for answer in answers)


def _unchecked(attendance: Attendance) -> Iterator[str]:
    for answer in attendance.present:
        if answer.unchecked:
            yield f"the {answer.standing.label} cannot check or take it yet: {answer.unchecked}"
    for answer in attendance.silent:
        yield f"the {answer.standing.label} did not answer, so it has not checked the edit"


def _refuse_bad_methods(methods: tuple[MethodEdit, ...], *, force: bool) -> None:
    lines = [f"method {one.method}: {one.problem}" for one in methods if one.problem]
    failed = [] if force else [one for one in methods if one.failures]
    for one in failed:
        lines += [f"method {one.method} fails validation: {failure}" for failure in one.failures]
    if failed:
        lines.append("mend the method, or force it")
    if lines:
        raise InputError("\n".join(lines))


async def _take_methods(
    gateway: Gateway,
    notice: SiteNotice,
    methods: tuple[MethodEdit, ...],
    edit: SiteEdit,
    actor: str,
    *,
    is_site_stored: bool,
) -> None:
    if not methods:
        return
    order = TakeMethods(
        site=notice.fingerprints.quality,
        fingerprints={one.method: one.fingerprint for one in methods},
        force=edit.force,
        actor=actor,
        reason=edit.reason or "",
    )
    try:
        await ask(gateway.bus, order, _ACTIVATE_S)
    except FabtirError as error:
        if not is_site_stored:
            raise
        raise UnavailableError(
            f"the site file is in force, but its edited methods may not be: {error}; apply again"
        ) from None


def _needs_restart(gateway: Gateway, site: Site) -> list[str]:
    """The keys that `fabtir up` read when it started, and that have changed since."""
    if not gateway.settings.supervised:
        return []
    at_start = dict(gateway.following.in_force.server)
    return [f"server.{key}" for key, value in site.server if value != at_start[key]]


def _services(site: Site, attendance: Attendance) -> list[ServiceState]:
    """Each process that answers or lately did, and each service that should and does not."""
    services = [answer.standing for answer in attendance.present]
    silence = {"state": "taking", "detail": "it has not answered"}
    services += [answer.standing.model_copy(update=silence) for answer in attendance.silent]
    running = {one.service for one in services}
    for service in ("analyzer", "calibrator"):
        if service not in running:
            services.append(ServiceState(service=service, state="absent", detail="none answers"))
    served = {instrument for one in services for instrument in one.instruments}
    if unserved := tuple(one.id for one in site.instruments if one.id not in served):
        detail = "none answers; start one, or if it is of release 0.1.0, restart it on the new file"
        services.append(
            ServiceState(service="acquirer", instruments=unserved, state="absent", detail=detail)
        )
    return sorted(services, key=lambda one: (one.service, one.instruments, one.host))
