"""Shao et al., Quantitative Vapor-Phase Infrared Spectrometry of Ammonia.

As there: a resolution of 1 cm-1, a path of 3 m, and 750-1250 cm-1.
"""

from functools import cache

import pytest

from tests.analysis.bench import Bench, noisy
from tests.papers.support import cls

EPA = Bench(path_m=3.0, temperature_k=298.15)


@cache
def scan(ppm):
    return noisy(EPA.scan(NH3=ppm), 1e-7, seed=int(ppm))


def read(ppm, **keys):
    """The reading as a share of the truth, and its flags."""
    method = cls(EPA, {"NH3": {}}, [[750, 1250]], max_absorbance=3, **keys)
    result = method.analyze(scan(ppm), scan(0))
    return result.gases["NH3"].ppm / ppm, result.flags


def test_protocol_a_reads_a_quarter_low_at_1500_ppm_m():
    """Table I has 1177 by A for 1565 by B, or 0.75, with equal weights."""
    share, flags = read(500, calibration="protocol-a", estimator="appendix-d", weights="equal")
    print(f"Protocol A at 1500 ppm m: {share:.3f} of the truth")
    assert share == pytest.approx(0.75, abs=0.08)
    assert "biased" in flags


@pytest.mark.parametrize("calibration", ["protocol-b", "auto"])
@pytest.mark.parametrize("ppm", [1, 10, 30, 100, 500])
def test_protocol_b_stays_within_1_percent(ppm, calibration):
    share, flags = read(ppm, calibration=calibration)
    print(f"{calibration} at {3 * ppm} ppm m: {share:.4f}")
    assert share == pytest.approx(1, abs=0.01)
    assert not flags


def test_the_protocols_agree_on_weak_lines():
    """As for the paper's spectrum 3, at 28 ppm m."""
    assert read(28 / 3, calibration="protocol-a")[0] == pytest.approx(1, abs=0.015)
    assert read(1, calibration="protocol-a") == (pytest.approx(1, abs=0.003), ())


def test_protocol_a_is_flagged_even_where_its_residual_passes():
    share, flags = read(30, calibration="protocol-a", model_tolerance=0.1)
    assert share < 0.99
    assert flags == ("biased",)
