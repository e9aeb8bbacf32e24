"""Text as people save it gives a clean file's spectrum, or a message that says what to specify."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fabtir.errors import InputError
from fabtir.formats import Hints, parse
from tests.formats.samples import BURST, POINTS, X, Y, columns

CLEAN = columns()
TABBED = CLEAN.replace(",", "\t")
T = 10**-Y

SAME = {
    "clean": CLEAN,
    "no header, as PNNL's": columns("", "  {}   {}", X[::-1], Y[::-1]),
    "tabs": columns("Wavenumber\tABSORBANCE", "{}\t{}"),
    "semicolons and decimal commas": columns("Wellenzahl;Absorbanz", "{};{}", decimal=","),
    "spaces and decimal commas": columns("", "{} {}", decimal=","),
    "quoted decimal commas": columns('"cm-1","A"', '"{}","{}"', decimal=","),
    "thousands": TABBED.replace("\n1100", "\n1,100.0").replace("\n1200", "\n1 200"),
    "titles": f"sep=,\nStack 4 in the 10 um window,\nScans,16\n\n{CLEAN}\nExported 2024-01-31\n",
    "blank rows": CLEAN.replace("\n", "\n\n", 5).replace("\n1000", "\n,\n \n1000") + ",\n,\n",
    "comments": columns("# wavenumber absorbance", "{} {}").replace("\n1000", "\n# 3 4\n1000"),
    "row of units": columns("Wavelength,Signal\nµm,Abs", x=1e4 / X),
    "micrometres": columns("Wavelength (μm),Absorbance", x=1e4 / X),
    "bare micrometres": columns("", x=1e4 / X),
    "nanometres": columns("nm,Abs", x=1e7 / X),
    "columns swapped": columns("absorbance,wavenumber", x=Y, y=X),
    "trailing separator": columns("cm-1;A;", "{};{};"),
    "row numbers": ",x,y\n" + "".join(f"{i},{X[i]},{Y[i]}\n" for i in range(len(X))),
    "other columns": columns("gas,cm-1,absorbance,absorbance error", "CF4,{},{},0.5"),
    "minus signs": CLEAN.replace("-0.", "−0."),
    "old Mac": CLEAN.replace("\n", "\r"),
    "Windows twice over": CLEAN.replace("\n", "\r\r\n") + "\x1a",
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_same_spectrum(text):
    spectrum = parse(text.encode(), "f").scans[0]
    assert spectrum.quantity == "absorbance"
    assert_allclose(spectrum.wavenumber_per_cm, X)
    assert_allclose(spectrum.values, Y)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp1251"]
)
def test_encodings(encoding):
    text = columns("Cell at 25 °C\nµm,Absorbance", x=1e4 / X)
    spectrum = parse(text.encode(encoding), "f").spectrum
    assert_allclose(spectrum.wavenumber_per_cm, X)


def test_code_page_can_be_named():
    data = ("排気\n" + CLEAN).encode("cp932")
    document = parse(data, "f", Hints(encoding="cp932"))
    assert document.metadata["header"].startswith("排気")


@pytest.mark.parametrize(
    ("header", "scale"),
    [
        ("cm-1,%T", 100),
        ("CM-1,TRANSMITTANCE", 100),
        ("cm-1,T", 1),
        ("XUNITS,1/CM\nYUNITS,%T", 100),
        ("", 100),
        ("", 1),
    ],
)
def test_transmittance_becomes_a_fraction(header, scale):
    spectrum = parse(columns(header, y=scale * T).encode(), "f").spectrum
    assert spectrum.quantity == "transmittance"
    assert_allclose(spectrum.values, T)


@pytest.mark.parametrize(
    "y", [Y + 0.4, 0.05 * np.sin(np.linspace(0, np.pi, 41)) ** 2], ids=["offset", "single beam"]
)
def test_unlabelled_values_with_no_telling_baseline_are_not_guessed(y):
    data = columns("", y=y).encode()
    assert parse(data, "f").spectrum.quantity == "other"
    assert parse(data, "f", Hints(quantity="absorbance")).spectrum.quantity == "absorbance"


@pytest.mark.parametrize(
    ("text", "hint", "first"),
    [
        ("1,000\t1,234\n1,001\t1,235\n", {"decimal": "."}, (1000, 1234)),
        ("1000;1.234\n1001;1.235\n", {"decimal": ","}, (1000, 1234)),
        ("1000,5,0,25\n1001,5,0,75\n", {"decimal": ","}, (1000.5, 0.25)),
        ("1000 1 2\n1001 3 4\n", {"column": 3}, (1000, 2)),
        ("cm-1,inlet,outlet\n1000,1,2\n1001,3,4\n", {"column": "Outlet"}, (1000, 2)),
        ("20000,1\n25000,2\n", {"axis_unit": "nm"}, (400, 2)),
        ("wavelength,y\n2000,1\n2500,2\n", {"axis_unit": "nm"}, (4000, 2)),
    ],
)
def test_ambiguous_text_names_the_hint_that_resolves_it(text, hint, first):
    with pytest.raises(InputError, match="--" + next(iter(hint)).replace("_", "-")):
        parse(text.encode(), "f")
    spectrum = parse(text.encode(), "f", Hints(**hint)).spectrum
    assert (spectrum.wavenumber_per_cm[0], spectrum.values[0]) == first


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("950,-0.002", "950,oops"), "line 7, column 2: 'oops' is not a number"),
        (CLEAN.replace("900,-0.002", "#DIV/0!,-0.002"), "line 2, column 1"),
        (CLEAN.replace("950,-0.002", "950,1,2"), "line 7"),
        (CLEAN + "131", "line 43"),
        (CLEAN + "1300,0\n", "repeats or turns back at 1300"),
        (columns("Raman shift (cm-1),counts"), "Raman"),
    ],
    ids=range(6),
)
def test_bad_rows_are_named(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text.encode(), "f")


def test_missing_value_keeps_its_place():
    values = parse(CLEAN.replace("950,-0.002", "950,").encode(), "f").spectrum.values
    assert np.flatnonzero(np.isnan(values)).tolist() == [5]


def test_numbered_points_with_a_centre_burst_are_an_interferogram():
    document = parse(columns("", "{}\t{}", POINTS, BURST + 2).encode(), "f")
    assert document.spectrum is None
    assert_allclose(document.scans[0].samples, BURST + 2)
