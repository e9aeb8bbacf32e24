"""The speed of `fabtir analyze` as a user gets it, in plain passes through the command.

Run from the project's root: python -m benchmarks.analysis [--scans N] [ROW...]
All rows but `thirty-forward` need the validation data.
"""

import argparse
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.unit import unit_seconds

# isort: split

import numpy as np
import scipy.fft
import tomli_w

from fabtir.library import BUILTIN_GASES
from tests.analysis.bench import Bench

RELEASE = "8def914"  # 0.1.0
ROWS = {  # the case's folder in the validation data, the engine, and the target in units
    "exhaust-cls": ("cases/exhaust", "cls", 4),
    "exhaust-forward": ("cases/exhaust", "forward", 8),
    "stack-forward": ("cases/stack", "forward", 15),
    "stack-mild-forward": ("rough/stack-mild", "forward", 30),
    "thirty-forward": (None, "forward", 40),
}
COLD_START = "cold-start"
UNIT_EVERY_S = 0.25
WIDE = Bench(
    spacing_cm=1 / 15798,
    max_opd_cm=2.0,
    short_side=1171,
    path_m=0.01,
    points=2**20,
    lit=(0.08, 0.56),
)
WIDE_NOISE = 3e-6
BUILT_IN = BUILTIN_GASES[:21]  # those of the first release, so that the work stays the same


class Case(NamedTuple):
    method: Path
    background: Path
    scans: np.ndarray  # one a row
    noise_rms: float  # to add to each copy of them


class Run(NamedTuple):
    """One run of the command. Its CPU time includes that of its worker processes."""

    cpu_s: float
    wall_s: float
    peak_mb: float  # of its largest process
    unit_s: float  # the median while it ran


def validation_case(folder):
    """A case's own scans, to which as much noise again is added."""
    scans = np.load(folder / "samples.npy")
    spectrum = np.abs(scipy.fft.rfft(scans[0] * np.hanning(scans.shape[1]), norm="ortho"))
    dark = spectrum[-spectrum.size // 20 :]  # no light reaches the folding limit
    # Noise has a median magnitude of √ln 2 of its rms, and Hann's window passes 3/8 of its power.
    noise_rms = float(np.median(dark)) / np.sqrt(np.log(2) * 3 / 8)
    return Case(folder / "method.toml", folder / "background.npy", scans, noise_rms)


def thirty_gases(folder):
    """21 built-in gases and 9 invented ones, over 700-4200 cm-1."""
    generator = np.random.default_rng(0)
    gases = [{"name": gas} for gas in BUILT_IN]
    axis = np.arange(600, 4400, 0.125)
    recorded = {"unit": "absorbance-per-ppm-m", "temperature_k": 300.0}
    for number in range(30 - len(BUILT_IN)):
        # A few bands at random places, stored over the whole range as a measured reference is.
        bands = [np.exp(-(((axis - at) / 8) ** 2)) for at in generator.uniform(750, 3200, 4)]
        name = f"invented-{number}"
        np.savetxt(folder / f"{name}.txt", np.c_[axis, 0.02 * sum(bands) + 1e-6], "%.6f")
        gases.append({"name": name, "references": [f"{name}.txt"], "recorded": recorded})
    method = {
        "name": "thirty",
        "instrument": WIDE.instrument_table,
        "cell": WIDE.cell_table,
        "analysis": {"regions": [[700, 4200]]},
        "gas": gases,
    }
    (folder / "method.toml").write_text(tomli_w.dumps(method))
    np.save(folder / "background.npy", WIDE.scan().samples)
    mixtures = [{gas: 10 ** generator.uniform(1, 4) for gas in BUILT_IN} for _ in range(4)]
    scans = np.array([WIDE.scan(**mixture).samples for mixture in mixtures])
    return Case(folder / "method.toml", folder / "background.npy", scans, WIDE_NOISE)


def write_scans(path, case, count, seed):
    """`count` scans in one file: the case's in turn, each with noise of its own."""
    generator = np.random.default_rng(seed)
    scans = np.lib.format.open_memmap(path, "w+", np.float32, (count, case.scans.shape[1]))
    for index, row in enumerate(scans):
        noise = generator.standard_normal(row.size)
        row[:] = case.scans[index % len(case.scans)] + case.noise_rms * noise
    scans.flush()


def analyze(case, scans, count, engine, source=None, cache=None):
    """Run the command on the file `scans`, from this tree or from `source`.

    The user's cache is the folder `cache`, or else an empty one.
    """
    command = [sys.executable, "-m", "fabtir_cli", "analyze", case.method, scans]
    command += ["--background", case.background, "--engine", engine, "--format", "json"]
    environment = dict(os.environ)
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    if source:
        environment["PYTHONPATH"] = f"{source / 'shared'}{os.pathsep}{source / 'cli'}"
    units_s = []
    with (
        tempfile.TemporaryDirectory() as empty,
        tempfile.TemporaryFile() as output,
        tempfile.TemporaryFile() as errors,
    ):
        environment["XDG_CACHE_HOME"] = str(cache or empty)
        start = time.monotonic()
        child = subprocess.Popen(command, stdout=output, stderr=errors, env=environment)
        while not (ended := os.wait4(child.pid, os.WNOHANG))[0]:
            units_s.append(unit_seconds(repeats=5))
            time.sleep(UNIT_EVERY_S)
        wall_s = time.monotonic() - start
        _, child.returncode, usage = ended
        errors.seek(0)
        assert child.returncode == 0, errors.read().decode()
        output.seek(0)
        assert sum(1 for _ in output) == count
    cpu_s = usage.ru_utime + usage.ru_stime
    return Run(cpu_s, wall_s, usage.ru_maxrss / 1e3, statistics.median(units_s))


def further_scans(name, case, folder, args):
    """Print the CPU time of each scan after the first, in units: the median of the passes."""
    _, engine, target = ROWS[name]
    costs = []
    runs = []
    for seed in range(args.passes):
        write_scans(folder / "one.npy", case, 1, seed)
        write_scans(folder / "all.npy", case, args.scans, seed)
        first = analyze(case, folder / "one.npy", 1, engine, args.source)
        whole = analyze(case, folder / "all.npy", args.scans, engine, args.source)
        costs.append((whole.cpu_s - first.cpu_s) / (args.scans - 1) / whole.unit_s)
        runs.append(whole)
    each = ", ".join(f"{cost:.1f}" for cost in costs)
    unit_us = statistics.median(run.unit_s for run in runs) * 1e6
    cores = statistics.median(run.cpu_s / run.wall_s for run in runs)
    print(
        f"{name:19} {statistics.median(costs):6.1f} units (target {target}; passes {each}), "
        f"unit {unit_us:.0f} µs, {cores:.1f} cores, {max(run.peak_mb for run in runs):.0f} MB",
        flush=True,
    )


def cold_start(case, folder, args):
    """Print the CPU time to the first result, over the release's, from runs that take turns."""
    archive = subprocess.run(
        ["git", "archive", RELEASE, "shared", "cli"], capture_output=True, check=True
    )
    release = folder / "release"
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(release)
    write_scans(folder / "one.npy", case, 1, seed=0)
    ways = [(args.source, folder / "cache"), (args.source, None), (release, None)]
    rounds = []
    for _ in range(1 + args.passes):
        rounds.append([analyze(case, folder / "one.npy", 1, "forward", *way).cpu_s for way in ways])
    timed = np.array(rounds[1:])  # the first writes the bytecode, as an installer does
    with_cache, without, _ = np.median(timed / timed[:, -1:], axis=0)
    print(
        f"{COLD_START:19} {with_cache:6.2f} of the release's {np.median(timed[:, -1]):.2f} s "
        f"(target 0.5), and {without:.2f} with an empty cache"
    )


def main():
    names = [*ROWS, COLD_START]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(names)}; or all")
    parser.add_argument("--scans", type=int, default=1000)
    parser.add_argument("--passes", type=int, default=3)
    parser.add_argument("--data", type=Path, default=os.environ.get("FABTIR_VALIDATION_DATA"))
    parser.add_argument("--source", type=Path, help="another checkout to time, in this one's place")
    args = parser.parse_args()
    if not set(args.rows) <= set(names) or args.scans < 2 or args.passes < 1:
        parser.error(f"give 2 scans or more, 1 pass or more, and rows of {', '.join(names)}")

    for name in args.rows or names:
        where = "cases/exhaust" if name == COLD_START else ROWS[name][0]
        if where and not args.data:
            print(f"{name:19} is left out, since FABTIR_VALIDATION_DATA is not set")
            continue
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            case = validation_case(args.data / where) if where else thirty_gases(folder)
            if name == COLD_START:
                cold_start(case, folder, args)
            else:
                further_scans(name, case, folder, args)


if __name__ == "__main__":
    main()
