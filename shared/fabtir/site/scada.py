"""The servers that give live values to a plant's SCADA. `docs/scada.md` explains each key."""

from pathlib import Path
from typing import Self

from pydantic import Field, SecretStr, model_validator

from fabtir.config.tomlfile import Table
from fabtir.site.secrets import Variable, count_sources, is_loopback
from fabtir.text.names import Name


class ModbusServer(Table):
    """A read-only Modbus TCP server. The protocol has no login."""

    host: Name = "127.0.0.1"
    port: int = Field(default=5020, ge=1, le=65535)  # the standard's 502 is only for root


class OpcUaServer(Table):
    """A read-only OPC UA server. With a certificate, it takes only encrypted sessions."""

    host: Name = "127.0.0.1"
    port: int = Field(default=4840, ge=1, le=65535)
    certificate: Path | None = None
    private_key: Path | None = None
    username: Name | None = None
    password: SecretStr | None = None
    password_env: Variable | None = None
    password_file: Path | None = None

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        if bool(self.certificate) != bool(self.private_key):
            raise ValueError("give `certificate` and `private_key` together")
        if count_sources(self, "password") != bool(self.username):
            raise ValueError(
                "give `username` with exactly one of `password`, `password_env` and `password_file`"
            )
        if self.username and not self.certificate:
            raise ValueError("a login needs a `certificate`, or its password would travel openly")
        if not is_loopback(self.host) and not self.username:
            raise ValueError(
                f"host = {self.host!r} is not loopback, so it needs a `certificate`, "
                "a `private_key`, a `username` and a password"
            )
        return self


class Scada(Table):
    """Which servers run. Each is off unless its table is there."""

    modbus: ModbusServer | None = None
    opcua: OpcUaServer | None = None
    # The age at which a reading is stale. None: from the pace of its instrument.
    stale_after_s: float | None = Field(default=None, gt=0, le=86400)
