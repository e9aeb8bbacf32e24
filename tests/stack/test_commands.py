import contextlib
import signal
import socket
import stat

import httpx
import psutil
import pytest

from fabtir.site.model import ServerTable, Site
from fabtir_cli.embedded.child import free_port, kill_tree
from fabtir_cli.embedded.stack import count_analyzers
from tests.stack.process import EVER, PATIENCE_S, fabtir, launch, until

CHILDREN = {"nats", "postgres", "acquirer", "analyzer", "calibrator", "gateway"}


def all_ended(state):
    return not any(child.find() for child in state.children.values())


def check_it_is_closed_to_others(demo):
    url = demo.state.url
    assert httpx.get(f"{url}/api/v1/emissions", params=EVER, timeout=PATIENCE_S).json()["rows"]
    pause = httpx.post(f"{url}/api/v1/instruments/ftir-stack/pause", timeout=PATIENCE_S)
    assert pause.status_code == 401
    processes = filter(None, (child.find() for child in demo.state.children.values()))
    sockets = [one for process in processes for one in process.net_connections()]
    assert {one.laddr.ip for one in sockets if one.status == "LISTEN"} == {"127.0.0.1"}

    second = fabtir("demo", "--data-dir", demo.data_dir)
    assert second.returncode == 1
    assert f"already running on {demo.data_dir} at {url}" in second.stderr


def check_it_heals_on_a_full_disk(demo):
    """A killed child is started again at once, and written down when that can be done."""
    obstacle = demo.data_dir / "stack.json.new"
    obstacle.mkdir()
    killed = demo.state.children["analyzer"]
    killed.find().kill()
    until(lambda: "analyzer: ended" in demo.output)
    before_s = until(lambda: demo.measured_s(point="stack"))
    until(lambda: demo.measured_s(point="stack") > before_s + 1)
    assert demo.state.children["analyzer"] == killed
    obstacle.rmdir()
    until(lambda: demo.state.children.get("analyzer", killed) != killed)


def test_the_demo_runs_heals_stops_and_carries_on(tmp_path):
    private = tmp_path / "private"
    private.mkdir(mode=0o700)
    folder = private / "a démo"
    with launch(folder, "demo", "--data-dir", folder, "--tools", 1, "--history-hours", 0) as demo:
        assert set(demo.state.children) >= CHILDREN
        until(demo.measured_s)
        family = psutil.Process(demo.process.pid).children(recursive=True)
        check_it_is_closed_to_others(demo)
        check_it_heals_on_a_full_disk(demo)
        latest = demo.readings(point="stack", order="desc", limit=1)[0]

        last = demo.state
        assert demo.stop(signal.SIGINT) == 0
        assert all_ended(last)
        assert not psutil.wait_procs(family, timeout=PATIENCE_S)[1]
    assert "Traceback" not in demo.output
    assert stat.S_IMODE(private.stat().st_mode) == 0o700

    with launch(folder, "demo", "--data-dir", folder, "--history-hours", 0) as again:
        assert again.key == demo.key
        assert again.readings(instrument="ftir-stack", scan_id=latest["scan_id"]) == [latest]
        last = again.state
        assert again.stop(signal.SIGTERM) == 0
        assert all_ended(last)


def four_free_ports():
    """The first of them, below the range from which the system hands out ports by itself."""
    for first in range(21000, 21400, 4):
        with contextlib.suppress(OSError):
            return min(free_port(wanted=first + offset) for offset in range(4))
    raise AssertionError("no four free ports in a row")


def text_at(url):
    """Empty while nothing answers there: the gateway can be ready before the other services."""
    try:
        return httpx.get(url, timeout=PATIENCE_S).text
    except httpx.TransportError:
        return ""


def test_the_site_that_init_writes_works_and_needs_no_repair_after_kill_9(tmp_path):
    assert fabtir("init", cwd=tmp_path).returncode == 0
    folder = tmp_path / "fabtir-data"
    with launch(folder, "up", "site.toml", cwd=tmp_path) as site:
        measured_s = until(site.measured_s)
        anonymous = httpx.get(f"{site.state.url}/api/v1/emissions", timeout=PATIENCE_S)
        assert anonymous.status_code == 401
        kill_tree(psutil.Process(site.process.pid))
        site.process.wait()
    path, first = tmp_path / "site.toml", four_free_ports()
    path.write_text(
        path.read_text().replace("[server]", f"[server]\nmetrics_port = {first}\nanalyzers = 2")
    )
    with launch(folder, "up", "site.toml", cwd=tmp_path) as site:
        assert until(site.measured_s) >= measured_s
        until(lambda: site.measured_s() > measured_s + 2)
        analysed = 'consumer="analyzer",outcome="done"'
        for offset, metric in enumerate(
            ("fabtir_checks", analysed, "fabtir_scans_acquired", analysed)
        ):
            url = f"http://127.0.0.1:{first + offset}/metrics"
            until(lambda url=url, metric=metric: metric in text_at(url))
        assert fabtir("doctor", cwd=tmp_path).returncode == 0
        last = site.state
    assert set(last.children) == CHILDREN | {"analyzer-2"}
    assert all_ended(last)


@pytest.mark.parametrize(
    ("instruments", "cores", "asked", "expected"),
    [(0, 8, None, 1), (100, 8, None, 1), (101, 8, None, 2), (500, 2, None, 2), (1, 2, 5, 5)],
)
def test_a_large_site_gets_more_analyzers(monkeypatch, instruments, cores, asked, expected):
    monkeypatch.setattr("os.cpu_count", lambda: cores)
    site = Site.model_construct(
        instruments=(None,) * instruments, server=ServerTable(analyzers=asked)
    )
    assert count_analyzers(site) == expected


def test_init_overwrites_nothing(tmp_path):
    (tmp_path / "site.toml").write_text("mine")
    done = fabtir("init", tmp_path)
    assert (done.returncode, (tmp_path / "site.toml").read_text()) == (1, "mine")
    assert "exists already" in done.stderr


@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [
        (
            "site.toml",
            '{ kind = "simulator" }',
            '{ kind = "simulater" }',
            ("driver.kind = 'simulater'", "folder"),
        ),
        ("site.toml", "tool-exhaust.toml", "absent.toml", ("absent.toml", "cannot be read")),
        ("tool-exhaust.toml", '"WF6"', '"XeF2"', ("tool-exhaust.toml", "XeF2", "reference")),
    ],
)
def test_up_names_a_mistake_before_it_starts_anything(tmp_path, file, old, new, expected):
    fabtir("init", tmp_path)
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    done = fabtir("up", tmp_path / "site.toml")
    assert done.returncode == 1
    assert all(text in done.stderr for text in expected), done.stderr
    assert not (tmp_path / "fabtir-data").exists()


def test_a_port_in_use_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = fabtir("demo", "--data-dir", tmp_path / "demo", "--port", port)
    assert done.returncode == 1
    assert f"port {port}" in done.stderr
