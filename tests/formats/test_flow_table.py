"""Flows in three units, and tables of them."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from fabtir.errors import InputError
from fabtir.flow import FlowConditions, StatedFlow
from fabtir.formats.flow_table import read_flow_table
from fabtir.site.ducting import Point

TAIPEI = ZoneInfo("Asia/Taipei")
MOL_PER_S_PER_SLM = 1 / 60 / 22.41396954


def steps(text, encoding="utf-8", **conditions):
    return read_flow_table(text.encode(encoding), TAIPEI, FlowConditions(**conditions))


def utc(day, hour):
    return datetime(2026, 3, day, hour, tzinfo=UTC)


@pytest.mark.parametrize(
    ("stated", "mol_per_s"),
    [
        ({"slm": 1000}, 1000 * MOL_PER_S_PER_SLM),
        # A pound-mole, 453.592 mol, fills 385.3 cubic feet at 68 °F, and 379.5 at 60 °F.
        ({"scfm": 385.3}, 453.592 / 60),
        ({"scfm": 379.5, "standard_temperature_k": 288.71}, 453.592 / 60),
        # Twice the standard temperature and half the pressure: a quarter of the density.
        (
            {"actual_m3_per_h": 240, "duct_temperature_k": 546.3, "duct_pressure_kpa": 50.6625},
            1000 * MOL_PER_S_PER_SLM,
        ),
    ],
)
def test_a_point_takes_its_flow_in_any_unit(stated, mol_per_s):
    point = Point(id="roof", stack="roof", flow=stated)
    assert point.flow.mol_per_s == pytest.approx(mol_per_s, rel=1e-4)
    assert Point.model_validate(point.model_dump()) == point


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        ({}, "exactly one"),
        ({"slm": 1, "scfm": 1}, "exactly one"),
        ({"actual_m3_per_h": 1}, "needs `duct_temperature_k`"),
        ({"actual_m3_per_h": 1, "duct_temperature_k": 40, "duct_pressure_kpa": 99}, "220"),
        ({"scfm": 1, "duct_temperature_k": 300}, "go only with"),
    ],
)
def test_a_flow_that_could_be_misread_is_refused(stated, cause):
    with pytest.raises(ValueError, match=cause):
        StatedFlow(**stated)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("time,flow (slm)\n2026-03-13 08:00,1000.5\n2026-03-13 09:00,2000\n", "utf-8"),
        (
            "Logger 7\r\nDate;Time;slm\r\n13.03.2026;09:00;2000\r\n13.03.2026;08:00;1.000,5",
            "utf-16",
        ),
        ("Time (UTC)\tflow_slm\n2026-03-13T00:00\t1000.5\n\n2026-03-13T01:00\t2e3\n", "utf-8-sig"),
        ('start,"Flow, slm",note\n3/13/2026 8:00 AM,"1,000.5",a\n3/13/2026 9:00 AM,2000', "cp1252"),
    ],
)
def test_a_row_holds_until_the_next(text, encoding):
    found = [(start, end, flow.slm) for start, end, flow in steps(text, encoding)]
    assert found == [(utc(13, 0), utc(13, 1), 1000.5), (utc(13, 1), None, 2000)]


def test_a_table_gives_the_duct_its_basis_and_its_holes():
    first, last = steps(
        "date,dry flow (m³/h),temperature (°C),pressure (hPa)\n"
        "2026-03-02,240,273.15,506.625\n2026-03-03,,,\n2026-03-04,60,0,\n",
        duct_pressure_kpa=101.325,
    )
    assert (first.start, first.end, last.start) == (utc(1, 16), utc(2, 16), utc(3, 16))
    assert (first.flow.slm, last.flow.slm) == pytest.approx((1000, 1000))
    assert first.flow.basis == "dry"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,flow\n2026-03-13 08:00,1", "header with a time and a flow"),
        ("time,flow (Nm3/h)\n2026-03-13 08:00,1", "header with a time and a flow"),
        ("time,normal flow (m3/h)\n2026-03-13 08:00,1", "header with a time and a flow"),
        ("time,a (slm),b (slm)\n2026-03-13 08:00,1,2", "both give the flow"),
        ("time,m3/h\n2026-03-13 08:00,1", "line 2: .*duct_temperature_k"),
        ("time,m3/h,temp,p (kPa)\n2026-03-13 08:00,1,40,99", "temperature's unit"),
        ("time,slm\n2026-03-13 08:00,-9999", "line 2: .*slm = -9999"),
        ("time,slm\n2026-03-13 08:00,50\n2026-03-13 08:01,9999", "line 3: .*logger's code"),
        ("time,slm\n2026-03-13 08:00,1,5", "line 2 has 3 cells"),
        ("time,slm\n2026-03-13 08:00,1\n2026-03-13 08:00,2", "lines 2 and 3"),
        ("start,end,slm\n2026-03-13,2026-03-15,1\n2026-03-14,2026-03-16,2", "lines 2 and 3"),
        ("time,slm\n", "no row with a flow"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        steps(text)
