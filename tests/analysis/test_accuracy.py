"""The forward engine against brute-force interferograms, with the faults of real instruments."""

import numpy as np
import pytest

from fabtir.spectroscopy.data import Cell, Interferogram, Optics, Spectrum
from fabtir.spectroscopy.signal import transform
from tests.analysis.bench import Bench, noisy, ppm_of

SHORT = Bench()
LONG = Bench(path_m=10)
EXHAUST = {"CF4": 300, "C2F6": 200, "SF6": 50, "H2O": 8000}
STACK = {"CF4": 0.1, "SF6": 0.1, "H2O": 10000}


def measure(bench, mixture, sample_bench=None, purge=None, cell=None, **settings):
    sample = noisy((sample_bench or bench).scan(purge, **mixture), 1e-6)
    return bench.analyzer(list(mixture), **settings).analyze(sample, bench.scan(purge), cell)


@pytest.mark.parametrize(
    ("bench", "mixture"),
    [
        pytest.param(SHORT, EXHAUST, id="single-sided"),
        pytest.param(SHORT.but(short_side=3950), EXHAUST, id="double-sided"),
        pytest.param(SHORT.but(chirp=10, apodization="boxcar"), EXHAUST, id="strong chirp"),
        pytest.param(SHORT.but(spacing_cm=4 / 15797.3), EXHAUST, id="another laser"),
        pytest.param(SHORT, {"CF4": 2e4, "C2F6": 5e4, "SF6": 1e4, "NF3": 100}, id="black bands"),
        pytest.param(
            SHORT.but(max_opd_cm=0.125, short_side=493),
            {"CF4": 3e4, "SF6": 5e3, "NF3": 100},
            id="8 cm-1",
        ),
        pytest.param(LONG, STACK, id="under water"),
        pytest.param(
            SHORT.but(pressure_kpa=20, path_m=5, points=2**21), {"H2O": 8000}, id="low pressure"
        ),
    ],
)
def test_concentrations_are_recovered(bench, mixture):
    result = measure(bench, mixture)
    assert ppm_of(result) == pytest.approx(mixture, rel=2e-3)
    assert result.flags == ()
    assert abs(result.diagnostics["stretch_ppm"]) < 3


@pytest.mark.parametrize(
    "change",
    [{"burst": 7.8, "phase": 0.5, "chirp": 1.7, "gain": 0.8}, {"burst": -25.5, "phase": 3.3}],
)
def test_phase_and_burst_may_move_after_the_background(change):
    result = measure(SHORT, EXHAUST, SHORT.but(**change))
    assert ppm_of(result) == pytest.approx(EXHAUST, rel=1e-3)
    assert result.flags == ()


@pytest.mark.parametrize("stretch_ppm", [30, -1200])
def test_the_stretch_is_found_even_when_lines_are_moved_past_their_width(stretch_ppm):
    result = measure(LONG, STACK, LONG.but(stretch_ppm=stretch_ppm))
    assert result.diagnostics["stretch_ppm"] == pytest.approx(stretch_ppm, abs=1)
    assert ppm_of(result) == pytest.approx(STACK, rel=3e-3)


@pytest.mark.parametrize("purge_ppm_m", [3000, 10000, 20000])
def test_water_in_the_purge_does_not_darken_water_in_the_cell(purge_ppm_m):
    result = measure(LONG, {"H2O": 100}, purge={"H2O": purge_ppm_m})
    assert result.gases["H2O"].ppm == pytest.approx(100, rel=5e-3)
    assert result.flags == ("purge_gas",), "it is right only because this purge is steady"


@pytest.mark.parametrize(("temperature_k", "pressure_kpa"), [(464.0, 95.0), (297.1, 98.4)])
def test_the_scan_brings_its_own_cell(temperature_k, pressure_kpa):
    real = SHORT.but(temperature_k=temperature_k, pressure_kpa=pressure_kpa, path_m=0.2)
    result = measure(SHORT, EXHAUST, real, cell=Cell(0.2, temperature_k, pressure_kpa))
    assert ppm_of(result) == pytest.approx(EXHAUST, rel=1e-3)


@pytest.mark.parametrize("hf_ppm", [5e4, 5e5])
def test_hf_broadens_its_own_lines(hf_ppm):
    bench = SHORT.but(spacing_cm=1 / 15798, points=2**21, path_m=0.02)
    result = measure(bench, {"HF": hf_ppm}, regions=[(3700, 4200)])
    assert result.gases["HF"].ppm == pytest.approx(hf_ppm, rel=1e-3)


def test_a_method_needs_no_regions_and_may_have_several():
    for regions in ([], [(900, 1000), (1080, 1300), (1400, 1800)]):
        assert ppm_of(measure(SHORT, EXHAUST, regions=regions)) == pytest.approx(EXHAUST, rel=1e-3)


def test_a_stated_field_of_view_is_modelled_and_an_unstated_one_is_allowed_for_and_found():
    wide = LONG.but(field_of_view_mrad=35)
    stated = measure(wide, STACK, instrument={"field_of_view_mrad": 35})
    assert ppm_of(stated) == pytest.approx(STACK, rel=3e-3)

    analyzer = wide.analyzer(list(STACK))
    sample = noisy(wide.scan(**STACK), 1e-6)
    background = wide.scan()
    for gas, read in analyzer.analyze(sample, background).gases.items():
        assert read.ppm == pytest.approx(STACK[gas], abs=2 * read.model_sigma_ppm)
    fitted = analyzer.analyze(sample, background, fit_line_shape=True)
    assert fitted.diagnostics["field_of_view_mrad"] == pytest.approx(35, abs=0.5)
    assert 1.05 < fitted.diagnostics["resolution_per_cm"] < 1.2
    assert ppm_of(fitted) == pytest.approx(STACK, rel=3e-3)


def test_the_resolution_of_a_vendors_spectrum_is_fitted():
    spectrum = LONG.but(max_opd_cm=0.8).analyzer(["H2O"]).synthesize({"H2O": 3000}, noise_rms=1e-4)
    unlabelled = Spectrum(spectrum.wavenumber_per_cm, spectrum.values, "transmittance")
    fitted = LONG.analyzer(["H2O"]).analyze(unlabelled, fit_line_shape=True)
    assert fitted.diagnostics["resolution_per_cm"] == pytest.approx(1 / 0.8, rel=0.01)


def test_a_scan_can_be_its_own_background():
    analyzer = LONG.analyzer(["H2O"], [(1400, 1700)], background="self")
    result = analyzer.analyze(noisy(LONG.scan(H2O=20), 1e-6))
    assert result.gases["H2O"].ppm == pytest.approx(20, rel=2e-3)


def test_two_sweeps_halve_the_variance():
    def both(scan, seed):
        halves = [noisy(scan, 1e-5, seed).samples, noisy(scan, 1e-5, seed + 1).samples[::-1]]
        return Interferogram(np.concatenate(halves), Optics(sweeps=2))

    analyzer = SHORT.analyzer(["CF4"])
    sample = SHORT.scan(CF4=30)
    background = SHORT.scan()
    two = analyzer.analyze(both(sample, 0), both(background, 2)).gases["CF4"]
    one = analyzer.analyze(noisy(sample, 1e-5), noisy(background, 1e-5, 2)).gases["CF4"]
    assert two.ppm == pytest.approx(30, abs=4 * two.sigma_ppm)
    assert two.sigma_ppm / one.sigma_ppm == pytest.approx(0.5**0.5, rel=0.15)


@pytest.mark.parametrize("engine", ["forward", "cls"])
def test_spectra_give_what_their_interferograms_give(engine):
    # Weak, since CLS assumes Beer's law at the instrument's resolution.
    mixture = {"C2F6": 50, "SF6": 10}
    optics = Optics(SHORT.spacing_cm, 1.0, "happ-genzel")
    sample = Interferogram(SHORT.scan(**mixture).samples, optics)
    background = Interferogram(SHORT.scan().samples, optics)
    analyzer = SHORT.analyzer(list(mixture), engine=engine)
    for pair in (
        (sample, background),
        (transform.absorbance(sample, background), None),
        (transform.single_beam(sample), transform.single_beam(background)),
    ):
        assert ppm_of(analyzer.analyze(*pair)) == pytest.approx(mixture, rel=5e-3)


def test_a_result_does_not_depend_on_earlier_scans():
    generator = np.random.default_rng(0)
    scans = [noisy(SHORT.scan(CF4=30 * 10**i, H2O=3000 * (i + 1)), 1e-6, i) for i in range(4)]
    cells = [Cell(None, 295 + 7 * i, 101 - 4 * i) for i in range(4)]
    background = SHORT.scan()
    alone = [
        SHORT.analyzer(["CF4", "H2O"]).analyze(scan, background, cell).gases
        for scan, cell in zip(scans, cells, strict=True)
    ]
    shared = SHORT.analyzer(["CF4", "H2O"])
    prepared = shared.prepare_background(background)
    for i in generator.integers(4, size=12):
        assert shared.analyze(scans[i], prepared, cells[i]).gases == alone[i]
