"""Real vendors' files through the drivers that follow them."""

import shutil

import numpy as np

from fabtir.formats import read
from fabtir.runtime.clock import SystemClock
from tests.acquirer.rig import Rig, assert_no_overlap, until


async def test_every_gasmet_spectrum_dropped_at_once_is_a_sample(data, tmp_path):
    shutil.copytree(data / "instruments" / "gasmet", tmp_path / "in")
    paths = sorted((tmp_path / "in").glob("*.spe"))
    rig = Rig.of(
        tmp_path, {"kind": "folder", "path": "in", "settle_s": 0.02, "poll_s": 0.01}, SystemClock()
    )
    await until(rig, lambda: len(rig.sent) == len(paths))
    scans = {scan.source: scan for scan in rig.samples}
    for path in paths:
        document, scan = read(path), scans[path.name]
        np.testing.assert_array_equal(scan.measurement().values, document.scans[0].values)
        assert (scan.cell, scan.end.replace(tzinfo=None)) == (document.cell, document.acquired_at)
    assert_no_overlap(rig.samples)
    # The analyser wrote a file each 25 s, in runs that are hours and days apart.
    assert max((scan.end - scan.start).total_seconds() for scan in rig.samples) <= 26


async def test_calcmet_tables_give_a_result_for_each_row(data, tmp_path):
    folder = data / "instruments" / "gasmet"
    rig = Rig.of(tmp_path, {"kind": "results", "path": str(folder / "*.txt")})
    await rig.run(30)
    rows = sum(len(path.read_bytes().splitlines()) - 1 for path in folder.glob("*.txt"))
    assert len(rig.samples) == rows
    first = min(rig.samples, key=lambda result: result.end)
    assert (first.gases["CO2"].ppm, first.gases["H2O"].ppm, first.origin) == (183.4, 2100, "vendor")
    assert_no_overlap(rig.samples)
