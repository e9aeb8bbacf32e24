"""The built-in library against PNNL's spectra and an analyser's hot ones. `-s` prints figures."""

import numpy as np
import pytest

from fabtir import formats
from fabtir.analysis import Analyzer
from fabtir.library import builtin_absorber, builtin_reference, load_absorber
from fabtir.methods import parse_method
from fabtir.methods.ready import ready_method
from fabtir.spectroscopy.absorption.extrapolation import uncertainty_at
from fabtir.spectroscopy.data import Cell
from fitting.checking import analyzer_of, errors_of
from fitting.recipes import read_recipes

RECIPES = read_recipes()
MKS = RECIPES.sources["MKS"].files
# Silane's lines near 914 cm⁻¹ are not resolved, and those near 2190 cm⁻¹ not all in place.
SHORT_OF_THE_GOAL = {"SiH4"}
PNNL_TRIALS = [
    pytest.param(gas, spectrum, region, id=f"{gas}-{region[0]:g}")
    for gas, recipe in RECIPES.gases.items()
    for trial in recipe.checks
    for spectrum in trial.spectra
    for region in trial.regions
    if spectrum.startswith("PNNL/") and not spectrum.endswith("50T.SPC")
]


def hot_files(gas, least_ppm=25, most_ppm=350):
    return [
        name
        for name, stated in MKS.items()
        if name.startswith(f"{gas}_") and least_ppm <= stated["concentration_ppm"] <= most_ppm
    ]


@pytest.mark.parametrize(("gas", "spectrum", "region"), PNNL_TRIALS)
def test_each_gas_reads_pnnl_within_4_percent(data, gas, spectrum, region):
    analyzer = analyzer_of(gas, [builtin_reference(gas)], region)
    errors = errors_of(analyzer, RECIPES.read(spectrum, data), region, (0.5, 4.0))
    print(f"\n{gas} {region}:", *(f"{error:+.1%}" for error in errors), end="")
    assert len(errors) == 4
    assert np.abs(errors).max() <= builtin_absorber(gas).relative_uncertainty
    assert np.abs(errors).max() <= 0.04 or gas in SHORT_OF_THE_GOAL


@pytest.mark.parametrize(
    ("gas", "region"), [("C2H4", (850, 1060)), ("NH3", (750, 1250)), ("N2O", (2150, 2270))]
)
def test_hot_mks_spectra_are_read_within_8_percent(data, gas, region):
    analyzer = analyzer_of(gas, [builtin_reference(gas)], region)
    files = [RECIPES.read(f"MKS/{name}", data) for name in hot_files(gas)]
    errors = [error for file in files for error in errors_of(analyzer, file, region)]
    print(f"\n{gas} hot:", *(f"{error:+.1%}" for error in errors), end="")
    assert len(errors) >= 2
    assert np.abs(errors).max() <= 0.08


def test_the_ready_hot_method_reads_an_mks_spectrum_of_the_cts_gas(data):
    text = ready_method("hot-191c").encode()
    method = parse_method(text, "hot-191c", lambda gas, _: [builtin_reference(gas)])
    stated = MKS["C2H4_97.44ppm.spc"]
    cell = Cell(None, stated["temperature_k"], stated["pressure_kpa"])
    scan = formats.read(data / "measured" / "mks_191C" / "C2H4_97.44ppm.spc").spectrum
    reading = Analyzer(method).analyze(scan, None, cell).gases["C2H4"]
    assert reading.ppm == pytest.approx(97.44, rel=0.08)


@pytest.mark.parametrize(
    ("gas", "lines", "region"),
    [("C2H4", "C2H4_701-3242.par", (850, 1060)), ("CO", "CO_1900-2316.par", (2030, 2250))],
)
def test_a_line_lists_uncertainty_matches_its_error_in_a_hot_cell(data, gas, lines, region):
    reference = RECIPES.read(f"HITRAN/references/lines/{lines}", data)
    truth = RECIPES.read(f"MKS/{hot_files(gas)[0]}", data)
    (error,) = errors_of(analyzer_of(gas, [reference], region), truth, region)
    uncertainty = uncertainty_at(load_absorber(gas, [reference]), truth.temperature_k)
    assert abs(error) <= uncertainty <= abs(error) + 0.06
