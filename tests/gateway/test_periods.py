"""Closed periods: what was filed stays, and each answer says what has moved it since."""

import hashlib
import io
import shlex
import zipfile

import pytest
from openpyxl import load_workbook
from pytest import approx
from sqlalchemy import text

import fabtir
from fabtir.messages.events import AuditEntry, Calibration, Validity, ValidityPeriod
from fabtir_cli.operations import backups
from fabtir_gateway.periods import statement
from fabtir_gateway.storage import ingest, rollups
from fabtir_gateway.storage.rows import to_row
from tests.docs.pages import examples
from tests.gateway.support import KG_PER_PPM_S, SITE, at, result
from tests.reports.support import Page, command
from tests.support import eventually

HOUR = 3600
DAY = 24 * HOUR
CO2E_PER_PPM_H = KG_PER_PPM_S * HOUR * 6630


def hour(number, ppm=100, point="roof", day=0, **fields):
    return result(day * DAY + number * HOUR, HOUR, {"CF4": ppm}, point, **fields)


def invalid(revision, *hours):
    periods = [
        ValidityPeriod(
            start=at(start * HOUR), end=at(end * HOUR), state="invalid", reason="ann: a leak"
        )
        for start, end in hours
    ]
    return Validity(instrument="ftir", revision=revision, periods=periods)


async def close(api, period="2025-03", status=201, **body):
    response = await api.http.post("/api/v1/periods", json={"period": period, **body})
    assert response.status_code == status, response.text
    return response.json()


async def standing(api, period="2025-03"):
    async def settled():
        record = await api.get(f"periods/{period}")
        return record["state"] != "recomputing" and record

    return await eventually(settled)


async def causes(api, period="2025-03"):
    return [(cause["kind"], cause["text"]) for cause in (await standing(api, period))["causes"]]


async def sql(api, statement):
    async with api.gateway.engine.begin() as connection:
        rows = await connection.execute(text(statement))
        return rows.all() if rows.returns_rows else None


async def test_every_answer_shows_the_filed_figure_the_present_one_and_the_cause(api, capsys):
    await api.store(hour(0), hour(2), hour(0, 1000, "etch-out"))
    assert await command(api, "period", "close", "2025q1") == 0
    assert "2025-Q1 is closed, and matches" in capsys.readouterr().out
    assert "and matches" in (await api.emissions())["notes"][-1]
    assert (await api.get("emissions", period="2025-04"))["closed_periods"] == []

    await api.store(hour(1, 400), hour(1, 400), hour(0))  # two of them are repeats
    cause = "1 late reading at roof, from 2025-03-01 01:00 to 2025-03-01 02:00."
    figures = [f"{ppm_h * CO2E_PER_PPM_H / 1000:.4g} t" for ppm_h in (300, 600)]

    def says_all(answer):
        return all(words in answer for words in (*figures, cause))

    for asked in (
        {"period": "2025-Q1"},
        {"period": "2025-02-11"},
        {"period": "2025", "gwp_set": "AR6", "group_by": "month"},
        {"period": "2025", "point": "etch-out", "gas": "NF3"},
        {"period": "2025", "group_by": "run"},
    ):
        answer = await api.get("emissions", **asked)
        (closed,) = answer["closed_periods"]
        assert closed["filed_fluorinated_co2e_kg"] == approx(300 * CO2E_PER_PPM_H)
        assert closed["present_fluorinated_co2e_kg"] == approx(600 * CO2E_PER_PPM_H)
        assert says_all(" ".join(answer["notes"]))
    moved = {(each["by"], each["name"]) for each in closed["moved"]}
    assert moved >= {("gas", "CF4"), ("month", "2025-03"), ("stack", "roof"), ("point", "roof")}
    assert ("tool_before_abatement", "etch") not in moved

    for route in (
        "abatement?",
        "runs/factors?",
        "emissions?format=csv&",
        "emissions?format=csv&gas=NF3&",
        "report?format=csv&table=gases&",
    ):
        assert says_all((await api.http.get(f"/api/v1/{route}period=2025")).text), route
    assert says_all(Page((await api.http.get("/api/v1/report?period=2025")).text).text)
    report = await api.http.get("/api/v1/report?period=2025&format=xlsx")
    book = load_workbook(io.BytesIO(report.content))
    assert {sheet["A2"].value for sheet in book} == {"NO LONGER AS FILED"}
    assert book["filing-causes"]["B5"].value == cause
    for words in (["emissions", "--period", "2025"], ["period", "show", "2025-Q1"]):
        assert await command(api, *words) == 0
        assert says_all(capsys.readouterr().out)
    assert await command(api, "period", "list") == 0
    assert cause in capsys.readouterr().out
    in_view = "SELECT state, present_co2e_kg / filed_co2e_kg, causes FROM views.closed_periods"
    assert await sql(api, in_view) == [("changed", approx(2), cause)]

    await sql(api, "UPDATE gateway.readings SET method_version = NULL")  # no calibrator has it
    day = {"start": at(0).isoformat(), "end": at(DAY).isoformat()}
    bundle = await api.http.get("/api/v1/bundle", params=day)
    assert says_all(zipfile.ZipFile(io.BytesIO(bundle.content)).read("manifest.json").decode())


async def test_closing_is_refused_logged_and_amended(api, monkeypatch):
    await api.store(hour(0), hour(2))
    for period, status, cause in (
        ("2990", 422, "is not over"),
        ("last year", 422, "is not a period"),
        ("2024", 422, "nothing to file"),
    ):
        assert cause in (await close(api, period, status))["detail"]
    reader = {"Authorization": f"Bearer {(await api.new_key('read'))['key']}"}
    refused = await api.http.post("/api/v1/periods", json={"period": "2025"}, headers=reader)
    assert refused.status_code == 403
    assert (await api.http.get("/api/v1/periods/2024")).status_code == 404

    async def pending(*_):
        return False

    with monkeypatch.context() as patch:  # the change is stored, and waits to be applied
        patch.setattr(rollups, "rebuild_stale_hour", pending)
        await api.publish(invalid(1, (2, 3)))
        assert "being recomputed" in (await close(api, status=409))["detail"]
    await api.publish(invalid(2))
    await api.emissions()

    (first,) = (await close(api, gwp_set="AR4"))["filings"]
    assert (first["filed_by"], first["emissions"]["rows"][0]["gwp"]) == ("admin", 7390)
    await api.store(hour(1, 400))
    assert "give a reason" in (await close(api, status=409))["detail"]
    amended = await close(api, "2025-3", reason="a file was found")
    assert (amended["state"], amended["filing"], amended["filings"][0]) == ("matches", 2, first)
    assert amended["filed_co2e_kg"] == approx(600 * CO2E_PER_PPM_H)

    async def logged():
        if await sql(api, "SELECT id FROM gateway.audit_outbox"):
            return None
        message = await api.gateway.bus.jetstream.get_last_msg("EVENTS", "fabtir.event.audit.>")
        return AuditEntry.decode(message.data)

    entry = await eventually(logged)
    ((stored,),) = await sql(api, "SELECT filing FROM gateway.filings WHERE number = 2")
    assert (entry.actor, entry.action, entry.target) == ("admin", "period.amend", "2025-03")
    for part in ("a file was found", "gwp_set AR5", hashlib.sha256(stored.encode()).hexdigest()):
        assert part in entry.detail

    await api.store(hour(3))  # the reading that the amendment includes is no longer late
    assert [words[:14] for _, words in await causes(api)] == ["1 late reading"]

    async with api.gateway.engine.connect() as connection:
        saved = await backups.write(connection, io.BytesIO(), {})
    rows = {table.name: table.rows for table in saved.tables}
    assert (rows["filings"], rows["late_readings"]) == (2, 1)


async def test_the_causes_are_what_moved_the_figures_and_nothing_else(api, monkeypatch):
    await api.store(*map(hour, range(4)), hour(0, 50, "lab-out"), hour(0, day=40))
    await close(api)

    # Neither of these moves anything: a later month, and a doubt.
    await api.store(hour(1, day=40))
    doubt = ValidityPeriod(start=at(0), end=at(HOUR), state="suspect", reason="odd")
    await api.publish(Validity(instrument="ftir", revision=1, periods=[doubt]))
    assert (await standing(api))["state"] == "matches"

    # The second invalid time had no readings, and the calibration is of another gas.
    span = {"instrument": "ftir", "revision": 1, "start": at(0), "start_scale": 2, "end_scale": 2}
    await api.publish(invalid(2, (1, 2), (50, 60)), Calibration(id="a", gas="NF3", **span))
    during = "from 2025-03-01 01:00 to 2025-03-01 02:00"
    assert await causes(api) == [("validity", f"ftir was made invalid {during} (ann: a leak).")]
    await api.publish(invalid(3))
    assert (await standing(api))["state"] == "matches"

    await api.publish(Calibration(id="b", gas="CF4", **span))
    ((kind, words),) = await causes(api)
    assert (kind, words.endswith("is × 2; it was × 1.")) == ("calibration", True)
    await close(api, reason="the span")

    await sql(
        api,
        """INSERT INTO gateway.reprocessings
            (state, created_at, actor, reason, method, version, start_at, end_at)
        VALUES ('done', now(), 'bo', 'new lines', 'pfc', 'v2', '2025-03-01Z', '2025-03-02Z')""",
    )
    again = [hour(number, 120, method_version="v2") for number in (0, 1)]
    rows = [to_row(each, api.gateway.site.accounting, at(99 * DAY)) for each in again]
    async with api.gateway.engine.begin() as connection:
        await ingest.revise(connection, api.gateway.calendar, rows, "reprocessing 1: new lines")
    await api.store(hour(0, 60, "lab-out", scan_id="x", replaces=hour(0, 50, "lab-out").scan_id))
    found = dict(await causes(api))
    assert found.keys() == {"reprocessing", "rewritten_readings"}
    assert found["reprocessing"].startswith("2 readings at roof")
    assert found["reprocessing"].endswith("by bo in reprocessing 1: new lines.")
    await close(api, reason="the revisions")

    # The lab's point had fallen silent. Now the rest of that day is a gap, and is estimated.
    await close(api, "2025-03-01")
    await api.store(hour(0, point="lab-out", day=3))
    ((kind, words),) = await causes(api, "2025-03-01")
    assert (kind, "after the period, at lab-out" in words) == ("estimate", True)
    await close(api, reason="the lab")

    async def double():  # as if a new release counted otherwise
        for table in ("minutes", "hours", "days", "months"):
            await sql(api, f"UPDATE gateway.{table} SET detected_mol = 2 * detected_mol")

    await double()
    assert await causes(api) == [("unknown", "No record explains the change at lab-out, roof.")]
    monkeypatch.setattr(fabtir, "__version__", "99.0")
    await double()
    assert [kind for kind, _ in await causes(api)] == ["upgrade"]


async def test_live_readings_cost_no_new_comparison(api, monkeypatch):
    now = api.gateway.clock.now().replace(second=0, microsecond=0)
    await api.store(hour(0), result(now, 1))
    await close(api)
    monkeypatch.setattr(statement, "draw_up", lambda *_: pytest.fail("it was worked out again"))

    await api.store(result(now.replace(second=1), 1))

    assert (await api.emissions())["closed_periods"][0]["state"] == "matches"


async def test_a_site_edit_is_a_cause_only_if_it_is_dated_back_and_bears_on_the_figures(api):
    async def edit(site, start=None):
        dated = {"start": at(start).isoformat(), "reason": "the permit"} if start else {}
        response = await api.http.post("/api/v1/site/versions", json={"toml": site, **dated})
        assert response.is_success, response.text

    await api.store(hour(0), hour(1), hour(0, 10, "scrubber-out"), hour(1, 10, "scrubber-out"))
    for line in "".join(examples("totals.md", "sh")).splitlines():
        if line.startswith("fabtir period"):
            assert await command(api, *shlex.split(line, comments=True)[1:]) == 0

    site = f'timezone = "Asia/Taipei"\n{SITE}[accounting]\ngwp = {{ CF4 = 1 }}\n'
    await edit(site)
    assert (await standing(api))["state"] == "matches"

    await edit(f"{site}silent_after_s = 800\n", start=HOUR)
    reducted = site.replace('id = "scrubber"\nstack = "roof"', 'id = "scrubber"')
    await edit(f"{reducted}silent_after_s = 800\n", start=HOUR)
    record = await standing(api)
    (cause,) = record["causes"]
    assert cause["text"].startswith("Site version 4, by admin")
    assert "(the permit), acts from 2025-03-01 01:00: abatement scrubber: stack" in cause["text"]
    assert record["filed_co2e_kg"] == approx(200 * CO2E_PER_PPM_H)
    assert record["present_co2e_kg"] == approx(210 * CO2E_PER_PPM_H)


async def test_a_correction_is_named_while_it_moves_the_figures(api):
    async def post(path="", **body):
        response = await api.http.post(f"/api/v1/corrections{path}", json={"reason": "why"} | body)
        assert response.is_success, response.text

    async def correct(kind, start_h, end_h, **fields):
        times = {"start": at(start_h * HOUR).isoformat(), "end": at(end_h * HOUR).isoformat()}
        await post(kind=kind, point="roof", **times, **fields)

    async def named(period="2025-03"):
        record = await standing(api, period)
        ppm_h = record["present_co2e_kg"] / CO2E_PER_PPM_H
        return round(ppm_h, 6), [cause["text"].split(",")[0] for cause in record["causes"]]

    await api.store(hour(0), hour(1), hour(3), hour(0, day=100))
    await correct("scale", 0, 1, factor=1.5)
    await post("/1/undo")
    await close(api)
    await correct("scale", 2400, 2401, factor=3)  # in June
    assert await named() == (400, [])

    await correct("idle", 2, 3)
    assert await named() == (300, ["Correction 4"])
    await correct("flow", 0, 1, flow={"slm": 2000})
    await post("/4/undo")
    assert (await named())[1] == ["Correction 5"]
    assert "by admin" in (await causes(api))[0][1]
    await close(api, reason="the flow")
    await post("/5/undo")
    assert await named() == (400, ["Correction 7"])
    await close(api, reason="the flow was right")

    # The day's last gap was estimated only because of a stray reading after it.
    await api.store(hour(0, day=2))
    await close(api, "2025-03-01")
    await correct("withdraw", 48, 49)
    assert await named("2025-03-01") == (400, ["Correction 8"])
