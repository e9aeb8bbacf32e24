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

    sample_spacing_cm: float | None = Field(
        None,
        ge=1e-6,
        le=1e-2,
        description=(
            "The optical path difference between samples, where a scan brings none. Interferograms "
            "need it."
        ),
    )
    max_opd_cm: float | None = Field(
        None,
        ge=0.005,
        le=100,
        description=(
            "The path difference at which the apodization ends, where a scan brings none: about 1 "
            "/ resolution. Spectra need it. With none, all of an interferogram is used."
        ),
    )
    apodization: Apodization | None = Field(
        default=None,
        description=(
            "The window that tapers the interferogram, where a scan brings none. Spectra need it; "
            "interferograms otherwise get `norton-beer-medium`. A weaker one gives less noise on "
            "narrow lines, and more error from a wrong line shape."
        ),
    )
    phase: Literal["mertz", "power"] | None = Field(
        default=None,
        description=(
            "The phase correction of a plain transform. It does not change an analysis, which "
            "always corrects the phase."
        ),
    )
    phase_opd_cm: float | None = Field(
        None,
        gt=0,
        le=100,
        description=(
            "The path difference from which the phase is taken, where a scan brings none. If left "
            "out, 0.06."
        ),
    )
    zero_fill: Literal[1, 2, 4, 8, 16] | None = Field(
        default=None,
        description=(
            "How many times a plain transform is lengthened. It does not change an analysis."
        ),
    )
    sweeps: Literal[1, 2] | None = Field(
        default=None,
        description=(
            "2 if one array holds a forward and a backward sweep, where a scan does not say. If "
            "left out, 1."
        ),
    )
    nonlinearity: tuple[float, float] | None = Field(
        default=None,
        description=(
            "The detector's correction `[a, b]`, where a scan brings none: the true signal is a (y "
            "+ b y²). Each scan also mends what it shows itself."
        ),
    )
    full_scale: float | None = Field(
        None,
        gt=0,
        description=(
            "The converter's limit in the samples' unit, where a scan brings none. A scan that "
            "reaches it is flagged `clipped`."
        ),
    )
    field_of_view_mrad: float = Field(
        0.0, ge=0, le=150, description="The half angle of the beam in the interferometer."
    )
    modulation_loss: float = Field(
        0.0,
        ge=-0.5,
        le=1,
        description="The share of the modulation that is lost, linearly, by `max_opd_cm`.",
    )
    stretch_ppm: float = Field(
        0.0,
        ge=-1500,
        le=1500,
        description=(
            "The known error of the wavenumber axis, observed over true. The fit starts here, and "
            "stays here if too little absorbs."
        ),
    )
    zero_offset: _Knots = Field(
        (),
        max_length=MAX_KNOTS,
        description=(
            "Pairs of a wavenumber, in ascending order, and the share of the background's light "
            "there that no gas absorbs. `fabtir characterize` writes them."
        ),
    )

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

    path_m: float | None = Field(
        None, ge=PATH_RANGE_M[0], le=PATH_RANGE_M[1], description="The optical path."
    )
    temperature_k: float | None = Field(
        None,
        ge=TEMPERATURE_RANGE_K[0],
        le=TEMPERATURE_RANGE_K[1],
        description="The gas's temperature.",
    )
    pressure_kpa: float | None = Field(
        None,
        ge=PRESSURE_RANGE_KPA[0],
        le=PRESSURE_RANGE_KPA[1],
        description="The gas's absolute pressure.",
    )
    path_uncertainty: float = Field(
        0.02, ge=0, le=1, description="One standard deviation of the path, as a fraction."
    )


class AnalysisTable(Table):
    """How the fit is made. The defaults are those of the first revision, and never change."""

    revision: _Revision = Field(
        default_factory=revisions.newest,
        description=(
            "The revision of the analysis, whose results stay the same in every release. If left "
            "out, the newest. Revision 1 does not model an imperfect instrument, and gives no "
            "`model_sigma_ppm`."
        ),
    )
    engine: Engine = Field(
        default="forward",
        description=(
            "`forward` fits a physical model of the transmittance. `cls` is classical least "
            "squares (CLS) on absorbance."
        ),
    )
    calibration: ClsCalibration = Field(
        default="auto",
        description=(
            "With `cls`, where each gas's absorbance comes from. Use `auto` unless you must match "
            "another's procedure: it fits by Protocol A, corrects that by one step of Protocol B, "
            "or more if the step is large, and uses a gas's recorded levels if it has any. "
            "`protocol-a` (Shao) degrades each reference and then scales it, so it reads low on "
            "strong, narrow lines. `protocol-b` (Shao) scales and then degrades until the fit "
            "settles; `auto` is faster, and within about 0.05 % or the noise of it. `levels` "
            "(Calcmet) is as `auto`, but refuses a method with no recorded levels; in revision 1, "
            "only it uses a single level. `training` (Esler) calibrates on 40 or more synthetic "
            "mixtures within each gas's `range_ppm`, and suits narrow ranges."
        ),
    )
    estimator: Estimator = Field(
        default="weighted",
        description=(
            "With `cls`, how the absorbance is fitted. `weighted` is weighted least squares, with "
            "a fitted axis and error bars that allow for correlated points. `appendix-d` is the "
            "SEMATECH protocol's Eqs. D-2 to D-11 to the letter: it has no axis term, `auto` then "
            "means `protocol-a`, and its `sigma_ppm` is too small on apodized or zero-filled "
            "spectra. `bands` (Sandia) fits each region alone and pools them by inverse squared "
            "residual, so a region with an interferent counts little. `univariate` (Sandia) takes "
            "one peak's height, for comparison: it is blind to other gases, and 2 to 5 times less "
            "precise on water at 0.5 to 4 cm⁻¹."
        ),
    )
    weights: Literal["noise", "equal"] = Field(
        default="noise",
        description=(
            "How `appendix-d` weighs the points. The other estimators always weigh by noise."
        ),
    )
    basis: Literal["wet", "dry"] = Field(
        default="wet",
        description=(
            "With `dry`, every gas but H2O is given as a share of the dry gas. That needs H2O "
            "among the gases."
        ),
    )
    regions: _Regions = Field(
        (),
        max_length=MAX_REGIONS,
        description=(
            "The wavenumber ranges to fit, as pairs that do not overlap. If left out, the gases' "
            "own if each has some; else 700 to 4200 cm⁻¹, where scan and references have data."
        ),
    )
    background: Literal["measured", "self"] = Field(
        default="measured",
        description=(
            "`self` makes the background from the scan itself. That suits narrow lines; broad "
            "bands mostly cancel."
        ),
    )
    self_background_opd_cm: float = Field(
        0.0038,
        ge=0.001,
        le=0.02,
        description="The standard deviation of the Gaussian window that makes such a background.",
    )
    baseline_order: int | None = Field(
        None,
        ge=0,
        le=30,
        description=(
            "The order of each region's baseline polynomial. If left out, 1 for `cls`; for "
            '`forward`, 2 and one more for each 600 cm⁻¹; and higher with `background = "self"`. A '
            "scan that needs more gets it unasked."
        ),
    )
    axis_fit: AxisFit = Field(
        default="stretch",
        description=(
            "Which error of the wavenumber axis is fitted. The stretch may reach ±2,000 ppm."
        ),
    )
    max_absorbance: float = Field(
        0.5,
        gt=0,
        le=6,
        description="`cls` leaves out points that are this far above the clearest ones.",
    )
    noise_rms: float | None = Field(
        None,
        gt=0,
        le=1,
        description=(
            "The absorbance noise against which the residual is judged. If left out, it is "
            "estimated from the scan."
        ),
    )
    residual_limit: float = Field(
        2.0,
        gt=1,
        description=(
            "A gas is flagged `residual` if the residual is this many times what noise and "
            "`model_tolerance` explain."
        ),
    )
    max_residual_absorbance: float | None = Field(
        None,
        gt=0,
        le=1,
        description=(
            "A residual peak this high also flags the scan `residual`. Calcmet's manual calls "
            "under 0.01 good."
        ),
    )
    model_tolerance: float = Field(
        0.01,
        ge=0,
        le=1,
        description=(
            "The share of the absorbed light by which a reference may be off without raising "
            "`residual`. A line list is allowed three times this."
        ),
    )
    min_light: float = Field(
        0.25,
        ge=0,
        le=1,
        description=(
            "With less than this share of the background's light, a scan is flagged `low_light`."
        ),
    )


class RecordedTable(Table):
    """How a gas's references were recorded, for files that do not say."""

    concentration_ppm: float | None = Field(
        default=None, description="The concentration of the gas that was recorded."
    )
    path_m: float | None = Field(default=None, description="The cell's optical path.")
    temperature_k: float | None = Field(default=None, description="The gas's temperature.")
    pressure_kpa: float | None = Field(default=None, description="The gas's absolute pressure.")
    resolution_per_cm: float | None = Field(
        default=None, description="1 / the greatest optical path difference."
    )
    apodization: Apodization | None = Field(
        default=None, description="The window that tapered the interferogram."
    )
    relative_uncertainty: float | None = Field(
        default=None, description="One standard deviation of the reference's scale, as a fraction."
    )
    unit: ReferenceUnit | None = Field(default=None, description="What the file's values are.")


class GasTable(Table):
    """One gas to fit."""

    name: _Name = Field(description="The gas, as it appears in results.")
    references: tuple[Annotated[str, Field(min_length=1, pattern=_PRINTABLE)], ...] = Field(
        (),
        max_length=100,
        description=(
            "Files of line lists, or of spectra measured at one or more temperatures. If left out, "
            "the library's: a site's preferred ones, or else the built-in, modelled one."
        ),
    )
    recorded: RecordedTable = Field(
        default=RecordedTable(),
        description=(
            "How the references were recorded, for files that do not say. It applies to all of "
            "this gas's references."
        ),
    )
    range_ppm: tuple[_Ppm, _Ppm] | None = Field(
        default=None,
        description=(
            "The least concentration of interest, and the most expected. Method validation, "
            "`fabtir design` and training sets use it."
        ),
    )
    regions: _Regions = Field(
        (),
        max_length=MAX_GAS_REGIONS,
        description=(
            "Wavenumber ranges within `analysis.regions`. The gas is read from a fit of these "
            "alone, by all the gases, and each different set costs one more fit. If they go black, "
            "the fit of all regions is used, and a fault that this finds holds for the gas too. In "
            "ranges only as wide as a black band, a gas that changes during the scan can read low "
            "with no flag."
        ),
    )
    peak_per_cm: tuple[_Wavenumber, _Wavenumber] | None = Field(
        default=None,
        description=(
            "A peak and a baseline point beside it, for the `univariate` estimator. If left out, "
            "the strongest point in use, and the clearest near it."
        ),
    )
    purge_scale: float | None = Field(
        None,
        gt=0,
        le=100,
        description=(
            "Subtracts this multiple of the reading of a second beam, which sees only the "
            "instrument's purge. Measure it as the ratio of the two beams' readings with the cell "
            'taken out. Interferograms need `background = "self"`. It works in `fabtir analyze '
            "--purge` and in Python; no driver delivers a second beam."
        ),
    )

    @field_validator("range_ppm")
    @classmethod
    def _ascending(cls, span: tuple[float, float] | None) -> tuple[float, float] | None:
        if span and span[0] >= span[1]:
            raise ValueError("must be the least concentration of interest, then the most expected")
        return span


class MethodDefinition(Table):
    """A method's settings, with its references by name only."""

    name: _Name = Field(description="The method's name.")
    description: str = Field("", max_length=MAX_DESCRIPTION_CHARACTERS, description="Free text.")
    instrument: InstrumentTable = Field(
        default=InstrumentTable(),
        description=(
            "The spectrometer. `fabtir characterize` learns its line shape, axis, non-linearity "
            "and zero offset from ordinary scans."
        ),
    )
    cell: CellTable = Field(
        default=CellTable(),
        description=(
            "The gas cell. Its path, temperature and pressure apply where a scan brings none."
        ),
    )
    analysis: AnalysisTable = Field(
        default_factory=AnalysisTable, validate_default=True, description="How the fit is made."
    )
    gas: tuple[GasTable, ...] = Field(
        min_length=1,
        max_length=MAX_GASES,
        description=(
            "The gases to fit: every one that absorbs in the regions. Their references may come to "
            "256 MiB in all."
        ),
    )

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
