"""A damaged file is read, or refused by name. It never crashes, hangs or sizes an allocation."""

import contextlib
import io
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fabtir.config import tomlfile
from fabtir.errors import InputError
from fabtir.formats import document, parse, read
from fabtir.formats.results import read_results
from tests.formats import samples
from tests.formats.samples import BURST, X, Y

ARRAY = io.BytesIO()
np.save(ARRAY, np.outer([1, 2], BURST[:32]))

FILES = {
    "opus": samples.opus(
        samples.opus_data("a", Y, X[0], X[-1]) + samples.opus_data("igsm", BURST[::16]), zff="2"
    ),
    "omnic": samples.omnic(samples.omnic_member(sample=BURST[::16], background=BURST[::16])),
    "gasmet": samples.gasmet(),
    "mks": samples.mks_lab(igram=BURST[::16]),
    "perkinelmer": samples.perkinelmer(),
    "spc": samples.spc([Y.astype("<f4").tobytes()] * 2, log=b"Gain= 1\r\nResolution= 4\r\n\0"),
    "spc with axes": samples.spc([np.append(X, Y).astype("<f4").tobytes()] * 2, flags=0xC0),
    "old spc": samples.old_spc([Y]),
    "npy": ARRAY.getvalue(),
    "jcamp": samples.jcamp(
        samples.difdup(np.round(Y * 1e4).astype(int).tolist()), 41, FIRSTY=-20
    ).rstrip(b"=\n"),
    "text": samples.columns().encode(),
}
RESULTS = (
    b"Date\tTime\tMethane CH4\tUnit\tCF4 (ppm)\tStatus\n"
    + b"31/01/2024\t1:05:00 PM\t1,5\tppm\t2\tOK\n" * 3
)
SETTINGS = 'name = “a”\n[[Tool]]\nfile = "C:\\new"\nx = [1, TRUE]\ny = """b"""\n'.encode()
EXTREME_NUMBERS = [b"\xff\xff\xff\x7f", b"\xff" * 8, bytes(4), b"9e999", b"999999"]
PUNCTUATION = [b"\n", b",", b"\t", b'"', b"?", b"-", b"##"]
PIECES = st.binary(min_size=1, max_size=4) | st.sampled_from(EXTREME_NUMBERS + PUNCTUATION)


@st.composite
def damaged(draw, data):
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.sampled_from(range(len(data))))
        piece = draw(PIECES)
        overwritten = draw(st.sampled_from([len(piece), len(piece), 0]))
        data = data[:at] + piece + data[at + overwritten :]
    return data


@pytest.mark.parametrize("kind", sorted(FILES.keys() - {"text"}))
def test_every_truncation_is_refused(kind):
    data = FILES[kind]
    assert parse(data, "f").scans
    for size in range(len(data) - 1, 0, -7):
        with pytest.raises(InputError, match=r"^f\b"):
            parse(data[:size], "f")


@pytest.mark.parametrize("kind", FILES)
@settings(max_examples=100)
@given(data=st.data())
def test_damage_gives_a_message_or_a_well_formed_document(kind, data):
    with contextlib.suppress(InputError):
        found = parse(data.draw(damaged(FILES[kind])), "f")
        assert list(found.scans) or found.spectra or found.background
        for spectrum in found.spectra.values():
            assert spectrum.values.shape == spectrum.wavenumber_per_cm.shape
            assert (spectrum.wavenumber_per_cm[1:] > spectrum.wavenumber_per_cm[:-1]).all()


@pytest.mark.parametrize("kind", sorted(FILES.keys() - {"text", "jcamp"}))
def test_no_header_field_sizes_an_allocation(kind):
    data = FILES[kind]
    tracemalloc.start()
    for at in range(0, min(len(data), 900), 2):
        with contextlib.suppress(InputError):
            parse(data[:at] + (4_000_000).to_bytes(4, "little") + data[at + 4 :], "f")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4_000_000


@given(damaged(RESULTS))
def test_damaged_results_table(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "results.txt"
    path.write_bytes(data)
    with contextlib.suppress(InputError):
        for row in read_results(path, final=True).rows:
            assert np.isfinite(list(row.ppm.values())).all()


@given(damaged(SETTINGS))
def test_damaged_toml(data):
    with contextlib.suppress(InputError):
        assert isinstance(tomlfile.parse(data, "f"), dict)


def test_a_long_unclosed_toml_string_is_refused_without_hanging():
    with pytest.raises(InputError, match="Unterminated string"):
        tomlfile.parse(b'a = "' + b'\\"' * 300_000 + b"x", "f")


@pytest.mark.parametrize("part", ["a.", '"a" . ', "“a”."])
def test_an_endless_toml_key_is_refused_without_hanging(part):
    with pytest.raises(InputError, match="more than 50 dotted parts"):
        tomlfile.parse(f"{part * 20_000}a = 1".encode(), "f")


def test_size_limits(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(document.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 256 MiB"):
        read(tmp_path / "huge")
    with pytest.raises(InputError, match="limit of 2,000,000 lines"):
        parse(b"1 2\n" * (document.MAX_LINES + 1), "f")


def test_unreadable_paths(tmp_path):
    for path in (tmp_path, tmp_path / "absent"):
        with pytest.raises(InputError, match="cannot be read"):
            read(path)
