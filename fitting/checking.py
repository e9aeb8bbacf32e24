"""Measures an entry's error, by reading known gases with it as a user's method would."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import tomli_w

from fabtir.analysis import Analyzer
from fabtir.library import ReferenceFile, load_absorber
from fabtir.methods import parse_method
from fabtir.spectroscopy.absorption.bands.constants import Check
from fabtir.spectroscopy.absorption.degrade import degrade
from fabtir.spectroscopy.absorption.lines import ATMOSPHERE_KPA, REFERENCE_K, column_per_cm2
from fabtir.spectroscopy.data import Absorber, Cell, Grid, Optics, Spectrum
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fitting.recipes import Recipes, Region, source_of
from fitting.targets import recorded_shape

RESOLUTIONS_PER_CM = (0.5, 1.0, 4.0)
WEAK_ABSORBANCE = 0.2  # at the region's highest point, at full resolution
LEVELS = (1, 15)  # times the weak one
_MARGIN_PER_CM = 30  # the analysis looks a little beyond its region
_PATH_M = 5.0  # only its product with the concentration matters
_STEP_PER_CM = 0.03  # fine enough to find the highest point
_NOISE = 1e-4  # in absorbance: an ordinary analyser's


def run_checks(recipes: Recipes, gas: str, reference: ReferenceFile, data: Path) -> list[Check]:
    """The worst error of `reference` in each of the gas's checks, region by region."""
    recipe = recipes.gases[gas]
    checks = []
    for trial in recipe.checks:
        files = [recipes.read(spectrum, data) for spectrum in trial.spectra]
        sources = sorted(set(map(source_of, trial.spectra)))
        temperature_k, _ = _conditions(load_absorber(gas, files[:1]))
        for region in trial.regions:
            analyzer = analyzer_of(gas, [reference], region)
            errors = [error for file in files for error in errors_of(analyzer, file, region)]
            worst = max(errors, key=abs)
            check = Check(
                against=" and ".join(sources),
                region=region,
                temperature_k=round(temperature_k),
                error=round(worst, 3),
                independent=recipe.fitted_sources.isdisjoint(sources),
            )
            checks.append(check)
    return checks


def analyzer_of(gas: str, references: list[ReferenceFile], region: Region) -> Analyzer:
    """The default analysis of one gas in one region."""
    method = {
        "name": "check",
        "analysis": {"regions": [region], "noise_rms": _NOISE},
        "gas": [{"name": gas}],
    }
    return Analyzer(parse_method(tomli_w.dumps(method).encode(), "check", lambda *_: references))


def errors_of(
    analyzer: Analyzer,
    truth: ReferenceFile,
    region: Region,
    resolutions_per_cm: Sequence[float] = RESOLUTIONS_PER_CM,
) -> list[float]:
    """Reading over truth, less 1, for each sample that a known spectrum gives."""
    (gas,) = analyzer.method.gases
    absorber = load_absorber(gas, [truth])
    cell = Cell(_PATH_M, *_conditions(absorber))
    return [
        analyzer.analyze(sample, None, cell).gases[gas].ppm / ppm - 1
        for ppm, sample in _samples(absorber, region, resolutions_per_cm)
    ]


def _conditions(absorber: Absorber) -> tuple[float, float]:
    """A reference's own temperature in K and pressure in kPa."""
    if not absorber.levels:
        return REFERENCE_K, ATMOSPHERE_KPA
    section = absorber.levels[0]
    return section.temperature_k, section.pressure_kpa or ATMOSPHERE_KPA


def _samples(
    absorber: Absorber, region: Region, resolutions_per_cm: Sequence[float]
) -> Iterator[tuple[float, Spectrum]]:
    """A recorded spectrum as it is; any other at each level and resolution. Each with its ppm."""
    temperature_k, pressure_kpa = _conditions(absorber)
    per_ppm = column_per_cm2(_PATH_M, temperature_k, pressure_kpa)
    section = absorber.levels[0] if absorber.levels else None
    if section and section.column_per_cm2 and (shape := recorded_shape(section)):
        absorbance = section.cm2_per_molecule * section.column_per_cm2 / math.log(10)
        optics = Optics(max_opd_cm=shape.max_opd_cm, apodization=shape.apodization)
        spectrum = Spectrum(section.wavenumber_per_cm, absorbance, "absorbance", optics)
        yield section.column_per_cm2 / per_ppm, spectrum
        return

    low, high = region
    grid = Grid(low, _STEP_PER_CM, int((high - low) / _STEP_PER_CM))
    peak = float(np.max(absorber.cross_section(grid, temperature_k, pressure_kpa)))
    weak_ppm = WEAK_ABSORBANCE * math.log(10) / (peak * per_ppm)
    finest_per_cm = (section.resolution_per_cm or 0) if section else 0
    span = (low - _MARGIN_PER_CM, high + _MARGIN_PER_CM)
    for resolution in (one for one in resolutions_per_cm if one >= finest_per_cm):
        shape = LineShape(1 / resolution, "norton-beer-medium")
        for ppm in (weak_ppm * level for level in LEVELS):
            yield ppm, degrade(absorber, shape, ppm, _PATH_M, temperature_k, pressure_kpa, span)
