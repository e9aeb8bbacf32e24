"""The report in its three forms."""

import csv
import io
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import openpyxl
import pytest
from pytest import approx

from fabtir.messages.events import Validity, ValidityPeriod
from fabtir_calibrator import service as calibrator
from fabtir_gateway.reports import emissions, page
from fabtir_gateway.reports.charts import lay_out
from fabtir_gateway.reports.document import Bar, ReportChart
from tests.gateway.support import KG_PER_PPM_S, SITE, T0, at, result, start_gateway
from tests.gateway.test_simulated import METHOD
from tests.reports.support import Page
from tests.reports.test_runs import post, run
from tests.support import eventually, running

FORMULA = '=HYPERLINK("x","<script>alert(1)</script>")'
MARKUP = "</style></title><img src=x>"
RANGE = {"start": "2025-01-01T00:00:00Z", "end": "2026-01-01T00:00:00Z"}


async def report(api, **params):
    response = await api.http.get("/api/v1/report", params=RANGE | params)
    assert response.status_code == 200, response.text
    return response


async def table(api, name, **params):
    content = (await report(api, format="csv", table=name, **params)).content
    return list(csv.DictReader(io.StringIO(content.decode("utf-8-sig"))))


@pytest.fixture
async def filled(settings):
    """A gateway with an hour of readings, hostile text where users write, and no calibrator."""
    site = f"""
        name = '{FORMULA}'
        accounting.molar_mass_g_per_mol = {{ '{MARKUP}' = 50 }}
        accounting.gwp = {{ '{MARKUP}' = 2 }}
        {SITE}"""
    async with start_gateway(settings, site) as api:
        starts = range(-1800, 1800, 600)  # half an hour either side of the turn of the month
        for point, ppm, origin in (
            ("roof", 10, "simulated"),
            ("etch-out", 100, "vendor"),
            ("scrubber-in", 100, "vendor"),
            ("scrubber-out", 5, "vendor"),
        ):
            gases = {"CF4": {"ppm": ppm, "sigma_ppm": 0, "modelled": True}, "HF": 1, MARKUP: 1}
            fields = {"origin": origin, "abatement_up": True}
            await api.store(*(result(start, 600, gases, point, **fields) for start in starts))
        reason = f"{FORMULA}\x07"
        invalid = ValidityPeriod(start=at(600), end=at(1200), state="invalid", reason=reason)
        await api.publish(Validity(instrument="ftir", revision=1, periods=[invalid]))
        feed_kg = {"CF4": 400 * 1800 * KG_PER_PPM_S}
        await post(api, run("r", -1800, 0, recipe="@SUM(A1)", feed_kg=feed_kg))
        await api.emissions()
        yield api


async def table_of_the_hour(api, name):
    return await table(api, name, end=at(1800).isoformat())


async def test_the_totals_by_gas(filled):
    cf4 = (await table_of_the_hour(filled, "gases"))[0]
    only_hf = await table(filled, "gases", gas="HF")

    kg_per_s = 10 * KG_PER_PPM_S
    assert float(cf4["Measured (kg)"]) / kg_per_s == approx(3000)
    assert float(cf4["Estimated (kg)"]) / kg_per_s == approx(600)
    assert float(cf4["CO2e (t)"]) == approx(3600 * kg_per_s * 6.630)
    assert float(cf4["± U (kg)"]) > 0.1 * float(cf4["Total (kg)"])  # the flow alone gives 2 × 5 %
    assert float(cf4["Coverage (fraction)"]) == approx(5 / 6)
    assert cf4["Marks"] == "modelled simulated"
    assert [(row["Gas"], row["CO2e (t)"]) for row in only_hf] == [("HF", "no GWP")]


async def test_months_abatement_and_factors(filled):
    months = await table_of_the_hour(filled, "month-gases")
    dre = await table_of_the_hour(filled, "dre")
    factors = await table_of_the_hour(filled, "factors")

    by_month = {row["Month"]: float(row["Total (kg)"]) for row in months if row["Gas"] == "CF4"}
    assert by_month == approx(dict.fromkeys(("2025-02", "2025-03"), 18_000 * KG_PER_PPM_S))
    assert [float(row["DRE (%)"]) for row in dre if row["Gas"] == "CF4"] == approx([95])
    assert (factors[0]["Recipe"], float(factors[0]["Value"])) == ("'@SUM(A1)", approx(0.75))


async def test_the_page_shows_marks_and_users_text_and_fetches_nothing(filled):
    shown = Page((await report(filled, format="html")).text)

    assert "svg" in shown.tags
    assert not shown.tags & {"script", "img", "link", "a"}
    assert not shown.attributes & {"src", "href", "style"}
    for words in (
        FORMULA,
        MARKUP,
        "SIMULATED / MODELLED / VENDOR",
        "calibrator did not answer",
        "certifies nothing",
    ):
        assert words in shown.text


async def test_users_text_is_never_a_formula_in_the_workbook_or_the_csv(filled):
    book = await report(filled, format="xlsx")
    text = (await report(filled, format="csv")).text
    cf4 = (await table_of_the_hour(filled, "gases"))[0]

    name = "fabtir-emissions-2025-01-01-to-2026-01-01.xlsx"
    assert book.headers["content-disposition"] == f'attachment; filename="{name}"'
    sheets = openpyxl.load_workbook(io.BytesIO(book.content))
    for sheet in sheets:
        assert "SIMULATED" in sheet["A2"].value
        assert "f" not in {cell.data_type for row in sheet.rows for cell in row}
    assert sheets["summary"]["B6"].value == FORMULA
    assert sheets["invalid-periods"]["F5"].value == f"{FORMULA} "
    assert sheets["gases"]["D5"].value == approx(float(cf4["Total (kg)"]))

    cells = [cell for row in csv.reader(io.StringIO(text)) for cell in row]
    assert f"'{FORMULA}" in cells
    assert not [cell for cell in cells if cell.startswith(("=", "@"))]


async def test_checks_methods_references_and_alarms_are_listed(api, settings):
    settings.site.with_name("method.toml").write_text(METHOD)
    async with running(calibrator.run(settings)):

        async def registered():
            response = await api.http.get("/api/v1/methods")
            methods = response.json()["items"] if response.is_success else []
            return methods[0]["active_version"] if methods else None

        version = await eventually(registered)
        await api.store(result(0, method_version=version))
        for verdict, seconds in (("pass", 60), ("fail", 120)):
            check = {
                "instrument": "ftir",
                "kind": "cts",
                "verdict": verdict,
                "at": at(seconds).isoformat(),
                "note": "8 % low",
            }
            assert (await api.http.post("/api/v1/checks/outside", json=check)).is_success
        yesterday = (datetime.now(UTC) - timedelta(days=1)).isoformat()
        alarms = await eventually(
            lambda: table(api, "alarms", end="2900-01-01T00:00:00Z", start=yesterday)
        )
        (checks,) = await table(api, "checks")
        (failed,) = await table(api, "failed-checks")
        (used,) = await table(api, "versions")
        reference = (await table(api, "references"))[0]

    assert (checks["Check"], checks["Verdict"]) == ("cts", "fail")
    assert (checks["Pass"], checks["Fail"]) == ("1", "1")
    assert "8 % low" in failed["Finding"]
    assert (used["Version"], used["Readings"]) == (version, "1")
    assert (reference["Gas"], reference["Marks"]) == ("CF4", "modelled")
    assert reference["In versions"] == version
    assert (alarms[0]["Subject"], alarms[0]["Cleared"]) == ("ftir", "active")


async def test_an_empty_period_is_not_zero_and_limits_are_stated(api, monkeypatch):
    summary = {row["Item"]: row["Value"] for row in await table(api, "summary")}
    assert summary["Emissions, t CO2e"] == ""
    assert "not a measurement of zero" in (await report(api)).text

    monkeypatch.setattr(emissions, "MAX_RUNS", 2)
    await post(api, *(run(str(i), 100 * i, 100 * i + 50) for i in range(3)))
    assert (await table(api, "recipes"))[0]["Runs"] == "2"
    assert "these are the latest 2" in (await report(api)).text

    for params, words in (
        ({"start": "2019-01-01T00:00:00Z"}, "at most 5 years"),
        ({"end": "2024-01-01T00:00:00Z"}, "must be before the end"),
        ({"format": "csv", "table": "nope"}, "which has: summary, gases"),
        ({"table": "gases"}, "give format=csv"),
    ):
        refusal = await api.http.get("/api/v1/report", params=RANGE | params)
        assert words in refusal.json()["detail"]


@pytest.mark.parametrize(
    ("value", "style", "shown"),
    [
        (1234567.8, "number", "1,234,568"),
        (0.012345, "uncertainty", "0.012"),
        (-3.2e-7, "number", "−3.20e−7"),
        (6630.0, "exact", "6,630"),
        (0.99996, "percent", "> 99.9 %"),
        (T0, "text", "2025-03-01 01:00"),
    ],
)
def test_values_on_the_page(value, style, shown):
    assert page.show(value, style, ZoneInfo("Europe/Berlin")) == shown


def test_bars_are_to_scale():
    layout = lay_out(ReportChart("", [Bar("noise", -1, 0, 0.5), Bar("CF4", 50, 10, 15)]))

    large, small = layout.bars
    assert layout.ticks[-1] == (80, 1)
    assert (large.measured, large.total) == approx((50 / 80, 60 / 80))
    assert (large.low, large.high) == approx((45 / 80, 75 / 80))
    assert (small.total, small.value) == (0, -1)
