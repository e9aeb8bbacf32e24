"""Each member of a series has its own time, and each file says how fine its clock is."""

import struct
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

from fabtir.errors import InputError
from fabtir.formats import jcamp, parse, spc, timestamps
from tests.formats import samples
from tests.formats.samples import X, Y

SPC_START = datetime.fromisoformat("2025-03-13 08:00")


def spc_series(z_code, z_pairs, flags=0, z_step=0.0):
    data = bytearray(samples.spc([Y.astype("<f4").tobytes()] * len(z_pairs), flags=flags))
    data[30] = z_code
    struct.pack_into("<I", data, 32, 2025 << 20 | 3 << 16 | 13 << 11 | 8 << 6)
    struct.pack_into("<f", data, 312, z_step)
    for index, pair in enumerate(z_pairs):
        struct.pack_into("<2f", data, 512 + index * (32 + 4 * len(X)) + 4, *pair)
    return bytes(data)


def offsets_s(document, start):
    return [(moment - start).total_seconds() for moment in document.times]


@pytest.mark.parametrize(
    ("data", "expected_s"),
    [
        (spc_series(4, [(10, 0), (20, 0), (45, 0)], flags=0x10), [10, 20, 45]),
        (spc_series(5, [(0.5, 0), (0.25, 0), (2, 0)], flags=0x08), [30, 15, 120]),
        (spc_series(4, [(5, 7), (0, 0), (0, 0)]), [5, 7, 9]),
        (spc_series(5, [(0, 0), (0, 0), (0, 0)], z_step=0.5), [0, 30, 60]),
        (spc_series(0, [(0, 1), (1, 2), (2, 3)]), []),
        (spc_series(4, [(0, 0), (0, 0), (0, 0)]), []),
        (spc_series(4, [(0, 0), (np.nan, 0), (1e30, 0)], flags=0x10), []),
    ],
    ids=["own", "unordered", "even", "stepped", "no unit", "all zero", "damaged"],
)
def test_an_spc_series_counts_from_its_header(data, expected_s):
    document = parse(data, "series")
    assert offsets_s(document, SPC_START) == expected_s
    assert document.time_step_s == 60


@pytest.mark.parametrize("write", [jcamp.write, spc.write])
def test_converting_keeps_the_times_of_a_series(write):
    source = parse(spc_series(4, [(70, 0), (80.5, 0), (145, 0)], flags=0x10), "series")
    converted = parse(write(source.spectra, source), "converted")
    assert offsets_s(converted, SPC_START) == [70, 80.5, 145]


def test_converting_does_not_invent_seconds():
    source = parse(spc_series(0, [(0, 0)]), "single")
    converted = parse(jcamp.write(source.spectra, source), "converted")
    assert (converted.acquired_at, converted.time_step_s) == (SPC_START, 60)


def test_an_omnic_group_has_a_time_for_each_member():
    members = [
        samples.omnic_member() | {107: struct.pack("<256sI", b"one", 86_400 + second)}
        for second in (0, 12, 31)
    ]
    document = parse(samples.omnic(*members), "group")
    assert offsets_s(document, datetime(1900, 1, 1, tzinfo=UTC)) == [0, 12, 31]


def opus_series():
    record_bytes = 160
    body = struct.pack("<6i", 0, 3, 24, 4 * len(Y), record_bytes, 0)
    for start_s in (100.0, 102.5, 107.0):
        body += Y.astype("<f4").tobytes() + struct.pack("<136x2d8x", start_s, start_s + 2)
    (kind, _), (status_kind, status) = samples.opus_data("a", Y, X[0], X[-1])
    series = 2 << 19
    blocks = [(kind | series, body), (status_kind | series, status)]
    return samples.opus(blocks)


def test_an_opus_series_counts_from_its_first_scan():
    document = parse(opus_series(), "series")
    start = datetime(2021, 2, 5, 11, 44, 26, 500_000, tzinfo=timezone(timedelta(hours=1)))
    assert offsets_s(document, start) == [0, 2.5, 7]


@pytest.mark.parametrize(
    ("stamps", "expected_s", "step_s"),
    [
        ([{"LONGDATE": "2025/03/13 08:00:05"}, {"LONGDATE": "2025/03/13 08:00:25"}], [5, 25], 1),
        ([{"TIME": "08:00"}, {"TIME": "08:02"}], [0, 120], 60),
        ([{"TIME": "08:00:05"}, {"TIME": "08:00:05"}], [], 1),
        ([{"TIME": "08:00:05"}, {}], [], 1),
        ([{"TIME": "08:00:05"}, {"TIME": "08:00:25+0100"}], [], 1),
    ],
)
def test_jcamp_blocks_keep_their_times(stamps, expected_s, step_s):
    link = b"##TITLE=all\n##DATA TYPE=LINK\n##BLOCKS=2\n##LONGDATE=2025/03/13\n"
    blocks = b"".join(samples.jcamp("1000 1 2", 2, 1000, 1001, **stamp) for stamp in stamps)
    document = parse(link + blocks + b"##END=\n", "blocks")
    assert offsets_s(document, SPC_START) == expected_s
    assert document.time_step_s == step_s


@pytest.mark.parametrize(
    "day", ["2025-03-04", "2024-02-29", "2025-02-29", "0000-01-01", "0114-03-13"]
)
@pytest.mark.parametrize("clock", [" 00:00:00", "T23:59:59", " 24:00:00", " 12:60:00", " 12:00:60"])
@pytest.mark.parametrize("order", [None, "dmy", "mdy"])
def test_the_shorter_way_reads_a_stamp_as_the_longer_does(day, clock, order):
    def outcome(stamp):
        try:
            return timestamps.parse(stamp, order)
        except InputError:
            return None

    assert outcome(day + clock) == outcome(f" {day}{clock}")  # only the longer way takes a gap
