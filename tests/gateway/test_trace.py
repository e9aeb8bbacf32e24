"""From a total down to the interferogram, bundles, and reprocessing: with the real analyzer and calibrator."""

import asyncio
import contextlib
import hashlib
import json
import zipfile
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from sqlalchemy import text

from fabtir.bundle.format import open_bundle
from fabtir.bundle.verify import verify
from fabtir.bus import ask
from fabtir.errors import NotFoundError
from fabtir.formats import parse
from fabtir.messages.events import Calibration, Validity, ValidityPeriod
from fabtir.messages.instrument import SetFault
from fabtir.messages.scans import ArchivedScan, GetArchivedScan
from fabtir.runtime.clock import VirtualClock
from fabtir.site import load_site
from fabtir.site.faults import Fault
from fabtir.spectroscopy.data import Interferogram
from fabtir_acquirer.outbox import Direct
from fabtir_acquirer.station import Station
from fabtir_analyzer import service as analyzer
from fabtir_calibrator import service as calibrator
from fabtir_cli.main import main
from fabtir_gateway.trace import archive, reprocess
from tests.gateway.alarms import raised
from tests.gateway.support import ADMIN_KEY, SITE, T0, at, result, start_gateway
from tests.support import eventually, running

GASES = ("CF4", "CHF3", "C2F6", "SiF4", "COF2")
ONE_TOOL = """
method = [{ id = "m", file = "m.toml" }]
tool = [{ id = "etch" }]
point = [{ id = "etch", tool = "etch" }]
archive = { share = 0.5 }
alarms = { poor_fit = { delay_s = 3 } }

[[instrument]]
id = "ftir"
method = "m"
points = ["etch"]
cell = [{ path_m = 0.01, volume_l = 0.02 }]
driver = { kind = "simulator", sweep_s = 3, range_per_cm = [600, 1700] }
"""
PERIOD = ("--start", at(50).isoformat(), "--end", at(140).isoformat())


def method(gases=GASES):
    return 'name = "m"\nanalysis = { regions = [[880, 1320]] }\n' + "".join(
        f'[[gas]]\nname = "{g}"\n' for g in gases
    )


@contextlib.asynccontextmanager
async def services(settings):
    settings.site.write_text(ONE_TOOL)
    settings.site.with_name("m.toml").write_text(method())
    async with running(analyzer.run(settings), calibrator.run(settings)):
        yield


async def measure(api, start, seconds, fault=None):
    """Run the simulated instrument, and give its samples once they are stored and archived."""
    site, sent = load_site(api.gateway.settings.site), []

    async def send(scan):
        sent.append(scan)
        await api.gateway.bus.publish(scan)

    station = Station(site, site.instruments[0], VirtualClock(start), Direct(send))
    if fault:
        await station.handle(SetFault(instrument="ftir", fault=fault))
    await station.run_until(start + timedelta(seconds=seconds))
    samples = {scan.scan_id: scan for scan in sent if scan.purpose == "sample"}

    async def stored():
        readings = (await api.get("readings", limit=1000))["items"]
        queue = await api.gateway.bus.jetstream.consumer_info("ARCHIVE", archive.CONSUMER)
        return (
            len(readings) == len(samples)
            and not (queue.num_pending or queue.num_ack_pending)
            and readings
        )

    return await eventually(stored), samples


async def fabtir(capsys, *arguments, api=None):
    server = ("--url", api.url, "--key", ADMIN_KEY) if api else ()
    status = await asyncio.to_thread(main, [*map(str, arguments), *server])
    return status, "".join(capsys.readouterr())


async def test_a_reading_leads_to_its_interferogram_and_back_to_the_same_number(
    settings, tmp_path, capsys
):
    async with services(settings), start_gateway(settings, None) as api:
        readings, scans = await measure(api, T0, 150)
        reading = max(
            (r for r in readings if r["archived"]), key=lambda r: r["gases"]["CF4"]["ppm"]
        )
        path, ppm = (
            f"scans/ftir/{reading['scan_id']}",
            pytest.approx(reading["gases"]["CF4"]["raw_ppm"], rel=1e-6),
        )
        samples = scans[reading["scan_id"]].measurement().samples

        trace = await api.get(path)
        assert (trace["revisions"], trace["archived"], trace["background_archived"]) == (
            [reading],
            True,
            True,
        )
        assert (await api.get(f"{path}/signal"))["y"] == samples.tolist()
        fit = await api.get(f"{path}/fit", signal_points=100)
        assert fit["result"]["gases"]["CF4"]["ppm"] == ppm
        assert set(fit["curves"]["gases"]) == set(GASES)
        thin = fit["signal"]["y"]
        assert (len(thin) <= 100, min(thin), max(thin)) == (True, samples.min(), samples.max())

        files = [
            (await api.http.get(f"/api/v1/{p}/file")).content
            for p in (path, f"scans/ftir/{trace['background_id']}")
        ]
        assert np.array_equal(
            parse(files[0], "scan").scans[0].samples.astype(samples.dtype), samples
        )
        (tmp_path / "scan.jdx").write_bytes(files[0])
        (tmp_path / "background.jdx").write_bytes(files[1])
        arguments = (
            tmp_path / "m.toml",
            tmp_path / "scan.jdx",
            "--background",
            tmp_path / "background.jdx",
        )
        _, printed = await fabtir(capsys, "analyze", *arguments, "--format", "json")
        assert json.loads(printed.splitlines()[0])["gases"]["CF4"]["ppm"] == ppm

        async def upload(body, **query):
            return await api.http.post(
                "/api/v1/analyses", params={"method": "m"} | query, content=body
            )

        uploaded = await upload(b"".join(files), background_bytes=len(files[1]))
        assert uploaded.json()["result"]["gases"]["CF4"]["ppm"] == ppm
        assert "background" in (await upload(files[0])).json()["detail"]
        assert (await upload(b"not a spectrum")).status_code == 422
        assert (await upload(files[0], method="other")).status_code == 404
        assert (await upload(bytes(33 * 2**20))).status_code == 413
        assert len((await api.get("readings", limit=1000))["items"]) == len(readings)

        other = next(r for r in readings if not r["archived"])
        assert (
            "archive.share"
            in (await api.http.get(f"/api/v1/scans/ftir/{other['scan_id']}/fit")).json()["detail"]
        )
        async with api.gateway.engine.begin() as connection:
            await connection.execute(text("DELETE FROM gateway.archive WHERE kind = 'sample'"))
        assert (await api.get("points/etch/fit"))["result"]["scan_id"] == readings[-1]["scan_id"]


def altered(source, target, change, *, rehash):
    """A copy whose members `change` has edited; with `rehash`, by someone who also mends the checksums."""
    with zipfile.ZipFile(source) as bundle:
        members = {name: bundle.read(name) for name in bundle.namelist()}
    change(members)
    if rehash:
        sums = {
            name: hashlib.sha256(data).hexdigest()
            for name, data in members.items()
            if name != "manifest.json"
        }
        members["manifest.json"] = json.dumps(
            json.loads(members["manifest.json"]) | {"sha256": sums}
        )
    with zipfile.ZipFile(target, "w") as bundle:
        for name, data in members.items():
            bundle.writestr(name, data)
    return target


def halve_cf4(archived):
    def change(members):
        lines = [json.loads(line) for line in members["readings/000001.jsonl"].splitlines()]
        found = (
            line["reading"]["gases"]["CF4"]
            for line in lines
            if line["reading"]["archived"] == archived
        )
        for value in (value for value in found if not value["calibration"]):
            value["ppm"] = value["raw_ppm"] = value["ppm"] / 2
        members["readings/000001.jsonl"] = "\n".join(map(json.dumps, lines)).encode()

    return change


async def test_a_bundle_verifies_offline_and_shows_tampering(settings, tmp_path, capsys):
    bundle, copy = tmp_path / "bundle.zip", tmp_path / "copy.zip"
    async with services(settings), start_gateway(settings, None) as api:
        readings, _ = await measure(api, T0, 150)
        span = {
            "id": "span",
            "revision": 1,
            "instrument": "ftir",
            "gas": "CF4",
            "start_scale": 1.1,
            "end_scale": 1.2,
        }
        invalid = ValidityPeriod(start=at(70), end=at(75), state="invalid", reason="a leak")
        await api.store(
            result(52.5, 7, point="etch", engine="vendor", method_version=None)
        )  # it overlaps others
        await api.publish(
            Calibration(start=at(110), end=at(200), **span),
            Validity(instrument="ftir", revision=99, periods=(invalid,)),
        )
        (total,) = (await api.emissions(50, 140, gas="CF4"))["rows"]
        status, printed = await fabtir(capsys, "export", bundle, *PERIOD, api=api)
        assert status == 0, printed
        digest = printed.split()[-1]

        async def logged():
            return any(digest in entry["detail"] for entry in (await api.get("audit-log"))["items"])

        await eventually(logged)
        assert "exists already" in (await fabtir(capsys, "export", bundle, *PERIOD, api=api))[1]
        assert (
            "no readings" in (await fabtir(capsys, "export", copy, "--period", "2020", api=api))[1]
        )
        assert not list(tmp_path.glob("copy*"))

    status, printed = await fabtir(capsys, "verify", bundle, "--digest", digest, "--format", "json")
    report = json.loads(printed)
    inside = [
        r
        for r in readings
        if at(50) < datetime.fromisoformat(r["end"])
        and datetime.fromisoformat(r["start"]) < at(140)
    ]
    kept = sum(r["archived"] for r in inside)
    assert (status, report["problems"], report["recomputed"]) == (0, [], kept)
    assert report["not_recomputed"] == {
        "scan not archived": len(inside) - kept,
        "the vendor's own result": 1,
    }
    assert report["recomputed_share"] == pytest.approx(3 * kept / (3 * len(inside) + 7))
    (mass,) = (mass for mass in report["masses"] if mass["gas"] == "CF4")
    assert mass["recomputed_kg"] == pytest.approx(total["measured_kg"], rel=1e-9)

    def drop_a_scan(members):
        del members[max(name for name in members if name.startswith("scans/"))]

    def hide_a_gas(members):
        manifest = json.loads(members["manifest.json"])
        members["manifest.json"] = json.dumps(manifest | {"masses": manifest["masses"][1:]})

    def newer(members):
        members["manifest.json"] = b'{"bundle": 2}'

    for change, rehash, options, complaint in (
        (halve_cf4(False), False, (), "readings/000001.jsonl was changed"),
        (halve_cf4(True), True, (), "and its scan gives"),
        (halve_cf4(False), True, (), "CF4 at etch: the readings give"),
        (drop_a_scan, False, (), "is missing"),
        (drop_a_scan, True, ("--digest", digest), "not the one that was given"),
        (hide_a_gas, False, (), "has readings, but no stated mass"),
        (newer, False, (), "upgrade fabtir"),
    ):
        status, printed = await fabtir(
            capsys, "verify", altered(bundle, copy, change, rehash=rehash), *options
        )
        assert (status, complaint in printed) == (1, True), printed
    copy.write_bytes(bundle.read_bytes()[:-100])
    assert "cut short" in (await fabtir(capsys, "verify", copy))[1]


@pytest.mark.parametrize(("start_s", "end_s"), [(-86400, 86400), (61, 62)])
async def test_a_bundle_adds_up_with_overlaps_and_with_readings_that_have_just_come(
    settings, tmp_path, start_s, end_s
):
    async with start_gateway(settings) as api:
        await api.store(
            *(result(7 * i, 9, {"CF4": 10 * i}, method_version=None) for i in range(10))
        )
        await api.emissions()  # this seals the day, which the next readings then outdate
        await api.store(
            *(result(7 * i, 9, {"CF4": 10 * i}, method_version=None) for i in range(10, 20))
        )
        period = {"start": at(start_s).isoformat(), "end": at(end_s).isoformat()}
        (tmp_path / "bundle.zip").write_bytes(
            (await api.http.get("/api/v1/bundle", params=period)).content
        )
        (total,) = (await api.emissions(start_s, end_s))["rows"]

    with open_bundle(tmp_path / "bundle.zip") as bundle:
        report = verify(bundle)
    assert (report.problems, report.recomputed_share) == ([], 0)
    assert report.masses[0].recomputed_kg == pytest.approx(total["measured_kg"], rel=1e-9)


async def test_an_unknown_gas_is_named_and_then_reprocessed_across_a_restart(
    settings, capsys, monkeypatch
):
    start = datetime.now(UTC) - timedelta(seconds=120)
    period = {"start": start.isoformat(), "end": (start + timedelta(hours=1)).isoformat()}
    monkeypatch.setattr(reprocess, "_BATCH_S", 0)  # a batch for each scan
    async with services(settings):
        async with start_gateway(settings, None) as api:
            readings, _ = await measure(
                api, start, 120, Fault(kind="unknown-gas", start=start + timedelta(seconds=75))
            )
            alarm = await raised(api, "poor_fit")
            assert alarm["gas"] == "CH2F2"
            assert "likely CH2F2" in alarm["message"]
            span = {
                "id": "span",
                "revision": 1,
                "instrument": "ftir",
                "gas": "CF4",
                "start_scale": 2,
                "end_scale": 2,
            }
            await api.publish(Calibration(start=start, **span))

            draft = await api.http.post(
                "/api/v1/methods/m/versions", json={"toml": method([*GASES, "CH2F2"])}
            )
            order = {
                "method": "m",
                "version": draft.json()["version"],
                "reason": "CH2F2 added",
            } | period
            assert (
                await api.http.post("/api/v1/reprocessings", json=order)
            ).status_code == 409  # not validated
            monkeypatch.setattr(
                reprocess, "MAX_LIVE_BACKLOG", -1
            )  # as if live scans were always waiting
            assert (
                await api.http.post("/api/v1/reprocessings", json=order | {"force": True})
            ).status_code == 202

            async def reached(key, least):
                job = await api.get("reprocessings/1")
                return job[key] >= least and job

            await eventually(lambda: reached("scans", 1))
            await asyncio.sleep(1)
            assert (await api.get("reprocessings/1"))["revised"] == 0
            monkeypatch.setattr(reprocess, "MAX_LIVE_BACKLOG", 0)
            await eventually(lambda: reached("revised", 1))

        async with start_gateway(settings, None) as api, start_gateway(settings, None):
            job = await eventually(lambda: reached("progress", 1))
            kept = [r for r in readings if r["archived"]]
            assert (job["readings"], job["revised"], job["failed"]) == (len(readings), len(kept), 0)
            assert job["covered_share"] == pytest.approx(len(kept) / len(readings))
            assert job["covered_share"] < 1

            old, new = (await api.get(f"scans/ftir/{readings[-1]['scan_id']}"))["revisions"]
            assert (old["superseded"], old["flags"], old["gases"]["CF4"]["calibration"]) == (
                True,
                ["residual"],
                "span",
            )
            assert (new["revision"], new["flags"], new["gases"]["CF4"]["calibration"]) == (
                2,
                [],
                None,
            )
            assert new["revision_reason"] == "reprocessing 1: CH2F2 added"
            assert new["gases"]["CH2F2"]["ppm"] == pytest.approx(500, rel=0.02)
            current = (await api.get("readings", limit=1000))["items"]
            (total,) = (await api.emissions(gas="CF4"))["rows"]
            assert total["measured_kg"] == pytest.approx(
                sum(r["gases"]["CF4"]["kg_per_h"] for r in current) * 3 / 3600
            )
            assert "reprocessed" in total["marks"]

            flags = ("--start", period["start"], "--end", period["end"], "--reason", "back")
            status, printed = await fabtir(capsys, "reprocess", "start", "m", *flags, api=api)
            assert (status, "covers 100.0%" in printed) == (0, True), printed
            last = (await api.get(f"scans/ftir/{readings[-1]['scan_id']}"))["revisions"][-1]
            assert (last["revision"], last["gases"]) == (3, old["gases"])


async def test_retention_keeps_every_background_that_is_needed(settings):
    def scan(name, second, purpose="sample", background=None):
        fields = {
            "instrument": "ftir",
            "method": "pfc",
            "point": "roof",
            "start": at(second),
            "end": at(second + 10),
        }
        signal = Interferogram(np.zeros(25_000, np.float32))
        return ArchivedScan.of(
            signal, scan_id=name, purpose=purpose, background_id=background, **fields
        )

    async def kept():
        await archive.drop_old(api.gateway, clock.now())
        async with api.gateway.engine.connect() as connection:
            return set(await connection.scalars(text("SELECT scan_id FROM gateway.archive")))

    clock, day_s = VirtualClock(at(1000)), 86400
    async with start_gateway(
        settings, SITE + "[archive]\nkeep_days = 10\nmax_gb = 0.00085", clock
    ) as api:
        backgrounds = [scan(f"b{i}", i, "background") for i in range(4)]
        await archive.store(
            api.gateway,
            [*backgrounds, scan("old", 10, background="b0"), scan("cts", 20, "cts", "b1")],
        )
        await api.store(
            result(10, scan_id="old", archived=True), result(30, scan_id="late", archived=True)
        )
        await clock.sleep(9 * day_s)
        await archive.store(api.gateway, [scan("late", 30, background="b2")] * 2)
        assert len(await kept()) == 7

        await clock.sleep(2 * day_s)
        assert await kept() == {
            "cts",
            "b1",
            "late",
            "b2",
            "b3",
        }  # b3 is the newest, which live scans may use
        assert [r["archived"] for r in (await api.get("readings"))["items"]] == [False, True]
        assert (
            await ask(api.gateway.bus, GetArchivedScan(of_instrument="ftir", scan_id="b2"))
        ).start == at(2)
        with pytest.raises(NotFoundError):
            await ask(api.gateway.bus, GetArchivedScan(of_instrument="ftir", scan_id="b0"))

        await archive.store(
            api.gateway, [scan(f"s{i}", 40 + i, background="b3") for i in range(4)]
        )  # past max_gb
        assert await kept() == {"cts", "b1", "b3", "s0", "s1", "s2", "s3"}


async def test_an_instrument_that_flags_every_scan_does_not_push_out_the_others(settings):
    clock, signal = VirtualClock(at(1000)), Interferogram(np.zeros(25_000, np.float32))
    async with start_gateway(settings, SITE + "[archive]\nmax_gb = 0.00055", clock) as api:
        for second, instrument in enumerate(["good"] * 2 + ["flagged"] * 8):
            fields = {"method": "pfc", "point": "roof", "start": at(second), "end": at(second + 1)}
            scan = ArchivedScan.of(
                signal, scan_id=f"s{second}", purpose="sample", instrument=instrument, **fields
            )
            await archive.store(api.gateway, [scan])
            await clock.sleep(1)
        await archive.drop_old(api.gateway, clock.now())
        async with api.gateway.engine.connect() as connection:
            kept = set(await connection.scalars(text("SELECT scan_id FROM gateway.archive")))
    assert kept == {"s0", "s1", "s7", "s8", "s9"}
