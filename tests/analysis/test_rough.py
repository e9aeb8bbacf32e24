"""Imperfect instruments on the bench, whose interferograms share no numerics with the analysis."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.fft

from fabtir.spectroscopy.data import Interferogram, Optics
from fabtir.spectroscopy.signal import linearity, spikes
from tests.analysis.bench import Bench, noisy, ppm_of

# With an empty band at each end of the spectrum, as a real instrument has.
BENCH = Bench(spacing_cm=2 / 15798, short_side=600, lit=(0.16, 0.5), points=2**18)
MIXTURE = {"CF4": 900, "C2F6": 400, "SF6": 300, "NF3": 100}
LEVEL = 0.25  # the bench's DC level
NOISE = 2e-6


@pytest.fixture(scope="module")
def analyzer():
    return BENCH.analyzer(list(MIXTURE))


@pytest.fixture(scope="module")
def sample():
    return noisy(BENCH.scan(**MIXTURE), NOISE)


@pytest.fixture(scope="module")
def background():
    return noisy(BENCH.scan(), NOISE / 4, seed=1)


def filtered(scan, transmittance):
    """`scan` through a smooth filter, which is a function of wavenumber."""
    size = 4 * scan.samples.size
    wavenumber = np.fft.rfftfreq(size, BENCH.spacing_cm)
    spectrum = scipy.fft.rfft(scan.samples - LEVEL, size) * transmittance(wavenumber)
    return Interferogram(scipy.fft.irfft(spectrum, size)[: scan.samples.size] + LEVEL, Optics())


def with_samples(scan, samples):
    return replace(scan, samples=samples)


def bent(scan, curvature):
    """What a detector reads whose true signal is y + curvature y²."""
    true = scan.samples - LEVEL
    return with_samples(scan, LEVEL + 2 * true / (1 + np.sqrt(1 + 4 * curvature * true)))


def whole_sigma(gas):
    parts = [gas.sigma_ppm, gas.model_sigma_ppm, gas.reference_sigma_ppm, gas.path_sigma_ppm]
    return float(np.linalg.norm(parts))


def test_a_clean_scan_reads_as_in_the_first_revision(analyzer, sample, background):
    first = BENCH.analyzer(list(MIXTURE), revision=1).analyze(sample, background)
    result = analyzer.analyze(sample, background)
    assert ppm_of(result) == pytest.approx(ppm_of(first), rel=2e-4)
    assert result.flags == ()
    assert not {"spikes", "nonlinearity"} & result.diagnostics.keys()


@pytest.mark.parametrize("place", [100, 750, 2000, 7000])
@pytest.mark.parametrize("sizes", [[0.02], [-3.0], [0.02, -0.01]])
def test_a_spike_is_taken_out(sample, place, sizes):
    samples = sample.samples.copy()
    samples[place : place + len(sizes)] += sizes
    mended, count = spikes.despike(samples)
    assert count == 1
    assert np.abs(mended - sample.samples).max() < 20 * NOISE


def test_a_scan_with_no_spike_is_left_alone(sample):
    echo = sample.samples + 0.01 * np.roll(sample.samples - LEVEL, 3000)
    for samples in (sample.samples, echo, np.minimum(sample.samples, 0.9 * sample.samples.max())):
        mended, count = spikes.despike(samples)
        assert count == 0
        assert mended is samples


def test_spikes_in_the_scan_and_in_its_background_move_no_reading(analyzer, sample, background):
    spiked = []
    for scan, places in ((sample, [900, 1500]), (background, [1100])):
        samples = scan.samples.copy()
        samples[places] += 0.02
        spiked.append(with_samples(scan, samples))
    result = analyzer.analyze(*spiked)
    assert ppm_of(result) == pytest.approx(MIXTURE, rel=3e-3)
    assert result.diagnostics["spikes"] == 2


@pytest.mark.parametrize("curvature", [-0.05, 0.01, 0.1])
def test_a_detectors_curvature_is_measured_and_undone(analyzer, sample, background, curvature):
    found = linearity.measure(bent(sample, curvature).samples, BENCH.spacing_cm)
    assert found.value == pytest.approx(curvature, abs=linearity.NEGLIGIBLE)
    result = analyzer.analyze(bent(sample, curvature), bent(background, curvature))
    assert ppm_of(result) == pytest.approx(MIXTURE, rel=3e-3)
    assert result.flags == ()


def test_real_light_at_low_wavenumbers_is_not_taken_for_curvature():
    far_infrared = BENCH.but(lit=(0.08, 0.5)).scan()
    assert not linearity.measure(noisy(far_infrared, NOISE).samples, BENCH.spacing_cm).is_evident


DEPOSITS = {
    "ice": lambda wavenumber: 10 ** (-0.02 * np.exp(-(((wavenumber - 820) / 130) ** 2))),
    "silica": lambda wavenumber: 10 ** (-0.01 * np.exp(-(((wavenumber - 1075) / 45) ** 2))),
    "fringes": lambda wavenumber: 1 + 0.003 * np.cos(2 * np.pi * wavenumber / 14),
}


@pytest.mark.parametrize("engine", ["forward", "cls"])
@pytest.mark.parametrize("deposit", DEPOSITS)
def test_a_bent_baseline_moves_no_reading(sample, background, deposit, engine):
    coated = filtered(sample, DEPOSITS[deposit])
    result = BENCH.analyzer(list(MIXTURE), engine=engine).analyze(coated, background)
    for gas, read in result.gases.items():
        if not read.flags:
            assert read.ppm == pytest.approx(
                MIXTURE[gas], abs=0.01 * MIXTURE[gas] + read.model_sigma_ppm
            )
    assert engine == "cls" or result.flags == ()


def test_the_first_revision_is_misled_by_silica(sample, background):
    first = BENCH.analyzer(list(MIXTURE), revision=1)
    result = first.analyze(filtered(sample, DEPOSITS["silica"]), background)
    assert result.gases["NF3"].ppm != pytest.approx(MIXTURE["NF3"], rel=0.02)


def test_gas_in_the_background_flags_that_gas_alone(analyzer, sample):
    result = analyzer.analyze(sample, noisy(BENCH.scan(CF4=200), NOISE))
    assert result.gases["CF4"].flags == ("background",)
    assert result.gases["SF6"].flags == ()
    assert result.scan_flags == ()
    assert result.diagnostics["background_CF4_ppm"] == pytest.approx(200, rel=0.03)


def test_gas_that_switches_during_a_scan_is_flagged(analyzer, background):
    high = BENCH.scan(**{gas: 1.8 * ppm for gas, ppm in MIXTURE.items()})
    low = BENCH.scan(**{gas: 0.2 * ppm for gas, ppm in MIXTURE.items()})
    coadded = noisy(with_samples(high, (high.samples + low.samples) / 2), NOISE)
    result = analyzer.analyze(coadded, background)
    assert result.gases["CF4"].ppm < 0.9 * MIXTURE["CF4"]
    assert "changing" in result.gases["CF4"].flags
    for gas, read in result.gases.items():
        assert read.flags or abs(read.ppm - MIXTURE[gas]) < 3 * whole_sigma(read)


def test_stray_light_widens_the_uncertainty_by_about_its_error(analyzer, sample, background):
    stray = with_samples(sample, 0.9 * sample.samples + 0.1 * background.samples)
    result = analyzer.analyze(stray, background)
    cf4 = result.gases["CF4"]
    assert "zero_offset" in cf4.flags
    assert cf4.model_sigma_ppm == pytest.approx(MIXTURE["CF4"] - cf4.ppm, rel=0.5)


def test_a_missing_gas_is_not_taken_for_noise(analyzer, sample, background):
    clean = analyzer.analyze(sample, background)
    result = analyzer.analyze(noisy(BENCH.scan(**MIXTURE, NH3=300), NOISE), background)
    assert "residual" in result.flags
    assert result.diagnostics["noise_rms"] < 1.6 * clean.diagnostics["noise_rms"]


@pytest.mark.parametrize(
    ("real", "key", "true"),
    [
        ({"temperature_k": 315.0}, "lines_temperature_k", 315.0),
        ({"pressure_kpa": 90.0}, "lines_pressure_kpa", 90.0),
    ],
)
def test_water_tells_a_wrong_temperature_or_pressure(real, key, true):
    long = BENCH.but(path_m=10)
    mixture = {"CF4": 0.3, "H2O": 10000}
    result = long.analyzer(list(mixture)).analyze(
        noisy(long.but(**real).scan(**mixture), NOISE), long.scan()
    )
    assert result.gases["CF4"].flags == ("cell_state",)
    assert result.diagnostics[key] == pytest.approx(true, rel=0.015)


def test_a_synthetic_scan_has_the_methods_zero_offset():
    glowing = BENCH.analyzer(["CF4"], instrument={"zero_offset": [[900, 0.1], [1400, 0.1]]})
    spectrum = glowing.synthesize({"CF4": 20_000})
    assert spectrum.values.min() == pytest.approx(0.1, abs=0.01)
    assert glowing.analyze(spectrum).gases["CF4"].ppm == pytest.approx(20_000, rel=1e-3)


@pytest.mark.parametrize("missing", ["C3F8", "c-C4F8", "C4F10"])
def test_the_baseline_hides_no_trace_of_a_missing_gas(analyzer, background, missing):
    result = analyzer.analyze(noisy(BENCH.scan(**{missing: 15}), NOISE), background)
    assert "residual" in result.flags
    for read in result.gases.values():
        assert read.flags or abs(read.ppm) < 3 * whole_sigma(read)


def test_light_that_fades_during_the_sweep_is_flagged(analyzer, sample, background):
    past_burst_cm = (
        np.maximum(np.arange(sample.samples.size) - BENCH.short_side, 0) * BENCH.spacing_cm
    )
    gain = 0.8 + 0.2 * np.exp(-past_burst_cm / 0.03)
    result = analyzer.analyze(
        with_samples(sample, LEVEL + (sample.samples - LEVEL) * gain), background
    )
    assert result.flags
    for gas, read in result.gases.items():
        assert read.flags or abs(read.ppm - MIXTURE[gas]) < 3 * whole_sigma(read)
