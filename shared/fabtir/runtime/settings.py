"""Where a service finds things. Each field is a variable: `nats_url` is `FABTIR_NATS_URL`."""

import os
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from fabtir.errors import InputError

# Each may instead be in a file, named by the same variable with `_FILE` added.
_SECRETS = ("nats_password", "database_url", "database_password", "reader_password", "admin_key")


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="FABTIR_", env_ignore_empty=True, frozen=True)

    site: Path = Field(default=Path("site.toml"), description="The site file.")
    data_dir: Path = Field(
        default=Path("fabtir-data"),
        description=(
            "The folder for the acquirer's spools, and for each service's copy of the site in "
            "force."
        ),
    )
    supervised: bool = Field(
        default=False,
        description=(
            "Makes every start count as one after a crash, which carries on with the site in force "
            "and does not read the site file anew. `fabtir up` sets it for its services."
        ),
    )
    log_level: Literal["DEBUG", "INFO", "WARNING", "ERROR"] = Field(
        default="INFO", description="The least severe messages that are logged."
    )

    nats_url: str = Field(
        default="nats://127.0.0.1:4222",
        description="The NATS server. For a cluster, several with commas between them.",
    )
    nats_user: str | None = Field(
        default=None,
        description="The user to connect to NATS as. An acquirer may have one of its own.",
    )
    nats_password: SecretStr | None = Field(default=None, description="That user's password.")
    nats_ca_file: Path | None = Field(
        default=None,
        description=(
            "The authority that signed the NATS server's certificate. With it, TLS is required."
        ),
    )
    stream_replicas: int = Field(
        default=1,
        ge=1,
        le=5,
        description=(
            "The number of copies of each stream in a NATS cluster. Give every service the same "
            "value; the acquirer does not read it."
        ),
    )
    scan_buffer_mb: int = Field(
        default=1024,
        ge=8,
        description=(
            "The most that NATS holds of scans that wait for an analyzer. All streams together "
            "take up to 3 times this, so leave that much disk; `fabtir up` warns if there is less. "
            "Give every service the same value."
        ),
    )

    database_url: SecretStr | None = Field(
        default=None,
        description=(
            "For the gateway and the calibrator, which require it: "
            "`postgresql://USER:PASSWORD@HOST:PORT/NAME`, with `?sslmode=` if wanted. It must be "
            "PostgreSQL 16 or later."
        ),
    )
    database_password: SecretStr | None = Field(
        default=None,
        description="For the gateway and the calibrator: takes the place of the URL's password.",
    )
    reader_password: SecretStr | None = Field(
        default=None,
        description=(
            "For the gateway: lets the read-only database role, which Grafana uses, log in with "
            "this password."
        ),
    )

    host: str = Field(default="127.0.0.1", description="The address to listen on.")
    port: int | None = Field(
        default=None,
        ge=0,
        le=65535,
        description=(
            "The port of the gateway's API, which is 8000 if unset. Another service serves its "
            "health probes and metrics on it, and none if unset."
        ),
    )
    tls_cert_file: Path | None = Field(
        default=None,
        description=(
            "For the gateway: a certificate in PEM. With it and the key, it serves only HTTPS."
        ),
    )
    tls_key_file: Path | None = Field(
        default=None,
        description="For the gateway: that certificate's key in PEM, with no passphrase.",
    )
    admin_key: SecretStr | None = Field(
        default=None,
        description=(
            "For the gateway: a key with the admin scope, with which to make the others. To revoke "
            "it, change or unset it and restart."
        ),
    )
    anonymous_reads: bool = Field(
        default=False,
        description=(
            "For the gateway: reading needs no key. It is ignored unless `FABTIR_HOST` is a "
            "loopback address."
        ),
    )
    instruments: str = Field(
        default="",
        description=(
            "For the acquirer: the ids of the instruments that it runs, with commas between them. "
            "If unset, all."
        ),
    )
    hitran_url: str = Field(
        default="https://hitran.org",
        description="Where `fabtir library fetch` asks for line lists.",
    )

    @property
    def tls_files(self) -> tuple[Path, Path] | None:
        """The gateway's certificate and key, if it serves TLS."""
        if self.tls_cert_file and self.tls_key_file:
            return self.tls_cert_file, self.tls_key_file
        if self.tls_cert_file or self.tls_key_file:
            raise InputError("set both FABTIR_TLS_CERT_FILE and FABTIR_TLS_KEY_FILE, or neither")
        return None

    @field_validator("log_level", mode="before")
    @classmethod
    def _any_case(cls, level: object) -> object:
        return level.upper() if isinstance(level, str) else level


def load_settings() -> Settings:
    """Read the settings from the environment. A mistake is named by its variable."""
    from_files: dict[str, Any] = {}
    for name in _SECRETS:
        secret = _read_secret(name)
        if secret:
            from_files[name] = secret
    try:
        return Settings(**from_files)
    except ValidationError as error:
        lines = []
        for mistake in error.errors():
            field = str(mistake["loc"][0])
            lines.append(f"{_variable(field)}={mistake['input']!r}: {mistake['msg']}")
        raise InputError("\n".join(lines)) from None


def is_setting(variable: str) -> bool:
    """Whether a variable is one that `load_settings` reads."""
    settings = {_variable(field) for field in Settings.model_fields}
    return variable.upper() in settings | {f"{_variable(name)}_FILE" for name in _SECRETS}


def _variable(field: str) -> str:
    return f"FABTIR_{field.upper()}"


def _read_secret(name: str) -> str | None:
    """The text of the file that a secret's `_FILE` variable names. `None` if that is not set."""
    variable = _variable(name)
    path = os.environ.get(f"{variable}_FILE")
    if not path:
        return None
    if os.environ.get(variable):
        raise InputError(f"{variable} and {variable}_FILE are both set; keep one")
    try:
        value = Path(path).read_text(encoding="utf-8-sig").strip()
    except (OSError, UnicodeError) as error:
        raise InputError(f"{variable}_FILE={path}: cannot be read as UTF-8 text: {error}") from None
    if not value:
        raise InputError(f"{variable}_FILE={path}: the file is empty")
    return value
