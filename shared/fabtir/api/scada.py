"""What a plant's SCADA can read, and where. `docs/scada.md` explains the values."""

from typing import Literal

from pydantic import Field

from fabtir.bodies import Answer


class ScadaServer(Answer):
    """One of the servers that the site file turns on."""

    protocol: Literal["modbus", "opcua"]
    host: str
    port: int
    problem: str | None
    """Why it is not serving."""


class ScadaTag(Answer):
    """One value, with its Modbus register and its OPC UA node."""

    point: str | None = Field(examples=["etch-1-out"])
    gas: str | None = Field(examples=["CF4"])
    name: str = Field(examples=["ppm"])
    unit: str
    address: int | None
    """Of its first register, counted from 0. Null once all registers are given out."""
    type: Literal["uint16", "uint32", "float32"]
    node: str | None = Field(examples=["ns=2;s=etch-1-out/gases/CF4/ppm"])
    """Null if OPC UA has the value in another way, as a status code or a source time."""
    constant: float | None
    """What it always holds, by which a reader can check its own settings."""


class ScadaMap(Answer):
    """The servers, and all that they serve."""

    servers: list[ScadaServer]
    tags: list[ScadaTag]
