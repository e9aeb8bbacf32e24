"""Independent interferograms give the same readings and flags from their compact form."""

import numpy as np
import pytest

from fabtir.analysis import Analyzer
from fabtir.methods import load_method
from fabtir.spectroscopy.data import Interferogram
from tests.compact.test_form import through


@pytest.mark.parametrize("case", ["cases/exhaust", "cases/stack", "rough/stack-spike"])
def test_readings_move_by_a_third_of_their_noise(data, case):
    folder = data / case
    analyzer = Analyzer(load_method(folder / "method.toml"))
    background = analyzer.prepare_background(Interferogram(np.load(folder / "background.npy")))
    shifts = []
    for samples in np.load(folder / "samples.npy")[:6]:
        back, size = through(Interferogram(samples))
        full = analyzer.analyze(Interferogram(samples), background)
        compact = analyzer.analyze(back, background)
        assert size < 22_000
        assert compact.flags == full.flags
        for gas, value in full.gases.items():
            noise_ppm = value.detection_limit_ppm / 3
            shifts.append((compact.gases[gas].ppm - value.ppm) / noise_ppm)
            assert compact.gases[gas].sigma_ppm == pytest.approx(value.sigma_ppm, rel=0.07)
    assert np.sqrt(np.mean(np.square(shifts))) < 0.45
