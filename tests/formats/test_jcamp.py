import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fabtir.errors import InputError
from fabtir.formats import Hints, parse
from fabtir.spectroscopy.data import Cell
from tests.formats.samples import difdup, jcamp

VALUES = [1, 2, 3, 3, 2, 1, 0, -1, -2, -3]


def values(data):
    return parse(data, "f").spectrum.values


TABLES = {
    "AFFN": "1 1 2 3 3 2\n6 1 0 -1 -2 -3",
    "commas": "1, 1.0, 2E+00, 0.3e1, 3, 2 $$ a comment\n6,1,0,-1,-2,-3",
    "PAC": "1+1+2+3+3+2\n6+1+0-1-2-3",
    "SQZ": "1ABCCB\n6A@abc",
    "SQZDUP": "1ABCTB\n6A@abc",
    "DIF": "1AJJ%j\n5Bjjjjj\n10c",
    "DIFDUP": "1AJT%jX\n10c",
    "no last check": "1AJT%jX",
    "no checks": "1AJT%j\n6AjV",
    "zero last check": "1AJT%jX\n10@",
}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_encodings(table):
    assert_array_equal(values(jcamp(table, 10)), VALUES)


def test_squeezed_fives_are_not_exponents():
    assert_array_equal(values(jcamp("1E1E2e3", 3)), [51, 52, -53])


@given(st.lists(st.integers(-2, 2) | st.integers(-(2**31), 2**31), min_size=2, max_size=60))
def test_any_integers_survive_difdup(integers):
    assert_array_equal(values(jcamp(difdup(integers), len(integers))), integers)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (
            jcamp("1AJJ%j\n5Cjjjjj", 10),
            "line 11 starts with the check value 3, but the line before it ends with 2",
        ),
        (jcamp("6 1 0 -1 -2 -3\n1 1 2 3 3 2", 10), "line 10 starts at x = 6"),
        (jcamp("1 1 2 3", 10), "3 points, but NPOINTS is 10"),
        (jcamp("1 1 2 * 4", 4), r"line 10 has '\*'"),
        (jcamp("1AZ99999999999", 10), "repeats a value beyond"),
        (jcamp("1 1 2", 10**12), "NPOINTS"),
        (jcamp("1 1 2", 2, FIRSTY=1, YFACTOR=10), "FIRSTY is 1"),
        (jcamp("1 1 2", 2).removesuffix(b"##END=\n"), "truncated"),
        (jcamp("1,1 2,2", 2, form="PEAK TABLE=(XY..XY)"), "peak table"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_check_values_and_counts(data, cause):
    with pytest.raises(InputError, match=cause):
        parse(data, "f")


def test_question_marks_keep_their_place():
    assert_array_equal(values(jcamp("1 1 ? 3\n4 ? 5", 5)), [1, np.nan, 3, np.nan, 5])
    assert_array_equal(values(jcamp("1A?TD", 4)), [1, np.nan, np.nan, 4])


@pytest.mark.parametrize(
    ("table", "form"),
    [
        ("400,5 0,25 1,5\n402,5 -0,75", "XYDATA=(X++(Y..Y))"),
        ("400,5 0,25; 401,5 1,5; 402,5 -0,75", "XYPOINTS=(XY..XY)"),
        ("400.5,0.25 401.5,1.5 402.5,-0.75", "XYPOINTS=(XY..XY)"),
    ],
)
def test_decimal_commas(table, form):
    spectrum = parse(jcamp(table, 3, "400,5", "402,5", form, YFACTOR="0,5"), "f").spectrum
    assert_allclose(spectrum.wavenumber_per_cm, [400.5, 401.5, 402.5])
    assert_allclose(spectrum.values, [0.125, 0.75, -0.375])


def test_wrong_deltax_is_ignored_and_labels_have_any_case():
    data = jcamp("1 1 2 3", 3, DELTAX=7).lower().replace(b"npoints", b"N Points ")
    assert_array_equal(parse(data, "f").spectrum.wavenumber_per_cm, [1, 2, 3])


def test_micrometres_and_percent_transmittance():
    data = jcamp("4 98 50", 2, 4, 5, XUNITS="MICROMETERS", YUNITS="TRANSMITTANCE")
    spectrum = parse(data, "f").spectrum
    assert_allclose(spectrum.wavenumber_per_cm, [2000, 2500])
    assert_allclose(spectrum.values, [0.5, 0.98])


def test_transmittance_that_could_be_either_needs_a_hint():
    data = jcamp("1 0.5 1 1.8 1.9", 4, YUNITS="TRANSMITTANCE")
    with pytest.raises(InputError, match="--quantity"):
        parse(data, "f")
    assert parse(data, "f", Hints(quantity="percent-transmittance")).spectrum.values[1] == 0.01


def test_linked_blocks_are_scans_in_order():
    link = b"##TITLE=all\n##JCAMP-DX=5\n##DATA TYPE=LINK\n##BLOCKS=3\n"
    blocks = [
        jcamp("1 1 2", 2),
        jcamp("1 5 6", 2, **{"DATA TYPE": "NMR SPECTRUM"}),
        jcamp("1 3 4", 2),
    ]
    scans = parse(link + b"".join(blocks) + b"##END=\n", "f").scans
    assert_array_equal([scan.values for scan in scans], [[1, 2], [3, 4]])
    with pytest.raises(InputError, match="truncated"):
        parse(link + b"".join(blocks[:2]), "f")


def test_ntuples_pages_are_scans():
    text = """##TITLE=run
        ##JCAMP-DX=5.01
        ##DATA TYPE=INFRARED SPECTRUM
        ##NTUPLES=INFRARED SPECTRUM
        ##SYMBOL=X, Y, T
        ##VAR_DIM=3, 3, 2
        ##UNITS=1/CM, ABSORBANCE, SECONDS
        ##FIRST=1002, , 0
        ##LAST=1000, , 5
        ##FACTOR=2, 0.1, 1
        ##PAGE=T=0
        ##DATA TABLE=(X++(Y..Y)), XYDATA
        501ABC
        ##PAGE=T=5
        ##DATA TABLE=(X++(Y..Y)), XYDATA
        501DJT
        ##END NTUPLES=INFRARED SPECTRUM
        ##END="""
    scans = parse(text.encode(), "f").scans
    assert_allclose([scan.values for scan in scans], [[0.3, 0.2, 0.1], [0.6, 0.5, 0.4]])


def test_cell_comes_only_from_values_with_units():
    data = jcamp("1 1 2", 2, TEMPERATURE="25 C", PRESSURE="760", **{"PATH LENGTH": "10 CM"})
    assert parse(data, "f").cell == Cell(path_m=0.1, temperature_k=298.15)
