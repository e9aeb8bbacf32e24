"""Stallard et al., Trace Water Vapor Determination in Corrosive Gases by Infrared Spectroscopy."""

from functools import cache

import numpy as np
import pytest
import tomli_w

from fabtir.analysis import MissingPurgeError
from fabtir.errors import InputError
from fabtir.library import ReferenceFile
from tests.analysis.bench import Bench, noisy
from tests.papers.support import (
    AXIS,
    WIDE,
    analyzer,
    as_text,
    band,
    cls,
    command,
    json_lines,
    settings,
    spectrum,
)

SANDIA = WIDE.but(path_m=8.0, temperature_k=296.0, pressure_kpa=138.8)
WATER_BAND = [[3600, 3910]]


@cache
def scan(ppm, purge_ppm_m=0.0):
    return SANDIA.scan({"H2O": purge_ppm_m}, H2O=ppm)


def precision_ratio(resolution, files=None):
    """The univariate estimator's scatter over that of CLS.

    As in Fig. 14: boxcar, 3788-3910 cm-1, and the best line.
    """
    bench = SANDIA.but(max_opd_cm=1 / resolution, apodization="boxcar")

    def method(estimator):
        return cls(bench, {"H2O": {}}, [[3788, 3910]], files, estimator=estimator, axis_fit="none")

    univariate = method("univariate")
    scans = [univariate.synthesize({"H2O": 0.3}, noise_rms=1e-5, seed=seed) for seed in range(80)]

    def checked_scatter(method):
        readings = [method.analyze(scan).gases["H2O"] for scan in scans]
        scatter = np.std([gas.ppm for gas in readings])
        assert np.mean([gas.ppm for gas in readings]) == pytest.approx(0.3, abs=scatter / 2)
        assert np.mean([gas.sigma_ppm for gas in readings]) == pytest.approx(scatter, rel=0.25)
        return scatter

    return checked_scatter(univariate) / checked_scatter(method("weighted"))


@pytest.mark.parametrize("resolution", [0.5, 1, 4])
def test_cls_is_2_to_5_times_more_precise_than_the_univariate_estimator(resolution):
    assert 2 <= precision_ratio(resolution) <= 5


def one_gas(shape):
    cell = Bench().cell_table
    file = ReferenceFile("r.txt", as_text(shape), unit="absorbance", concentration_ppm=1, **cell)
    return {"X": [file]}


def test_the_univariate_estimator_is_equation_1_and_is_flagged_where_a_slope_misleads_it():
    shape = 0.1 * band(1000, 3)
    gas = {"X": {"peak_per_cm": [1000, 1020]}}
    method = cls(
        Bench(), gas, [[950, 1050]], one_gas(shape), estimator="univariate", calibration="levels"
    )
    noise = 1e-5 * np.random.default_rng(0).standard_normal(AXIS.size)
    for slope, flags in ((0.0, ()), (2e-4, ("biased",))):
        sample = 0.5 * shape + slope * (AXIS - 900) + noise
        height = sample[AXIS == 1000] - sample[AXIS == 1020]
        result = method.analyze(spectrum(sample))
        assert result.gases["X"].ppm == pytest.approx(height[0] / 0.1, rel=1e-6)
        assert result.flags == flags


def test_bands_are_pooled_by_their_inverse_squared_residual():
    centres = (940, 1000, 1060)
    shape = sum(0.001 * band(centre, 2) for centre in centres)
    regions = [[centre - 15, centre + 15] for centre in centres]
    noise = 2e-6 * np.random.default_rng(0).standard_normal(AXIS.size)
    sample = 0.8 * shape + 2e-4 * band(1061.5, 1) + noise
    design = np.column_stack([shape, np.ones(AXIS.size), AXIS])
    alone = []
    for low, high in regions:
        inside = (low <= AXIS) & (high >= AXIS)
        fitted, squares, *_ = np.linalg.lstsq(design[inside], sample[inside])
        alone.append((fitted[0], 1 / squares[0]))
    values, weights = np.transpose(alone)

    def read(estimator):
        keys = {"estimator": estimator, "calibration": "levels", "axis_fit": "none"}
        method = cls(Bench(), {"X": {}}, regions, one_gas(shape), **keys)
        return method.analyze(spectrum(sample)).gases["X"].ppm

    assert read("bands") == pytest.approx(np.average(values, weights=weights), rel=1e-5)
    assert read("bands") == pytest.approx(0.8, rel=0.003)
    assert read("weighted") > 1.03 * 0.8  # the interferent in the third band


@pytest.mark.parametrize("engine", ["forward", "cls"])
def test_a_scan_is_its_own_background(engine):
    method = analyzer(SANDIA, {"H2O": {}}, WATER_BAND, background="self", engine=engine)
    result = method.analyze(noisy(scan(0.5), 1e-8))
    assert result.gases["H2O"].ppm == pytest.approx(0.5, rel=0.01)
    assert not result.flags


def test_the_second_beams_scaled_reading_is_subtracted(tmp_path):
    """Fig. 7, with the paper's factor of 1.103.

    The purge is as wet as the paper's: 250 ppb in the cell's terms.
    """
    method = settings(SANDIA, {"H2O": {"purge_scale": 1.103}}, WATER_BAND, background="self")
    (tmp_path / "m.toml").write_text(tomli_w.dumps(method))
    purges = (2.5, 3.5)
    through_cell = [noisy(scan(0.1, 1.103 * purge), 1e-8) for purge in purges]
    past_cell = [noisy(scan(0.0, purge), 3e-8, seed=1) for purge in purges]
    np.save(tmp_path / "cell.npy", [one.samples for one in through_cell])
    np.save(tmp_path / "beam.npy", [one.samples for one in past_cell])
    analyze = ("analyze", tmp_path / "m.toml", tmp_path / "cell.npy")
    lines = json_lines(*analyze, "--purge", tmp_path / "beam.npy")
    plain = analyzer(SANDIA, {"H2O": {}}, WATER_BAND, background="self")
    both = plain.analyze(through_cell[0])
    beam = plain.analyze(past_cell[0])

    assert both.gases["H2O"].ppm > 0.35
    assert [line["gases"]["H2O"]["ppm"] for line in lines] == pytest.approx([0.1, 0.1], abs=0.003)
    sigma = np.hypot(both.gases["H2O"].sigma_ppm, 1.103 * beam.gases["H2O"].sigma_ppm)
    assert lines[0]["gases"]["H2O"]["sigma_ppm"] == pytest.approx(sigma)
    assert "give it with --purge" in command(*analyze).err
    with pytest.raises(InputError, match="no gas of the method has a purge_scale"):
        plain.analyze(scan(0.1), purge=scan(0.0))


def test_a_missing_second_beam_has_an_error_of_its_own():
    method = analyzer(SANDIA, {"H2O": {"purge_scale": 1.103}}, WATER_BAND, background="self")
    with pytest.raises(MissingPurgeError, match="needs the second beam's"):
        method.analyze(scan(0.1))


def test_noise_from_100_percent_lines_falls_as_the_root_of_the_scans(tmp_path):
    """Section 2.4 and Fig. 10.

    The noise to signal ratio is known here, and the 100 % line has √2 times it.
    """
    axis = np.arange(800, 1500, 0.5)
    generator = np.random.default_rng(0)
    (tmp_path / "m.toml").write_text(tomli_w.dumps(settings(Bench(), {"SF6": {}}, [[850, 1420]])))
    noise_command = ("noise", tmp_path / "m.toml")
    quantity = ("--quantity", "transmittance")
    files = [tmp_path / f"{number:02}.txt" for number in range(16)]

    def rows(drift):
        for number, file in enumerate(files):
            noise = 1e-3 * generator.standard_normal(axis.size)
            light = 0.9 * (1 + noise - drift * number * band(1000, 5, axis))
            file.write_bytes(as_text(light, axis))
        return json_lines(*noise_command, *files, *quantity)[0]

    white = rows(0.0)
    assert [row["coadded"] for row in white] == [1, 2, 4, 8]
    assert [row["noise_to_signal"] for row in white] == pytest.approx(
        1e-3 / np.sqrt([1, 2, 4, 8]), rel=0.06
    )
    assert white[0]["noise_rms"] == pytest.approx(1e-3 * 2**0.5 / np.log(10), rel=0.03)
    assert rows(0.01)[-1]["over_white_noise"] > 1.5
    assert "needs two scans" in command(*noise_command, files[0], *quantity).err


def test_noise_from_interferograms_is_what_an_analysis_sees(tmp_path):
    bench = Bench()
    scans = [noisy(bench.scan(), 1e-6, seed) for seed in range(4)]
    (tmp_path / "m.toml").write_text(tomli_w.dumps(settings(bench, {"SF6": {}}, [[850, 1420]])))
    np.save(tmp_path / "scans.npy", [one.samples for one in scans])
    analysis = analyzer(bench, {"SF6": {}}, [[850, 1420]]).analyze(scans[1], scans[0])
    rows = json_lines("noise", tmp_path / "m.toml", tmp_path / "scans.npy")[0]
    assert rows[0]["noise_rms"] == pytest.approx(analysis.residual_rms, rel=0.1)
