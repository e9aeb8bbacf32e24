"""The columns and cells of results tables: each is read as its author meant, or reported."""

import json
from datetime import UTC, datetime

import pytest

from fabtir.config import tomlfile
from fabtir.errors import InputError
from fabtir.formats.results import Position, read_results, was_rewritten
from fabtir.formats.results_keys import TableKeys

MKS_HEADER = [
    "Spectrum",
    "Date",
    "Time",
    "NF3 (4000) 150C (1of2) R4",
    "NF3 low (200) 150C (2of2)",
    "CO2% (5,20) 150C",
    "HCl ppm (10) 150c",
    "Acetylene",
    "Temp (C)",
    "Pressure (Atm)",
    "NF3 autorange",
    "NF3 dry",
    "FIDeq THC ppmC",
    "Igram PP",
    "SNR 2500",
]


def mks_row(high, low):
    values = f"{high}\t{low}\t0,25\t3,5\t0,75\t150,0\t0,5\t77,0\t78,0\t1,0\t7,5\tNaN"
    return f"run_0001.LAB\t02.03.2026\t08:00:00,500\t{values}\n"


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, site_zone=None, **keys):
        path = tmp_path / "results.txt"
        path.write_text(text, encoding="utf-8")
        checked_keys = tomlfile.validate(TableKeys, keys, "site.toml")
        return read_results(path, keys=checked_keys, site_zone=site_zone)

    return write_and_read


def beside_sf6(heading, *cells):
    rows = [f"2026-03-02 08:00:{second:02}\t1.5\t{cell}\n" for second, cell in enumerate(cells)]
    return f"Time\tSF6 (ppm)\t{heading}\n{''.join(rows)}"


@pytest.mark.parametrize(
    ("heading", "ppm", "basis"),
    [
        *[(heading, 2, None) for heading in ("CF4.ppm", "CF4ppm", "CF4-ppm", "CF4..ppm.")],
        *[(heading, 2, None) for heading in ("CF4, ppm", "CF4: PPMV", "PFC-14 / ppm")],
        *[(heading, 2, None) for heading in ("CF4 191C", "CF4 (500) 191C", "CF4 ppm (10) 191C")],
        *[(heading, 2e4, None) for heading in ("CF4_pct", "CF4 percent", "CF4 vol-%")],
        *[(heading, 2, "dry") for heading in ("CF4 ppmvd", "CF4_ppmvd", "CF4 (ppmvd)")],
        ("CF4% (5) 191C", 2e4, None),
        ("CF4 ppmvw", 2, "wet"),
        ("CF4 [ppbvd]", 2e-3, "dry"),
    ],
)
def test_headings(read, heading, ppm, basis):
    batch = read(beside_sf6(heading, 2))
    assert batch.rows[0].ppm == {"SF6": 1.5, "CF4": ppm}
    assert batch.rows[0].basis.get("CF4") == basis
    assert not batch.problems


@pytest.mark.parametrize(
    "heading",
    [
        *("CF4 ppm-m", "CF4 ppm m", "CF4 ppmw", "CF4 mg/Nm3", "CF4 (500)", "CF4 autorange"),
        *("Outlet CF4", "CF4avg", "AI3_cf4", "C3HF7", "HFC-227ea", "HF inlet", "Ch 3 (ppm)"),
        *("Benzene 191c", "Toluene (mg/m3)", "Conc 2", "carbon tetrafluoride A"),
    ],
)
def test_a_column_that_may_be_a_gas_is_reported_once_until_it_is_mapped(read, heading):
    text = beside_sf6(heading, 2, 2)
    batch = read(text)
    assert [row.ppm for row in batch.rows] == [{"SF6": 1.5}] * 2
    (problem,) = batch.problems
    assert "column 3" in problem.message

    assert not read(text, columns={heading: "Ignore"}).problems
    for key in (heading.upper(), "3"):
        batch = read(text, columns={key: {"gas": "PFC-14", "unit": "ppb", "basis": "dry"}})
        assert (batch.rows[0].ppm["CF4"], batch.rows[0].basis) == (2e-3, {"CF4": "dry"})
        assert not batch.problems


@pytest.mark.parametrize(
    "heading", ["Scan No", "Flow (slm)", "CF4 sigma (ppm)", "IFG peak", "Pump OFF", "Cell (C)"]
)
def test_other_columns_pass_without_a_word(read, heading):
    batch = read(beside_sf6(heading, 2))
    assert (batch.rows[0].ppm, batch.problems) == ({"SF6": 1.5}, [])


def test_a_table_in_any_words_can_be_mapped(read):
    columns = {"Giorno": "date", "Ora": "time", "Canale 1 (ppb)": "NF3", "Stato": "status"}
    text = "Giorno;Ora;Canale 1 (ppb);Stato\n2026-03-02;08:00;500;guasto\n"
    (row,) = read(text, columns=columns).rows
    assert (row.time.isoformat(), row.ppm, row.ok) == ("2026-03-02T08:00:00", {"NF3": 0.5}, False)


def test_a_mistyped_key_is_reported(read):
    (problem,) = read(beside_sf6("CF4 (ppm)", 2), columns={"CF5": {"unit": "ppb"}}).problems
    assert "has no column 'CF5'" in problem.message
    with pytest.raises(InputError, match=r"columns\.A.*unknown gas 'ignor'"):
        read("", columns={"A": "ignor"})
    with pytest.raises(InputError, match="must be ppm"):
        read("", columns={"A": {"unit": "mg/m3"}})


def test_rows_under_no_header_are_refused_from_the_third(read):
    with pytest.raises(InputError, match="no header"):
        read("When,What\n" + "2026-03-02 08:00,1\n" * 3)


def test_mks_results(read):
    batch = read("\t".join(MKS_HEADER) + "\n" + mks_row("52,0", "50,0"))
    (row,) = batch.rows
    assert row.time.isoformat() == "2026-03-02T08:00:00.500000"
    assert row.ppm == {"NF3": 50, "CO2": 2500, "HCl": 3.5, "C2H2": 0.75}
    assert (row.cell.temperature_k, row.cell.pressure_kpa) == pytest.approx((423.15, 50.6625))
    assert (row.gas_flags, batch.problems) == ({}, [])


@pytest.mark.parametrize(
    ("high", "low", "ppm", "flags"),
    [
        (205, 199, 199, None),
        (900, 420, 900, None),
        (900, "NaN", 900, None),
        (900, 150, 900, ("ranges_disagree",)),
        (4500, 600, 4500, ("reference_range",)),
        ("NaN", 600, 600, ("reference_range",)),
    ],
)
def test_of_several_ranges_the_lowest_that_holds_the_value_counts(read, high, low, ppm, flags):
    (row,) = read("\t".join(MKS_HEADER) + "\n" + mks_row(high, low)).rows
    assert (row.ppm["NF3"], row.gas_flags.get("NF3")) == (ppm, flags)


def test_a_derived_column_counts_only_if_the_user_says_so(read):
    text = "\t".join(MKS_HEADER).replace("NF3 dry", "N2O dry") + "\n" + mks_row(52, 50)
    batch = read(text)
    assert "N2O" not in batch.rows[0].ppm
    assert "'N2O dry', is one that MKS derives" in batch.problems[0].message
    assert read(text, columns={"N2O dry": {"unit": "ppm"}}).rows[0].ppm["N2O"] == 78


@pytest.mark.parametrize("word", ["ND", "n.d.", "BDL", "<LOD", "< DL", "未檢出"])
def test_a_non_detect_takes_the_best_limit_that_is_known(read, word):
    text = beside_sf6("CF4 (ppb)", word, "<50", word, "≤ 20", 7)
    batch = read(text)
    assert [row.ppm["CF4"] for row in batch.rows] == [0, 0, 0, 0, 0.007]
    limits_ppm = [row.detection_limit_ppm.get("CF4") for row in batch.rows]
    assert limits_ppm == [None, 0.05, 0.05, 0.02, None]
    assert [row.gas_flags for row in batch.rows] == [{"CF4": ("no_limit",)}, {}, {}, {}, {}]
    assert not batch.problems

    rows = read(text, columns={"CF4 (ppb)": {"detection_limit_ppm": 0.1}}).rows
    assert [row.detection_limit_ppm["CF4"] for row in rows] == [0.1, 0.05, 0.1, 0.02, 0.1]


def test_a_value_past_the_range_counts_at_its_bound_and_is_flagged(read):
    (row,) = read(beside_sf6("CF4 (%)", ">0.5%")).rows
    assert (row.ppm["CF4"], row.gas_flags) == (5000, {"CF4": ("saturated",)})


@pytest.mark.parametrize(
    "cell",
    ["-9999", "-999.9", "-9999.000", "-99", "99999", "-32768", "1e30", "Inf", "#DIV/0!", "<x"],
)
def test_a_bad_cell_costs_only_itself_and_is_reported_once(read, cell):
    batch = read(beside_sf6("CF4 (ppm)", cell, cell, -0.3))
    assert [row.ppm for row in batch.rows] == [{"SF6": 1.5}] * 2 + [{"SF6": 1.5, "CF4": -0.3}]
    (problem,) = batch.problems
    assert "line 2: CF4: " in problem.message


def test_a_site_can_name_its_logger_s_code(read):
    batch = read(beside_sf6("CF4 (ppm)", "-1.0", 999), missing=[-1])
    assert ([row.ppm.get("CF4") for row in batch.rows], batch.problems) == ([None, 999], [])


def test_a_dry_gas_with_no_water_beside_it_is_kept_and_flagged(read):
    text = "Time,CF4 ppmvd,SF6 ppm,H2O %\n2026-03-02 08:00,<100,1,2\n2026-03-02 08:01,100,1,?\n"
    (with_water, _), (without, basis) = (row.on_one_basis("wet") for row in read(text).rows)
    assert with_water.detection_limit_ppm == {"CF4": pytest.approx(98)}
    assert (without.ppm, basis) == ({"CF4": 100, "SF6": 1}, "wet")
    assert without.gas_flags == {"CF4": ("dry_basis",)}


@pytest.mark.parametrize(
    ("heading", "clock"),
    [
        *[(heading, "16:00") for heading in ("Time (UTC+8)", "Time GMT+08:00", "Time_UTC+0800")],
        *[(heading, "16:00") for heading in ("Time [+08:00]", "Time (Asia/Taipei)", "時間 (SGT)")],
        ("Time (UTC−5)", "03:00"),
        ("Time (UTC+5:30)", "13:30"),
        ("Time (UTC+5.5)", "13:30"),
        ("Timestamp JST", "17:00"),
        ("Time (GMT)", "08:00"),
    ],
)
def test_a_zone_in_a_heading_is_obeyed(read, heading, clock):
    (row,) = read(f"{heading},CF4 (ppm)\n2026-03-02 {clock},1\n", "Europe/Berlin").rows
    assert row.time == datetime(2026, 3, 2, 8, tzinfo=UTC)


def test_a_zone_with_several_meanings_must_be_the_site_s(read):
    text = "Time (CST),CF4 (ppm)\n2026-03-02 08:00,1\n"
    for zone in ("Asia/Taipei", "America/Chicago"):
        assert read(text, zone).rows[0].time.tzinfo is None
    with pytest.raises(InputError, match=r"CST.*UTC"):
        read(text, "UTC")
    assert read(text, "UTC", columns={"Time (CST)": "time"}).rows


@pytest.mark.parametrize("heading", ["Line", "Sample point", "Stream no.", "Chamber"])
def test_several_sample_lines_are_refused_until_each_has_a_point(read, heading):
    text = beside_sf6(heading, "A", "b")
    with pytest.raises(InputError, match="several sample lines, such as 'A' and 'b'"):
        read(text)
    with pytest.raises(InputError, match="line 3 is of the sample line 'b'"):
        read(text, lines={"a": "etch"})
    rows = read(text, lines={"a": "etch", "B": "ignore"}).rows
    assert [row.sample_line for row in rows] == ["A", "b"]
    assert len(read(text, columns={heading: "ignore"}).rows) == 2


def test_words_that_take_turns_under_any_heading_may_be_sample_lines(read, tmp_path):
    first = read(beside_sf6("Quelle", "Nord", "Süd"))
    assert not first.problems
    text = beside_sf6("Quelle", "Nord", "Süd", "Nord", "Süd")
    (tmp_path / "results.txt").write_text(text)
    (problem,) = read_results(tmp_path / "results.txt", first.position).problems
    assert "'Quelle', take turns" in problem.message

    assert not read(text, columns={"Quelle": "ignore"}).problems
    assert not read(beside_sf6("Operator", "Lin", "Lin", "", "Lin", "Sato")).problems
    assert not read(beside_sf6("Laser", 1.5, 1.6, 1.5)).problems


def test_a_second_sample_line_is_noticed_when_it_comes_later(read, tmp_path):
    position = read(beside_sf6("Line", 1)).position
    (tmp_path / "results.txt").write_text(beside_sf6("Line", 1, 2))
    with pytest.raises(InputError, match="several sample lines"):
        read_results(tmp_path / "results.txt", position)


def test_one_digit_changed_deep_in_a_table_is_noticed_even_from_an_old_position(tmp_path):
    path = tmp_path / "results.csv"
    rows = "2026-03-02 08:00,100\n" * 100
    path.write_text(f"Time,CF4 (ppm)\n{rows}2026-03-02 08:01,100\n{rows}")
    released_keys = {"offset", "line", "fingerprint", "header", "decimal", "date_order", "left_out"}
    released = read_results(path).position.model_dump(include=released_keys) | {"version": 1}
    batch = read_results(path, Position.model_validate_json(json.dumps(released)))
    assert not batch.rows
    assert not was_rewritten(path, batch.position)
    path.write_text(path.read_text().replace("08:01,1", "08:01,3"))
    assert was_rewritten(path, batch.position)
