import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d

from fabtir.errors import InputError
from fabtir.library import ReferenceFile, builtin_absorber, builtin_reference, load_absorber
from fabtir.library.audit import audit
from fabtir.library.comparison import compare
from fabtir.library.limits import AuditLimits
from fabtir.spectroscopy.absorption.degrade import degrade
from fabtir.spectroscopy.data import Cell, Grid
from fabtir.spectroscopy.instrument.lineshape import LineShape
from tests.library.samples import COLUMN_PER_PPM_M, axis, bands, csv, level, par_line, xs, xsc

X = axis()
STANDARD = [ReferenceFile("standard", xsc(X, bands(X)))]
ONE_LINE = ReferenceFile("line", par_line(2000, 1e-19, air=0.1, own=0.1).encode())
AMBIENT = {"temperature_k": 296.0, "pressure_kpa": 101.325}


def failed(findings):
    return {finding.rule for finding in findings if finding.passed is False}


def degraded_line(ppm_m, resolution, apodization="triangular"):
    absorber = load_absorber("CO", [ONE_LINE])
    return degrade(absorber, LineShape(1 / resolution, apodization), ppm_m, 1.0, **AMBIENT)


@pytest.mark.parametrize("ppm_m", [10, 5000])
def test_degrading_equals_a_direct_convolution_of_transmittance(ppm_m):
    offset = np.linspace(-25, 25, 50001)
    depth = ppm_m * COLUMN_PER_PPM_M * 1e-19 * 0.1 / np.pi / (offset**2 + 0.01)
    expected = -np.log10(1 - np.trapezoid(-np.expm1(-depth) * np.sinc(offset) ** 2, offset))
    assert degraded_line(ppm_m, 1.0).values.max() == pytest.approx(expected, rel=2e-3)


def test_beers_law_fails_for_a_strong_narrow_line_only_at_low_resolution():
    def linearity(resolution):
        weak, strong = (
            degraded_line(ppm_m, resolution, "norton-beer-medium").values.max()
            for ppm_m in (50, 5000)
        )
        return strong / weak / 100

    assert linearity(0.02) == pytest.approx(1, abs=0.01)
    assert linearity(1.0) < 0.7


def test_degrading_cannot_sharpen_or_leave_the_data():
    absorber = load_absorber("SF6", STANDARD)
    with pytest.raises(InputError, match="cannot be sharpened"):
        degrade(absorber, LineShape(20, "boxcar"), 1, 1, **AMBIENT)
    with pytest.raises(InputError, match="covers 880-1020"):
        degrade(absorber, LineShape(1, "boxcar"), 1, 1, **AMBIENT, range_per_cm=(2000, 2100))


@pytest.mark.parametrize(
    ("scale", "shift", "failures"), [(1.05, 0.03, set()), (0.1, 0, {"scale"}), (1, -1.3, {"shift"})]
)
def test_scale_and_shift_are_found_under_noise_and_a_sloping_baseline(scale, shift, failures):
    noise = np.random.default_rng(0).normal(0, 1e-20, X.size) + 1e-21 * (X - 900)
    result = compare(ReferenceFile("a", xsc(X, scale * (bands(X, shift) + noise))), STANDARD)
    assert result.scale == pytest.approx(scale, rel=2e-3)
    assert result.shift_per_cm == pytest.approx(shift, abs=2e-3)
    assert (failed(result.findings), result.smoothed) == (failures, False)
    assert ("mislabelled" in result.findings[0].detail) == (scale == 0.1)


@pytest.mark.parametrize("write", [xs, xsc])
@pytest.mark.parametrize(
    ("values", "width"), [(bands(X, blur=0.4), 0.94), (uniform_filter1d(bands(X), 25), 1.3)]
)
def test_secret_smoothing_is_exposed_and_does_not_change_the_scale(write, values, width):
    smoothed = ReferenceFile("a", write(X, values))
    result = compare(smoothed, STANDARD)
    assert failed(result.findings) == {"smoothing"}
    assert result.effective_width_per_cm == pytest.approx(width, rel=0.2)
    assert result.scale == pytest.approx(1, abs=3e-3)
    reverse = compare(STANDARD[0], [smoothed])
    assert reverse.scale == pytest.approx(1, abs=3e-3)
    assert reverse.effective_resolution_per_cm is None


def test_an_honest_low_resolution_reference_of_strong_lines_is_matched_in_transmittance():
    ammonia = builtin_absorber("NH3")
    shape = LineShape(1, "triangular")
    spectrum = degrade(ammonia, shape, 500, 3, **AMBIENT, range_per_cm=(750, 1250))
    stated = {
        "concentration_ppm": 400,
        "path_m": 3,
        "resolution_per_cm": 1.0,
        "apodization": "triangular",
    }
    file = ReferenceFile("a", csv(spectrum.wavenumber_per_cm, spectrum.values), **stated, **AMBIENT)
    result = compare(file, [builtin_reference("NH3")])
    assert result.scale == pytest.approx(500 / 400, rel=5e-3)
    assert result.effective_resolution_per_cm == pytest.approx(1, rel=0.02)
    assert (result.smoothed, result.modelled) == (False, True)
    findings = audit("NH3", [file])
    assert "true-absorbance" in failed(findings)
    true_peak = float(findings[-1].detail.split("about ")[1].split(";")[0])
    assert spectrum.values.max() < 1.2 < true_peak


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (xs(X, bands(X), gas="CF4"), "not of CF4"),
        (xs(X + 500, bands(X)), "no wavenumbers in common"),
    ],
    ids=["gas", "range"],
)
def test_references_that_cannot_be_compared(data, message):
    with pytest.raises(InputError, match=message):
        compare(ReferenceFile("a", data), STANDARD)


def protocol(files, **more):
    settings = {
        "engine": "cls",
        "range_ppm": (1, 1000),
        "cell": Cell(0.1, 296, 101.325),
        "against": STANDARD,
    }
    return failed(audit("SF6", files, **settings | more))


def test_the_protocols_rules():
    good = [level(ppm) for ppm in (1, 5, 25, 100)]
    assert protocol([*good, level(1.05)]) == set()
    assert protocol([*good[1:], level(26)]) == {"levels"}
    assert protocol([level(0.5), *good[1:]]) == {"spacing"}
    assert protocol(good, range_ppm=(1, 1200)) == {"range"}
    assert protocol([*good, level(1.05, true_ppm=0.98)]) == {"duplicates"}
    assert protocol(good, cell=Cell(0.1, 423, 101.325)) == {"temperature"}
    assert protocol(good[2:], engine="forward") == {"true-absorbance"}
    assert protocol(good[1:], limits=AuditLimits(min_levels=3)) == set()


def test_the_built_in_model_exposes_a_tenfold_mislabel_with_no_second_file():
    assert failed(audit("SF6", [level(1)])) == set()
    assert failed(audit("SF6", [level(10, true_ppm=0.9)])) >= {"scale"}
    upside_down = level(1).stating(data=csv(X, 0.1 - 1e15 * bands(X)))
    assert failed(audit("SF6", [upside_down])) == {"scale"}
    assert failed(audit("CF4", STANDARD)) == {"usable"}


@pytest.mark.parametrize(
    ("temperature_k", "scale", "fails"), [(296, 1.5, True), (464, 1.5, False), (464, 1.7, True)]
)
def test_a_hot_model_convicts_beyond_twice_its_hot_uncertainty(temperature_k, scale, fails):
    grid = Grid(1200, 0.1, 1500)
    values = scale * builtin_absorber("CF4").cross_section(grid, temperature_k, 101.325)
    text = "".join(
        f"{x:.2f},{y:.6g}\n" for x, y in zip(grid.wavenumber_per_cm, values, strict=True)
    )
    file = ReferenceFile(
        "a.csv", text.encode(), unit="cm2-per-molecule", temperature_k=temperature_k
    )

    on_scale = [each for each in audit("CF4", [file]) if "times the other's" in each.detail]

    assert [each.passed for each in on_scale] == [False if fails else None]
