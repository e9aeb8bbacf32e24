"""The commands as a user types them, against the running stack."""

import asyncio
import io
import json
import math
import shlex
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import pytest

from fabtir.library import builtin_absorber
from fabtir.methods import load_method, revisions
from fabtir.spectroscopy.absorption.lines import column_per_cm2
from fabtir.spectroscopy.data import Grid
from fabtir_cli.main import main
from tests.calibrator.rig import METHOD, figures
from tests.gateway.support import ADMIN_KEY


@pytest.fixture
def fabtir(rig, capsys):
    async def run(line, status=0):
        words = [*shlex.split(line), "--url", rig.api.url, "--key", ADMIN_KEY]
        exit_status = await asyncio.to_thread(main, words)
        out, err = capsys.readouterr()
        assert exit_status == status, out + err
        return json.loads(out) if "--format json" in line else out + err

    return run


def write_spectrum(path, gas, ppm_m):
    """Two columns, as PNNL gives them for 1 ppm m."""
    grid = Grid(1100, 0.06, 5000)
    cross_section = builtin_absorber(gas).cross_section(grid, 298.15, 101.325)
    absorbance = cross_section * column_per_cm2(ppm_m, 296, 101.325) / math.log(10)
    path.parent.mkdir(exist_ok=True)
    np.savetxt(path, np.column_stack([grid.wavenumber_per_cm, absorbance]), "%.7g")
    return path


class TankReading(NamedTuple):
    recovery: float
    method_version: str


async def tank_reading(rig):
    """How much of a cylinder's CF4 is read, and with which version of the method."""
    check = await rig.check("span", cylinder="high")
    return TankReading(figures(check)["recovery", "CF4"], check["method_version"])


async def test_an_imported_folder_takes_the_place_of_the_models_with_no_restart(
    rig, fabtir, tmp_path
):
    modelled = await tank_reading(rig)
    write_spectrum(tmp_path / "pnnl" / "CF4_25T.TXT", "CF4", 1.04)
    write_spectrum(tmp_path / "pnnl" / "C2F6_25T.TXT", "C2F6", 10)
    (tmp_path / "pnnl" / "notes.txt").write_text("nothing to see")
    out = await fabtir(f"library import {tmp_path / 'pnnl'}", status=1)
    assert "Method etch uses them from now on" in out
    assert "mislabelled" in out
    assert "C2F6_25T.TXT is stored but not used" in out
    assert "not imported: " in out

    measured = await tank_reading(rig)
    assert measured.recovery == pytest.approx(modelled.recovery / 1.04, rel=5e-3)
    gases = (await fabtir("method show etch --format json"))["gases"]
    assert [gas["name"] for gas in gases if not gas["modelled"]] == ["CF4"]

    await fabtir("method rollback etch --reason 'not yet approved'")
    rolled_back = await tank_reading(rig)
    assert rolled_back.method_version == modelled.method_version != measured.method_version
    stored, _ = await fabtir("library list CF4 --format json")
    await fabtir(f"library withdraw {stored['id']} --reason superseded")
    assert (await fabtir("method draft etch --format json"))["version"] == modelled.method_version


async def test_a_folder_of_levels_is_imported_with_a_line_for_each_file(fabtir, tmp_path):
    folder = tmp_path / "levels"
    for name, ppm_m in (("CF4_50ppm_1cm.txt", 0.5), ("CF4_200ppm_1cm.txt", 2), ("CF4_1cm.txt", 1)):
        write_spectrum(folder / name, "CF4", ppm_m)
    command = f"library import {folder} --no-activate --unit absorbance"
    command += " --temperature-k 296 --pressure-kpa 101.325"

    assert "different levels" in await fabtir(f"{command} --concentration-ppm 50", status=1)
    assert "must name one of the files" in await fabtir(f"{command} --level b.txt=5", status=1)
    table = await fabtir(command, status=1)
    outcome = await fabtir(f"{command} --level CF4_1cm.txt=100 --format json")

    unnamed, strong, _ = [line for line in table.splitlines() if line.startswith(str(folder))]
    assert "not taken" in unnamed and "in use" in strong and " 200 " in strong
    assert "Taken: 2 of 3 files." in table and "specify --concentration-ppm" in table
    assert [each["concentration_ppm"] for each in outcome["imported"]] == [100, 200, 50]
    assert [each["id"] for each in outcome["files"]] == [each["id"] for each in outcome["imported"]]


async def test_the_list_of_methods_shows_each_versions_analysis_revision(fabtir):
    header, first_version, *_ = (await fabtir("method list")).splitlines()
    assert header.endswith("analysis revision")
    assert first_version.split()[-1] == str(revisions.newest())


async def test_an_imported_reference_is_listed_compared_plotted_and_saved(rig, fabtir, tmp_path):
    file = write_spectrum(tmp_path / "pnnl" / "CF4_25T.TXT", "CF4", 1.04)
    await fabtir(f"library import {file} --no-activate")

    stored, built_in = await fabtir("library list CF4 --format json")
    assert (stored["source"], stored["cas"], built_in["preferred"]) == ("PNNL", "75-73-0", False)
    compared = await rig.get(f"references/{stored['id'][:8]}/comparison", against=built_in["id"])
    assert compared["scale"] == pytest.approx(1.04, rel=5e-3)
    coarse = await rig.get(f"references/{stored['id']}/curve", points=50)
    fine = await rig.get(f"references/{stored['id']}/curve", points=20_000)
    assert len(coarse["wavenumber_per_cm"]) <= 50
    assert max(coarse["cm2_per_molecule"]) == max(fine["cm2_per_molecule"])
    await fabtir(f"library show {stored['id']} --save {tmp_path / 'back'}")
    assert (tmp_path / "back").read_bytes() == file.read_bytes()
    assert "CF4" in await fabtir("library audit")


async def test_an_import_asks_for_what_the_file_lacks(rig, fabtir, tmp_path, monkeypatch):
    file = write_spectrum(tmp_path / "bare.txt", "CF4", 5)
    assert "specify --gas" in await fabtir(f"library import {file}", status=1)
    refusal = await fabtir(f"library import {file} --temperature-k 25", status=1)
    assert "kelvin, not Celsius" in refusal

    answers = io.StringIO("CF4\n500\n0.01\n25\n296\n101.325\n")
    answers.isatty = lambda: True
    monkeypatch.setattr("sys.stdin", answers)
    outcome = await fabtir(f"library import {file} --unit absorbance --no-activate --format json")
    (found,) = outcome["imported"]
    assert (found["gas"], found["concentration_ppm"], found["temperature_k"]) == ("CF4", 500, 296)

    for route, content, status in (
        ("references/inspect", file.read_bytes(), 200),
        ("references", file.read_bytes(), 422),
        ("references", b"", 422),
        ("references", bytes(33 * 2**20), 413),
    ):
        response = await rig.api.http.post(
            f"/api/v1/{route}", params={"name": "bare.txt"}, content=content
        )
        assert response.status_code == status
        if status == 200:
            assert {"gas", "path_m"} <= set(response.json()["missing"])


async def test_a_method_is_drafted_validated_and_activated_from_a_stated_time(
    rig, fabtir, tmp_path
):
    write_spectrum(tmp_path / "own" / "CF4_25T.TXT", "CF4", 1)
    draft = tmp_path / "draft.toml"
    draft.write_text(
        METHOD.replace('"CF4"', '"CF4", references = ["own/CF4_25T.TXT"], range_ppm = [5, 5000]')
    )
    version = (await fabtir(f"method draft etch {draft} --format json"))["version"]
    assert version == load_method(draft).version
    start = (rig.clock.now() + timedelta(hours=1)).isoformat()
    activate = f"method activate etch {version} --start {start} --reason better"
    assert "has not been validated" in await fabtir(activate, status=1)

    too_ambitious = "method validate etch --range NH3 0.001 100"
    assert "uncertainty  NH3" in await fabtir(too_ambitious, status=1)
    assert "failed validation" in await fabtir(activate, status=1)
    report = await fabtir("method validate etch --format json")
    assert report["cross_talk_ppm"]["CF4"]["CF4"] == pytest.approx(5000, rel=1e-3)
    assert figures(report)["mixture", "C2H4"] == pytest.approx(0.2 * 50_000, rel=0.01)
    await fabtir(activate)
    assert (await tank_reading(rig)).method_version != version
    await rig.clock.sleep(3600)
    assert (await tank_reading(rig)).method_version == version

    # A name in a method sent over REST must never be read from the server's disk.
    absolute = draft.read_text().replace("own/", f"{tmp_path}/own/")
    refused = await rig.post("methods/etch/versions", 422, toml=absolute)
    assert "was not given" in refused["detail"]


async def test_a_reference_is_recorded_on_the_instrument(rig, fabtir):
    out, check = await asyncio.gather(
        fabtir("library record ftir low --scans 4"), rig.run_next_check()
    )
    assert "recorded CF4 as reference" in out
    reference = await rig.get(f"references/{check['reference_id']}")
    assert reference["concentration_ppm"] == 300
    assert reference["path_m"] == 0.01
    assert reference["resolution_per_cm"] == 2
    assert reference["source"].startswith("SIMULATED")
    compared = await rig.get(f"references/{reference['id']}/comparison", against="modelled-CF4")
    assert compared["scale"] == pytest.approx(1, abs=0.02)
    assert "a reference is of one gas" in await fabtir("library record ftir ammonia", status=1)


async def test_checks_and_validity_from_the_command_line(rig, fabtir):
    await rig.post("instruments/ftir/faults", kind="short-path")
    out, check = await asyncio.gather(fabtir("check run ftir cts", status=1), rig.run_next_check())
    assert "cts on ftir (simulated): FAIL" in out
    assert "3 of 3 scans" in await fabtir(f"check show {check['id']}")
    assert "FAILED" in await fabtir("check charts ftir")
    assert "invalid" in await fabtir("validity list")

    await rig.clock.sleep(60)
    await fabtir("check enter ftir cts pass --note 'mirror \x1b[31m aligned'")
    checks = await fabtir("check list --format json")
    assert [check["verdict"] for check in checks] == ["pass", "fail"]
    assert await fabtir("check list --limit 1 --format json") == checks[:1]
    assert "pass" in await fabtir("check schedule")
    restore = "validity restore ftir --start 2000-01-01 --reason 'wrong cylinder'"
    assert "No period" in await fabtir(restore)
    log = await fabtir("validity log --actor admin")
    assert "wrong cylinder" in log
    assert "\x1b" not in log
