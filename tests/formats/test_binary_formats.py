"""OPUS, OMNIC, SPC, Gasmet and NumPy files, with the faults reported against other readers."""

import io
import struct
import tracemalloc
from datetime import UTC, datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fabtir.errors import InputError
from fabtir.formats import parse, read
from fabtir.spectroscopy.data import Cell, Interferogram
from fabtir.spectroscopy.signal import transform
from tests.formats import samples
from tests.formats.samples import BURST, X, Y

ABSORBANCE = samples.opus_data("a", Y[::-1], X[-1], X[0])
FLOATS = Y.astype("<f4").tobytes()


def assert_is_sample(spectrum, atol=1e-7):
    assert spectrum.quantity == "absorbance"
    assert_allclose(spectrum.wavenumber_per_cm, X)
    assert_allclose(spectrum.values, Y, atol=atol)


def npy(array, **options):
    file = io.BytesIO()
    np.save(file, array, **options)
    return file.getvalue()


def test_format_comes_from_content_not_suffix(tmp_path):
    (tmp_path / "scan.csv").write_bytes(samples.opus(ABSORBANCE))
    document = read(tmp_path / "scan.csv")
    assert document.format == "Bruker OPUS"
    assert document.acquired_at == datetime(2021, 2, 5, 10, 44, 26, 500_000, UTC)
    assert_is_sample(document.scans[0])


def test_opus_block_longer_than_its_point_count():
    blocks = samples.opus_data("a", Y[::-1], X[-1], X[0], padding=[9, 9, 9])
    assert_is_sample(parse(samples.opus(blocks), "f").spectrum)


def test_opus_block_shorter_than_its_point_count():
    with pytest.raises(InputError, match="shorter"):
        parse(samples.opus(samples.opus_data("a", Y, X[0], X[-1], npt=2**30)), "f")


def test_opus_unknown_blocks_are_passed_over():
    endless = b"ABC\0" + struct.pack("<2h", 2, -4)  # a parameter whose length leads back to itself
    unknown = [(0x7C07, bytes(range(64))), (0x3F0, endless), (0x380000, b"\xff" * 16)]
    assert_is_sample(parse(samples.opus(unknown + ABSORBANCE), "f").spectrum)


def test_opus_axis_stored_low_to_high():
    assert_is_sample(parse(samples.opus(samples.opus_data("a", Y, X[0], X[-1])), "f").spectrum)


def test_opus_prefers_interferograms_and_brings_their_settings():
    raw = samples.opus_data("igsm", 4 * BURST, csf=0.125) + samples.opus_data("igrf", BURST)
    data = samples.opus(ABSORBANCE + raw, nli=1, nla=1.01, nlb=-0.02, zff="2", lwn=15800.0, ssp=1)
    document = parse(data, "f")
    optics = document.scans[0].optics
    assert_allclose(document.scans[0].samples, BURST / 2, atol=1e-7)
    assert (optics.sample_spacing_cm, optics.max_opd_cm) == (1 / 15800, 0.9 / 64)
    assert optics.apodization == "happ-genzel"
    assert optics.zero_fill == 2
    assert optics.nonlinearity == (1.01, -0.02)
    assert isinstance(document.background, Interferogram)


def test_opus_without_a_background_gives_its_absorbance():
    document = parse(samples.opus(ABSORBANCE + samples.opus_data("igsm", BURST)), "f")
    assert_is_sample(document.scans[0])
    assert len(document.interferograms) == 1


@pytest.mark.parametrize("sweeps", [1, 2])
def test_opus_sweeps_are_counted_in_the_data(sweeps):
    document = parse(samples.opus(samples.opus_data("igrf", np.tile(BURST, sweeps)), aqm="DD"), "f")
    assert not document.scans
    assert document.background.optics.sweeps == sweeps


def test_opus_undersampled_interferograms_give_way_to_the_absorbance():
    raw = samples.opus_data("igsm", BURST) + samples.opus_data("igrf", BURST)
    assert_is_sample(parse(samples.opus(ABSORBANCE + raw, lfl=3950.0), "f").scans[0])
    with pytest.raises(InputError, match="folding limit"):
        parse(samples.opus(raw, lfl=3950.0), "f")


def test_opus_settings_that_cannot_be_decoded_are_not_ignored():
    with pytest.raises(InputError, match="Acquisition Parameters"):
        parse(samples.opus(ABSORBANCE).replace(b"HFL", b"H\xffL"), "f")


def test_opus_series_gives_each_scan():
    (code, _), (status_code, status) = samples.opus_data("a", Y, X[0], X[-1])
    members = b"".join((k * Y).astype("<f4").tobytes() + bytes(200) for k in (1, 2, 3))
    series = 2 << 19

    def opus(count):
        body = struct.pack("<6i", 0, count, 24, 4 * len(Y), 200, 0) + members
        return samples.opus([(code | series, body), (status_code | series, status)])

    scans = parse(opus(3), "f").scans
    assert_allclose([scan.values for scan in scans], np.outer([1, 2, 3], Y), atol=1e-6)
    with pytest.raises(InputError, match="truncated or corrupt"):
        parse(opus(90_000), "f")


def test_dc_level_left_in_the_interferogram_changes_no_absorbance():
    raw = samples.opus_data("igsm", 0.1 * BURST + 3) + samples.opus_data("igrf", BURST + 5)
    document = parse(samples.opus(raw), "f")
    spectrum = transform.absorbance(document.scans[0], document.background)
    lit = np.abs(spectrum.wavenumber_per_cm - 0.9 / np.pi * 7900) < 1000
    assert_allclose(spectrum.values[lit], 1, atol=1e-3)


@pytest.mark.parametrize(
    ("data", "key", "text"),
    [
        (samples.opus(ABSORBANCE, snm="1 mm² à 25 °C"), "SNM", "1 mm² à 25 °C"),
        (samples.omnic(samples.omnic_member(), title=b"\xe9chantillon"), "title", "échantillon"),
        (samples.spc([FLOATS], log=b"Cell= 25 \xb0C\r\n\0"), "Cell", "25 °C"),
        (samples.jcamp("1 1 2", 2, ORIGIN="Koln").replace(b"Ko", b"K\xf6"), "ORIGIN", "Köln"),
    ],
    ids=["OPUS", "OMNIC", "SPC", "JCAMP-DX"],
)
def test_text_that_is_not_utf8(data, key, text):
    assert parse(data, "f").metadata[key] == text


@pytest.mark.parametrize(("spacing", "folding_per_cm"), [(1.0, 15798), (2.0, 7899)])
def test_omnic_sample_spacing_and_gains(spacing, folding_per_cm):
    member = samples.omnic_member(spacing=spacing, sample=8 * BURST, background=2 * BURST)
    document = parse(samples.omnic(member), "f")
    assert_is_sample(document.spectrum)
    assert document.scans[0].optics.sample_spacing_cm == pytest.approx(0.5 / folding_per_cm)
    assert_allclose(document.scans[0].samples, document.background.samples)


def test_omnic_group_with_different_backgrounds_gives_its_spectra():
    members = [
        samples.omnic_member(Y[::-1] * k, sample=BURST, background=k * BURST) for k in (1, 2)
    ]
    document = parse(samples.omnic(*members), "f")
    assert_allclose([scan.values for scan in document.scans], [Y, 2 * Y], atol=1e-6)
    assert len(document.spectra) == len(document.interferograms) == 2


def test_omnic_transmittance_is_in_percent():
    spectrum = parse(samples.omnic(samples.omnic_member(np.full(41, 1.2), y_code=16)), "f").spectrum
    assert_allclose(spectrum.values, 0.012)


def fixed(exponent, dtype="<i4"):
    return np.round(Y * 2.0 ** (8 * np.dtype(dtype).itemsize - exponent)).astype(dtype).tobytes()


SPC_LAYOUTS = {
    "float": samples.spc([FLOATS]),
    "big-endian": samples.spc([Y.astype(">f4").tobytes()], order=">"),
    "fixed": samples.spc([fixed(1)], exponent=1),
    "16-bit": samples.spc([fixed(1, "<i2")], exponent=1, flags=1),
    "multi": samples.spc([fixed(1), fixed(5)], exponent=9, own_exponents=[1, 5]),
    "own axis": samples.spc(
        [Y[::-1].astype("<f4").tobytes()], flags=0x80, x=X[::-1].astype("<f4").tobytes()
    ),
    "axis each": samples.spc([X.astype("<f4").tobytes() + FLOATS] * 2, flags=0xC0),
    "old": samples.old_spc([Y]),
    "old multi": samples.old_spc([Y, Y, Y]),
}


@pytest.mark.parametrize("data", SPC_LAYOUTS.values(), ids=SPC_LAYOUTS)
def test_spc_layouts(data):
    for scan in parse(data, "f").scans:
        assert_is_sample(scan, atol=2e-5)


@pytest.mark.parametrize(("exponent", "own"), [(-128, 0), (0, -128), (0, 0)])
@pytest.mark.parametrize("count", [1, 2])
def test_spc_floats_with_a_zero_exponent_byte(exponent, own, count):
    scans = parse(samples.spc([FLOATS] * count, exponent, [own] * count), "f").scans
    assert len(scans) == count
    assert_is_sample(scans[-1])


@pytest.mark.parametrize(
    "values", [Y / 2, np.linspace(0.18, 0.3, 41)], ids=["gas", "all near a quarter"]
)
def test_spc_integers_with_a_zero_exponent_stay_integers(values):
    body = np.round(values * 2.0**32).astype("<i4").tobytes()
    assert_allclose(parse(samples.spc([body], exponent=0), "f").spectrum.values, values, atol=1e-9)


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(1000), "Shimadzu"),
        (samples.spc([FLOATS], x_code=9), "mass spectrum"),
        (samples.spc([FLOATS], x_code=13), "Raman"),
        (samples.omnic(samples.omnic_member(x_code=32)), "Raman"),
        (samples.jcamp("400 1 2", 2, 400, 401, XUNITS="NANOMETERS"), "ultraviolet-visible"),
        (samples.jcamp("1 1 2", 2, **{"DATA TYPE": "NMR SPECTRUM"}), "NMR SPECTRUM"),
        (
            b"Time,CF4 (ppm),SF6 (ppm)\n2024-01-01 10:00,1,2\n2024-01-01 10:01,1,2\n",
            "table of concentrations",
        ),
        (b"", "empty"),
        (bytes(range(256)), "not in a known format"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_refused_by_name(data, name):
    with pytest.raises(InputError, match=f"^scan.spc.*{name}"):
        parse(data, "scan.spc")


def test_gasmet():
    document = parse(samples.gasmet(), "f")
    assert_is_sample(document.scans[0])
    assert document.acquired_at.isoformat() == "2019-08-06T10:44:09"
    assert document.cell == Cell(temperature_k=305.15, pressure_kpa=97.7)


@pytest.mark.parametrize(
    "array", [BURST, np.outer([1, 2, 3], BURST), np.asfortranarray(np.outer([1, 2], BURST))]
)
@pytest.mark.parametrize("dtype", ["<f4", ">f8", "<i2"])
def test_npy_has_one_scan_a_row(array, dtype):
    stored = (1000 * array).astype(dtype)
    scans = parse(npy(stored), "f").scans
    assert_allclose([scan.samples for scan in scans], np.atleast_2d(stored))
    assert_allclose(scans[-1:][0].samples, np.atleast_2d(stored)[-1])


def test_npy_is_never_unpickled():
    with pytest.raises(InputError, match="never unpickled"):
        parse(npy(np.array([{}, {}]), allow_pickle=True), "f")


def test_npy_rows_are_read_one_at_a_time(tmp_path):
    np.save(tmp_path / "many.npy", np.ones((2000, 2048), "f4"))
    tracemalloc.start()
    total = sum(scan.samples.sum() for scan in read(tmp_path / "many.npy").scans)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == 2000 * 2048
    assert peak < 2**20
