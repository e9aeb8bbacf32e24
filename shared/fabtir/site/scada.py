"""The servers that give live values to a plant's SCADA."""

from pathlib import Path
from typing import Self

from pydantic import Field, SecretStr, model_validator

from fabtir.config.tomlfile import Table
from fabtir.site.secrets import Variable, count_sources, is_loopback
from fabtir.text.names import Name


class ModbusServer(Table):
    """A read-only Modbus TCP server. The protocol has no login."""

    host: Name = Field(
        default="127.0.0.1",
        description="The address to listen on. Off loopback, a firewall must choose who reads.",
    )
    port: int = Field(
        default=5020,
        ge=1,
        le=65535,
        description="The TCP port. The standard one, 502, is only for root.",
    )


class OpcUaServer(Table):
    """A read-only OPC UA server. With a certificate, it takes only encrypted sessions."""

    host: Name = Field(
        default="127.0.0.1",
        description=(
            "The address to listen on. Off loopback, the server needs a certificate and a login."
        ),
    )
    port: int = Field(default=4840, ge=1, le=65535, description="The TCP port.")
    certificate: Path | None = Field(
        default=None,
        description=(
            "The server's certificate: RSA, in PEM, with a URI among its alternative names. With "
            "it, only signed and encrypted sessions are taken. A renewed file is read at the "
            "gateway's next start."
        ),
    )
    private_key: Path | None = Field(default=None, description="That certificate's key.")
    username: Name | None = Field(
        default=None,
        description=(
            "The one login. It needs a certificate, and one of the three keys for a password."
        ),
    )
    password: SecretStr | None = Field(default=None, description="That login's password.")
    password_env: Variable | None = Field(
        default=None, description="The variable that holds the password."
    )
    password_file: Path | None = Field(
        default=None, description="The file that holds the password."
    )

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

    modbus: ModbusServer | None = Field(
        default=None, description="A Modbus TCP server. The protocol has no login."
    )
    opcua: OpcUaServer | None = Field(
        default=None, description="An OPC UA server. It needs `pip install 'fabtir[opcua]'`."
    )
    stale_after_s: float | None = Field(
        default=None,
        gt=0,
        le=86400,
        description=(
            "The age at which any point's reading is stale. Set it for software that writes late. "
            "If left out, 15 s plus twice the reading's length, plus the turns and purges of the "
            "instrument's other points."
        ),
    )
