"""The worksheet against a separate calculation, though from the same recalled algebra."""

import tomllib
from datetime import UTC, datetime, timedelta

import openpyxl
from pytest import approx

from fabtir.api.reports import StackTest
from fabtir.flow import Flow
from fabtir_gateway.reports import subpart_i
from tests.docs.pages import examples
from tests.gateway.support import SITE, result, start_gateway
from tests.reports.support import Page, command

START = datetime(2025, 3, 1, 7, tzinfo=UTC)
TEST = tomllib.loads(examples("reports.md", "toml")[0]) | {
    "start": START.isoformat(),
    "end": (START + timedelta(hours=8)).isoformat(),
}
# 1000 m³/min at 68 °F, as a meter that refers to 0 °C shows it.
FLOW = Flow(slm=1e6 * 273.15 / 293.15)


async def store_hours(api, point="roof", start=START, **ppbv):
    """Store a reading for each hour, given each gas's ppbv hour by hour."""
    results = []
    for hour, values in enumerate(zip(*ppbv.values(), strict=True)):
        gases = {gas: value / 1000 for gas, value in zip(ppbv, values, strict=True)}
        results.append(result(start + timedelta(hours=hour), 3600, gases, point, flow=FLOW))
    await api.store(*results)


async def work_out(api, **changes):
    return await api.http.post("/api/v1/stack-test", json=TEST | changes)


async def test_eight_hours_of_cf4_at_500_ppbv(api, tmp_path):
    await store_hours(api, CF4=[500] * 8, C2F6=[1] * 8, C3F8=[1] * 8, HF=[900] * 8, N2O=[300] * 8)

    sheet = (await work_out(api)).json()

    found = {factor["gas"]: factor for factor in sheet["factors"]}
    assert "periods" not in sheet["test"]  # a key that the first release's client would refuse
    assert found.keys() == {"CF4", "C2F6", "C3F8"}
    figures = [found["CF4"][key] for key in ("test_emission_kg", "maximum_kg", "factor", "year_kg")]
    # These took 88.004 g/mol.
    assert figures == approx([0.88004, 1.264, 0.155956, 819.885], rel=2e-5)
    assert found["C3F8"]["year_kg"] == 0
    c2f6_kg = 0.88004 * 10 / 500 * 138.012 / 88.004  # never detected, but expected
    assert found["C2F6"]["year_kg"] == approx(
        c2f6_kg * 1000 * (0.98 + 0.02 / 0.216) / (0.95 + 0.05 / 0.216)
    )
    assert sheet["findings"] == [
        "Not measured at roof, and so left out, though Table I-17 lists them: "
        "CHF3, CH2F2, CH3F, C4F6, c-C4F8, c-C5F8.",
        "Measured at roof, but left out as not known to be fluorinated greenhouse gases: HF, N2O.",
    ]

    test_file = tmp_path / "test.toml"
    test_file.write_text(examples("reports.md", "toml")[0])
    assert await command(api, "report", "--stack-test", test_file, "-o", tmp_path) == 0
    text = Page((tmp_path / "fabtir-stack-test-2025-03-01.html").read_text(encoding="utf-8")).text
    for words in (
        "819.89",
        "certifies nothing",
        "is recalled",
        "continuous readings is not that rule's figure",
    ):
        assert words in text
    book = tmp_path / "test.xlsx"
    assert await command(api, "report", "--stack-test", test_file, "-o", book) == 0
    year_kg = openpyxl.load_workbook(book)["factors"]["G5"].value
    assert year_kg == approx(found["CF4"]["year_kg"])


async def test_non_detects_and_refusals(api):
    await store_hours(api, CF4=[500] * 6 + [19, -3], C3F8=[1] * 7 + [30])

    stacks = (await work_out(api)).json()["stacks"]
    c3f8, cf4 = sorted(stacks, key=lambda row: row["gas"])
    assert (cf4["mass_kg"], cf4["non_detects"]) == (approx(0.66443, rel=2e-5), 2)
    assert c3f8["counted_ppbv"] == approx([10] * 7 + [30])  # one detection switches the whole test

    end = (START + timedelta(minutes=90)).isoformat()
    short = (await work_out(api, end=end, test_uptime=0.5)).json()
    assert short["factors"][0]["test_emission_kg"] == approx(0.88004 * 1.5 / 8, rel=2e-5)
    assert "lasted 1.5 h" in short["findings"][0]
    assert "below 90 %" in short["findings"][1]

    fed = {"test_kg": 1, "year_kg": 1}
    for changes, words in (
        (
            {"end": (START + timedelta(hours=9)).isoformat()},
            "in the interval from 2025-03-01T15:00",
        ),
        ({"end": START.isoformat()}, "must end after it starts"),
        ({"interval_min": 61}, "less than or equal to 60"),
        ({"points": ["etch-out"]}, "not at a stack"),
        ({"field_detection_limit_ppbv": {"CF4": 20}}, "lacks gases that were measured: C3F8"),
        ({"inputs": {"NF3": fed}}, "no valid reading of NF3"),
        ({"inputs": {"N2O": fed}}, "outside the stack method"),
        ({"inputs": {"CF4": fed | {"dre": 1}}}, "dre = 1"),
    ):
        refusal = await work_out(api, **changes)
        assert refusal.status_code == 422, refusal.text
        assert words in refusal.json()["detail"]


async def test_every_measured_gas_is_counted_or_named(api):
    others = {"c-C4F8O": [100] * 8, "PFIB": [50] * 8, "Novec 4710": [5] * 8, "SiF4": [5] * 8}
    await store_hours(api, CF4=[500] * 8, **others)
    await api.store(result(START + timedelta(hours=8), 3600, {"CF4": 0.5, "SF6": 1}, flow=FLOW))

    sheet = (await work_out(api)).json()

    found = {factor["gas"]: factor for factor in sheet["factors"]}
    assert found.keys() == {"CF4", "c-C4F8O", "i-C4F8"}
    year_kg = 0.88004 * 100 / 500 * 216.03 / 88.004 * 1000
    assert found["c-C4F8O"]["year_co2e_kg"] == approx(13_900 * year_kg, rel=1e-4)
    assert found["c-C4F8O"]["gwp_source"] == "40 CFR 98 Table A-1 from 2025"
    findings = " ".join(sheet["findings"])
    for words in (
        "every mean above zero counts: c-C4F8O, i-C4F8.",
        "molar_mass_g_per_mol): Novec 4710.",
        "greenhouse gases: SiF4.",
        "i-C4F8 has no GWP",
        "outside the AR5 set: c-C4F8O 13,900",
    ):
        assert words in findings
    assert "SF6" not in findings

    longer = (await work_out(api, end=(START + timedelta(hours=9)).isoformat())).json()
    assert "no valid reading with a flow: SF6, c-C4F8O, i-C4F8." in " ".join(longer["findings"])


async def test_stacks_that_were_tested_in_turn(settings, tmp_path):
    site = 'timezone = "Europe/Berlin"\n' + SITE.replace('"roof"]', '"roof", "yard"]')
    site += '[[stack]]\nid = "yard"\n[[point]]\nid = "yard"\nstack = "yard"\n'
    next_day = START + timedelta(days=1)
    period = {"start": next_day.isoformat(), "end": (next_day + timedelta(hours=8)).isoformat()}
    test_file = tmp_path / "test.toml"
    test_file.write_text(examples("reports.md", "toml")[0].replace("# periods", "periods"))
    async with start_gateway(settings, site) as api:
        await store_hours(api, "roof", CF4=[500] * 8)
        await store_hours(api, "yard", next_day, CF4=[100] * 8)

        at_once = await work_out(api)
        misspelt = await work_out(api, periods={"yrad": period})
        sheet = (await work_out(api, periods={"yard": period})).json()
        shorter = period | {"end": (next_day + timedelta(hours=4)).isoformat()}
        uneven = (await work_out(api, periods={"yard": shorter})).json()
        assert await command(api, "report", "--stack-test", test_file, "-o", tmp_path) == 0

    assert "yard has no valid reading" in at_once.json()["detail"]
    assert "not a point of the test" in misspelt.json()["detail"]
    assert sheet["factors"][0]["year_kg"] == approx(819.885 * 600 / 500, rel=2e-5)
    starts = [datetime.fromisoformat(row["intervals"][0][0]) for row in sheet["stacks"]]
    assert starts == [START, next_day]
    assert "98.94(j)(1)(iv)" in sheet["findings"][0]
    assert "at yard lasted 4 h" in uneven["findings"][0]
    assert "differ in length" in uneven["findings"][2]
    text = Page((tmp_path / "fabtir-stack-test-2025-03-01.html").read_text(encoding="utf-8")).text
    assert "983.8" in text


async def test_the_reading_of_i_22_is_labelled_as_a_choice(api):
    await store_hours(api, CF4=[500] * 8, NF3=[100] * 8)
    # Of 0.88 kg of CF4, 0.8 kg is unreacted. The rest is a tenth of the NF3 that was fed.
    inputs = {"CF4": {"test_kg": 1, "year_kg": 2000}, "NF3": {"test_kg": 0.8005, "year_kg": 10_000}}
    limits = {"CF4": 20, "NF3": 20}

    sheet = (await work_out(api, inputs=inputs, field_detection_limit_ppbv=limits)).json()

    assert sheet["factors"][-1]["year_kg"] == approx(1000, rel=1e-4)
    assert "fabtir's choice" in sheet["findings"][-1]
    assert "it gives 1,200 kg" in sheet["findings"][-1]


def test_an_excess_becomes_a_by_product_of_the_other_gases():
    inputs = {"CF4": {"test_kg": 1, "year_kg": 100}, "NF3": {"test_kg": 4, "year_kg": 800}}
    test = StackTest(**TEST | {"inputs": inputs, "test_uptime": 0, "year_uptime": 0})

    cf4, nf3, excess = subpart_i.factors({"CF4": 1.0, "NF3": 3.6}, test)

    assert (cf4.equations, cf4.factor, cf4.year_kg) == ("I-19C, I-21", approx(0.8), approx(80))
    assert (nf3.equations, nf3.factor) == ("I-19B, I-21", approx(0.9))  # no carbon, so no cap
    assert (excess.gas, excess.factor, excess.year_kg) == ("CF4", approx(0.2 / 4), approx(40))
    alone = test.model_copy(update={"inputs": {"CF4": test.inputs["CF4"]}})
    _, unexplained = subpart_i.factors({"CF4": 1.0}, alone)
    assert unexplained.factor is None
