"""From a clear cell to a black one, a reading is right or is flagged."""

import math
from functools import cache

import numpy as np
import pytest

from tests.analysis.bench import Bench, noisy
from tests.papers.support import analyzer

LONG = Bench(path_m=10.0, points=2**17)
SHORT = LONG.but(path_m=0.1)
WIDE = [[850, 1420]]
LEVELS_PPM = (0, 0.3, 3, 10, 30, 45, 60, 80, 100, 300, 1000, 3000, 20_000, 50_000, 300_000)
# The cell, the method's regions, and those of CF4.
SETUPS = {
    "window": (LONG, WIDE, [[1270, 1290]]),
    "narrow-window": (SHORT, WIDE, [[1278, 1286]]),
    "only-region": (LONG, [[1270, 1290]], []),
    "one-of-two-regions": (LONG, [[900, 1000], [1270, 1290]], []),
}
ENGINES = pytest.mark.parametrize("engine", ["forward", "cls"])


@cache
def method(setup, engine):
    bench, regions, own = SETUPS[setup]
    return analyzer(bench, {"CF4": {"regions": own}}, regions, engine=engine)


@cache
def scan(bench, ppm):
    return noisy(bench.scan(CF4=ppm), 1e-6, round(10 * ppm))


def assert_right_or_flagged(result, ppm):
    gas = result.gases["CF4"]
    sigma_ppm = math.hypot(gas.sigma_ppm, gas.model_sigma_ppm, 0.01 * gas.ppm)
    is_right = abs(gas.ppm - ppm) <= 4 * sigma_ppm
    assert is_right or gas.flags or result.scan_flags, (ppm, gas)
    # A reading that is merely suspect would leave a failed scrubber in the totals as clean air.
    if ppm >= 30 and gas.ppm < ppm / 2 and "no_convergence" not in result.scan_flags:
        assert gas.flags, (ppm, gas)
        assert is_right, (ppm, gas)


@ENGINES
@pytest.mark.parametrize("setup", SETUPS)
def test_a_sweep_from_clear_to_black(setup, engine):
    bench = SETUPS[setup][0]
    chosen = method(setup, engine)
    background = chosen.prepare_background(noisy(bench.scan(), 3e-7, 1))
    for ppm in LEVELS_PPM:
        result = chosen.analyze(scan(bench, ppm), background)
        assert_right_or_flagged(result, ppm)
        if ppm * bench.path_m <= 3:
            assert result.flags == ()


@ENGINES
@pytest.mark.parametrize("setup", SETUPS)
def test_a_sweep_of_ratioed_spectra(setup, engine):
    chosen = method(setup, engine)
    for seed, ppm in enumerate(np.geomspace(1, 1e6, 25).tolist()):
        spectrum = chosen.synthesize({"CF4": ppm}, noise_rms=1e-3, seed=seed)
        assert_right_or_flagged(chosen.analyze(spectrum), ppm)


def test_a_black_window_gives_way_to_the_fit_of_all_regions():
    chosen = method("window", "forward")
    gas = chosen.analyze(chosen.synthesize({"CF4": 3000}, noise_rms=1e-3)).gases["CF4"]
    assert gas.ppm == pytest.approx(3000, rel=0.02)


@ENGINES
def test_dirty_optics_are_low_light_and_not_saturation(engine):
    dim = noisy(LONG.but(gain=0.1).scan(CF4=0.3), 1e-6)
    result = method("window", engine).analyze(dim, LONG.scan())
    assert result.flags == ("low_light",)
    assert result.gases["CF4"].ppm == pytest.approx(0.3, rel=0.03)
