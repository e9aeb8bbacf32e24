"""Runs from CSV files as people export them, and the mistakes in those."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from pytest import approx

from fabtir.errors import InputError
from fabtir_gateway.runs.table import read_runs

HEADER = "run,tool,start,end,CF4 (g)\n"
TIMES = "2025-03-14 08:00:00,2025-03-14 08:02:00"

ONE_RUN = f"{HEADER}Lös 1,etch,{TIMES},1.5\n"
GERMAN_EXPORT = (
    "Export\r\n"
    "\r\n"
    "Run ID;Tool;Start Time;End Time;cf4_kg\r\n"
    "Lös 1;etch;14.03.2025 08:00;14.03.2025 08:02;0,0015\r\n"
    ";;;;\r\n"
)
TABS_IN_ANOTHER_ORDER = (
    "tool\tid\tend\tstart\tPFC-14 [mg]\n"
    'etch\t"Lös 1"\t3/14/2025 8:02 AM\t2025-03-14T07:00:00Z\t1500\n'
)
A_ROW_FOR_EACH_GAS = (
    f"run,tool,start,end,gas,feed (g)\nLös 1,etch,{TIMES},CF4,1.5\nLös 1,etch,{TIMES},ar,0\n"
)


def read(data, decimal=None, date_order=None):
    data = data if isinstance(data, bytes) else data.encode()
    offered, _ = read_runs(data, ZoneInfo("Europe/Berlin"), decimal, date_order, None)
    return [offer.run for offer in offered]


@pytest.mark.parametrize(
    "data",
    [
        ONE_RUN,
        (ONE_RUN + HEADER).encode("utf-16"),
        GERMAN_EXPORT.encode("cp1252"),
        TABS_IN_ANOTHER_ORDER,
        A_ROW_FOR_EACH_GAS,
    ],
)
def test_one_run_in_many_spellings(data):
    (run,) = read(data)
    assert (run.id, run.tool, run.start) == ("Lös 1", "etch", datetime(2025, 3, 14, 7, tzinfo=UTC))
    assert ((run.end - run.start).seconds, run.feed_kg) == (120, approx({"CF4": 0.0015}))


def test_volumes_and_flows_are_at_zero_celsius():
    (run,) = read(f"run,tool,start,end,CF4 sl,NF3 (sccm)\nr,etch,{TIMES},22.414,11207\n")
    assert run.feed_kg == approx({"CF4": 0.088005, "NF3": 0.071002}, rel=1e-5)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("", "header with the columns run, tool, start and end"),
        (b"PK\x03\x04", "save the sheet as CSV"),
        (
            f"{HEADER}酸化膜エッチ,etch,{TIMES},1\n".encode("cp932"),
            "line 2 is not UTF-8.*--encoding",
        ),
        ("run,tool,start,end,CF4\n", "line 1: the column 'CF4' needs a unit"),
        ("run,tool,start,end,CF4 (lb)\n", "needs a unit"),
        ("run,tool,start,end,CF4 (g),PFC-14 (kg)\n", "another column has given"),
        ("run,tool,start,end,gas\n", "the two columns"),
        ("run,tool,start,end,stuff (g)\n", "line 1: unknown gas 'stuff'"),
        (f"{HEADER}\nr,etch,{TIMES},lots\n", r"line 3: CF4 \(g\): 'lots' is not a number"),
        (f"{HEADER}r,etch,{TIMES},#N/A\n", "line 2: .* not an amount"),
        (f"{HEADER}r,etch,{TIMES},-1\n", "line 2: .* not an amount"),
        (f"{HEADER}r,etch,{TIMES},1,5\n", "line 2 has 6 cells"),
        (f"{HEADER}r,etch,{TIMES}\n", "line 2 has 4 cells"),
        (f'{HEADER}r,etch,{TIMES},"1,234"\n', "line 2: .*--decimal"),
        (f"{HEADER},etch,{TIMES},1\n", "line 2: run is empty"),
        (f"{HEADER}r,etch,01/02/2025 08:00,01/02/2025 09:00,1\n", "--date-order"),
        (
            f"{HEADER}r,etch,2025-10-26 02:30,2025-10-26 04:00,1\n",
            "line 2: .* change of the clocks",
        ),
        (f"{HEADER}r,etch,2025-03-14 09:00,2025-03-14 08:00,1\n", "line 2: end = .* must be after"),
        (
            f"run,tool,start,end,gas,g\nr,etch,{TIMES},CF4,1\nr,etch,{TIMES},CF4,1\n",
            "line 3: .* second row for CF4",
        ),
    ],
)
def test_mistakes_are_named(data, words):
    with pytest.raises(InputError, match=words):
        read(data)
