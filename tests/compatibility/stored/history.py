"""Runs a small site, and does on it all that leaves rows in its database."""

import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

from tests.compatibility.stored import answers, vendor
from tests.compatibility.stored.bench import scan_file
from tests.compatibility.stored.bundles import write_bundles
from tests.compatibility.stored.checks import run_check
from tests.compatibility.stored.processes import Api, refusing_port, up
from tests.compatibility.stored.sets import INPUTS, record
from tests.compatibility.stored.vendor import CONDENSED, STORED, minute
from tests.stack.process import until

_LAST_MINUTE = 9
_FILE_MINUTES = (0, 1, 2, 3, 8)  # with a gap to estimate; a spectrum follows in the last minute
_SPARE_SCANS = 5  # for the files that come once the site has stopped
_AWKWARD = "tab\t, line\n, back\\slash, \\N and 排氣"
# With its secret unset, the gateway records each delivery and sends nothing.
_WEBHOOK = """
[[alarms.webhook]]
id = "pager"
url = "http://127.0.0.1:{port}/"
secret_env = "UNSET_SECRET"
"""


def run_site(stored: Path, site: Path) -> tuple[list[bytes], dict]:
    """Leave a stopped site in `site`, and record its answers.

    Gives scan files that its watched folder has not seen, and a heartbeat.
    """
    (site / "inbox").mkdir(parents=True)
    shutil.copy(INPUTS / "exhaust.toml", site)
    site_file = site / "site.toml"
    settings = (INPUTS / "site.toml").read_text(encoding="utf-8")
    _fill_table(site)

    with refusing_port() as port:
        site_file.write_text(settings + _WEBHOOK.format(port=port), encoding="utf-8")
        with up(site) as api:
            _measure(api)
            _fail_and_pass_a_check(api)
            scans = _fetch_scans(api, site)
    _fill_inbox(stored, site, scans)

    # Retention runs at a start. It is switched on for this one alone.
    days = (datetime.now(UTC) - CONDENSED).days - 2
    condensing = settings.replace("[accounting]", f"[accounting]\nkeep_readings_days = {days}")
    site_file.write_text(condensing, encoding="utf-8")
    with up(site) as api:
        until(lambda: not api.items("readings", end=minute(CONDENSED, 60).isoformat()))
        until(lambda: len(api.items("readings", point="outlet")) == len(_FILE_MINUTES) + 1)
        until(lambda: len(api.items("dead-letters")) == 2)
        _change_method(api, stored)
        _add_runs(api)
        _rule_on_validity(api)
        keys = _make_keys(api)
        answers.wait_for_totals(api)
        write_bundles(api, stored)
        record(stored, "keys", keys)
        record(stored, "answers", answers.collect(api))
        heartbeat = api.get("instruments/simulated")["heartbeat"]
    site_file.write_text(settings, encoding="utf-8")
    return scans[len(_FILE_MINUTES) :], heartbeat


def _fill_table(site: Path) -> None:
    for number in range(4):
        vendor.add_row(site, minute(CONDENSED, number))
    for number in (0, 1, 2, 3, 4, 7):
        vendor.add_row(site, minute(STORED, number))
    vendor.add_row(site, minute(STORED, 8), status="Error")
    vendor.add_row(site, minute(STORED, 8), cf4="not a number")
    vendor.add_row(site, minute(STORED, _LAST_MINUTE))


def _fill_inbox(stored: Path, site: Path, scans: list[bytes]) -> None:
    for number, scan in zip(_FILE_MINUTES, scans, strict=False):
        vendor.add_file(site, f"march-{number}.jdx", scan, minute(STORED, number))
    vendor.add_file(site, "march-cut-short.jdx", scans[0][:600], minute(STORED, 5))
    spectrum = (stored / "files" / "spectrum.spc").read_bytes()
    vendor.add_file(site, "march-spectrum.spc", spectrum, minute(STORED, _LAST_MINUTE))


def _measure(api: Api) -> None:
    """Take samples before, between and after two span checks, and then pause."""
    for kind in ("cts", "span", "span"):
        _take_samples(api, 2)
        check = run_check(api, "simulated", kind)
        assert check["verdict"] == "pass", check["summary"]
    _take_samples(api, 4)
    api.post("instruments/simulated/pause")
    api.wait_for_state("simulated", "paused")


def _take_samples(api: Api, count: int) -> None:
    wanted = len(api.items("readings", point="exhaust")) + count
    until(lambda: len(api.items("readings", point="exhaust")) >= wanted)


def _fail_and_pass_a_check(api: Api) -> None:
    """Leave an invalid period, and an alarm that was raised, acknowledged and cleared."""

    def enter(verdict: str, at: datetime) -> None:
        check = {"instrument": "table", "kind": "cts", "note": "the vendor's routine"}
        api.post("checks/outside", **check, verdict=verdict, at=at.isoformat())

    second = timedelta(seconds=1)
    enter("pass", minute(STORED, 2) + second)
    enter("fail", minute(STORED, 2) + 20 * second)
    (alarm,) = until(lambda: api.items("alarms", kind="check"))
    api.post(f"alarms/{alarm['id']}/acknowledge", note=_AWKWARD)
    enter("pass", minute(STORED, 3) - second)
    until(lambda: api.get(f"alarms/{alarm['id']}")["cleared_at"])


def _fetch_scans(api: Api, site: Path) -> list[bytes]:
    """Turn the simulator's scans into files for the watched folder."""
    readings = api.items("readings", point="exhaust")[: len(_FILE_MINUTES) + _SPARE_SCANS]
    background = scan_file(api, "simulated", readings[0]["background_id"])
    (site / "background.jdx").write_bytes(background)
    return [scan_file(api, "simulated", reading["scan_id"]) for reading in readings]


def _change_method(api: Api, stored: Path) -> None:
    """Import a reference, put it to use, reprocess with it, and try a third version."""
    reference = (stored / "methods" / "sf6-high.jdx").read_bytes()
    api.request("POST", "/api/v1/references", params={"name": "sf6.jdx"}, content=reference)
    second = api.post("methods/exhaust/versions", toml=None)["version"]
    api.post(f"methods/exhaust/versions/{second}/validation", range_ppm={})
    api.post("methods/exhaust/activations", version=second, force=True, reason="measured SF6")

    job = api.reprocess("exhaust", STORED, minute(STORED, 3), point="outlet", reason="measured SF6")
    until(lambda: api.get(f"reprocessings/{job.id}")["state"] == "done")
    assert api.get(f"reprocessings/{job.id}")["revised"]

    text = (INPUTS / "exhaust.toml").read_text(encoding="utf-8")
    third = api.post("methods/exhaust/versions", toml=f'{text}analysis.engine = "cls"\n')["version"]
    api.post("methods/exhaust/activations", version=third, force=True, reason="a trial of CLS")
    api.post("methods/exhaust/rollback", reason="the trial is over")


def _add_runs(api: Api) -> None:
    """Store process runs, of which one is replaced and one withdrawn."""
    readings = api.items("readings", point="exhaust")
    run = {"tool": "etch", "recipe": "oxide-etch", "feed_kg": {"CF4": 0.00037, "CHF3": 0.00015}}
    kept = run | {"id": "lot-1", "start": readings[-3]["start"], "end": readings[-1]["end"]}
    mistaken = run | {"id": "lot-2", "start": STORED, "end": minute(STORED, 1)}
    api.add_runs([kept, mistaken])
    api.add_runs([kept | {"process": "etch"}], replace="the process was missing")
    api.withdraw_run("etch", "lot-2", "it ran on another tool")


def _rule_on_validity(api: Api) -> None:
    for state, first, last in (("invalid", 0, 2), ("valid", 1, 2), ("suspect", 7, 8)):
        start = minute(STORED, first).isoformat()
        end = minute(STORED, last).isoformat()
        api.post(
            "validity", instrument="folder", state=state, start=start, end=end, reason=_AWKWARD
        )


def _make_keys(api: Api) -> dict:
    reader = api.post("keys", name="reporting script", scope="read")
    revoked = api.post("keys", name="contractor", scope="operate")
    api.request("DELETE", f"/api/v1/keys/{revoked['id']}")
    return {"reader": reader["key"], "revoked": revoked["key"]}
