"""An instrument: one spectrometer with its cells, gas cylinders and valves."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from fabtir.config.tomlfile import Options, Table
from fabtir.site.ducting import Named
from fabtir.site.modbus import Modbus
from fabtir.text.names import Id, Name


class GasCell(Table):
    """Temperature and pressure are nominal: a scan carries them only if no gauge and no file gives its own."""

    id: Id = "main"
    path_m: float = Field(gt=0, le=1000)
    volume_l: float = Field(default=0.1, gt=0, le=1000)
    temperature_k: float | None = Field(default=None, ge=150, le=1000)
    pressure_kpa: float | None = Field(default=None, gt=0, le=2000)


class Cylinder(Named):
    """A certified mixture in nitrogen."""

    role: Literal["cts", "span", "spike", "interferent", "reference"]
    ppm: dict[Name, Annotated[float, Field(gt=0, le=1e6)]] = Field(min_length=1)
    relative_uncertainty: float = Field(default=0.01, ge=0, le=1)  # one standard deviation


class Switching(Table):
    """When to change cell, judged by the peak absorbance within `region_per_cm`."""

    max_absorbance: float = Field(default=1.5, gt=0, le=10)
    region_per_cm: tuple[float, float] = (850.0, 1300.0)

    @model_validator(mode="after")
    def _ascending(self) -> Self:
        if not 0 <= self.region_per_cm[0] < self.region_per_cm[1]:
            raise ValueError("region_per_cm must be [low, high]")
        return self


class Instrument(Named):
    method: Id
    points: tuple[Id, ...] = Field(min_length=1)
    driver: Options  # `kind`, and that driver's own options, which the acquirer checks

    cells: tuple[GasCell, ...] = Field(default=(), alias="cell")  # with none, the method's cell
    cylinders: tuple[Cylinder, ...] = Field(default=(), alias="cylinder")
    sample_flow_slm: float = Field(default=5.0, gt=0, le=1e4)  # through the cell, a spike included
    spike_flow_slm: float = Field(default=0.5, gt=0, le=1e4)
    line_volume_l: float = Field(
        default=0.0, ge=0, le=1000
    )  # from the manifold to the cell; purged with it

    coadd: int = Field(default=1, ge=1, le=10_000)  # sweeps averaged into one scan
    background_coadd: int | None = Field(
        default=None, ge=2, le=100_000
    )  # None: eight times `coadd`
    background_every_s: float = Field(default=86_400, ge=0)  # 0: only at the start and on demand
    purge_volumes: float = Field(default=4.0, ge=0, le=1000)
    flush_volumes: float = Field(
        default=12.0, ge=0, le=1000
    )  # the purge before a background or a check's step
    dwell_s: float = Field(default=300.0, gt=0)  # at each of several points, after the purge
    switching: Switching = Switching()

    modbus: Modbus | None = None
    spool_mb: float = Field(default=1024, ge=1)
    heartbeat_every_s: float = Field(default=2.0, ge=0.05, le=60)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _refuse_repeats("cell", [cell.id for cell in self.cells])
        _refuse_repeats("cylinder", [cylinder.id for cylinder in self.cylinders])
        if self.background_sweeps < 2 * self.coadd:
            raise ValueError(
                f"background_coadd = {self.background_coadd} must be at least twice coadd = {self.coadd}"
            )
        return self

    @property
    def background_sweeps(self) -> int:
        return self.background_coadd or 8 * self.coadd

    def exchange_s(self, cell: GasCell) -> float:
        """The time that the sample flow takes to fill the cell and the line once. Litres of flow are at 0 °C, 1 atm."""
        density = (cell.pressure_kpa or 101.325) / 101.325 * 273.15 / (cell.temperature_k or 273.15)
        return 60 * (cell.volume_l * density + self.line_volume_l) / self.sample_flow_slm

    @property
    def simulated(self) -> bool:
        return self.driver.get("kind") == "simulator"


def _refuse_repeats(table: str, ids: Sequence[str]) -> None:
    if repeated := next((id_ for id_ in ids if ids.count(id_) > 1), None):
        raise ValueError(f"{table}.id = {repeated!r} is used more than once; each must differ")
