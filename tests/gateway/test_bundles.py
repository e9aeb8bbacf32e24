"""Bundles that a gateway exports add up offline, and show tampering."""

import hashlib
import json
import zipfile
from datetime import datetime

import pytest

from fabtir.bundle.format import VERSION, open_bundle
from fabtir.bundle.verify import verify
from fabtir.messages.events import Calibration, Validity, ValidityPeriod
from tests.gateway.support import T0, at, result, start_gateway
from tests.gateway.traces import SPAN, fabtir, measure, services
from tests.support import eventually

PERIOD = ("--start", at(50).isoformat(), "--end", at(140).isoformat())
READINGS = "readings/000001.jsonl"
MANIFEST = "manifest.json"


def write_altered(source, target, change, *, rehash):
    """Write a copy that `change` has edited; with `rehash`, as one who mends the checksums."""
    with zipfile.ZipFile(source) as bundle:
        members = {name: bundle.read(name) for name in bundle.namelist()}
    change(members)
    if rehash:
        sums = {
            name: hashlib.sha256(data).hexdigest()
            for name, data in members.items()
            if name != MANIFEST
        }
        members[MANIFEST] = json.dumps(json.loads(members[MANIFEST]) | {"sha256": sums})
    with zipfile.ZipFile(target, "w") as bundle:
        for name, data in members.items():
            bundle.writestr(name, data)


def halve_cf4(*, archived):
    def change(members):
        lines = [json.loads(line) for line in members[READINGS].splitlines()]
        for line in lines:
            cf4 = line["reading"]["gases"]["CF4"]
            if line["reading"]["archived"] == archived and not cf4["calibration"]:
                cf4["ppm"] /= 2
                cf4["raw_ppm"] = cf4["ppm"]
        members[READINGS] = "\n".join(map(json.dumps, lines)).encode()

    return change


def drop_a_scan(members):
    del members[max(name for name in members if name.startswith("scans/"))]


def hide_a_gas(members):
    manifest = json.loads(members[MANIFEST])
    members[MANIFEST] = json.dumps(manifest | {"masses": manifest["masses"][1:]})


def claim_a_newer_format(members):
    members[MANIFEST] = json.dumps({"bundle": VERSION + 1})


def reaches_into_the_period(reading):
    start = datetime.fromisoformat(reading["start"])
    end = datetime.fromisoformat(reading["end"])
    return end > at(50) and start < at(140)


async def test_a_bundle_verifies_offline_and_shows_tampering(settings, tmp_path, capsys):
    bundle = tmp_path / "bundle.zip"
    async with services(settings), start_gateway(settings, None) as api:
        readings, _ = await measure(api, T0, 150)
        overlapping = result(52.5, 7, point="etch", engine="vendor", method_version=None)
        await api.store(overlapping)
        invalid = ValidityPeriod(start=at(70), end=at(75), state="invalid", reason="a leak")
        await api.publish(
            Calibration(start=at(110), end=at(200), start_scale=1.1, end_scale=1.2, **SPAN),
            Validity(instrument="ftir", revision=99, periods=(invalid,)),
        )
        (total,) = (await api.emissions(50, 140, gas="CF4"))["rows"]
        digest = await export(api, capsys, bundle)

    status, printed = await fabtir(capsys, "verify", bundle, "--digest", digest, "--format", "json")
    report = json.loads(printed)
    inside = [reading for reading in readings if reaches_into_the_period(reading)]
    archived = sum(reading["archived"] for reading in inside)
    assert (status, report["problems"], report["recomputed"]) == (0, [], len(inside))
    assert 0 < report["recomputed_compact"] == len(inside) - archived
    assert "held to 2 standard deviations" in report["notes"][0]
    assert report["not_recomputed"] == {"the vendor's own result": 1}
    assert report["recomputed_share"] == pytest.approx(3 * len(inside) / (3 * len(inside) + 7))
    (mass,) = (mass for mass in report["masses"] if mass["gas"] == "CF4")
    assert mass["recomputed_kg"] == pytest.approx(total["measured_kg"], rel=1e-9)

    await check_tampering_shows(capsys, bundle, digest)


async def export(api, capsys, bundle):
    """Export the period and give the digest, having checked the audit log and two refusals."""
    status, printed = await fabtir(capsys, "export", bundle, *PERIOD, api=api)
    assert status == 0, printed
    digest = printed.split()[-1]

    async def logged():
        return any(digest in entry["detail"] for entry in (await api.get("audit-log"))["items"])

    await eventually(logged)
    _, printed = await fabtir(capsys, "export", bundle, *PERIOD, api=api)
    assert "exists already" in printed
    empty = bundle.with_name("empty.zip")
    _, printed = await fabtir(capsys, "export", empty, "--period", "2020", api=api)
    assert "no readings" in printed
    assert not list(bundle.parent.glob("empty*"))
    return digest


async def check_tampering_shows(capsys, bundle, digest):
    copy = bundle.with_name("copy.zip")
    for change, rehash, options, complaint in (
        (halve_cf4(archived=False), False, (), f"{READINGS} was changed"),
        (halve_cf4(archived=True), True, (), "and its scan gives"),
        (halve_cf4(archived=False), True, (), "CF4 at etch: the readings give"),
        (halve_cf4(archived=False), True, (), "and its compact scan gives"),
        (drop_a_scan, False, (), "is missing"),
        (drop_a_scan, True, ("--digest", digest), "not the one that was given"),
        (hide_a_gas, False, (), "has readings, but no stated mass"),
        (claim_a_newer_format, False, (), "upgrade fabtir"),
    ):
        write_altered(bundle, copy, change, rehash=rehash)
        status, printed = await fabtir(capsys, "verify", copy, *options)
        assert status == 1, printed
        assert complaint in printed
    copy.write_bytes(bundle.read_bytes()[:-100])
    _, printed = await fabtir(capsys, "verify", copy)
    assert "cut short" in printed


@pytest.mark.parametrize(("start_s", "end_s"), [(-86400, 86400), (61, 62)])
async def test_a_bundle_adds_up_with_overlaps_and_with_readings_that_have_just_come(
    settings, tmp_path, start_s, end_s
):
    results = [result(7 * i, 9, {"CF4": 10 * i}, method_version=None) for i in range(20)]
    async with start_gateway(settings) as api:
        await api.store(*results[:10])
        await api.emissions()  # this seals the day, which the next readings then outdate
        await api.store(*results[10:])
        period = {"start": at(start_s).isoformat(), "end": at(end_s).isoformat()}
        response = await api.http.get("/api/v1/bundle", params=period)
        (total,) = (await api.emissions(start_s, end_s))["rows"]

    (tmp_path / "bundle.zip").write_bytes(response.content)
    with open_bundle(tmp_path / "bundle.zip") as bundle:
        report = verify(bundle)
    assert (report.problems, report.recomputed_share) == ([], 0)
    assert report.masses[0].recomputed_kg == pytest.approx(total["measured_kg"], rel=1e-9)
