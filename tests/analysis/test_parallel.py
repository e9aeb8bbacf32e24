"""`analyze` on several cores gives what it gives on one."""

import io
import os
import pickle
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from fabtir import formats
from fabtir.errors import FabtirError
from fabtir_cli import parallel
from fabtir_cli.main import main
from tests.analysis.bench import Bench, noisy
from tests.analysis.workers import on_workers

BENCH = Bench()


@pytest.mark.parametrize("files", ["all.npy", "a.npy gone.npy b.npy all.npy c.npy . a.npy"])
def test_workers_give_the_same_lines_in_the_same_order(tmp_path, monkeypatch, capsys, files):
    monkeypatch.chdir(tmp_path)
    Path("method.toml").write_text(BENCH.analyzer(["CF4", "SF6"]).method.to_toml())
    np.save("background.npy", BENCH.scan().samples)
    clean = BENCH.scan(CF4=100, SF6=5)
    scans = np.array([noisy(clean, 1e-6, seed).samples for seed in range(70)])
    scans[[3, 50], 5] = np.nan
    np.save("all.npy", scans)  # over the size that a worker reads by itself
    for name, part in {"a": scans[:2], "b": scans[2:5], "c": scans[5]}.items():
        np.save(f"{name}.npy", part)
    words = f"analyze method.toml {files} --background background.npy --format json".split()

    monkeypatch.setattr(parallel, "_cores", lambda: 1)
    alone = main(words), *capsys.readouterr()
    with on_workers(monkeypatch):
        assert (main(words), *capsys.readouterr()) == alone
    status, out, err = alone
    assert status == 1
    assert len(out.splitlines()) >= 68
    assert "all.npy, scan 50: the interferogram has 1 NaN" in err


def test_only_a_few_batches_are_taken_ahead(monkeypatch):
    taken = []

    def items():
        for item in range(1000):
            taken.append(item)
            yield item

    with on_workers(monkeypatch):
        ahead = [len(taken) - item for item in parallel.in_order(abs, items())]
    assert len(ahead) == 1000
    assert max(ahead) <= 5 * parallel._MAX_BATCH


def test_a_short_job_starts_no_worker():
    assert set(parallel.in_order(lambda _: os.getpid(), range(100))) == {os.getpid()}


def test_a_killed_worker_is_an_error_and_no_silent_gap(monkeypatch):
    parent = os.getpid()

    def work(item):
        if item == 100 and os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)
        return item

    with on_workers(monkeypatch), pytest.raises(FabtirError, match="not complete"):
        list(parallel.in_order(work, range(1000)))


ENDLESS = """
import itertools, os
from fabtir_cli import parallel
parallel._cores, parallel._ALONE_S, parallel._LEAST_ITEM_S = lambda: 2, 0, 0
for pid in parallel.in_order(lambda _: os.getpid(), itertools.count()):
    if pid != os.getpid():
        print(flush=True)
        input()
"""


def test_workers_end_when_their_parent_is_killed():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with psutil.Popen([sys.executable, "-c", ENDLESS], **pipes) as parent:
        parent.stdout.readline()
        workers = parent.children()
        parent.kill()
    assert len(workers) == 2
    deadline = time.monotonic() + 60
    while any(map(is_alive, workers)):
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("order", ["C", "F", "in memory"])
def test_a_scan_is_sent_without_the_rest_of_its_file(tmp_path, order):
    scans = np.random.default_rng(0).normal(size=(100, 500))
    if order == "in memory":
        np.save(data := io.BytesIO(), scans)
        document = formats.parse(data.getvalue(), "scans.npy")
    else:
        np.save(tmp_path / "scans.npy", np.asarray(scans, order=order))
        document = formats.read(tmp_path / "scans.npy")
    sent = pickle.dumps(document.scans[7:8])
    assert len(sent) < 2 * scans[7].nbytes
    np.testing.assert_array_equal(pickle.loads(sent)[0].samples, scans[7])
