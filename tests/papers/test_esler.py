"""Esler et al., Precision Trace Gas Analysis by FT-IR Spectroscopy.

The cell and the ranges are those of its Fig. 8.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from fabtir.analysis.design import Experiment, Noise
from tests.analysis.bench import Bench, noisy
from tests.papers.support import WIDE, analyzer, cls

ESLER = WIDE.but(path_m=9.8, temperature_k=305.0, pressure_kpa=98.66)
RANGES = {"CO2": [340, 380], "N2O": [0.3, 0.32], "CO": [0.05, 0.1]}
GASES = {gas: {"range_ppm": span} for gas, span in RANGES.items()}
AIR = {"CO2": 358, "N2O": 0.31, "CO": 0.09}
REGION = [[2020, 2306]]


@cache
def scan(**ppm):
    return noisy(ESLER.scan(**ppm), 2e-9, seed=len(ppm))


def shares(result, truth):
    return [result.gases[gas].ppm / ppm for gas, ppm in truth.items()]


def test_a_training_set_calibrates_within_its_ranges_and_is_flagged_outside_them():
    trained = cls(ESLER, GASES, REGION, calibration="training", max_absorbance=0.4)
    plain = cls(ESLER, GASES, REGION, calibration="protocol-a", max_absorbance=0.4)
    result = trained.analyze(scan(**AIR), scan())
    assert shares(result, AIR) == pytest.approx([1, 1, 1], abs=0.005)
    assert not result.flags
    assert plain.analyze(scan(**AIR), scan()).gases["CO2"].ppm < 0.95 * AIR["CO2"]
    assert "biased" in trained.analyze(scan(**AIR | {"CO2": 1000}), scan()).gases["CO2"].flags


def test_leaving_out_points_above_a_set_absorbance_removes_most_of_the_error():
    bench = Bench()
    sample = noisy(bench.scan(SF6=1000), 1e-6)
    background = bench.scan()

    def error(limit):
        keys = {"estimator": "appendix-d", "weights": "equal", "max_absorbance": limit}
        result = cls(bench, {"SF6": {}}, [[900, 1000]], **keys).analyze(sample, background)
        return abs(result.gases["SF6"].ppm / 1000 - 1)

    assert error(0.4) < error(6) / 2
    method = cls(bench, {"SF6": {}}, [[900, 1000]], max_absorbance=0.4)
    true = method.synthesize({"SF6": 1000}, noise_rms=1e-5)
    spoiled = replace(true, values=np.where(true.values < 10**-0.41, 0.1, true.values))
    unspoiled_ppm = method.analyze(true).gases["SF6"].ppm
    assert method.analyze(spoiled).gases["SF6"].ppm == pytest.approx(unspoiled_ppm, rel=1e-6)


@pytest.mark.parametrize("calibration", ["auto", "protocol-b"])
def test_a_fitted_wavenumber_shift_leaves_the_concentrations_as_they_were(calibration):
    fitted = cls(ESLER, GASES, REGION, axis_fit="shift", calibration=calibration)
    fixed = cls(ESLER, GASES, REGION, axis_fit="none", calibration=calibration)
    true = fitted.synthesize(AIR, noise_rms=1e-6)
    shifted = replace(true, wavenumber_per_cm=true.wavenumber_per_cm + 0.15)
    result = fitted.analyze(shifted)
    assert result.diagnostics["shift_per_cm"] == pytest.approx(0.15, abs=0.002)
    assert shares(result, AIR) == pytest.approx([1, 1, 1], abs=0.005)
    assert max(abs(share - 1) for share in shares(fixed.analyze(shifted), AIR)) > 0.02


def test_the_best_window_for_nitrous_oxide_takes_in_baseline_and_retreats_from_carbon_dioxide():
    """Fig. 7.

    The paper's upper edge, 2240 cm-1, shows here only once CO2 varies more than in clean air.
    """

    def window(most_co2):
        gases = GASES | {"CO2": {"range_ppm": [340, most_co2]}}
        method = analyzer(ESLER, gases, [[1990, 2290]], max_absorbance=0.4).method
        found = Experiment(method, Noise(rms=1e-5)).windows["N2O"]
        span = f"{found.low_per_cm:.0f}-{found.high_per_cm:.0f} cm-1"
        print(f"N2O: {span}, SEP {1e3 * found.sep_ppm:.2f} ppb")
        return found

    def sep(low, high):
        edges = clean.surface.edges_per_cm
        return clean.surface.sep_ppm[np.abs(edges - low).argmin(), np.abs(edges - high).argmin(), 0]

    clean = window(380)
    assert clean.low_per_cm < 2050
    assert sep(2000, 2240) < sep(2160, 2240)
    assert 2215 < window(1000).high_per_cm < 2270


@pytest.mark.parametrize("engine", ["forward", "cls"])
def test_dry_mole_fractions_do_not_depend_on_the_water(engine):
    method = analyzer(
        ESLER, {"N2O": {}, "CO": {}, "water": {}}, [[2020, 2240]], basis="dry", engine=engine
    )
    result = method.analyze(scan(N2O=0.31 * 0.97, CO=0.09 * 0.97, H2O=30_000), scan())
    assert result.basis == "dry"
    truth = {"N2O": 0.31, "CO": 0.09, "water": 30_000}
    assert shares(result, truth) == pytest.approx([1, 1, 1], abs=0.005)
    again = method.analyze(method.synthesize({"N2O": 0.31, "water": 30_000}))
    assert again.gases["N2O"].ppm == pytest.approx(0.31, rel=0.002)
