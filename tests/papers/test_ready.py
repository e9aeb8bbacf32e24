import math

import numpy as np
import pytest

from fabtir.methods import load_method
from fabtir.methods.ready import ready_methods
from tests.analysis.bench import noisy
from tests.papers.support import WIDE, command, json_lines

INSTRUMENT = WIDE.but(spacing_cm=1 / 15798, lit=(0.07, 0.55))


def test_they_are_listed_and_never_overwrite_a_file(tmp_path):
    listed = [line.split()[0] for line in command("init", "--list-methods")[1].splitlines()[1:]]
    assert listed == ["ammonia", "greenhouse-air", "moisture-in-hcl", "stack", "tool-exhaust"]
    assert command("init", "--method", "stack", tmp_path / "mine.toml")[0] == 0
    assert "exists already" in command("init", "--method", "ammonia", tmp_path / "mine.toml")[2]
    assert "did you mean 'ammonia'" in command("init", "--method", "amonia", tmp_path)[2]
    assert [path.name for path in tmp_path.iterdir()] == ["mine.toml"]


@pytest.mark.parametrize("name", ready_methods())
def test_each_reads_a_mixture_in_its_ranges_and_says_that_it_is_modelled(name, tmp_path):
    assert "modelled" in command("init", "--method", name, tmp_path)[1]
    path = tmp_path / f"{name}.toml"
    definition = load_method(path).definition
    truth = {gas.name: math.sqrt(math.prod(gas.range_ppm)) for gas in definition.gas}
    dry_share = 1 - 1e-6 * truth["H2O"] * (name == "greenhouse-air")
    wet = {gas: ppm * (1 if gas == "H2O" else dry_share) for gas, ppm in truth.items()}
    bench = INSTRUMENT.but(**definition.cell.model_dump(exclude={"path_uncertainty"}))
    # A bare array does not bring its sample spacing, as an instrument's file does.
    spacing = f"[instrument]\nsample_spacing_cm = {bench.spacing_cm}\n"
    text = path.read_text()
    path.write_text(
        text.replace("[instrument]\n", spacing) if "[instrument]" in text else text + spacing
    )
    np.save(tmp_path / "scan.npy", noisy(bench.scan(**wet), 1e-8).samples)
    np.save(tmp_path / "background.npy", noisy(bench.scan(), 1e-8, seed=1).samples)

    line = json_lines(
        "analyze", path, tmp_path / "scan.npy", "--background", tmp_path / "background.npy"
    )[0]

    assert {gas: read["ppm"] for gas, read in line["gases"].items()} == pytest.approx(
        truth, rel=0.01
    )
    assert (line["flags"], line["basis"]) == ([], "dry" if name == "greenhouse-air" else "wet")
    assert all(read["modelled"] for read in line["gases"].values())
    assert "modelled" in text.split("name =")[0]
