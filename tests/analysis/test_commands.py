import csv
import io
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from fabtir.analysis import Analysis, Concentration
from fabtir_cli.main import main
from fabtir_cli.output.readings import WRITERS, FileResult
from tests.analysis.bench import Bench, noisy

BENCH = Bench()
LEVELS = [10, 100, 1000]


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "method.toml").write_text(BENCH.analyzer(["CF4", "SF6"]).method.to_toml())
    np.save("background.npy", BENCH.scan().samples)
    np.save("scans.npy", [noisy(BENCH.scan(CF4=ppm, SF6=5), 1e-6).samples for ppm in LEVELS])

    def call(line):
        status = main(line.split())
        return Outcome(status, *capsys.readouterr())

    return call


ANALYZE = "analyze method.toml scans.npy --background background.npy"


def test_json_is_one_line_for_each_scan(run):
    status, out, err = run(f"{ANALYZE} --format json")
    lines = [json.loads(line) for line in out.splitlines()]
    assert status == 0
    named = [(line["file"], line["index"], line["flags"]) for line in lines]
    assert named == [("scans.npy", index, []) for index in range(3)]
    assert [line["gases"]["CF4"]["ppm"] for line in lines] == pytest.approx(LEVELS, rel=2e-3)
    uncertainties = {"sigma_ppm", "detection_limit_ppm", "reference_sigma_ppm", "path_sigma_ppm"}
    assert uncertainties < set(lines[0]["gases"]["SF6"])
    assert lines[0]["gases"]["CF4"]["modelled"]
    assert "modelled" in err


def test_csv_and_table(run):
    rows = list(csv.DictReader(io.StringIO(run(f"{ANALYZE} --format csv --engine cls").out)))
    assert [float(row["SF6_ppm"]) for row in rows] == pytest.approx([5] * 3, rel=0.02)
    header, first, *_ = run(ANALYZE).out.splitlines()
    assert "CF4 ppm (modelled)" in header
    assert "±" in first


def test_a_bad_scan_is_named_and_the_rest_are_analysed(run):
    scans = np.load("scans.npy")
    scans[0, 5] = np.nan
    scans[1] = np.minimum(scans[1], 0.8 * scans[1].max())
    np.save("scans.npy", scans)
    status, out, err = run(
        "analyze method.toml gone.npy scans.npy --background background.npy --format json"
    )
    assert status == 1
    lines = [json.loads(line) for line in out.splitlines()]
    clipped = [(line["index"], "clipped" in line["flags"]) for line in lines]
    assert clipped == [(1, True), (2, False)]
    assert "gone.npy" in err
    assert "scans.npy, scan 0: the interferogram has 1 NaN" in err
    assert "is clipped" in err


def test_plot_and_line_shape(run, tmp_path):
    status, out, _ = run(f"{ANALYZE} --plot fit.svg --plot-index 1 --fit-line-shape")
    assert status == 0
    assert "field_of_view_mrad" in out
    assert "scan 1" in (tmp_path / "fit.svg").read_text()
    assert "must end in" in run(f"{ANALYZE} --plot fit.doc").err
    assert "out of range" in run(f"{ANALYZE} --plot fit.png --plot-index 7").err


def test_spectrum(run):
    computed = "spectrum scans.npy --from-interferogram --background background.npy --format csv"
    assert "--sample-spacing-cm" in run(computed).err
    out = run(f"{computed} --sample-spacing-cm {BENCH.spacing_cm} --index 1").out
    header, *rows = out.splitlines()
    wavenumber, absorbance = np.array([row.split(",") for row in rows], float).T
    lit = (wavenumber > 800) & (wavenumber < 1600)
    assert header == "wavenumber_per_cm,absorbance"
    assert wavenumber[lit][absorbance[lit].argmax()] == pytest.approx(1283, abs=2)
    assert run("spectrum scans.npy").out.split()[:2] == ["point", "signal"]


def test_the_models_error_and_the_scans_flags_are_shown_and_come_last_in_csv(capsys):
    gases = {
        "CF4": Concentration(100, 3, 9, model_sigma_ppm=4, flags=("residual",)),
        "SF6": Concentration(5, 1, 3, flags=("purge_gas", "low_light")),
    }
    flags = ("residual", "low_light")
    analysis = Analysis(gases, flags, "forward", 0.1, 9, scan_flags=("low_light",))
    method = BENCH.analyzer(["CF4", "SF6"]).method
    printed = {}
    for name, writer in WRITERS.items():
        writer(method, [Path("f")]).write(FileResult("f", 0, analysis))
        printed[name] = capsys.readouterr().out

    header, row = csv.reader(io.StringIO(printed["csv"]))
    added = ["scan_flags", "CF4_model_sigma_ppm", "SF6_model_sigma_ppm", "time"]
    assert header[-5:] == ["modelled", *added]
    assert row[-4:] == ["low_light", "4", "0.0", ""]
    assert json.loads(printed["json"])["scan_flags"] == ["low_light"]
    assert "100.0 ± 5.0" in printed["table"]
    assert "low_light, residual (CF4), purge_gas (SF6)" in printed["table"]
