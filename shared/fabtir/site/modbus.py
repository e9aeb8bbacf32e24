"""The register map of the plant controller that works an instrument's valves and reads its gauges."""

from typing import Literal, Self

from pydantic import Field, model_validator

from fabtir.config.tomlfile import Table
from fabtir.text.names import Id


class ModbusSignal(Table):
    """One value to read: `raw × scale + offset`. Addresses count from 0, as on the wire."""

    address: int = Field(ge=0, le=65535)
    table: Literal["holding", "input", "coil", "discrete"] = "holding"
    type: Literal["uint16", "int16", "uint32", "int32", "float32", "float64"] = "uint16"
    word_order: Literal["big", "little"] = "big"
    scale: float = 1.0
    offset: float = 0.0
    min: float | None = None  # outside these, as from a broken wire, the signal counts as missing
    max: float | None = None


class Valve(Table):
    """A coil or a holding register, set to 1 to open the valve."""

    address: int = Field(ge=0, le=65535)
    table: Literal["coil", "holding"] = "coil"
    safe: Literal["closed", "open"] = "closed"


class Valves(Table):
    points: dict[Id, Valve] = Field(default_factory=dict)
    cells: dict[Id, Valve] = Field(default_factory=dict)
    cylinders: dict[Id, Valve] = Field(default_factory=dict)
    zero: Valve | None = None  # zero gas into the cell
    to_cell: Valve | None = None  # the open cylinder's gas into the cell
    to_probe: dict[Id, Valve] = Field(
        default_factory=dict
    )  # the same at the spike flow, to each point's probe
    flood: Valve | None = None  # bypasses the spike's flow controller, to flood the probe

    def all(self) -> list[Valve]:
        groups = (self.points, self.cells, self.cylinders, self.to_probe)
        single = (self.zero, self.to_cell, self.flood)
        return [*(valve for group in groups for valve in group.values()), *filter(None, single)]

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        places = [(valve.table, valve.address) for valve in self.all()]
        if shared := next((place for place in places if places.count(place) > 1), None):
            raise ValueError(f"{shared[0]} {shared[1]} is given to two valves; each needs its own")
        return self


class Modbus(Table):
    host: str = Field(min_length=1)
    port: int = Field(default=502, ge=1, le=65535)
    device_id: int = Field(default=1, ge=0, le=255)
    timeout_s: float = Field(default=2.0, gt=0, le=60)
    temperature_k: ModbusSignal | None = None
    pressure_kpa: ModbusSignal | None = None
    flow_slm: dict[Id, ModbusSignal] = Field(default_factory=dict)  # by point
    abatement_up: dict[Id, ModbusSignal] = Field(
        default_factory=dict
    )  # by abatement unit; not zero means up
    watchdog: ModbusSignal | None = None  # a value that the controller keeps changing
    stale_after_s: float = Field(
        default=30.0, gt=0
    )  # every signal is stale once the watchdog has stood this long
    valves: Valves = Valves()
