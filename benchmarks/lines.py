"""Line-by-line speed, against HAPI on the same lines.

The load is 5,000 lines over 400 cm-1 at 0.005 cm-1, with 25 cm-1 wings.

Run from the project's root: python -m benchmarks.lines [FILE.par]
"""

import sys
import tempfile
from pathlib import Path

from benchmarks.unit import cpu_seconds, in_units, unit_seconds

# isort: split

import numpy as np

from fabtir.formats.hitran import parse_lines
from fabtir.spectroscopy.absorption.lines import LineAbsorber
from fabtir.spectroscopy.data import Grid
from tests.library.samples import hapi_cross_section, random_par

LINES, SPAN_PER_CM, STEP_PER_CM = 5000, 400, 0.005


def strongest(path):
    """The 5,000 strongest lines within 200 cm-1 of a file's strongest."""
    rows = sorted(path.read_bytes().splitlines(keepends=True), key=lambda row: -float(row[15:25]))
    low = round(float(rows[0][3:15])) - SPAN_PER_CM / 2
    inside = [row for row in rows if low <= float(row[3:15]) <= low + SPAN_PER_CM][:LINES]
    return b"".join(sorted(inside, key=lambda row: float(row[3:15]))), low


def compare(par, absorber, grid, state):
    ours = in_units(lambda: absorber.cross_section(grid, *state))
    found = []
    with tempfile.TemporaryDirectory() as folder:
        seconds = cpu_seconds(
            lambda: found.append(
                hapi_cross_section(Path(folder), par, grid.wavenumber_per_cm, *state)
            )
        )
    error = np.abs(absorber.cross_section(grid, *state) - found[0]).max() / found[0].max()
    print(
        f"{state[0]:6.0f} {state[1]:6.1f} {ours:7.0f} {seconds / unit_seconds():6.0f}  {error:.4%}"
    )


def main():
    par, low = (
        strongest(Path(sys.argv[1]))
        if sys.argv[1:]
        else (random_par(LINES, 2000, 2000 + SPAN_PER_CM), 2000)
    )
    absorber = LineAbsorber(parse_lines(par))
    grid = Grid(low, STEP_PER_CM, round(SPAN_PER_CM / STEP_PER_CM))
    unit_us = unit_seconds() * 1e6
    print(f"{absorber.lines.molecule.size} lines, {grid.size} points; the unit is {unit_us:.0f} us")
    print("     K    kPa  fabtir   HAPI  worst difference, of HAPI's peak")
    for state in ((296.0, 101.325), (423.0, 101.325), (296.0, 20.0)):
        compare(par, absorber, grid, state)


if __name__ == "__main__":
    main()
