"""The examples that need no server, run on files like those that they name."""

import csv
import hashlib
import hmac
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import fabtir
from fabtir.formats import jcamp
from tests.analysis.bench import Bench, noisy
from tests.docs import files
from tests.docs.pages import examples
from tests.docs.reader import Reader
from tests.formats import samples


@pytest.fixture
def reader(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Reader() as reader:
        yield reader


@pytest.fixture
def etch(reader):
    """The method of methods.md, and its instrument."""
    Path("etch.toml").write_text(examples("methods.md", "toml")[0], encoding="utf-8")
    for kelvin in (278, 323):
        files.cross_section(f"refs/C2F6_{kelvin}K.xs", "C2F6", kelvin)
    bench = Bench(
        path_m=0.01, temperature_k=298.1, spacing_cm=6.3299e-05, max_opd_cm=2.0, lit=(0.07, 0.4)
    )
    np.save("background.npy", noisy(bench.scan(), 1e-6).samples)
    return bench


def test_formats(reader):
    files.opus("sample.0")
    reader.follow("formats.md")
    for name in ("sample.jdx", "beam.csv"):
        assert (
            fabtir.read(name, fabtir.Hints(quantity="absorbance")).spectrum.values.size
            == samples.X.size
        )
    assert fabtir.read("raw.spc").interferograms


def test_methods(reader, etch):
    scan = etch.scan(C2F6=500)
    np.save("scans.npy", [noisy(scan, 1e-6, seed).samples for seed in range(3)])
    files.opus("sample.0")
    files.gasmet("field.spe", "etch.toml", C2F6=200)
    reader.follow("methods.md")
    assert float(
        reader.output("fabtir analyze etch.toml scans.npy").split("±")[0].split()[-1]
    ) == approx(500, rel=0.01)
    (row,) = csv.reader(Path("results.csv").read_text(encoding="utf-8").splitlines()[1:])
    assert row[0] == "field.spe"
    assert Path("fit.png").exists()
    assert fabtir.load_method("etch-ftir2.toml").gases == ("C2F6", "H2O")


def test_identify(reader, etch):
    np.save("scans.npy", [noisy(etch.scan(C2F6=500, CH2F2=700), 1e-6, seed=1).samples])
    reader.follow("identify.md")
    assert list(fabtir.load_method("etch-2.toml").gases) == ["C2F6", "H2O", "CH2F2"]


def test_references(reader):
    files.level("SF6_NIST.jdx", "SF6", 10)
    files.cross_section("SF6_PNNL_298K.xs", "SF6", 296)
    files.pnnl("SF6_25T.TXT", "SF6")
    files.level("CF4_NIST.jdx", "CF4", 10)
    for ppm in (4, 20, 100, 500):
        files.level(f"CF4_{ppm}ppm.jdx", "CF4", ppm, path_m=0.01)
    # `fetch` would ask HITRAN; tests/library runs it against a mock.
    reader.follow("references.md", skip=("fabtir library fetch",))
    assert reader.names["cm2_per_molecule"].max() > 1e-17
    assert fabtir.read("nh3.jdx").cell.path_m == 3


def test_design(reader):
    Path("method.toml").write_text(files.METHOD)
    bench = Bench()
    clean = replace(bench.scan(), optics=files.optics(bench))
    for seed in range(2):
        scan = noisy(clean, 1e-5, seed)
        Path(f"zero-{seed}.jdx").write_bytes(jcamp.write({"zero": scan}, fabtir.Document("test")))
    # tests/papers checks Sandia's optimum.
    reader.follow("design.md", skip=("fabtir design moisture-in-hcl.toml",))
    assert "detection limit" in reader.output("fabtir design")
    assert Path("design.png").exists()


def test_the_webhook_receiver_knows_a_forgery(reader):
    reader.follow("alarms.md")

    def headers(age_s):
        timestamp = str(int(time.time()) - age_s)
        signature = hmac.new(b"hush", f"{timestamp}.body".encode(), hashlib.sha256).hexdigest()
        return {"Fabtir-Timestamp": timestamp, "Fabtir-Signature": f"sha256={signature}"}

    genuine = reader.names["genuine"]
    assert genuine(b"hush", headers(0), b"body")
    assert not genuine(b"hush", headers(0), b"forged") and not genuine(
        b"hush", headers(600), b"body"
    )


def test_builtin(reader):
    reader.follow("builtin.md")
    assert "NH3" in reader.output("fabtir library builtin NH3")


def test_scada(reader):
    reader.follow("scada.md")
    assert Path("opcua.pem").read_text().startswith("-----BEGIN CERTIFICATE-----")
