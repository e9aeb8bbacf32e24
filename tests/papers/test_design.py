import numpy as np
import pytest
import tomli_w

from fabtir.analysis.design import Experiment, Noise, best
from tests.analysis.bench import Bench, noisy
from tests.papers.support import analyzer, command, json_lines, settings

SANDIA = Bench(path_m=8.0, temperature_k=296.0, pressure_kpa=138.8, apodization="boxcar")
WATER = {"H2O": {"range_ppm": [0.03, 1]}}
REGION = [[3788, 3910]]
# The variances of Eq. 24 are of signal ratios; as absorbance, and with the cell's loss over 8 m:
INSB, TGS = np.sqrt([8.65e-11 / 0.7**8, 2.471e-8]) / np.log(10)
AXIOM = {"transmittance": 0.7, "section_m": 2.0}


def sandia(**noise):
    return Experiment(analyzer(SANDIA, WATER, REGION).method, Noise(**noise))


@pytest.fixture
def method(tmp_path):
    (tmp_path / "m.toml").write_text(tomli_w.dumps(settings(SANDIA, WATER, REGION)))
    return tmp_path / "m.toml"


def test_the_command_finds_the_optimum_of_sandias_equation_24(method, tmp_path):
    noise = ("--noise", INSB, "--fixed-noise", TGS)
    loss = ("--cell-transmittance", 0.7, "--cell-section", 2)
    plot = tmp_path / "design.svg"
    report = json_lines("design", method, *noise, *loss, "--plot", plot)[0]
    path_m, score = np.array([(trial["path_m"], trial["score"]) for trial in report["paths"]]).T
    equation_24 = path_m / np.sqrt(2.471e-8 + 8.65e-11 / 0.7**path_m)
    assert report["recommended"]["path_m"] == pytest.approx(14.5, abs=0.1)
    assert (score * equation_24)[path_m > 1] == pytest.approx(
        score.min() * equation_24.max(), rel=0.03
    )
    assert f"Recommended: {report['recommended']['path_m']:.3g} m" in plot.read_text()
    assert report["gases"]["H2O"]["modelled"]


@pytest.mark.parametrize(
    ("loss", "optimum_m"),
    [(AXIOM, 6.2), ({"transmittance": 0.97, "section_m": 0.55}, 20.0)],
    ids=["axiom", "white"],
)
def test_the_optima_with_one_detector_for_both_beams(loss, optimum_m):
    """Section 3.6."""
    through_8_m = 1e-5 / loss["transmittance"] ** (8 / loss["section_m"])
    experiment = sandia(rms=through_8_m, fixed_rms=1e-5, **loss)
    assert best(experiment.paths).path_m == pytest.approx(optimum_m, rel=0.015)


def test_narrow_lines_need_not_be_resolved():
    """Figs. 21 and 22.

    The best is 0.5 cm-1 for a fixed count of scans with the measured noise, and far coarser in a
    fixed time.
    """
    assert best(sandia(exponent=0.63).resolutions).resolution_per_cm in (0.5, 1.0)
    assert best(sandia(exponent=1.0).resolutions).resolution_per_cm >= 4


def test_the_predicted_limit_is_three_times_the_scatter_of_blank_interferograms():
    bench = Bench(short_side=3950)  # double-sided
    method = analyzer(bench, {"NF3": {"range_ppm": [1, 100]}}, [[850, 1100]])
    blank = bench.scan()
    results = [
        method.analyze(noisy(blank, 1e-6, seed), noisy(blank, 1e-6, 500 + seed))
        for seed in range(100)
    ]
    noise = Noise(rms=np.mean([result.residual_rms for result in results]))
    predicted = Experiment(method.method, noise).detection_limits(crowded=False)["NF3"]
    scatter = np.std([result.gases["NF3"].ppm for result in results])
    assert predicted == pytest.approx(3 * scatter, rel=0.25)


def test_overlapping_bands_show_as_cross_talk_and_black_ones_limit_the_path():
    gases = {
        "C2F6": {"range_ppm": [1, 20_000]},
        "COF2": {"range_ppm": [1, 10]},
        "SF6": {"range_ppm": [1, 10]},
    }
    method = analyzer(Bench(path_m=0.01), gases, [[900, 1000], [1200, 1300]]).method
    experiment = Experiment(method, Noise())
    talk = experiment.cross_talk()["C2F6"]
    assert abs(talk["COF2"]) > 5 * abs(talk["SF6"])
    crowded = experiment.detection_limits(crowded=True)
    clean = experiment.detection_limits(crowded=False)
    assert crowded["COF2"] > 1.2 * clean["COF2"]
    assert experiment.paths[-1].saturated == ("C2F6",)
    assert best(experiment.paths).path_m < 0.2


def test_the_table_and_mistakes(method):
    status, out, err = command("design", method, "--range", "water=0.0001:1", "--resolution", 4)
    assert status == 0
    assert "0.0001-1" in out
    assert "misses its range" in out
    assert "modelled" in err
    for options, message in [
        (("--range", "NH3=1:2"), "allowed: H2O"),
        (("--range", "H2O=5:1"), "least concentration"),
        (("--range", "H2O=a:b"), "valid number"),
        (("--noise", 5), "--noise"),
        (("--path", -1), "path_m"),
        (("--resolution", "nan"), "--resolution"),
    ]:
        assert message in command("design", method, *options).err
    method.write_text(tomli_w.dumps(settings(SANDIA, {"H2O": {}}, REGION)))
    assert "no range is given for H2O" in command("design", method).err
