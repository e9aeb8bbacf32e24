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


async def test_figures_marks_and_users_text_in_every_form_with_the_calibrator_away(settings):
    site = f"name = '{FORMULA}'\naccounting.molar_mass_g_per_mol = {{ '{MARKUP}' = 50 }}\n"
    async with start_gateway(
        settings, f"{site}accounting.gwp = {{ '{MARKUP}' = 2 }}\n{SITE}"
    ) as api:
        # Half an hour either side of the turn of the month.
        for point, ppm, origin in (
            ("roof", 10, "simulated"),
            ("etch-out", 100, "vendor"),
            ("scrubber-in", 100, "vendor"),
            ("scrubber-out", 5, "vendor"),
        ):
            gases = {"CF4": {"ppm": ppm, "sigma_ppm": 0, "modelled": True}, "HF": 1, MARKUP: 1}
            fields = {"origin": origin, "abatement_up": True}
            await api.store(
                *(result(s, 600, gases, point, **fields) for s in range(-1800, 1800, 600))
            )
        invalid = ValidityPeriod(
            start=at(600), end=at(1200), state="invalid", reason=f"{FORMULA}\x07"
        )
        await api.publish(Validity(instrument="ftir", revision=1, periods=[invalid]))
        await post(
            api, run("r", -1800, 0, recipe="@SUM(A1)", feed_kg={"CF4": 400 * 1800 * KG_PER_PPM_S})
        )
        await api.emissions()

        html, book, text = [await report(api, format=form) for form in ("html", "xlsx", "csv")]
        gases, months, dre, factors = [
            await table(api, name, end=at(1800).isoformat())
            for name in ("gases", "month-gases", "dre", "factors")
        ]
        only_hf = await table(api, "gases", gas="HF")

    cf4 = gases[0]
    assert [
        float(cf4[f"{part} (kg)"]) / 10 / KG_PER_PPM_S for part in ("Measured", "Estimated")
    ] == approx([3000, 600])
    assert float(cf4["CO2e (t)"]) == approx(36_000 * KG_PER_PPM_S * 6.630)
    assert float(cf4["± U (kg)"]) > 0.1 * float(cf4["Total (kg)"])  # the flow alone gives 2 × 5 %
    assert (float(cf4["Coverage (fraction)"]), cf4["Marks"]) == (
        approx(5 / 6),
        "modelled simulated",
    )
    assert [(row["Gas"], row["CO2e (t)"]) for row in only_hf] == [("HF", "no GWP")]
    by_month = {row["Month"]: float(row["Total (kg)"]) for row in months if row["Gas"] == "CF4"}
    assert by_month == approx(dict.fromkeys(("2025-02", "2025-03"), 18_000 * KG_PER_PPM_S))
    assert [float(row["DRE (%)"]) for row in dre if row["Gas"] == "CF4"] == approx([95])
    assert (factors[0]["Recipe"], float(factors[0]["Value"])) == ("'@SUM(A1)", approx(0.75))

    shown = Page(html.text)
    assert "svg" in shown.tags and not shown.tags & {"script", "img", "link", "a"}
    assert not shown.attributes & {"src", "href", "style"}
    for words in (
        FORMULA,
        MARKUP,
        "SIMULATED / MODELLED / VENDOR",
        "calibrator did not answer",
        "certifies nothing",
    ):
        assert words in shown.text
    assert (
        book.headers["content-disposition"]
        == 'attachment; filename="fabtir-emissions-2025-01-01-to-2026-01-01.xlsx"'
    )

    sheets = openpyxl.load_workbook(io.BytesIO(book.content))
    assert all("SIMULATED" in sheet["A2"].value for sheet in sheets)
    assert not [
        cell for sheet in sheets for row in sheet.rows for cell in row if cell.data_type == "f"
    ]
    assert (sheets["summary"]["B6"].value, sheets["invalid-periods"]["F5"].value) == (
        FORMULA,
        f"{FORMULA} ",
    )
    assert sheets["gases"]["D5"].value == approx(float(cf4["Total (kg)"]))
    cells = [cell for row in csv.reader(io.StringIO(text.text)) for cell in row]
    assert f"'{FORMULA}" in cells and not [cell for cell in cells if cell.startswith(("=", "@"))]


async def test_checks_methods_references_and_alarms_are_listed(api, settings):
    settings.site.with_name("method.toml").write_text(METHOD)
    async with running(calibrator.run(settings)):

        async def registered():
            response = await api.http.get("/api/v1/methods")
            return (
                response.is_success
                and response.json()["items"]
                and response.json()["items"][0]["active_version"]
            )

        version = await eventually(registered)
        await api.store(result(0, method_version=version))
        for verdict, seconds in (("pass", 60), ("fail", 120)):
            check = {
                "instrument": "ftir",
                "kind": "cts",
                "verdict": verdict,
                "at": at(seconds).isoformat(),
            }
            assert (
                await api.http.post("/api/v1/checks/outside", json=check | {"note": "8 % low"})
            ).is_success
        yesterday = (datetime.now(UTC) - timedelta(days=1)).isoformat()
        alarms = await eventually(
            lambda: table(api, "alarms", end="2900-01-01T00:00:00Z", start=yesterday)
        )
        names = ("checks", "failed-checks", "versions", "references")
        (checks,), (failed,), (used,), references = [await table(api, name) for name in names]

    assert (checks["Check"], checks["Pass"], checks["Fail"], checks["Verdict"]) == (
        "cts",
        "1",
        "1",
        "fail",
    )
    assert "8 % low" in failed["Finding"]
    assert (used["Version"], used["Readings"]) == (version, "1")
    assert [references[0][key] for key in ("Gas", "In versions", "Marks")] == [
        "CF4",
        version,
        "modelled",
    ]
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
        assert (
            words in (await api.http.get("/api/v1/report", params=RANGE | params)).json()["detail"]
        )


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
    assert (large.measured, large.total, large.low, large.high) == approx(
        (50 / 80, 60 / 80, 45 / 80, 75 / 80)
    )
    assert (small.total, small.value) == (0, -1)
