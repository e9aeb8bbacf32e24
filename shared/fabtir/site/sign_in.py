"""Sign-in by OpenID Connect. `docs/deployment.md` explains each key."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr, field_validator, model_validator

from fabtir.config.tomlfile import Table
from fabtir.site.secrets import Variable, count_sources, is_private_link
from fabtir.text.names import Name

Scope = Literal["read", "operate", "admin"]  # each includes those before it

_DEFAULT_PORTS = {"http": 80, "https": 443}
_URL = re.compile(r"https?://([\w.-]+|\[[0-9a-f:]+\])(:\d+)?(/[\w.~/%-]*)?", re.ASCII | re.I)


def _as_a_browser_writes(url: str) -> str:
    """An address with its origin as in an `Origin` header, and no closing slash."""
    if not _URL.fullmatch(url):
        raise ValueError("must be an address such as https://fab.example.com, with no ? or #")
    parts = urlsplit(url)
    host = parts.netloc.lower()
    if parts.port == _DEFAULT_PORTS[parts.scheme]:
        host = host.rpartition(":")[0]
    return f"{parts.scheme}://{host}{parts.path.rstrip('/')}"


ConsoleUrl = Annotated[Name, AfterValidator(_as_a_browser_writes)]


class Groups(Table):
    """The provider's groups whose members get each scope."""

    read: tuple[Name, ...] = ()
    operate: tuple[Name, ...] = ()
    admin: tuple[Name, ...] = ()

    def scope_of(self, groups: Collection[str]) -> Scope | None:
        """The widest scope that any of a person's groups gives."""
        widest_first: tuple[Scope, ...] = ("admin", "operate", "read")
        for scope in widest_first:
            if any(group in groups for group in getattr(self, scope)):
                return scope
        return None

    @model_validator(mode="after")
    def _any_group(self) -> Self:
        if not (self.read or self.operate or self.admin):
            raise ValueError("name a group under `read`, `operate` or `admin`, or nobody gets in")
        return self


class SignIn(Table):
    """The provider that vouches for people, and what each may do."""

    issuer: Name
    client_id: Name = Field(min_length=1)
    # With none, the client is a public one, and PKCE alone protects the code.
    client_secret: SecretStr | None = None
    client_secret_env: Variable | None = None
    client_secret_file: Path | None = None
    # OAuth's scopes, which choose the claims that the provider gives. `openid` is always asked for.
    request: tuple[Name, ...] = ("profile", "email")
    groups_claim: Name = "groups"
    groups: Groups
    session_h: float = Field(default=12, gt=0, le=30 * 24)

    @field_validator("issuer")
    @classmethod
    def _private(cls, issuer: str) -> str:
        if not is_private_link(issuer):
            raise ValueError("must be the provider's address, starting with https://")
        return issuer.removesuffix("/.well-known/openid-configuration").rstrip("/")

    @model_validator(mode="after")
    def _one_secret(self) -> Self:
        if count_sources(self, "client_secret") > 1:
            raise ValueError(
                "give only one of `client_secret`, `client_secret_env` and `client_secret_file`"
            )
        return self
