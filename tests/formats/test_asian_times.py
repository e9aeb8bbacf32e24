"""Dates and clocks as Chinese, Japanese, Korean and Taiwanese PCs write them."""

import pytest

from fabtir.errors import InputError
from fabtir.formats import timestamps
from fabtir.formats.results import read_results


@pytest.mark.parametrize(
    ("stamp", "clock"),
    [
        ("2025/3/13 下午 01:00:00", "13:00:00"),
        ("2025/3/13 上午 12:00:05", "00:00:05"),
        ("2025/3/13 下午12:30:00", "12:30:00"),
        ("2025/3/13 1:00:00 下午", "13:00:00"),
        ("2025/3/13 PM 01:00:00", "13:00:00"),
        ("114/3/13 13:00:00", "13:00:00"),
        ("民國114年3月13日 晚上 11:59", "23:59:00"),
        ("2025年3月13日 星期四 13时05分07秒", "13:05:07"),
        ("2025年03月13日(木) 午後0時5分", "12:05:00"),
        ("令和7年3月13日 午前 9:00:00", "09:00:00"),
        ("R7.3.13 9:00", "09:00:00"),
        ("２０２５／３／１３　１３：００：００", "13:00:00"),
        ("2025-03-13 오후 1:00:10.5", "13:00:10.500000"),
        ("2025. 3. 13. 13:00:10", "13:00:10"),
        ("25. 3. 13. 오전 12:00:10", "00:00:10"),
        ("2025년 3월 13일 목요일 오후 1시 2분 3초", "13:02:03"),
    ],
)
def test_a_stamp_is_read(stamp, clock):
    assert timestamps.date_order([stamp]) is None
    assert timestamps.parse(stamp, None).isoformat() == f"2025-03-13T{clock}"


@pytest.mark.parametrize(
    "stamp", ["2025/3/13 上午 13:00:00", "2025年13月3日 1:00", "2025/3/13 下午"]
)
def test_an_impossible_stamp_is_refused(stamp):
    with pytest.raises(InputError, match="is not a date"):
        timestamps.parse(stamp, None)


@pytest.mark.parametrize(
    ("encoding", "stamp"),
    [
        ("cp950", "2025/3/13,下午 01:00:10"),
        ("cp950", "2025年3月13日,下午 01:00:10"),
        ("gbk", "2025年3月13日,下午 1时00分10秒"),
        ("cp932", "2025年3月13日,午後 1時00分10秒"),
        ("cp949", "2025-03-13,오후 1:00:10"),
        ("cp949", "2025년 3월 13일,오후 1시 00분 10초"),
        ("utf-16", "2025-03-13,오후 1:00:10"),
    ],
)
def test_a_table_in_a_local_code_page_needs_no_hint(tmp_path, encoding, stamp):
    table = tmp_path / "table.csv"
    table.write_text(f"Date,Time,CF4 (ppm)\n{stamp},200\n", encoding=encoding)
    (row,) = read_results(table).rows
    assert row.time.isoformat() == "2025-03-13T13:00:10"
