"""Sign-in by OpenID Connect."""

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

    read: tuple[Name, ...] = Field(default=(), description="The groups that may read data.")
    operate: tuple[Name, ...] = Field(
        default=(),
        description=(
            "The groups that may also command instruments, run checks, acknowledge alarms and "
            "correct the past."
        ),
    )
    admin: tuple[Name, ...] = Field(
        default=(),
        description="The groups that may also manage keys, references and methods, and reprocess.",
    )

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

    issuer: Name = Field(
        description=(
            "The provider's `https://` address, under which `/.well-known/openid-configuration` "
            "lies. `SSL_CERT_FILE` and `HTTPS_PROXY` apply."
        )
    )
    client_id: Name = Field(
        min_length=1,
        description=(
            "The web client's id, as registered at the provider with the redirect address "
            "`CONSOLE_URL/auth/callback`."
        ),
    )
    client_secret: SecretStr | None = Field(
        default=None,
        description=(
            "The client's secret. With none of the three keys for it, the client is a public one."
        ),
    )
    client_secret_env: Variable | None = Field(
        default=None, description="The variable that holds the secret."
    )
    client_secret_file: Path | None = Field(
        default=None, description="The file that holds the secret."
    )
    request: tuple[Name, ...] = Field(
        default=("profile", "email"),
        description=(
            'The OAuth scopes to ask for beside `openid`. Some providers need `"groups"` here.'
        ),
    )
    groups_claim: Name = Field(
        default="groups",
        description=(
            "The claim that holds a person's groups, in the ID token or else at the userinfo "
            'endpoint. Dots lead inside a claim: `"realm_access.roles"`.'
        ),
    )
    groups: Groups = Field(
        description=(
            "The groups that give each scope, exactly as the provider writes them. The widest "
            "scope counts, and a person in no such group is refused. A change acts at once."
        )
    )
    session_h: float = Field(default=12, gt=0, le=30 * 24, description="How long a session lasts.")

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
