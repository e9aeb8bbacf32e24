import csv
import io
from functools import cache

import numpy as np
import pytest
import tomli_w

from fabtir.analysis import Identifier
from fabtir.library import builtin_absorber
from fabtir.methods import load_method
from fabtir.spectroscopy.data import Grid
from tests.analysis.bench import Bench, noisy
from tests.papers.support import analyzer, as_text, band, command, json_lines, settings

BENCH = Bench()
GASES = {"CF4": {}, "C2F6": {}, "CHF3": {}}
REGION = [[850, 1420]]


@cache
def identifier():
    return Identifier(analyzer(BENCH, GASES, REGION))


@cache
def scan(bench=BENCH, **ppm):
    return bench.scan(**{"CF4": 100, "C2F6": 50, "CHF3": 80} | ppm)


@cache
def background(bench=BENCH):
    return noisy(bench.scan(), 1e-6, seed=999)


def likely(sample, against=None):
    candidates = identifier().identify(sample, against or background())
    return {candidate.gas: candidate.ppm for candidate in candidates if candidate.likely}


@pytest.mark.parametrize(
    "unknown",
    [
        {"CH2F2": 100},
        {"SF6": 0.5},
        {"NF3": 5000},
        {"NH3": 300},
        {"CH2F2": 200, "CH3F": 300, "C3F8": 20},
    ],
)
def test_the_missing_gases_are_found_with_their_concentrations(unknown):
    assert likely(noisy(scan(**unknown), 1e-6)) == pytest.approx(unknown, rel=0.03)


def test_no_gas_is_invented_for_noise():
    assert not any(
        identifier().identify(noisy(scan(), 1e-6, seed), background()) for seed in range(40)
    )


@pytest.mark.parametrize("fault", [{"field_of_view_mrad": 40.0}, {"temperature_k": 330.0}])
def test_no_gas_is_invented_for_a_wrong_line_shape_or_temperature(fault):
    bench = BENCH.but(**fault)
    assert not likely(noisy(scan(bench), 1e-6), background(bench))


def test_a_gas_that_the_library_lacks_is_not_taken_for_another():
    method = analyzer(BENCH, GASES, REGION)
    spectrum = method.synthesize({"CF4": 100}, noise_rms=1e-4)
    spectrum.values[:] *= 10 ** -(0.03 * band(1090, 6, spectrum.wavenumber_per_cm))
    assert "residual" in method.analyze(spectrum).flags
    assert not any(candidate.likely for candidate in identifier().identify(spectrum))


@pytest.fixture
def arguments(tmp_path):
    gases = "".join(f'\n[[gas]]\nname = "{gas}"\n' for gas in GASES)
    content = settings(BENCH, {}, REGION)
    del content["gas"]
    text = tomli_w.dumps(content)
    (tmp_path / "m.toml").write_text(f"# my own words\n{text}{gases}")
    np.save(tmp_path / "scans.npy", [noisy(one, 1e-6).samples for one in (scan(), scan(CH2F2=100))])
    np.save(tmp_path / "background.npy", background().samples)
    return tmp_path / "m.toml", tmp_path / "scans.npy", "--background", tmp_path / "background.npy"


def test_the_amended_method_keeps_its_comments_and_clears_the_residual(arguments, tmp_path):
    new = tmp_path / "new.toml"
    status, out, err = command("identify", *arguments, "--write", new)
    assert status == 0
    assert [line.split()[2] for line in out.splitlines()[1:3]] == ["none", "CH2F2"]
    assert "modelled" in out
    assert "modelled references stand behind CH2F2" in err
    assert new.read_text().startswith("# my own words")

    old, *scans = arguments
    assert [line["flags"] for line in json_lines("analyze", old, *scans)] == [[], ["residual"]]
    assert [line["flags"] for line in json_lines("analyze", new, *scans)] == [[], []]
    assert "exists already" in command("identify", *arguments, "--write", new).err


def test_csv_has_a_row_for_each_candidate(arguments):
    out = command("identify", *arguments, "--format", "csv").out
    rows = list(csv.DictReader(io.StringIO(out)))
    assert (rows[0]["index"], rows[0]["gas"]) == ("1", "CH2F2")


def test_a_folder_of_references_takes_the_place_of_the_modelled_ones(arguments, tmp_path):
    folder = tmp_path / "pnnl"
    folder.mkdir()
    (tmp_path / "elsewhere").mkdir()
    assert "holds no usable reference" in command("identify", *arguments, "--library", folder).err

    grid = Grid(900, 0.06, 10_000)
    cross_section = builtin_absorber("CH2F2").cross_section(grid, 298.15, 101.325)
    per_ppm_m = cross_section * 2.479e15 / np.log(10)  # molecules per cm² in 1 ppm·m at 296 K
    (folder / "CH2F2_25T.TXT").write_bytes(as_text(per_ppm_m / 2, grid.wavenumber_per_cm))
    (folder / "notes.txt").write_text("not a spectrum")
    new = tmp_path / "elsewhere" / "new.toml"
    lines = json_lines("identify", *arguments, "--library", folder, "--write", new)
    first = lines[1]["candidates"][0]
    assert first["gas"] == "CH2F2"
    assert first["modelled"] is False
    assert first["ppm"] == pytest.approx(200, rel=0.02)
    assert load_method(new).modelled_gases == tuple(GASES)
    assert load_method(new).gases == (*GASES, "CH2F2")
