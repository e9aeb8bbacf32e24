from datetime import timedelta
from itertools import groupby, pairwise

import pytest

from fabtir.errors import ConflictError, InputError, UnavailableError
from fabtir.messages.instrument import Pause, Resume, RunCheck, SetFault, TakeBackground
from fabtir_acquirer.service import check_site
from tests.acquirer.rig import (
    SIMULATOR,
    START,
    Rig,
    assert_no_overlap,
    having,
    instrument,
    write_site,
)

FAST = SIMULATOR | {"range_per_cm": [900, 1450], "max_opd_cm": 0.25}
CTS = [{"id": "ethylene", "role": "cts", "ppm": {"C2H4": 1000}}]
CHECK = [
    {"label": "zero", "purpose": "zero", "scans": 2},
    {
        "label": "rise",
        "purpose": "cts",
        "cylinder": "ethylene",
        "inlet": "probe",
        "scans": 3,
        "purge": False,
    },
]


def runs(scans):
    return [
        (*key, len(list(group)))
        for key, group in groupby(scans, lambda scan: (scan.purpose, scan.point))
    ]


async def test_one_point_is_covered_without_gaps(tmp_path):
    rig = Rig.of(tmp_path, FAST, coadd=2, background_coadd=4)
    scans = await rig.run(40)
    assert runs(scans) == [
        ("background", None, 1),
        ("purge", "etch-out", 2),
        ("sample", "etch-out", 10),
    ]
    assert scans[0].start == START + timedelta(seconds=12)
    assert scans[0].end == START + timedelta(seconds=16)
    assert all(earlier.end == later.start for earlier, later in pairwise(scans))
    assert {scan.background_id for scan in scans[1:]} == {scans[0].scan_id}


@pytest.mark.parametrize(
    ("keys", "purging"),
    [({}, 4), ({"purge_volumes": 6}, 6), ({"line_volume_l": 0.1}, 8), ({"sample_flow_slm": 12}, 2)],
)
async def test_points_are_visited_in_turn_after_a_purge(tmp_path, keys, purging):
    rig = Rig.of(tmp_path, FAST, points=["etch-out", "cvd-out"], dwell_s=5, **keys)
    scans = await rig.run(80)
    visits = [
        [("purge", point, purging), ("sample", point, 5)]
        for point in ("etch-out", "cvd-out", "etch-out")
    ]
    assert runs(scans)[1:7] == [part for visit in visits for part in visit]
    assert {(scan.point, scan.flow.slm) for scan in rig.samples} == {
        ("etch-out", 50),
        ("cvd-out", 80),
    }
    assert_no_overlap(scans)


async def test_backgrounds_come_on_schedule_and_on_demand(tmp_path):
    rig = Rig.of(tmp_path, FAST | {"sweep_s": 10}, background_coadd=2, background_every_s=300)
    assert len(having(await rig.run(800), "background")) == 3
    await rig.ask(TakeBackground)
    scans = await rig.run(60)
    assert scans[0].purpose == "background"
    assert {scan.background_id for scan in scans[1:]} == {scans[0].scan_id}


async def test_a_check_runs_once_and_tags_its_scans(tmp_path):
    rig = Rig.of(tmp_path, FAST, cylinder=CTS)
    await rig.run(30)
    assert (await rig.ask(RunCheck, check_id="c1", steps=CHECK)).progress == "queued"
    scans = await rig.run(13)
    await rig.ask(TakeBackground)
    assert (await rig.ask(RunCheck, check_id="c1", steps=CHECK)).progress == "running"
    assert (rig.station.heartbeat().state, rig.station.heartbeat().check_id) == ("checking", "c1")
    scans += await rig.run(40)
    assert (await rig.ask(RunCheck, check_id="c1", steps=CHECK)).progress == "done"
    assert runs(scans)[:4] == [
        ("purge", None, 12),
        ("zero", None, 2),
        ("cts", "etch-out", 3),
        ("background", None, 1),
    ]
    tags = [(scan.check.step, scan.check.index) for scan in scans if scan.check]
    assert tags == [("zero", 0), ("zero", 1), ("rise", 0), ("rise", 1), ("rise", 2)]
    assert scans[-1].purpose == "sample"


async def test_commands_that_cannot_be_done_are_refused(tmp_path):
    rig = Rig.of(tmp_path, FAST, cylinder=CTS)
    with pytest.raises(InputError, match="no cylinder 'ethylen'; did you mean 'ethylene'"):
        await rig.ask(RunCheck, check_id="c", steps=[CHECK[1] | {"cylinder": "ethylen"}])
    await rig.ask(Pause)
    with pytest.raises(ConflictError, match="paused"):
        await rig.ask(RunCheck, check_id="c", steps=CHECK)
    follower = Rig.of(tmp_path, {"kind": "folder", "path": "."})
    for kind, fields, cause in [
        (RunCheck, {"check_id": "c", "steps": CHECK}, "no valves"),
        (TakeBackground, {}, "vendor's software"),
        (SetFault, {"fault": {"kind": "leak"}}, "not simulated"),
    ]:
        with pytest.raises(InputError, match=cause):
            await follower.ask(kind, **fields)


async def test_a_pause_fails_the_check_and_outlasts_a_restart(tmp_path):
    rig = Rig.of(tmp_path, FAST, cylinder=CTS)
    await rig.ask(RunCheck, check_id="c1", steps=CHECK)
    await rig.run(21)
    await rig.ask(Pause)
    assert (await rig.ask(RunCheck, check_id="c1", steps=CHECK)).progress == "failed"
    rig.restart()
    assert not await rig.run(100)
    await rig.ask(Resume)
    assert having(await rig.run(30), "sample")


async def test_a_fault_fails_the_check_and_leaves_a_gap(tmp_path):
    rig = Rig.of(tmp_path, FAST, cylinder=CTS)
    await rig.run(30)
    await rig.ask(RunCheck, check_id="c1", steps=CHECK)
    last = (await rig.run(2))[-1]
    driver = rig.station.driver

    async def broken(sweeps):
        raise UnavailableError("the laser is out")

    driver.acquire = broken
    assert not await rig.run(3600)
    heartbeat = rig.station.heartbeat()
    assert heartbeat.state == "fault"
    assert heartbeat.last_error == "the laser is out"
    assert heartbeat.point is None
    assert (await rig.ask(RunCheck, check_id="c1", steps=CHECK)).progress == "failed"
    del driver.acquire
    repeated, *scans = await rig.run(6)
    assert repeated == rig.sent[0]
    assert runs(scans) == [("purge", "etch-out", 4), ("sample", "etch-out", 2)]
    assert scans[0].start - last.end >= timedelta(hours=1)


async def test_a_clock_set_back_counts_no_time_twice(tmp_path):
    rig = Rig.of(tmp_path, FAST)
    await rig.run(100)
    rig.clock._now -= timedelta(seconds=50)
    scans = await rig.run(60)
    assert len([scan for scan in scans if "clock_stepped_back" in scan.flags]) == 50
    assert len(having(scans, "sample")) == 10
    assert_no_overlap(rig.samples)


async def test_each_point_gets_the_cell_that_suits_it(tmp_path):
    cells = [
        {"id": "long", "path_m": 2, "volume_l": 0.05},
        {"id": "short", "path_m": 0.01, "volume_l": 0.05},
    ]
    driver = FAST | {"recipes": {"cvd": "idle"}}
    rig = Rig.of(tmp_path, driver, cell=cells, points=["etch-out", "cvd-out"], dwell_s=180)
    await rig.run(320)
    paths = [key for key, _ in groupby((scan.point, scan.cell.path_m) for scan in rig.samples)]
    assert paths[:3] == [
        ("etch-out", 2),
        ("etch-out", 0.01),
        ("etch-out", 2),
    ]  # a run, then the idle time after it
    assert [path for point, path in paths if point == "cvd-out"] == [2]
    backgrounds = {scan.scan_id: scan.cell.path_m for scan in having(rig.sent, "background")}
    assert len(backgrounds) == 2
    assert all(backgrounds[scan.background_id] == scan.cell.path_m for scan in rig.samples)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (
            instrument({"kind": "simulater"}),
            r"driver.kind = 'simulater': no such driver; did you mean 'simulator'",
        ),
        (instrument({}), r"driver.kind is required but missing; allowed: simulator, folder"),
        (instrument({"kind": "folder"}), r"instrument\[1\].driver.path is required"),
        (
            instrument(SIMULATOR | {"sweep_s": 0}),
            r"driver.sweep_s = 0: must be greater than or equal to 0.01",
        ),
        (
            instrument(SIMULATOR | {"recipes": {"ech": "idle"}}),
            r"names the tool 'ech'; did you mean 'etch'",
        ),
        (
            instrument(SIMULATOR | {"fault": [{"kind": "leak", "size": 20}]}),
            r"size = 20.0 must be from 0 to 1",
        ),
        (instrument(cell=[]), r"needs an \[\[instrument.cell\]\]"),
        (instrument(coadd=8, background_coadd=8), r"at least twice coadd = 8"),
        (instrument(cylinder=[CTS[0] | {"ppm": {"Kr": 1}}]), r"'Kr' cannot be simulated"),
        (
            instrument({"kind": "folder", "path": "."}, points=["etch-out", "roof"]),
            r"2 points and no valves",
        ),
    ],
)
def test_mistakes_in_the_site_file_are_named(tmp_path, entry, message):
    with pytest.raises(InputError, match=rf"site\.toml: .*{message}"):
        check_site(write_site(tmp_path, entry))
