"""The fitting program, and the errors and uncertainties that entries state."""

import json
import math

import numpy as np
import pytest
from scipy.stats import exponnorm

from fabtir.analysis import Analyzer
from fabtir.library import (
    BUILTIN_GASES,
    ReferenceFile,
    builtin_absorber,
    builtin_model,
    builtin_reference,
    load_absorber,
)
from fabtir.methods import parse_method
from fabtir.spectroscopy.absorption.bands.constants import Rotor, TetrahedralBand
from fabtir.spectroscopy.absorption.bands.tetrahedral import tetrahedral_lines
from fabtir.spectroscopy.absorption.degrade import degrade
from fabtir.spectroscopy.absorption.extrapolation import HOT_K, uncertainty_at
from fabtir.spectroscopy.data import Grid
from fabtir.spectroscopy.instrument.lineshape import LineShape
from fitting.__main__ import main
from fitting.recipes import read_recipes

RECIPES = """
[sources.mine]
folder = "."
uncertainty = 0.02
stated = {{ unit = "cm2-per-molecule", temperature_k = 320, pressure_kpa = 101.325 }}

[gases.{gas}]
steps = [{step}]
checks = [{{ spectra = ["mine/gas.txt"], regions = [[{low}, {high}]] }}]
"""


def fit(folder, gas, grid, values, step):
    x = grid.wavenumber_per_cm
    np.savetxt(folder / "gas.txt", np.column_stack([x, values]))
    recipes = folder / "recipes.toml"
    recipes.write_text(RECIPES.format(gas=gas, step=step, low=x[0] + 35, high=x[-1] - 35))
    return main(["--data", str(folder), "--entries", str(folder), "--recipes", str(recipes)])


def test_a_new_gas_gets_an_entry_that_gives_its_spectrum(tmp_path):
    grid = Grid(900.0, 0.1, 2000)
    x = grid.wavenumber_per_cm
    values = 3e-17 * exponnorm.pdf(x, 1.5, 1005, 3) + 1e-17 * exponnorm.pdf(-x, 2, -990, 1)
    assert fit(tmp_path, "C4F6", grid, values, '{ contours = "mine/gas.txt" }') == 0
    entry = ReferenceFile.read(tmp_path / "C4F6.json")
    absorber = load_absorber("C4F6", [entry])
    assert absorber.modelled
    assert np.abs(absorber.cross_section(grid, 320, 101.325) - values).max() < 0.02 * values.max()
    (check,) = json.loads(entry.data)["checks"]
    assert abs(check["error"]) < 0.01
    assert not check["independent"]


def test_spoilt_constants_are_found_again(tmp_path, capsys):
    grid = Grid(2000.0, 0.03, 9000)
    values = builtin_absorber("CO").cross_section(grid, 320, 101.325)
    true = json.loads(builtin_reference("CO").data)
    spoilt = json.loads(builtin_reference("CO").data)
    spoilt["states"]["1"]["energy"] += 0.1
    spoilt["bands"][0]["area"] *= 0.8
    (tmp_path / "CO.json").write_text(json.dumps(spoilt))
    step = '{{ refine = {}, spectra = ["mine/gas.txt"], region = [2020, 2250] }}'
    assert fit(tmp_path, "CO", grid, values, step.format(["states/9/*"])) == 1
    assert "no constant that matches 'states/9/*'" in capsys.readouterr().err
    assert fit(tmp_path, "CO", grid, values, step.format(["states/1/energy", "*/1-0/area"])) == 0
    found = json.loads((tmp_path / "CO.json").read_text())
    assert found["states"]["1"]["energy"] == pytest.approx(true["states"]["1"]["energy"], abs=2e-3)
    assert found["bands"][0]["area"] / true["bands"][0]["area"] == pytest.approx(1, abs=0.005)


def test_every_entry_has_a_recipe_and_an_uncertainty_that_covers_its_errors():
    assert set(read_recipes().gases) == set(BUILTIN_GASES)
    for gas in BUILTIN_GASES:
        checks = builtin_model(gas).checks
        assert checks, gas
        for check in checks:
            # A check a degree or two short of 191 °C counts as at it.
            temperature_k = HOT_K if check.temperature_k > 460 else check.temperature_k
            assert abs(check.error) <= uncertainty_at(builtin_absorber(gas), temperature_k), gas


@pytest.mark.parametrize(("revision", "uncertainty"), [(1, 0.05), (2, math.hypot(0.05, 0.25))])
def test_only_the_second_revision_widens_a_hot_reading(revision, uncertainty):
    text = f"""
    name = "hot"
    cell = {{ path_m = 1.0, temperature_k = {HOT_K}, pressure_kpa = 101.325 }}
    analysis = {{ regions = [[1200, 1350]], noise_rms = 1e-4, revision = {revision} }}
    gas = [{{ name = "CF4" }}]
    """
    method = parse_method(text.encode(), "hot", lambda gas, _: [builtin_reference(gas)])
    shape = LineShape(1.0, "norton-beer-medium")
    sample = degrade(builtin_absorber("CF4"), shape, 5, 1.0, HOT_K, 101.325, (1150, 1400))
    reading = Analyzer(method).analyze(sample, None).gases["CF4"]
    assert reading.reference_sigma_ppm / reading.ppm == pytest.approx(uncertainty)


def test_a_tetrahedral_band_with_coriolis_forces_alone_has_herzbergs_lines():
    b, zeta = 5.0, 0.4
    band = TetrahedralBand(
        name="", area=1e-18, basis="fitted", lower="0", max_j=6, energy=1000, terms=(2 * b * zeta,)
    )
    lines = tetrahedral_lines(band, Rotor(B=b))
    # The summed nuclear spin weights of methane's J = 0 to 6.
    for j, weight in enumerate([5, 3, 5, 11, 13, 11, 21]):
        position = 1000 - 2 * b * zeta + 2 * b * (1 - zeta) * (j + 1)
        is_r_line = np.isclose(lines.wavenumber_per_cm, position)
        assert lines.strength[is_r_line].sum() == pytest.approx(weight * (2 * j + 3))
