"""The keys of a method file. docs/methods.md says what each means."""

from collections.abc import Mapping
from dataclasses import fields
from itertools import combinations, pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
import tomli_w
from pydantic import AfterValidator, Field, field_validator, model_validator

from fabtir.config import tomlfile
from fabtir.config.tomlfile import Table
from fabtir.gases import same_gas
from fabtir.library.reference import ReferenceUnit
from fabtir.methods import revisions
from fabtir.spectroscopy.absorption.lines import merge_ranges
from fabtir.spectroscopy.cls.engine import ClsCalibration, Estimator
from fabtir.spectroscopy.data import Apodization, Floats, Optics
from fabtir.spectroscopy.observation import AxisFit

Engine = Literal["forward", "cls"]

# Far beyond any real method. They bound the work that one file can ask for.
MAX_GASES = 100
MAX_REGIONS = 50
MAX_GAS_REGIONS = 3
MAX_KNOTS = 200
MAX_DESCRIPTION_CHARACTERS = 2000
MAX_ZERO_OFFSET = 0.9  # of the light, which leaves a tenth to measure with
# Wide enough for any gas cell, and narrow enough to catch most values in another unit.
PATH_RANGE_M = (1e-5, 1e4)
TEMPERATURE_RANGE_K = (150.0, 1500.0)
PRESSURE_RANGE_KPA = (0.01, 2000.0)

_PRINTABLE = r"^[^\x00-\x1f\x7f]*$"
_Name = Annotated[str, Field(min_length=1, max_length=100, pattern=_PRINTABLE)]
_Ppm = Annotated[float, Field(ge=0, le=1e6)]
_Wavenumber = Annotated[float, Field(gt=0, le=20000)]
_Revision = Annotated[int, Field(ge=revisions.FIRST), AfterValidator(revisions.require_known)]


def _in_order(regions: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    ordered = tuple(sorted((min(region), max(region)) for region in regions))
    if any(low == high for low, high in ordered):
        raise ValueError("a region must run from one wavenumber to another")
    for (_, end), (start, _) in pairwise(ordered):
        if start < end:
            raise ValueError(f"regions overlap between {start:g} and {end:g} cm-1; merge them")
    return ordered


_Regions = Annotated[tuple[tuple[_Wavenumber, _Wavenumber], ...], AfterValidator(_in_order)]


def _ascending_knots(knots: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    if any(first >= second for (first, _), (second, _) in pairwise(knots)):
        raise ValueError("must be pairs of a wavenumber and a share, in ascending wavenumber")
    return knots


_Share = Annotated[float, Field(ge=-MAX_ZERO_OFFSET, le=MAX_ZERO_OFFSET)]
_Knots = Annotated[tuple[tuple[_Wavenumber, _Share], ...], AfterValidator(_ascending_knots)]


class InstrumentTable(Table):
    """The spectrometer. The keys that `Optics` has too apply where a scan brings none."""

    sample_spacing_cm: float | None = Field(None, ge=1e-6, le=1e-2)
    max_opd_cm: float | None = Field(None, ge=0.005, le=100)
    apodization: Apodization | None = None
    phase: Literal["mertz", "power"] | None = None
    phase_opd_cm: float | None = Field(None, gt=0, le=100)
    zero_fill: Literal[1, 2, 4, 8, 16] | None = None
    sweeps: Literal[1, 2] | None = None
    nonlinearity: tuple[float, float] | None = None
    full_scale: float | None = Field(None, gt=0)
    field_of_view_mrad: float = Field(0.0, ge=0, le=150)
    modulation_loss: float = Field(0.0, ge=-0.5, le=1)
    stretch_ppm: float = Field(0.0, ge=-1500, le=1500)
    # The share of the background's light that no gas absorbs, at each of these wavenumbers.
    zero_offset: _Knots = Field((), max_length=MAX_KNOTS)

    @property
    def optics(self) -> Optics:
        return Optics(**self.model_dump(include={field.name for field in fields(Optics)}))

    def zero_offset_at(self, wavenumber_per_cm: Floats) -> Floats:
        """The zero offset, on straight lines between its knots. With none, it is zero."""
        knots_per_cm, shares = np.transpose(self.zero_offset or [(0.0, 0.0)])
        offset: Floats = np.interp(wavenumber_per_cm, knots_per_cm, shares)
        return offset


class CellTable(Table):
    """The gas cell. Its state applies where a scan brings none."""

    path_m: float | None = Field(None, ge=PATH_RANGE_M[0], le=PATH_RANGE_M[1])
    temperature_k: float | None = Field(None, ge=TEMPERATURE_RANGE_K[0], le=TEMPERATURE_RANGE_K[1])
    pressure_kpa: float | None = Field(None, ge=PRESSURE_RANGE_KPA[0], le=PRESSURE_RANGE_KPA[1])
    path_uncertainty: float = Field(0.02, ge=0, le=1)  # relative, one standard deviation


class AnalysisTable(Table):
    """How the fit is made. The defaults are those of the first revision, and never change."""

    revision: _Revision = Field(default_factory=revisions.newest)
    engine: Engine = "forward"
    calibration: ClsCalibration = "auto"
    estimator: Estimator = "weighted"
    weights: Literal["noise", "equal"] = "noise"
    basis: Literal["wet", "dry"] = "wet"
    regions: _Regions = Field((), max_length=MAX_REGIONS)
    background: Literal["measured", "self"] = "measured"
    self_background_opd_cm: float = Field(0.0038, ge=0.001, le=0.02)
    baseline_order: int | None = Field(None, ge=0, le=30)
    axis_fit: AxisFit = "stretch"
    max_absorbance: float = Field(0.5, gt=0, le=6)
    noise_rms: float | None = Field(None, gt=0, le=1)
    residual_limit: float = Field(2.0, gt=1)
    max_residual_absorbance: float | None = Field(None, gt=0, le=1)
    model_tolerance: float = Field(0.01, ge=0, le=1)
    min_light: float = Field(0.25, ge=0, le=1)


class RecordedTable(Table):
    """How a gas's references were recorded, for files that do not say."""

    concentration_ppm: float | None = None
    path_m: float | None = None
    temperature_k: float | None = None
    pressure_kpa: float | None = None
    resolution_per_cm: float | None = None
    apodization: Apodization | None = None
    relative_uncertainty: float | None = None
    unit: ReferenceUnit | None = None


class GasTable(Table):
    """One gas to fit."""

    name: _Name
    references: tuple[Annotated[str, Field(min_length=1, pattern=_PRINTABLE)], ...] = Field(
        (), max_length=100
    )
    recorded: RecordedTable = RecordedTable()
    range_ppm: tuple[_Ppm, _Ppm] | None = None  # the least of interest, and the most expected
    regions: _Regions = Field((), max_length=MAX_GAS_REGIONS)
    peak_per_cm: tuple[_Wavenumber, _Wavenumber] | None = (
        None  # a peak, and a baseline point beside it
    )
    purge_scale: float | None = Field(None, gt=0, le=100)

    @field_validator("range_ppm")
    @classmethod
    def _ascending(cls, span: tuple[float, float] | None) -> tuple[float, float] | None:
        if span and span[0] >= span[1]:
            raise ValueError("must be the least concentration of interest, then the most expected")
        return span


class MethodDefinition(Table):
    """A method's settings, with its references by name only."""

    name: _Name
    description: str = Field("", max_length=MAX_DESCRIPTION_CHARACTERS)
    instrument: InstrumentTable = InstrumentTable()
    cell: CellTable = CellTable()
    analysis: AnalysisTable = Field(default_factory=AnalysisTable, validate_default=True)
    gas: tuple[GasTable, ...] = Field(min_length=1, max_length=MAX_GASES)

    @classmethod
    def from_stored(cls, settings: Mapping[str, Any], source: str) -> Self:
        """Read what `stored` gave. Unlike in a file, no revision means the first."""
        analysis = {"revision": revisions.FIRST, **settings.get("analysis", {})}
        return tomlfile.validate(cls, {**settings, "analysis": analysis}, source)

    def stored(self) -> dict[str, Any]:
        """The settings as a version keeps and hashes them.

        Defaults and the first revision are left out, so that a key which a later release adds
        leaves every existing version as it is.
        """
        settings = self.pinned()
        if self.analysis.revision == revisions.FIRST:
            del settings["analysis"]["revision"]
        if not settings["analysis"]:
            del settings["analysis"]
        return settings

    def pinned(self) -> dict[str, Any]:
        """The fewest settings with which a method file means this method in every release."""
        settings = self.model_dump(mode="json", exclude_defaults=True)
        # A revision's own defaults are written out, or one that was set back would be lost.
        always = {"revision", *revisions.CHANGED_DEFAULTS[self.analysis.revision]}
        stated = self.analysis.model_dump(mode="json", include=always)
        settings["analysis"] = stated | settings.get("analysis", {})
        return settings

    @field_validator("analysis")
    @classmethod
    def _with_defaults_of_revision(cls, analysis: AnalysisTable) -> AnalysisTable:
        defaults = revisions.CHANGED_DEFAULTS[analysis.revision]
        unset = defaults.keys() - analysis.model_fields_set
        return analysis.model_copy(update={key: defaults[key] for key in unset})

    @field_validator("gas")
    @classmethod
    def _distinct(cls, gases: tuple[GasTable, ...]) -> tuple[GasTable, ...]:
        for first, second in combinations(gases, 2):
            if first.name == second.name or same_gas(first.name, second.name):
                raise ValueError(
                    f"{second.name} is listed twice; give all its references in one [[gas]]"
                )
        return gases

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_engine(self.analysis)
        if self.analysis.basis == "dry" and self.water is None:
            raise ValueError(
                'analysis.basis = "dry" needs the water content; add a [[gas]] named H2O'
            )
        for gas in self.gas:
            _check_gas(gas, self.analysis)
        return self

    @property
    def water(self) -> str | None:
        """The name under which the method has H2O, if it does."""
        return next((gas.name for gas in self.gas if same_gas(gas.name, "H2O")), None)

    @property
    def regions(self) -> tuple[tuple[float, float], ...]:
        """The wavenumbers to fit. Empty leaves them to the scan.

        They are those of `analysis`, or else the gases' together if each has its own.
        """
        if self.analysis.regions or not all(gas.regions for gas in self.gas):
            return self.analysis.regions
        return merge_ranges([region for gas in self.gas for region in gas.regions])


def _check_engine(analysis: AnalysisTable) -> None:
    chooses_kind_of_cls = analysis.calibration != "auto" or analysis.estimator != "weighted"
    if chooses_kind_of_cls and analysis.engine != "cls":
        raise ValueError(
            'analysis.calibration and analysis.estimator belong to CLS; set analysis.engine = "cls"'
        )
    if analysis.weights == "equal" and analysis.estimator != "appendix-d":
        raise ValueError('analysis.weights = "equal" needs analysis.estimator = "appendix-d"')


def _check_gas(gas: GasTable, analysis: AnalysisTable) -> None:
    if analysis.calibration == "training" and gas.range_ppm is None:
        raise ValueError(
            f'gas {gas.name} needs a range_ppm, from which calibration = "training" draws'
        )
    if not analysis.regions:
        return
    for low, high in gas.regions:
        if not any(start <= low and high <= end for start, end in analysis.regions):
            raise ValueError(
                f"gas {gas.name}: region {low:g}-{high:g} cm-1 is outside analysis.regions"
            )


def as_toml(settings: Mapping[str, Any]) -> str:
    """A method file's text, with a [[gas]] table for each gas."""
    parts = [tomli_w.dumps({key: value for key, value in settings.items() if key != "gas"})]
    for gas in settings["gas"]:
        # Given a list of short tables, the writer would put them all on one line.
        table = tomli_w.dumps({"gas": gas})
        parts.append("[[gas]]" + table.removeprefix("[gas]"))
    return "\n".join(parts)
