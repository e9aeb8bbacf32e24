"""Every sample is kept in compact form: what that lets a job mend, and how long they stay."""

import contextlib
import json
from dataclasses import replace

import numpy as np
import pytest
from nats.js.errors import NotFoundError
from sqlalchemy import text

from fabtir.api import ArchiveUse
from fabtir.bundle.format import open_bundle
from fabtir.bundle.verify import verify
from fabtir.bus import ask
from fabtir.compact import compacted
from fabtir.messages.events import AuditEntry
from fabtir.messages.scans import PickArchivedSamples
from fabtir.runtime.clock import VirtualClock
from fabtir.site.archive import Archive
from fabtir_cli.doctor import archive as doctor
from fabtir_gateway.storage.retention import drop_readings
from fabtir_gateway.trace import archive, compact, export, reach
from tests.gateway.support import SITE, T0, at, result, start_gateway
from tests.gateway.test_archive import DAY_S, kept, scan
from tests.gateway.traces import GASES, ONE_TOOL, fabtir, measure, method, services
from tests.support import eventually

PERIOD = {"start": T0.isoformat(), "end": at(3600).isoformat()}
CELL = "cell = {{ path_m = {} }}\n"


def without_path(scan):
    """As a vendor's file that leaves the path to the method."""
    return scan.model_copy(update={"cell": replace(scan.cell, path_m=None)})


async def reprocess(api, capsys, toml, *options):
    draft = (await api.http.post("/api/v1/methods/m/versions", json={"toml": toml})).json()
    order = ("m", "--version", draft["version"], "--force", "--reason", "mended", *options)
    period = ("--start", PERIOD["start"], "--end", PERIOD["end"])
    status, printed = await fabtir(capsys, "reprocess", "start", *order, *period, api=api)
    assert status == 0, printed
    return " ".join(printed.split())


async def totals(api):
    return {row["gas"]: row for row in (await api.emissions(0, 3600))["rows"]}


async def verified(api, path):
    path.write_bytes((await api.http.get("/api/v1/bundle", params=PERIOD)).content)
    with open_bundle(path) as bundle:
        return verify(bundle)


async def test_a_wrong_path_and_a_missing_gas_are_mended_over_the_whole_past(
    settings, capsys, tmp_path, monkeypatch
):
    site = ONE_TOOL.replace("share = 0.5", "share = 0").replace("0.01,", "0.02,")
    wrong = CELL.format(0.01) + method()
    async with services(settings, site, wrong), start_gateway(settings, None) as api:
        readings, _ = await measure(api, T0, 120, edit=without_path)
        count = len(readings)
        assert not any(reading["archived"] for reading in readings)
        before = await totals(api)
        await check_a_fit_comes_from_the_compact_form(api, readings[-1])

        mended = CELL.format(0.02) + method([*GASES, "SF6"])
        whole = (
            f"{count} of {count} samples, 100.0 % of the sampled time and 100.0 % of the measured"
        )
        assert whole in await reprocess(api, capsys, mended, "--dry-run")
        assert not (await api.get("reprocessings"))["items"]
        printed = await reprocess(api, capsys, mended)
        assert whole in printed
        assert f"{count} revised ({count} from compact scans)" in printed

        after = await totals(api)
        assert before["CF4"]["measured_kg"] > 1e-5
        assert after["CF4"]["measured_kg"] == pytest.approx(before["CF4"]["measured_kg"] / 2, 1e-3)
        assert after["SF6"]["coverage"] == pytest.approx(before["CF4"]["coverage"])

        again = await reprocess(api, capsys, mended, "--dry-run", "--format", "json")
        assert (json.loads(again)["time_share"], json.loads(again)["current"]) == (0, count)

        report = await verified(api, tmp_path / "bundle.zip")
        assert (report.problems, report.recomputed_compact) == ([], 2 * count)
        monkeypatch.setattr(export, "MAX_SCANS", count - 1)
        report = await verified(api, tmp_path / "long.zip")
        assert (report.problems, report.recomputed) == ([], 0)
        assert "too long to hold compact scans" in report.notes[0]


async def check_a_fit_comes_from_the_compact_form(api, reading):
    route = f"scans/ftir/{reading['scan_id']}"
    trace = await api.get(route)
    assert (trace["archived"], trace["compact"], trace["background_archived"]) == (
        False,
        True,
        True,
    )
    fit = await api.get(f"{route}/fit", signal_points=10)
    assert fit["compact"] is fit["signal"]["compact"] is True
    for gas, value in reading["gases"].items():
        assert abs(fit["result"]["gases"][gas]["ppm"] - value["raw_ppm"]) < 1.2 * value["sigma_ppm"]
    assert b"from the compact form" in (await api.http.get(f"/api/v1/{route}/file")).content

    choice = PickArchivedSamples(of_instrument="ftir", start=T0, end=at(3600), count=6)
    picked = await ask(api.gateway.bus, choice)
    assert len(picked.compact_ids) == 6
    async with api.gateway.engine.connect() as connection:
        newest = await archive.newest_sample(connection, "etch", None)
    assert (newest.scan.scan_id, newest.is_compact) == (reading["scan_id"], True)


def small(scan_id, second, **fields):
    """A compact scan of about 10 kB."""
    form = compacted(scan(scan_id, second, **fields))
    return form.model_copy(update={"payload": np.random.default_rng(0).bytes(9500)})


async def compact_ids(gateway):
    async with gateway.engine.connect() as connection:
        return set(await connection.scalars(text("SELECT scan_id FROM gateway.compact_scans")))


async def test_compact_scans_go_by_age_and_size_and_hold_their_backgrounds(settings):
    clock = VirtualClock(at(1000))
    site = SITE + "[archive]\nkeep_days = 1\nkeep_compact_days = 10\ncompact_max_gb = 45e-6"
    async with start_gateway(settings, site, clock) as api:
        gateway = api.gateway
        await archive.store(gateway, [scan(f"b{i}", i, "background") for i in range(3)])
        await compact.store(gateway, [small("old", 10, background="b0")] * 2)
        await clock.sleep(9 * DAY_S)
        await compact.store(gateway, [small("quiet", 20, background="b2")])
        assert await kept(gateway) == {"b0", "b2"}
        use = await api.get("archive")
        assert use["compact_gb"] == pytest.approx(2e-5, rel=0.02)

        await clock.sleep(3 * DAY_S)
        for day in range(4):
            await compact.store(gateway, [small(f"busy{day}", day, instrument="busy")])
            await clock.sleep(DAY_S)
        assert await kept(gateway) == {"b2"}
        assert await compact_ids(gateway) == {"quiet", "busy1", "busy2", "busy3"}

        async def announced():
            with contextlib.suppress(NotFoundError):
                return await gateway.bus.jetstream.get_last_msg("EVENTS", "fabtir.event.audit.*")

        entry = AuditEntry.decode((await eventually(announced)).data)
        assert (entry.action, entry.target) == ("archive.drop", "busy")
        assert "compact_max_gb" in entry.detail


async def test_a_job_says_why_it_cannot_change_each_part_of_its_period(settings):
    clock = VirtualClock(at(10_000))
    async with start_gateway(settings, SITE + "[archive]\nkeep_compact_days = 1", clock) as api:
        gateway = api.gateway

        async def sample(name, second, ppm=1, **fields):
            fields = {"method_version": "old"} | fields
            await api.store(result(second, 10, {"CF4": ppm}, scan_id=name, point="roof", **fields))

        await sample("condensed", 0)
        await sample("earlier", 3600)
        await clock.sleep(DAY_S)
        await compact.store(gateway, [small("expired", 3610)])
        await sample("expired", 3610)
        await clock.sleep(3 * DAY_S)
        await compact.store(gateway, [small("compact", 3620), small("current", 3630)])
        await sample("compact", 3620, ppm=12)
        await sample("current", 3630, method_version="new")
        await sample("full", 3640, ppm=2, archived=True)
        await sample("vendor", 3650, engine="vendor", method_version=None)
        await sample("missing", 3660)
        await archive.drop_old(gateway, clock.now())
        await drop_readings(gateway.engine, gateway.calendar, at(3600))

        job = {"method": "pfc", "version": "new", "point": "roof", "instrument": None}
        async with gateway.engine.connect() as connection:
            period = {"start_at": T0, "end_at": at(7200)}
            survey = await reach.survey(connection, gateway.site, job | period)

    found = survey.reach
    for kind in ("full", "compact", "current", "vendor", "earlier", "expired", "missing"):
        assert getattr(found, kind) == 1, kind
    assert (survey.readings, survey.readings_s, survey.scans) == (7, 80, 3)
    assert (found.time_share, found.condensed_share) == (2 / 8, 1 / 8)
    assert found.mass_shares == {"CF4": pytest.approx(14 / 20)}
    assert found.notes[0] == (
        "Within reach: 2 of 7 samples, 25.0 % of the sampled time and 70.0 % of the measured mass."
    )
    assert sum(note.startswith("Out of reach") for note in found.notes) == 6


def test_a_site_that_has_sized_its_archive_gets_no_larger_limit_unasked():
    assert Archive().compact_max_gb == 200
    assert Archive(max_gb=10).compact_max_gb == 10
    assert Archive(max_gb=10, compact_max_gb=500).compact_max_gb == 500


def test_the_doctor_warns_before_the_limit_or_the_disk_is_reached():
    def warnings(gb_per_day, free_gb):
        use = ArchiveUse(
            full_gb=1,
            max_gb=50,
            compact_gb=20,
            compact_max_gb=200,
            compact_since=T0,
            compact_gb_per_day=gb_per_day,
            keep_compact_days=800,
        )
        return [found.text for found in doctor.examine(use, free_gb) if found.level == "warning"]

    assert warnings(0.1, 100) == warnings(None, 1) == []
    assert "holds 100 days, not 800" in warnings(2, None)[0]
    assert "60 GB more, and alone fill the 50 GB that are free in 500 days" in warnings(0.1, 50)[0]
