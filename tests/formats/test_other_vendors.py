"""PerkinElmer's, Agilent's and Shimadzu's files, and what old programs do to text."""

from datetime import UTC, datetime

import pytest
from numpy.testing import assert_allclose

from fabtir.errors import InputError
from fabtir.formats import parse
from tests.formats import samples
from tests.formats.samples import X, Y


@pytest.mark.parametrize(
    ("data", "quantity", "values"),
    [
        (samples.perkinelmer(), "absorbance", Y),
        (samples.perkinelmer(100 * 10 ** -Y[::-1], "%T"), "transmittance", 10**-Y),
        (samples.perkinelmer(y_unit="%R"), "other", Y),
        (samples.agilent(), "absorbance", Y),
        (samples.agilent().replace(b".", b","), "absorbance", Y),
        (samples.shimadzu(), "transmittance", 10**-Y),
        (samples.columns().encode() + b"\x1a\r\n", "absorbance", Y),
    ],
    ids=["sp", "sp in %T", "sp in %R", "asp", "asp with commas", "shimadzu", "ctrl-z"],
)
def test_the_spectrum_is_read(data, quantity, values):
    spectrum = parse(data, "f").spectrum
    assert spectrum.quantity == quantity
    assert_allclose(spectrum.wavenumber_per_cm, X)
    assert_allclose(spectrum.values, values)


def test_an_sp_file_is_timed_by_its_creation_and_not_its_processing():
    created = datetime(2025, 10, 14, 14, 37, 20, tzinfo=UTC)
    assert parse(samples.perkinelmer(), "f").acquired_at == created


def test_an_asp_file_that_lost_its_end_is_refused():
    with pytest.raises(InputError, match="promises 41 values, and 40 follow"):
        parse(samples.agilent().rstrip().rpartition(b"\n")[0], "f")


def test_jcamp_pairs_without_their_end_are_not_taken_for_labelled_columns():
    whole = samples.jcamp("1000, 1\n1001, 2\n1002, 3", 3, 1000, 1002, form="XYPOINTS=(XY..XY)")
    with pytest.raises(InputError, match="truncated"):
        parse(whole.removesuffix(b"##END=\n"), "f")


@pytest.mark.parametrize(
    ("data", "records"),
    [
        (samples.cross_section(".0000"), 1),
        (samples.cross_section() + b" \x1a\r\n", 1),
        (samples.cross_section().rstrip() + b"\x1a\x1a\n", 1),
        (samples.cross_section() + b"\x1a" + samples.cross_section(), 2),
    ],
    ids=["no leading zero", "end mark on a line", "end marks after a row", "joined"],
)
def test_cross_sections_from_old_fortran(data, records):
    document = parse(data, "f")
    assert len(document.spectra) == records
    assert document.cell.temperature_k == 293
    assert_allclose(document.spectrum.wavenumber_per_cm[[0, -1]], [1270, 1295])
    assert_allclose(document.spectrum.values, [1.234e-18] * 20)
