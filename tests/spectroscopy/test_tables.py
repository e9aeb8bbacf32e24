from functools import partial

import numpy as np
import pytest

from fabtir.errors import InputError
from fabtir.library import builtin_absorber
from fabtir.spectroscopy.absorption.lines import column_per_cm2
from fabtir.spectroscopy.data import Grid
from fabtir.spectroscopy.instrument.regions import lay_out
from fabtir.spectroscopy.model import cache
from fabtir.spectroscopy.model.depths import BandDepths
from fabtir.spectroscopy.model.tables import TableCache
from fabtir.spectroscopy.signal.sweeps import PartialFft

(BAND,) = lay_out(Grid(0.0, 0.48, 9000), ((1350.0, 1450.0),), 1.0).bands


class Counting:
    """An absorber that counts the cross-sections that are asked of it."""

    def __init__(self, gas):
        self.absorber = builtin_absorber(gas)
        self.calls = 0

    def __getattr__(self, name):
        if name == "cross_section":
            self.calls += 1
        return getattr(self.absorber, name)


@pytest.mark.parametrize(
    ("kelvin", "kpa", "ppm"), [(300, 100, 500), (310, 110, 2e4), (291, 91, 4.5e4), (420, 60, 1e6)]
)
def test_the_expansion_follows_the_exact_cross_section(kelvin, kpa, ppm):
    water = builtin_absorber("H2O")
    level = 5
    depths = BandDepths(TableCache([water], 300, 100), BAND, 2.0, kelvin, kpa)
    exact = water.cross_section(BAND.fine_grid(level), kelvin, kpa, ppm * 1e-6) * BAND.taper(level)
    exact *= column_per_cm2(2.0 * ppm, kelvin, kpa)
    np.testing.assert_allclose(depths.depth(level, np.array([ppm])), exact, atol=3e-3 * exact.max())


def test_a_wandering_cell_rebuilds_nothing():
    water = Counting("H2O")
    generator = np.random.default_rng(0)
    tables = TableCache([water], 300, 100)
    BandDepths(tables, BAND, 10, 300.1, 100).depth(4, np.array([1e4]))
    calls = water.calls
    for kelvin, kpa, ppm in generator.uniform([292, 92, 5e3], [308, 108, 1.5e4], (30, 3)):
        BandDepths(tables, BAND, 10, kelvin, kpa).depth(4, np.array([ppm]))
    assert water.calls == calls > 0


def test_the_cache_drops_what_was_used_longest_ago(monkeypatch):
    monkeypatch.setattr(cache, "_TABLES", cache._Store(2000))
    store = cache.ArrayCache()
    built = []

    def build(key):
        built.append(key)
        return np.zeros(100)  # 800 bytes, so the store holds two

    for key in "abacab":
        store.get(key, partial(build, key))
    assert built == ["a", "b", "c", "b"]


def test_a_grid_too_fine_to_hold_is_refused():
    (wide,) = lay_out(Grid(0.0, 15.0, 400), ((700.0, 2000.0),), 0.03).bands
    with pytest.raises(InputError, match="kPa need"):
        BandDepths(TableCache([builtin_absorber("H2O")], 300, 0.02), wide, 1, 300, 0.02)


def test_the_partial_fft_equals_the_whole_one():
    signal = np.random.default_rng(0).normal(size=256).astype(np.float32)
    bins = np.arange(129)
    np.testing.assert_allclose(PartialFft(256, bins)(signal.copy()), np.fft.rfft(signal), atol=1e-4)


@pytest.mark.parametrize("level", range(8))
@pytest.mark.parametrize("rows", [(), (3,)])
def test_a_bands_coefficients_equal_those_of_the_whole_fft(level, rows):
    fine = np.random.default_rng(0).normal(size=(*rows, BAND.padded.size << level))
    whole = np.fft.rfft(fine, norm="forward")[..., : BAND.opd_cm.size]
    found = BAND.analyse(fine.astype(np.float32))
    np.testing.assert_allclose(found, whole, atol=1e-6 * np.abs(whole).max())


@pytest.mark.parametrize("level", [3, 4, 5])
@pytest.mark.parametrize("rows", [(), (2,)])
def test_refining_gives_a_waves_own_values(level, rows):
    def wave(on_level):
        turns = np.arange(BAND.padded.size << on_level) / (BAND.padded.size << on_level)
        values = 0.5 + np.cos(2 * np.pi * (2 * BAND.padded.size - 1) * turns + 1)
        return np.broadcast_to(values, (*rows, turns.size)).astype(np.float32)

    np.testing.assert_allclose(BAND.refine(wave(2), level), wave(level), atol=1e-5)
