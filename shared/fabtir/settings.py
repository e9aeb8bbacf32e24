"""Where a service finds things. Each field is a variable: `nats_url` is `FABTIR_NATS_URL`."""

from pathlib import Path
from typing import Literal

from pydantic import Field, SecretStr, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from fabtir.errors import InputError


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="FABTIR_", env_ignore_empty=True, frozen=True)

    site: Path = Path("site.toml")
    data_dir: Path = Path("fabtir-data")
    log_level: Literal["DEBUG", "INFO", "WARNING", "ERROR"] = "INFO"

    nats_url: str = "nats://127.0.0.1:4222"  # several, for a cluster, are separated by commas
    nats_user: str | None = None
    nats_password: SecretStr | None = None
    nats_ca_file: Path | None = None  # turns TLS on
    stream_replicas: int = Field(default=1, ge=1, le=5)
    scan_buffer_mb: int = Field(default=1024, ge=8)  # the other streams are sized in proportion

    database_url: SecretStr | None = None

    host: str = "127.0.0.1"
    port: int | None = Field(default=None, ge=0, le=65535)  # the gateway's API; another service's metrics
    admin_key: SecretStr | None = None
    anonymous_reads: bool = False
    instruments: str = ""  # ids that this acquirer runs, separated by commas; empty for all
    hitran_url: str = "https://hitran.org"  # for `fabtir library fetch`


def load_settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        mistakes = (f"FABTIR_{str(e['loc'][0]).upper()}={e['input']!r}: {e['msg']}" for e in error.errors())
        raise InputError("\n".join(mistakes)) from None
