import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabtir import formats
from fabtir.errors import InputError
from fabtir.formats import hitran, lblrtm, spc
from fabtir.library import ReferenceFile, builtin_reference, inspect_reference, load_absorber
from fabtir.library.folders import find_references
from fabtir.library.headers import gas_in_file_name
from fabtir.spectroscopy.data import Grid, Spectrum
from tests.library.samples import (
    COLUMN_PER_PPM_M,
    axis,
    bands,
    csv,
    level,
    par_line,
    random_par,
    xs,
    xsc,
)

X = axis(0.5, 930, 965)
VALUES = bands(X) - 1e-20
CSV_LINES = (
    b" 5,1, 2000.500000, 1.000E-20, 1.0E+00,.0700,0.300,  100.0000,0.70,-.002000\n"
    b" 5,2, 2001.500000, 2.000E-21, 1.0E+00,.0600,0.000,  200.0000,0.60,0.001000\n"
)


def nist(pressure="101.3 Pa", cas="2551-62-4"):
    header = {
        "TITLE": "made up",
        "JCAMP-DX": "4.24",
        "DATA TYPE": "INFRARED SPECTRUM",
        "CAS REGISTRY NO": cas,
        "$UNCERTAINTY IN Y": "2.0 % relative",
        "PRESSURE": pressure,
        "TEMPERATURE": "23 C",
        "RESOLUTION": "1.0",
        "DATA PROCESSING": "Norton Beer Strong Apodization",
        "XUNITS": "cm-1",
        "YUNITS": "(micromol/mol)-1m-1 (base 10)",
        "FIRSTX": X[0],
        "LASTX": X[-1],
        "NPOINTS": X.size,
        "XYDATA": "(X++(Y..Y))",
    }
    rows = "".join(f"{x} {y / 9.2917e-16:.10f}\n" for x, y in zip(X, VALUES, strict=True))
    labels = "".join(f"##{key}={value}\n" for key, value in header.items())
    return f"{labels}{rows}##END=\n".encode()


def section(file):
    return inspect_reference(file).sections[0]


@pytest.mark.parametrize(
    "file",
    [
        ReferenceFile("a", xs(X, VALUES)),
        ReferenceFile("a", xsc(X, VALUES)),
        ReferenceFile("a", xs(X, VALUES).decode().replace("\n", "\r\n").encode("utf-16")),
        ReferenceFile("a", xs(X, VALUES).rstrip() + b" 0.000E+00 0.000E+00"),
        ReferenceFile("a", nist()),
        ReferenceFile(
            "SF6_50T.TXT",
            csv(X[::-1], VALUES[::-1] * COLUMN_PER_PPM_M / np.log(10), "").replace(b",", b" "),
        ),
        ReferenceFile(
            "a", csv(X, VALUES, ""), gas="SF6", unit="cm2-per-molecule", temperature_k=296
        ),
        ReferenceFile(
            "sf6.csv",
            csv(X, 100 * np.exp(-VALUES * COLUMN_PER_PPM_M * 10 * 0.5 * 296 / 400), "cm-1,%T\n"),
            concentration_ppm=5,
            path_m=2,
            temperature_k=400,
            pressure_kpa=101.325 / 2,
        ),
    ],
    ids=["xs", "xsc", "utf-16", "padded", "NIST", "PNNL", "columns", "transmittance"],
)
def test_every_format_gives_the_same_cross_section(file):
    contents = inspect_reference(file)
    assert (contents.metadata.gas, contents.metadata.cas) == ("SF6", "2551-62-4")
    assert contents.missing == ()
    assert contents.sections[0].wavenumber_per_cm == pytest.approx(X)
    assert contents.sections[0].cm2_per_molecule == pytest.approx(VALUES, rel=6e-4, abs=1e-23)


def test_pnnls_spc_files_are_read_by_their_name():
    absorbance = Spectrum(X, VALUES * COLUMN_PER_PPM_M / np.log(10))
    data = spc.write({"": absorbance}, formats.Document("test"))
    found = section(ReferenceFile("SF6_5T.SPC", data))
    assert found.cm2_per_molecule == pytest.approx(VALUES, rel=1e-4, abs=1e-23)
    assert (found.temperature_k, found.column_per_cm2) == (278.15, None)


def test_nist_header_is_read_and_its_misprint_noted():
    contents = inspect_reference(ReferenceFile("a", nist()))
    found = contents.metadata
    assert (found.pressure_kpa, found.temperature_k) == (101.325, 296.15)
    assert found.relative_uncertainty == 0.01
    assert (found.resolution_per_cm, found.apodization) == (1.0, "norton-beer-strong")
    assert "misprint" in contents.notes[0]
    assert contents.sections[0].column_per_cm2 is None


def test_an_implausible_header_is_asked_for_again():
    in_celsius = xs(X, VALUES, temperature_k=25)
    contents = inspect_reference(ReferenceFile("a", in_celsius))
    assert contents.missing == ("temperature_k",)
    assert "implausible" in contents.notes[0]
    assert section(ReferenceFile("a", in_celsius, temperature_k=298)).temperature_k == 298


def test_pnnl_is_always_at_one_atmosphere():
    pnnl = section(ReferenceFile("a", xs(X, VALUES, torr=5.7436, source="PNNL")))
    assert pnnl.pressure_kpa == 101.325
    other = section(ReferenceFile("a", xs(X, VALUES, torr=7.6)))
    assert other.pressure_kpa == pytest.approx(1.01325)


def test_a_file_may_hold_several_records():
    data = xsc(X, VALUES, temperature_k=250) + xsc(X, 2 * VALUES, temperature_k=300, torr=380)
    sections = inspect_reference(ReferenceFile("a", data)).sections
    found = [(each.temperature_k, each.pressure_kpa, each.resolution_per_cm) for each in sections]
    assert found == [(250, 101.325, 0.125), (300, 50.6625, 0.125)]
    assert len(formats.parse(data, "a").spectra) == 2


def test_an_uneven_axis_is_interpolated_but_a_gap_is_refused():
    x = 1e4 / np.linspace(10.9, 10.2, 1500)
    stated = {"unit": "cm2-per-molecule", "temperature_k": 296}
    found = section(ReferenceFile("a", csv(x, bands(x)), **stated))
    assert found.cm2_per_molecule == pytest.approx(bands(found.wavenumber_per_cm), abs=1e-20)
    x = np.delete(x, slice(600, 700))
    with pytest.raises(InputError, match="gap"):
        section(ReferenceFile("a", csv(x, bands(x)), **stated))


@pytest.mark.parametrize(
    "data",
    [
        CSV_LINES,
        b"mol,iso,nu,S,A,g_air,g_self,Elow,n_air,delta\n" + CSV_LINES,
        b"sep=;\n" + CSV_LINES.replace(b",", b";").replace(b".", b","),
    ],
)
def test_line_list_as_csv(data):
    lines = inspect_reference(ReferenceFile("a", data)).lines
    assert lines.wavenumber_per_cm.tolist() == [2000.5, 2001.5]
    assert lines.self_width_per_cm.tolist() == [0.3, 0.06]
    assert lines.air_shift_per_cm.tolist() == [-0.002, 0.001]


@pytest.mark.parametrize("trim", [str, str.lstrip])
@pytest.mark.parametrize("centre", [667.25, 2349.25, 12001.25])
def test_par_columns(trim, centre):
    record = par_line(centre, 3e-19, 0.08, 0.1, 12.5, 0.75, -0.003, molecule=2, iso="A")
    lines = hitran.parse_lines(trim(record).encode())
    found = [column.item() for column in vars(lines).values()]
    assert found == [2, 11, centre, 3e-19, 0.08, 0.1, 12.5, 0.75, -0.003]


PAR = random_par(100)


@pytest.mark.parametrize(
    ("gas", "files", "message"),
    [
        ("CO", [], "no reference"),
        ("N2O", [PAR], "is a reference of CO, not of N2O"),
        ("CF4", [xs(X, VALUES)], "is a reference of SF6, not of CF4"),
        ("CF4", [xs(X, VALUES, gas="CCl4")], "is a reference of CCl4"),
        ("C4F6", [nist(cas="697-11-0")], "CAS 697-11-0"),
        ("CO", [PAR + par_line(2200, molecule=4).encode()], "N2O and CO"),
        ("CO", [PAR + PAR], "twice"),
        ("CO", [PAR, PAR[161 * 90 :]], "hold the same lines"),
        ("CO", [PAR, xs(X, VALUES, gas="CO")], "different kinds"),
        ("CO", [PAR, builtin_reference("CO").data], "different kinds"),
        ("CO", [PAR[:-120]], "line 100 is not a whole HITRAN record"),
        ("CO", [PAR.replace(b"E-2", b"E-1", 9)], "the intensity is"),
        (
            "SF6",
            [csv(X, VALUES * 1e16)],
            "state its concentration_ppm, path_m, temperature_k, pressure_kpa",
        ),
        ("SF6", [xs(X, VALUES)[:-112]], "cut short"),
        ("SF6", [xs(X, VALUES)[:-2]], "not a row of values"),
        ("SF6", [xs(X, VALUES * 1e4)], "check the unit"),
        ("SF6", [b""], "empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_would_give_a_wrong_number_is_refused(gas, files, message):
    with pytest.raises(InputError, match=message):
        load_absorber(gas, [ReferenceFile(f"file {i}", data) for i, data in enumerate(files)])


def test_lists_that_only_interleave_are_joined():
    rows = PAR.splitlines(keepends=True)
    halves = [ReferenceFile("half", b"".join(rows[start::2])) for start in (0, 1)]
    assert load_absorber("carbon monoxide", halves).lines.molecule.size == 100


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"temperature_k": 25}, "not Celsius"),
        ({"pressure_kpa": 1013}, "not Pa, mbar or Torr"),
        ({"path_m": float("nan")}, "implausible"),
        ({"cas": "75-73-1"}, "check digit"),
        ({"gas": "CF4"}, "stated to be of CF4, but is of SF6"),
        ({"concentration_ppm": 10}, "already given per ppm"),
    ],
)
def test_wrong_statements_are_refused(stated, message):
    with pytest.raises(InputError, match=message):
        inspect_reference(ReferenceFile("a", nist(), **stated))


def test_digest_follows_all_that_changes_the_numbers():
    file = level(1)
    assert file.digest == file.stating(name="other.csv", path_m=1.0).digest
    others = (
        file,
        file.stating(path_m=2),
        file.stating(data=file.data + b"\n"),
        file.stating(name="SF6_25T.txt"),
    )
    assert len({other.digest for other in others}) == 4


@pytest.mark.parametrize(
    ("name", "gas"),
    [
        ("SF6_25T.TXT", "SF6"),
        ("F116_5T.SPC", "C2F6"),
        ("Sulfur hexafluoride 0.5.jdx", "SF6"),
        ("c-C4F8O 10ppm.csv", "c-C4F8O"),
        ("HFC-23.csv", "CHF3"),
        ("cf4 no smoothing.csv", "CF4"),
        ("CF4 and SF6.csv", None),
        ("scan 12.csv", None),
        ("methanethiol.csv", None),
    ],
)
def test_gas_in_file_name(name, gas):
    assert gas_in_file_name(name) == gas


def test_a_folder_gives_its_references_and_the_reason_for_each_other_file(tmp_path):
    pnnl = csv(X, VALUES * 1e15, "")
    files = {
        "Nitrogen_trifluoride/X_25T.TXT": pnnl,
        "Other/Y_25T.TXT": pnnl,
        "a.jdx": nist(),
        "b.pdf": b"%PDF",
        ".c": b"",
    }
    for name, data in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(data)
    found = list(find_references(tmp_path))
    assert [each.gas for each in found] == ["NF3", None, "SF6", None]
    assert "which gas" in found[1].problem
    assert found[3].problem.startswith("b.pdf: ")


SAMPLES = [xs(X, VALUES), xsc(X, VALUES) * 2, random_par(5), CSV_LINES, nist()]
SAMPLES += [builtin_reference(gas).data for gas in ("HF", "CH4", "SiF4")]
EDITS = st.tuples(
    st.floats(0, 1),
    st.integers(0, 3),
    st.sampled_from([b"", b"9", b"0", b"-", b" ", b"\n", b"\xff", b"e99"]),
)


@pytest.mark.parametrize("sample", SAMPLES, ids=range(len(SAMPLES)))
@pytest.mark.filterwarnings("error")
@given(
    edits=st.lists(EDITS, min_size=1, max_size=3), keep=st.sampled_from([1, 1, 1, 0.9, 0.3, 0.02])
)
def test_damaged_files_are_refused_or_give_finite_numbers(sample, edits, keep):
    data = bytearray(sample[: int(keep * len(sample))])
    for where, length, text in edits:
        start = int(where * len(data))
        data[start : start + length] = text
    file = ReferenceFile("damaged", bytes(data))
    for reader in (hitran, lblrtm):
        with contextlib.suppress(InputError):
            reader.parse(file.data, formats.Hints())
    with contextlib.suppress(InputError):
        absorber = load_absorber(inspect_reference(file).metadata.gas or "gas", [file])
        assert np.isfinite(absorber.cross_section(Grid(900, 1.0, 3200), 350, 101.3)).all()
