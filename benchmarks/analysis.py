"""Speed and memory of the analysis, from interferogram to result.

Run from the project's root: python -m benchmarks.analysis [VALIDATION_DATA]
Without the validation data, the rows that need its `exhaust` and `stack` cases are left out.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.unit import cpu_seconds, in_units, unit_seconds

# isort: split

import numpy as np
import psutil

from fabtir.analysis import Analyzer
from fabtir.library import BUILTIN_GASES, ReferenceFile, builtin_reference
from fabtir.methods import Method, load_method
from fabtir.spectroscopy.data import Cell, Interferogram, Optics
from fabtir.spectroscopy.signal.transform import single_beam
from tests.analysis.bench import Bench, noisy

GENERATOR = np.random.default_rng(0)
WIDE = Bench(
    spacing_cm=1 / 15798,
    max_opd_cm=2.0,
    short_side=1171,
    path_m=0.01,
    points=2**20,
    lit=(0.08, 0.56),
)


def report(name, analyzer, scans, background, wander=False):
    """Scans come in random order; with `wander`, each has its own temperature and pressure."""
    cell, prepared = analyzer.method.definition.cell, analyzer.prepare_background(background)

    def work(scan):
        kelvin, kpa = (
            cell.temperature_k + GENERATOR.uniform(-5, 5),
            cell.pressure_kpa + GENERATOR.uniform(-4, 4),
        )
        analyzer.analyze(scan, prepared, Cell(None, kelvin, kpa) if wander else None)

    first = cpu_seconds(partial(work, scans[0]))
    cost = in_units(*(partial(work, scan) for scan in scans))
    # A best time could hide rebuilds; a plain pass with new conditions cannot.
    mean = cpu_seconds(lambda: [work(scan) for scan in scans]) / len(scans) / unit_seconds()
    print(f"{name:58} {cost:6.1f}   (one more pass {mean:.1f}; first scan {first:.1f} s)")


def cases(data):
    for name, engines in (("exhaust", ("cls", "forward")), ("stack", ("forward",))):
        folder = data / "cases" / name
        scans = [Interferogram(row) for row in np.load(folder / "samples.npy")]
        background = Interferogram(np.load(folder / "background.npy"))
        for engine in engines:
            for wander in (False, True):
                analyzer = Analyzer(load_method(folder / "method.toml"), engine)
                report(
                    f"{name}, {engine}{', cell within ±5 K and ±4 kPa' * wander}",
                    analyzer,
                    scans,
                    background,
                    wander,
                )


def invented_reference(name):
    """A few bands at random places, stored over the whole range as a measured reference is."""
    axis = np.arange(600, 4400, 0.125)
    values = sum(0.02 * np.exp(-(((axis - at) / 8) ** 2)) for at in GENERATOR.uniform(750, 3200, 4))
    text = "".join(f"{x} {y + 1e-6:.6f}\n" for x, y in zip(axis, values, strict=True))
    return ReferenceFile(
        f"{name}.txt", text.encode(), unit="absorbance-per-ppm-m", temperature_k=300.0
    )


BUILT_IN = BUILTIN_GASES[:21]  # those of the first release, so that the work stays the same


def thirty_gases():
    names = [*BUILT_IN, *(f"invented-{i}" for i in range(30 - len(BUILT_IN)))]
    references = {
        gas: (builtin_reference(gas) if gas in BUILTIN_GASES else invented_reference(gas),)
        for gas in names
    }
    base = WIDE.analyzer(["CF4"], [(700, 4200)]).method.definition
    tables = tuple(base.gas[0].model_copy(update={"name": gas}) for gas in names)
    wide = Method(base.model_copy(update={"gas": tables}), references)
    mixtures = [{gas: 10 ** GENERATOR.uniform(1, 4) for gas in BUILT_IN} for _ in range(4)]
    scans = [noisy(WIDE.scan(**mixture), 3e-6) for mixture in mixtures]
    before = psutil.Process().memory_info().rss
    for engine, wander in (("cls", False), ("forward", False), ("forward", True)):
        name = f"30 gases over 700-4200 cm-1, {engine}{', cell wandering' * wander}"
        report(name, Analyzer(wide, engine), scans, WIDE.scan(), wander)
    added_mb = (psutil.Process().memory_info().rss - before) / 1e6
    print(f"memory added by the 30-gas analyzers: {added_mb:.0f} MB")


def command_memory():
    bench = Bench()
    scan = noisy(bench.scan(CF4=100), 1e-6).samples.astype(np.float32)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "method.toml").write_text(bench.analyzer(["CF4", "H2O"]).method.to_toml())
        np.save(Path(folder, "background.npy"), bench.scan().samples)
        for count in (1000, 10000):
            np.save(Path(folder, "scans.npy"), np.broadcast_to(scan, (count, scan.size)))
            command = [sys.executable, "-m", "fabtir_cli", "analyze", "method.toml", "scans.npy"]
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            with psutil.Popen(
                [*command, "--background", "background.npy"], cwd=folder, **quiet
            ) as child:
                peak = 0
                while child.poll() is None:
                    with contextlib.suppress(psutil.Error):
                        peak = max(peak, child.memory_info().rss)
                    time.sleep(0.02)
            assert child.returncode == 0
            print(f"fabtir analyze, {count} scans: {peak / 1e6:.0f} MB at most")


def main():
    print(f"the unit, one 65,536-point float32 rfft, takes {unit_seconds() * 1e6:.0f} µs")
    scan = Interferogram(
        WIDE.scan().samples.astype(np.float32), Optics(WIDE.spacing_cm, WIDE.max_opd_cm)
    )
    cost = in_units(partial(single_beam, scan), rounds=50)
    print(f"{f'interferogram ({scan.samples.size} points) to single beam':58} {cost:6.1f}")
    data = sys.argv[1] if sys.argv[1:] else os.environ.get("FABTIR_VALIDATION_DATA")
    if data:
        cases(Path(data))
    else:
        print("the validation cases are left out, since FABTIR_VALIDATION_DATA is not set")
    thirty_gases()
    command_memory()


if __name__ == "__main__":
    main()
