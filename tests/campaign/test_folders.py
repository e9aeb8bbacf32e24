"""Whatever lies in a folder, a campaign gives the true mass or names the cause."""

import json
import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from fabtir.formats import Document, spc
from fabtir.formats.document import time_after
from tests.analysis.workers import on_workers
from tests.campaign.support import (
    METHOD,
    T0,
    command,
    kg,
    of_file,
    of_folder,
    said,
    spectrum,
    total,
    write_scan,
    write_scans,
    write_table,
)

LEVELS = [0, 0, 500, 500, 500, 500, 0, 0, 500, 500, 0, 0]
TRUE_KG = approx(kg(10 * sum(LEVELS)), rel=2e-3)


def test_a_plain_folder(tmp_path):
    write_scans(tmp_path, LEVELS)
    answer = of_folder(tmp_path)
    row = total(answer)
    assert row["mass_kg"] == TRUE_KG
    assert row["co2e_kg"] == approx(6630 * row["mass_kg"])
    assert 0.05 < row["sigma_kg"] / row["mass_kg"] < 0.1
    assert answer["notes"] == [
        "Some concentrations rest on modelled references, not measured ones."
    ]
    assert [run["gases"][0]["mass_kg"] for run in answer["runs"]] == approx(
        [kg(20_000), kg(10_000)], rel=2e-3
    )


def test_other_files_among_the_samples_add_nothing(tmp_path):
    write_scans(tmp_path, LEVELS)
    write_scan(tmp_path / "CTS_pre.jdx", spectrum(2000, 100), -60)
    write_scan(tmp_path / "zero1.jdx", spectrum(0, 101), -120)
    write_scan(tmp_path / "background.jdx", spectrum(0, 102), -180)
    write_scan(tmp_path / "cylinder.jdx", spectrum(2000, 103), 180)
    shutil.copy(tmp_path / "scan_0003.jdx", tmp_path / "scan_0003 - Copy.jdx")
    (tmp_path / "README.txt").write_text("Etcher 4, Monday")
    (tmp_path / "scan_9999.jdx").write_bytes(b"\0\1\2")
    write_table(tmp_path / "results.csv", CF4=LEVELS)
    answer = of_folder(tmp_path)
    assert total(answer)["mass_kg"] == TRUE_KG
    for name in ("CTS_pre", "zero1", "background", "cylinder", "scan_0003", "9999", "results"):
        assert name in said(answer)
    assert "README" not in said(answer)


def test_samples_may_all_bear_a_word_that_names_a_check(tmp_path):
    for index, ppm in enumerate(LEVELS):
        write_scan(tmp_path / f"cts-etcher_{index}.jdx", spectrum(ppm, index), 10 * index)
    assert total(of_folder(tmp_path))["mass_kg"] == TRUE_KG


def test_single_beams_take_the_background_of_their_time(tmp_path):
    def beam(ppm, seed, light):
        ratio = spectrum(ppm, seed)
        dip = 1 - light * np.exp(-(((ratio.wavenumber_per_cm - 1283) / 4) ** 2))
        return replace(ratio, values=ratio.values * dip, quantity="single_beam")

    for index, ppm in enumerate(LEVELS):
        scan = beam(ppm, index, 0.3 * (index >= 6))
        write_scan(tmp_path / f"scan_{index}.jdx", scan, 10 * index)
    assert "background" in of_folder(tmp_path)["error"]
    write_scan(tmp_path / "bkg_a.jdx", beam(0, 100, 0), -60)
    write_scan(tmp_path / "bkg_b.jdx", beam(0, 101, 0.3), 55)
    assert total(of_folder(tmp_path))["mass_kg"] == TRUE_KG

    write_scan(tmp_path / "cts.jdx", beam(500, 102, 0.3), 200)
    text = f"method = '{METHOD}'\n[exhaust]\npath = '.'\nflow.slm = 50\n[[check]]\nkind = 'cts'\n"
    text += "files = 'cts.jdx'\nbackground = 'bkg_b.jdx'\nppm.CF4 = 500"
    assert total(of_file(tmp_path, text))["mass_kg"] == TRUE_KG


@pytest.mark.parametrize("is_export_timed", [True, False])
def test_exports_beside_their_originals_count_once(tmp_path, is_export_timed):
    write_scans(tmp_path, LEVELS)
    write_scans(tmp_path, LEVELS, suffix=".spc", timed=is_export_timed)
    answer = of_folder(tmp_path)
    assert total(answer)["mass_kg"] == TRUE_KG
    assert "export" in said(answer)


def test_exports_under_other_names_and_with_no_times_count_once(tmp_path):
    write_scans(tmp_path, LEVELS)
    for index, ppm in enumerate([*LEVELS, 0]):
        path = tmp_path / f"export{index}.spc"
        write_scan(path, spectrum(ppm, index), None)
        os.utime(path, (0, T0.timestamp() + 200 + 2 * index))
    answer = of_folder(tmp_path)
    assert total(answer)["mass_kg"] == TRUE_KG
    assert "no time is stated" in said(answer)


def test_files_without_times(tmp_path):
    write_scans(tmp_path, LEVELS, timed=False)

    def written_every(seconds):
        for index, path in enumerate(sorted(tmp_path.iterdir())):
            os.utime(path, (0, T0.timestamp() + seconds * index))

    for copy_s in (0.001, 0.4):
        written_every(copy_s)
        assert "--interval-s" in of_folder(tmp_path)["error"]
    answer = of_folder(tmp_path, "--interval-s", 10)
    assert total(answer)["mass_kg"] == TRUE_KG
    assert "order of their names" in said(answer)
    written_every(10)
    answer = of_folder(tmp_path)
    assert total(answer)["mass_kg"] == TRUE_KG
    assert "modification" in said(answer)


def test_copied_files_that_state_only_their_minute(tmp_path):
    write_scans(tmp_path, LEVELS * 2, start_s=-10, suffix=".spc")
    (tmp_path / "other.bin").write_bytes(b"\0")
    for index, path in enumerate(sorted(tmp_path.iterdir())):
        os.utime(path, (0, 1.75e9 - 0.001 * index))
    answer = of_folder(tmp_path)
    assert total(answer)["mass_kg"] / 2 == TRUE_KG
    assert answer["concentrations"]["ppm"]["CF4"] == approx(LEVELS * 2, abs=2)
    assert "No minute" not in said(answer)


def test_files_that_fill_no_minute_leave_their_spacing_open(tmp_path):
    write_scans(tmp_path, [500] * 8, start_s=10, suffix=".spc")
    assert "No minute is sure to be full" in said(of_folder(tmp_path))
    answer = of_folder(tmp_path, "--interval-s", 10)
    assert total(answer)["mass_kg"] == approx(kg(40_000), rel=2e-3)
    assert "No minute" not in said(answer)


def test_a_series_in_one_file(tmp_path):
    scans = {str(index): spectrum(ppm, index) for index, ppm in enumerate(LEVELS)}
    times = [time_after(T0, 10 * index) for index in range(len(scans))]
    timed = Document("test", scans=list(scans.values()), times=times)
    (tmp_path / "series.spc").write_bytes(spc.write(scans, timed))
    assert total(of_folder(tmp_path))["mass_kg"] == TRUE_KG
    (tmp_path / "series.spc").write_bytes(spc.write(scans, Document("test", acquired_at=T0)))
    assert "--interval-s" in of_folder(tmp_path)["error"]
    assert total(of_folder(tmp_path / "series.spc", "--interval-s", 10))["mass_kg"] == TRUE_KG


def test_two_series_a_week_apart(tmp_path):
    write_scans(tmp_path, LEVELS)
    write_scans(tmp_path, LEVELS, start_s=7 * 86_400, first=100)
    answer = of_folder(tmp_path)
    assert total(answer)["mass_kg"] / 2 == TRUE_KG
    assert "2025-03-03 09:02:00 to 2025-03-10 09:00:00" in said(answer)
    assert [run["recipe"] for run in answer["runs"]] == ["kind 1", "kind 2"] * 2


def test_a_gap_is_estimated_and_kept_apart(tmp_path):
    write_scans(tmp_path, [500] * 5 + [None] * 2 + [500] * 5)
    answer = of_folder(tmp_path)
    assert total(answer)["measured_kg"] == approx(kg(50_000), rel=2e-3)
    assert total(answer)["estimated_kg"] == approx(kg(10_000), rel=2e-3)
    assert "20 s" in said(answer)


def test_flagged_scans_are_named(tmp_path):
    write_scans(tmp_path, [500] * 6)
    odd = spectrum(500, 100)
    band = 1 - 0.3 * np.exp(-(((odd.wavenumber_per_cm - 1260) / 2) ** 2))
    write_scan(tmp_path / "scan_0002.jdx", replace(odd, values=odd.values * band), 30)
    answer = of_folder(tmp_path)
    assert "1 of 6 scans are flagged residual" in said(answer)


def test_a_table_with_non_detects(tmp_path):
    write_table(tmp_path / "results.csv", CF4=["<2"] * 4 + [100] * 4)
    assert total(of_folder(tmp_path))["mass_kg"] == approx(kg(4000))
    text = (
        '[exhaust]\npath = "results.csv"\nflow.slm = 50\n[accounting]\nnon_detects = "half_limit"'
    )
    assert total(of_file(tmp_path, text))["mass_kg"] == approx(kg(4040))


def test_a_report_in_the_data_folder_is_not_read_again(tmp_path, monkeypatch):
    write_table(tmp_path / "results.csv", CF4=LEVELS)
    monkeypatch.chdir(tmp_path)
    first = of_folder(".", "--subfolders")
    assert len(list(tmp_path.iterdir())) == 1
    assert command("campaign", METHOD, ".", "--flow-slm", 50)[0] == 0
    of_folder(".", "--output", ".")
    again = of_folder(".", "--subfolders")
    assert (again["totals"], again["notes"]) == (first["totals"], first["notes"])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "--example"),
        ([METHOD], "is a method"),
        ([METHOD, "."], "--flow-slm"),
        ([METHOD, ".", "--flow-slm", 50], "holds no file"),
        ([METHOD, "nowhere", "--flow-slm", 50], "no such folder"),
        ([METHOD, ".", "--flow-slm", 0], "more than 0"),
        ([METHOD, ".", "--flow-slm", "nan"], "finite"),
        ([METHOD, ".", "--flow-slm", 50, "--timezone", "Mars"], "IANA"),
    ],
)
def test_mistakes_on_the_command_line(tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    status, _, err = command("campaign", *words)
    assert status == 1
    assert cause in err


def test_the_file_that_init_writes_runs(tmp_path):
    assert command("init", "--campaign", tmp_path)[0] == 0
    (tmp_path / "exhaust").mkdir()
    write_table(tmp_path / "exhaust" / "results.csv", CF4=LEVELS)
    shutil.copy(METHOD, tmp_path / "tool-exhaust.toml")
    assert command("campaign", tmp_path / "campaign.toml")[0] == 0
    written = json.loads((tmp_path / "campaign-report" / "campaign-report.json").read_text())
    assert total(written)["mass_kg"] == TRUE_KG


def test_analyze_gives_each_scans_time(tmp_path):
    write_scan(tmp_path / "a.jdx", spectrum(0, 0), 5)
    write_scan(tmp_path / "b_20250303_090017.spc", spectrum(0, 0), 17)
    write_scan(tmp_path / "c.jdx", spectrum(0, 0), None)
    times = ["2025-03-03T09:00:05", "2025-03-03T09:00:17", None]

    def lines(form):
        return command("analyze", METHOD, *sorted(tmp_path.iterdir()), "--format", form)[1].split(
            "\n"
        )

    assert [json.loads(line)["time"] for line in lines("json")[:3]] == times
    assert [line.split(",")[-1] for line in lines("csv")[:4]] == ["time", *times[:2], ""]
    assert times[1] in lines("table")[2]


def test_workers_give_the_same_totals(tmp_path, monkeypatch):
    write_scans(tmp_path, LEVELS)
    alone = of_folder(tmp_path)
    with on_workers(monkeypatch):
        shared = of_folder(tmp_path)
    assert total(shared)["mass_kg"] == TRUE_KG
    assert (shared["totals"], shared["notes"]) == (alone["totals"], alone["notes"])
