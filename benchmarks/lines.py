"""Line-by-line speed: 5,000 lines over 400 cm-1 at 0.005 cm-1 with 25 cm-1 wings, against HAPI on the same lines.

Run from the project's root: python -m benchmarks.lines [FILE.par]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import fft

from fabtir.formats.hitran import parse_lines
from fabtir.spectroscopy.data import Grid
from fabtir.spectroscopy.lines import LineAbsorber
from tests.library.samples import hapi_cross_section, random_par

LINES, SPAN_PER_CM, STEP_PER_CM = 5000, 400, 0.005


def cpu_seconds(work, repeats):
    def once():
        start = time.thread_time()
        work()
        return time.thread_time() - start

    return float(np.median([once() for _ in range(repeats)]))


def strongest(path):
    """The 5,000 strongest lines within 200 cm-1 of a file's strongest."""
    rows = sorted(path.read_bytes().splitlines(keepends=True), key=lambda row: -float(row[15:25]))
    low = round(float(rows[0][3:15])) - SPAN_PER_CM / 2
    inside = [row for row in rows if low <= float(row[3:15]) <= low + SPAN_PER_CM][:LINES]
    return b"".join(sorted(inside, key=lambda row: float(row[3:15]))), low


def main():
    par, low = strongest(Path(sys.argv[1])) if sys.argv[1:] else (random_par(LINES, 2000, 2000 + SPAN_PER_CM), 2000)
    absorber = LineAbsorber(parse_lines(par))
    grid = Grid(low, STEP_PER_CM, round(SPAN_PER_CM / STEP_PER_CM))
    signal = np.random.default_rng(0).standard_normal(65536, dtype=np.float32)
    print(f"{absorber.lines.molecule.size} lines, {grid.size} points; the unit is one 65,536-point float32 rfft")
    print("     K    kPa  unit us  fabtir   HAPI  worst difference, % of HAPI's peak")
    for state in ((296.0, 101.325), (423.0, 101.325), (296.0, 20.0)):
        unit = cpu_seconds(lambda: fft.rfft(signal), 200)
        ours = cpu_seconds(lambda state=state: absorber.cross_section(grid, *state), 15)
        with tempfile.TemporaryDirectory() as folder:
            start = time.thread_time()
            expected = hapi_cross_section(Path(folder), par, grid.wavenumber_per_cm, *state)
            theirs = time.thread_time() - start
        error = np.abs(absorber.cross_section(grid, *state) - expected).max() / expected.max()
        print(f"{state[0]:6.0f} {state[1]:6.1f} {unit * 1e6:8.0f} {ours / unit:7.0f} {theirs / unit:6.0f}  {error:.4%}")


if __name__ == "__main__":
    main()
