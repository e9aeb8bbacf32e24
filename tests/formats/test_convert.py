from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fabtir.errors import InputError
from fabtir.formats import Document, columns, jcamp, parse, read, spc
from fabtir.spectroscopy.data import Cell, Interferogram, Optics, Spectrum
from fabtir_cli.main import main
from tests.formats import samples
from tests.formats.samples import BURST, X, Y

OPTICS = Optics(6.3e-5, 0.225, "happ-genzel", "mertz", 0.03, 2, 1, (1.01, -0.02))
SOURCE = Document(
    "test", cell=Cell(5.11, 423.15, 99.5), acquired_at=datetime(2024, 1, 31, 14, 5, tzinfo=UTC)
)


@st.composite
def series(draw):
    size = draw(st.integers(2, 30))
    step = st.floats(0.01, 100)
    uneven_steps = st.lists(step, min_size=size, max_size=size)
    even_steps = step.map(lambda value: [value] * size)
    x = draw(st.floats(200, 4000)) + np.cumsum(draw(uneven_steps | even_steps))
    quantity = draw(st.sampled_from(["absorbance", "transmittance", "single_beam", "other"]))
    if quantity == "transmittance":
        numbers = st.floats(0, 1.25, width=32)
    else:
        numbers = st.floats(-(2**20), 2**20, width=32)
    rows = draw(st.lists(st.lists(numbers, min_size=size, max_size=size), min_size=1, max_size=3))
    return {
        f"{draw(st.text(max_size=9))} {i}": Spectrum(x, np.array(row), quantity)
        for i, row in enumerate(rows)
    }


@pytest.mark.parametrize("writer", [jcamp, spc, columns], ids=lambda module: module.NAME)
@given(series())
def test_round_trip(writer, spectra):
    found = parse(writer.write(spectra, SOURCE), "f")
    assert found.format == writer.NAME
    for before, after in zip(spectra.values(), found.scans, strict=True):
        assert after.quantity == before.quantity
        assert_allclose(after.wavenumber_per_cm, before.wavenumber_per_cm, rtol=0, atol=0.01)
        assert_allclose(after.values, before.values, rtol=1e-8)


@pytest.mark.parametrize("writer", [jcamp, spc])
def test_optics_cell_time_and_gaps_survive(writer):
    found = parse(writer.write({"raw": Interferogram(BURST, OPTICS)}, SOURCE), "f")
    assert (found.scans[0].optics, found.cell) == (OPTICS, SOURCE.cell)
    assert found.acquired_at.isoformat().startswith("2024-01-31T14:05")
    assert_allclose(found.scans[0].samples, BURST, atol=1e-7)
    gappy = np.where(X == 900, np.nan, Y)
    data = writer.write({"a": Spectrum(X, gappy)}, SOURCE)
    assert_allclose(parse(data, "f").spectrum.values, gappy, atol=1e-7)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (Spectrum(X + 1, Y), "axes"),
        (Spectrum(X, Y, "single_beam"), "kinds"),
        (Spectrum(X, 1e300 * Y), "too large"),
    ],
)
def test_what_spc_cannot_hold_is_refused(other, cause):
    with pytest.raises(InputError, match=cause):
        spc.write({"a": Spectrum(X, Y), "b": other}, SOURCE)


def test_settings_of_a_newer_version_are_refused():
    data = jcamp.write({"a": Spectrum(X, Y)}, SOURCE).replace(b'"version": 1', b'"version": 2')
    with pytest.raises(InputError, match="upgrade"):
        parse(data, "f")


def test_a_title_stays_text():
    data = jcamp.write({"a\n##END=\n" + "$$ ##YFACTOR=9 " * 20: Spectrum(X, Y)}, SOURCE)
    assert_allclose(parse(data, "f").spectrum.values, Y)


@pytest.fixture
def source(tmp_path):
    blocks = samples.opus_data("a", Y, X[0], X[-1]) + samples.opus_data("sm", 1 - Y, X[0], X[-1])
    blocks += samples.opus_data("igsm", BURST) + samples.opus_data("igrf", 2 * BURST)
    (tmp_path / "in.0").write_bytes(samples.opus(blocks))
    return tmp_path / "in.0"


@pytest.mark.parametrize(
    ("suffix", "name"), [(".JDX", "JCAMP-DX"), (".spc", "GRAMS SPC"), (".csv", "text columns")]
)
def test_command(source, suffix, name, capsys):
    output = source.with_suffix(suffix)

    def convert(*flags):
        assert main(["convert", str(source), str(output), "--force", *flags]) == 0
        return read(output)

    assert convert().format == name
    assert "1 'sample single beam'" in capsys.readouterr().err
    assert_allclose(convert().spectrum.values, Y, atol=1e-7)
    assert convert("--index", "1").spectrum.quantity == "single_beam"
    assert_allclose(convert("--interferograms").scans[0].samples, BURST, atol=1e-7)
    assert_allclose(convert("--background").scans[0].samples, 2 * BURST, atol=1e-6)


def test_command_overwrites_nothing_unasked(source, capsys):
    before = source.read_bytes()
    source.with_suffix(".csv").write_text("mine")
    assert main(["convert", str(source), str(source.with_suffix(".csv"))]) == 1
    assert "--force" in capsys.readouterr().err
    assert main(["convert", str(source), str(source), "--format", "csv", "--force"]) == 1
    assert (source.read_bytes(), source.with_suffix(".csv").read_text()) == (before, "mine")


def test_command_takes_hints_and_keeps_a_reference_s_unit_and_owner(tmp_path):
    unit = "(micromol/mol)-1m-1 (base 10)"
    (tmp_path / "a").write_bytes(
        samples.jcamp("4 1 2", 2, 4, 5, XUNITS="?", YUNITS=unit, OWNER="A lab")
    )
    assert main(["convert", str(tmp_path / "a"), str(tmp_path / "b.jdx"), "--axis-unit", "UM"]) == 0
    found = read(tmp_path / "b.jdx")
    assert (found.metadata["YUNITS"], found.metadata["OWNER"]) == (unit, "A lab")
    assert_allclose(found.spectrum.wavenumber_per_cm, [2000, 2500])
