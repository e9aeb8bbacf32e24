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

    id: Id = Field(default="main", description="What valves and `--cell` refer to.")
    path_m: float = Field(gt=0, le=1000, description="The optical path.")
    volume_l: float = Field(
        default=0.1,
        gt=0,
        le=1000,
        description=(
            "The cell's volume, from which purges are timed. With Modbus valves, it must be stated."
        ),
    )
    temperature_k: float | None = Field(
        default=None, ge=150, le=1000, description="The nominal temperature."
    )
    pressure_kpa: float | None = Field(
        default=None, gt=0, le=2000, description="The nominal, absolute pressure."
    )


class Cylinder(Named):
    """A certified mixture in nitrogen."""

    role: Literal["cts", "span", "spike", "interferent", "reference"] = Field(
        description=(
            "What it is for. `cts`: the calibration transfer standard, which checks the path, the "
            "spectrometer, the response time and leaks. `span`: checks and corrects a gas's scale. "
            "`spike`: is added at the probe. `interferent`: is part of the zero check. "
            "`reference`: is recorded as a reference."
        )
    )
    ppm: dict[Name, Annotated[float, Field(gt=0, le=1e6)]] = Field(
        min_length=1, description="The certified values by gas, such as `{ C2H4 = 100.2 }`."
    )
    relative_uncertainty: float = Field(
        default=0.01,
        ge=0,
        le=1,
        description="One standard deviation of those values, as a fraction.",
    )


class Switching(Table):
    """When to change cell, judged by the peak absorbance within `region_per_cm`."""

    max_absorbance: float = Field(
        default=1.5,
        gt=0,
        le=10,
        description=(
            "Over this peak absorbance, a point moves to the next shorter cell. It moves to the "
            "next longer one once ten scans in a row would have stayed under half of this there."
        ),
    )
    region_per_cm: tuple[float, float] = Field(
        default=(850.0, 1300.0),
        description="The wavenumbers, low and high, between which that peak is taken.",
    )

    @model_validator(mode="after")
    def _ascending(self) -> Self:
        low, high = self.region_per_cm
        if not 0 <= low < high:
            raise ValueError("region_per_cm must be [low, high]")
        return self


class Instrument(Named):
    """One spectrometer, and how it samples."""

    method: Id = Field(description="The id of its `[[method]]`.")
    points: tuple[Id, ...] = Field(
        min_length=1,
        description=(
            "The points that it samples, in turn. More than one needs valves, or a results table "
            "that names its lines."
        ),
    )
    driver: Options = Field(
        description=(
            "How its scans are got: `kind`, which names a driver, and that driver's own keys."
        )
    )

    cells: tuple[GasCell, ...] = Field(
        default=(),
        alias="cell",
        description=(
            "Its gas cells. A scan's path, temperature and pressure each come from the first of "
            "these that has a value: a gauge, the scan's file, this entry, the method."
        ),
    )
    cylinders: tuple[Cylinder, ...] = Field(
        default=(),
        alias="cylinder",
        description=(
            "Its certified gas mixtures, for quality checks. The method must measure their gases, "
            "except an interferent's."
        ),
    )
    sample_flow_slm: float = Field(
        default=5.0,
        gt=0,
        le=1e4,
        description=(
            "The flow through the cell, a spike included, at 0 °C and 1 atm. Purges are timed from "
            "this value; the flow is not measured."
        ),
    )
    spike_flow_slm: float = Field(
        default=0.5, gt=0, le=1e4, description="The flow of a cylinder's gas into the probe."
    )
    line_volume_l: float = Field(
        default=0.0,
        ge=0,
        le=1000,
        description=(
            "The volume of the tubing from the valves to the cell, which is purged with it."
        ),
    )

    coadd: int = Field(
        default=1,
        ge=1,
        le=10_000,
        description="The number of mirror sweeps that are averaged into one scan.",
    )
    background_coadd: int | None = Field(
        default=None,
        ge=2,
        le=100_000,
        description=(
            "The number of sweeps in a background, at least twice `coadd`. If left out, eight "
            "times `coadd`."
        ),
    )
    background_every_s: float = Field(
        default=86_400,
        ge=0,
        description=(
            "The time between backgrounds. With 0, they are taken only at the start and on demand."
        ),
    )
    purge_volumes: float = Field(
        default=4.0,
        ge=0,
        le=1000,
        description=(
            "How many volumes of cell and line must pass after the valves move, before a sample "
            "counts. Four leave 1.8 % of the earlier gas in a well-stirred cell."
        ),
    )
    flush_volumes: float = Field(
        default=12.0,
        ge=0,
        le=1000,
        description=(
            "As `purge_volumes`, but before a background or a step of a check. Twelve leave 6 "
            "parts in a million."
        ),
    )
    dwell_s: float = Field(
        default=300.0,
        gt=0,
        description="How long each of several points is sampled, after the purge.",
    )
    switching: Switching = Field(
        default=Switching(),
        description=(
            "When to change between several cells. Each point starts on the first one listed, and "
            "each change costs a purge."
        ),
    )

    modbus: Modbus | None = Field(
        default=None,
        description=(
            "The plant's controller that works this instrument's valves and reads its gauges, over "
            "Modbus TCP."
        ),
    )
    spool_mb: float = Field(
        default=1024,
        ge=1,
        description=(
            "The room on disk for scans that wait while NATS is away or full. At one scan of "
            "32,768 points a second, the default lasts 2.3 hours, and a day needs 11000. Once it "
            "is full, new triggered scans are dropped and counted, and files wait where they are."
        ),
    )
    heartbeat_every_s: float = Field(
        default=2.0,
        ge=0.05,
        le=60,
        description="How often the acquirer reports this instrument's state.",
    )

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
