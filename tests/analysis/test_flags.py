"""Each fault gets its own flag, and bad input an error that names the cause."""

from dataclasses import replace

import numpy as np
import pytest

from fabtir.analysis import Analyzer
from fabtir.errors import InputError
from fabtir.spectroscopy.data import Cell, Interferogram, Optics, Spectrum
from fabtir.spectroscopy.forward import solver
from tests.analysis.bench import Bench, method, noisy

BENCH = Bench()
BACKGROUND = noisy(BENCH.scan(), 3e-7, 9)
SAMPLE = noisy(BENCH.scan(CF4=30, SF6=10), 1e-6)
AXIS = np.arange(700, 1600, 0.25)


@pytest.fixture(scope="module", params=["forward", "cls"])
def analyzer(request):
    return BENCH.analyzer(["CF4", "SF6"], engine=request.param)


def test_a_gas_that_the_method_lacks_leaves_a_residual(analyzer):
    result = analyzer.analyze(noisy(BENCH.scan(CF4=30, SF6=10, CHF3=10), 1e-6), BACKGROUND)
    assert result.flags == ("residual",)
    assert result.residual_ratio > 5


def test_low_light(analyzer):
    result = analyzer.analyze(noisy(BENCH.but(gain=0.1).scan(CF4=30), 1e-6), BACKGROUND)
    assert result.flags == ("low_light",)
    assert result.diagnostics["light"] == pytest.approx(0.1, rel=0.01)


@pytest.mark.parametrize("share", [0.97, 0.8, 0.3])
def test_clipping_is_seen_without_knowing_the_converter(analyzer, share):
    top = 0.25 + share * (SAMPLE.samples.max() - 0.25)
    cut = Interferogram(np.minimum(SAMPLE.samples, top))
    assert "clipped" in analyzer.analyze(cut, BACKGROUND).flags
    assert "clipped" in analyzer.analyze(SAMPLE, cut).flags


def test_clipping_is_seen_at_the_converters_limit(analyzer):
    limit = float(SAMPLE.samples.max())
    at_limit = replace(SAMPLE, optics=Optics(full_scale=limit))
    just_under = replace(SAMPLE, optics=Optics(full_scale=1.01 * limit))
    assert analyzer.analyze(at_limit, BACKGROUND).flags == ("clipped",)
    assert analyzer.analyze(just_under, BACKGROUND).flags == ()


def test_a_non_linear_detector_shows_out_of_band_and_is_not_called_clipped(analyzer):
    signal = SAMPLE.samples - 0.25
    bent = analyzer.analyze(Interferogram(signal - 0.05 * signal**2 / signal.max()), BACKGROUND)
    linear = analyzer.analyze(SAMPLE, BACKGROUND)
    assert linear.diagnostics["out_of_band"] < 1e-3 < bent.diagnostics["out_of_band"] / 10
    assert "clipped" not in bent.flags


def test_a_reference_outside_its_conditions(analyzer):
    result = analyzer.analyze(SAMPLE, BACKGROUND, Cell(temperature_k=700))
    assert "reference_range" in result.flags
    assert "reference_range" in result.gases["CF4"].flags


def test_a_gas_whose_bands_are_all_black_is_saturated_and_the_others_are_not():
    scan = noisy(BENCH.scan(CF4=5, C2F6=9e5, SF6=10), 1e-5)
    analyzer = BENCH.analyzer(["CF4", "C2F6", "SF6"], [(900, 1000), (1200, 1292)])
    result = analyzer.analyze(scan, BACKGROUND)
    assert result.gases["C2F6"].flags == ("saturated",)
    assert result.gases["SF6"].flags == ()


@pytest.mark.parametrize("engine", ["forward", "cls"])
def test_a_saturated_gas_is_never_further_off_than_its_sigma_allows(engine):
    bench = BENCH.but(path_m=10, points=2**17)
    analyzer = bench.analyzer(["C2F6", "SF6"], [(930, 960), (1230, 1270)], engine=engine)
    background = bench.scan()
    for ppm in (1e3, 1e4, 1e5):
        sample = noisy(bench.scan(C2F6=ppm, SF6=ppm / 30), 2e-6)
        gas = analyzer.analyze(sample, background).gases["C2F6"]
        assert "saturated" in gas.flags
        assert abs(gas.ppm - ppm) < 3 * gas.sigma_ppm


def test_no_convergence(monkeypatch):
    monkeypatch.setattr(solver, "_MAX_STEPS", 1)
    scan = noisy(BENCH.scan(CF4=3e4, H2O=2e5), 1e-6)
    assert "no_convergence" in BENCH.analyzer(["CF4", "H2O"]).analyze(scan, BACKGROUND).flags


@pytest.mark.parametrize("path_m", [1, 20])
@pytest.mark.parametrize("engine", ["forward", "cls"])
def test_a_cell_far_too_long_gives_each_gas_the_right_number_or_its_own_flag(path_m, engine):
    bench = BENCH.but(path_m=path_m)
    mixture = {"CF4": 3e4, "C2F6": 1e5, "SF6": 5e4, "NF3": 1e4}
    analyzer = bench.analyzer(list(mixture), engine=engine)
    result = analyzer.analyze(noisy(bench.scan(**mixture), 1e-6), BACKGROUND)
    for name, gas in result.gases.items():
        is_right = gas.ppm == pytest.approx(mixture[name], rel=0.01)
        assert is_right or "saturated" in gas.flags, name


@pytest.mark.parametrize(
    ("sample", "background", "cell", "cause"),
    [
        (SAMPLE, None, None, "needs a background"),
        (
            Interferogram(SAMPLE.samples[:3000]),
            BACKGROUND,
            None,
            "does not fit its background: it has 3000 samples",
        ),
        (
            Interferogram(np.roll(SAMPLE.samples, 900)),
            BACKGROUND,
            None,
            "does not fit its background: it runs",
        ),
        (
            replace(SAMPLE, optics=Optics(1e-4)),
            BACKGROUND,
            None,
            "does not fit its background: its sample spacing",
        ),
        (BENCH.but(chirp=-150).scan(), BACKGROUND, None, "phases are unrelated"),
        (SAMPLE, Interferogram(np.zeros(4250)), None, "background is empty"),
        (Interferogram(SAMPLE.samples * np.nan), BACKGROUND, None, "NaN"),
        (SAMPLE, Spectrum(AXIS, AXIS, "single_beam"), None, "does not fit its background"),
        (SAMPLE, BACKGROUND, Cell(temperature_k=25), "temperature_k is 25; it must be between 150"),
        (SAMPLE, BACKGROUND, Cell(path_m=float("nan")), "path_m is nan"),
        (Spectrum(AXIS, AXIS, "single_beam"), None, None, "needs a single-beam background"),
        (
            Spectrum(AXIS, AXIS, "single_beam"),
            Spectrum(AXIS + 0.1, AXIS, "single_beam"),
            None,
            "does not fit",
        ),
        (Spectrum(AXIS, AXIS, "other"), None, None, "--quantity"),
        (Spectrum(AXIS, AXIS * 0 + 98, "transmittance"), None, None, "per cent"),
        (
            Spectrum(AXIS, np.where(AXIS == 1000, np.nan, 0)),
            None,
            None,
            "NaN or infinite values.* 1000 cm-1",
        ),
        (Spectrum(AXIS + 500, AXIS * 0), None, None, "region 850-1420 cm-1 is outside the scan"),
        (Spectrum(AXIS[:0], AXIS[:0]), None, None, "empty"),
    ],
)
def test_bad_input_names_its_cause(analyzer, sample, background, cell, cause):
    with pytest.raises(InputError, match=cause):
        analyzer.analyze(sample, background, cell)


def test_what_the_method_leaves_out_is_asked_for():
    bare = Analyzer(method(["CF4"]))
    with pytest.raises(InputError, match=r"set cell\.path_m"):
        bare.analyze(SAMPLE, BACKGROUND)
    with pytest.raises(InputError, match=r"set instrument\.sample_spacing_cm"):
        bare.analyze(SAMPLE, BACKGROUND, Cell(1, 300, 100))
    with pytest.raises(InputError, match=r"set instrument\.max_opd_cm"):
        bare.analyze(Spectrum(AXIS, AXIS * 0), None, Cell(1, 300, 100))


def test_a_background_belongs_to_its_method(analyzer):
    with pytest.raises(InputError, match="prepare it again"):
        BENCH.analyzer(["CF4"]).analyze(SAMPLE, analyzer.prepare_background(BACKGROUND))


@pytest.mark.parametrize("absorbance", [0.0, 6.0, 1e9, -1e9])
def test_a_flat_spectrum_gives_finite_numbers(analyzer, absorbance):
    result = analyzer.analyze(Spectrum(AXIS, np.full(AXIS.size, absorbance)))
    assert np.isfinite([[gas.ppm, gas.sigma_ppm] for gas in result.gases.values()]).all()
    assert ("low_light" in result.flags) == (absorbance > 1)


@pytest.mark.parametrize("wrong", ["sample.jdx", np.zeros(100), None, [SAMPLE]])
def test_what_is_no_scan_is_refused_with_the_way_to_get_one(analyzer, wrong):
    with pytest.raises(InputError, match=rf"scan is of type {type(wrong).__name__}.*fabtir\.read"):
        analyzer.analyze(wrong)
    with pytest.raises(InputError, match=r"background is of type .*fabtir\.read"):
        analyzer.prepare_background(wrong)
    if wrong is not None:
        with pytest.raises(InputError, match=r"background is of type .*fabtir\.read"):
            analyzer.analyze(SAMPLE, wrong)
