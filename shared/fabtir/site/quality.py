"""When checks run, their tolerances, and what a failed one does to the data.

Shares and tolerances are fractions.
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

    every_h: _Duration = Field(
        default=24, description="The time between checks. With 0, it runs only on demand."
    )
    grace_h: _Duration = Field(
        default=2, description="The time from when it is due until it is overdue."
    )
    required: bool = Field(
        default=False,
        description=(
            "Whether it becomes overdue even on an instrument that lacks the cylinders and valves "
            "for it. Enter such checks with `fabtir check enter`."
        ),
    )
    scans: int = Field(
        default=3, ge=1, le=1000, description="The number of scans in each step of the check."
    )
    on_fail: Consequence = Field(
        default="invalid",
        description=(
            "What a failure makes of the instrument's readings. Invalid ones leave the measured "
            "mass. Suspect ones count, and are marked."
        ),
    )
    on_overdue: Consequence = Field(
        default="suspect",
        description="What being overdue makes of the readings, from that moment on.",
    )
    reach_back: bool = Field(
        default=True,
        description=(
            "Whether a failure holds from the last pass on. If not, it starts at the failed check."
        ),
    )


class CtsRules(CheckRules):
    """The calibration transfer standard (CTS) in the cell, which shows the effective path."""

    path_tolerance: _Share = Field(
        default=0.05,
        description="How far the measured path may be from the declared one, as a fraction.",
    )
    agreement_tolerance: _Share = Field(
        default=0.05,
        description=(
            "How far this check and the one before may each be from their mean, as a fraction."
        ),
    )


class ZeroRules(CheckRules):
    """Zero gas and any interferents, which show noise, offsets and detection limits."""

    scans: int = Field(default=7, ge=3, le=1000)
    max_noise_absorbance: _Positive = Field(
        default=0.01, description="The greatest noise that passes."
    )
    max_offset_limits: _Positive = Field(
        default=2.0,
        description=(
            "The greatest mean reading of a gas that passes, in detection limits. One under the "
            "least of the gas's `range_ppm` passes too."
        ),
    )
    ambient_gases: tuple[Name, ...] = Field(
        default=("H2O", "CO2"),
        description="Gases that come and go in the optics, whose mean reading is not judged.",
    )
    max_detection_limit_ppm: dict[Name, _Positive] = Field(
        default_factory=dict,
        description=(
            "The greatest detection limit that passes, by gas, such as `{ CF4 = 0.02 }`. That of "
            "any other gas is not judged."
        ),
    )


class SpectrometerRules(CheckRules):
    """The CTS gas's lines, which show the axis, the resolution and the detector's linearity."""

    every_h: _Duration = 168
    grace_h: _Duration = 24
    line_per_cm: _Positive = Field(
        default=1000.0, description="The wavenumber at which the lines' position is judged."
    )
    shift_tolerance: _Positive = Field(
        default=0.15,
        description="How far the lines may be out of place, as a fraction of the resolution.",
    )
    resolution_per_cm: _Positive | None = Field(
        default=None,
        description=(
            "The resolution that is expected. Set it if the field of view widens a healthy "
            "instrument's lines. If left out, 1 / `max_opd_cm`."
        ),
    )
    resolution_tolerance: _Share = Field(
        default=0.15, description="How far the fitted resolution may be from that, as a fraction."
    )
    max_out_of_band: _Share = Field(
        default=0.01,
        description=(
            "The greatest non-linearity that passes: the false signal below the detector's "
            "cut-off, as a share of the peak."
        ),
    )


class ResponseRules(CheckRules):
    """A gas that floods the probe, which shows how fast the readings follow a step."""

    every_h: _Duration = 0
    grace_h: _Duration = 24
    scans: int = Field(default=90, ge=8, le=1000)
    level: float = Field(
        default=0.95,
        ge=0.5,
        le=0.99,
        description=(
            "The share of the final reading that must be reached, within the first 40 % of the "
            "scans."
        ),
    )
    max_time_s: _Positive = Field(
        default=30.0,
        description=(
            "The longest time to reach it that passes. Set it from your cell's volume and flow."
        ),
    )


class LeakRules(CheckRules):
    """The CTS gas at the probe, which shows whether the sample line draws in air."""

    every_h: _Duration = 168
    grace_h: _Duration = 24
    tolerance: _Share = Field(
        default=0.04,
        description=(
            "How far the reading through the probe may fall short of the dilution times the direct "
            "reading, as a fraction."
        ),
    )


class SpikeRules(CheckRules):
    """A gas added to the exhaust at the probe, which shows how much of it is recovered."""

    every_h: _Duration = 0
    grace_h: _Duration = 24
    scans: int = Field(default=4, ge=2, le=1000)
    cycles: int = Field(
        default=1,
        ge=1,
        le=40,
        description=(
            "How often spiked and unspiked scans take turns. 1 gives 4 scans of each, and 3 gives "
            "12."
        ),
    )
    tracers: tuple[Name, ...] = Field(
        default=("C2H4", "SF6", "CF4"),
        description="The first of these gases that the cylinder holds gives the dilution.",
    )
    recovery_tolerance: _Share = Field(
        default=0.3, description="How far the recovery of the added gas may be to either side of 1."
    )
    correction_tolerance: _Share = Field(
        default=0.3, description="How far the correction factor may be to either side of 1."
    )
    max_scatter: _Share = Field(
        default=0.2,
        description=(
            "The spiked scans' relative standard deviation, past which the check is inconclusive."
        ),
    )


class SpanRules(CheckRules):
    """Certified tanks in the cell, which give each gas's scale and offset."""

    tolerance: float = Field(
        default=0.2,
        gt=0,
        le=0.9,
        description=(
            "How far a reading may be from the certified value, and the scale from 1, as a "
            "fraction."
        ),
    )
    drift_tolerance: _Share = Field(
        default=0.05,
        description="How far the scale may have changed since the last span, as a fraction.",
    )
    apply: bool = Field(default=True, description="Whether passed spans correct the readings.")


class CharacterizeRules(Table):
    """When an instrument's steady traits are learnt from its archived scans."""

    every_h: _Duration = Field(
        default=24,
        description=(
            "The time between runs, and the period of scans that each takes. With 0 they run only "
            "on demand, and take 24 hours of scans."
        ),
    )


class ChartRules(Table):
    """When a figure's control chart calls it drifting."""

    baseline_checks: int = Field(
        default=10,
        ge=3,
        le=1000,
        description="How many of the first passes give a chart's centre and standard deviation.",
    )
    weight: _Share = Field(
        default=0.2, description="The newest check's weight in the exponentially weighted average."
    )
    sigmas: _Positive = Field(
        default=3.0,
        description=(
            "A figure is drifting once that average is more than this many of its own standard "
            "deviations from the centre."
        ),
    )


class ValidationRules(Table):
    """The limits by which a method's version is validated, on synthetic spectra."""

    linearity_tolerance: _Share = Field(
        default=0.02,
        description="How far each of five levels across a gas's range may read off, as a fraction.",
    )
    mixture_tolerance: _Share = Field(
        default=0.01,
        description=(
            "With all gases at their most, how far each may read off beyond three standard "
            "deviations, as a fraction."
        ),
    )
    noise_absorbance: _Share = Field(
        default=1e-4,
        description="The noise of the simulated spectra, unless the method states `noise_rms`.",
    )


class QualityRules(Table):
    """All that can differ from one instrument to the next."""

    warm_up_min: _Duration = Field(
        default=30,
        description="The time from when a check is first put on the schedule until it is due.",
    )
    retry_min: _Positive = Field(
        default=60,
        description=(
            "The wait before a scheduled check that failed or was inconclusive is tried again."
        ),
    )
    timeout_min: _Positive = Field(
        default=30,
        description=(
            "The longest wait for a check's next scan. After it, the check is inconclusive."
        ),
    )
    max_reach_back_h: _Duration = Field(
        default=2160, description="The furthest that a failure reaches back."
    )
    pressure_tolerance: _Share = Field(
        default=0.02,
        description=(
            "How far the cell's pressure may be from the stated one in any check, as a fraction. "
            "It tells something only where a gauge is read."
        ),
    )
    cts: CtsRules = Field(
        default=CtsRules(),
        description=(
            "The calibration transfer standard (CTS), a certified gas, goes into the cell. Its "
            "reading shows the effective path."
        ),
    )
    zero: ZeroRules = Field(
        default=ZeroRules(),
        description=(
            "Zero gas goes into the cell, and then any interferents. That shows noise, offsets and "
            "detection limits."
        ),
    )
    spectrometer: SpectrometerRules = Field(
        default=SpectrometerRules(),
        description=(
            "The CTS gas's lines show the wavenumber axis, the resolution and the detector's "
            "linearity."
        ),
    )
    response: ResponseRules = Field(
        default=ResponseRules(),
        description="A gas floods the probe, which shows how fast the readings follow a step.",
    )
    leak: LeakRules = Field(
        default=LeakRules(),
        description=(
            "The CTS gas goes in at the probe, which shows whether the sample line draws in air."
        ),
    )
    spike: SpikeRules = Field(
        default=SpikeRules(),
        description=(
            "A gas is added to the exhaust at the probe, which shows how much of it is recovered."
        ),
    )
    span: SpanRules = Field(
        default=SpanRules(),
        description=(
            "Certified gases go into the cell, which gives each gas's scale, and with two or more "
            "cylinders its offset."
        ),
    )
    characterize: CharacterizeRules = Field(
        default=CharacterizeRules(),
        description=(
            "When an instrument's steady traits, such as its line shape, are learnt from its "
            "archived scans."
        ),
    )

    def of(self, kind: QualityCheck) -> CheckRules:
        """The rules of one kind of check."""
        rules: CheckRules = getattr(self, kind)
        return rules


class Quality(QualityRules):
    """The site's rules, and each instrument's exceptions to them."""

    audit: AuditLimits = Field(
        default=AuditLimits(),
        description=(
            "The tolerances by which references are audited. `fabtir library check` has the same "
            "as flags."
        ),
    )
    charts: ChartRules = Field(
        default=ChartRules(),
        description=(
            "When a control chart calls a check's figure drifting. Drift does not mark data."
        ),
    )
    validation: ValidationRules = Field(
        default=ValidationRules(),
        description=(
            "The limits by which `fabtir method validate` judges a method, on simulated spectra."
        ),
    )
    instrument: dict[Id, dict[str, Any]] = Field(
        default_factory=dict,
        description=(
            "Exceptions for one instrument, under `[quality.instrument.ID]`: any of these keys but "
            "`audit`, `charts` and `validation`."
        ),
    )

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
