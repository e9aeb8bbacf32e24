"""When checks run, their tolerances, and what a failed one does to the data. `docs/quality.md` explains each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from fabtir.config import tomlfile
from fabtir.config.spelling import respell
from fabtir.config.tomlfile import Table
from fabtir.errors import InputError
from fabtir.library.limits import AuditLimits
from fabtir.text.names import Id, Name

QualityCheck = Literal["cts", "zero", "spectrometer", "response", "leak", "spike", "span"]
Consequence = Literal["invalid", "suspect", "none"]

_Share = Annotated[float, Field(gt=0, le=1)]
_Hours = Annotated[float, Field(ge=0, le=100_000)]
_Positive = Annotated[float, Field(gt=0, le=1e6)]


class CheckRules(Table):
    every_h: _Hours = 24  # 0: only on demand
    grace_h: _Hours = 2
    required: bool = False  # overdue even where fabtir cannot run it
    scans: int = Field(default=3, ge=1, le=1000)  # a step
    on_fail: Consequence = "invalid"
    on_overdue: Consequence = "suspect"
    reach_back: bool = True  # a failure holds from the last good check on


class CtsRules(CheckRules):
    path_tolerance: _Share = 0.05
    agreement_tolerance: _Share = 0.05


class ZeroRules(CheckRules):
    scans: int = Field(default=7, ge=3, le=1000)
    max_noise_absorbance: _Positive = 0.01
    max_offset_limits: _Positive = 2.0
    ambient_gases: tuple[Name, ...] = (
        "H2O",
        "CO2",
    )  # they come and go in the optics, so their zero is not judged
    max_detection_limit_ppm: dict[Name, _Positive] = Field(default_factory=dict)


class SpectrometerRules(CheckRules):
    every_h: _Hours = 168
    grace_h: _Hours = 24
    line_per_cm: _Positive = 1000.0
    shift_tolerance: _Positive = 0.15  # of the resolution
    resolution_per_cm: _Positive | None = None  # None: 1 / the maximum path difference
    resolution_tolerance: _Share = 0.15
    max_out_of_band: _Share = 0.01


class ResponseRules(CheckRules):
    every_h: _Hours = 0
    grace_h: _Hours = 24
    scans: int = Field(default=90, ge=8, le=1000)
    level: float = Field(default=0.95, ge=0.5, le=0.99)
    max_time_s: _Positive = 30.0


class LeakRules(CheckRules):
    every_h: _Hours = 168
    grace_h: _Hours = 24
    tolerance: _Share = 0.04


class SpikeRules(CheckRules):
    every_h: _Hours = 0
    grace_h: _Hours = 24
    scans: int = Field(default=4, ge=2, le=1000)
    cycles: int = Field(default=1, ge=1, le=40)  # 1 gives 4 + 4, and 3 gives 12 + 12
    tracers: tuple[Name, ...] = ("C2H4", "SF6", "CF4")
    recovery_tolerance: _Share = 0.3
    correction_tolerance: _Share = 0.3
    max_scatter: _Share = 0.2


class SpanRules(CheckRules):
    tolerance: float = Field(default=0.2, gt=0, le=0.9)
    drift_tolerance: _Share = 0.05
    apply: bool = True


class ChartRules(Table):
    baseline_checks: int = Field(default=10, ge=3, le=1000)
    weight: _Share = 0.2
    sigmas: _Positive = 3.0


class ValidationRules(Table):
    linearity_tolerance: _Share = 0.02
    mixture_tolerance: _Share = 0.01
    noise_absorbance: _Share = 1e-4


class QualityRules(Table):
    """All that can differ from one instrument to the next."""

    warm_up_min: _Hours = 30
    retry_min: _Positive = 60
    timeout_min: _Positive = 30
    max_reach_back_h: _Hours = 2160
    pressure_tolerance: _Share = 0.02
    cts: CtsRules = CtsRules()
    zero: ZeroRules = ZeroRules()
    spectrometer: SpectrometerRules = SpectrometerRules()
    response: ResponseRules = ResponseRules()
    leak: LeakRules = LeakRules()
    spike: SpikeRules = SpikeRules()
    span: SpanRules = SpanRules()

    def of(self, kind: QualityCheck) -> CheckRules:
        rules: CheckRules = getattr(self, kind)
        return rules


class Quality(QualityRules):
    audit: AuditLimits = AuditLimits()
    charts: ChartRules = ChartRules()
    validation: ValidationRules = ValidationRules()
    instrument: dict[Id, dict[str, Any]] = Field(
        default_factory=dict
    )  # any of `QualityRules`, for one instrument

    @model_validator(mode="after")
    def _valid_exceptions(self) -> Self:
        try:
            for instrument in self.instrument:
                self.rules_for(instrument)
        except InputError as error:
            raise ValueError(str(error)) from None
        return self

    def rules_for(self, instrument: str) -> QualityRules:
        values = self.model_dump(include=set(QualityRules.model_fields))
        for key, value in respell(self.instrument.get(instrument, {}), [QualityRules]).items():
            both_tables = isinstance(value, dict) and isinstance(values.get(key), dict)
            values[key] = values[key] | value if both_tables else value
        return tomlfile.validate(QualityRules, values, f"for instrument {instrument}")
