"""`fabtir verify` passes on each release's bundles, and fails on copies that were tampered with."""

import json
import zipfile

import pytest

from fabtir_cli.main import main
from tests.compatibility.stored.comparison import assert_kept
from tests.compatibility.stored.sets import every_set, recorded, sha256

pytestmark = every_set


@pytest.fixture
def verify(capsys):
    def run(bundle, *options):
        status = main(["verify", str(bundle), "--format", "json", *options])
        return status, json.loads(capsys.readouterr().out)

    return run


def tampered(bundle, copy, change):
    """Copy a bundle with `change` applied to its members, and mend the manifest's checksums."""
    with zipfile.ZipFile(bundle) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members.pop("manifest.json"))
    change(members, manifest)
    manifest["sha256"] = {name: sha256(data) for name, data in members.items()}
    members["manifest.json"] = json.dumps(manifest).encode()
    with zipfile.ZipFile(copy, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return copy


def change_nothing(members, manifest):
    pass


def lower_a_mass(members, manifest):
    greatest = max(manifest["masses"], key=lambda mass: mass["measured_kg"])
    greatest["measured_kg"] *= 0.999


def swap_two_scans_samples(members, manifest):
    """Only a new fit can notice this: the scans' own fields stay as they were."""
    scans = {name: data.partition(b"\n") for name, data in members.items() if ".scan" in name}
    samples = [name for name, parts in scans.items() if json.loads(parts[0])["background_id"]]
    first, second = samples[:2]
    members[first] = scans[first][0] + b"\n" + scans[second][2]
    members[second] = scans[second][0] + b"\n" + scans[first][2]


def test_every_scan_is_recomputed_and_agrees(stored, verify):
    for name, expected in recorded(stored, "bundles").items():
        status, report = verify(stored / "bundles" / name, "--digest", expected["digest"])
        assert report["problems"] == []
        assert status == 0
        assert report["recomputed"] == report["readings"] == expected["readings"] > 0
        assert_kept(expected, report)


@pytest.mark.parametrize("change", [lower_a_mass, swap_two_scans_samples])
def test_a_tampered_copy_fails(stored, verify, tmp_path, change):
    copy = tampered(stored / "bundles" / "outlet.zip", tmp_path / "copy.zip", change)
    status, report = verify(copy)
    assert status == 1
    assert report["problems"]


def test_a_repacked_copy_fails_by_its_digest_alone(stored, verify, tmp_path):
    copy = tampered(stored / "bundles" / "outlet.zip", tmp_path / "copy.zip", change_nothing)
    digest = recorded(stored, "bundles")["outlet.zip"]["digest"]
    status, report = verify(copy, "--digest", digest)
    assert status == 1
    assert report["problem_count"] == 1
