import subprocess
import sys

import numpy as np
import pytest
from scipy.special import voigt_profile

from fabtir.errors import InputError
from fabtir.formats.hitran import parse_lines
from fabtir.spectroscopy.absorption.lines import LineAbsorber, column_per_cm2
from fabtir.spectroscopy.absorption.voigt import Profiles, sum_profiles
from fabtir.spectroscopy.data import Grid
from tests.library.samples import hapi_cross_section, par_line, random_par


def one_line(centre, lorentz, sigma):
    return Profiles(*(np.array([value]) for value in (centre, 1.0, lorentz, sigma)))


@pytest.mark.parametrize(
    ("temperature_k", "pressure_kpa", "step"),
    [(296, 101.325, 0.005), (450, 200, 0.01), (250, 2, 0.001)],
)
def test_agrees_with_hapi(tmp_path, temperature_k, pressure_kpa, step):
    par = random_par(60, 2000, 2060)
    grid = Grid(2010, step, round(40 / step))
    expected = hapi_cross_section(
        tmp_path, par, grid.wavenumber_per_cm, temperature_k, pressure_kpa
    )
    found = LineAbsorber(parse_lines(par)).cross_section(grid, temperature_k, pressure_kpa)
    assert np.abs(found - expected).max() < 3e-4 * expected.max()


def test_self_broadening_agrees_with_hapi(tmp_path):
    par = par_line(2000, air=0.05, own=0.45).encode()
    grid = Grid(1990, 0.01, 2000)
    expected = hapi_cross_section(
        tmp_path, par, grid.wavenumber_per_cm, 296, 101.325, fraction=0.25
    )
    found = LineAbsorber(parse_lines(par)).cross_section(grid, 296, 101.325, fraction=0.25)
    assert found == pytest.approx(expected, rel=2e-3, abs=0)
    assert found.max() == pytest.approx(1e-20 / (np.pi * 0.15), rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("lorentz", "sigma", "step"), [(0.07, 0.002, 0.03), (0.003, 0.003, 0.001), (0.5, 0.002, 0.2)]
)
def test_far_wings_are_right_point_by_point_and_end_at_25(lorentz, sigma, step):
    grid = Grid(960.0, step, round(80 / step))
    x = grid.wavenumber_per_cm - 1000.0123
    found = sum_profiles(one_line(1000.0123, lorentz, sigma), grid)
    near = np.abs(x) < 20
    assert found[near] == pytest.approx(voigt_profile(x[near], sigma, lorentz), rel=3e-3)
    assert not found[np.abs(x) > 33].any()


@pytest.mark.parametrize("step", [0.05, 0.3, 2.0])
@pytest.mark.parametrize("between", [0.0, 0.37, 0.5])
def test_a_line_narrower_than_the_grid_keeps_its_area(step, between):
    line = one_line(1000 + between * step, 0.001, 0.001)
    found = sum_profiles(line, Grid(940, step, round(120 / step)))
    assert found.sum() * step == pytest.approx(1, abs=3e-3)
    assert found.min() > -1e-6 * found.max()


def test_a_line_outside_the_grid_adds_its_wing():
    grid = Grid(1010, 0.02, 100)
    expected = 0.1 / np.pi / (grid.wavenumber_per_cm - 1000) ** 2
    assert sum_profiles(one_line(1000, 0.1, 0.002), grid) == pytest.approx(expected, rel=2e-3)
    assert not sum_profiles(one_line(900, 0.1, 0.002), grid).any()


def test_ranges_include_the_wings_and_leave_out_gaps():
    par = par_line(2000) + par_line(2010) + par_line(4000)
    absorber = LineAbsorber(parse_lines(par.encode()))
    assert absorber.ranges_per_cm == ((1975, 2035), (3975, 4025))


def test_column_gives_loschmidts_number():
    assert column_per_cm2(1e6 * 0.01, 273.15, 101.325) == pytest.approx(2.686780e19)


@pytest.mark.parametrize("state", [(0, 100), (296, -1), (float("nan"), 100), (1e6, 100)])
def test_impossible_conditions_are_refused(state):
    absorber = LineAbsorber(parse_lines(par_line(2000).encode()))
    with pytest.raises(InputError):
        absorber.cross_section(Grid(1990, 0.1, 10), *state)


def test_partition_sums_print_no_banner():
    code = (
        "from fabtir.spectroscopy.absorption.isotopologues import partition_sum\n"
        "print(partition_sum(5, 1, 296.0))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert float(done.stdout) == pytest.approx(107.42, abs=0.01)
    assert not done.stderr
