"""When checks run, their tolerances, and what a failed one does to the data.

`docs/quality.md` explains each key. Shares and tolerances are fractions.
"""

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
_Duration = Annotated[float, Field(ge=0, le=100_000)]
_Positive = Annotated[float, Field(gt=0, le=1e6)]


class CheckRules(Table):
    """What every kind of check has: its schedule, and its effect on the data."""

    every_h: _Duration = 24  # 0: only on demand
    grace_h: _Duration = 2  # from when it is due until it is overdue
    required: bool = False  # overdue even where fabtir cannot run it
    scans: int = Field(default=3, ge=1, le=1000)  # in each step
    on_fail: Consequence = "invalid"
    on_overdue: Consequence = "suspect"
    reach_back: bool = True  # a failure holds from the last good check on


class CtsRules(CheckRules):
    """The calibration transfer standard (CTS) in the cell, which shows the effective path."""

    path_tolerance: _Share = 0.05  # against the declared path
    agreement_tolerance: _Share = 0.05  # of this check and the one before, against their mean


class ZeroRules(CheckRules):
    """Zero gas and any interferents, which show noise, offsets and detection limits."""

    scans: int = Field(default=7, ge=3, le=1000)
    max_noise_absorbance: _Positive = 0.01
    max_offset_limits: _Positive = 2.0  # a gas's mean reading, in detection limits
    # These come and go in the optics, so their mean reading is not judged.
    ambient_gases: tuple[Name, ...] = ("H2O", "CO2")
    # By gas. The detection limit of any other is not judged.
    max_detection_limit_ppm: dict[Name, _Positive] = Field(default_factory=dict)


class SpectrometerRules(CheckRules):
    """The CTS gas's lines, which show the axis, the resolution and the detector's linearity."""

    every_h: _Duration = 168
    grace_h: _Duration = 24
    line_per_cm: _Positive = 1000.0  # where the lines' position is judged
    shift_tolerance: _Positive = 0.15  # of the resolution
    resolution_per_cm: _Positive | None = None  # None: 1 / the maximum path difference
    resolution_tolerance: _Share = 0.15  # of that resolution
    max_out_of_band: _Share = 0.01  # signal below the detector's cut-off, as a share of the peak


class ResponseRules(CheckRules):
    """A gas that floods the probe, which shows how fast the readings follow a step."""

    every_h: _Duration = 0
    grace_h: _Duration = 24
    scans: int = Field(default=90, ge=8, le=1000)
    level: float = Field(default=0.95, ge=0.5, le=0.99)  # a share of the final reading
    max_time_s: _Positive = 30.0  # to reach that level


class LeakRules(CheckRules):
    """The CTS gas at the probe, which shows whether the sample line draws in air."""

    every_h: _Duration = 168
    grace_h: _Duration = 24
    tolerance: _Share = 0.04  # the shortfall against dilution × the direct reading


class SpikeRules(CheckRules):
    """A gas added to the exhaust at the probe, which shows how much of it is recovered."""

    every_h: _Duration = 0
    grace_h: _Duration = 24
    scans: int = Field(default=4, ge=2, le=1000)
    # 1 gives 4 spiked scans and 4 unspiked, and 3 gives 12 of each.
    cycles: int = Field(default=1, ge=1, le=40)
    # The first of these that the cylinder holds gives the dilution.
    tracers: tuple[Name, ...] = ("C2H4", "SF6", "CF4")
    # How far the recovery and the correction factor may lie to either side of 1.
    recovery_tolerance: _Share = 0.3
    correction_tolerance: _Share = 0.3
    # The spiked scans' relative standard deviation, past which the check is inconclusive.
    max_scatter: _Share = 0.2


class SpanRules(CheckRules):
    """Certified tanks in the cell, which give each gas's scale and offset."""

    tolerance: float = Field(default=0.2, gt=0, le=0.9)  # against the certified value
    drift_tolerance: _Share = 0.05  # the change of scale since the last span
    apply: bool = True  # whether passed spans correct the readings


class CharacterizeRules(Table):
    """When an instrument's steady traits are learnt from its archived scans."""

    every_h: _Duration = 24  # and each run takes the scans of so long. 0: only on demand


class ChartRules(Table):
    """When a figure's control chart calls it drifting."""

    baseline_checks: int = Field(default=10, ge=3, le=1000)  # the passes that give the centre and σ
    weight: _Share = 0.2  # of the newest check, in the exponentially weighted average
    sigmas: _Positive = 3.0  # how far that average may stray, in its own standard deviations


class ValidationRules(Table):
    """The limits by which a method's version is validated, on synthetic spectra."""

    linearity_tolerance: _Share = 0.02  # of each level across a gas's range
    mixture_tolerance: _Share = 0.01  # beyond 3 σ, with all gases at their most
    noise_absorbance: _Share = 1e-4  # unless the method gives its own


class QualityRules(Table):
    """All that can differ from one instrument to the next."""

    warm_up_min: _Duration = 30  # from when a check is first put on the schedule until it is due
    retry_min: _Positive = 60  # the wait after a scheduled check that did not pass
    timeout_min: _Positive = 30  # the longest wait for a check's next scan
    max_reach_back_h: _Duration = 2160  # the furthest that a failure reaches back: 90 days
    pressure_tolerance: _Share = 0.02  # of the cell's stated pressure, in every check
    cts: CtsRules = CtsRules()
    zero: ZeroRules = ZeroRules()
    spectrometer: SpectrometerRules = SpectrometerRules()
    response: ResponseRules = ResponseRules()
    leak: LeakRules = LeakRules()
    spike: SpikeRules = SpikeRules()
    span: SpanRules = SpanRules()
    characterize: CharacterizeRules = CharacterizeRules()

    def of(self, kind: QualityCheck) -> CheckRules:
        """The rules of one kind of check."""
        rules: CheckRules = getattr(self, kind)
        return rules


class Quality(QualityRules):
    """The site's rules, and each instrument's exceptions to them."""

    audit: AuditLimits = AuditLimits()
    charts: ChartRules = ChartRules()
    validation: ValidationRules = ValidationRules()
    # By instrument: any keys of `QualityRules`.
    instrument: dict[Id, dict[str, Any]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _valid_exceptions(self) -> Self:
        try:
            for instrument in self.instrument:
                self.rules_for(instrument)
        except InputError as error:
            raise ValueError(str(error)) from None
        return self

    def rules_for(self, instrument: str) -> QualityRules:
        """The site's rules with one instrument's exceptions laid over them, key by key."""
        values = self.model_dump(include=set(QualityRules.model_fields))
        exceptions = respell(self.instrument.get(instrument, {}), [QualityRules])
        for key, value in exceptions.items():
            if isinstance(value, dict) and isinstance(values.get(key), dict):
                values[key] |= value
            else:
                values[key] = value
        return tomlfile.validate(QualityRules, values, f"for instrument {instrument}")
