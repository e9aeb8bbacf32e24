"""MKS MultiGas files, as scans and as references."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fabtir.errors import InputError
from fabtir.formats import Hints, parse
from fabtir.library.contents import usable
from fabtir.library.folders import find_references
from fabtir.library.reference import ReferenceFile
from fabtir.spectroscopy.data import Cell, Optics
from fabtir.spectroscopy.signal import transform
from fabtir_cli.main import main
from tests.formats.samples import MKS_STEP, mks_export, mks_lab

FIRST = 1700 * MKS_STEP
AXIS = FIRST + MKS_STEP * np.arange(10_000)


def band(axis, peak=0.3):
    return peak * np.exp(-(((axis - 1280) / 8) ** 2))


def lab(values=None, **fields):
    return mks_lab(band(AXIS) if values is None else values, FIRST, MKS_STEP, **fields)


def interferogram(long_side, absorbance_peak):
    """A single-sided scan with a DC level, of a hump of light with the band in it."""
    axis = MKS_STEP * np.arange(long_side + 1)
    light = np.exp(-(((axis - 1800) / 900) ** 2)) * 10 ** -band(axis, absorbance_peak)
    short_side = long_side // 58
    return 0.1 + np.roll(np.fft.irfft(light), short_side)[: long_side + short_side]


def test_a_lab_file_gives_its_spectrum_time_and_cell():
    document = parse(lab(), "f")
    (scan,) = document.scans
    assert scan.quantity == "absorbance"
    assert_allclose(scan.wavenumber_per_cm, AXIS)
    assert_allclose(scan.values, band(AXIS), atol=1e-7)
    assert scan.optics.max_opd_cm == pytest.approx(2.074, abs=1e-3)
    assert document.times == (document.acquired_at,)
    assert document.acquired_at == datetime(2025, 3, 13, 8, 0, 21, tzinfo=UTC)
    assert document.cell == Cell(None, pytest.approx(464.15), pytest.approx(99.2985))


def test_what_a_file_does_not_show_is_left_to_the_method():
    document = parse(mks_lab(conditions=(0, np.nan)), "f")
    assert document.cell == Cell()
    assert document.spectrum.optics == Optics()


@pytest.mark.parametrize("long_side", [2**15, 2**16])
def test_its_interferograms_are_analysed_only_when_asked_for(long_side):
    data = lab(igram=interferogram(long_side, 0.2), igrambkg=interferogram(long_side, 0))
    usual = parse(data, "f")
    assert usual.scans == (usual.spectrum,)
    assert usual.background is None

    raw = parse(data, "f", Hints(use="interferograms"))
    computed = transform.absorbance(raw.scans[0], raw.background)
    near = np.abs(computed.wavenumber_per_cm - 1280) < 100
    assert_allclose(computed.values[near], band(computed.wavenumber_per_cm[near], 0.2), atol=1e-3)


@pytest.mark.parametrize("write", [lab, lambda values: mks_export(values, FIRST, MKS_STEP)])
def test_absorbance_needs_no_hint_and_light_is_not_taken_for_it(write):
    wet = np.minimum(0.05 + 9 * np.exp(-(((AXIS - 1500) / 500) ** 2)), 8)
    assert parse(write(wet), "f").spectrum.quantity == "absorbance"
    light = write(np.exp(-(((AXIS - 2200) / 900) ** 2)))
    assert parse(light, "f").spectrum.quantity == "other"
    assert parse(light, "f", Hints(quantity="single-beam")).spectrum.quantity == "single_beam"


def test_an_export_on_another_axis_is_judged_as_text_is():
    axis = 1230 + 0.25 * np.arange(401)
    assert parse(mks_export(band(axis), 1230, 0.25), "f").spectrum.quantity == "absorbance"
    assert parse(mks_export(1 - band(axis), 1230, 0.25), "f").spectrum.quantity == "other"


@pytest.mark.parametrize(
    ("name", "stated", "level", "unit", "ppm", "path_m"),
    [
        ("CF4.lab", {}, 511, "ppm", 100, 5.11),
        ("CF4.lab", {}, 511, "", 100, 5.11),
        ("CF4.lab", {}, 0.0511, "%", 100, 5.11),
        ("CF4.lab", {}, 5.11, "%", 10_000, 5.11),
        ("CF4 (1460ppm, 35cm, 191C).LAB", {}, 511, "ppm", 1460, 0.35),
        ("CF4.lab", {"path_m": 1.0}, 511, "ppm", 511, 1),
        ("CF4.lab", {"concentration_ppm": 51.1}, 511, "ppm", 51.1, 10),
    ],
)
def test_a_calibration_has_its_level(name, stated, level, unit, ppm, path_m):
    contents = usable(ReferenceFile(name, lab(conditions=(191, 0.98, level), unit=unit), **stated))
    assert contents.metadata.concentration_ppm == pytest.approx(ppm)
    assert contents.metadata.path_m == pytest.approx(path_m)
    molecules_per_cm2 = ppm * 1e-6 * path_m * 99_298.5 / (1.380649e-23 * 464.15) / 1e4
    peak = contents.sections[0].cm2_per_molecule.max()
    assert peak == pytest.approx(0.3 * np.log(10) / molecules_per_cm2, rel=1e-3, abs=0)


@pytest.mark.parametrize(("level", "unit"), [(5.11, "ppm"), (0, "ppm"), (511, "mg/m3")])
def test_a_file_with_no_level_is_no_reference(level, unit):
    with pytest.raises(InputError, match=r"state its concentration_ppm.*gives no level"):
        usable(ReferenceFile("CF4.lab", lab(conditions=(191, 1, level), unit=unit)))


@pytest.mark.parametrize(
    ("name", "gas"),
    [
        ("CO2% (  23.0%, 5.11m, 190C).lab", "CO2"),
        ("NO2 ( 92PPM, 5.11M, 191C) -HNO3 -CH4 BC.LAB", "NO2"),
        ("CH4% (9000 ppm, 0.5CM-1) -H2CO.lab", "CH4"),
        ("Urea (89 ppm) -NH3.lab", "Urea"),
        ("level 3 (89 ppm).lab", None),
    ],
)
def test_a_gas_that_was_subtracted_is_not_the_references(name, gas):
    assert usable(ReferenceFile(name, lab())).metadata.gas == gas


def test_the_cut_off_does_not_enter_a_reference():
    values = band(AXIS)
    values[[3, 200, np.argmax(values)]] = 8.0, 7.99, 8.002
    contents = usable(ReferenceFile("CF4.lab", lab(values)))
    (section,) = contents.sections
    absorbance = section.cm2_per_molecule * section.column_per_cm2 / np.log(10)
    assert section.wavenumber_per_cm[0] == pytest.approx(600, abs=MKS_STEP)
    assert_allclose(absorbance, band(section.wavenumber_per_cm), atol=1e-3)
    assert any("1 points from 1280" in note for note in contents.notes)


@pytest.mark.parametrize("engine", ["forward", "cls"])
@pytest.mark.parametrize("true_ppm", [40, 4000], ids=["weak", "cut off"])
def test_a_folder_of_calibrations_reads_a_sample(engine, true_ppm, tmp_path, capsys):
    (tmp_path / "CF4 (100ppm, 5.11m, 191C).lab").write_bytes(lab())
    (found,) = find_references(tmp_path)
    assert found.gas == "CF4"

    noise = np.random.default_rng(1).normal(0, 1e-4, AXIS.size)
    transmittance = 10 ** -band(AXIS, 0.3 * true_ppm / 100) + noise
    absorbance = -np.log10(np.maximum(transmittance, 1e-8))
    (tmp_path / "sample.lab").write_bytes(lab(absorbance, conditions=(191, 0.98)))
    (tmp_path / "method.toml").write_text(
        'name = "m"\n[cell]\npath_m = 5.11\n[analysis]\nregions = [[1230, 1330]]\n'
        f'[[gas]]\nname = "CF4"\nreferences = ["{found.path.name}"]\n'
    )
    files = [str(tmp_path / name) for name in ("method.toml", "sample.lab")]
    assert main(["analyze", *files, "--engine", engine, "--format", "json"]) == 0
    ppm = json.loads(capsys.readouterr().out)["gases"]["CF4"]["ppm"]
    assert ppm == pytest.approx(true_ppm, rel=0.005)
