"""Remarks in headings, and codes in cells, that change what a table's numbers mean."""

from datetime import UTC, datetime

import pytest

from fabtir.formats.results import read_results


def read(folder, heading="CF4 (ppm)", cell="2", time="Time"):
    path = folder / "table.csv"
    path.write_text(f"{time},SF6 (ppm),{heading}\n2025-03-13 08:00:00,1,{cell}\n", "utf-8")
    return read_results(path, final=True, site_zone="UTC")


@pytest.mark.parametrize(
    "heading",
    ["CF4 (ppm) (x1000)", "CF4 ppm [10^3]", "CF4 (ppm) (3% O2)", "CF4 (ppm) [max]", "四氟化碳"],
)
def test_a_column_that_is_no_plain_concentration_is_reported(tmp_path, heading):
    found = read(tmp_path, heading)
    assert found.rows[0].ppm == {"SF6": 1}
    assert ["column 3" in problem.message for problem in found.problems] == [True]


@pytest.mark.parametrize("heading", ["CF4 (ppm) (FTIR)", "CF4 (ppm) (1 min)", "CF4 (ppm) (box 10)"])
def test_other_remarks_change_nothing(tmp_path, heading):
    assert read(tmp_path, heading).rows[0].ppm == {"SF6": 1, "CF4": 2}


@pytest.mark.parametrize(
    ("heading", "cell", "ppm"),
    [
        ("CF4 (ppm)", "-9998", None),
        ("CF4 (ppm)", "-1e6", None),
        ("CF4 (ppm)", "-3", -3),
        ("CF4 (ppb)", "-2000", -2),
        ("CF4 (%)", "-0.2", -2000),
    ],
)
def test_a_whole_number_far_below_zero_is_a_code(tmp_path, heading, cell, ppm):
    found = read(tmp_path, heading, cell)
    assert found.rows[0].ppm.get("CF4") == ppm
    assert len(found.problems) == (ppm is None)


@pytest.mark.parametrize(
    ("place", "utc_hour"), [("Taipei", 0), ("台北時間", 0), ("New York", 12), ("Berlin time", 7)]
)
def test_a_place_in_the_heading_gives_the_zone(tmp_path, place, utc_hour):
    found = read(tmp_path, time=f"Time ({place})")
    assert found.rows[0].time == datetime(2025, 3, 13, utc_hour, tzinfo=UTC)
