"""Fails the demo's scrubbers at random moments, and times each alarm.

An alarm is timed from the first scan that shows the failure.

python -m benchmarks.alarms [--tools 5] [--quiet-s 150] [--faults-s 240]
"""

import argparse
import os
import random
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path

from fabtir.client import Client
from tests.stack.process import launch, until

_GASES = ("CF4", "C2F6", "C3F8", "CHF3", "NF3", "SF6")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tools", type=int, default=5)
    parser.add_argument(
        "--quiet-s", type=float, default=150, help="with no fault, to count false alarms"
    )
    parser.add_argument(
        "--faults-s", type=float, default=240, help="for how long new failures are started"
    )
    args, demo_flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        data = Path(folder) / "demo"
        with (
            launch(data, "demo", "--data-dir", data, "--tools", args.tools, *demo_flags) as stack,
            Client(stack.state.url, stack.key) as client,
        ):
            until(lambda: stack.get("pipeline") and all(point.latest for point in client.points()))
            time.sleep(args.quiet_s)
            messages = [alarm.message for alarm in client.alarms()]
            print(f"Alarms in {args.quiet_s:g} s with no fault: {messages}")
            outlets = [point for point in client.points() if point.kind == "outlet"]
            deadline = time.monotonic() + args.faults_s
            with ThreadPoolExecutor(len(outlets)) as pool:
                trials = [
                    one
                    for each in pool.map(lambda p: _trials(client, p, deadline), outlets)
                    for one in each
                ]
            for kind in ("dre", "abatement_down"):
                delays = [trial[kind] for trial in trials]
                count = len(list(client.alarms(kind=kind)))
                print(
                    f"{kind}: {count} alarms for {len(trials)} failures; "
                    f"median {statistics.median(delays):.1f} s, worst {max(delays):.1f} s"
                )
            latest_s = max(trial["scans_s"] for trial in trials)
            print(f"The scan that raised `dre` came at most {latest_s:.0f} s after the first")
            print(f"Load average: {os.getloadavg()[1]:.1f}")
            others = [
                alarm.message
                for alarm in client.alarms()
                if alarm.kind not in ("dre", "abatement_down")
            ]
            print(f"Other alarms: {others}")


def _trials(client, outlet, deadline):
    chance, path, trials = (
        random.Random(outlet.id),
        f"/api/v1/instruments/{outlet.instrument}/faults",
        [],
    )

    def active():
        time.sleep(0.5)
        return {alarm.kind: alarm for alarm in client.alarms(active=True, subject=outlet.abatement)}

    while time.monotonic() < deadline:
        time.sleep(chance.uniform(0, 30))
        began = datetime.now(UTC)
        client.request("POST", path, json={"kind": "abatement-failure"})
        alarms = until(lambda: len(found := active()) == 2 and found, 600)
        client.request("DELETE", path)
        # The scan under way counts as the first, though it may have caught too little to show.
        down = [
            r
            for r in client.readings(began - timedelta(seconds=10), point=outlet.id)
            if r.end > began
        ]
        # An idle tool sends nothing through a failed scrubber, so only its status shows the fault.
        shown = next(
            r
            for r in down
            if any(r.gases[gas].ppm > 10 * r.gases[gas].detection_limit_ppm for gas in _GASES)
        )
        firsts = {"dre": shown, "abatement_down": down[0]}
        trials.append(
            {
                kind: (alarms[kind].raised_at - first.end).total_seconds()
                for kind, first in firsts.items()
            }
        )
        # The rule's own part of the delay, which a busy machine does not lengthen.
        cited = next(client.readings(point=outlet.id, scan_id=alarms["dre"].scan_id))
        trials[-1]["scans_s"] = (cited.end - shown.end).total_seconds()
        print(outlet.abatement, trials[-1], alarms["dre"].message, flush=True)
        until(lambda: not active(), 600)
    return trials


if __name__ == "__main__":
    main()
