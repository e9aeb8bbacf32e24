"""The register map of the controller that works an instrument's valves and reads its gauges."""

from collections import Counter
from typing import Literal, Self

from pydantic import Field, model_validator

from fabtir.config.tomlfile import Table
from fabtir.text.names import Id


class ModbusSignal(Table):
    """One value that is read at the end of each scan: `raw × scale + offset`."""

    address: int = Field(ge=0, le=65535, description="Its address, counted from 0.")
    table: Literal["holding", "input", "coil", "discrete"] = Field(
        default="holding", description="The Modbus table that holds it."
    )
    type: Literal["uint16", "int16", "uint32", "int32", "float32", "float64"] = Field(
        default="uint16", description="How the raw value is stored."
    )
    word_order: Literal["big", "little"] = Field(
        default="big",
        description="For a value in several registers: `big` has the high word first.",
    )
    scale: float = Field(default=1.0, description="The factor on the raw value.")
    offset: float = Field(default=0.0, description="What is added after scaling.")
    min: float | None = Field(
        default=None, description="A lower value, as from a broken wire, counts as missing."
    )
    max: float | None = Field(default=None, description="A higher value counts as missing.")


class Valve(Table):
    """A coil or a holding register, set to 1 to open the valve."""

    address: int = Field(ge=0, le=65535, description="Its address, counted from 0.")
    table: Literal["coil", "holding"] = Field(
        default="coil", description="The Modbus table that holds it."
    )
    safe: Literal["closed", "open"] = Field(
        default="closed", description="Its state in a pause, a fault or a stop."
    )


class Valves(Table):
    """An instrument's valves, by what they let in."""

    points: dict[Id, Valve] = Field(
        default_factory=dict,
        description=(
            "By point: lets that point's gas in. It is open for a sample, and for a cylinder's gas "
            "at that probe."
        ),
    )
    cells: dict[Id, Valve] = Field(
        default_factory=dict, description="By cell: is open while that cell is in use."
    )
    cylinders: dict[Id, Valve] = Field(
        default_factory=dict,
        description="By cylinder: lets its gas out, toward `to_cell` or `to_probe`.",
    )
    zero: Valve | None = Field(
        default=None, description="Lets zero gas into the cell. Automatic backgrounds need it."
    )
    to_cell: Valve | None = Field(
        default=None, description="Leads the open cylinder's gas straight into the cell."
    )
    to_probe: dict[Id, Valve] = Field(
        default_factory=dict,
        description=(
            "By point: leads the open cylinder's gas to that point's probe, at `spike_flow_slm`."
        ),
    )
    flood: Valve | None = Field(
        default=None,
        description=(
            "Bypasses the spike's flow controller, so that the cylinder's gas floods the probe."
        ),
    )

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

    host: str = Field(min_length=1, description="The controller's name or address.")
    port: int = Field(default=502, ge=1, le=65535, description="Its TCP port.")
    device_id: int = Field(default=1, ge=0, le=255, description="Its Modbus unit id.")
    timeout_s: float = Field(
        default=2.0, gt=0, le=60, description="The longest wait for one reply."
    )
    temperature_k: ModbusSignal | None = Field(default=None, description="The cell's temperature.")
    pressure_kpa: ModbusSignal | None = Field(
        default=None, description="The cell's absolute pressure."
    )
    flow_slm: dict[Id, ModbusSignal] = Field(
        default_factory=dict,
        description=(
            "By point: the exhaust's flow. Its standard, basis and uncertainty are those of the "
            "point's `flow`."
        ),
    )
    abatement_up: dict[Id, ModbusSignal] = Field(
        default_factory=dict,
        description="By abatement unit: its status. Any value but zero means that it is up.",
    )
    watchdog: ModbusSignal | None = Field(
        default=None, description="A counter that the controller keeps changing."
    )
    stale_after_s: float = Field(
        default=30.0,
        gt=0,
        description="Once the watchdog has stood still this long, every signal is stale.",
    )
    valves: Valves = Field(
        default=Valves(),
        description=(
            "The valves, by what they let in. Those that a step does not need are closed first, "
            "and all are read back after each scan."
        ),
    )
