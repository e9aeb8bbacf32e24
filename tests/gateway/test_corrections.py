"""Corrections, over REST and by the command, against closed forms and an exact sum."""

import functools
import json
import random
from itertools import pairwise

import pytest
from sqlalchemy import text

from fabtir.api import RulesQuery
from fabtir.bundle.format import CORRECTIONS, open_bundle
from fabtir.bundle.verify import verify
from fabtir.flow import Flow
from fabtir.messages.events import Calibration
from fabtir_gateway.reports.emissions import emissions_report
from fabtir_gateway.storage import ingest, retention
from fabtir_gateway.storage.rows import to_row
from tests.gateway import support
from tests.gateway.exact_corrections import ExactPoint, Order, Sample, random_order, total
from tests.gateway.support import KG_PER_PPM_S, at, ppm_s
from tests.gateway.test_bundles import write_altered
from tests.gateway.traces import fabtir

HOUR = 3600
DAY = 24 * HOUR
CF4_GWP = 6630

# With no method version, a bundle needs no calibrator.
result = functools.partial(support.result, method_version=None)


async def post(api, path, status=200, **body):
    response = await api.http.post(f"/api/v1/corrections{path}", json={"reason": "a test"} | body)
    assert response.status_code == status, response.text
    return response.json()


async def correct(api, kind, start, end, point="roof", **fields):
    times = {"start": at(start).isoformat(), "end": at(end).isoformat()}
    return await post(api, "", kind=kind, point=point, **times, **fields)


async def undo(api, effect, **fields):
    return await post(api, f"/{effect['correction']['id']}/undo", **fields)


async def roof(api, start=-400 * DAY, end=400 * DAY, gas="CF4", point="roof", **params):
    """A point's total, asked for once, so that a rebuild which is still running would show."""
    answer = await api.get(
        "emissions", start=at(start), end=at(end), point=point, gas=gas, **params
    )
    assert not answer["recomputing"]
    return answer["total"] | {"notes": " ".join(answer["notes"])}


def steady(start, end, step=600, **fields):
    return [result(each, step, **fields) for each in range(start, end, step)]


async def condense(api, before):
    await retention.drop_readings(api.gateway.engine, api.gateway.calendar, at(before))


async def exported(api, path, start, end):
    times = {"start": at(start).isoformat(), "end": at(end).isoformat()}
    response = await api.http.get("/api/v1/bundle", params=times)
    assert response.status_code == 200, response.text
    path.write_bytes(response.content)
    return verified(path)


def verified(path):
    with open_bundle(path) as bundle:
        return verify(bundle)


async def test_a_flow_typed_ten_times_too_low_is_mended_by_the_command(api, capsys):
    await api.store(*steady(0, 2 * HOUR, gases={"CF4": 500}, flow=Flow(slm=100)))
    assert (await roof(api))["mass_kg"] == pytest.approx(0.02356, rel=1e-3)
    command = ("correct", "flow", "--point", "roof", "--slm", 1000, "--reason", "typed 100")
    command += ("--start", "2025-03-01", "--end", "2025-03-02")

    status, trial = await fabtir(capsys, *command, "--dry-run", api=api)
    assert status == 0
    assert "from 0.15619 t to 1.5619 t" in trial
    assert (await roof(api))["mass_kg"] == pytest.approx(0.02356, rel=1e-3)
    assert (await api.get("corrections"))["items"] == []

    _, printed = await fabtir(capsys, *command, api=api)
    assert printed.splitlines()[1:-1] == trial.splitlines()[1:-1]
    mended = await roof(api)
    assert mended["mass_kg"] == pytest.approx(0.2356, rel=1e-3)
    assert "corrected" in mended["marks"]
    assert "flow at roof" in mended["notes"]

    async with api.gateway.engine.connect() as connection:
        in_views_kg = await connection.scalar(text("SELECT sum(measured_kg) FROM views.hours"))
    assert in_views_kg == pytest.approx(mended["mass_kg"])
    report = await emissions_report(api.gateway, RulesQuery(start=at(0), end=at(DAY)))
    assurance = next(each for each in report.sections if each.title == "Quality assurance")
    (logged,) = next(each for each in assurance.parts if each.id == "correction-log").rows
    assert {"typed 100", "admin", "in force"} <= set(logged)

    await api.store(result(2 * HOUR, HOUR, {"CF4": 500}, flow=None))  # late, and with no flow
    assert (await roof(api))["mass_kg"] == pytest.approx(0.3534, rel=1e-3)

    await fabtir(capsys, "correct", "undo", 1, "--reason", "it was right", api=api)
    undone = await roof(api, 0, 2 * HOUR)
    assert undone["mass_kg"] == pytest.approx(0.02356, rel=1e-3)
    assert "corrected" not in undone["marks"]
    _, listed = await fabtir(capsys, "correct", "list", "--format", "json", api=api)
    records = [(each["id"], each["undoes"], each["undone_by"]) for each in json.loads(listed)]
    assert records == [(2, 1, None), (1, None, 2)]
    assert "undone already" in (await post(api, "/1/undo", status=409))["detail"]
    assert "make that one again" in (await post(api, "/2/undo", status=409))["detail"]


async def test_a_table_of_flows_holds_row_by_row_and_says_what_it_leaves(api, capsys, tmp_path):
    await api.store(*steady(0, 3 * HOUR))
    table = tmp_path / "flows.csv"
    table.write_text("time;m3/h;temp (°C)\n2025-03-01 01:00;120,0;0\n2025-03-01 02:05;60;273,15\n")
    command = ("correct", "flow", "--point", "roof", "--table", table, "--reason", "pitot")
    command += ("--start", "2025-03-01", "--end", "2025-03-01T03:00")
    status, refusal = await fabtir(capsys, *command, api=api)
    assert status != 0
    assert "line 2" in refusal
    _, printed = await fabtir(capsys, *command, "--duct-pressure-kpa", 101.325, api=api)
    assert "no flow for 60 min" in printed
    assert ppm_s(await roof(api)) == pytest.approx(100 * (HOUR + 2 * 3900 + 0.5 * 3300))


@pytest.mark.parametrize("condensed", [False, True])
async def test_a_corrected_flow_is_put_on_each_readings_basis(api, condensed, tmp_path):
    humid = {"CF4": 100, "H2O": 200_000}
    await api.store(
        result(0, 60, humid, basis="dry", flow=None),
        result(60, 60, humid),
        result(120, 60, basis="dry"),  # no water is known, so its wet flow leaves it suspect
    )
    water_kg = (await roof(api, 60, 120, gas="H2O"))["mass_kg"]
    assert (await roof(api, 120, 180))["suspect_s"] == 60
    if condensed:
        await condense(api, HOUR)

    await correct(api, "flow", 0, 180, flow={"slm": 1000})
    assert ppm_s(await roof(api, 0, 60)) == pytest.approx(6000 * 0.8)
    assert (await roof(api, 0, 60, gas="H2O"))["mass_kg"] == pytest.approx(water_kg)
    assert "basis_mismatch" in (await roof(api, 120, 180))["marks"]

    await correct(api, "flow", 0, 180, flow={"slm": 1000, "basis": "dry"})
    minutes = [await roof(api, start, start + 60) for start in (0, 60, 120)]
    assert [ppm_s(minute) for minute in minutes] == pytest.approx([6000, 7500, 6000])
    assert (await roof(api, 0, 60, gas="H2O"))["mass_kg"] == pytest.approx(water_kg / 0.8)
    assert "basis_mismatch" not in minutes[2]["marks"]
    if not condensed:
        assert minutes[2]["suspect_s"] == 0
        readings = (await api.get("readings"))["items"]
        rates = [each["gases"]["CF4"]["kg_per_h"] / KG_PER_PPM_S / HOUR for each in readings]
        assert rates == pytest.approx([100, 125, 100])
        assert (await exported(api, tmp_path / "bundle.zip", 0, 180)).problems == []


async def test_a_wrong_path_is_scaled_wherever_its_readings_show(api):
    value = {"ppm": 200, "sigma_ppm": 2, "detection_limit_ppm": 6}
    gases = {"CF4": value, "SF6": value}
    await api.store(*steady(0, HOUR, gases=gases, point="scrubber-in"))
    await api.store(*steady(0, HOUR, gases={"CF4": 20}, point="scrubber-out"))
    span = {"start_scale": 1.5, "end_scale": 1.5, "start_offset_ppm": 20, "end_offset_ppm": 20}
    await api.publish(
        Calibration(instrument="ftir", gas="SF6", id="span", revision=1, start=at(0), **span)
    )
    before = (await api.emissions(point="scrubber-in"))["rows"]

    half = {"point": "scrubber-in", "factor": 0.5}
    await correct(api, "scale", 0, HOUR, **half)
    assert "this very one" in (await correct(api, "scale", 0, HOUR, status=409, **half))["detail"]
    assert (
        "CF4, SF6" in (await correct(api, "scale", 0, 9, status=422, gas="NF3", **half))["detail"]
    )
    effect = await correct(api, "scale", 0, HOUR, gas="sf6", **half)
    assert "multiplies that of correction 1" in effect["notes"][0]

    after = (await api.emissions(point="scrubber-in"))["rows"]
    for name in ("mass_kg", "sigma_kg"):
        assert [new[name] / old[name] for old, new in zip(before, after, strict=True)] == (
            pytest.approx([0.5, 0.25])
        )
    reading = (await api.get("readings", point="scrubber-in"))["items"][0]
    shown = {name: reading["gases"]["CF4"][name] for name in (*value, "raw_ppm")}
    assert shown == {"ppm": 100, "sigma_ppm": 1, "detection_limit_ppm": 3, "raw_ppm": 200}
    assert (reading["gases"]["SF6"]["ppm"], reading["corrections"]) == (80, [1, 2])
    chart = await api.get("series", point="scrubber-in", start=at(0), end=at(HOUR), max_steps=1)
    assert chart["gases"]["SF6"]["mean_ppm"] == pytest.approx([80])
    (unit,) = (await api.get("abatement", start=at(0), end=at(HOUR)))["units"]
    assert unit["gases"][0]["dre"] == pytest.approx(0.8)
    async with api.gateway.engine.begin() as connection:
        view = "SELECT DISTINCT gas, ppm FROM views.readings WHERE point = 'scrubber-in' ORDER BY 1"
        assert (await connection.execute(text(view))).all() == [("CF4", 100), ("SF6", 80)]
        again = result(0, 600, {"CF4": 400}, "scrubber-in", method_version="v2")
        row = to_row(again, api.gateway.site.accounting, at(DAY))
        assert await ingest.revise(connection, api.gateway.calendar, [row], "a test") == [True]
    reprocessed = await roof(api, 0, 600, point="scrubber-in")
    assert ppm_s(reprocessed) == pytest.approx(200 * 600)
    assert "applies to reprocessed readings too" in reprocessed["notes"]


async def test_a_stray_reading_is_withdrawn_with_all_that_was_estimated_from_it(api):
    stray = result(-10 * DAY, 600, {"CF4": 5000})
    await api.store(stray, *steady(0, HOUR))
    swollen_kg = (await roof(api))["mass_kg"]
    assert ppm_s({"mass_kg": swollen_kg}) == pytest.approx(5000 * 10 * DAY + 100 * HOUR)

    missed = await correct(api, "withdraw", -10 * DAY + 600, -9 * DAY, status=404)
    assert "the nearest is from 2025-02-19T00:00:00" in missed["detail"]
    trial = await correct(api, "withdraw", -10 * DAY + 590, -9 * DAY, dry_run=True)
    effect = await correct(api, "withdraw", -10 * DAY + 590, -9 * DAY)
    for part in ("in_range", "outside_range", "fab"):
        assert trial[part] == effect[part]
    right_kg = 100 * HOUR * KG_PER_PPM_S
    assert effect["fab"]["fluorinated_co2e_before_kg"] == pytest.approx(swollen_kg * CF4_GWP)
    assert effect["fab"]["fluorinated_co2e_after_kg"] == pytest.approx(right_kg * CF4_GWP)
    assert effect["outside_range"]["gases"][0]["after"]["estimated_kg"] == 0

    await api.store(stray)  # delivered twice
    mended = await roof(api)
    assert (mended["mass_kg"], mended["gap_s"]) == (pytest.approx(right_kg), 0)
    assert "corrected" in mended["marks"]
    assert len((await api.get("readings"))["items"]) == 6
    assert (await api.get("readings", revisions="all"))["items"][0]["withdrawn_by"] == 1
    assert (await undo(api, effect, dry_run=True))["fab"] == (await undo(api, effect))["fab"]
    assert (await roof(api))["mass_kg"] == pytest.approx(swollen_kg)


async def test_input_that_is_taken_again_counts_once_even_if_the_withdrawal_is_undone(api):
    await api.store(*(result(600 * n, 600, scan_id=f"file-{n}") for n in range(3)))
    effect = await correct(api, "withdraw", 0, HOUR)
    same_time = result(0, 600, scan_id="again-0", retakes=["file-0"])
    mended_time = result(HOUR, 600, scan_id="again-1", retakes=["file-1"])
    await api.store(same_time, mended_time)
    await api.store(same_time, mended_time)
    assert (await roof(api))["measured_s"] == 1200
    await undo(api, effect)
    await api.store(result(2 * HOUR, 600, scan_id="again-2", retakes=["file-2"]))
    assert (await roof(api))["measured_s"] == 1800

    effect = await correct(api, "withdraw", 0, 600)
    await condense(api, 2 * HOUR)
    assert "retention has since dropped" in (await undo(api, effect, status=409))["detail"]


async def test_idle_time_is_zero_and_accounted_for_but_hides_no_reading(api):
    await api.store(*steady(0, HOUR), *steady(20 * DAY, 20 * DAY + HOUR))
    assert (await roof(api))["unaccounted_s"] == 20 * DAY - HOUR

    effect = await correct(api, "idle", 1800, 19 * DAY)
    assert "still count as measured" in effect["notes"][0]
    for rule in ("local_mean", "month_mean"):
        found = await roof(api, 0, 20 * DAY + HOUR, gaps=rule)
        assert ppm_s(found, "measured_kg") == pytest.approx(100 * 2 * HOUR)
        assert ppm_s(found, "estimated_kg") == pytest.approx(100 * DAY)
        seconds = [found[name] for name in ("idle_s", "gap_s", "unaccounted_s")]
        assert seconds == [19 * DAY - HOUR, DAY, 0]
    assert "marked as idle still count" in found["notes"]
    quiet = await roof(api, DAY, 2 * DAY)
    assert (quiet["mass_kg"], quiet["coverage"], quiet["marks"]) == (0, 1, ["corrected"])

    await correct(api, "idle", 20 * DAY + HOUR, 22 * DAY)
    assert (await roof(api, 20 * DAY, 23 * DAY))["silent_s"] == DAY


async def test_a_trial_shows_what_follows_downstream_and_idle_time_takes_no_fill(api):
    await api.store(*steady(0, 6 * HOUR, point="scrubber-out"))
    await api.store(*steady(0, 2 * HOUR + 600), *steady(5 * HOUR, 6 * HOUR))
    order = {"point": "scrubber-out", "factor": 3}
    trial = await correct(api, "scale", HOUR + 1800, 6 * HOUR, dry_run=True, **order)
    effect = await correct(api, "scale", HOUR + 1800, 6 * HOUR, **order)
    (change,) = effect["fab"]["gases"]
    assert change["after"]["estimated_kg"] > 1.2 * change["before"]["estimated_kg"]
    assert trial["fab"]["gases"][0]["after"] == pytest.approx(change["after"])

    await correct(api, "idle", 2 * HOUR, 5 * HOUR)
    assert (await api.emissions())["total"]["estimated_kg"] == 0


async def test_a_bundle_is_recomputed_with_its_corrections(api, tmp_path):
    await api.store(*steady(0, HOUR))
    await correct(api, "flow", 100, 2000, flow={"scfm": 100})
    await correct(api, "scale", 1500, 2500, factor=2, gas="CF4")
    await undo(api, await correct(api, "scale", 0, HOUR, factor=7))
    await correct(api, "withdraw", 3100, 3200)
    path = tmp_path / "bundle.zip"
    found = await exported(api, path, 0, HOUR)
    assert (found.problems, len(found.corrections)) == ([], 5)
    ratio = 2.8316846592 * 273.15 / 293.15
    seconds = 100 + 1400 * ratio + 500 * 2 * ratio + 500 * 2 + 500
    assert found.masses[0].recomputed_kg == pytest.approx(100 * seconds * KG_PER_PPM_S)

    write_altered(
        path, tmp_path / "bare.zip", lambda members: members.pop(CORRECTIONS), rehash=True
    )
    withdrawn, mass = verified(tmp_path / "bare.zip").problems
    assert "no withdrawal in force" in withdrawn
    assert "the readings give" in mass


async def test_random_corrections_and_undoings_equal_the_exact_sum(api):
    rng = random.Random(3)
    exact = ExactPoint()
    first, last = DAY - 2 * HOUR, DAY + HOUR
    for step in range(18):
        if step % 6 == 0:
            await _store_random(api, rng, exact, first, last)
        elif exact.in_force and rng.random() < 0.3:
            undone = rng.choice(list(exact.in_force))
            await _made(api, f"/{undone}/undo", with_trial=step % 2)
            exact.undo(undone)
        else:
            order = random_order(rng, first, last)
            taken = [s for s in exact.standing() if s.start < order.end and s.end > order.start]
            if taken or order.kind != "withdraw":
                exact.correct(
                    await _made(api, "", with_trial=step % 2, **order.body("roof")), order
                )
        if step % 3 == 2:
            await _compare(api, exact, sorted(rng.sample(range(first, last), 2)))

    # A condensed minute is spread evenly, so from here on every new edge is a whole minute's.
    await condense(api, 2 * DAY)
    for undone, order in list(exact.in_force.items())[::3]:
        if order.kind != "withdraw":
            await _made(api, f"/{undone}/undo")
            exact.undo(undone)
    for order in (Order("flow", DAY - HOUR, DAY + 600, 70), Order("idle", DAY - 1200, DAY + 1200)):
        exact.correct(await _made(api, "", **order.body("roof")), order)
    await _compare(api, exact, [DAY - 1800])


async def _store_random(api, rng, exact, first, last):
    for _ in range(5):
        start = rng.randrange(first, last - 700)
        slm = rng.choice([None, 500, 1000, 1000])
        sample = Sample(start, start + rng.randint(5, 700), {"CF4": rng.randint(1, 900)}, slm)
        exact.samples.append(sample)
        flow = None if slm is None else Flow(slm=slm)
        await api.store(result(start, sample.end - start, sample.ppm, flow=flow))


async def _made(api, path, with_trial=False, **body):
    """The new record's id. A dry run must foretell its effect."""
    trial = await post(api, path, dry_run=True, **body) if with_trial else None
    effect = await post(api, path, **body)
    for part in ("in_range", "outside_range", "fab") if trial else ():
        name = "fluorinated_co2e_after_kg"
        assert trial[part][name] == pytest.approx(effect[part][name], rel=1e-9)
    return effect["correction"]["id"]


async def _compare(api, exact, cuts):
    rates = exact.rates("CF4")
    estimates = exact.estimates("CF4")
    for start, end in [(0, 2 * DAY), *pairwise([0, *cuts, 2 * DAY])]:
        found = await roof(api, start, end)
        assert ppm_s(found, "measured_kg") == pytest.approx(total(rates, start, end), rel=1e-8)
        assert ppm_s(found, "estimated_kg") == pytest.approx(total(estimates, start, end), rel=1e-8)
