"""Makes a reference file that shows a gas as an instrument of lower resolution would record it."""

from collections.abc import Sequence
from dataclasses import dataclass

from fabtir.errors import InputError
from fabtir.formats import Document, jcamp
from fabtir.library.absorbers import load_absorber
from fabtir.library.contents import gas_of, usable
from fabtir.library.headers import CONCENTRATION_LABEL, MODELLED_LABEL
from fabtir.library.reference import Metadata, ReferenceFile
from fabtir.spectroscopy.absorption.degrade import degrade
from fabtir.spectroscopy.absorption.lines import ATMOSPHERE_KPA, REFERENCE_K
from fabtir.spectroscopy.data import Apodization, Cell, Spectrum
from fabtir.spectroscopy.instrument.lineshape import LineShape


@dataclass(frozen=True, kw_only=True)
class RecordingConditions:
    """How the new reference is to appear to have been recorded. An implausible value is refused.

    A temperature or pressure that is `None` is the first file's, or else HITRAN's reference value.
    With no range, it is all that the reference covers.
    """

    resolution_per_cm: float
    apodization: Apodization
    concentration_ppm: float
    path_m: float
    temperature_k: float | None = None
    pressure_kpa: float | None = None
    range_per_cm: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        # The result is imported like any reference, so the same limits hold.
        Metadata(
            concentration_ppm=self.concentration_ppm,
            path_m=self.path_m,
            temperature_k=self.temperature_k,
            pressure_kpa=self.pressure_kpa,
            resolution_per_cm=self.resolution_per_cm,
        )


@dataclass(frozen=True)
class DegradedReference:
    """The absorbance, and a JCAMP-DX file of it whose header says all that an import needs."""

    spectrum: Spectrum
    modelled: bool
    jcamp_file: bytes


def degrade_reference(
    files: Sequence[ReferenceFile], conditions: RecordingConditions
) -> DegradedReference:
    """One gas's reference files as a single spectrum, under other conditions.

    A temperature or pressure at which the files do not hold is refused. What is computed from a
    modelled reference stays marked as modelled.
    """
    gas = gas_of(files)
    recorded = usable(files[0]).metadata
    absorber = load_absorber(gas, files)
    temperature_k = conditions.temperature_k or recorded.temperature_k or REFERENCE_K
    pressure_kpa = conditions.pressure_kpa or recorded.pressure_kpa or ATMOSPHERE_KPA
    _check_within(temperature_k, absorber.temperature_range_k, "K")
    _check_within(pressure_kpa, absorber.pressure_range_kpa, "kPa")

    spectrum = degrade(
        absorber,
        LineShape(1 / conditions.resolution_per_cm, conditions.apodization),
        conditions.concentration_ppm,
        conditions.path_m,
        temperature_k,
        pressure_kpa,
        conditions.range_per_cm,
    )

    labels = {
        "ORIGIN": f"fabtir, degraded from {', '.join(file.name for file in files)}",
        "RESOLUTION": f"{conditions.resolution_per_cm:g}",
        CONCENTRATION_LABEL: f"{conditions.concentration_ppm:.10g} ppm",
    }
    if absorber.modelled:
        labels[MODELLED_LABEL] = "computed from constants, not measured"
    cell = Cell(path_m=conditions.path_m, temperature_k=temperature_k, pressure_kpa=pressure_kpa)
    header = Document(jcamp.NAME, cell=cell, metadata=labels)
    return DegradedReference(spectrum, absorber.modelled, jcamp.write({gas: spectrum}, header))


def _check_within(value: float, limits: tuple[float, float], unit: str) -> None:
    low, high = limits
    if not low <= value <= high:
        raise InputError(
            f"the reference holds from {low:.4g} to {high:.4g} {unit}, not at {value:.4g} {unit}"
        )
