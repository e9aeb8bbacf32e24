"""Known mixtures, simulated by code that shares nothing with fabtir, and real Gasmet spectra."""

import contextlib
import csv
import io
import json
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest

from fabtir.analysis import Analyzer
from fabtir.formats import read
from fabtir.methods import load_method
from fabtir.methods.method import with_settings
from fabtir_cli.main import main

PFCS = ["CF4", "C2F6", "SF6", "NF3", "CHF3"]


def analyze(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main(["analyze", *map(str, arguments), "--format", "json"]) == 0
    return [json.loads(line) for line in out.getvalue().splitlines()]


@dataclass
class Case:
    lines: list
    truth: np.ndarray

    @property
    def gases(self):
        return list(self.lines[0]["gases"])

    def column(self, gases, key="ppm"):
        return np.array([[line["gases"][gas][key] for gas in gases] for line in self.lines])

    def true(self, gases):
        return np.array([self.truth[gas] for gas in gases]).T

    def error(self, gases):
        return self.column(gases) - self.true(gases)

    def rms_ppb(self, gases):
        return 1e3 * np.sqrt(np.mean(self.error(gases) ** 2, axis=0))

    @property
    def residual_flags(self):
        return ["residual" in line["flags"] for line in self.lines]


@cache
def case(data, name):
    folder = data / "cases" / name
    background = ["--background", folder / "background.npy"] if name != "moisture" else []
    lines = analyze(folder / "method.toml", folder / "samples.npy", *background)
    return Case(lines, np.genfromtxt(folder / "truth_ppm.csv", delimiter=",", names=True))


@pytest.mark.parametrize(
    ("name", "share", "ppm"),
    [
        ("exhaust", 0.01, 5),
        ("stack", 0.01, 0.005),
        ("lowres", 0.01, 1),
        ("temperature", 0.02, 0),
        ("crosslab", 0.03, 0),
    ],
)
def test_each_pfc_is_within_its_limit(data, name, share, ppm):
    found = case(data, name)
    gases = [gas for gas in found.gases if gas in PFCS]
    error, true = np.abs(found.error(gases)), found.true(gases)
    used = np.max(error / (share * true + ppm))
    print(
        f"{name}: median {np.median(error / true):.3%}, worst {np.max(error / true):.2%}, "
        f"{used:.0%} of the limit"
    )
    assert used <= 1
    assert name != "exhaust" or np.median(error / true) < 0.001
    assert not any(line["flags"] for line in found.lines)


def test_blank(data):
    found = case(data, "blank")
    detected = np.mean(found.column(PFCS) > found.column(PFCS, "detection_limit_ppm"))
    print(
        f"blank: rms {found.rms_ppb(PFCS).round(2)} ppb, {detected:.1%} above the detection limit"
    )
    assert found.rms_ppb(PFCS).max() < 2
    assert detected <= 0.03


@pytest.mark.parametrize(
    ("name", "limits_ppb"), [("air", {"CO": 0.3, "N2O": 0.1, "CH4": 0.6}), ("moisture", {"H2O": 1})]
)
def test_precision(data, name, limits_ppb):
    rms = case(data, name).rms_ppb(limits_ppb)
    print(f"{name}: rms {rms.round(2)} ppb")
    assert np.all(rms <= list(limits_ppb.values()))


def test_error_bars_match_the_errors(data):
    cases = [case(data, name) for name in ("blank", "air", "moisture")]
    z = np.concatenate([(c.error(c.gases) / c.column(c.gases, "sigma_ppm")).ravel() for c in cases])
    flagged = np.mean([flag for c in cases for flag in c.residual_flags])
    print(f"error over sigma: rms {np.sqrt(np.mean(z**2)):.2f}; {flagged:.0%} flagged")
    assert 0.7 <= np.sqrt(np.mean(z**2)) <= 1.4
    assert flagged <= 0.05


def test_an_unknown_gas_is_flagged_in_every_scan(data):
    assert all(case(data, "unknown").residual_flags)


def vendors_results(data):
    folder, vendor = data / "instruments" / "gasmet", {}
    for table in folder.glob("*.txt"):
        for row in csv.DictReader(table.read_text("latin-1").splitlines(), delimiter="\t"):
            if (file := folder / row["Spectrum file"]).is_file():
                vendor[file] = (
                    float(row["Methane CH4 (ppm)"]),
                    1e4 * float(row["Water vapor H2O (vol-%)"]),
                )
    return vendor


def test_real_spectra_follow_the_vendors_results(data):
    vendor = vendors_results(data)
    ours = Case(analyze(data / "cases" / "field" / "method.toml", *vendor), None).column(
        ["CH4", "H2O"]
    )
    theirs = np.array(list(vendor.values()))
    ratio = np.median(ours[:, 0] / theirs[:, 0])
    r, slope = (
        np.corrcoef(theirs[:, 1], ours[:, 1])[0, 1],
        np.polyfit(theirs[:, 1], ours[:, 1], 1)[0],
    )
    print(f"field, {len(vendor)} spectra: CH4 ratio {ratio:.2f}; H2O r {r:.4f}, slope {slope:.2f}")
    assert len(vendor) > 100
    assert 0.85 <= ratio <= 1.15
    assert r >= 0.99
    assert 0.75 <= slope <= 1.25


def test_after_characterize_real_spectra_agree_with_the_vendor(data, tmp_path):
    vendor = vendors_results(data)
    learnt = tmp_path / "learnt.toml"
    plain = data / "cases" / "field" / "method.toml"
    some = list(vendor)[::7]
    assert main(["characterize", *map(str, [plain, *some]), "-o", str(learnt)]) == 0

    found = Case(analyze(learnt, *vendor), None)
    ours = found.column(["CH4", "H2O"])
    theirs = np.array(list(vendor.values()))
    ratio = np.median(ours[:, 0] / theirs[:, 0])
    slope = np.polyfit(theirs[:, 1], ours[:, 1], 1)[0]
    noise_rms = np.median([line["diagnostics"]["noise_rms"] for line in found.lines])
    flagged = [
        sum(bool(line["gases"][gas]["flags"]) for line in found.lines) for gas in found.gases
    ]
    print(f"CH4 ratio {ratio:.2f}, H2O slope {slope:.2f}, noise {noise_rms:.1e}, flagged {flagged}")
    assert 0.93 <= ratio <= 1.12
    assert 0.93 <= slope <= 1.07
    # Consecutive dry spectra differ by as much as a noise of 2.0e-4 would make them.
    assert noise_rms == pytest.approx(2.0e-4, rel=0.25)


def test_the_engines_agree_on_real_spectra_within_their_uncertainty(data):
    method = load_method(data / "cases" / "field" / "method.toml")
    analyzers = Analyzer(method, "forward"), Analyzer(method, "cls")
    for file in list(vendors_results(data))[::8]:
        forward, classical = (one.analyze(read(file).scans[0]).gases["CH4"] for one in analyzers)
        sigma_ppm = np.hypot(classical.sigma_ppm, classical.model_sigma_ppm)
        assert classical.ppm == pytest.approx(forward.ppm, abs=sigma_ppm)


def test_the_engines_agree_on_real_spectra_given_the_same_baseline(data):
    """In revision 1, `cls` has a straight baseline by default and `forward` a curved one.

    That moves methane by under a sigma.
    """
    method = load_method(data / "cases" / "field" / "method.toml")
    method = with_settings(method, analysis={"revision": 1})
    same = with_settings(method, analysis={"baseline_order": 2})
    analyzers = Analyzer(method, "forward"), Analyzer(method, "cls"), Analyzer(same, "cls")
    for file in list(vendors_results(data))[::8]:
        forward, straight, alike = (
            one.analyze(read(file).scans[0]).gases["CH4"] for one in analyzers
        )
        assert straight.ppm == pytest.approx(forward.ppm, abs=straight.sigma_ppm)
        assert alike.ppm == pytest.approx(forward.ppm, rel=0.03)


def test_two_water_bands_of_a_real_interferogram_agree(data, tmp_path):
    """Room air in a Bruker at 4 cm-1, with its path taken as 1 m. The true level is unknown."""
    found = []
    for region, lines in (([1300, 1950], "H2O_1000-2000.par"), ([3500, 3950], "H2O_3333-4300.par")):
        (tmp_path / "air.toml").write_text(
            f"name = 'air'\ncell = {{path_m = 1, temperature_k = 296, pressure_kpa = 101.3}}\n"
            f"analysis.regions = [{region}]\n"
            f"gas = [{{name = 'H2O', references = ['{data / 'references' / 'lines' / lines}']}}]"
        )
        (line,) = analyze(
            tmp_path / "air.toml",
            data / "instruments" / "vendor_fft" / "file.0",
            "--fit-line-shape",
        )
        assert line["diagnostics"]["resolution_per_cm"] == pytest.approx(4 / 0.9, rel=0.05)
        found.append(line["gases"]["H2O"]["ppm"])
    print(f"water in file.0: {found[0]:.0f} and {found[1]:.0f} ppm m")
    assert found[0] == pytest.approx(found[1], rel=0.05)
