"""A client for the gateway's REST API."""

from typing import Any, Self

import httpx

from fabtir.errors import ConflictError, FabtirError, InputError, NotFoundError, UnavailableError

_ERRORS: dict[int, type[FabtirError]] = {404: NotFoundError, 409: ConflictError, 429: UnavailableError}


class Client:
    """A refusal raises `InputError`, and a gateway that is away or busy `UnavailableError`."""

    def __init__(self, url: str, key: str | None = None, *, timeout_s: float = 120.0) -> None:
        self.url = url.rstrip("/")
        if not self.url.startswith(("http://", "https://")):
            raise InputError(f"{url!r} is not a gateway's address; it must start with http:// or https://")
        if key and not (key.isascii() and key.isprintable()):
            raise InputError("the key holds characters that no fabtir key has")
        headers = {"Authorization": f"Bearer {key.strip()}"} if key else {}
        try:
            self._http = httpx.Client(base_url=self.url, headers=headers, timeout=timeout_s)
        except httpx.InvalidURL as error:
            raise InputError(f"{url!r} is not a gateway's address: {error}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def request(
        self,
        method: str,
        path: str,
        *,
        params: dict[str, Any] | None = None,
        json: Any = None,
        content: bytes | None = None,
    ) -> httpx.Response:
        """Call any route, such as `/api/v1/points`. Parameters that are `None` are left out."""
        query = {name: value for name, value in (params or {}).items() if value is not None}
        try:
            response = self._http.request(method, path, params=query, json=json, content=content)
        except httpx.HTTPError as error:
            raise UnavailableError(f"no answer from {self.url}: {error}") from error
        if not response.is_success:
            default = UnavailableError if response.is_server_error else InputError
            raise _ERRORS.get(response.status_code, default)(_cause(response))
        return response


def _cause(response: httpx.Response) -> str:
    try:
        return str(response.json()["detail"])
    except (ValueError, KeyError, TypeError):
        return f"{response.url} answered {response.status_code} {response.reason_phrase}"
