"""Flows, factors, DRE and checks, against closed forms."""

import math

import pytest
from pytest import approx

from tests.campaign.support import (
    METHOD,
    kg,
    local,
    of_file,
    said,
    spectrum,
    total,
    write_scan,
    write_scans,
    write_table,
)

EXHAUST = '[exhaust]\npath = "in.csv"\n'
STATED = EXHAUST + "flow = { slm = 50, relative_uncertainty = 0.03 }\n"
RUN = [0] * 4 + [1] * 12 + [0] * 4  # from 40 s to 160 s


def pulse(ppm):
    return [ppm * on for on in RUN]


def write_runs(folder, *starts_s, feed="NF3 (sccm)"):
    rows = [f"w{start},clean,{local(start)},{local(start + 120)},100" for start in starts_s]
    (folder / "runs.csv").write_text("\n".join([f"run,recipe,start,end,{feed}", *rows]))
    return '[runs]\nfile = "runs.csv"\n'


def tracer(keys=""):
    return EXHAUST + f'tracer = {{ gas = "SF6", sccm = 10{keys} }}\n'


def window(start_s, end_s):
    return f", start = {local(start_s)}, end = {local(end_s)}"


def test_utilization_by_products_and_balance(tmp_path):
    # In 50 slm, 400 ppm is 20 sccm, and 100 ppm is 5.
    write_table(tmp_path / "in.csv", NF3=pulse(400) * 2, CF4=pulse(100) * 2)
    answer = of_file(tmp_path, STATED + write_runs(tmp_path, 40, 240))
    (recipe,) = answer["recipes"]
    nf3, cf4 = recipe["gases"]
    assert nf3["utilization"] == approx(0.8)
    assert nf3["sigma_utilization"] == approx(0.2 * math.hypot(0.03, 0.01))
    assert cf4["by_product_factor"] == approx(0.05 * 88.005 / 71.002, rel=1e-4)
    assert recipe["fluorine_balance"] == approx((3 * 20 + 4 * 5) / 300)
    co2e_kg = 16_100 * kg(48_000, "NF3") + 6630 * kg(12_000)
    assert [run["co2e_kg"] for run in answer["runs"]] == approx([co2e_kg] * 2, rel=1e-4)
    assert recipe["sigma_co2e_kg"] == approx(0.03 * 2 * co2e_kg, rel=1e-4)
    assert "outside" not in said(answer)


def test_runs_that_miss_the_readings_or_the_gas(tmp_path):
    write_table(tmp_path / "in.csv", NF3=pulse(400) * 2)
    assert "8 h earlier" in of_file(tmp_path, STATED + write_runs(tmp_path, 28_840))["error"]
    assert "overlap" in of_file(tmp_path, STATED + write_runs(tmp_path, 40, 100))["error"]
    assert "must differ" in of_file(tmp_path, STATED + write_runs(tmp_path, 40, 40))["error"]
    answer = of_file(tmp_path, STATED + write_runs(tmp_path, 40, 1000))
    assert "outside the readings, and have no figures: w1000" in said(answer)
    assert "NF3 50 %" in said(answer)
    assert answer["recipes"][0]["gases"][0]["utilization"] == approx(0.8)


def test_a_run_with_a_gap_gives_no_factor_and_is_found_whole(tmp_path):
    levels = pulse(400)
    levels[8:12] = [None] * 4
    write_table(tmp_path / "in.csv", NF3=levels)
    answer = of_file(tmp_path, STATED + write_runs(tmp_path, 40))
    assert answer["runs"][0]["gases"][0]["utilization"] is None
    assert "give no factors" in said(answer)
    assert len(of_file(tmp_path, STATED)["runs"]) == 1


def test_a_tracer_fed_throughout(tmp_path):
    write_table(tmp_path / "in.csv", CF4=pulse(100), SF6=[125] * 20)
    answer = of_file(tmp_path, tracer())
    assert answer["flow_slm"] == approx(80)
    assert [row["gas"] for row in answer["totals"]] == ["CF4"]
    assert total(answer)["mass_kg"] == approx(kg(12_000, slm=80), rel=1e-4)
    assert len(answer["runs"]) == 1


def test_a_process_gas_may_be_the_tracer_while_the_tool_is_idle(tmp_path):
    write_table(tmp_path / "in.csv", SF6=[0, 60, 125, 125, 125, 125, 30, 0, *pulse(300)])
    runs = write_runs(tmp_path, 120, feed="SF6 (sccm)")
    answer = of_file(tmp_path, tracer(window(30, 50)) + runs)
    assert total(answer, "SF6")["mass_kg"] == approx(kg(36_000, "SF6", 80), rel=1e-4)
    assert "also a process gas" in of_file(tmp_path, tracer() + runs)["error"]


@pytest.mark.parametrize(
    ("sf6_ppm", "keys", "cause"),
    [
        ([0] * 20, "", "absent"),
        (["<1"] * 20, "", "absent"),
        ([0.02, -0.01, 0.03, 0.01] * 5, "", "not steady"),
        ([125 + ppm for ppm in pulse(300)], "", "not steady"),
        ([25 + ppm for ppm in pulse(100)], window(50, 150), "native_ppm"),
        ([125] * 20, window(3600, 3700), "timezone"),
    ],
)
def test_a_tracer_that_gives_no_flow(tmp_path, sf6_ppm, keys, cause):
    write_table(tmp_path / "in.csv", CF4=pulse(100), SF6=sf6_ppm)
    assert cause in of_file(tmp_path, tracer(keys))["error"]


def test_a_flow_table(tmp_path):
    write_table(tmp_path / "in.csv", CF4=[100] * 20)

    def with_flows(start_s):
        rows = f"time,flow (slm)\n{local(start_s)},50\n{local(start_s + 105)},150\n"
        (tmp_path / "flow.csv").write_text(rows)
        return of_file(tmp_path, EXHAUST + 'flow_table = "flow.csv"')

    assert total(with_flows(0))["mass_kg"] == approx(kg(10_500) + kg(9500, slm=150), rel=1e-4)
    assert "no flow for 3 scans" in said(with_flows(30))
    assert "misses the readings" in with_flows(-3600)["error"]
    assert "misses the readings" in with_flows(3600)["error"]


def test_a_dry_flow_is_made_wet(tmp_path):
    write_table(tmp_path / "in.csv", CF4=[100] * 10, H2O=[200_000] * 10)
    answer = of_file(tmp_path, EXHAUST + 'flow = { slm = 40, basis = "dry" }')
    assert total(answer)["mass_kg"] == approx(kg(10_000), rel=1e-4)


def test_dre_with_dilution(tmp_path):
    text = STATED + '[outlet]\npath = "out.csv"\nflow = { slm = 400, relative_uncertainty = 0.04 }'
    write_table(tmp_path / "in.csv", CF4=pulse(1000) * 2)
    write_table(tmp_path / "out.csv", CF4=pulse(12.5))
    answer = of_file(tmp_path, text)
    (removal,) = answer["abatement"]["gases"]
    assert (removal["dre"], removal["dilution"]) == approx((0.9, 8))
    assert removal["sigma_dre"] == approx(0.1 * 0.05)
    assert "only of the 200 s" in said(answer)
    write_table(tmp_path / "out.csv", start_s=3600, CF4=pulse(12.5))
    answer = of_file(tmp_path, text)
    assert answer["abatement"]["gases"] == []
    assert "do not overlap" in said(answer)


def test_checks_among_the_samples_are_judged_and_not_counted(tmp_path):
    write_scans(tmp_path, [500] * 6)
    write_scan(tmp_path / "first.jdx", spectrum(500, 100), -30)
    write_scan(tmp_path / "last.jdx", spectrum(440, 101), 90)
    for index, ppm in enumerate([0, 0, 250, 440, *[500] * 8]):
        name = f"air{index}.jdx" if index < 2 else f"step{index}.jdx"
        write_scan(tmp_path / name, spectrum(ppm, 200 + index), 200 + 5 * index)
    checks = [
        'kind = "cts"\nfiles = "first.jdx"',
        'kind = "cts"\nfiles = "last.jdx"',
        'kind = "response"\nunspiked = "air*"\nspiked = "step*"',
    ]
    text = f"method = '{METHOD}'\n[exhaust]\npath = '.'\nflow.slm = 50\n"
    text += "".join(f"[[check]]\n{check}\nppm.CF4 = 500\n" for check in checks)
    answer = of_file(tmp_path, text)
    assert [check["verdict"] for check in answer["checks"]] == ["pass", "fail", "pass"]
    assert answer["checks"][1]["figures"][0]["value"] == approx(0.0088, rel=2e-3)
    assert answer["checks"][2]["figures"][1]["value"] == approx(7.5 + 5 * 35 / 60, abs=0.1)
    assert total(answer)["mass_kg"] == approx(kg(30_000), rel=2e-3)
    assert "suspect" in total(answer)["marks"]
    assert "failed" in said(answer)


def test_a_dre_allows_for_what_the_outlet_could_not_see(tmp_path):
    text = STATED + '[outlet]\npath = "out.csv"\nflow.slm = 500'
    write_table(tmp_path / "in.csv", CF4=[100] * 20, SF6=[100] * 20, NF3=[100] * 20)
    write_table(tmp_path / "out.csv", CF4=["<5"] * 20, SF6=[">1"] * 20, NF3=[1] * 20)
    answer = of_file(tmp_path, text)
    cf4 = next(each for each in answer["abatement"]["gases"] if each["gas"] == "CF4")
    # Diluted ten times, 5 ppm would be half of what came in.
    assert (cf4["dre"], cf4["sigma_dre"]) == approx((1, 0.5 / math.sqrt(3)))
    assert "may be much lower: SF6, CF4." in said(answer)


@pytest.mark.parametrize(
    ("ppm", "feed", "notes"),
    [
        (4000, "NF3 (sccm)", ["More fluorine left than was fed, up to 2 times"]),
        (400, "NF3 (slm)", ["Less than 1% of the fluorine"]),
        (2050, "NF3 (sccm)", []),
    ],
)
def test_a_fluorine_balance_that_cannot_be_true(tmp_path, ppm, feed, notes):
    write_table(tmp_path / "in.csv", NF3=pulse(ppm))
    answer = of_file(tmp_path, STATED + write_runs(tmp_path, 40, feed=feed))
    found = [note for note in answer["notes"] if "fluorine" in note]
    assert all(note.startswith(start) for note, start in zip(found, notes, strict=True))
