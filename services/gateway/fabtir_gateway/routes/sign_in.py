"""A browser's way in and out by OpenID Connect. These routes need no key."""

import hmac
import html
import logging
import re
import secrets
from urllib.parse import quote, unquote

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from fabtir.errors import FabtirError, InputError, NotFoundError, UnavailableError
from fabtir.site import Site
from fabtir.site.sign_in import SignIn
from fabtir.text.wording import excerpt
from fabtir_gateway.context import Gateway, GatewayDep, gateway_of
from fabtir_gateway.routes.console import HEADERS
from fabtir_gateway.sign_in import cookies, provider, tokens
from fabtir_gateway.storage import audit, sessions

log = logging.getLogger(__name__)

router = APIRouter(prefix="/auth", include_in_schema=False)

_ATTEMPT_S = 900  # for a person to get through the provider's pages
_RANDOM_BYTES = 32
_PAGE = re.compile(r"#/[!-~]{0,1000}")  # only ever a page of the console, never another address
_ATTEMPT = re.compile(r"([\w-]{43})\.([\w-]{43})\.([\w-]{43})\.(.*)", re.ASCII)
_HEADERS = HEADERS | {"Cache-Control": "no-store"}
_FAILURE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><title>Not signed in · fabtir</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="../console/icon.svg">
<link rel="stylesheet" href="../console/styles/layout.css">
<link rel="stylesheet" href="../console/styles/parts.css">
<body style="display: block; background: none"><section class="card welcome">
<h1>Not signed in</h1><p>{cause}.</p>
<a href="sign-in?afresh=true">Try again</a> <a href="../">Back to the console</a></section>
"""


@router.get("/options")
async def options(request: Request) -> dict[str, str | None]:
    """Where sign-in starts, if the site has it. Its cookies work only at that address."""
    site = gateway_of(request).site
    return {"sign_in_url": f"{site.console_url}/auth/sign-in" if site.sign_in else None}


@router.get("/sign-in")
async def start(
    request: Request, gateway: GatewayDep, page: str = "", afresh: bool = False
) -> Response:
    """Send the browser to the provider. The attempt stays in a cookie, for any gateway to end."""
    site, config = _admit(gateway, request)
    attempt = provider.Attempt(*(secrets.token_urlsafe(_RANDOM_BYTES) for _ in range(3)))
    try:
        url = await provider.authorization_url(site, config, attempt, afresh=afresh)
    except FabtirError as error:
        return _failure(error)
    response = RedirectResponse(url, 303, _HEADERS)
    kept = ".".join([*attempt, quote(_own_page(page), safe="")])
    cookies.write(site, response, "attempt", kept, _ATTEMPT_S)
    return response


@router.get("/callback")
async def finish(
    request: Request, gateway: GatewayDep, state: str = "", code: str = "", error: str = ""
) -> Response:
    """Take the provider's answer, start a session, and go back to the console."""
    site, config = _admit(gateway, request)
    try:
        attempt, page = _recall(site, request, state)
        if error or not code:
            raise InputError(f"the provider answered {excerpt(error or 'with no code')}")
        person = await provider.redeem(site, config, attempt, code)
        secret = await _let_in(gateway, config, person, cookies.read(site, request, "session"))
    except FabtirError as refusal:
        return _failure(refusal)
    response = RedirectResponse(f"{site.console_url}/{page}", 303, _HEADERS)
    cookies.write(site, response, "session", secret, config.session_h * 3600)
    cookies.write(site, response, "attempt", "", 0)
    return response


@router.post("/sign-out", status_code=204)
async def sign_out(request: Request, gateway: GatewayDep, response: Response) -> None:
    """End this browser's session, on every gateway."""
    site = gateway.site
    secret = cookies.read(site, request, "session")
    if not secret:
        return
    if not cookies.is_from_console(site, request):
        raise HTTPException(403, "only the console's own page can sign out")
    async with gateway.engine.begin() as connection:
        await sessions.sign_out(connection, secret)
    cookies.write(site, response, "session", "", 0)


def _admit(gateway: Gateway, request: Request) -> tuple[Site, SignIn]:
    """The site as it is for this whole request, which is counted, since it calls the provider."""
    site = gateway.site
    if site.sign_in is None:
        raise NotFoundError("this site has no [sign_in]; use a key")
    gateway.sign_in_limiter.spend(request.client.host if request.client else "")
    return site, site.sign_in


def _own_page(page: str) -> str:
    return page if _PAGE.fullmatch(page) else ""


def _recall(site: Site, request: Request, state: str) -> tuple[provider.Attempt, str]:
    """The attempt that this browser began, and the page to go back to."""
    kept = _ATTEMPT.fullmatch(cookies.read(site, request, "attempt") or "")
    if kept is None or not hmac.compare_digest(kept[1].encode(), state.encode(errors="replace")):
        raise InputError(f"this sign-in is too old, or did not begin at {site.console_url}/")
    return provider.Attempt(kept[1], kept[2], kept[3]), _own_page(unquote(kept[4]))


async def _let_in(
    gateway: Gateway, config: SignIn, person: tokens.Person, earlier_secret: str | None
) -> str:
    """Start a person's session in place of the browser's last one, or record their refusal."""
    async with gateway.engine.begin() as connection:
        if earlier_secret:
            await sessions.sign_out(connection, earlier_secret)
        if config.groups.scope_of(person.groups):
            return await sessions.start(connection, config, *person)
        detail = f"the claim `{config.groups_claim}` holds {len(person.groups)} groups"
        await audit.record(connection, person.name, "session.refuse", person.subject, detail)
    raise InputError(f"{person.name} is in no group that may use this site: {detail}")


def _failure(error: FabtirError) -> Response:
    cause = str(error)
    log.warning("a sign-in failed: %s", cause)
    status = 503 if isinstance(error, UnavailableError) else 403
    page = _FAILURE.format(cause=html.escape(cause[:1].upper() + cause[1:]))
    return HTMLResponse(page, status, _HEADERS)
