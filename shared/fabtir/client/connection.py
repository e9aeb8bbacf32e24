"""What every call of the client shares: requests, times, paths, pages and errors."""

import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, Self, TypeVar

import httpx
from pydantic import BaseModel, ValidationError
from pydantic_core import to_jsonable_python

from fabtir.api import Page, SiteChange, SiteInfo, SiteStanding, SiteVersion
from fabtir.client.trust import Trust, advice, context_for
from fabtir.errors import ConflictError, FabtirError, InputError, NotFoundError, UnavailableError
from fabtir.site.secrets import is_loopback
from fabtir.text.names import ID_PATTERN
from fabtir.text.times import When, in_zone, to_date
from fabtir.text.wording import excerpt
from fabtir.text.zones import Zone

_Body = TypeVar("_Body", bound=BaseModel)
Names = str | Sequence[str] | None

PREFIX = "/api/v1"
# Half of the most that a route gives. A larger page takes fewer requests, and a smaller one
# brings its first item sooner.
PAGE_SIZE = 500

_TIME_KEYS = ("start", "end", "at")
# Routes whose last word stands where its neighbour has an id, and could pass for one.
_ROUTES_LIKE_AN_ID = ("checks/schedule", "references/audit")
_ERRORS: dict[int, type[FabtirError]] = {
    httpx.codes.NOT_FOUND: NotFoundError,
    httpx.codes.CONFLICT: ConflictError,
    httpx.codes.TOO_MANY_REQUESTS: UnavailableError,
}


class Connection:
    """The connection to one gateway, with the key that every request carries."""

    def __init__(
        self, url: str, key: str | None = None, *, timeout_s: float = 120.0, trust: Trust = None
    ) -> None:
        """Nothing is sent until the first call. `timeout_s` bounds each wait for the gateway.

        `trust` is the PEM file of a private certificate authority, or an `ssl.SSLContext`.
        """
        self.url = url.rstrip("/")
        if not self.url.startswith(("http://", "https://")):
            raise InputError(
                f"{url!r} is not a gateway's address; it must start with http:// or https://"
            )
        if key and not (key.isascii() and key.isprintable()):
            raise InputError("the key holds characters that no fabtir key has")
        self._headers = {"Authorization": f"Bearer {key.strip()}"} if key else {}
        self._tls = context_for(trust) if self.url.startswith("https://") else None
        try:
            # A proxy cannot reach this machine's loopback, and must not be given the key for it.
            self._may_use_proxy = not is_loopback(httpx.URL(self.url).host)
            self._http = httpx.Client(
                base_url=self.url,
                headers=self._headers,
                timeout=timeout_s,
                verify=self._tls or True,
                trust_env=self._may_use_proxy,
            )
        except httpx.InvalidURL as error:
            raise InputError(f"{url!r} is not a gateway's address: {error}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Free the connection, as the end of a `with` block does."""
        self._http.close()

    def site(self) -> SiteInfo:
        """The site's name, time zone, clock, ducting and accounting rules."""
        return self._get(SiteInfo, "site")

    def site_versions(self) -> list[SiteVersion]:
        """Every edit of the site file, oldest first."""
        return self._get(Page[SiteVersion], "site/versions").items

    def add_site_version(
        self,
        toml: str | None = None,
        *,
        dry_run: bool = False,
        start: When | None = None,
        reason: str | None = None,
        **options: Any,
    ) -> SiteChange:
        """Put a site file's text, or else the gateway's own file, and any edited method in force.

        The site acts from now or, with a reason, from `start`.
        """
        fields = {"toml": toml, "dry_run": dry_run, "start": start, "reason": reason}
        return self._post(SiteChange, "site/versions", **fields, **options)

    def site_standing(self) -> SiteStanding:
        """Whether the files, and each service, agree with the site's latest version."""
        return self._get(SiteStanding, "site/standing")

    def request(
        self,
        method: str,
        path: str,
        *,
        params: dict[str, Any] | None = None,
        json: Any = None,
        content: bytes | None = None,
        timeout_s: float | None = None,
    ) -> httpx.Response:
        """Call any route, such as `/api/v1/points`. Parameters that are `None` are left out."""
        query = _given(params or {})
        timeout = self._http.timeout
        if timeout_s:
            timeout = httpx.Timeout(timeout.connect, read=timeout_s)
        try:
            response = self._http.request(
                method, path, params=query, json=json, content=content, timeout=timeout
            )
        except httpx.HTTPError as error:
            raise UnavailableError(f"no answer from {self._failure(error)}") from error
        return accepted(response)

    def _failure(self, error: Exception) -> str:
        """The address, what went wrong there, and any advice."""
        hung_up = isinstance(error, httpx.RemoteProtocolError | httpx.ReadError)
        more = " (if it serves TLS, use https://)" if hung_up and not self._tls else advice(error)
        return f"{self.url}: {error}{more}"

    @functools.cached_property
    def _zone(self) -> Zone:
        return self.site().zone

    def _range(self, start: When | None, end: When | None) -> dict[str, datetime]:
        """A range's parameters. It ends now, and starts with its year, unless told otherwise."""
        if end is None:
            end = self.site().now
        first, last = to_date(start, end, self._zone)
        return {"start": first, "end": last}

    def _encoded(self, values: dict[str, Any]) -> dict[str, Any]:
        """The values as JSON has them, with each time given its zone."""
        times = {
            key: in_zone(values[key], self._zone)
            for key in _TIME_KEYS
            if values.get(key) is not None
        }
        encoded: dict[str, Any] = to_jsonable_python(values | times)
        return encoded

    def _get(self, body: type[_Body], path: str, /, **params: Any) -> _Body:
        response = self.request("GET", f"{PREFIX}/{path}", params=self._encoded(params))
        return parse(body, response)

    def _post(self, body: type[_Body], path: str, /, **fields: Any) -> _Body:
        """Send the fields as JSON. One that is `None` is left out, and so takes its default."""
        response = self.request("POST", f"{PREFIX}/{path}", json=self._encoded(_given(fields)))
        return parse(body, response)

    def _upload(self, body: type[_Body], path: str, content: bytes, /, **params: Any) -> _Body:
        response = self.request("POST", f"{PREFIX}/{path}", params=params, content=content)
        return parse(body, response)

    def _pages(self, body: type[Page[_Body]], path: str, /, **params: Any) -> Iterator[_Body]:
        """The items of every page, each page fetched when it is needed."""
        params = {"limit": PAGE_SIZE} | params
        while True:
            page = self._get(body, path, **params)
            yield from page.items
            if page.next_cursor is None:
                return
            params["cursor"] = page.next_cursor


def route(template: str, *ids: str | int) -> str:
    """A path with an id in place of each `{}`, such that no id can lead to another route.

    What is not an id is refused. Escaping it would not do: the gateway decodes a path before it
    chooses the route, so `%2F` parts it as `/` does.
    """
    for id_ in ids:
        if not isinstance(id_, int) and not re.fullmatch(ID_PATTERN, id_):
            raise InputError(
                f"{excerpt(id_)} is not an id: those have only letters, digits, '-' and '_'"
            )
    path = template.format(*ids)
    if path in _ROUTES_LIKE_AN_ID:
        raise NotFoundError(f"nothing has the id {ids[-1]!r}")
    return path


def accepted(response: httpx.Response) -> httpx.Response:
    """The response if it is a success. Any other raises the error that its status stands for."""
    if response.is_success:
        return response
    response.read()  # a streamed response has not fetched its body yet
    default = UnavailableError if response.is_server_error else InputError
    raise _ERRORS.get(response.status_code, default)(_cause(response))


def parse(body: type[_Body], response: httpx.Response) -> _Body:
    """Read an answer, less any fields that a later release has added."""
    try:
        # Some parts of answers, such as a site file's tables, forbid unknown fields elsewhere.
        return body.model_validate_json(response.content, extra="ignore")
    except ValidationError as error:
        raise UnavailableError(
            f"{response.url} did not answer as a fabtir gateway of this version would"
        ) from error


def _given(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _cause(response: httpx.Response) -> str:
    try:
        return str(response.json()["detail"])
    except (ValueError, KeyError, TypeError):
        return f"{response.url} answered {response.status_code} {response.reason_phrase}"
