"""Appendix D of SEMATECH's protocol, worked out here from its equations alone."""

from typing import NamedTuple

import numpy as np
import pytest

from fabtir.errors import InputError
from fabtir.library import ReferenceFile
from tests.analysis.bench import Bench
from tests.papers.support import AXIS, analyzer, as_text, band, cls, spectrum


class Recorded(NamedTuple):
    """A reference's absorbance, and the state in which it was recorded."""

    absorbance: np.ndarray
    ppm: float
    path_m: float
    temperature_k: float
    pressure_kpa: float

    @property
    def file(self):
        return ReferenceFile(
            "r.txt",
            as_text(self.absorbance),
            unit="absorbance",
            concentration_ppm=self.ppm,
            path_m=self.path_m,
            temperature_k=self.temperature_k,
            pressure_kpa=self.pressure_kpa,
        )

    @property
    def reduced_absorptivity(self):
        """Eq. D-3."""
        return self.temperature_k / (self.path_m * self.pressure_kpa * self.ppm) * self.absorbance


SAMPLE = Bench(path_m=0.2, temperature_k=303.0, pressure_kpa=95.0)
RECORDED = {
    "CF4": Recorded(0.4 * band(980, 9), 200.0, 0.5, 298.0, 101.325),
    "SF6": Recorded(0.3 * band(1000, 14) + 0.1 * band(1040, 3), 50.0, 1.0, 296.0, 99.0),
}
FILES = {gas: [recorded.file] for gas, recorded in RECORDED.items()}
GAMMA = np.array([recorded.reduced_absorptivity for recorded in RECORDED.values()]).T
TO_PPM = SAMPLE.temperature_k / (SAMPLE.path_m * SAMPLE.pressure_kpa)  # D-4
INSIDE = (AXIS >= 930) & (AXIS <= 1070)


@pytest.mark.parametrize("weights", ["equal", "noise"])
def test_concentrations_and_uncertainties_are_those_of_equations_d3_to_d11(weights):
    noise = 1e-3 * np.random.default_rng(1).standard_normal(AXIS.size)
    absorbance = GAMMA @ [300, 150] / TO_PPM + 0.02 + 1e-5 * AXIS + noise
    # The letters are the protocol's.
    a = absorbance[INSIDE]
    d = np.column_stack([GAMMA, np.ones(AXIS.size), AXIS])[INSIDE]
    # A point's variance in absorbance: the sample's noise over its light, and the background's at
    # half that variance.
    variance = 10 ** (2 * a) + 0.5 if weights == "noise" else np.ones(a.size)
    n_inverse = np.diag(1 / variance)
    normal = np.linalg.inv(d.T @ n_inverse @ d)
    x = normal @ d.T @ n_inverse @ a  # D-8
    v = a - d @ x  # D-9
    moments = v @ n_inverse @ v / (len(a) - 2 - 3) * normal  # D-10

    keys = {"estimator": "appendix-d", "calibration": "levels", "weights": weights}
    method = cls(SAMPLE, {"CF4": {}, "SF6": {}}, [[930, 1070]], FILES, **keys)
    result = method.analyze(spectrum(absorbance))

    assert [gas.ppm for gas in result.gases.values()] == pytest.approx(TO_PPM * x[:2], rel=1e-7)
    assert [gas.sigma_ppm for gas in result.gases.values()] == pytest.approx(
        TO_PPM * moments.diagonal()[:2] ** 0.5
    )
    assert TO_PPM * x[:2] == pytest.approx([300, 150], rel=0.01)
    assert not result.flags


def test_it_works_on_interferograms_with_high_resolution_references():
    bench = Bench()
    gases = {"C2F6": {}, "NF3": {}}
    method = cls(bench, gases, [[850, 1300]], estimator="appendix-d", noise_rms=1e-4)
    result = method.analyze(bench.scan(C2F6=100, NF3=200), bench.scan())
    assert [gas.ppm for gas in result.gases.values()] == pytest.approx([100, 200], rel=0.005)
    assert not result.flags


@pytest.mark.parametrize(
    ("keys", "gas", "message"),
    [
        ({"estimator": "bands"}, {}, 'set analysis.engine = "cls"'),
        ({"engine": "cls", "weights": "equal"}, {}, "appendix-d"),
        ({"engine": "cls", "calibration": "training"}, {}, "needs a range_ppm"),
        ({"basis": "dry"}, {}, "named H2O"),
        ({}, {"regions": [[700, 900]]}, "outside analysis.regions"),
        ({}, {"regions": [[a, a + 10] for a in (900, 920, 940, 960)]}, "at most 3"),
    ],
)
def test_keys_that_cannot_work_together_are_refused(keys, gas, message):
    with pytest.raises(InputError, match=message):
        analyzer(SAMPLE, {"SF6": gas}, [[850, 1420]], **keys)
