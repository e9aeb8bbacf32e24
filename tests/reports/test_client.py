"""The Python interface, the manual's examples, and the commands on top of the client."""

import asyncio
import csv
import io
import json
import socket
import subprocess
import sys
from datetime import UTC, date, datetime
from zoneinfo import ZoneInfo

import openpyxl
import pytest
from pytest import approx

import fabtir
from fabtir.formats import jcamp
from fabtir.runtime.clock import SystemClock
from fabtir.text.times import in_zone, period, to_date
from fabtir_calibrator import service as calibrator
from tests.calibrator.rig import patiently, serving
from tests.docs.files import pnnl
from tests.docs.pages import DOCS, examples, spans
from tests.docs.reader import Reader
from tests.gateway.support import ADMIN_KEY, KG_PER_PPM_S, SITE, at, result, start_gateway
from tests.reports.support import command
from tests.support import running

BERLIN = ZoneInfo("Europe/Berlin")
METHOD = """
name = "m"
instrument = { max_opd_cm = 1.0, apodization = "norton-beer-medium" }
cell = { path_m = 0.01, temperature_k = 300, pressure_kpa = 101.325 }
analysis = { regions = [[1230, 1320]] }
gas = [{ name = "CF4", range_ppm = [10, 1000] }]
"""


class StoppedClock(SystemClock):
    def now(self):
        return at(8 * 3600 + 600)


@pytest.fixture
def client(api):
    with fabtir.Client(api.url, ADMIN_KEY) as connected:
        yield connected


@pytest.fixture
async def output(api, tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder, on a site with two readings, and gives what it printed."""

    async def run(*arguments, status=0):
        capsys.readouterr()
        assert await command(api, *arguments) == status
        return "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    # March begins in Berlin an hour before T0, in the middle of the first reading.
    await api.store(
        result(-3700, 300, {"CF4": 100, "HF": 1}), result(7 * 3600, 70, point="etch-out")
    )
    return run


def test_importing_the_package_loads_nothing_heavy():
    probe = "import sys, fabtir; print({'numpy', 'pydantic', 'httpx'} & sys.modules.keys())"
    done = subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True)
    assert done.stdout == "set()\n"


def test_every_public_name_resolves_and_is_in_the_manual():
    assert [name for name in fabtir.__all__ if not hasattr(fabtir, name)] == []
    assert set(fabtir.__all__) - set(spans(DOCS / "python.md")) == set()
    assert not hasattr(fabtir, "nothing")


async def test_the_manuals_examples_run_as_written(settings, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "method.toml").write_text(METHOD)
    analyzer = fabtir.Analyzer(fabtir.load_method("method.toml"))
    scan = analyzer.synthesize({"CF4": 250}, noise_rms=1e-5)
    (tmp_path / "sample.jdx").write_bytes(jcamp.write({"sample": scan}, fabtir.Document("test")))
    pnnl("pnnl/CF4_25T.TXT", "CF4")
    clock = StoppedClock()
    async with (
        start_gateway(settings, SITE, clock) as api,
        running(calibrator.run(settings, clock)),
    ):
        await patiently(lambda: serving(api))
        for point in ("etch-out", "roof"):
            starts_s = range(8 * 3600, 8 * 3600 + 70, 5)
            await api.store(*(result(start_s, 5, point=point) for start_s in starts_s))
        monkeypatch.setenv("FABTIR_URL", api.url)
        monkeypatch.setenv("FABTIR_KEY", ADMIN_KEY)
        await asyncio.to_thread(Reader().follow, "python.md")

    printed = capsys.readouterr().out
    utilization = 1 - 100 * 70 * KG_PER_PPM_S / 0.00037
    for words in (
        "CF4: 250 ±",
        "00:00:00+00:00 CF4 0.000458 ±",
        "live: 100",
        f"{utilization:.9f}"[:8],
        "the heated line was off",
        "activated ",
        "no tool 'no-",
    ):
        assert words in printed
    assert "tool-gases" in openpyxl.load_workbook("march.xlsx").sheetnames


async def test_readings_are_paged_and_ranges_are_in_the_sites_zone(api, client):
    await api.store(*(result(10 * i) for i in range(5)))
    readings = await asyncio.to_thread(list, client.readings("2025-03-01 01:00:10", limit=2))
    assert [reading.start for reading in readings] == [at(10 * i) for i in range(1, 5)]
    series = await asyncio.to_thread(
        client.series, "roof", date(2025, 3, 1), date(2025, 3, 2), gas=["CF4"]
    )
    assert series.gases["CF4"].max_ppm == [100]
    performance = await asyncio.to_thread(client.abatement, "2025-03-01")
    assert performance.units[0].abatement == "scrubber"


async def test_following_gives_the_latest_reading_and_then_each_new_one(api, client):
    await api.store(*(result(10 * i) for i in range(5)))
    live = client.follow(point=["roof"])
    assert (await asyncio.to_thread(next, live)).start == at(40)
    await api.publish(result(50, gases={"CF4": 7}))
    assert (await asyncio.to_thread(next, live)).gases["CF4"].ppm == 7
    await asyncio.to_thread(live.close)
    with pytest.raises(fabtir.InputError, match="no point 'attic'"):
        await asyncio.to_thread(next, client.follow(point="attic"))


def test_a_gateway_that_is_away_is_unavailable():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with fabtir.Client(f"http://127.0.0.1:{closed.getsockname()[1]}") as away:
            with pytest.raises(fabtir.UnavailableError):
                away.site()
            with pytest.raises(fabtir.UnavailableError):
                next(away.follow())


async def test_emissions_takes_dates_in_the_sites_zone(output):
    march = ("emissions", "--period", "2025-03", "--point", "roof")
    emissions = json.loads(await output(*march, "--format", "json"))
    assert emissions["rows"][0]["mass_kg"] == approx(2e4 * KG_PER_PPM_S)
    table = await output(*march, "--gwp-set", "ar6")
    assert "2025-03-01 00:00:00 to 2025-04-01 00:00:00 (Europe/Berlin)" in table
    assert "No GWP" in table
    months = await output(
        "emissions", "--end", "2025-06-01", "--by", "month,gas", "--gas", "CF4", "--format", "csv"
    )
    assert next(csv.DictReader(io.StringIO(months)))["start"] == "2025-02-01T00:00:00+01:00"
    assert "not a measurement of zero" in await output("emissions", "--period", "2020")
    assert "is not a date or time" in await output("emissions", "--start", "01/02/2025", status=1)


async def test_status_shows_an_offline_instrument_and_the_latest_reading(output):
    table = await output("status", "--check", status=3)
    assert "Fab 7" in table
    assert "OFFLINE" in table
    assert "CF4 100, HF 1" in table
    status = json.loads(await output("status", "--format", "json"))
    assert status["site"]["timezone"] == "Europe/Berlin"


async def test_runs_are_imported_listed_summed_and_withdrawn(output, tmp_path):
    (tmp_path / "runs.csv").write_text(examples("reports.md", "csv")[0].replace("etch-1", "etch"))
    assert "1 added" in await output("runs", "import", "runs.csv")
    assert "CF4 0.37, CHF3 0.1458" in await output("runs", "list", "--period", "2025-03-01")
    assert "1 of 1 runs used" in await output("runs", "factors", "--period", "2025")
    assert "lot-4711.01" in await output("emissions", "--period", "2025", "--by", "run")
    await output("runs", "withdraw", "etch", "lot-4711.01", "--reason", "a test")
    assert "No run starts" in await output("runs", "list", "--period", "2025")


async def test_a_report_is_named_by_its_range_and_replaces_none(output):
    for name in (
        "fabtir-emissions-2025-01-01-to-2025-04-01.html",
        "fabtir-emissions-2025-01-01-to-2025-04-01-2.html",
    ):
        assert await output("report", "--period", "2025-Q1") == f"Wrote {name}\n"
    await output("report", "--period", "2025", "-o", "year.XLSX")
    assert openpyxl.load_workbook("year.XLSX")["gases"]["A5"].value == "CF4"
    assert "print the HTML" in await output("report", "-o", "year.pdf", status=1)


def test_times_as_people_give_them():
    assert period("2025-q4") == (date(2025, 10, 1), date(2026, 1, 1))
    assert period("2024-02-29") == (date(2024, 2, 29), date(2024, 3, 1))
    assert to_date(None, "2026-01-01", BERLIN)[0] == datetime(2024, 12, 31, 23, tzinfo=UTC)
    # In Santiago this midnight does not exist, but the day does.
    day_begins = in_zone("2025-09-07", ZoneInfo("America/Santiago"))
    assert day_begins.astimezone(UTC) == datetime(2025, 9, 7, 4, tzinfo=UTC)
    for mistake in ("2025-13", "2025-00", "0000", "March"):
        with pytest.raises(fabtir.InputError, match="not a period"):
            period(mistake)
    for mistake in ("2025-03-30 02:30", "2025-10-26 02:30", "0001-01-01"):
        with pytest.raises(fabtir.InputError):
            in_zone(mistake, BERLIN)
