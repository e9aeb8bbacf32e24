import numpy as np
import pytest

from fabtir.spectroscopy.absorption.measured import MeasuredAbsorber
from fabtir.spectroscopy.data import CrossSection, Grid
from tests.library.samples import axis, bands

GRID = Grid(930.013, 0.017, 2000)


def flat(value, temperature_k=296.0, low=880.0, high=1020.0, **more):
    x = axis(0.25, low, high)
    return CrossSection(x, np.full(x.size, value * 1e-18), temperature_k, **more)


def at(absorber, wavenumber=950.0, temperature_k=296.0, pressure_kpa=101.3):
    return absorber.cross_section(Grid(wavenumber, 0.1, 2), temperature_k, pressure_kpa)[0] * 1e18


def test_narrow_peaks_survive_interpolation():
    x = axis(0.2)
    truth = bands(GRID.wavenumber_per_cm - 0.1)
    found = MeasuredAbsorber([CrossSection(x, bands(x - 0.1), 296)]).cross_section(GRID, 296, 101.3)
    assert np.abs(found - truth).max() < 2e-4 * truth.max()
    straight_lines = np.interp(GRID.wavenumber_per_cm, x, bands(x - 0.1))
    assert np.abs(straight_lines - truth).max() > 0.04 * truth.max()


@pytest.mark.parametrize("start", [880.0, 880.5, 881.1])
def test_a_coarse_grid_keeps_the_area_wherever_its_points_fall(start):
    x = axis()
    absorber = MeasuredAbsorber([CrossSection(x, bands(x), 296)])
    found = absorber.cross_section(Grid(start, 2.0, 69), 296, 101.3)
    assert found.sum() * 2.0 * 1e16 == pytest.approx(1.8, rel=1e-3)


def test_negative_noise_is_kept_and_nothing_is_made_up_beyond_the_data():
    absorber = MeasuredAbsorber([flat(-0.01)])
    found = [at(absorber, wavenumber) for wavenumber in (950, 880, 879.8)]
    assert found == pytest.approx([-0.01, -0.01, 0], abs=1e-6)


def test_temperatures_are_interpolated_in_their_reciprocal_and_never_extrapolated():
    absorber = MeasuredAbsorber([flat(3, 400), flat(1, 200), flat(2, 300)])
    found = [at(absorber, temperature_k=t) for t in (150, 240, 300, 500)]
    assert found == pytest.approx([1, 1.5, 2, 3], rel=1e-4)
    assert absorber.temperature_range_k == (190, 410)


def test_files_may_cover_different_ranges_and_overlaps_do_not_add():
    absorber = MeasuredAbsorber([flat(1, high=960), flat(3, low=940), flat(5, low=1400, high=1450)])
    assert absorber.ranges_per_cm == ((880, 1020), (1400, 1450))
    found = [at(absorber, wavenumber) for wavenumber in (900, 950, 1000, 1200, 1420)]
    assert found == pytest.approx([1, 2, 3, 0, 5], rel=1e-4)


def test_valid_temperatures_are_those_of_every_band():
    absorber = MeasuredAbsorber([flat(1, 280), flat(1, 320), flat(1, 280, 1400, 1450)])
    assert absorber.temperature_range_k == (270, 290)


def test_the_nearest_pressure_is_used():
    absorber = MeasuredAbsorber([flat(1, pressure_kpa=10.0), flat(2, pressure_kpa=100.0)])
    assert at(absorber, pressure_kpa=20) == pytest.approx(1, rel=1e-4)
    assert at(absorber, pressure_kpa=90) == pytest.approx(2, rel=1e-4)


def test_the_strongest_linear_level_is_used():
    levels = [
        flat(1.1, column_per_cm2=1e16),
        flat(1.0, column_per_cm2=1e18),
        flat(0.7, column_per_cm2=1e19),
    ]
    assert at(MeasuredAbsorber(levels)) == pytest.approx(1.0, rel=1e-4)


def test_a_known_apodization_is_undone():
    """In the spectrum, Happ-Genzel averages three copies half a resolution element apart."""
    x = axis()
    recorded = 0.54 * bands(x) + 0.23 * (bands(x, shift=0.125) + bands(x, shift=-0.125))
    section = CrossSection(x, recorded, 296, resolution_per_cm=0.25, apodization="happ-genzel")
    found = MeasuredAbsorber([section]).cross_section(GRID, 296, 101.3)
    truth = bands(GRID.wavenumber_per_cm)
    assert np.abs(found - truth).max() < 1e-4 * truth.max()
