"""An instrument: one spectrometer with its cells, gas cylinders and valves."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from fabtir.config.tomlfile import Options, Table
from fabtir.site.ducting import Named
from fabtir.site.modbus import Modbus
from fabtir.text.names import Id, Name

# The standard of `sample_flow_slm`: 0 °C and 1 atm.
_STANDARD_TEMPERATURE_K = 273.15
_STANDARD_PRESSURE_KPA = 101.325
# A background's noise is in every scan that is ratioed against it, so it gets more sweeps.
_DEFAULT_BACKGROUND_FACTOR = 8


class GasCell(Table):
    """One of an instrument's gas cells.

    Temperature and pressure are nominal: a scan carries them only if no gauge and no file gives
    its own.
    """

    id: Id = "main"
    path_m: float = Field(gt=0, le=1000)  # the optical path
    volume_l: float = Field(default=0.1, gt=0, le=1000)  # purges are timed from it
    temperature_k: float | None = Field(default=None, ge=150, le=1000)
    pressure_kpa: float | None = Field(default=None, gt=0, le=2000)


class Cylinder(Named):
    """A certified mixture in nitrogen."""

    role: Literal["cts", "span", "spike", "interferent", "reference"]
    # The certified values, by gas.
    ppm: dict[Name, Annotated[float, Field(gt=0, le=1e6)]] = Field(min_length=1)
    relative_uncertainty: float = Field(default=0.01, ge=0, le=1)  # one standard deviation


class Switching(Table):
    """When to change cell, judged by the peak absorbance within `region_per_cm`."""

    max_absorbance: float = Field(default=1.5, gt=0, le=10)
    region_per_cm: tuple[float, float] = (850.0, 1300.0)

    @model_validator(mode="after")
    def _ascending(self) -> Self:
        low, high = self.region_per_cm
        if not 0 <= low < high:
            raise ValueError("region_per_cm must be [low, high]")
        return self


class Instrument(Named):
    """One spectrometer, and how it samples. `docs/instruments.md` explains each key."""

    method: Id
    # The points that it samples, in turn.
    points: tuple[Id, ...] = Field(min_length=1)
    # `kind`, and that driver's own options, which the acquirer checks.
    driver: Options

    # With none, the method's cell is used.
    cells: tuple[GasCell, ...] = Field(default=(), alias="cell")
    cylinders: tuple[Cylinder, ...] = Field(default=(), alias="cylinder")
    # Through the cell, a spike included. It is not measured, and purges are timed from it.
    sample_flow_slm: float = Field(default=5.0, gt=0, le=1e4)
    # A cylinder's flow at the probe.
    spike_flow_slm: float = Field(default=0.5, gt=0, le=1e4)
    # The tubing from the manifold to the cell, which is purged with it.
    line_volume_l: float = Field(default=0.0, ge=0, le=1000)

    # Sweeps averaged into one scan.
    coadd: int = Field(default=1, ge=1, le=10_000)
    # Sweeps averaged into a background. None: eight times `coadd`.
    background_coadd: int | None = Field(default=None, ge=2, le=100_000)
    # 0: only at the start and on demand.
    background_every_s: float = Field(default=86_400, ge=0)
    # Volumes of cell and line to pass after the valves move, before a sample counts. Four leave
    # exp(-4), or 1.8 %, of the earlier gas in a well-stirred cell.
    purge_volumes: float = Field(default=4.0, ge=0, le=1000)
    # The same before a background or a check's step. Twelve leave 6 parts in a million.
    flush_volumes: float = Field(default=12.0, ge=0, le=1000)
    # The time sampled at each of several points, after the purge.
    dwell_s: float = Field(default=300.0, gt=0)
    switching: Switching = Switching()

    modbus: Modbus | None = None
    # The room on disk for scans that wait for NATS.
    spool_mb: float = Field(default=1024, ge=1)
    heartbeat_every_s: float = Field(default=2.0, ge=0.05, le=60)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _refuse_repeats("cell", [cell.id for cell in self.cells])
        _refuse_repeats("cylinder", [cylinder.id for cylinder in self.cylinders])
        if self.background_sweeps < 2 * self.coadd:
            raise ValueError(
                f"background_coadd = {self.background_coadd} "
                f"must be at least twice coadd = {self.coadd}"
            )
        return self

    @property
    def background_sweeps(self) -> int:
        return self.background_coadd or _DEFAULT_BACKGROUND_FACTOR * self.coadd

    def exchange_s(self, cell: GasCell) -> float:
        """The time that the sample flow takes to fill the cell and the line once."""
        pressure_atm = (cell.pressure_kpa or _STANDARD_PRESSURE_KPA) / _STANDARD_PRESSURE_KPA
        temperature_k = cell.temperature_k or _STANDARD_TEMPERATURE_K
        relative_density = pressure_atm * _STANDARD_TEMPERATURE_K / temperature_k
        standard_volume_l = cell.volume_l * relative_density + self.line_volume_l
        return 60 * standard_volume_l / self.sample_flow_slm

    @property
    def simulated(self) -> bool:
        return self.driver.get("kind") == "simulator"


def _refuse_repeats(table: str, ids: Sequence[str]) -> None:
    for id_ in ids:
        if ids.count(id_) > 1:
            raise ValueError(f"{table}.id = {id_!r} is used more than once; each must differ")
