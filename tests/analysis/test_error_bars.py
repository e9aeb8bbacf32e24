import numpy as np
import pytest

from tests.analysis.bench import Bench, noisy, ppm_of

MIXTURE = {"C2F6": 3.0, "SF6": 1.0, "NF3": 0.0, "CHF3": 5.0, "H2O": 2000.0}
# Beer's law fails here, and the bands shade one another and water's lines.
STRONG = {"C2F6": 1000.0, "SF6": 300.0, "NF3": 0.0, "CHF3": 2000.0, "H2O": 20000.0}


def deviations(results, truth):
    """Each reading's error in its own standard deviations: one result a row, one gas a column."""
    rows = []
    for result in results:
        gases = result.gases
        rows.append([(gases[gas].ppm - ppm) / gases[gas].sigma_ppm for gas, ppm in truth.items()])
    return np.array(rows)


@pytest.mark.parametrize("engine", ["forward", "cls"])
@pytest.mark.parametrize("mixture", [MIXTURE, STRONG], ids=["traces", "strong"])
@pytest.mark.parametrize(
    "bench",
    [
        Bench(max_opd_cm=0.5, short_side=150, apodization="blackman-harris"),
        Bench(max_opd_cm=0.15, short_side=593),
    ],
    ids=["single-sided", "double-sided, few points"],
)
def test_95_percent_intervals_cover_93_to_97_percent(engine, bench, mixture):
    """The background is as noisy as the sample, and new for every scan."""
    if mixture is STRONG and bench.short_side * bench.spacing_cm < 0.9 * bench.max_opd_cm:
        bench = bench.but(chirp=0.0)  # which otherwise shows above this noise: see the next test
    analyzer = bench.analyzer(list(mixture), engine=engine)
    sample = bench.scan(**mixture)
    background = bench.scan()
    results = [
        analyzer.analyze(noisy(sample, 2e-5, 2 * i), noisy(background, 2e-5, 2 * i + 1))
        for i in range(400)
    ]
    z = deviations(results, mixture)
    assert 0.93 <= np.mean(np.abs(z) < 1.96) <= 0.97
    np.testing.assert_allclose(z.std(axis=0), 1, atol=0.15)
    assert sum(bool(result.flags) for result in results) <= 4
    absent = [result.gases["NF3"] for result in results]
    assert 0.4 < np.mean([gas.ppm < 0 for gas in absent]) < 0.6, "readings are not clipped at zero"
    assert np.mean([gas.ppm > gas.detection_limit_ppm for gas in absent]) <= 0.01


def test_chirp_costs_a_single_sided_scan_under_a_thousandth():
    """The ramp is centred for one wavenumber only. This error is not in `sigma_ppm`."""
    bench = Bench(max_opd_cm=0.5, short_side=150, apodization="blackman-harris")
    result = bench.analyzer(list(STRONG)).analyze(bench.scan(**STRONG), bench.scan())
    assert ppm_of(result) == pytest.approx(STRONG, rel=1e-3, abs=0.3)


@pytest.mark.parametrize("engine", ["forward", "cls"])
def test_the_backgrounds_share_is_the_scatter_that_backgrounds_cause(engine):
    bench = Bench(max_opd_cm=0.5)
    analyzer = bench.analyzer(["SF6"], engine=engine)
    sample = noisy(bench.scan(SF6=1), 2e-5, 999)
    background = bench.scan()
    readings = [
        analyzer.analyze(sample, noisy(background, 1e-5, i)).gases["SF6"] for i in range(150)
    ]
    stated = np.mean([gas.background_sigma_ppm for gas in readings])
    assert np.std([gas.ppm for gas in readings]) == pytest.approx(stated, rel=0.2)
    assert stated < 0.6 * readings[0].sigma_ppm


def test_synthetic_scans_have_the_noise_asked_for():
    analyzer = Bench().analyzer(list(MIXTURE))
    noiseless = analyzer.analyze(analyzer.synthesize(MIXTURE))
    assert ppm_of(noiseless) == pytest.approx(MIXTURE, rel=1e-4, abs=1e-3)
    results = [
        analyzer.analyze(analyzer.synthesize(MIXTURE, noise_rms=1e-4, seed=i)) for i in range(100)
    ]
    noise_rms = np.mean([result.diagnostics["noise_rms"] for result in results])
    assert noise_rms == pytest.approx(1e-4, rel=0.05)
    assert deviations(results, MIXTURE).std() == pytest.approx(1, abs=0.1)


def test_reference_and_path_uncertainty_stand_beside_the_noise():
    bench = Bench()
    analyzer = bench.analyzer(["SF6"])
    gas = analyzer.analyze(noisy(bench.scan(SF6=50), 1e-6), bench.scan()).gases["SF6"]
    assert gas.sigma_ppm < 0.01
    assert gas.path_sigma_ppm == pytest.approx(0.02 * 50, rel=1e-3)
    of_reference = analyzer.method.absorbers["SF6"].relative_uncertainty
    assert gas.reference_sigma_ppm == pytest.approx(50 * of_reference, rel=1e-3)
