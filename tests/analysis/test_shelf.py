"""What `analyze` keeps on disk changes no result, whatever has become of it."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tomli_w

from fabtir import shelf
from fabtir.formats import hitran, lblrtm
from fabtir.library import contents
from fabtir.spectroscopy.absorption.lines import LineAbsorber
from fabtir.spectroscopy.absorption.measured import MeasuredAbsorber
from fabtir_cli.main import main
from tests.analysis.bench import Bench, noisy
from tests.library import samples

BENCH = Bench()
METHOD = {
    "name": "three kinds of reference",
    "instrument": BENCH.instrument_table,
    "cell": BENCH.cell_table,
    "analysis": {"regions": [[850, 1420]]},
    "gas": [
        {"name": "CF4"},
        {"name": "SF6", "references": ["sf6.xs"]},
        {"name": "CO", "references": ["co.par"]},
    ],
}


def write_sf6(scale):
    axis = samples.axis()
    Path("sf6.xs").write_bytes(samples.xs(axis, scale * samples.bands(axis)))


@pytest.fixture
def analyze(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    write_sf6(1)
    Path("co.par").write_bytes(samples.random_par(30, 1100, 1200))
    Path("method.toml").write_text(tomli_w.dumps(METHOD))
    np.save("background.npy", BENCH.scan().samples)
    np.save("scan.npy", noisy(BENCH.scan(CF4=100, SF6=5), 1e-6).samples)

    def call():
        contents._READ.clear()  # as in a new process
        line = "analyze method.toml scan.npy --background background.npy --format json"
        assert main(line.split()) == 0
        return capsys.readouterr()

    return call


def entries():
    return sorted(Path("cache/fabtir").iterdir())


def test_a_second_run_parses_and_computes_nothing_and_gives_the_same(analyze, monkeypatch):
    first = analyze()
    for owner, name in (
        (hitran, "parse_lines"),
        (lblrtm, "parse_records"),
        (LineAbsorber, "cross_section"),
        (MeasuredAbsorber, "cross_section"),
    ):
        monkeypatch.setattr(owner, name, None)
    assert analyze() == first


def test_damaged_entries_are_made_again(analyze):
    first = analyze()
    sound = [path.read_bytes() for path in entries()]
    for number, (path, data) in enumerate(zip(entries(), sound, strict=True)):
        flipped = data[:-9] + bytes([data[-9] ^ 1]) + data[-8:]
        path.write_bytes([flipped, b"", data[: len(data) // 2], sound[number - 1]][number % 4])
    assert analyze() == first
    assert [path.read_bytes() for path in entries()] == sound


def test_a_cache_that_cannot_be_written_is_done_without(analyze, monkeypatch):
    first = analyze()
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("method.toml").absolute()))
    assert analyze() == first


def test_an_edited_reference_is_read_again(analyze, monkeypatch):
    first = analyze()
    write_sf6(2)
    edited = analyze()
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("empty").absolute()))
    assert first != edited == analyze()


def entry(value, size=1000):
    return shelf.Entry([np.full(size, value)], value)


def test_other_code_has_other_entries(tmp_path, monkeypatch):
    shelf.Shelf(tmp_path).get("key", partial(entry, 1))
    assert shelf.Shelf(tmp_path).get("key", partial(entry, 2)).facts == 1
    monkeypatch.setattr(shelf, "_code_digest", lambda: "a later release")
    assert shelf.Shelf(tmp_path).get("key", partial(entry, 2)).facts == 2


def test_a_full_shelf_drops_what_was_used_longest_ago(tmp_path, monkeypatch):
    monkeypatch.setattr(shelf, "MAX_BYTES", 100_000)
    kept = shelf.Shelf(tmp_path)
    for number in range(40):
        kept.get(f"key {number}", partial(entry, number))
        for path in tmp_path.iterdir():
            os.utime(path, (0, path.stat().st_mtime - 10))
        assert kept.get("key 0", partial(entry, -1)).facts == 0
        assert sum(path.stat().st_size for path in tmp_path.iterdir()) <= shelf.MAX_BYTES
    assert kept.get("key 1", partial(entry, -1)).facts == -1


def test_several_users_of_one_folder_each_get_whole_entries(tmp_path, monkeypatch):
    monkeypatch.setattr(shelf, "MAX_BYTES", 100_000)  # so that they also drop each other's

    def use(_):
        own = shelf.Shelf(tmp_path)
        keys = [number % 20 for number in range(100)]
        return all((own.get(str(key), partial(entry, key)).arrays[0] == key).all() for key in keys)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(use, range(4)))
