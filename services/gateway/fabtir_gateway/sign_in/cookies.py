"""The browser's cookies, and which requests may use them."""

from typing import Literal
from urllib.parse import urlsplit

from starlette.requests import HTTPConnection
from starlette.responses import Response

from fabtir.site import Site

Purpose = Literal["session", "attempt"]


def read(site: Site, connection: HTTPConnection, purpose: Purpose) -> str | None:
    return connection.cookies.get(_name(site, purpose))


def write(site: Site, response: Response, purpose: Purpose, value: str, life_s: float) -> None:
    """Set a cookie that no script can read. With no life, it is removed."""
    response.set_cookie(
        _name(site, purpose),
        value,
        max_age=int(life_s),
        secure=_is_secure(site),
        httponly=True,
        samesite="lax",  # the way back from the provider is a visit from another site
    )


def is_from_console(site: Site, connection: HTTPConnection) -> bool:
    """Whether the console's own page made this request, and not one that borrows its cookies.

    `SameSite` is not enough: another port or a sibling host, such as Grafana's, is the same site.
    """
    if connection.headers.get("sec-fetch-site", "none") not in ("same-origin", "none"):
        return False
    origin = connection.headers.get("origin")
    if origin is None:  # a browser always names it for a write, and for a WebSocket
        return connection.scope.get("method") in ("GET", "HEAD")
    console = urlsplit(site.console_url or "")
    return origin == f"{console.scheme}://{console.netloc}"


def _name(site: Site, purpose: Purpose) -> str:
    """The prefix keeps other hosts from setting it, and the port parts two sites on one host."""
    prefix = "__Host-" if _is_secure(site) else ""
    port = urlsplit(site.console_url or "").port
    return f"{prefix}fabtir-{purpose}" + (f"-{port}" if port else "")


def _is_secure(site: Site) -> bool:
    return (site.console_url or "").startswith("https:")
