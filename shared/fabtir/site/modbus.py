"""The register map of the controller that works an instrument's valves and reads its gauges."""

from collections import Counter
from typing import Literal, Self

from pydantic import Field, model_validator

from fabtir.config.tomlfile import Table
from fabtir.text.names import Id


class ModbusSignal(Table):
    """One value to read: `raw × scale + offset`. Addresses count from 0, as on the wire."""

    address: int = Field(ge=0, le=65535)
    table: Literal["holding", "input", "coil", "discrete"] = "holding"
    type: Literal["uint16", "int16", "uint32", "int32", "float32", "float64"] = "uint16"
    word_order: Literal["big", "little"] = "big"  # of a value in several registers
    scale: float = 1.0
    offset: float = 0.0
    # Outside these, as from a broken wire, the signal counts as missing.
    min: float | None = None
    max: float | None = None


class Valve(Table):
    """A coil or a holding register, set to 1 to open the valve."""

    address: int = Field(ge=0, le=65535)
    table: Literal["coil", "holding"] = "coil"
    safe: Literal["closed", "open"] = "closed"  # its state in a pause, a fault or a stop


class Valves(Table):
    """An instrument's valves, by what they let in. `docs/instruments.md` says which open when."""

    # By the id of the point, cell or cylinder that each one selects.
    points: dict[Id, Valve] = Field(default_factory=dict)
    cells: dict[Id, Valve] = Field(default_factory=dict)
    cylinders: dict[Id, Valve] = Field(default_factory=dict)
    # Zero gas into the cell.
    zero: Valve | None = None
    # The open cylinder's gas into the cell.
    to_cell: Valve | None = None
    # The same at the spike flow, to each point's probe.
    to_probe: dict[Id, Valve] = Field(default_factory=dict)
    # Bypasses the spike's flow controller, to flood the probe.
    flood: Valve | None = None

    def all(self) -> list[Valve]:
        valves: list[Valve] = []
        for group in (self.points, self.cells, self.cylinders, self.to_probe):
            valves += group.values()
        valves += [valve for valve in (self.zero, self.to_cell, self.flood) if valve]
        return valves

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        places = Counter((valve.table, valve.address) for valve in self.all())
        for (table, address), count in places.items():
            if count > 1:
                raise ValueError(f"{table} {address} is given to two valves; each needs its own")
        return self


class Modbus(Table):
    """A plant controller that speaks Modbus TCP, with its signals and valves."""

    host: str = Field(min_length=1)
    port: int = Field(default=502, ge=1, le=65535)
    device_id: int = Field(default=1, ge=0, le=255)
    timeout_s: float = Field(default=2.0, gt=0, le=60)
    # The cell's. The pressure is absolute.
    temperature_k: ModbusSignal | None = None
    pressure_kpa: ModbusSignal | None = None
    # The exhaust's flow, by point. Its standard and basis are those of the point's `flow`.
    flow_slm: dict[Id, ModbusSignal] = Field(default_factory=dict)
    # By abatement unit. Not zero means up.
    abatement_up: dict[Id, ModbusSignal] = Field(default_factory=dict)
    # A value that the controller keeps changing.
    watchdog: ModbusSignal | None = None
    # Every signal is stale once the watchdog has stood this long.
    stale_after_s: float = Field(default=30.0, gt=0)
    valves: Valves = Valves()
