from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fabtir.errors import InputError
from fabtir.formats import Hints, results
from fabtir.formats.results import Position, read_results

ATTRIBUTES = "\tUnit\t Compensation\t Residual\t"
PC_HEADER = "Line\tDate\tTime\tSpectrumFile\tLibraryFile\t" + ATTRIBUTES.join(
    [
        "Water vapor H2O",
        "Freon 14 CF4",
        "Pressure",
        "Cell temperature",
        "Detector temperature",
        " Status\n",
    ]
)
PC_ROW = (
    "0\t2024-01-31\t14:05:00\tC:\\Samples\\a.SPE\tfab.LIB\t"
    "  1.50\tvol-%\twet\t0.0007\t"
    "12.125\tppm\tdry\t0.0015\t"
    "985.00\tmbar\tN/A\t0.0000\t"
    "180.00\t°C\tN/A\t0.0000\t"
    " 37.06\t-°C\tN/A\t0.0000\t"
    "OK\n"
)
PC = PC_HEADER + PC_ROW
PLAIN = "Time,CF4 (ppm)\n"


@pytest.fixture
def table(tmp_path):
    def write_and_read(content, hints=None):
        path = tmp_path / "results.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_results(path, hints=hints)

    return write_and_read


SAME = {
    "Calcmet PC": PC.replace("\n", "\r\r\n").encode("cp1252"),
    "UTF-16": PC.encode("utf-16"),
    "Japanese Windows": PC.encode("cp932"),
    "decimal commas": PC.replace(".", ","),
    "upper case": PC.upper(),
    "reversed": "".join("\t".join(line.split("\t")[::-1]) + "\n" for line in PC.splitlines()),
    "Calcmet PDA": (
        "Date\tWater vapor H2O (vol-%)\tResidual\tCarbon tetrafluoride CF4 (ppm)\tResidual\t"
        "Ambient pressure (mbar)\tResidual\tCell temperature (°C)\tResidual\t"
        "Longitude GPS (ppm)\tResidual\n"
        "2024-01-31 14:05:00\t1.5\t0\t12.125\t0\t985\t0\t180\t0\t44.7\t0\n"
    ),
    "titles and units in names": (
        "\ufeffStack 4\nExported,2024-02-01\n\n"
        "No,timestamp,h2o_%,cf4_ppb,CF4 sigma (ppb),LOD CF4 (ppb),pressure_kpa,temperature_k\n\n"
        "1,2024-01-31T14:05:00,1.5,12125,3,9,98.5,453.15\n"
        ",,,\n"
    ),
    "row of units": (
        "Datum;Zeit;H2O;Tetrafluoromethane (CF4);Cell pressure;Temp\n"
        ";;[Vol.-%];[ppmv];bar;degF\n"
        "31.01.2024;14:05;1,5;12,125;0,985;356\n"
    ),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_layouts(table, content):
    batch = table(content)
    (row,) = batch.rows
    assert not batch.problems
    assert row.time.isoformat() == "2024-01-31T14:05:00"
    assert row.ppm == pytest.approx({"H2O": 15000, "CF4": 12.125})
    assert (row.cell.temperature_k, row.cell.pressure_kpa) == pytest.approx((453.15, 98.5))


def test_basis_status_residual_and_spectrum(table):
    good, warned = table(PC + PC_ROW.replace("OK", "Warning")).rows
    assert (good.basis, good.residual["CF4"]) == ({"H2O": "wet", "CF4": "dry"}, 0.0015)
    assert (good.ok, warned.ok, good.spectrum_file) == (True, False, "C:\\Samples\\a.SPE")
    batch = table("Time,CF4 (ppm dry),SF6 (ppm)\n2024-01-31 14:05,1,2\n")
    assert batch.rows[0].basis == {"CF4": "dry"}


@pytest.mark.parametrize(
    "stamp",
    [
        "31/01/2024 14:05",
        "1/31/2024 2:05:00 PM",
        "2024/1/31 14:05:00.000",
        "31-Jan-24 14:05",
        "45322.58680556",
    ],
)
def test_local_times(table, stamp):
    assert table(f"{PLAIN}{stamp},1\n").rows[0].time.isoformat() == "2024-01-31T14:05:00"


@pytest.mark.parametrize(
    "text",
    [
        f"{PLAIN}2024-01-31T22:05:00+08:00,1\n",
        f"{PLAIN}1706709900,1\n",
        "Time (UTC),CF4 ppm\n2024-01-31 14:05,1\n",
    ],
)
def test_times_with_a_zone(table, text):
    assert table(text).rows[0].time == datetime(2024, 1, 31, 14, 5, tzinfo=UTC)


def test_day_and_month_are_never_guessed(table):
    text = f"{PLAIN}01/02/2024 10:00,1\n"
    with pytest.raises(InputError, match=r"'01/02/2024'.*date_order"):
        table(text)
    assert table(text, Hints(date_order="mdy")).rows[0].time.month == 1
    assert table(text + "13/02/2024 10:00,1\n").rows[0].time.month == 2


def test_bad_rows_are_reported_and_block_nothing(table):
    rows = [
        "10:00,1",
        "10:01,oops",
        "25:00,1",
        "10:03",
        "10:04,1,5",
        "10:05,",
        "10:06,2e9",
        '10:07,"1,234"',
        "10:08,2",
    ]
    batch = table(PLAIN + "".join(f"2024-01-31 {row}\n" for row in rows))
    assert [(row.line, row.ppm["CF4"]) for row in batch.rows] == [(2, 1), (10, 2)]
    assert [problem.line for problem in batch.problems] == list(range(3, 10))
    assert "results.txt, line 3: CF4: 'oops' is not a number" in batch.problems[0].message


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PC.replace("ppm", "mg/m3"), "CF4 has the unit 'mg/m3'"),
        (PC.replace("dry", "dry, O2"), "CF4 has the compensation"),
        ("Time,H2O (%),CF4\n2024-01-31 14:05,1.5,2\n", "(CF4) has no unit"),
        ("Time,H2O (%),CF4 (ppm),CF4 (ppb)\n2024-01-31 14:05,1.5,2,3\n", "both give CF4"),
    ],
    ids=range(4),
)
def test_a_gas_that_cannot_be_used_is_reported_and_the_others_go_on(table, text, cause):
    batch = table(text)
    assert batch.rows[0].ppm == {"H2O": 15000}
    assert cause in batch.problems[0].message


def test_a_repeated_header_may_change_the_columns(table):
    batch = table(
        f"{PLAIN}2024-01-31 10:00,1\n{PLAIN}Time;SF6 (ppm);CF4 (ppm)\n2024-01-31 10:01;2;3\n"
    )
    assert [row.ppm for row in batch.rows] == [{"CF4": 1}, {"SF6": 2, "CF4": 3}]
    assert not batch.problems


def test_a_table_with_no_header_is_refused(table):
    assert not table("Stack 4\n").rows
    with pytest.raises(InputError, match="no header"):
        table("2024-01-31 10:00,1\n" * 50)


@given(
    st.lists(st.integers(0, 700)), st.sampled_from(["cp1252", "utf-8-sig", "utf-16", "utf-16-be"])
)
def test_a_growing_file_gives_each_row_once_wherever_it_is_cut(tmp_path_factory, cuts, encoding):
    path = tmp_path_factory.getbasetemp() / "growing.txt"
    rows = "".join(f"2024-01-31 10:0{i};{i}11,5\r\n" for i in range(1, 9))
    data = f"Étage 2\r\nTime;CF4\r\n;ppm\r\n{rows}".encode(encoding)
    stored = Position().model_dump_json()
    found = []
    for cut in [*sorted(cuts), len(data)]:
        path.write_bytes(data[:cut])
        batch = read_results(path, Position.model_validate_json(stored))
        assert not batch.problems and not batch.restarted
        stored = batch.position.model_dump_json()
        found += [(row.line, row.ppm["CF4"]) for row in batch.rows]
    assert found == [(i + 3, 100 * i + 11.5) for i in range(1, 9)]


def test_a_replaced_file_is_read_from_its_top(tmp_path):
    path = tmp_path / "results.csv"
    path.write_text(f"{PLAIN}2024-01-31 10:00,1\n")
    position = read_results(path).position
    path.write_text(f"{PLAIN}2024-02-01 10:00,2\n2024-02-01 10:01,3")
    batch = read_results(path, position, final=True)
    assert batch.restarted
    assert [row.ppm["CF4"] for row in batch.rows] == [2, 3]


def test_a_long_file_comes_in_batches_even_past_an_endless_line(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "BATCH_BYTES", 100)
    path = tmp_path / "results.csv"
    rows = "2024-01-31 10:00,1\n" * 10
    path.write_text(PLAIN + rows + "x" * 250 + "\n" + rows)
    batches = [read_results(path)]
    while batches[-1].more:
        batches.append(read_results(path, batches[-1].position))
    assert sum(len(batch.rows) for batch in batches) == 20
    assert any(batch.problems for batch in batches)
