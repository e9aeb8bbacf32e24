"""`fabtir site apply` on a real stack whose instruments never stop."""

import contextlib
import io
import json
import signal
import threading
from datetime import UTC, datetime, timedelta
from itertools import groupby, pairwise

from fabtir_cli.main import main
from tests.stack.process import launch, until

METHOD = 'name = "m"\nanalysis = { regions = [[1200, 1350]] }\ngas = [{ name = "CF4" }]\n'
SITE = """
method = [{ id = "m", file = "method.toml" }]
tool = [{ id = "etch" }, { id = "cvd" }]
point = [
    { id = "etch-out", tool = "etch", flow = { slm = 50 } },
    { id = "cvd-out", tool = "cvd", flow = { slm = 70 } },
]

[[instrument]]
id = "ftir"
method = "m"
points = ["etch-out"]
background_coadd = 2
driver = { kind = "simulator", sweep_s = 2, max_opd_cm = 0.25, range_per_cm = [1000, 1500] }
cell = [{ path_m = 0.01, volume_l = 0.001, temperature_k = 298.15, pressure_kpa = 101.325 }]

[[instrument]]
id = "vendor"
method = "m"
points = ["cvd-out"]
driver = { kind = "results", path = "rows.csv", poll_s = 0.2 }
"""


@contextlib.contextmanager
def growing_table(path):
    """A vendor's table that gains a row each second. Row n has n ppm."""
    written = []
    done = threading.Event()
    start = datetime.now(UTC).replace(microsecond=0) - timedelta(minutes=40)
    path.write_text("time,CF4 (ppm)\n")

    def write():
        while not done.wait(1):
            written.append(len(written) + 1)
            stamp = start + timedelta(seconds=written[-1])
            with path.open("a") as file:
                file.write(f"{stamp.isoformat()},{written[-1]}\n")

    writer = threading.Thread(target=write)
    writer.start()
    try:
        yield written
    finally:
        done.set()
        writer.join()


def runs(values):
    return [value for value, _ in groupby(values)]


def test_a_running_site_takes_edits_and_loses_no_scan(tmp_path):
    site, method, data = (tmp_path / name for name in ("site.toml", "method.toml", "fabtir-data"))
    site.write_text(SITE)
    method.write_text(METHOD)

    def command(*words):
        output = io.StringIO()
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
            status = main([*words, "--data-dir", str(data)])
        return status, output.getvalue()

    def samples(point):
        readings = stack.readings(point=point, limit=1000)
        return sorted((one for one in readings if one["purpose"] == "sample"), key=start_of)

    def start_of(reading):
        return datetime.fromisoformat(reading["start"])

    def flows(point):
        return runs(one["flow"]["slm"] for one in samples(point))

    def latest(point):
        """Far cheaper to wait on than all of the samples."""
        return (stack.get(f"points/{point}") or {}).get("latest")

    def flow(point):
        return latest(point)["flow"]["slm"]

    def last_row():
        return latest("cvd-out")["gases"]["CF4"]["ppm"]

    def services():
        standing = stack.get("site/standing")
        return standing and [one["state"] for one in standing["services"]]

    with launch(data, "up", site) as stack:
        with growing_table(tmp_path / "rows.csv") as written:
            until(lambda: latest("etch-out") and latest("cvd-out"))
            until(lambda: services() == ["taken"] * 4)
            children = stack.state.children

            # A mistake that only the acquirer can see, and a method that cannot be told apart.
            edited = SITE.replace("= 50", "= 500").replace("= 70", "= 700")
            site.write_text(edited.replace("poll_s", "pol_s"))
            status, said = command("site", "apply")
            assert (status, "did you mean 'poll_s'" in said) == (1, True)
            site.write_text(edited)
            method.write_text(METHOD.replace('"CF4" }', '"CF4", range_ppm = [1e-6, 1e6] }'))
            status, said = command("site", "apply")
            assert (status, "method m fails validation" in said) == (1, True)

            method.write_text(METHOD.replace("1200", "1210"))
            status, said = command("site", "apply", "--dry-run")
            assert (status, "passes validation" in said, "500" in said) == (0, True, True)
            assert "analysis.regions was [[1200.0, 1350.0]], and is [[1210.0, 1350.0]]" in said
            said = command("status")[1]
            assert "site file differs" in said
            assert "method m has been edited" in said
            assert len(stack.get("site/versions")["items"]) == 1
            assert len(stack.get("methods")["items"][0]["versions"]) == 1

            site.write_text(edited.replace("poll_s = 0.2", "poll_s = 0.3"))
            assert command("site", "apply")[0] == 0
            until(lambda: (flow("etch-out"), flow("cvd-out")) == (500, 700))
            active = stack.get("methods")["items"][0]["active_version"]
            until(lambda: latest("etch-out")["method_version"] == active)
            assert "NOT IN FORCE" not in command("status")[1]
            assert stack.state.children == children
            simulated = samples("etch-out")

            # An edit that nobody has applied must not come in with a service's restart.
            site.write_text(SITE.replace("= 70", "= 7") + "[server]\nscan_buffer_mb = 64\n")
            method.write_text(METHOD)
            for name in ("acquirer", "calibrator"):
                children[name].find().send_signal(signal.SIGKILL)
            time_of_crash = len(written)
            until(lambda: last_row() > time_of_crash + 2)
            until(lambda: (stack.get("site/standing") or {}).get("edited_methods") == ["m"])
            assert flows("cvd-out") == [70, 700]
            assert len(stack.get("methods")["items"][0]["activations"]) == 2
            assert "site file: differs" in "\n".join(
                f"{one['subject']}: {one['text']}"
                for one in json.loads(command("doctor", "--format=json")[1])
            )

            status, said = command("site", "apply", "--reason", "a new pump")
            assert (status, "server.scan_buffer_mb cannot change" in said) == (3, True)
            until(lambda: flow("cvd-out") == 7)
            history = command("site", "history")[1]

        until(lambda: last_row() == len(written))
        assert flows("cvd-out") == [70, 700, 7]
        assert [one["gases"]["CF4"]["ppm"] for one in samples("cvd-out")] == written

    assert runs(one["flow"]["slm"] for one in simulated) == [50, 500]
    assert len(runs(one["method_version"] for one in simulated)) == 2
    assert all(one["end"] == following["start"] for one, following in pairwise(simulated))
    assert history.count("Version ") == 3
    assert "Reason: a new pump" in history
