"""The code flow with a provider, as in OpenID Connect Core 3.1, with PKCE (RFC 7636).

Its endpoints and keys are fetched for each sign-in. So a new key works at once, and a withdrawn
one stops at once.
"""

import asyncio
import contextlib
import ssl
from collections.abc import AsyncIterator
from typing import Any, NamedTuple
from urllib.parse import quote

import httpx
from authlib.oauth2.rfc6749.parameters import prepare_grant_uri
from authlib.oauth2.rfc7636 import create_s256_code_challenge
from pydantic import BaseModel, ValidationError

from fabtir.errors import InputError, UnavailableError
from fabtir.site import Site
from fabtir.site.secrets import is_private_link, read_secret
from fabtir.site.sign_in import SignIn
from fabtir.text.wording import excerpt
from fabtir_gateway.sign_in import tokens

CALLBACK = "/auth/callback"

_TIMEOUT_S = 20  # for all of one step's requests; a person is waiting


class Attempt(NamedTuple):
    """The random values that tie the provider's answer to one browser's request."""

    state: str
    nonce: str
    verifier: str


class _Metadata(BaseModel):
    issuer: str
    authorization_endpoint: str
    token_endpoint: str
    jwks_uri: str
    userinfo_endpoint: str | None = None
    token_endpoint_auth_methods_supported: list[str] = ["client_secret_basic"]


async def authorization_url(site: Site, config: SignIn, attempt: Attempt, *, afresh: bool) -> str:
    """Where to send the browser. `afresh` has the provider ask who it is, even if it knows."""
    async with _client() as http:
        metadata = await _discover(http, config)
    url: str = prepare_grant_uri(
        metadata.authorization_endpoint,
        client_id=config.client_id,
        response_type="code",
        redirect_uri=f"{site.console_url}{CALLBACK}",
        scope=list(dict.fromkeys(["openid", *config.request])),
        state=attempt.state,
        nonce=attempt.nonce,
        code_challenge=create_s256_code_challenge(attempt.verifier),
        code_challenge_method="S256",
        prompt="login" if afresh else None,
    )
    return url


async def redeem(site: Site, config: SignIn, attempt: Attempt, code: str) -> tokens.Person:
    """Find whom a code stands for. Raises `InputError` if the provider does not vouch for them."""
    async with _client() as http:
        metadata = await _discover(http, config)
        answer = await _exchange(http, site, config, metadata, attempt, code)
        keys = await _get(http, metadata.jwks_uri, "its keys")
        claims = tokens.verify(answer, keys, metadata.issuer, config.client_id, attempt.nonce)
        if tokens.groups_in(claims, config.groups_claim) is None and metadata.userinfo_endpoint:
            # Some providers keep their tokens short, and give the rest only here.
            bearer = {"Authorization": f"Bearer {answer.get('access_token')}"}
            more = await _get(http, metadata.userinfo_endpoint, "the person's groups", bearer)
            if more.get("sub") != claims["sub"]:
                raise InputError("the provider described another person than its token names")
            claims = more | claims
    return tokens.person_in(claims, config.groups_claim)


@contextlib.asynccontextmanager
async def _client() -> AsyncIterator[httpx.AsyncClient]:
    authorities = await asyncio.to_thread(ssl.create_default_context)
    try:
        async with (
            asyncio.timeout(_TIMEOUT_S),
            httpx.AsyncClient(verify=authorities, timeout=None) as http,
        ):
            yield http
    except TimeoutError:
        raise UnavailableError(f"the provider gave no answer within {_TIMEOUT_S} s") from None
    except httpx.ConnectError as error:
        raise UnavailableError(f"the provider could not be reached: {error}") from None
    except (httpx.HTTPError, httpx.InvalidURL) as error:  # its words may hold a token
        raise UnavailableError(f"the provider failed ({type(error).__name__})") from None


async def _discover(http: httpx.AsyncClient, config: SignIn) -> _Metadata:
    url = f"{config.issuer}/.well-known/openid-configuration"
    try:
        metadata = _Metadata.model_validate(await _get(http, url, url))
    except ValidationError:
        raise UnavailableError(f"{url} does not describe a provider; check `issuer`") from None
    if metadata.issuer.rstrip("/") != config.issuer:
        raise UnavailableError(
            f"the provider calls itself {excerpt(metadata.issuer, 200)}; check `issuer`"
        )
    endpoints = (
        metadata.authorization_endpoint,
        metadata.token_endpoint,
        metadata.jwks_uri,
        metadata.userinfo_endpoint,
    )
    if not all(map(is_private_link, filter(None, endpoints))):
        raise UnavailableError("the provider names an endpoint that does not start with https://")
    return metadata


async def _exchange(
    http: httpx.AsyncClient,
    site: Site,
    config: SignIn,
    metadata: _Metadata,
    attempt: Attempt,
    code: str,
) -> dict[str, Any]:
    """Trade the code for tokens."""
    try:
        secret = read_secret(config, "client_secret", site.resolve)
    except InputError as error:
        raise UnavailableError(f"the gateway lacks its client secret: {error}") from None
    form = {
        "grant_type": "authorization_code",
        "code": code,
        "redirect_uri": f"{site.console_url}{CALLBACK}",
        "code_verifier": attempt.verifier,
        "client_id": config.client_id,
    }
    if secret and "client_secret_post" in metadata.token_endpoint_auth_methods_supported:
        form["client_secret"] = secret  # providers differ on how the header's form is escaped
    elif secret:
        http.auth = (quote(config.client_id, safe=""), quote(secret, safe=""))  # RFC 6749, 2.3.1
    response = await http.post(metadata.token_endpoint, data=form)
    http.auth = httpx.Auth()
    if response.is_client_error:
        error_code = excerpt(str(_json(response).get("error", response.status_code)))
        raise InputError(f"the provider refused the code or the gateway's client: {error_code}")
    return _accepted(response, "a token")


async def _get(
    http: httpx.AsyncClient, url: str, what: str, headers: dict[str, str] | None = None
) -> dict[str, Any]:
    return _accepted(await http.get(url, headers=headers), what)


def _accepted(response: httpx.Response, what: str) -> dict[str, Any]:
    if not response.is_success:
        raise UnavailableError(f"asked for {what}, the provider answered {response.status_code}")
    return _json(response)


def _json(response: httpx.Response) -> dict[str, Any]:
    """An answer's object. Any other answer gives an empty one, which lacks what is looked for."""
    try:
        content = response.json()
    except ValueError:
        return {}
    return content if isinstance(content, dict) else {}
