"""Real files, each checked against something that owes nothing to our readers."""

import re

import brukeropus
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fabtir.errors import InputError
from fabtir.formats import jcamp_blocks, read, spc
from fabtir.formats.results import read_results
from fabtir.spectroscopy.signal import transform
from fabtir.text.decoding import decode

OTHER_TECHNIQUES = {
    r"BRUK[A-Z]+\.DX|TEST.*\.DX|ISAS_CDX.DX|o0\d.jdx|fixdec2.jdx|sqzdec1.jdx": "NMR",
    r"IMS.*": "ion mobility",
    r"ISAS_MS.*|blckpkt1.jdx|BARBITUATES.SPC|m_xyxy.spc|ms.spc": "mass spectrum",
    r"blckpac1.jdx|dupinc1.jdx": "UV.VIS",
    r"(DEMO_3D|HOLMIUM|SPECTRUM_WITH_BAD_BASELINE|XYTRACE).SPC|m_evenz.spc": "ultraviolet-visible",
    r"fixdec3.jdx|fixinc[345].jdx|xyinc2.jdx": "simple graph|simulation|pH titration|EPR",
    r"s_xy.spc": "chromatogram",
    r"hr .*\.txt|DX4015.TXT|GT5000.TXT": "table of concentrations",
}


@pytest.fixture(scope="module")
def files(data):
    return {
        path.name: path for path in (data / "instruments").glob("*/*") if path.name != "DX-DIR.TXT"
    }


def technique(name):
    return next(
        (words for pattern, words in OTHER_TECHNIQUES.items() if re.fullmatch(pattern, name)), None
    )


def jcamp_values(path):
    return [
        block.points()[1] for block in jcamp_blocks.split(decode(path.read_bytes())) if block.form
    ]


def test_every_file_is_read_or_refused_by_name(files):
    assert len(files) > 190
    for name, path in files.items():
        if words := technique(name):
            with pytest.raises(InputError, match=f"(?i): (holds|is) .*({words})"):
                read(path)
        else:
            document = read(path)
            assert document.scans or document.background, name


def test_jcamp_agrees_with_its_own_headers(data):
    paths = [*data.glob("instruments/jcamp_*/*.[jJD]*"), *data.glob("references/*/*.jdx")]
    infrared = [path for path in paths if not technique(path.name)]
    assert len(infrared) == 20
    for path in infrared:
        headers = re.split("##TITLE", path.read_text("latin-1"))[1:][-5:]
        for header, spectrum in zip(headers, read(path).spectra.values(), strict=True):
            stated = {
                key: float(value)
                for key, value in re.findall(r"##(FIRST[XY]|LASTX|NPOINTS)=(.+)", header)
            }
            order = 1 if stated["FIRSTX"] < stated["LASTX"] else -1
            assert spectrum.values.size == stated["NPOINTS"]
            assert spectrum.wavenumber_per_cm[::order][[0, -1]].tolist() == [
                stated["FIRSTX"],
                stated["LASTX"],
            ]
            first = stated["FIRSTY"] / (100 if stated["FIRSTY"] > 2 else 1)
            if first:  # isopropanol_ASDF.jdx gives 0
                # jtpolysd.jdx has a digit too many in its YFACTOR, which makes 0.18 %.
                assert spectrum.values[::order][0] == pytest.approx(first, rel=3e-3, abs=1e-7), (
                    path.name
                )


@pytest.mark.parametrize(
    "sisters",
    [
        ["BRUKAFFN.DX", "BRUKPAC.DX", "BRUKSQZ.DX", "TEST32.DX"],
        ["o01.jdx", "o02.jdx", "o03.jdx", "o04.jdx", "o05.jdx"],
    ],
)
def test_jcamp_encodings_of_one_spectrum_agree(files, sisters):
    plain, *encoded = (jcamp_values(files[name])[0] for name in sisters)
    for values in encoded:
        assert_array_equal(values, plain)


def test_jcamp_ntuples_page_equals_the_simple_file(files):
    assert_allclose(jcamp_values(files["TESTNTUP.DX"])[0], jcamp_values(files["TESTSPEC.DX"])[0])


@pytest.mark.parametrize(
    ("absorbance", "transmittance"),
    [("BRUKER2.JCM", "BRUKER1.JCM"), ("s_evenx.spc", "jtpolysd.jdx")],
)
def test_absorbance_matches_its_sister_s_transmittance(files, absorbance, transmittance):
    a, t = read(files[absorbance]).spectrum, read(files[transmittance]).spectrum
    assert (a.quantity, t.quantity) == ("absorbance", "transmittance")
    assert_allclose(a.wavenumber_per_cm, t.wavenumber_per_cm, atol=0.01)
    assert_allclose(10**-a.values, t.values, atol=3e-3)


def test_old_spc_equals_its_copy_in_the_new_format(files):
    old, new = (
        np.array(spc.subfiles(files[name].read_bytes())) for name in ("DEMO_3D.SPC", "m_evenz.spc")
    )
    assert_allclose(old, new, atol=1e-6)


def test_old_spc_is_a_part_of_polystyrene(files):
    series = read(files["CONTOUR.SPC"]).scans
    whole = read(files["s_evenx.spc"]).spectrum
    part = np.interp(series[0].wavenumber_per_cm, whole.wavenumber_per_cm, whole.values)
    assert min(np.corrcoef(scan.values, part)[0, 1] for scan in series) > 0.99


# Sums of all stored values, as spc-io 0.2.1 and spectrochempy-omnic 0.2.1 read them.
SUMS = {
    "4d_map.spc": 15005.99,
    "HCL.SPC": 721929.6 / 100,  # stored in percent
    "IG_MULTI.SPC": 77478.38,
    "IG_SAMP.SPC": 7622.688,
    "TOLUENE.SPC": 52.23255,
    "nir.spc": 5834.226,
    "s_evenx.spc": 23.57204,
    "2-BaSO4_0.SPA": 25228.13,
    "7_CZ0-100_Pd_101.SPA": 4722.647,
    "sample1.spa": 180.3156,
    "spectre.SPA": 6299.959,
    "wodger.spg": 20599.79,
}


@pytest.mark.parametrize("name", SUMS)
def test_values_agree_with_other_readers(files, name):
    document = read(files[name])
    rows = [s.values for s in document.spectra.values()] or [
        i.samples for i in document.interferograms
    ]
    assert np.sum(rows) == pytest.approx(SUMS[name], rel=1e-6)


def test_spc_interferogram_has_the_axis_of_its_background(files):
    sample, background = read(files["IG_SAMP.SPC"]), read(files["IG_BKGND.SPC"]).spectrum
    assert sample.scans[0].optics.sample_spacing_cm == pytest.approx(
        1 / float(sample.metadata["Laser_Wavenumber"])
    )
    beam = transform.single_beam(sample.scans[0])
    on_axis = np.interp(background.wavenumber_per_cm, beam.wavenumber_per_cm, beam.values)
    assert np.corrcoef(on_axis, background.values)[0, 1] > 0.9


def test_spc_hydrogen_chloride_lines_lie_where_they_should(files):
    spectrum = read(files["HCL.SPC"]).spectrum
    for line_per_cm in (2821.57, 2925.90, 2963.29):  # P(3), R(1) and R(3) of H35Cl
        near = np.abs(spectrum.wavenumber_per_cm - line_per_cm) < 5
        assert spectrum.wavenumber_per_cm[near][spectrum.values[near].argmin()] == pytest.approx(
            line_per_cm, abs=0.5
        )


def omnic_errors(computed, stored, beams):
    def on_axis(spectrum):
        return np.interp(stored.wavenumber_per_cm, spectrum.wavenumber_per_cm, spectrum.values)

    lit = np.all([on_axis(beam) > 0.1 * on_axis(beam).max() for beam in beams], axis=0)
    return on_axis(computed)[lit], stored.values[lit]


def test_omnic_absorbance_from_its_interferograms(files):
    document = read(files["2-BaSO4_0.SPA"])
    pair = (document.scans[0], document.background)
    ours, vendor = omnic_errors(
        transform.absorbance(*pair), document.spectrum, map(transform.single_beam, pair)
    )
    rms = np.sqrt(np.mean((ours - vendor) ** 2))
    print(f"2-BaSO4_0.SPA: rms {rms:.1e}")
    assert rms < 1e-3


@pytest.mark.parametrize("name", ["spectre.SPA", "interfero.SPA"])
def test_omnic_single_beam_from_its_interferogram(files, name):
    beam = transform.single_beam(read(files[name]).interferograms[0])
    ours, vendor = omnic_errors(beam, read(files["spectre.SPA"]).spectrum, [beam])
    rms = np.log10(ours / vendor).std()  # a single beam's scale is a convention
    print(f"{name}: rms {rms:.1e}")
    assert rms < 1e-3


def test_opus_agrees_with_the_library_s_own_file_reader(files):
    paths = [path for name, path in files.items() if re.search(r"\.\d+$", name)]
    assert len(paths) == 7
    for path in paths:
        theirs, ours = brukeropus.read_opus(str(path)), read(path).spectra
        for key, name in (
            ("a", "absorbance"),
            ("sm", "sample single beam"),
            ("rf", "background single beam"),
        ):
            assert (key in theirs.data_keys) == (name in ours)
            if name in ours:
                assert_allclose(ours[name].values[::-1], getattr(theirs, key).y, rtol=1e-6)
                assert_allclose(ours[name].wavenumber_per_cm[::-1], getattr(theirs, key).x)


def test_text_agrees_with_numpy(files):
    paths = [path for path in files.values() if path.suffix.lower() in (".dpt", ".csv")]
    assert len(paths) == 7
    for path in paths:
        table = np.loadtxt(
            path, delimiter="," if "csv" in path.suffix.lower() else None, comments=("#", ";")
        )
        x, y = table[table[:, 0].argsort()].T
        document = read(path)
        if path.name == "IFG_single.dpt":
            assert_array_equal(document.scans[0].samples, y)
        else:
            assert_array_equal(
                [document.spectrum.wavenumber_per_cm, document.spectrum.values], [x, y]
            )


def test_gasmet_spectra_agree_with_the_vendor_s_tables(files):
    batches = [read_results(path) for name, path in files.items() if name.endswith(".txt")]
    rows = [row for batch in batches for row in batch.rows]
    assert len(rows) == 111 and not any(batch.problems for batch in batches)
    water = []
    for row in rows:
        document = read(files[row.spectrum_file])
        assert document.cell.temperature_k == pytest.approx(row.cell.temperature_k)
        assert document.cell.pressure_kpa == pytest.approx(row.cell.pressure_kpa)
        assert 0 <= (row.time - document.acquired_at).total_seconds() < 10
        band, clear = np.interp(
            [1920, 2600], document.spectrum.wavenumber_per_cm, document.spectrum.values
        )
        water.append(band - clear)
    assert np.corrcoef(water, [row.ppm["H2O"] for row in rows])[0, 1] > 0.95


@pytest.mark.parametrize(
    ("name", "count", "methane_ppm"), [("DX4015.TXT", 43, 1.913), ("GT5000.TXT", 15, 1.944)]
)
def test_calcmet_pc_tables(files, name, count, methane_ppm):
    batch = read_results(files[name])
    assert (len(batch.rows), batch.problems) == (count, [])
    assert batch.rows[0].ppm["CH4"] == methane_ppm
    assert batch.rows[0].basis == dict.fromkeys(["H2O", "CO2", "CH4", "N2O", "NH3", "CO"], "wet")
