"""The example against the simulator's truth, and against the server on the same files."""

import asyncio
import json
import shutil
from datetime import datetime, timedelta

import openpyxl
import pytest
from pytest import approx

import fabtir
from fabtir.analysis.pipeline import analyze_scan
from fabtir.runtime.clock import SystemClock
from fabtir.site import load_site
from fabtir_acquirer.outbox import Direct
from fabtir_acquirer.simulator import Fab
from fabtir_acquirer.simulator.recipes import DESTRUCTION
from fabtir_acquirer.station import Station
from fabtir_cli.campaign.example import simulated_site
from tests.campaign.support import METHOD, T0, command, of_file, total, write_scans
from tests.gateway.support import start_gateway

SITE = """
method = [{{ id = "m", file = "m.toml" }}]
tool = [{{ id = "etcher" }}]
point = [{{ id = "exhaust", tool = "etcher", flow = {{ slm = 50, relative_uncertainty = 0.02 }} }}]
[[instrument]]
id = "ftir"
method = "m"
points = ["exhaust"]
driver = {{ kind = "folder", path = '{folder}', settle_s = 0.01, poll_s = 0.01{more} }}
"""
FIGURES = ("mass_kg", "estimated_kg", "sigma_kg", "co2e_kg", "coverage", "sigma_parts_kg")


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    """Its folder, and its result."""
    folder = tmp_path_factory.mktemp("example")
    status, out, err = command("campaign", "--example", "--output", folder, "--format", "json")
    assert status == 0, err
    return folder, json.loads(out)


def true_kg(recipe, stretch):
    return Fab.of(simulated_site(recipe)).true_mass_kg(
        "exhaust", *map(datetime.fromisoformat, stretch)
    )


def test_it_finds_the_simulators_truth(example):
    _, answer = example
    oxide, tungsten = map(true_kg, ("oxide-etch", "tungsten-etch"), answer["stretches"])
    for gas in oxide | tungsten:
        truth_kg = oxide.get(gas, 0) + tungsten.get(gas, 0)
        assert total(answer, gas)["mass_kg"] == approx(truth_kg, rel=0.01), gas
    dres = {each["gas"]: each["dre"] for each in answer["abatement"]["gases"]}
    for gas in ("CF4", "CHF3", "SF6"):
        assert dres[gas] == approx(DESTRUCTION[gas], abs=0.002)
    cf4 = answer["recipes"][0]["gases"][0]
    assert cf4["utilization"] == approx(1 - (5 * 80 + 50 * 56 + 15 * 64) / (70 * 80), abs=0.002)
    assert [check["verdict"] for check in answer["checks"]] == ["pass"] * 5


def test_its_report_stands_alone_and_its_forms_agree(example):
    folder, answer = example
    report = folder / "campaign-report" / "campaign-report"
    page = report.with_suffix(".html").read_text(encoding="utf-8")
    for part in ("SIMULATED", "<polyline", "wafer-4", "CTS after", answer["deviations"][0]):
        assert part in page
    assert not any(outside in page for outside in ("<script", "://", "src="))
    sheet = openpyxl.load_workbook(report.with_suffix(".xlsx"))["gases"]
    assert (sheet["D4"].value, sheet["A5"].value) == ("Total (g)", "SF6")
    assert sheet["D5"].value == approx(1000 * total(answer, "SF6")["mass_kg"])
    assert json.loads(report.with_suffix(".json").read_bytes()) == answer


def test_it_leaves_other_peoples_folders_alone(tmp_path):
    (tmp_path / "campaign.toml").write_text("mine")
    assert "holds other files" in command("campaign", "--example", "-o", tmp_path)[2]


async def served(settings, method, folder, scans, start, more=""):
    """The rows by gas that the acquirer's station, the analysis and the real gateway give."""
    analyzer = fabtir.Analyzer(fabtir.load_method(method))
    results = []
    backgrounds = {None: None}

    async def analyse(scan):
        if scan.purpose == "background":
            backgrounds[scan.scan_id] = analyzer.prepare_background(scan.measurement())
        else:
            results.append(analyze_scan(analyzer, scan, backgrounds[scan.background_id])[0])

    settings.site.write_text(SITE.format(folder=folder, more=more))
    site = load_site(settings.site)
    station = Station(site, site.instruments[0], SystemClock(), Direct(analyse))
    for _ in range(1000):
        if len(results) < scans:
            await station.step()
    async with start_gateway(settings, site=None) as api:
        await api.store(*results)
        answer = await api.emissions(start, results[-1].end)
    return {row["gas"]: row for row in answer["rows"]}


async def test_the_server_gives_the_same_true_masses(example, settings, tmp_path):
    source, answer = example
    background, *scans = sorted((source / "exhaust").iterdir())
    folder = tmp_path / "scans"
    folder.mkdir()
    for path in scans[:20]:  # to the end of the first run's tail
        shutil.copy(path, folder)
    run = answer["runs"][0]
    start = datetime.fromisoformat(run["start"])
    more = f", background = '{background}'"
    rows = await served(settings, source / "method.toml", folder, 20, start, more)
    for own in run["gases"]:
        row = rows[own["gas"]]
        assert (own["mass_kg"], own["sigma_kg"]) == approx(
            (row["mass_kg"], row["sigma_kg"]), 1e-9, abs=1e-18
        )
    for gas, truth_kg in true_kg("oxide-etch", (run["start"], run["end"])).items():
        assert rows[gas]["mass_kg"] == approx(truth_kg, rel=0.01), gas


async def test_the_server_estimates_gaps_alike(settings, tmp_path):
    """One gap lies inside an hour, and one across two."""
    levels = [0, 500, 500, 500, None, None, 100, 100, 0, 100, None, None, None, 500, 0, 0, 0, 100]
    folder = tmp_path / "scans"
    folder.mkdir()
    write_scans(folder, levels, start_s=-115)
    row = (await served(settings, METHOD, folder, 13, T0 - timedelta(days=1)))["CF4"]
    text = f"method = '{METHOD}'\n[exhaust]\npath = 'scans'\n"
    text += "flow = { slm = 50, relative_uncertainty = 0.02 }"
    own = total(await asyncio.to_thread(of_file, tmp_path, text))
    assert own["estimated_kg"] > 0
    for figure in FIGURES:
        assert own[figure] == approx(row[figure], rel=1e-9, abs=1e-18), figure
