"""Exports bundles, and records what `fabtir verify` says of them."""

import json
from pathlib import Path

from tests.compatibility.stored.processes import Api, run
from tests.compatibility.stored.sets import record
from tests.stack.process import until


def write_bundles(api: Api, stored: Path) -> None:
    """Export the simulator's point, with its checks and spans, and the reprocessed folder's."""
    folder = stored / "bundles"
    folder.mkdir()
    reports = {}
    for point in ("exhaust", "outlet"):
        readings = api.items("readings", point=point)
        pieces = api.export(readings[0]["start"], readings[-1]["end"], point=point)
        path = folder / f"{point}.zip"
        path.write_bytes(b"".join(pieces))
        report = json.loads(run("verify", path, "--format", "json"))
        assert report["recomputed"] == report["readings"], report
        del report["notes"]  # wording, which may change
        reports[path.name] = report
    until(lambda: len(api.items("audit-log", action="bundle.export")) == len(reports))
    record(stored, "bundles", reports)
