"""The route takes what the command takes, and neither answers for a name that is no gas."""

import csv
import io

import pytest
from openpyxl import load_workbook

from fabtir.gases import GASES, could_be_gas
from fabtir.text.names import split_names
from tests.gateway.support import KG_PER_PPM_S, result
from tests.reports.support import command

RELEASED_COLUMNS = """start end gas mass_kg measured_kg estimated_kg suspect_s sigma_kg volume_m3
co2e_kg measured_co2e_kg estimated_co2e_kg sigma_co2e_kg fluorinated_co2e_kg
sigma_fluorinated_co2e_kg coverage measured_s gap_s invalid_s silent_s marks gwp gwp_set gwp_source
"""


def test_no_listed_name_is_cut_at_its_commas():
    names = [name for gas in GASES for name in (gas.name, gas.cas, *gas.aliases)]
    assert split_names(",".join(names)) == names
    assert split_names("CF4,2-propanol, NF3,") == ["CF4", "2-propanol", "NF3"]


def test_a_slip_is_told_from_an_unlisted_gas():
    assert all(map(could_be_gas, ["C5HF7", "C7F16", "Cl2", "Ar", "CCl4", "CS2", "XeF2", "cf4"]))
    assert not any(map(could_be_gas, ["CF44", "CF3", "NF4", "SF66", "N20", "C02", "PFC", "", "x"]))


async def test_the_route_and_the_command_take_and_give_the_same(api, capsys):
    # Berlin's March begins an hour before UTC's, in the middle of this reading.
    gases = {"CF4": 100, "C2F6": 10, "CO2": 400, "Galden HT": 1}
    await api.store(result(-7200, 7200, gases), result(-7200, 7200, gases, point="etch-out"))

    for asked in (
        {"period": "2025-03"},
        {"start": "2025-03-01", "end": "2025-04-01"},
        {"start": "20250301"},
        {"start": "2025-03-01 00:00", "end": "2025-04-01T00:00 02:00"},
    ):
        answer = await api.get("emissions", gas="CF4,C2F6", stack="roof,roof", **asked)
        assert [row["gas"] for row in answer["rows"]] == ["C2F6", "CF4"]
        assert answer["rows"][1]["mass_kg"] == pytest.approx(100 * 3600 * KG_PER_PPM_S)

    table = await api.http.get("/api/v1/emissions?period=2025-q1&format=csv")
    assert table.headers["content-type"].startswith("text/csv")
    assert await command(api, "emissions", "--period", "2025-q1", "--format", "csv") == 0
    assert capsys.readouterr().out == table.text.replace("\r\n", "\n")
    rows = list(csv.DictReader(io.StringIO(table.text)))
    assert list(rows[0])[:24] == RELEASED_COLUMNS.split()
    assert {row["counted"] for row in rows} == {"after abatement"}
    assert "Fluorinated gases alone" in rows[0]["notes"]

    assert await command(api, "emissions", "--period", "2025", "--by", "tool") == 0
    printed = capsys.readouterr().out
    assert "before abatement" in printed.splitlines()[0]
    assert printed.index("from fluorinated gases") < printed.index("from all gases")

    for query, cause in (
        ("period=2025&start=2025-01-01", "either a period"),
        ("period=2025-13", "not a period"),
        ("start=2025-03-30T02:30", "change of the clocks"),
        ("gas=PFC", "fluorinated CO2e"),
        ("gas=C02", "did you mean 'CO2'?"),
        ("gas=", "not a gas"),
        ("gas=galden ht", "did you mean 'Galden HT'?"),
    ):
        refusal = await api.http.get(f"/api/v1/emissions?{query}")
        assert (refusal.status_code, cause in refusal.text) == (422, True), refusal.text

    day = "start=2025-03-01T00:00:00Z&end=2025-03-02T00:00:00Z"
    routes = ("emissions", "abatement", "report", "runs/factors", "readings", "readings.csv")
    for route in (*(f"{route}?" for route in routes), "series?point=roof&"):
        refusal = await api.http.get(f"/api/v1/{route}{day}&gas=C2F6,CF44")
        assert (refusal.status_code, "mean 'CF4'?" in refusal.text) == (422, True), route
    assert await command(api, "emissions", "--gas", "CF44") == 1
    assert "did you mean 'CF4'?" in capsys.readouterr().err

    answer = await api.get("emissions", period="2025", gas="CF4,SF6,C5HF7,Galden HT")
    assert "Asked for, but never measured here: C5HF7, SF6." in answer["notes"]


async def test_a_reports_tables_say_where_they_count_and_its_tools_add_up(api):
    for start in (0, 31 * 86400):
        for point, ppm in (("etch-out", 1000), ("roof", 100), ("lab-out", 10)):
            await api.store(result(start, 3600, {"CF4": ppm, "CO2": 400}, point))
    report = "/api/v1/report?period=2025&gaps=none&format="
    book = load_workbook(io.BytesIO((await api.http.get(f"{report}xlsx")).content))
    tonnes_per_ppm = 3600 * KG_PER_PPM_S * 6630 / 1000

    def last_row(sheet):
        return [cell.value for cell in book[sheet][book[sheet].max_row]]

    assert book["tools"]["A1"].value.endswith("before abatement")
    for sheet in ("gases", "months", "stacks", "tools-abated", "month-tools", "month-gases"):
        assert book[sheet]["A1"].value.endswith("after abatement")
    assert book["months"]["B4"].value == "Fluorinated CO2e (t)"
    assert last_row("tools")[1] == pytest.approx(2020 * tonnes_per_ppm)
    assert last_row("tools-abated")[1] == pytest.approx(220 * tonnes_per_ppm)
    *of_tools, of_fab = (row[2:] for row in list(book["month-tools"].values)[4:])
    by_month = [110 * tonnes_per_ppm, 110 * tonnes_per_ppm, 220 * tonnes_per_ppm]
    assert [sum(column) for column in zip(*of_tools, strict=True)] == pytest.approx(by_month)
    assert of_fab == pytest.approx(by_month)

    table = await api.http.get(f"{report}csv&table=tools")
    header, first, *_ = csv.reader(io.StringIO(table.content.decode("utf-8-sig")))
    assert header[:4] == ["Tool", "Measured CO2e (t)", "Estimated CO2e (t)", "CO2e (t)"]
    assert (header[7], first[-1]) == ("Fluorinated CO2e (t)", "before abatement")
