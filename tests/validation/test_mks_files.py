"""Real .lab files, against the vendor's own SPC exports and stored spectra."""

from datetime import timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fabtir.formats import Hints, read
from fabtir.library.contents import usable
from fabtir.library.reference import ReferenceFile
from fabtir.spectroscopy.signal import transform

# Each file's strong band, in cm-1.
BANDS = {
    "C2H4_97.44ppm": (900, 1100),
    "CO_95ppm": (2100, 2260),
    "H2O_20300ppm": (1900, 2100),
    "N2O_103.8ppm": (2100, 2260),
    "NH3_100.05ppm": (900, 1100),
}


@pytest.fixture(scope="module")
def folder(data):
    return data / "measured/mks_191C"


def in_band(spectrum, name):
    low, high = BANDS[name]
    inside = (spectrum.wavenumber_per_cm > low) & (spectrum.wavenumber_per_cm < high)
    return spectrum.wavenumber_per_cm[inside], spectrum.values[inside]


@pytest.mark.parametrize("name", BANDS)
def test_a_lab_file_equals_its_export(folder, name):
    lab, export = read(folder / f"{name}.lab"), read(folder / f"{name}.spc")
    assert lab.spectrum.quantity == export.spectrum.quantity == "absorbance"
    assert_allclose(lab.spectrum.values, export.spectrum.values, rtol=0, atol=1e-8)
    assert_allclose(lab.spectrum.wavenumber_per_cm, export.spectrum.wavenumber_per_cm, atol=5e-4)
    # The export has the maker's local time.
    lag = lab.acquired_at.replace(tzinfo=None, second=0) - export.acquired_at
    assert lag in (timedelta(hours=4), timedelta(hours=5))


@pytest.mark.parametrize("name", BANDS)
def test_a_lab_file_is_a_reference_at_its_labelled_level(folder, name):
    gas, _, level = name.partition("_")
    contents = usable(ReferenceFile.read(folder / f"{name}.lab"))
    assert contents.metadata.gas == gas
    assert contents.metadata.concentration_ppm == pytest.approx(float(level[:-3]), rel=1e-5)
    (section,) = contents.sections
    assert section.cm2_per_molecule.max() * section.column_per_cm2 / np.log(10) < 4


def test_its_interferograms_give_its_stored_absorbance(folder):
    name = "C2H4_97.44ppm"
    document = read(folder / f"{name}.lab", Hints(use="interferograms"))
    _, computed = in_band(transform.absorbance(document.scans[0], document.background), name)
    _, stored = in_band(document.spectrum, name)
    assert np.sqrt(np.mean((computed - stored) ** 2)) < 1e-3  # as for the other vendors


@pytest.mark.parametrize("name", BANDS)
def test_a_lone_interferogram_has_the_stored_lines(folder, name):
    document = read(folder / f"{name}.lab")
    axis, beam = in_band(transform.single_beam(document.interferograms[0]), name)
    _, stored = in_band(document.spectrum, name)
    smooth_background = np.vander((axis - axis.mean()) / 100, 5)
    design = np.column_stack([stored, smooth_background])
    scale = np.linalg.lstsq(design, -np.log10(beam), rcond=None)[0][0]
    assert scale == pytest.approx(1, abs=0.03)
