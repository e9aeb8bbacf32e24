import numpy as np
import pytest

from fabtir.errors import InputError
from fabtir.spectroscopy.data import Interferogram, Optics
from fabtir.spectroscopy.signal import transform

SPACING_CM = 1 / 8000
SIZE = 8192
WAVENUMBER = np.fft.rfftfreq(SIZE, SPACING_CM)
SOURCE = np.exp(-(((WAVENUMBER - 2000) / 900) ** 4))
ABSORBANCE = 0.8 * np.exp(-(((WAVENUMBER - 1800) / 30) ** 2))
LIT = (WAVENUMBER > 1300) & (WAVENUMBER < 2700)


def record(spectrum, before=2000, after=2000, burst=0.4):
    phase = 0.3 + ((WAVENUMBER - 2000) / 2000) ** 2 - 2 * np.pi * WAVENUMBER * SPACING_CM * burst
    samples = np.fft.irfft(spectrum * np.exp(1j * phase))
    return np.r_[samples[-before:], samples[:after]] + 5.0


def scan(samples, **optics):
    defaults = {"apodization": "boxcar", "zero_fill": 4}
    return Interferogram(samples, Optics(SPACING_CM, **(defaults | optics)))


def beam(samples, **optics):
    return transform.single_beam(scan(samples, **optics)).values


@pytest.mark.parametrize(
    ("before", "after", "phase"),
    [(2000, 2000, "mertz"), (2000, 2000, "power"), (500, 2000, "mertz"), (2000, 500, "mertz")],
)
def test_absorbance_is_recovered_under_chirp_and_a_dc_level(before, after, phase):
    sample = scan(record(SOURCE * 10**-ABSORBANCE, before, after), phase=phase)
    background = scan(record(SOURCE, before, after), phase=phase)
    found = transform.absorbance(sample, background)
    np.testing.assert_allclose(found.wavenumber_per_cm, WAVENUMBER)
    np.testing.assert_allclose(found.values[LIT], ABSORBANCE[LIT], atol=2e-3)


def test_single_and_double_sided_scans_give_the_same_scale():
    single = beam(record(SOURCE, before=400))
    double = beam(record(SOURCE, before=2000))
    np.testing.assert_allclose(single[LIT], SOURCE[LIT], rtol=3e-3)
    np.testing.assert_allclose(double[LIT], SOURCE[LIT], rtol=1e-3)


def test_two_sweeps_are_transformed_apart_and_averaged():
    both = np.r_[record(SOURCE, 500), record(3 * SOURCE, 500, burst=-0.2)[::-1]]
    np.testing.assert_allclose(beam(both, sweeps=2)[LIT], 2 * SOURCE[LIT], rtol=3e-3)


def test_correcting_non_linearity_empties_the_spectrum_below_the_cut_off():
    true = record(SOURCE) - 5.0
    curvature = 0.2
    recorded = (np.sqrt(1 + 4 * curvature * true) - 1) / (2 * curvature)
    dark = (WAVENUMBER > 50) & (WAVENUMBER < 300)
    assert np.abs(beam(recorded)[dark]).max() > 0.03
    assert np.abs(beam(recorded, nonlinearity=(1.0, curvature))[dark]).max() < 1e-4


def test_zero_filling_only_interpolates():
    samples = record(SOURCE * 10**-ABSORBANCE)
    beams = {factor: beam(samples, zero_fill=factor) for factor in (1, 2, 8)}
    np.testing.assert_allclose(beams[8][::4], beams[2], atol=2e-4)
    np.testing.assert_allclose(beams[2][::2], beams[1], atol=2e-4)


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (np.array([]), "is empty"),
        (np.full(4000, 2.5), "every sample is 2.5"),
        (np.random.default_rng(0).normal(size=4000), "no centre burst"),
        (
            np.where(np.arange(4000) == 17, np.nan, record(SOURCE)),
            "NaN or infinite samples, the first at index 17",
        ),
        (np.where(np.arange(4000) == 3, np.inf, record(SOURCE)), "NaN or infinite"),
        (record(SOURCE)[1998:], "on each side"),
        (record(SOURCE)[:10], "has 10 samples"),
        (record(SOURCE) * 1e30, "rescale"),
        (np.ones((2, 4000)), "one row"),
    ],
)
def test_a_bad_interferogram_is_refused_with_its_cause(samples, cause):
    with pytest.raises(InputError, match=cause):
        transform.single_beam(scan(samples))


def test_the_power_spectrum_of_a_single_sided_scan_is_refused():
    with pytest.raises(InputError, match="double-sided"):
        transform.single_beam(scan(record(SOURCE, 500), phase="power"))
