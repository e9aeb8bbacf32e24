import math

import numpy as np
import pytest

from fabtir.methods import load_method
from fabtir.methods.ready import ready_methods
from tests.analysis.bench import noisy
from tests.papers.support import WIDE, command, json_lines

INSTRUMENT = WIDE.but(spacing_cm=1 / 15798, lit=(0.07, 0.55))


def test_they_are_listed_and_never_overwrite_a_file(tmp_path):
    _header, *rows = command("init", "--list-methods").out.splitlines()
    listed = [row.split()[0] for row in rows]
    assert listed == [
        "ammonia",
        "greenhouse-air",
        "hot-150c",
        "hot-191c",
        "moisture-in-hcl",
        "stack",
        "tool-exhaust",
    ]
    assert command("init", "--method", "stack", tmp_path / "mine.toml").status == 0
    assert "exists already" in command("init", "--method", "ammonia", tmp_path / "mine.toml").err
    assert "did you mean 'ammonia'" in command("init", "--method", "amonia", tmp_path).err
    assert [path.name for path in tmp_path.iterdir()] == ["mine.toml"]


@pytest.mark.parametrize("name", ready_methods())
def test_each_reads_a_mixture_in_its_ranges_and_says_that_it_is_modelled(name, tmp_path):
    assert "modelled" in command("init", "--method", name, tmp_path).out
    path = tmp_path / f"{name}.toml"
    definition = load_method(path).definition
    truth = {gas.name: math.sqrt(math.prod(gas.range_ppm)) for gas in definition.gas}
    basis = "dry" if name == "greenhouse-air" else "wet"
    dry_share = 1 - 1e-6 * truth["H2O"] if basis == "dry" else 1
    wet = {gas: ppm * dry_share for gas, ppm in truth.items()} | {"H2O": truth["H2O"]}
    bench = INSTRUMENT.but(**definition.cell.model_dump(exclude={"path_uncertainty"}))
    # A bare array does not bring its sample spacing, as an instrument's file does.
    spacing = f"[instrument]\nsample_spacing_cm = {bench.spacing_cm}\n"
    text = path.read_text()
    if "[instrument]" in text:
        path.write_text(text.replace("[instrument]\n", spacing))
    else:
        path.write_text(text + spacing)
    np.save(tmp_path / "scan.npy", noisy(bench.scan(**wet), 1e-8).samples)
    np.save(tmp_path / "background.npy", noisy(bench.scan(), 1e-8, seed=1).samples)

    scans = (tmp_path / "scan.npy", "--background", tmp_path / "background.npy")
    line = json_lines("analyze", path, *scans)[0]

    read_ppm = {gas: read["ppm"] for gas, read in line["gases"].items()}
    assert read_ppm == pytest.approx(truth, rel=0.01)
    assert line["flags"] == []
    assert line["basis"] == basis
    assert all(read["modelled"] for read in line["gases"].values())
    assert "modelled" in text.split("name =")[0]
