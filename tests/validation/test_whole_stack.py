"""Real spectra, dropped into a watched folder of `fabtir up`."""

import json
import shutil
from pathlib import Path

import pytest

from tests.stack.process import fabtir, launch, until

SITE = """
method = [{{ id = "field", file = '{method}' }}]
stack = [{{ id = "chamber" }}]
point = [{{ id = "chamber", stack = "chamber", flow = {{ slm = 2 }} }}]

[[instrument]]
id = "gasmet"
method = "field"
points = ["chamber"]
driver = {{ kind = "folder", path = "incoming", settle_s = 0.5 }}
"""


def test_gasmet_files_read_the_same_over_rest_as_from_analyze(data, tmp_path):
    method = data / "cases" / "field" / "method.toml"
    files = sorted((data / "instruments" / "gasmet").glob("*.spe"))
    printed = fabtir("analyze", method, *files, "--format", "json")
    expected = {
        Path(line["file"]).name: line for line in map(json.loads, printed.stdout.splitlines())
    }
    assert len(expected) == len(files) > 100

    (tmp_path / "site.toml").write_text(SITE.format(method=method))
    incoming = tmp_path / "incoming"
    incoming.mkdir()
    with launch(tmp_path / "fabtir-data", "up", tmp_path / "site.toml") as site:
        (incoming / "broken.spe").write_bytes(files[0].read_bytes()[:1000])
        for file in files:
            shutil.copyfile(file, incoming / file.name)
        until(lambda: len(site.get("readings", limit=1000)["items"]) == len(files))
        readings = site.get("readings", limit=1000)["items"]
        (letter,) = until(lambda: site.get("dead-letters")["items"])
        assert site.measured_s() > 0

    assert "broken.spe" in letter["source"]
    assert {reading["source"] for reading in readings} == set(expected)
    for reading in readings:
        line = expected[reading["source"]]
        assert reading["flags"] == line["flags"]
        for gas, value in line["gases"].items():
            assert reading["gases"][gas]["ppm"] == pytest.approx(value["ppm"], rel=1e-9)
            assert reading["gases"][gas]["sigma_ppm"] == pytest.approx(value["sigma_ppm"], rel=1e-6)
