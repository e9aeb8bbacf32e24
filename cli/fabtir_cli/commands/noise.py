"""`fabtir noise`: an instrument's noise, from the 100 % lines between repeated scans."""

import argparse
import json
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fabtir.analysis import Analyzer, Background
from fabtir.errors import InputError
from fabtir.methods import load_method
from fabtir.spectroscopy.observation import Observation
from fabtir.spectroscopy.signal.repeats import hundred_percent_lines
from fabtir_cli.arguments.scans import FileScan, Scans, add_scan_arguments
from fabtir_cli.output.notices import say
from fabtir_cli.output.terminal import print_table

_MAX_SCANS = 512  # all are held in memory at once
_HEADER = (
    "from cm-1",
    "to cm-1",
    "co-added",
    "noise / signal",
    "absorbance rms",
    "over white noise",
)


class _Row(NamedTuple):
    """One region's noise at one count of co-added scans. The fields are those of the JSON."""

    low_per_cm: float
    high_per_cm: float
    coadded: int
    noise_to_signal: float
    noise_rms: float
    over_white_noise: float


def configure(parser: argparse.ArgumentParser) -> None:
    add_scan_arguments(parser, background=False)
    parser.add_argument(
        "--format", choices=["table", "json"], default="table", help="how to print it"
    )


def run(args: argparse.Namespace) -> int:
    analyzer = Analyzer(load_method(args.method))
    scans = Scans(args, analyzer)
    beams = _Beams(analyzer)
    for _ in scans.apply(beams.add, "Reading"):
        if scans.done == _MAX_SCANS:
            say(f"only the first {_MAX_SCANS} scans are used")
            break
    if scans.done < 2:
        raise InputError(
            f"a 100 % line needs two scans of the same steady gas, and there are {scans.done}"
        )
    rows = list(_rows(beams.observations))
    if args.format == "json":
        print(json.dumps([row._asdict() for row in rows]))
    else:
        print_table(_HEADER, map(_cells, rows))
    return 1 if scans.failed else 0


def _cells(row: _Row) -> list[float]:
    """A row's figures to four digits. The count stays whole."""
    return [float(f"{value:.4g}") if isinstance(value, float) else value for value in row]


class _Beams:
    """The scans' single beams in the method's regions. The first gives the others their phase."""

    def __init__(self, analyzer: Analyzer) -> None:
        self.observations: list[Observation] = []
        self._analyzer = analyzer
        self._first: Background | None = None

    def add(self, item: FileScan) -> None:
        self._first = self._first or self._analyzer.prepare_background(item.scan)
        observation = self._analyzer.scene(item.scan, self._first, item.cell).observation
        if self.observations and observation.layout != self.observations[0].layout:
            raise InputError("its wavenumber axis is not the first scan's")
        self.observations.append(observation)


def _rows(observations: list[Observation]) -> Iterator[_Row]:
    layout = observations[0].layout
    beams = np.array([observation.signal for observation in observations])
    for region in layout.region_slices:
        wavenumber_per_cm = layout.wavenumber_per_cm[region]
        lines = hundred_percent_lines(beams[:, region])
        for line in lines:
            # White noise falls as the root of the count, and so keeps this ratio at 1.
            single_rms = lines[0].rms
            over_white_noise = (
                line.rms * math.sqrt(line.coadded) / single_rms if single_rms else 1.0
            )
            yield _Row(
                low_per_cm=float(wavenumber_per_cm[0]),
                high_per_cm=float(wavenumber_per_cm[-1]),
                coadded=line.coadded,
                noise_to_signal=line.noise_to_signal,
                noise_rms=line.absorbance_rms,
                over_white_noise=over_white_noise,
            )
