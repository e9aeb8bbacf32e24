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

    site: Path = Path("site.toml")
    data_dir: Path = Path("fabtir-data")
    # Whoever starts this service again after any stop does not mean it to read the site file anew.
    supervised: bool = False
    log_level: Literal["DEBUG", "INFO", "WARNING", "ERROR"] = "INFO"

    nats_url: str = "nats://127.0.0.1:4222"  # several, for a cluster, are separated by commas
    nats_user: str | None = None
    nats_password: SecretStr | None = None
    nats_ca_file: Path | None = None  # turns TLS on
    stream_replicas: int = Field(default=1, ge=1, le=5)
    scan_buffer_mb: int = Field(default=1024, ge=8)  # the other streams are sized in proportion

    database_url: SecretStr | None = None
    database_password: SecretStr | None = None  # takes the place of the URL's
    reader_password: SecretStr | None = None  # lets the read-only role log in, as Grafana does

    host: str = "127.0.0.1"
    # The gateway's API; another service's metrics.
    port: int | None = Field(default=None, ge=0, le=65535)
    tls_cert_file: Path | None = None  # with the key, it has the gateway serve TLS
    tls_key_file: Path | None = None
    admin_key: SecretStr | None = None
    anonymous_reads: bool = False
    instruments: str = ""  # ids that this acquirer runs, separated by commas; empty for all
    hitran_url: str = "https://hitran.org"  # for `fabtir library fetch`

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
